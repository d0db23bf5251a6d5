"""The polynomial that damps what a coarse grid cannot show, fitted to a sample of a star's local symbols.

On a real spectrum it is close to Chebyshev's. In a PML the symbols lie far from the real axis, where that would grow.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from ...polynomials.cycle_coefficients import leja_order
from .line_coefficients import Line
from .two_grid_coefficients import CoarseLine

_SAMPLE = 2000
_SEEN = 0.75 * np.pi  # Radians of a coarse step, up to which the transfers pass a wave.
_COARSE_ERROR = 0.02  # What the correction leaves of a wave that it sees. The smoother must not undo that.
_REDUCTION = 0.015  # Of the others, in the mean.
_EXTREMES_WEIGHT = 0.003  # Enough to keep the polynomial from growing where few points have their symbols.
_DEGREES = range(4, 33, 2)


def _symbols(
    lines: Sequence[tuple[Line, CoarseLine]], masses: np.ndarray, at_extremes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample of the symbols, and which of their waves the coarse grid cannot show.

    The rim of the spectrum comes from the corners of a PML, which a fair sample would miss. So one ``at_extremes``
    takes each distinct row of a line equally often, and in half of the cases goes equally deep along all axes.
    """
    rng = np.random.default_rng(0)
    symbols = -rng.choice(masses, _SAMPLE).astype(complex)
    unseen = np.zeros(_SAMPLE, bool)
    common = rng.random((2, _SAMPLE))
    is_common = at_extremes & (np.arange(_SAMPLE) % 2 == 0)
    for fine, coarse in lines:
        depths, turns = np.where(is_common, common, rng.random((2, _SAMPLE)))
        points = np.arange(fine.free.start + 1, fine.free.stop - 1)
        if at_extremes:
            _, distinct = np.unique(np.abs(fine.couplings[points, 1]), return_index=True)
            points = points[distinct]
        points = points[(depths * len(points)).astype(int)]
        phases = np.pi * np.sin(np.pi / 2 * turns) ** 2  # Denser at both ends, which are the hardest.
        symbols += fine.couplings[points, 1] * (1 - np.cos(phases))
        unseen |= phases * coarse.spacings[points] > _SEEN
    return symbols, unseen


def richardson_steps(lines: Sequence[tuple[Line, CoarseLine]], masses: np.ndarray) -> np.ndarray:
    """Return the steps, for the fine and the coarse line of each axis, and a sample of the masses."""
    usual, unseen = _symbols(lines, masses, at_extremes=False)
    extremes, _ = _symbols(lines, masses, at_extremes=True)
    symbols = np.append(usual, extremes)
    weights = np.append(np.where(unseen, 1, _COARSE_ERROR), np.full(_SAMPLE, _EXTREMES_WEIGHT))
    weights /= np.sqrt(max(unseen.sum(), 1))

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
