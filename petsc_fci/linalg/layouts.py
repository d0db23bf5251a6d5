"""How the host's vectors and matrices become those of a complex system. Below this, everything is complex arrays."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np
import scipy.sparse as sp

from ..runtime import Mat, Vec
from .collectives import Collectives
from .host import HostMatrix, SpectralMatrix, create_vec
from .matrix import Matrix, ProductCounter, StoredMatrix


class Space(Enum):
    """What a vector's entries belong to. A transposed system has its right-hand side in the unknowns."""

    EQUATIONS = auto()
    UNKNOWNS = auto()

    @classmethod
    def of_rhs(cls, transposed: bool) -> "Space":
        return cls.UNKNOWNS if transposed else cls.EQUATIONS

    @classmethod
    def of_solution(cls, transposed: bool) -> "Space":
        return cls.EQUATIONS if transposed else cls.UNKNOWNS


class Layout(ABC):
    """A Vec is one array or, if it is complex and the host's matrix real, one for each of its two *parts*."""

    text = ""
    paired = False

    def __init__(self, mat: Mat) -> None:
        self.ranks = Collectives(mat.getComm())
        self.ranges = np.asarray(mat.getOwnershipRanges(), np.int64)
        self.real_parts = np.arange(0)  # If it is paired, the host's index of the real part of each own unknown.

    @abstractmethod
    def read(self, vec: Vec, space: Space, transposed: bool) -> list[np.ndarray]:
        """Return arrays that must not be written to."""

    @abstractmethod
    def write(self, parts: Sequence[np.ndarray], vec: Vec, space: Space, transposed: bool) -> None: ...

    def blanks(self, vec: Vec, count: int) -> list[np.ndarray]:
        """Return arrays to compute a vector in, for `write`."""
        local_size = np.diff(self.ranges)[self.ranks.rank]
        return [np.empty(local_size, complex) for _ in range(count)]

    def multiplier(self, mat: Mat, counter: ProductCounter) -> Matrix:
        """Return a matrix whose products are the host's own."""
        return AdaptedMatrix(self, mat, counter)

    def matrix(self, mat: Mat, counter: ProductCounter) -> Matrix:
        """Return the matrix with its entries, if it has any."""
        host = HostMatrix(mat, counter)
        try:
            if not host.entries:
                return self.multiplier(mat, counter)
            return StoredMatrix.from_csr(self.ranks, self.ranges, counter, self._complex_rows(host))
        finally:
            host.destroy()

    def _complex_rows(self, host: Matrix) -> sp.csr_matrix:
        return host.csr()

    def destroy(self) -> None:  # noqa: B027
        """Free any PETSc objects."""


class Native(Layout):
    """Complex vectors, used in place."""

    def read(self, vec: Vec, space: Space, transposed: bool) -> list[np.ndarray]:
        return [vec.array_r]

    def blanks(self, vec: Vec, count: int) -> list[np.ndarray]:
        if vec.getType() == "nest":
            return super().blanks(vec, count)
        return [vec.array_w]

    def write(self, parts: Sequence[np.ndarray], vec: Vec, space: Space, transposed: bool) -> None:
        if vec.getType() == "nest" or not np.may_share_memory(parts[0], vec.array_r):
            vec.setArray(parts[0])
        vec.stateIncrease()  # A traceback may keep the array of `blanks` alive, and PETSc would keep the old norm.

    def multiplier(self, mat: Mat, counter: ProductCounter) -> Matrix:
        return SpectralMatrix.of(mat, counter) or HostMatrix(mat, counter)

    matrix = multiplier


class Unpaired(Layout):
    """A real system, solved as it is. The real part of a complex solution has a residual that is no larger."""

    text = "a real system, with no pairs"

    def read(self, vec: Vec, space: Space, transposed: bool) -> list[np.ndarray]:
        return [vec.array_r.astype(complex)]

    def write(self, parts: Sequence[np.ndarray], vec: Vec, space: Space, transposed: bool) -> None:
        vec.setArray(parts[0].real)


class AdaptedMatrix(Matrix):
    """The host's products, through a layout. It counts each that the host is asked for."""

    entries = False

    def __init__(self, layout: Layout, mat: Mat, counter: ProductCounter) -> None:
        super().__init__(layout.ranks, layout.ranges, counter)
        self._layout = layout
        self._mat = mat
        self._x, self._y = (self.own(create_vec(mat)) for _ in range(2))

    def mult(self, x: np.ndarray, y: np.ndarray, transposed: bool = False) -> None:
        y[:] = self._host_product(x, transposed)
        if not self._layout.paired and self.ranks.any(x.imag):  # The host has taken only the real part.
            y += 1j * self._host_product(x.imag, transposed)

    def _host_product(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        self.counter.add()
        self._layout.write([x], self._x, Space.of_solution(transposed), transposed)
        self.ranks.check()
        if transposed:
            self._mat.multTranspose(self._x, self._y)
        else:
            self._mat.mult(self._x, self._y)
        return self._layout.read(self._y, Space.of_rhs(transposed), transposed)[0]


def slab(length: int, ranks: int, rank: int) -> slice:
    """Return the part of an axis that a rank owns. It is PETSc's own split."""
    share, extra = divmod(length, ranks)
    start = rank * share + min(rank, extra)
    stop = (rank + 1) * share + min(rank + 1, extra)
    return slice(start, stop)
