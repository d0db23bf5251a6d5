"""Write a star as ``A^-1 = (K - mass)^-1 before``, where ``K`` is a sum of one operator along each axis.

Such an operator holds the spacing, any PML and the conditions at both ends. The three lines through one unstretched
point show them all. On seven points the couplings may also vary by real factors, as with the density.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...linalg.grid_kernels import REACH, SPAN
from ...linalg.matrix import Matrix
from .line_coefficients import Line, seven_point_line, wide_line
from .line_kernels import Tables, Terms, read_rows, separate
from .stencil import Stencil, index_of, sample_rows

_SAMPLE = 2000  # Rows of each rank, among which unstretched ones are looked for.
_REAL = 1e-9  # An imaginary part below this share of the nearest couplings is rounding.
_SAME = 1e-5  # Couplings within this share of the tables' are the same for single precision.
_FEWEST_POINTS = 12  # Along an axis. On fewer, the two ends cannot be told apart.
_NEIGHBOURS = 6


class _Rows(NamedTuple):
    """Some rows, as in `kernels.separable`."""

    points: np.ndarray
    couplings: np.ndarray
    diagonals: np.ndarray


@dataclass(frozen=True, eq=False)
class Star:
    """The operator along x, y and z, and what a sample of the unstretched rows shows.

    Attributes
    ----------
    lines
        None for the y of a 2D grid.
    masses
        Those of the sample, over all ranks.
    roughness
        The largest share by which one of its couplings differs from the lines'.
    """

    stencil: Stencil
    lines: list[Line | None]
    masses: np.ndarray
    roughness: float

    @property
    def reach(self) -> int:
        return int(np.abs(self.stencil.moves).max())

    def terms(self, matrix: Matrix, left: np.ndarray, free: np.ndarray | bool) -> Terms | None:
        """Return those of ``diag(left) A``, or None if a row does not fit. Rows that are not ``free`` get zeros."""
        count = matrix.local_size
        marks = matrix.extended(free) if isinstance(free, np.ndarray) else np.ones(1, bool)
        grid = (self.stencil.numbering, self.stencil.shape)
        arguments = (left, matrix.first, grid, self._tables(matrix.ranks.rank), marks)
        work = np.zeros((2, len(self.stencil.moves) + 1), complex)
        for with_bands in (False, True):
            if (with_bands and self.reach > 1) or (not with_bands and self.roughness > _SAME):
                continue
            bands = np.zeros((count if with_bands else 0, _NEIGHBOURS), np.float32)
            terms = Terms(np.zeros(count, np.complex64), np.zeros(count, np.complex64), bands)
            with matrix.rows() as rows:
                in_size, in_phase = separate(rows, *arguments, terms, *work)
            if not matrix.ranks.max(in_phase) < _SAME**2:
                return None
            if with_bands or matrix.ranks.max(in_size) < _SAME**2:
                return terms
        return None

    def _tables(self, rank: int) -> Tables:
        sizes = self.stencil.numbering.sizes
        nx, ny, _ = sizes[min(rank, len(sizes) - 1)]  # One box may hold the rows of all ranks.
        moves = np.concatenate([np.zeros((1, 3), int), self.stencil.moves])
        usual = np.stack([moves @ [1, nx, nx * ny], np.abs(moves).argmax(axis=1), moves.sum(axis=1)], axis=1)
        usual = usual[np.lexsort(moves.T)]

        longest = self.stencil.shape.max()
        entries = np.full((3, SPAN), -1)
        reciprocals = np.zeros((3, longest, len(usual)), complex)
        centres = np.zeros((3, longest), complex)
        for axis, line in enumerate(self.lines):
            if line is None:
                continue
            centres[axis, : len(line.couplings)] = line.couplings[:, self.reach]
            for entry in np.flatnonzero((usual[:, 1] == axis) & (usual[:, 2] != 0)):
                move = usual[entry, 2]
                entries[axis, REACH + move] = entry
                couplings = line.couplings[:, self.reach + move]
                np.divide(1, couplings, out=reciprocals[axis, : len(couplings), entry], where=couplings != 0)
        return Tables(usual, entries, reciprocals, centres)


def find_star(matrix: Matrix, stencil: Stencil | None) -> Star | None:
    """Return what a sample of the rows shows, if the stencil is a whole star with no Bloch phase."""
    if stencil is None or not _is_whole_star(stencil) or not np.isin(stencil.phases, (0, 1)).all():
        return None
    sample = _unstretched_rows(matrix, stencil)
    if not len(sample.points):
        return None
    reach = sample.couplings.shape[2] // 2
    pairs = (sample.couplings + sample.couplings[:, :, ::-1]).real / 2
    weights = np.median(pairs, axis=0)
    weights[:, reach] = -weights.sum(axis=1)

    distances = np.abs((sample.points + 0.5) / stencil.shape - 0.5).max(axis=1)
    anchor = sample.points[distances.argmin()]
    lines: list[Line | None] = [None] * 3
    for axis in np.flatnonzero(stencil.shape > 1).tolist():
        lines[axis] = _line(matrix, stencil, anchor, axis, weights)
        if lines[axis] is None:
            return None

    present = sample.couplings[0] != 0
    deviations = sample.couplings.real[:, present] / weights[present] - 1
    masses = -sample.diagonals - sample.couplings.sum(axis=(1, 2))
    return Star(stencil, lines, masses, float(np.abs(deviations).max()))


def _is_whole_star(stencil: Stencil) -> bool:
    lengths = stencil.shape[stencil.shape > 1]
    on_axes = np.count_nonzero(stencil.moves, axis=1).max() == 1
    is_whole = len(stencil.moves) == 2 * np.abs(stencil.moves).max() * len(lengths)
    return bool(on_axes and is_whole and len(lengths) > 1 and lengths.min() >= _FEWEST_POINTS)


def _rows_at(matrix: Matrix, stencil: Stencil, sample: np.ndarray) -> _Rows:
    width = 2 * np.abs(stencil.moves).max() + 1
    count = len(sample)
    found = _Rows(np.zeros((count, 3), np.int64), np.zeros((count, 3, width), complex), np.zeros(count, complex))
    with matrix.rows() as rows:
        read_rows(rows, matrix.first, stencil.numbering, stencil.shape, sample, *found)
    return found


def _nearest(couplings: np.ndarray) -> np.ndarray:
    """Return the sum of the two nearest couplings along each axis."""
    reach = couplings.shape[-1] // 2
    return couplings[..., reach - 1] + couplings[..., reach + 1]


def _unstretched_rows(matrix: Matrix, stencil: Stencil) -> _Rows:
    """Return all ranks' whole rows with real couplings, of a sample, divided so that the nearest average -1."""
    rows = _rows_at(matrix, stencil, sample_rows(matrix.local_size, _SAMPLE))
    sums = _nearest(rows.couplings).sum(axis=1)
    whole = (np.count_nonzero(rows.couplings, axis=(1, 2)) == len(stencil.moves)) & (sums != 0)
    scales = -2 * np.count_nonzero(stencil.shape > 1) / sums[whole]
    rows = _Rows(rows.points[whole], rows.couplings[whole] * scales[:, None, None], rows.diagonals[whole] * scales)
    is_real = (np.abs(rows.couplings.imag) <= _REAL).all(axis=(1, 2))
    gathered = matrix.ranks.gather([part[is_real] for part in rows])
    return _Rows(*map(np.concatenate, zip(*gathered, strict=True)))


def _line(matrix: Matrix, stencil: Stencil, anchor: np.ndarray, axis: int, weights: np.ndarray) -> Line | None:
    """Read the rows along an axis, and divide each by what its couplings across the line say that its factor is."""
    points = np.tile(anchor, (stencil.shape[axis], 1))
    points[:, axis] = np.arange(len(points))
    local = index_of(stencil.numbering, points) - matrix.first
    mine = (local >= 0) & (local < matrix.local_size)
    own = _rows_at(matrix, stencil, local[mine])

    across = np.arange(3) != axis
    factors = _nearest(own.couplings[:, across]).sum(axis=1) / _nearest(weights[across]).sum()
    entries = own.couplings[:, axis].copy()
    reach = entries.shape[1] // 2
    entries[:, reach] = own.diagonals + own.couplings[:, across].sum(axis=(1, 2))
    table = np.zeros((len(points), 2 * reach + 1), complex)
    table[mine] = np.divide(entries, factors[:, None], out=np.zeros_like(entries), where=factors[:, None] != 0)
    table = matrix.ranks.total(table)
    return (seven_point_line if reach == 1 else wide_line)(table, weights[axis], bool(stencil.phases[axis]))
