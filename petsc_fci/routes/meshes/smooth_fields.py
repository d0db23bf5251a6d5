"""Random fields that are as smooth as the waves, and interpolation that is fitted to them.

They are noise without the stiff part of its spectrum. Whatever the basis, a space that holds them holds the waves.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linalg.overlap import Overlap
from ...linalg.row_kernels import Csr
from .space_kernels import FIELDS, chebyshev_step, scale_real_part

_LANCZOS_STEPS = 30
_NEGLIGIBLE = 1e-7  # Beside a unit diagonal. Spectral elements have mostly such entries.
_LOW_MARGIN = 1.1  # Outside its bounds the filter would grow.
_HIGH_MARGIN = 1.05
_LEAST_NEGATIVE = 1e-4  # Of the top of the spectrum: a lower bound for one that seems to be definite.
_WINDOW = 12  # Kaiser's parameter. What it lets through of the stiff modes is far below the error of any interpolation.

_RIDGE = 1e-10  # Of the largest square in a regression.
_LEAST_SIZE = 0.01  # Times the square of what is fitted, which stands in where the regressors all but vanish.


def smooth_fields(overlap: Overlap, is_free: np.ndarray, pivots: np.ndarray, degree: int) -> np.ndarray:
    """Return a row of `FIELDS` values for each row, after a Chebyshev filter of some degree.

    The filter acts on the real part of the matrix, once the ``pivots`` on its diagonal have been scaled to ones.
    """
    block = overlap.block
    roots = is_free / np.sqrt(np.where(is_free & (pivots != 0), pivots, 1))
    stiffness = sp.csr_matrix((np.empty(block.nnz, np.float32), block.indices.copy(), block.indptr.copy()), block.shape)
    scale_real_part(overlap.graph(), roots, np.float32(_NEGLIGIBLE), stiffness.data)
    stiffness.eliminate_zeros()
    low, high = _spectrum(overlap, stiffness, is_free)

    # A windowed series for the step that falls from one to zero at the origin.
    orders = np.arange(degree + 1)
    cut = np.arccos((high + low) / (high - low))
    terms = np.sinc(orders * cut / np.pi) * np.kaiser(2 * degree + 1, _WINDOW)[degree:] * np.where(orders, 2, 1)

    noise = np.random.default_rng(overlap.matrix.first).standard_normal((overlap.size, FIELDS), np.float32)
    latest, earlier = noise, np.zeros_like(noise)
    total = np.float32(terms[0]) * noise
    graph = Csr(stiffness.indptr, stiffness.indices, stiffness.data)
    own = overlap.own.start, overlap.own.stop
    for order in orders[1:]:
        scale = min(order, 2) / (high - low)
        factors = tuple(np.array([-2 * scale, (high + low) * scale, terms[order]], np.float32))
        overlap.update(latest)
        chebyshev_step(graph, own, factors, latest, earlier, total)
        latest, earlier = earlier, latest
    overlap.update(total)
    return np.abs(roots)[:, None] * total


def _spectrum(overlap: Overlap, stiffness: sp.csr_matrix, is_free: np.ndarray) -> tuple[float, float]:
    """Return bounds from Lanczos's method."""
    ranks = overlap.ranks
    own = overlap.own
    vector = overlap.extended(overlap.matrix.noise(0).astype(np.float32)) * is_free
    before = np.zeros_like(vector)
    diagonal, beside = [], []
    for _ in range(_LANCZOS_STEPS):
        norm = float(np.sqrt(ranks.sum(vector[own] @ vector[own])))
        if not norm > 0:
            break
        vector /= norm
        image = stiffness @ vector - norm * before
        diagonal.append(float(ranks.sum(image[own] @ vector[own])))
        beside.append(norm)
        before, vector = vector, image - diagonal[-1] * vector
        overlap.update(vector)
    ritz = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:], -1))
    high = _HIGH_MARGIN * ritz[-1]
    return min(_LOW_MARGIN * ritz[0], 0) - _LEAST_NEGATIVE * high, high


class InterpolationFit(NamedTuple):
    """For a batch: the ``weights`` of the regressors, the ``misfits``, and the squared ``sizes`` of the data."""

    weights: np.ndarray
    misfits: np.ndarray
    sizes: np.ndarray


def regress(targets: np.ndarray, regressors: np.ndarray) -> InterpolationFit:
    """Fit rows of fields by other rows, for each item of a batch."""
    gram = regressors @ regressors.swapaxes(1, 2)
    sizes = np.maximum(
        np.einsum("bii->bi", gram).max(axis=1, initial=0), _LEAST_SIZE * (targets**2).sum(axis=2).max(axis=1)
    )
    sizes[sizes == 0] = 1
    gram += _RIDGE * sizes[:, None, None] * np.eye(gram.shape[1])
    weights = np.linalg.solve(gram, regressors @ targets.swapaxes(1, 2)).swapaxes(1, 2)
    return InterpolationFit(weights, targets - weights @ regressors, sizes)
