"""A rank's rows with some layers of other ranks' around them, so that a search can run as it would on one rank."""

import numpy as np
import scipy.sparse as sp

from .halo import Halo
from .matrix import Matrix
from .row_kernels import Csr
from .sparse import fetched_rows, summed_at_owners
from .tall import TallMatrix

_ROUNDING = 1e-13


class Overlap:
    """The rows of ``diag(factors) A`` within some ``layers`` of this rank's, in their global order.

    Attributes
    ----------
    names
        The global index of each row.
    own
        Where this rank's rows are among them.
    block
        The square matrix of those rows. The outermost have lost their entries in other columns.
    """

    def __init__(self, matrix: Matrix, factors: np.ndarray, layers: int) -> None:
        self.matrix = matrix
        self.ranks = ranks = matrix.ranks
        rows = _with_explicit_zeros(matrix)
        if not np.allclose(factors, 1, rtol=_ROUNDING, atol=0):
            rows.data *= np.repeat(np.broadcast_to(factors, matrix.local_size), np.diff(rows.indptr))
        names = matrix.first + np.arange(matrix.local_size)
        latest = rows
        parts = [rows]
        for _ in range(layers if ranks.size > 1 else 0):
            wanted = np.setdiff1d(latest.indices[~self._is_own(latest.indices)], names)
            latest = fetched_rows(ranks, matrix.ranges, rows, wanted)
            parts.append(latest)
            names = np.append(names, wanted)

        order = np.argsort(names)
        self.names = names[order]
        self.size = len(names)
        first = int(np.searchsorted(self.names, matrix.first))
        self.own = slice(first, first + matrix.local_size)
        self.block = rows if ranks.size == 1 else self._in_own_columns(sp.vstack(parts, "csr")[order])
        others = np.flatnonzero(~self._is_own(self.names))
        self._halo = Halo(ranks, matrix.ranges, self.names[others], others, np.arange(self.size)[self.own])

    def _is_own(self, indices: np.ndarray) -> np.ndarray:
        return (indices >= self.matrix.first) & (indices < self.matrix.first + self.matrix.local_size)

    def _in_own_columns(self, rows: sp.csr_matrix) -> sp.csr_matrix:
        columns = np.minimum(np.searchsorted(self.names, rows.indices), self.size - 1)
        kept = self.names[columns] == rows.indices
        starts = np.append(0, np.cumsum(kept))[rows.indptr]
        return sp.csr_matrix((rows.data[kept], columns[kept], starts), (self.size, self.size))

    def graph(self, values: np.ndarray | None = None) -> Csr:
        """Return the `block` for a kernel, perhaps with other values."""
        block = self.block
        return Csr(block.indptr, block.indices, block.data if values is None else values)

    def update(self, values: np.ndarray) -> None:
        """Copy what other ranks have for their rows into an array, whose first axis runs over all the rows."""
        self._halo.exchange(values.T if values.ndim > 1 else values[None])

    def extended(self, own: np.ndarray) -> np.ndarray:
        """Return something for all the rows, given it for this rank's."""
        values = np.zeros((self.size, *own.shape[1:]), own.dtype)
        values[self.own] = own
        self.update(values)
        return values

    def as_space(self, columns: sp.spmatrix) -> TallMatrix:
        """Return the sum of all ranks' vectors. Each has the rows of the overlap, and is named after one of them."""
        columns = sp.csr_matrix(columns)
        matrix = self.matrix
        rows = sp.csr_matrix((columns.data, self.names[columns.indices], columns.indptr), (self.size, matrix.size))
        return TallMatrix(self.ranks, summed_at_owners(self.ranks, matrix.ranges, rows, self.names), matrix.ranges)


def _with_explicit_zeros(matrix: Matrix) -> sp.csr_matrix:
    """`Matrix.csr` adds two blocks, and SciPy then drops the zeros, which belong to the pattern."""
    names = matrix.global_columns()
    with matrix.merged_rows() as (starts, columns, values):
        columns = columns.copy() if matrix.ranks.size == 1 else names[columns]
        rows = sp.csr_matrix((values.copy(), columns, starts.copy()), (matrix.local_size, matrix.size))
    rows.sort_indices()
    return rows
