"""A square complex matrix that acts on each rank's arrays, and counts its products."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..analysis.symmetry import Symmetry, find_symmetry
from ..errors import FCIError
from ..kernels.rows import Rows, absolute_sums, find_diagonal
from ..runtime import IS_REAL, SPAN, Comm, Mat, PETSc, Vec, call
from .aij import aij_copy, has_entries, is_aij, local_rows
from .collectives import Collectives
from .fourier import FourierOperator, fourier_context
from .halo import Halo


@dataclass
class ProductCounter:
    """The products so far, with a matrix and with all that is derived from it."""

    products: int = 0


class Matrix(ABC):
    """``ranges`` holds the first row of each rank, and the size. Only a matrix with `entries` has `rows`."""

    entries = True
    fourier: FourierOperator | None = None

    def __init__(self, ranks: Collectives, ranges: np.ndarray, counter: ProductCounter) -> None:
        self.ranks, self.ranges, self.counter = ranks, np.asarray(ranges, np.int64), counter
        self.first, self.size = int(ranges[ranks.rank]), int(ranges[-1])
        self.local_size = int(ranges[ranks.rank + 1]) - self.first
        self._cleanup = ExitStack()

    @abstractmethod
    def mult(self, x: np.ndarray, y: np.ndarray, transposed: bool = False) -> None:
        """``y <- A x``, for contiguous complex arrays."""

    def rows(self) -> AbstractContextManager[Rows]:
        """Lend this rank's rows. Do not write to them or keep them."""
        raise TypeError("this matrix can only multiply")

    def like(self, rows: Any) -> "Matrix":
        """Return a matrix of this layout with other entries: this rank's rows in SciPy's format. The caller owns it."""
        raise TypeError("this matrix can only multiply")

    def own(self, thing: Any) -> Any:
        """Destroy a PETSc object, or another matrix, together with this one."""
        self._cleanup.callback(thing.destroy)
        return thing

    def destroy(self) -> None:
        self._cleanup.close()

    @cached_property
    def nonzeros(self) -> int:
        """This rank's entries; for a matrix without any, as many as a small stencil has."""
        if not self.entries:
            return 7 * self.local_size
        with self.rows() as rows:
            return len(rows.own.values) + len(rows.far.values)

    def count(self, products: int, flops: float = 8) -> None:
        """Record products that a kernel made, with so many operations for each entry."""
        self.counter.products += products
        PETSc.Log.logFlops(products * flops * self.nonzeros)

    def noise(self, seed: int) -> np.ndarray:
        """Return this rank's part of a repeatable random real vector, which does not depend on the split."""
        return np.random.Generator(np.random.PCG64(seed).advance(self.first)).uniform(-1, 1, self.local_size)

    def times(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        y = np.empty(self.local_size, complex)
        self.mult(np.ascontiguousarray(x, complex), y, transposed)
        return y

    @cached_property
    def _halo(self) -> tuple[Halo, int]:
        with self.rows() as rows:
            ghosts = rows.ghosts.astype(np.int64)
        return Halo(self.ranks, self.ranges, ghosts, self.local_size + np.arange(len(ghosts))), len(ghosts)

    def ghost_values(self, x: np.ndarray) -> np.ndarray:
        """Return the entries of a vector at this rank's ghosts."""
        if self.ranks.size == 1:
            return x[:0]
        halo, count = self._halo
        halo.exchange((extended := np.concatenate([x, np.zeros(count, x.dtype)]))[None])
        return extended[self.local_size :]

    def row_sizes(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return about the absolute sum of each row, after any scaling of the columns."""
        columns, sizes = np.ones(self.local_size) if columns is None else columns, np.empty(self.local_size)
        with self.rows() as rows:
            absolute_sums(rows, columns, self.ghost_values(columns), sizes)
        return sizes

    def diagonal(self) -> np.ndarray:
        with self.rows() as rows:
            find_diagonal(rows.own, values := np.zeros(self.local_size, complex))
        return values

    @cached_property
    def symmetry(self) -> Symmetry:
        """How near to symmetric a scaling of its rows brings it. It must have entries."""
        return find_symmetry(self)

    def far_mirror(self) -> np.ndarray:
        """Return ``a[j, i]`` for each entry ``a[i, j]`` in another rank's columns."""
        if self.ranks.size == 1:
            return np.zeros(0, complex)
        with self.rows() as (_, far, ghosts):
            mine = sp.csr_matrix((far.values, ghosts[far.columns], far.starts), (self.local_size, self.size), copy=True)
        mirror, entries = self._transpose_rows(mine), mine.tocoo()
        return np.asarray(mirror[entries.row, entries.col], complex).ravel() if entries.nnz else entries.data

    def _transpose_rows(self, rows: Any) -> Any:
        """Return this rank's rows of the transpose of a matrix of this layout."""
        columns = rows.T.tocsr()
        pieces = [columns[start:stop] for start, stop in zip(self.ranges[:-1], self.ranges[1:], strict=True)]
        return sp.hstack(self.ranks.mpi.alltoall(pieces), "csr") if self.ranks.mpi else columns

    def csr(self) -> Any:
        """Return a copy of this rank's rows in SciPy's format, with global columns."""
        shape = (self.local_size, self.size)
        with self.rows() as (own, far, ghosts):
            mine = sp.csr_matrix(
                (own.values, own.columns + ghosts.dtype.type(self.first), own.starts), shape, copy=True
            )
            return mine + sp.csr_matrix((far.values, ghosts[far.columns], far.starts), shape) if len(ghosts) else mine

    @cached_property
    def frozen(self) -> "Matrix":
        """A copy that later changes to the host's matrix do not reach, if there are entries to copy."""
        return self.own(self.like(self.csr())) if self.entries else self

    def transposed(self, left: np.ndarray) -> "Matrix":
        """Return the transpose of ``diag(left) A``, which lives as long as this matrix."""
        rows = self.csr()
        rows.data *= np.repeat(np.broadcast_to(left, self.local_size), np.diff(rows.indptr))
        return self.own(self.like(self._transpose_rows(rows)))


def to_aij(rows: Any, comm: Comm) -> Mat:
    """Return a square AIJ matrix, given each rank's rows in SciPy's format.

    In a real PETSc, one of complex type gets the real and the imaginary part of each unknown side by side.
    """
    rows = sp.csr_matrix(rows)
    if IS_REAL and rows.dtype.kind == "c":
        rows = sp.csr_matrix(sp.kron(rows.real, np.eye(2), "csr") + sp.kron(rows.imag, [[0, -1], [1, 0]], "csr"))
    rows = rows.sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(PETSc.ScalarType)
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)


def require_square(mat: Mat) -> None:
    rows, columns = mat.getSize()
    if rows != columns or not rows:
        raise FCIError(f"the matrix must be square and not empty, but it is {rows} x {columns}")
    if Collectives(mat.getComm()).any(np.subtract(*mat.getLocalSize())):
        raise FCIError("the matrix must split its rows and its columns over the ranks in the same way")


class HostMatrix(Matrix):
    """A PETSc Mat, which is only read. In a real PETSc it only lends its rows."""

    def __init__(self, mat: Mat, counter: ProductCounter) -> None:
        super().__init__(Collectives(mat.getComm()), mat.getOwnershipRanges(), counter)
        self.mat, self.entries = mat, has_entries(mat)

    @cached_property
    def _aij(self) -> Mat:
        return self.mat if is_aij(self.mat) else self.own(aij_copy(self.mat))

    def rows(self) -> AbstractContextManager[Rows]:
        return local_rows(self._aij)

    def like(self, rows: Any) -> Matrix:
        matrix = HostMatrix(to_aij(rows, self.ranks.comm), self.counter)
        matrix.own(matrix.mat)
        return matrix

    @cached_property
    def _vecs(self) -> list[Vec]:
        """Two vectors for products. Those of an AIJ matrix only borrow arrays, so theirs are never touched."""
        if not is_aij(self.mat):
            return [self.own(vec) for vec in self.mat.createVecs()]
        blank, sizes = np.empty(self.local_size, PETSc.ScalarType), (self.local_size, self.size)
        return [self.own(PETSc.Vec().createWithArray(blank, sizes, comm=self.ranks.comm)) for _ in range(2)]

    def mult(self, x: np.ndarray, y: np.ndarray, transposed: bool = False) -> None:
        self.counter.products += 1
        product = self.mat.multTranspose if transposed else self.mat.mult
        if is_aij(self.mat):
            with _placed(self._vecs[0], x), _placed(self._vecs[1], y):
                product(*self._vecs)
        else:
            self._vecs[0].setArray(x)
            product(*self._vecs)
            y[:] = self._vecs[1].array_r


class FourierMatrix(Matrix):
    """A matrix from `create_fourier_matrix`."""

    entries = False

    def __init__(self, mat: Mat, fourier: FourierOperator, counter: ProductCounter) -> None:
        super().__init__(fourier.fft.ranks, np.asarray(mat.getOwnershipRanges()) // SPAN, counter)
        self.mat, self.fourier, self._apply = mat, fourier, fourier.apply

    @classmethod
    def of(cls, mat: Mat, counter: ProductCounter) -> "FourierMatrix | None":
        return cls(mat, fourier, counter) if (fourier := fourier_context(mat)) else None

    def mult(self, x: np.ndarray, y: np.ndarray, transposed: bool = False) -> None:
        self.counter.products += 1
        self._apply(x, y)


@contextmanager
def _placed(vec: Vec, array: np.ndarray) -> Iterator[None]:
    call("VecPlaceArray", vec.handle, ctypes.c_void_p(array.ctypes.data))
    try:
        yield
    finally:
        call("VecResetArray", vec.handle)
