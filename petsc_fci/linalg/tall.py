"""A tall sparse matrix, such as one that embeds a smaller space among a matrix's unknowns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .collectives import Collectives
from .halo import ghost_halo
from .matrix import Matrix, ProductCounter, StoredMatrix
from .sparse import fetched_rows, summed_at_owners


class TallMatrix:
    """``P``, given this rank's ``rows`` with global columns, and the ``ranges`` of columns that the ranks own."""

    def __init__(self, ranks: Collectives, rows: sp.csr_matrix, ranges: np.ndarray) -> None:
        self.ranks = ranks
        self.rows = rows
        self.ranges = ranges
        self.width = int(ranges[-1])
        self._own = int(ranges[ranks.rank + 1] - ranges[ranks.rank])
        self._local, self._names = self._compressed(rows)
        self._halo = ghost_halo(ranks, ranges, self._names[self._own :])

    def _compressed(self, rows: sp.csr_matrix) -> tuple[sp.csr_matrix, np.ndarray]:
        """Return rows with only the own columns and then the others in use, and the global index of each."""
        first = self.ranges[self.ranks.rank]
        own = first + np.arange(self._own)
        if self.ranks.size == 1:
            return rows, own
        columns = rows.indices - first
        outside = (columns < 0) | (columns >= self._own)
        ghosts, places = np.unique(rows.indices[outside], return_inverse=True)
        columns[outside] = self._own + places
        names = np.append(own, ghosts)
        return sp.csr_matrix((rows.data, columns, rows.indptr), (rows.shape[0], len(names))), names

    def _expanded(self, rows: sp.csr_matrix, names: np.ndarray) -> sp.csr_matrix:
        if self.ranks.size == 1:
            return rows
        return sp.csr_matrix((rows.data, names[rows.indices], rows.indptr), (rows.shape[0], self.width))

    def _extended(self, x: np.ndarray) -> np.ndarray:
        extended = np.zeros(len(self._names), x.dtype)
        extended[: self._own] = x
        self._halo.exchange(extended[None])
        return extended

    def _collected(self, extended: np.ndarray) -> np.ndarray:
        self._halo.add_to_owners(extended[None])
        return extended[: self._own]

    def times(self, x: np.ndarray) -> np.ndarray:
        return self._local @ self._extended(x)

    def transposed_times(self, y: np.ndarray) -> np.ndarray:
        return self._collected(self._local.T @ y)

    def scaled(self, factors: np.ndarray) -> "TallMatrix":
        """Return ``diag(factors) P``, with complex entries."""
        rows = self.rows
        values = rows.data * np.repeat(np.asarray(factors, complex), np.diff(rows.indptr))
        return TallMatrix(self.ranks, sp.csr_matrix((values, rows.indices, rows.indptr), rows.shape), self.ranges)

    def conjugated(self) -> "TallMatrix":
        return TallMatrix(self.ranks, self.rows.conj(), self.ranges)

    def clear_of(self, pinned: np.ndarray) -> "TallMatrix":
        """Return the matrix without the columns that are empty, or that touch a ``pinned`` row."""
        local = self._local
        sizes = sp.csr_matrix((np.abs(local.data), local.indices, local.indptr), local.shape).T
        has_entries = self._collected(sizes @ np.ones(len(pinned))) > 0
        is_clear = self._collected(sizes @ pinned.astype(float)) == 0
        kept = has_entries & is_clear
        ranges = np.cumsum([0, *self.ranks.gather(int(kept.sum()))])
        numbers = self._extended(np.where(kept, ranges[self.ranks.rank] + np.cumsum(kept) - 1, -1))
        columns = numbers[local.indices]
        staying = columns >= 0
        starts = np.append(0, np.cumsum(staying))[local.indptr]
        rows = sp.csr_matrix((local.data[staying], columns[staying], starts), (len(pinned), ranges[-1]))
        return TallMatrix(self.ranks, rows, ranges)

    def under(self, matrix: Matrix) -> "TallMatrix":
        """Return ``A P``."""
        rows = self.rows
        if self.ranks.size > 1:
            with matrix.rows() as (_, _, ghosts):
                rows = sp.vstack([rows, fetched_rows(self.ranks, matrix.ranges, rows, ghosts)], "csr")
        rows, names = self._compressed(rows)
        with matrix.merged_rows() as (starts, columns, values):
            images = sp.csr_matrix((values, columns, starts), (matrix.local_size, rows.shape[0])) @ rows
        return TallMatrix(self.ranks, self._expanded(images, names), self.ranges)

    def against(self, other: "TallMatrix", counter: ProductCounter) -> Matrix:
        """Return ``P^T Q``, for a matrix whose columns are laid out alike."""
        right, names = self._compressed(other.rows)
        terms = self._expanded(self._local.T.tocsr() @ right, names)
        rows = summed_at_owners(self.ranks, self.ranges, terms, self._names)
        return StoredMatrix.from_csr(self.ranks, self.ranges, counter, rows)


@dataclass(frozen=True)
class Spaces:
    """The discrete gradient and the embedding of a coarse space, each if it is known."""

    gradient: TallMatrix | None = None
    coarse: TallMatrix | None = None
