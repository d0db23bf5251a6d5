"""A matrix whose rows are plain arrays, for one that is derived from the host's."""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..runtime import Mat, PETSc
from .collectives import Collectives
from .matrix import Matrix, ProductCounter
from .row_kernels import Csr, Rows, multiply


class StoredMatrix(Matrix):
    """Complex rows that need no Mat, so that a real PETSc can have them too."""

    def __init__(self, ranks: Collectives, ranges: np.ndarray, counter: ProductCounter, rows: Rows) -> None:
        super().__init__(ranks, ranges, counter)
        self._rows = rows

    @classmethod
    def from_csr(
        cls, ranks: Collectives, ranges: np.ndarray, counter: ProductCounter, csr: sp.spmatrix
    ) -> "StoredMatrix":
        """Take this rank's rows in SciPy's format, with global columns."""
        first = int(ranges[ranks.rank])
        end = int(ranges[ranks.rank + 1])
        index = np.dtype(PETSc.IntType)
        csr = csr.tocsr()
        csr.sum_duplicates()
        values = csr.data.astype(complex, copy=False)

        outside = (csr.indices < first) | (csr.indices >= end)
        ghosts, far_columns = np.unique(csr.indices[outside], return_inverse=True)
        far_starts = np.searchsorted(np.flatnonzero(outside), csr.indptr).astype(index)
        far = Csr(far_starts, far_columns.astype(index), values[outside])

        inside = ~outside if len(ghosts) else slice(None)  # A slice does not copy the values.
        own_starts = (csr.indptr - far_starts).astype(index)
        own_columns = (csr.indices[inside] - first).astype(index)
        own = Csr(own_starts, own_columns, values[inside])
        return cls(ranks, ranges, counter, Rows(own, far, ghosts.astype(index)))

    def rows(self) -> AbstractContextManager[Rows]:
        return nullcontext(self._rows)

    def follow(self, mat: Mat) -> bool:
        return True

    def like(self, rows: sp.csr_matrix) -> Matrix:
        return self.from_csr(self.ranks, self.ranges, self.counter, rows)

    @cached_property
    def _transpose(self) -> Matrix:
        return self.transposed(np.ones(1))

    def mult(self, x: np.ndarray, y: np.ndarray, transposed: bool = False) -> None:
        if transposed:
            self._transpose.mult(x, y)
        else:
            self.counter.products += 1
            multiply(self._rows, x, self.ghost_values(x), y)
