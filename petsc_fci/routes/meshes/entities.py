"""The vertices, edges, faces and cells of a mesh, as the pattern of its matrix shows them.

The rows that have one pattern are an *entity*. It is *covered* by those whose patterns hold all of its own: an edge by
its ends, and a face by its edges and its vertices.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from ...linalg.overlap import Overlap
from ...linalg.sparse import row_of_each_entry
from .elements import row_signatures
from .space_kernels import find_leaders, mark_covers

_MOST_DEPTH = 3  # That of a cell's inside, under faces, edges and vertices.
_BATCH_ENTRIES = 2**20  # About how many numbers the dense matrices of one batch may hold.


class Entities:
    """Each goes by its first row in an `Overlap` of one layer. What is said of one holds if it has an own row.

    Attributes
    ----------
    leaders
        The entity of each row.
    covers
        For each entity, those that cover it.
    depths
        For each row: 0 if nothing covers its entity, and otherwise one more than the deepest that does.
    is_free, is_here, is_owned
        Whether a row is no Dirichlet condition; whether an entity has an own row; and whether its first row is one.
    """

    def __init__(self, overlap: Overlap, pinned: np.ndarray) -> None:
        matrix = overlap.matrix
        self._size = size = overlap.size
        signatures = overlap.extended(row_signatures(matrix)[: matrix.local_size].view(np.int64)).view(np.uint64)
        lengths = overlap.extended(np.diff(overlap.block.indptr)[overlap.own].astype(np.int64))
        graph = overlap.graph()
        self.leaders = np.empty(size, np.int64)
        find_leaders(graph, lengths, signatures, self.leaders)
        is_cover = np.zeros(len(graph.columns), bool)
        mark_covers(graph, lengths, signatures, self.leaders, is_cover)
        entries = np.flatnonzero(is_cover)
        starts = np.searchsorted(entries, graph.starts)
        self.covers = sp.csr_matrix((np.ones(len(entries)), graph.columns[entries], starts), (size, size))

        self.is_free = overlap.extended(~pinned)
        self.is_here = np.bincount(self.leaders[overlap.own], minlength=size) > 0
        self.is_owned = np.zeros(size, bool)
        self.is_owned[overlap.own] = self.is_here[overlap.own]

        covered = row_of_each_entry(starts)
        self.depths = np.zeros(size, np.int64)
        for depth in range(1, _MOST_DEPTH + 1):
            is_deeper = np.bincount(covered, self.depths[self.covers.indices] == depth - 1, size) > 0
            self.depths[is_deeper[self.leaders]] = depth
            overlap.update(self.depths)

    def members(self, rows: np.ndarray) -> sp.csr_matrix:
        """Return, for each entity, those of the marked rows that are its own."""
        chosen = np.flatnonzero(rows)
        return sp.csr_matrix((np.ones(len(chosen)), (self.leaders[chosen], chosen)), (self._size, self._size))


def in_batches(
    first: sp.csr_matrix, second: sp.csr_matrix, chosen: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the columns of the ``chosen`` rows of two matrices, as two arrays for rows of the same two lengths."""
    second.sort_indices()
    lengths = np.diff(first.indptr), np.diff(second.indptr)
    rows = np.flatnonzero(chosen & (lengths[0] > 0))
    rows = rows[np.lexsort((lengths[0][rows], lengths[1][rows]))]
    changes = np.flatnonzero(np.diff(lengths[0][rows]) | np.diff(lengths[1][rows]))
    for alike in np.split(rows, changes + 1) if len(rows) else ():
        widths = [each[alike[0]] for each in lengths]
        for batch in np.array_split(alike, 1 + len(alike) * sum(widths) ** 2 // _BATCH_ENTRIES):
            if len(batch):
                yield (
                    first.indices[first.indptr[batch, None] + np.arange(widths[0])],
                    second.indices[second.indptr[batch, None] + np.arange(widths[1])],
                )


def assembled(size: int, blocks: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> sp.csr_matrix:
    """Return the sum of batches of dense blocks, each given by its rows, its columns and its values."""
    parts: list[tuple[np.ndarray, ...]] = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for rows, columns, values in blocks:
        parts.append(tuple(each.ravel() for each in np.broadcast_arrays(values, rows[:, :, None], columns[:, None, :])))
    all_values, all_rows, all_columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_matrix((all_values, (all_rows, all_columns)), (size, size))


def restricted(matrix: sp.csr_matrix, rows: np.ndarray | slice, columns: np.ndarray) -> sp.csr_matrix:
    """Return a matrix with zeros outside some rows and some marked columns."""
    marks = np.zeros(matrix.shape[0])
    marks[rows] = 1
    return sp.csr_matrix(sp.diags(marks) @ matrix @ sp.diags(columns.astype(float)))
