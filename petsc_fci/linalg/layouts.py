"""How the host's vectors and matrices become those of a complex system. Below this, everything is complex arrays."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum

import numpy as np
import scipy.sparse as sp

from ..runtime import IS_REAL, Mat, PETSc, Vec
from .collectives import Collectives
from .matrix import FourierMatrix, HostMatrix, Matrix, ProductCounter
from .stored import StoredMatrix


class Space(Enum):
    """What a vector's entries belong to. A transposed system has its right-hand side in the unknowns."""

    EQUATIONS = 0
    UNKNOWNS = 1

    @classmethod
    def of_rhs(cls, transposed: bool) -> "Space":
        return cls(int(transposed))

    @classmethod
    def of_solution(cls, transposed: bool) -> "Space":
        return cls(int(not transposed))


class Layout(ABC):
    """A Vec is one array or, if it is complex and the host's matrix real, one for each of its two *parts*."""

    text, paired = "", False

    def __init__(self, mat: Mat) -> None:
        self.ranks, self.ranges = Collectives(mat.getComm()), np.asarray(mat.getOwnershipRanges(), np.int64)

    @abstractmethod
    def read(self, vec: Vec, space: Space, transposed: bool) -> list[np.ndarray]:
        """Return arrays that must not be written to."""

    @abstractmethod
    def write(self, parts: Sequence[np.ndarray], vec: Vec, space: Space, transposed: bool) -> None: ...

    def blanks(self, vec: Vec, count: int) -> list[np.ndarray]:
        """Return arrays to compute a vector in, for `write`."""
        return [np.empty(np.diff(self.ranges)[self.ranks.rank], complex) for _ in range(count)]

    def multiplier(self, mat: Mat, counter: ProductCounter) -> Matrix:
        """Return a matrix whose products are the host's own."""
        return _Adapted(self, mat, counter)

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

    def suits(self, mat: Mat) -> bool:
        """Return whether another matrix, which may be a difference quotient, is laid out like this one's."""
        return True

    def destroy(self) -> None:  # noqa: B027
        """Free any PETSc objects."""


class Native(Layout):
    """Complex vectors, used in place."""

    def read(self, vec: Vec, space: Space, transposed: bool) -> list[np.ndarray]:
        return [vec.array_r]

    def blanks(self, vec: Vec, count: int) -> list[np.ndarray]:
        return [np.empty(vec.getLocalSize(), complex) if vec.getType() == "nest" else vec.array_w]

    def write(self, parts: Sequence[np.ndarray], vec: Vec, space: Space, transposed: bool) -> None:
        if vec.getType() == "nest" or not np.may_share_memory(parts[0], vec.array_r):
            vec.setArray(parts[0])
        vec.stateIncrease()  # A traceback may keep the array of `blanks` alive, and PETSc would keep the old norm.

    def multiplier(self, mat: Mat, counter: ProductCounter) -> Matrix:
        return FourierMatrix.of(mat, counter) or HostMatrix(mat, counter)

    matrix = multiplier


class Unpaired(Layout):
    """A real system, solved as it is. The real part of a complex solution has a residual that is no larger."""

    text = "a real system, with no pairs"

    def read(self, vec: Vec, space: Space, transposed: bool) -> list[np.ndarray]:
        return [vec.array_r.astype(complex)]

    def write(self, parts: Sequence[np.ndarray], vec: Vec, space: Space, transposed: bool) -> None:
        vec.setArray(parts[0].real)


class Paired(Layout):
    """A complex system in real form: unknown ``k`` is ``x[first[k]] + i x[second[k]]``, and likewise its equation.

    The second equation of a pair may have either sign, so the skew form, the symmetric one and Dirichlet rows are all
    the same to it. A swap of rows makes the matrix imaginary, and is turned back. The indices need not be this rank's.
    """

    paired = True

    def __init__(self, mat: Mat, name: str, first: np.ndarray, second: np.ndarray) -> None:
        super().__init__(mat)
        self.text, self._flat = name, PETSc.Vec().createMPI(mat.getSizes()[0], comm=self.ranks.comm)
        self.ranges = np.cumsum([0, *self.ranks.gather(len(first))])
        self._pairs = PETSc.Vec().createMPI((2 * len(first), 2 * self.ranges[-1]), comm=self.ranks.comm)
        indices = PETSc.IS().createGeneral(
            np.stack([first, second], axis=1).ravel().astype(PETSc.IntType), self.ranks.comm
        )
        self._scatter = PETSc.Scatter().create(self._flat, indices, self._pairs, None)
        indices.destroy()
        self._signs, self._turn, self._turned = np.ones(len(first)), 1 + 0j, False

    def destroy(self) -> None:
        for thing in (self._scatter, self._pairs, self._flat):
            thing.destroy()

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        self._flat.setArray(values)
        self._scatter.scatter(self._flat, self._pairs)
        return self._pairs.array_r

    def _scattered(self, pairs: np.ndarray) -> np.ndarray:
        self._pairs.setArray(pairs)
        self._scatter.scatter(self._pairs, self._flat, mode=PETSc.ScatterMode.REVERSE)
        return self._flat.array_r

    def read(self, vec: Vec, space: Space, transposed: bool) -> list[np.ndarray]:
        pairs = self._gathered(vec.array_r)
        parts = [np.array(part).view(complex) for part in ([pairs] if IS_REAL else [pairs.real, pairs.imag])]
        for part in parts:
            if space is Space.EQUATIONS:
                part.imag *= self._signs
                part *= self._turn
            if transposed:  # The transpose of the real form is that of the adjoint.
                np.conjugate(part, out=part)
        return parts

    def write(self, parts: Sequence[np.ndarray], vec: Vec, space: Space, transposed: bool) -> None:
        parts = [part.conj() if transposed else part for part in parts]
        if space is Space.EQUATIONS:
            parts = [part * self._turn.conjugate() for part in parts]
            for part in parts:
                part.imag *= self._signs
        vec.setArray(
            self._scattered(
                parts[0].view(float) + 1j * parts[1].view(float) if len(parts) > 1 else parts[0].view(float)
            )
        )

    def _probe(self, mat: Mat) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, for two random vectors: the first equations, the second ones, and what the first say these are."""
        product, found = _Adapted(self, mat, ProductCounter()), []
        for seed in (1, 3):
            z = product.noise(seed) + 1j * product.noise(seed + 1)
            images = [product.times(values) / self._turn for values in (z, -1j * z)]
            found.append([images[0].real, images[0].imag, images[1].real])
        product.destroy()
        first, second, implied = np.swapaxes(found, 0, 1)
        return first, second, implied

    def misfits(self, mat: Mat, tolerance: float = 1e-10, adapt: bool = False) -> int:
        """Return how many pairs of equations are not those of one complex equation. ``adapt`` finds their signs."""
        first, second, implied = self._probe(mat)
        if adapt:
            self._signs = np.where((second * implied).sum(axis=0) < 0, -1.0, 1.0)
            second *= self._signs
            forms = [
                name
                for name, sign in (("skew", 1), ("symmetric", -1))
                if 2 * self.ranks.sum(self._signs == sign) >= self.ranges[-1]
            ]
            self.text = f"{self.ranges[-1]} complex unknowns in {forms[0]} form, {self.text}"
        sizes = np.abs([first, second, implied]).max(axis=(0, 1), initial=0)
        return int(self.ranks.sum(~(np.abs(second - implied).max(axis=0, initial=0) <= tolerance * sizes)))

    def suits(self, mat: Mat) -> bool:
        return not self.misfits(mat, 1e-4)

    def multiplier(self, mat: Mat, counter: ProductCounter) -> Matrix:
        return (IS_REAL and FourierMatrix.of(mat, counter)) or super().multiplier(mat, counter)

    def _complex_rows(self, host: Matrix) -> sp.csr_matrix:
        """The first equation of a pair is ``Re(A) x - Im(A) y``. It goes to the rank that has the pair."""
        ranks, size, first = self.ranks, int(self.ranges[-1]), self.ranges[self.ranks.rank]
        labels = self._scattered(2.0 * first + np.arange(2 * len(self._signs))).real.copy()
        with host.rows() as (own, far, _):
            columns = labels.astype(np.int64), host.ghost_values(labels).astype(np.int64)
            kept = np.flatnonzero(columns[0] % 2 == 0)
            kept = kept[np.argsort(columns[0][kept], kind="stable")]
            rows = sp.csr_matrix((len(kept), size), dtype=complex)
            for part, label in zip((own, far), columns, strict=True):
                picked = sp.csr_matrix(part[::-1], (host.local_size, len(label)))[kept]
                label = label[picked.indices]
                rows = (
                    sp.csr_matrix(
                        (picked.data * np.array([1, -1j])[label & 1], label >> 1, picked.indptr), (len(kept), size)
                    )
                    + rows
                )
        targets = columns[0][kept] >> 1
        if ranks.mpi is not None:
            cuts = np.searchsorted(targets, self.ranges)
            pieces = ranks.mpi.alltoall([(targets[a:b], rows[a:b]) for a, b in zip(cuts[:-1], cuts[1:], strict=True)])
            rows = sp.vstack([piece for _, piece in pieces], "csr")[
                np.argsort(np.concatenate([at for at, _ in pieces]))
            ]
        rows.sum_duplicates()
        if not self._turned and ranks.sum(np.abs(rows.data.imag) > np.abs(rows.data.real)) > ranks.sum(rows.nnz) / 2:
            self._turn = 1j
        self._turned = True  # The first matrix decides.
        return rows * self._turn


class _Adapted(Matrix):
    """The host's products, through a layout."""

    entries = False

    def __init__(self, layout: Layout, mat: Mat, counter: ProductCounter) -> None:
        super().__init__(layout.ranks, layout.ranges, counter)
        self._layout, self._mat, self._vecs = layout, mat, [self.own(vec) for vec in mat.createVecs()]

    def mult(self, x: np.ndarray, y: np.ndarray, transposed: bool = False) -> None:
        def product(values: np.ndarray) -> np.ndarray:
            self._layout.write([values], self._vecs[0], Space.of_solution(transposed), transposed)
            (self._mat.multTranspose if transposed else self._mat.mult)(*self._vecs)
            return self._layout.read(self._vecs[1], Space.of_rhs(transposed), transposed)[0]

        self.counter.products += 1
        y[:] = product(x) if self._layout.paired else product(x.real) + 1j * product(x.imag)
