"""Write a star as ``A^-1 = (K - mass)^-1 before``, where ``K`` is a sum of one operator along each axis.

Such an operator holds the spacing, any PML and the conditions at both ends. The three lines through one unstretched
point show them all. On seven points the couplings may also vary by real factors, as with the density.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...linalg.dissection import GRID_WIDTH, Dissection
from ...linalg.matrix import Matrix
from ...linalg.row_kernels import Rows
from ...linalg.threads import Span, in_spans
from ...spectrum.conventions import Findings
from ..problem import Structure, extent_of
from .layers import AxisRows, Layers, StarRows, find_layers, nearest_couplings, read_axes
from .line_coefficients import Line, seven_point_line, wide_line
from .line_kernels import StarTerms, Tables, separate
from .row_kernels import REACH, SPAN
from .stencil import Stencil

_SAME = 1e-5  # Couplings within this share of the tables' are the same for single precision.
_FEWEST_POINTS = 12  # Along an axis. On fewer, the two ends cannot be told apart.
_NEIGHBOURS = 6
_SEPARATOR_OPERATIONS = 6.5  # On a large grid the dense sections take nearly all the work, as their cubes.
_PERIODIC_SECTIONS = 1.4  # For each periodic axis, along which the first cut takes two cross-sections.


@dataclass(frozen=True, eq=False)
class Star:
    """The operator along x, y and z, and what a sample of the unstretched rows shows.

    Attributes
    ----------
    lines
        None for the y of a 2D grid.
    masses
        The mass terms of the sample, over all ranks.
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

    def terms(self, matrix: Matrix, left: np.ndarray, free: np.ndarray | bool) -> StarTerms | None:
        """Return the terms of ``diag(left) A``, or None if a row does not fit. Dirichlet rows get zeros."""
        count = matrix.local_size
        marks = matrix.extended(free) if isinstance(free, np.ndarray) else np.ones(1, bool)
        grid = (self.stencil.grid.numbering, self.stencil.grid.shape)
        arguments = (left, matrix.first, grid, self._tables(matrix.ranks.rank), marks)

        def misfits(span: Span, rows: Rows, terms: StarTerms) -> tuple[float, float]:
            return separate(span, rows, *arguments, terms, *np.zeros((2, len(self.stencil.moves) + 1), complex))

        for with_bands in (False, True):
            if (with_bands and self.reach > 1) or (not with_bands and self.roughness > _SAME):
                continue
            bands = np.zeros((count if with_bands else 0, _NEIGHBOURS), np.float32)
            terms = StarTerms(np.zeros(count, np.complex64), np.zeros(count, np.complex64), bands)
            with matrix.rows() as rows:
                in_size, in_phase = np.transpose(in_spans(count, misfits, rows, terms))
            if not matrix.ranks.max(in_phase) < _SAME**2:
                return None
            if with_bands or matrix.ranks.max(in_size) < _SAME**2:
                return terms
        return None

    def _tables(self, rank: int) -> Tables:
        sizes = self.stencil.grid.numbering.sizes
        nx, ny, _ = sizes[min(rank, len(sizes) - 1)]  # One box may hold the rows of all ranks.
        moves = np.concatenate([np.zeros((1, 3), int), self.stencil.moves])
        usual = np.stack([moves @ [1, nx, nx * ny], np.abs(moves).argmax(axis=1), moves.sum(axis=1)], axis=1)
        usual = usual[np.lexsort(moves.T)]

        longest = self.stencil.grid.shape.max()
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


def find_star(stencil: Stencil, axes: AxisRows) -> Star | None:
    """Return the operator along each axis, unless there is a Bloch phase or an axis is too short."""
    if (
        not np.isin(stencil.grid.phases, (0, 1)).all()
        or stencil.grid.shape[stencil.grid.shape > 1].min() < _FEWEST_POINTS
    ):
        return None
    sample = axes.sample
    reach = sample.couplings.shape[2] // 2
    pairs = (sample.couplings + sample.couplings[:, :, ::-1]).real / 2
    weights = np.median(pairs, axis=0)
    weights[:, reach] = -weights.sum(axis=1)

    lines: list[Line | None] = [None] * 3
    for axis, rows in axes.rows.items():
        lines[axis] = _line(rows, axis, weights, is_periodic=bool(stencil.grid.phases[axis]))
        if lines[axis] is None:
            return None

    present = sample.couplings[0] != 0
    deviations = sample.couplings.real[:, present] / weights[present] - 1
    masses = -sample.diagonals - sample.couplings.sum(axis=(1, 2))
    return Star(stencil, lines, masses, float(np.abs(deviations).max()))


def _line(rows: StarRows, axis: int, weights: np.ndarray, is_periodic: bool) -> Line | None:
    """Divide each row along an axis by its own factor, which its couplings across the line show."""
    across = np.arange(3) != axis
    factors = nearest_couplings(rows.couplings[:, across]).sum(axis=1) / nearest_couplings(weights[across]).sum()
    entries = rows.couplings[:, axis].copy()
    reach = entries.shape[1] // 2
    entries[:, reach] = rows.diagonals + rows.couplings[:, across].sum(axis=(1, 2))
    table = np.divide(entries, factors[:, None], out=np.zeros_like(entries), where=factors[:, None] != 0)
    return (seven_point_line if reach == 1 else wide_line)(table, weights[axis], is_periodic)


class ScalarStructure(Structure):
    """A scalar stencil. If it is a star, one reading of its axes gives both its `layers` and its `star`."""

    is_stencil = True

    def __init__(self, found: Findings, stencil: Stencil) -> None:
        super().__init__(found)
        self.stencil = stencil
        self.grid = stencil.grid
        self._reach = max(int(np.abs(stencil.moves).max()), 1)

    @property
    def extent(self) -> float:
        return extent_of(self.stencil.grid.shape)

    @property
    def length(self) -> float:
        return self.extent

    def estimate_dissection(self) -> Dissection:
        is_coupled = np.any(self.stencil.moves, axis=0)  # Along any other axis the grid falls into separate parts.
        short, middle, long = np.sort(np.where(is_coupled, self.stencil.grid.shape, 1)).tolist()
        reach = self._reach
        cuts = _PERIODIC_SECTIONS ** np.count_nonzero(self.stencil.grid.phases)
        section = cuts * reach * short * middle
        width = GRID_WIDTH * middle / reach
        usual = Dissection.of(self.matrix.size, section, width, long / reach)
        return usual._replace(operations=max(usual.operations, _SEPARATOR_OPERATIONS * usual.rows * section**2 / width))

    @cached_property
    def _axes(self) -> AxisRows | None:
        return read_axes(self.matrix, self.stencil)

    @cached_property
    def layers(self) -> Layers | None:
        """The stretching of a PML on five or seven points, if it can be recovered."""
        return find_layers(self.stencil, self._axes) if self._reach == 1 and self._axes else None

    @cached_property
    def star(self) -> Star | None:
        """The operator along each axis, if the matrix seems to be a sum of such operators."""
        return find_star(self.stencil, self._axes) if self._axes else None
