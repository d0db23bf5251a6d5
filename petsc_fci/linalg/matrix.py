"""A square complex matrix that acts on each rank's arrays, and counts its products."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime import SPAN, Mat, PETSc
from .collectives import Collectives
from .creation import create_python_matrix
from .grid import HostBoxes
from .halo import Halo, ghost_halo
from .row_kernels import (
    LANES,
    Csr,
    Rows,
    absolute_sums,
    add_transposed_block,
    deinterleave,
    find_diagonal,
    interleave,
    multiply,
    multiply_block,
)
from .simd import aligned_zeros
from .sparse import entries_of, fetched_rows, row_of_each_entry, transposed_far, transposed_own, with_columns
from .threads import in_spans

_NOMINAL_ROW_LENGTH = 7  # A matrix without entries is logged as a seven-point stencil.
_SMALLEST_BLOCK = 3  # Fewer vectors are quicker one by one.
_ZEROS_SAMPLE = 5000
_MANY_ZEROS = 0.4  # As a share of the entries.
_COMPLEX_FLOPS = 8  # Real operations in a complex multiplication and addition.


@dataclass
class ProductCounter:
    """The products so far, with a matrix and with all that is derived from it."""

    products: int = 0

    def add(self, products: int = 1) -> None:
        self.products += products


class Matrix(ABC):
    """``ranges`` holds the first row of each rank, and the size. Only a matrix with `entries` has `rows`."""

    entries = True
    multiplies_blocks = False  # Whether the vectors of `mult_block` share a pass over the entries.
    spectral: "SpectralShell | None" = None
    block_size = 1

    def __init__(self, ranks: Collectives, ranges: np.ndarray, counter: ProductCounter) -> None:
        self.ranks = ranks
        self.ranges = np.asarray(ranges, np.int64)
        self.counter = counter
        self.size = int(ranges[-1])
        self.first = int(ranges[ranks.rank])
        self.local_size = int(ranges[ranks.rank + 1]) - self.first
        self._shared_copies: dict[np.dtype, Any] | None = None
        self._cleanup = ExitStack()

    @abstractmethod
    def mult(self, x: np.ndarray, y: np.ndarray, transposed: bool = False) -> None:
        """``y <- A x``, for contiguous complex arrays."""

    def mult_block(self, xs: Sequence[np.ndarray], ys: Sequence[np.ndarray], transposed: bool = False) -> None:
        """`mult` for several vectors, all of which must be writable."""
        for first in range(0, len(xs), LANES):
            sources = xs[first : first + LANES]
            images = ys[first : first + LANES]
            if self.multiplies_blocks and len(sources) >= _SMALLEST_BLOCK:
                self._mult_lanes(_in_all_lanes(sources), _in_all_lanes(images), transposed)
                self.count(len(sources))
            else:
                for x, y in zip(sources, images, strict=True):
                    self.mult(x, y, transposed)

    @cached_property
    def _lanes(self) -> np.ndarray:
        """Room for a row of `LANES` vectors at each own unknown and each ghost."""
        length = (self.local_size + self._halo[1]) * LANES
        return aligned_zeros(1, length, complex)[0, :length].reshape(-1, LANES)

    def _mult_lanes(self, xs: tuple, ys: tuple, transposed: bool) -> None:
        halo, _ = self._halo
        field = self._lanes
        one_row = np.empty(2 * LANES)
        with self.rows() as rows:
            if transposed:
                field[:] = 0
                add_transposed_block(rows, xs, one_row, field.view(float))
                halo.add_to_owners(field.T)
                deinterleave(field, ys)
            else:
                interleave(xs, field)
                halo.exchange(field.T)
                multiply_block(rows, field.view(float), one_row, ys)

    def rows(self) -> AbstractContextManager[Rows]:
        """Lend this rank's rows. Do not write to them or keep them."""
        raise TypeError("this matrix can only multiply")

    def host_boxes(self) -> HostBoxes | None:
        """Return the boxes of the host's DM, if it has one. This is collective."""
        return None

    def like(self, rows: sp.csr_matrix) -> "Matrix":
        """Return a matrix of this layout with other entries: this rank's rows in SciPy's format. The caller owns it."""
        raise TypeError("this matrix can only multiply")

    @contextmanager
    def sharing_copies(self) -> Iterator[None]:
        """Let the parts of one set-up share what `copy_in` makes. Afterwards only they hold it."""
        self._shared_copies = {}
        try:
            yield
        finally:
            self._shared_copies = None

    def copy_in(self, dtype: np.dtype, make: Callable[[], Any]) -> Any:
        """Return what ``make`` gives for a precision, or has given already while `sharing_copies`."""
        copies = {} if self._shared_copies is None else self._shared_copies
        if dtype not in copies:
            copies[dtype] = make()
        return copies[dtype]

    def own(self, thing: Any) -> Any:
        """Destroy a PETSc object, or another matrix, together with this one."""
        self._cleanup.callback(thing.destroy)
        return thing

    def destroy(self) -> None:
        """Free all that it owns. This is collective."""
        self._cleanup.close()

    @cached_property
    def nonzeros(self) -> int:
        """This rank's entries; for a matrix without any, as many as a small stencil has."""
        if not self.entries:
            return _NOMINAL_ROW_LENGTH * self.local_size
        with self.rows() as rows:
            return len(rows.own.values) + len(rows.far.values)

    @cached_property
    def total_nonzeros(self) -> int:
        """The entries of all ranks."""
        return int(self.ranks.sum(self.nonzeros))

    def count(self, products: int, flops: float = _COMPLEX_FLOPS) -> None:
        """Record products that a kernel made, with a given number of operations for each entry."""
        self.counter.add(products)
        PETSc.Log.logFlops(products * flops * self.nonzeros)

    def noise(self, seed: int) -> np.ndarray:
        """Return this rank's part of a repeatable random real vector, which does not depend on the split."""
        bits = np.random.PCG64(seed).advance(self.first)
        return np.random.Generator(bits).uniform(-1, 1, self.local_size)

    def times(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return ``A x`` as a new array."""
        y = np.empty(self.local_size, complex)
        self.mult(np.ascontiguousarray(x, complex), y, transposed)
        return y

    @cached_property
    def _halo(self) -> tuple[Halo, int]:
        with self.rows() as rows:
            return ghost_halo(self.ranks, self.ranges, rows.ghosts), len(rows.ghosts)

    def ghost_values(self, x: np.ndarray) -> np.ndarray:
        """Return the entries of a vector at this rank's ghosts."""
        return self.extended(x)[self.local_size :]

    def extended(self, x: np.ndarray) -> np.ndarray:
        """Return this rank's entries of a vector, and then those at its ghosts. On one rank that is ``x`` itself."""
        if self.ranks.size == 1:
            return x
        halo, ghost_count = self._halo
        extended = np.concatenate([x, np.zeros(ghost_count, x.dtype)])
        halo.exchange(extended[None])
        return extended

    def global_columns(self) -> np.ndarray:
        """Return the global index of each column of `merged_rows`. This is collective."""
        return self.extended(self.first + np.arange(self.local_size))

    @contextmanager
    def merged_rows(self) -> Iterator[Csr]:
        """Lend this rank's rows as one block, whose columns index an `extended` vector."""
        with self.rows() as (own, far, ghosts):
            if not len(ghosts):
                yield own
                return
            places = np.repeat(own.starts[1:], np.diff(far.starts))
            columns = np.insert(own.columns, places, far.columns + self.local_size)
            yield Csr(own.starts + far.starts, columns, np.insert(own.values, places, far.values))

    def row_sizes(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return about the absolute sum of each row, after any scaling of the columns."""
        if columns is None:
            columns = np.ones(self.local_size)
        sizes = np.empty(self.local_size)
        with self.rows() as rows:
            absolute_sums(rows, columns, self.ghost_values(columns), sizes)
        return sizes

    def diagonal(self) -> np.ndarray:
        """Return this rank's part of the diagonal."""
        values = np.zeros(self.local_size, complex)
        with self.rows() as rows:
            find_diagonal(rows.own, values)
        return values

    def far_mirror(self) -> np.ndarray:
        """Return ``a[j, i]`` for each entry ``a[i, j]`` in another rank's columns."""
        if self.ranks.size == 1:
            return np.zeros(0, complex)
        with self.rows() as (_, far, ghosts):
            mirror = transposed_far(self.ranks, self.ranges, far, ghosts)
            if not len(far.values):
                return np.zeros(0, complex)
            values = mirror[row_of_each_entry(far.starts), ghosts[far.columns]]
        return np.asarray(values, complex).ravel()

    def sampled_far_mirror(self, sample: np.ndarray) -> np.ndarray:
        """Return `far_mirror` with zeros outside a sample of the rows. Only what is asked for travels."""
        if self.ranks.size == 1:
            return np.zeros(0, complex)
        with self.rows() as (_, far, ghosts):
            owners, entries = entries_of(far.starts, sample)
            block = sp.csr_matrix((far.values, ghosts[far.columns], far.starts), (self.local_size, self.size))
            # Each row travels once: a port's is long, and is asked for by as many entries.
            wanted, places = np.unique(ghosts[far.columns[entries]], return_inverse=True)
            mirrors = fetched_rows(self.ranks, self.ranges, block, wanted)
            values = np.zeros(len(far.values), complex)
        if len(entries):
            values[entries] = np.asarray(mirrors[places, self.first + owners]).ravel()
        return values

    def csr(self) -> sp.csr_matrix:
        """Return a copy of this rank's rows in SciPy's format, with global columns."""
        with self.rows() as (own, far, ghosts):
            rows = with_columns(own, own.columns + ghosts.dtype.type(self.first), self.size)
            if len(ghosts):
                rows += with_columns(far, ghosts[far.columns], self.size)
        return rows

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "StoredMatrix":
        """Return a copy of the entries that lie in the marked rows or in the marked columns. Its products are free."""
        names = self.global_columns()
        is_marked = self.extended(columns)
        with self.merged_rows() as graph:
            owners = row_of_each_entry(graph.starts)
            kept = rows[owners] | is_marked[graph.columns]
            entries = graph.values[kept], (owners[kept], names[graph.columns[kept]])
        csr = sp.csr_matrix(entries, (self.local_size, self.size))
        return StoredMatrix.from_csr(self.ranks, self.ranges, ProductCounter(), csr)

    def without_zeros(self) -> "Matrix":
        """Return a copy without the stored zeros if those are many, as with spectral elements, and else this matrix."""
        with self.rows() as (own, _, _):
            sample = own.values[:: len(own.values) // _ZEROS_SAMPLE | 1]
            if self.ranks.sum(sample == 0) <= _MANY_ZEROS * self.ranks.sum(len(sample)):
                return self
        rows = self.csr()
        rows.eliminate_zeros()
        return StoredMatrix.from_csr(self.ranks, self.ranges, self.counter, rows)

    @property
    def frozen(self) -> "Matrix":
        """A copy that later changes to the host's matrix do not reach, if there are entries to copy."""
        return self._copy if self.entries else self

    @cached_property
    def _copy(self) -> "Matrix":
        return self.own(self.like(self.csr()))

    def transposed(self, left: np.ndarray) -> "Matrix":
        """Return the transpose of ``diag(left) A``, which lives as long as this matrix."""
        with self.rows() as (own, far, ghosts):
            rows = transposed_own(_scaled(own, left), self.first, self.size)
            if self.ranks.size > 1:
                rows += transposed_far(self.ranks, self.ranges, _scaled(far, left), ghosts)
        return self.own(self.like(rows))


def _in_all_lanes(vectors: Sequence[np.ndarray]) -> tuple:
    """The last vector fills any spare lanes, so its image is written more than once."""
    return (*vectors, *(LANES - len(vectors)) * [vectors[-1]])


def _scaled(block: Csr, left: np.ndarray) -> Csr:
    """Return a block with its rows scaled. It shares the pattern's arrays."""
    lengths = np.diff(block.starts)
    values = np.repeat(np.broadcast_to(left, len(lengths)), lengths) * block.values
    return Csr(block.starts, block.columns, values)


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

    def like(self, rows: sp.csr_matrix) -> Matrix:
        return self.from_csr(self.ranks, self.ranges, self.counter, rows)

    @cached_property
    def _transpose(self) -> Matrix:
        return self.transposed(np.ones(1))

    def mult(self, x: np.ndarray, y: np.ndarray, transposed: bool = False) -> None:
        if transposed:
            self._transpose.mult(x, y)
        else:
            self.counter.add()
            in_spans(len(y), multiply, self._rows, x, self.ghost_values(x), y)


def create_shell(matrix: Matrix, context: object, blocks: int = 1) -> Mat:
    """Return a Python matrix, laid out like ``blocks`` copies of a matrix on each rank."""
    sizes = (SPAN * blocks * matrix.local_size, SPAN * blocks * matrix.size)
    return create_python_matrix(sizes, context, matrix.ranks.comm)


def diagonal_rows(matrix: Matrix, values: Any) -> sp.csr_matrix:
    """Return this rank's rows of a diagonal matrix, in SciPy's format."""
    count = matrix.local_size
    diagonal = np.broadcast_to(values, count).astype(complex)
    columns = matrix.first + np.arange(count)
    return sp.csr_matrix((diagonal, columns, np.arange(count + 1)), (count, matrix.size))


class SpectralShell(ABC):
    """The context of a symmetric Python matrix ``S - V``, where ``S`` has known real eigenvalues and ``V`` is diagonal.

    Attributes
    ----------
    potential
        This rank's part of ``V``.
    inverse_laplacian
        The Python type of a PC that inverts ``S``.
    """

    potential: np.ndarray
    inverse_laplacian: str

    @abstractmethod
    def symbol_range(self) -> tuple[float, float]:
        """Return the least and the largest eigenvalue of ``S``."""

    @abstractmethod
    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """``y <- (S - V) x``, for this rank's complex arrays in either precision."""

    @abstractmethod
    def invert_laplacian(self, x: np.ndarray, y: np.ndarray) -> None:
        """Likewise divide each mode by its eigenvalue in ``S``, or by the largest ``Re V`` if that is larger."""
