"""The host's matrix as the polynomials see it: with its rows scaled, and its products counted."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import FCIError
from ..runtime import Mat, PETSc, Vec
from .aij import aij_copy, has_entries, is_aij
from .fourier import fourier_context
from .team import Team


@dataclass
class Record:
    """What outlives a set-up: the count of products, and findings that the next set-up can start from."""

    products: int = 0
    hints: dict[str, Any] = field(default_factory=dict)


def require_square(mat: Mat) -> None:
    rows, columns = mat.getSize()
    if rows != columns or not rows:
        raise FCIError(f"the matrix must be square and not empty, but it is {rows} x {columns}")
    if Team(mat.getComm()).any(np.subtract(*mat.getLocalSize())):
        raise FCIError("the matrix must split its rows and its columns over the ranks in the same way")


class Operator:
    """``diag(left) A``, where ``left`` has one entry for all rows or one for each. The host's matrix is only read.

    Attributes
    ----------
    entries
        ``A`` in AIJ format, or None for a matrix that can only multiply.
    damping
        A real diagonal ``Gamma`` that stands in for the negated imaginary part, and equals it if `exact_damping`.
    cache
        Kernel data that the polynomials on this operator share.
    """

    def __init__(self, mat: Mat, record: Record, transpose: bool = False) -> None:
        self.mat, self.record, self._transpose = mat, record, transpose
        self.team = Team(mat.getComm())
        self.size: int = mat.getSize()[0]
        self.local_size: int = mat.getLocalSize()[0]
        self.fourier = fourier_context(mat)
        self.left = np.ones(1, complex)
        self.damping = np.zeros(0)
        self.exact_damping = False
        self.cache: dict[Any, Any] = {}
        self._owned: list[Any] = []
        self._work: dict[str, Vec] = {}

    def own(self, thing: Any) -> Any:
        """Destroy a PETSc object, or another operator, together with this one."""
        self._owned.append(thing)
        return thing

    def destroy(self) -> None:
        self.cache.clear()
        self._work.clear()
        self.left, self.damping = np.ones(1, complex), np.zeros(0)
        while self._owned:
            self._owned.pop().destroy()

    @cached_property
    def entries(self) -> Mat | None:
        if is_aij(self.mat):
            return self.mat
        return self.own(aij_copy(self.mat)) if has_entries(self.mat) else None

    def work(self, name: str) -> Vec:
        """Return the work vector of this name."""
        if name not in self._work:
            self._work[name] = self.own(self.mat.createVecRight())
        return self._work[name]

    def release_work(self) -> None:
        """Free the work vectors."""
        while self._work:
            self._work.popitem()[1].destroy()

    def noise(self, seed: int) -> np.ndarray:
        """Return this rank's part of a repeatable random real vector."""
        return np.random.default_rng([seed, self.team.rank]).uniform(-1, 1, self.local_size)

    def unscaled_mult(self, x: Vec, y: Vec) -> None:
        """``y <- A x``."""
        self.record.products += 1
        (self.mat.multTranspose if self._transpose else self.mat.mult)(x, y)

    def mult(self, x: Vec, y: Vec) -> None:
        self.unscaled_mult(x, y)
        if self.left.shape != (1,) or self.left[0] != 1:
            values = y.array_w
            values *= self.left

    def times(self, values: np.ndarray) -> np.ndarray:
        """Return the product with this rank's part of a vector."""
        x, y = self.work("probe"), self.work("image")
        x.array_w[:] = values
        self.mult(x, y)
        return y.array_r.copy()

    def part_times(self, part: str, values: np.ndarray) -> np.ndarray:
        """Return the product with the ``"real"`` or ``"imag"`` part of the matrix, entry by entry.

        For a complex symmetric matrix these are the Hermitian and skew parts. It needs no transpose.
        """
        out = getattr(self.times(values.real), part)
        return out + 1j * getattr(self.times(values.imag), part) if self.team.any(values.imag) else out

    @cached_property
    def symmetric(self) -> bool:
        """Whether ``A`` equals its transpose, by a random test in which all rows weigh the same."""
        if self.fourier is not None:
            return True
        weight = np.sqrt(np.abs(self.left))
        x, y = self.noise(1) * weight, self.noise(2) * weight
        forward, backward = y * self.times(x) / self.left, x * self.times(y) / self.left
        typical = np.sqrt(self.team.sum(np.abs(forward) ** 2))
        return bool(abs(self.team.sum(forward - backward)) <= 1e-11 * typical)

    def assembled(self) -> Mat:
        """Return a new AIJ matrix that holds ``diag(left) A``."""
        mat = aij_copy(self.entries)
        scale = mat.createVecLeft()
        scale.array_w[:] = self.left
        mat.diagonalScale(scale, None)
        scale.destroy()
        return mat

    def transposed(self) -> "Operator":
        """Return the transpose of this scaled operator, which has the same spectrum and damping."""
        if self.entries is None:
            twin = Operator(self.mat, self.record, transpose=not self.symmetric)
            twin.left = self.left
        else:
            scaled = self.assembled()
            twin = Operator(scaled.transpose(PETSc.Mat()), self.record)
            twin.own(twin.mat)
            scaled.destroy()
        twin.damping, twin.exact_damping = self.damping, self.exact_damping
        return self.own(twin)
