"""The polynomial that damps what a coarse grid cannot show, fitted to a sample of a star's local symbols.

On a real spectrum it is close to Chebyshev's. In a PML the symbols lie far from the real axis, where that would grow.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from .coarsening import CoarseLine
from .cycles import leja_order
from .lines import Line

_SAMPLE = 3000
_SEEN = 0.75 * np.pi  # Radians of a coarse step, up to which the transfers pass a wave.
_COARSE_ERROR = 0.02  # What the correction leaves of a wave that it sees. The smoother must not undo that.
_REDUCTION = 0.03  # Of the others, in the mean.
_DEGREES = range(4, 33, 2)


def richardson_steps(lines: Sequence[tuple[Line, CoarseLine]], masses: np.ndarray) -> np.ndarray:
    """Return the steps, for the fine and the coarse line of each axis, and a sample of the masses."""
    rng = np.random.default_rng(0)
    symbols = -rng.choice(masses, _SAMPLE).astype(complex)
    unseen = np.zeros(_SAMPLE, bool)
    for fine, coarse in lines:
        points = rng.integers(fine.free.start + 1, fine.free.stop - 1, _SAMPLE)
        phases = np.pi * np.sin(np.pi / 2 * rng.random(_SAMPLE)) ** 2  # Denser at both ends, which are the hardest.
        symbols += fine.couplings[points, 1] * (1 - np.cos(phases))
        unseen |= phases * coarse.spacings[points] > _SEEN
    weights = np.where(unseen, 1, _COARSE_ERROR) / np.sqrt(max(unseen.sum(), 1))

    half = np.abs(symbols).max() / 2
    values = weights[:, None] * chebyshev.chebvander(symbols / half - 1, _DEGREES[-1])
    values *= (-1) ** np.arange(values.shape[1])  # Each is then 1 at the origin.
    orthogonal, triangle = np.linalg.qr(values[:, 1:] - values[:, :1])
    components = orthogonal.conj().T @ values[:, 0]
    left = np.linalg.norm(values[:, 0]) ** 2 - np.cumsum(np.abs(components) ** 2)
    degree = next((each for each in _DEGREES if left[each - 1] < _REDUCTION**2), _DEGREES[-1])

    others = -np.linalg.solve(triangle[:degree, :degree], components[:degree])
    coefficients = np.append(1 - others.sum(), others) * (-1) ** np.arange(degree + 1)
    return 1 / leja_order(half * (chebyshev.chebroots(coefficients) + 1))
