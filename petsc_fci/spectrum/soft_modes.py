"""Soft modes: fields that fit in a small patch, and that the matrix nearly annihilates.

The gradient of a hat function in a poor conductor is one, and so is a shear in a nearly incompressible solid. Such
modes are countless, and an error that is made of them leaves next to no residual. So no iteration reveals them, and
they are looked for in the entries, by inverse iteration on some patches.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..linalg.matrix import Matrix
from ..linalg.row_kernels import Csr, Rows
from ..linalg.sparse import entries_of, sample_rows
from .soft_mode_kernels import extract_patch, grow_patch

# A patch holds a soft mode if it is about five stencils large.
_PATCH_ROWS_PER_ENTRY = 5
_LARGEST_PATCH = 160
_FRONTIER_PER_PATCH_ROW = 8
# The patches cover about this share of a rank's rows, within the limits on their number.
_COVERED_SHARE = 0.02
_FEWEST_PATCHES = 12
_MOST_PATCHES = 48
_CANDIDATE_CENTRES = 512
_INVERSE_ITERATIONS = 2
_SHIFT = 1e-17  # Beside rows of size 1. It keeps the pivots of a singular patch from being exactly zero.


class SoftMode(NamedTuple):
    """The softest field of one patch, whose rows are first scaled to an absolute sum of 1.

    Attributes
    ----------
    residual
        The norm of its image under the whole matrix, over its own. No singular value is known to be smaller.
    eigenvalue
        The same within the patch alone. It also sees a soft mode that does not quite fit, and by chance a resonance.
    row_size
        The absolute sum of its rows before they were scaled.
    """

    residual: float
    eigenvalue: float
    row_size: float


def find_soft_modes(matrix: Matrix, units: np.ndarray) -> list[SoftMode]:
    """Return the modes of this rank's patches. ``units`` has one factor for all unknowns, or is `extended`."""
    if not matrix.local_size:
        return []
    size = min(_PATCH_ROWS_PER_ENTRY * matrix.nonzeros // matrix.local_size + 1, _LARGEST_PATCH)
    count = int(np.clip(_COVERED_SHARE * matrix.local_size / size, _FEWEST_PATCHES, _MOST_PATCHES))
    patch = np.empty(size, np.int64)
    frontier = np.empty(_FRONTIER_PER_PATCH_ROW * size, np.int64)
    start = np.random.default_rng(0).standard_normal(size).astype(complex)
    modes = []
    with matrix.rows() as rows:
        if np.median(np.diff(rows.own.starts)) > size:  # No patch holds a whole row, so they show only the rows' sizes.
            count = 2
        marks = np.zeros(matrix.local_size + len(rows.ghosts), np.int32)
        for centre in _centres(rows.own, count).tolist():
            members = patch[: grow_patch(rows.own, centre, marks, frontier, patch)]
            modes.append(_softest_mode(rows, members, units, marks, start))
    return modes


def _centres(own: Csr, count: int) -> np.ndarray:
    """Return rows that range from the least losses to the most, and the stiffest row, so that a small region counts."""
    sample = np.unique(sample_rows(len(own.starts) - 1, _CANDIDATE_CENTRES))
    owners, entries = entries_of(own.starts, sample)
    places = np.searchsorted(sample, owners)
    values = own.values[entries]
    on_diagonal = own.columns[entries] == owners
    diagonal = np.zeros(len(sample), complex)
    diagonal[places[on_diagonal]] = values[on_diagonal]
    coupled = np.unique(places[~on_diagonal & (values != 0)])
    if not len(coupled):
        return sample[:1]
    by_losses = coupled[np.argsort(np.abs(np.sin(np.angle(diagonal[coupled]))), kind="stable")]
    stiffest = coupled[np.argmax(np.abs(diagonal[coupled]))]
    quantiles = by_losses[np.arange(count - 1) * len(coupled) // (count - 1)]
    return sample[np.unique(np.append(quantiles, stiffest))]


def _softest_mode(rows: Rows, patch: np.ndarray, units: np.ndarray, marks: np.ndarray, start: np.ndarray) -> SoftMode:
    """The mode is one of the transpose, since the rows of a patch give the whole of its image."""
    count = len(patch)
    entries = sum(int((part.starts[patch + 1] - part.starts[patch]).sum()) for part in (rows.own, rows.far))
    block = np.zeros((min(count + entries, len(marks)), count), complex)
    sizes = np.empty(count)
    block = block[: extract_patch(rows, patch, units, marks, block, sizes)]
    sizes[sizes == 0] = 1

    square = block[:count] / sizes + 1j * _SHIFT * np.eye(count)
    mode = start[:count]
    eigenvalue = 0.0
    with suppress(np.linalg.LinAlgError):
        for _ in range(_INVERSE_ITERATIONS):
            mode = np.linalg.solve(square, mode)
            eigenvalue = float(1 / np.linalg.norm(mode))
            mode *= eigenvalue
    residual = np.linalg.norm(block @ (mode / sizes))
    if not np.isfinite(residual) or not eigenvalue > 0:
        return SoftMode(np.inf, np.inf, float(sizes.mean()))
    if not block.diagonal().all():  # A patch of a saddle point may be singular by itself.
        eigenvalue = np.inf
    return SoftMode(float(residual), eigenvalue, float(1 / np.linalg.norm(mode / sizes)))
