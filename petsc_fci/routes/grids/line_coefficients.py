"""The operator of a star along one axis: a second difference, with its PML and its two ends.

For ``v = u / sqrt(s)``, the stretched ``(1 / s) d/dx (1 / s) d/dx`` is ``1 / s**2`` times the plain second derivative,
plus a potential. In that form a difference of any width needs just two filters in time, and keeps constant weights.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

_REAL = 1e-9  # An imaginary part below this share of the nearest weight is rounding.
_STEEPEST = np.radians(89)  # Of a stretching. At a right angle its filter would be infinitely fast.
_MISFIT = 0.1  # Of the nearest weight. Couplings that are only close to the filtered form still give a preconditioner.

# What an end adds to the diagonal, over the coupling inwards: 0 at a hard wall, and 1 or 2 at a soft one.
_SOFT_FROM = 0.5
_STRETCHED_SOFT_FROM = 0.2  # The missing coupling is weaker than the last, deep in a layer.
_DOUBLE_FROM = 1.5  # From this multiple of the usual one, the coupling inwards has been doubled by a mirror image.
_IMPEDANCE_FROM = 0.08  # Less than this may be just a change of the mass, as in a sponge.


class Wall(Enum):
    """Whether a field is odd or even about a wall, and how many steps that is beyond the last point."""

    SOFT = (-1, 1.0)
    SOFT_HALFWAY = (-1, 0.5)
    HARD_HALFWAY = (1, 0.5)
    HARD = (1, 0.0)

    @property
    def parity(self) -> int:
        return self.value[0]

    @property
    def distance(self) -> float:
        return self.value[1]


class LineEnd(NamedTuple):
    """A wall, and the ``admittance`` that it adds to the diagonal of a hard one."""

    wall: Wall
    admittance: complex = 0


class Line(NamedTuple):
    """An operator along an axis.

    Attributes
    ----------
    couplings
        By position and move, with the stiffness in the middle. Rows are zero outside ``free``.
    weights
        A row of those where nothing is stretched.
    free
        The positions between any Dirichlet rows at the ends.
    ends
        Only of a second difference on three points, and only if it is not periodic.
    """

    couplings: np.ndarray
    weights: np.ndarray
    free: slice
    ends: tuple[LineEnd, LineEnd] | None = None


class FilteredLine(NamedTuple):
    """``scales (1 / stretch**2) couplings (1 / scales)``, with real ``couplings`` and ``weights`` as in a `Line`."""

    couplings: np.ndarray
    weights: np.ndarray
    stretch: np.ndarray
    scales: np.ndarray


def _cut_to_free(rows: np.ndarray, is_periodic: bool) -> tuple[np.ndarray, slice] | None:
    """Return the rows without their couplings to Dirichlet ones, which are zero, and the range of the others."""
    reach = rows.shape[1] // 2
    kept = np.flatnonzero(rows.any(axis=1))
    if len(kept) != (len(rows) if is_periodic else kept[-1] + 1 - kept[0]) or len(kept) <= 2 * reach + 1:
        return None
    targets = np.arange(len(rows))[:, None] + np.arange(-reach, reach + 1)
    is_there = is_periodic | ((targets >= kept[0]) & (targets <= kept[-1]))
    return rows * is_there, slice(kept[0], kept[-1] + 1)


def _are_stretched(couplings: np.ndarray, weights: np.ndarray) -> np.ndarray:
    reach = len(weights) // 2
    return (np.abs(np.delete(couplings, reach, axis=1).imag) > _REAL * abs(weights[reach + 1])).any(axis=1)


def wide_line(rows: np.ndarray, weights: np.ndarray, is_periodic: bool) -> Line | None:
    """Return the operator of some rows, whose middles may hold anything. Their stiffness is taken to be the usual."""
    cut = _cut_to_free(rows, is_periodic)
    if cut is None:
        return None
    couplings, free = cut
    reach = len(weights) // 2
    couplings[:, reach] = 0
    line = Line(couplings, weights, free)
    factors, _ = _row_and_column_factors(line)
    couplings[free, reach] = factors[free] * weights[reach]
    return line


def seven_point_line(rows: np.ndarray, weights: np.ndarray, is_periodic: bool) -> Line | None:
    """Return the operator of some rows, whose middles hold their stiffness less a mass that changes slowly.

    Outside the layers a real factor of a coupling is no part of it, but the density's.
    """
    cut = _cut_to_free(rows, is_periodic)
    if cut is None:
        return None
    rows, free = cut
    stretched = _are_stretched(rows, weights)
    couplings = np.where(stretched[:, None], rows, weights * (rows != 0))
    couplings[:, 1] = -couplings[:, 0] - couplings[:, 2]
    if is_periodic:
        return Line(couplings, weights, free)

    ends = []
    for last, inwards in ((free.start, 1), (free.stop - 1, -1)):
        inner = rows[last, 1 + inwards]
        excess = rows[last].sum() - rows[last + inwards].sum()
        if inner == 0:
            return None
        if stretched[last]:
            ends.append(LineEnd(Wall.SOFT if abs(excess / inner) > _STRETCHED_SOFT_FROM else Wall.HARD_HALFWAY))
            couplings[last, 1] += excess
            continue
        ends.append(_plain_end(inner / weights[0], excess / weights[1] * 2, weights[1] / 2))
        wall, admittance = ends[-1]
        couplings[last] *= 2 if wall is Wall.HARD else 1
        couplings[last, 1] += admittance if wall.parity > 0 else -weights[0] / wall.distance
    return Line(couplings, weights, free, (ends[0], ends[1]))


def _plain_end(coupling: complex, excess: complex, unit: float) -> LineEnd:
    """Tell an end by its coupling inwards and by the excess of its diagonal, both over the ``unit`` coupling."""
    admittance = unit * excess if abs(excess) > _IMPEDANCE_FROM else 0
    if coupling.real > _DOUBLE_FROM:
        return LineEnd(Wall.HARD, admittance)
    if excess.real > _SOFT_FROM:
        return LineEnd(Wall.SOFT if excess.real < _DOUBLE_FROM else Wall.SOFT_HALFWAY)
    return LineEnd(Wall.HARD_HALFWAY, admittance)


def _row_and_column_factors(line: Line) -> tuple[np.ndarray, np.ndarray]:
    """Return factors that make the two nearest couplings of every stretched row those of the weights."""
    couplings = line.couplings
    reach = len(line.weights) // 2
    stretched = _are_stretched(couplings, line.weights)
    below = couplings[:, reach - 1]
    above = couplings[:, reach + 1]

    # Each row gives the ratio of its neighbours' factors, so the odd and the even ones form a chain each.
    ratios = np.divide(below, above, out=np.ones(len(below), complex), where=stretched & (below != 0) & (above != 0))
    columns = np.ones(len(below), complex)
    plain = np.flatnonzero(~stretched & (above != 0))
    anchor = plain[len(plain) // 2]
    for start in (0, 1):
        columns[start + 2 :: 2] = np.cumprod(ratios[start + 1 : -1 : 2])
        columns[start::2] /= columns[anchor + (anchor + start) % 2]

    nearest = np.where(above != 0, above * np.roll(columns, -1), below * np.roll(columns, 1))
    return np.where(stretched, nearest / columns / line.weights[reach + 1], 1), columns


def filtered_line(line: Line) -> FilteredLine | None:
    """Return a line in the form that can be stepped, or None if it is far from one."""
    reach = len(line.weights) // 2
    rows, columns = _row_and_column_factors(line)
    targets = (np.arange(len(rows))[:, None] + np.arange(-reach, reach + 1)) % len(rows)
    couplings = line.couplings * columns[targets] / (rows * columns)[:, None]
    stretch = 1 / np.sqrt(rows)
    is_real = np.abs(couplings.imag).max() <= _MISFIT * abs(line.weights[reach + 1])
    if not is_real or not np.abs(np.angle(stretch)).max() < _STEEPEST:
        return None
    return FilteredLine(couplings.real, line.weights, stretch, columns)


def line_stretch(line: Line) -> np.ndarray:
    """Return about the stretching at each free point of a second difference on three points."""
    sides = line.couplings[line.free][:, ::2]
    sides = np.where(sides != 0, sides, sides[:, ::-1])
    stretch = 1 / np.sqrt(np.sqrt(sides / line.weights[0]).prod(axis=1))
    return np.where(_are_stretched(line.couplings[line.free], line.weights), stretch, 1)
