"""Find a Yee grid in the entries of a matrix: ``A^-1 = after (curl (1 / mu) curl - mass)^-1 before``.

The curls take differences over stretched lengths, and the other terms are diagonal.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...linalg.collectives import Collectives
from ...linalg.dissection import GRID_WIDTH, Dissection
from ...linalg.grid import Grid
from ...linalg.matrix import Matrix
from ...linalg.staggered import find_staggered_grid
from ...linalg.staggered_kernels import COMPONENT, FIXED
from ...spectrum.conventions import Findings
from ..problem import Structure
from .edge_kernels import FACES, YEE_SLOTS
from .face_kernels import EdgeTerms, Metric, find_terms
from .factors import YeeFactors, find_factors, find_lengths

_SAMPLE = 2000  # About how many rows of a rank show which piece is the largest.
_REAL = 1e-4  # A factor whose imaginary part is below this share of its real one is real but for rounding.
_ROUNDING = 1e-4  # By this share single precision may have spoilt a bound.

_MEDIUM_SAMPLE = 2000  # About how many edges, of all ranks together, describe the medium.
_GAINING = 1e-3  # An imaginary part on the wrong side counts beyond this share of the whole.


@dataclass(frozen=True, eq=False)
class YeeGrid:
    """A grid, and the terms of this rank's rows.

    Attributes
    ----------
    grid
        Its stretching is zero where it has ended.
    points
        As in `staggered_kernels`.
    weights
        For each row's faces, ``1 / mu - 1``. None if that is zero on all ranks.
    side
        1 if the losses put the spectrum below the real axis, and otherwise -1.
    """

    grid: Grid
    points: np.ndarray
    terms: EdgeTerms
    weights: np.ndarray | None
    side: int

    @property
    def fixed(self) -> np.ndarray:
        """Which rows are Dirichlet conditions. Their terms are zero."""
        return self.points[:, COMPONENT] == FIXED

    def volumes(self) -> np.ndarray:
        """Return the stretched volume of each edge, which makes the curl of the curl symmetric."""
        lengths = np.where(self.grid.stretching != 0, self.grid.stretching, 1).astype(np.complex64)
        x, y, z = (lengths[axis].take(self.points[:, axis]) for axis in range(3))
        return x * y * z

    def transposed(self) -> "YeeGrid":
        volumes = self.volumes()
        terms = self.terms._replace(before=self.terms.after / volumes, after=self.terms.before * volumes)
        phases = np.divide(1, self.grid.phases, out=np.zeros(3, complex), where=self.grid.phases != 0)
        return replace(self, terms=terms, grid=replace(self.grid, phases=phases))

    def enclosure(self, ranks: Collectives) -> tuple[float, float] | None:
        """Return bounds on the real part of the spectrum, if nothing but the mass is complex."""
        if self.grid.is_stretched or (self.weights is not None and ranks.max(np.abs(self.weights.imag)) > _REAL):
            return None
        before, after, mass, bound = self.terms
        scales = before * after
        scales[self.fixed] = 1  # Their terms give an eigenvalue of 0, which a gradient comes near to anyway.
        if not ranks.all(np.abs(scales.imag) < _REAL * scales.real):
            return None
        low = ranks.min(-mass.real / scales.real)
        high = ranks.max((bound - mass.real) / scales.real)
        return low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)


def find_yee_grid(matrix: Matrix, left: np.ndarray, free: np.ndarray | bool) -> YeeGrid | None:
    """Return the grid of ``diag(left) A``, if it has one. Rows that are not ``free`` are Dirichlet conditions."""
    ranks = matrix.ranks
    count = matrix.local_size
    edges = find_staggered_grid(matrix, [YEE_SLOTS])
    if edges is None:
        return None
    if isinstance(free, np.ndarray):
        edges.points[~matrix.extended(free), COMPONENT] = FIXED
    factors = find_factors(matrix, left, edges)
    if factors is None:
        return None
    points = edges.points[:count].copy() if ranks.size > 1 else edges.points
    main = _main_piece(ranks, points, factors)
    found = find_lengths(ranks, edges, factors, main)
    if found is None:
        return None

    factors.rows[:] /= found.constant
    _rescale_other_pieces(ranks, points, factors, found.metric, main)
    terms = EdgeTerms(factors.rows, factors.columns, factors.masses, np.zeros(count, np.float32))
    is_magnetic = find_terms(points, found.metric, factors.shares, terms)
    if not ranks.all([np.isfinite(term.sum()) for term in terms]):
        return None
    weights = factors.shares if ranks.any(is_magnetic) else None
    losses = ranks.sum(terms.mass.imag) - (0 if weights is None else ranks.sum(weights.imag))
    side = found.side or (1 if losses >= 0 else -1)
    grid = replace(edges.grid, phases=factors.phases, stretching=found.metric.lengths[:, 1:])
    return YeeGrid(grid, points, terms, weights, side)


def _main_piece(ranks: Collectives, points: np.ndarray, factors: YeeFactors) -> int:
    """Return the piece that is largest on some rank, going by a sample."""
    sample = slice(None, None, len(points) // _SAMPLE | 1)
    names, counts = np.unique(factors.pieces[sample][points[sample, COMPONENT] != FIXED], return_counts=True)
    return ranks.best(*max(zip(counts.tolist(), names.tolist(), strict=True), default=(0, 0)))


def _rescale_other_pieces(
    ranks: Collectives, points: np.ndarray, factors: YeeFactors, metric: Metric, main: int
) -> None:
    """Give every other piece the constant that makes its mean ``1 / mu`` 1. A single unknown becomes a fixed one."""
    rows = np.flatnonzero(factors.pieces != main)
    is_diagonal_only = ~factors.shares[rows].any(axis=1)
    points[rows[is_diagonal_only], COMPONENT] = FIXED
    rows = rows[~is_diagonal_only]
    if not ranks.any(len(rows)):
        return
    weights = factors.shares[rows]
    present = weights != 0
    unused = EdgeTerms(factors.rows[rows], factors.columns[rows], factors.masses[rows], np.zeros(len(rows), np.float32))
    find_terms(points[rows], metric, weights, unused)

    names = np.unique(np.concatenate(ranks.gather(np.unique(factors.pieces[rows]))))
    piece = np.searchsorted(names, factors.pieces[rows])
    sums = np.zeros((2, len(names)), complex)
    for face in range(FACES):
        np.add.at(sums[0], piece, present[:, face] * (weights[:, face] + 1))
        np.add.at(sums[1], piece, present[:, face])
    total, faces = ranks.total(sums)
    factors.rows[rows] *= (faces / total)[piece]


def _gains(values: np.ndarray) -> bool:
    return bool((values.imag < -_GAINING * np.abs(values)).any())


class YeeStructure(Structure):
    """A curl of a curl on a Yee grid. Its terms are large, so one route takes them, and the next finds them anew.

    Attributes
    ----------
    grid, side
        As in `YeeGrid`.
    masses
        For a sample of all ranks' edges, the mass over the bound on the curl of the curl.
    is_passive
        Whether that sample has neither gain nor a negative ``mu``.
    """

    def __init__(self, found: Findings, yee: YeeGrid) -> None:
        ranks = found.operator.ranks
        enclosure = None if found.obstacle else yee.enclosure(ranks)
        if enclosure is not None:  # Gershgorin's discs of a curl of a curl are far from sharp.
            found = replace(found, enclosure=enclosure, sharp=True, proof="the Yee grid")
        super().__init__(found)
        self._spare: YeeGrid | None = yee
        self.grid: Grid = yee.grid
        self.side = yee.side

        sample = slice(None, None, self.matrix.size // _MEDIUM_SAMPLE | 1)
        mass = yee.terms.mass[sample]
        bound = yee.terms.bound[sample]
        self.masses = np.concatenate(ranks.gather(mass[bound > 0] / bound[bound > 0]))
        weights = np.ones(1) if yee.weights is None else 1 + yee.weights[sample]
        has_gain = _gains(self.side * mass) or _gains(-self.side * weights)
        self.is_passive = not ranks.any(has_gain or (weights.real < -_GAINING).any())

    def estimate_dissection(self) -> Dissection:
        """Each cell has three edges, of which two lie in a cross-section."""
        short, middle, long = np.sort(self.grid.shape).tolist()
        return Dissection.of(3 * short * middle * long, 2 * short * middle, GRID_WIDTH * middle, long)

    def take_grid(self, factor: float) -> YeeGrid | None:
        """Return the grid of the operator times a factor. It is gone only if the host has changed the entries."""
        yee = self._spare or find_yee_grid(self.matrix, self.found.operator.left, self.found.free)
        self._spare = None
        if yee is not None:
            yee.terms.before[:] /= factor
        return yee
