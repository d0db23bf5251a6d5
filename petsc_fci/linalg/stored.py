"""A matrix whose rows are plain arrays, for one that is derived from the host's."""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from ..kernels.rows import Csr, Rows, multiply
from ..runtime import PETSc
from .collectives import Collectives
from .matrix import Matrix, ProductCounter


class StoredMatrix(Matrix):
    def __init__(self, ranks: Collectives, ranges: np.ndarray, counter: ProductCounter, rows: Rows) -> None:
        super().__init__(ranks, ranges, counter)
        self._rows = rows

    @classmethod
    def from_csr(cls, ranks: Collectives, ranges: np.ndarray, counter: ProductCounter, csr: Any) -> "StoredMatrix":
        """Take this rank's rows in SciPy's format, with global columns."""
        first, end = ranges[ranks.rank : ranks.rank + 2]
        csr, index = csr.tocsr(), np.dtype(PETSc.IntType)
        csr.sum_duplicates()
        outside = (csr.indices < first) | (csr.indices >= end)
        ghosts, far_columns = np.unique(csr.indices[outside], return_inverse=True)
        far_starts = np.searchsorted(np.flatnonzero(outside), csr.indptr).astype(index)
        inside, values = ~outside if len(ghosts) else slice(None), csr.data.astype(complex, copy=False)
        own = Csr(
            (csr.indptr - far_starts).astype(index), (csr.indices[inside] - int(first)).astype(index), values[inside]
        )
        far = Csr(far_starts, far_columns.astype(index), values[outside])
        return cls(ranks, ranges, counter, Rows(own, far, ghosts.astype(index)))

    def rows(self) -> AbstractContextManager[Rows]:
        return nullcontext(self._rows)

    def like(self, rows: Any) -> Matrix:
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
