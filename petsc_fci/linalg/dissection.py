"""What a factorisation would cost, from the cross-sections of the matrix's graph and with no ordering."""

from typing import NamedTuple

import numpy as np

from .graph_kernels import BARRED, UNREACHED, lower_from_ghosts, mark_fronts, spread_levels
from .matrix import Matrix
from .row_kernels import Csr

_DENSE_ROW = 10  # Times the mean length. Such a row, as of a port, is a short cut that an ordering leaves to the end.
_THICKNESSES = (2, 4, 8)  # Levels in a section. One of staggered unknowns falls apart unless it has several.
_CONNECTED = 0.2  # The share of a section that a search must reach. A domain may have a few branches.

# A fit to MUMPS's analysis of some forty meshes and grids, of one to three dimensions. Two in three are within a
# quarter of its entries, and within a factor of 1.7 of its operations.
_FILL = 20.5
_SECTION_POWER = 0.6
_WIDTH_POWER = -0.4
_OPERATIONS = 0.45
_FILL_POWER = 2.3
# A solid's section has no more unknowns than this, for each entry of a row and each cell of a square of its width.
_SOLID_SECTION = 1
_SPARE_ROUNDS = 32  # Of a search, beyond one for each rank. Rows that are scattered further stay unreached.
_THINNEST = 1 / 3  # A section is at least this share of a square's width across, though a search may not get far in it.
GRID_WIDTH = 1.2  # Of a grid's section, over its longer side.


class Dissection(NamedTuple):
    """The rows, the entries and the operations of a symmetric factorisation, and the cells along the domain."""

    rows: float
    entries: float
    operations: float
    depth: float

    @classmethod
    def of(cls, rows: int, section: float, width: float, depth: float) -> "Dissection":
        """Predict from the unknowns in a typical cross-section, and the cells across it."""
        width = max(width, _THINNEST * section**0.5)
        fill = _FILL * section**_SECTION_POWER * width**_WIDTH_POWER
        return cls(rows, rows * fill, _OPERATIONS * rows * fill**_FILL_POWER, depth)

    @classmethod
    def without_fill(cls, matrix: Matrix, depth: float) -> "Dissection":
        """Return the least that a factorisation can take."""
        entries = matrix.total_nonzeros / 2
        return cls(matrix.size, entries, entries**2 / matrix.size, depth)

    def coarsened(self, share: float) -> "Dissection":
        """Return the prediction for the same solid with only a share of the unknowns."""
        return Dissection(self.rows * share, self.entries * share ** (4 / 3), self.operations * share**2, self.depth)


class _Search:
    """Breadth-first searches over all ranks."""

    def __init__(self, matrix: Matrix, graph: Csr) -> None:
        self._matrix = matrix
        self._graph = graph
        with matrix.rows() as rows:
            self._border = np.flatnonzero(np.diff(rows.far.starts))

    def levels(self, allowed: np.ndarray, preference: np.ndarray) -> np.ndarray:
        """Return the distances from the most preferred of the ``allowed`` rows. Others are `BARRED`."""
        ranks = self._matrix.ranks
        count = self._matrix.local_size
        levels = np.where(allowed, np.int32(UNREACHED), np.int32(BARRED))
        scores = np.where(allowed, preference, -1)
        is_source = ranks.best(scores.max(initial=-2), ranks.rank) == ranks.rank
        seeds = np.array([scores.argmax()] if is_source else [], np.int64)
        levels[seeds] = 0
        queue = np.empty(count, np.uint32)
        for _ in range(ranks.size + _SPARE_ROUNDS):
            if not ranks.any(len(seeds)):
                break
            levels = self._matrix.extended(levels[:count])
            spread_levels(self._graph, seeds, levels, queue)
            lowered = np.zeros(count, bool)
            if ranks.size > 1:
                levels = self._matrix.extended(levels[:count])
                lower_from_ghosts(self._graph, self._border, levels, lowered)
            seeds = np.flatnonzero(lowered)
            seeds = seeds[np.argsort(levels[seeds])]
        return np.where(levels[:count] == UNREACHED, np.int32(BARRED), levels[:count])

    def from_an_end(self, allowed: np.ndarray) -> np.ndarray:
        """Return the distances from a row that is as far as any from the longest one."""
        first = self.levels(allowed, np.diff(self._graph.starts))
        return self.levels(first != BARRED, first)


def dissect(matrix: Matrix) -> Dissection:
    """Return the prediction from the part that is connected to the longest row.

    The fit holds for solids and surfaces. Any other graph, such as a tree, many uncoupled parts or equations out of
    order, is taken to have no fill, so that the factorisation's own analysis is soon asked.
    """
    ranks = matrix.ranks
    with matrix.merged_rows() as graph:
        lengths = np.diff(graph.starts)
        coupled = lengths > 1
        allowed = lengths <= _DENSE_ROW * ranks.sum(lengths[coupled]) / max(ranks.sum(coupled), 1) + 1
        search = _Search(matrix, graph)
        levels = search.from_an_end(allowed)
        reached = levels != BARRED
        depth = int(ranks.max(levels)) + 1

        fronts = np.zeros(matrix.local_size, bool)
        mark_fronts(graph, matrix.extended(levels), fronts)
        sizes = ranks.total(np.bincount(levels[fronts & reached], minlength=depth))

        widest = int(sizes.argmax())
        for thickness in _THICKNESSES:
            band = (levels >= widest) & (levels < widest + thickness)
            across = search.from_an_end(band)
            if ranks.sum(across != BARRED) > _CONNECTED * ranks.sum(band):
                break
    section = (sizes**2.0).sum() / max(sizes.sum(), 1)
    width = ranks.max(across) + 1
    is_whole = ranks.sum(reached) >= _CONNECTED * ranks.sum(coupled)
    if not is_whole or section > _SOLID_SECTION * width**2 * matrix.total_nonzeros / matrix.size:
        return Dissection.without_fill(matrix, depth)
    loops = (matrix.total_nonzeros - matrix.size) / 2 - matrix.size  # A separator needs only one unknown for each.
    return Dissection.of(matrix.size, max(min(section, loops), 1), width, depth)
