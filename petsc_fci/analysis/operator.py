"""A matrix as the polynomials see it: with its rows scaled, and a damping term picked out."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..linalg.collectives import Collectives
from ..linalg.matrix import Matrix
from ..linalg.sliced import SlicedMatrix
from .grids import Stencil, find_stencil


@dataclass(frozen=True, eq=False)
class Operator:
    """``diag(left) A``, where ``left`` has one entry for all rows or one for each.

    Attributes
    ----------
    damping
        A real diagonal ``Gamma`` that stands in for the negated imaginary part, and equals it if ``exact_damping``.
    losses
        For an imaginary part that is symmetric and not diagonal, its absolute row sums, with the sign of the damping.
    hermitian
        Whether the entries off the diagonal have a Hermitian imaginary part, as with Bloch phases or a flow.
    flipped
        Whether ``A`` is the transpose of ``matrix``, which is how one without entries is transposed.
    spare
        A sliced copy, at some real scale, that the estimate of the bounds has left for the first route to take.
    """

    matrix: Matrix
    left: np.ndarray = field(default_factory=lambda: np.ones(1, complex))
    damping: np.ndarray = field(default_factory=lambda: np.zeros(0))
    exact_damping: bool = False
    losses: np.ndarray | None = None
    hermitian: bool = False
    flipped: bool = False
    spare: dict[np.dtype, SlicedMatrix] = field(default_factory=dict)

    @property
    def ranks(self) -> Collectives:
        return self.matrix.ranks

    @property
    def reciprocal(self) -> bool:
        """Whether the imaginary part is diagonal or symmetric, so that a real field can carry the waves."""
        return self.losses is not None or (self.exact_damping and not self.hermitian)

    @property
    def majorant(self) -> np.ndarray:
        """A diagonal that is at least the negated imaginary part."""
        return self.damping if self.losses is None else self.losses

    def times(self, x: np.ndarray) -> np.ndarray:
        y = self.matrix.times(x, self.flipped)
        y *= self.left
        return y

    def part_times(self, part: str, values: np.ndarray) -> np.ndarray:
        """Return the product with the ``"real"`` or ``"imag"`` part of the operator, entry by entry.

        For a complex symmetric matrix these are the Hermitian and skew parts, with no need of a transpose.
        For a `hermitian` one, those parts are returned.
        """
        if self.hermitian and not self.exact_damping:
            adjoint = self.left * self.matrix.times(values.conj(), not self.flipped).conj()
            return (self.times(values) + adjoint) / 2 if part == "real" else (self.times(values) - adjoint) / 2j
        if self.hermitian:
            return self.times(values) + 1j * self.damping * values if part == "real" else -self.damping * values
        out = getattr(self.times(values.real), part)
        return out + 1j * getattr(self.times(values.imag), part) if self.ranks.any(values.imag) else out

    @cached_property
    def symmetric(self) -> bool:
        """Whether ``A`` equals its transpose, by a random test in which all rows weigh the same."""
        matrix = self.matrix
        if matrix.fourier is not None:
            return True
        weight = np.sqrt(np.abs(self.left))
        x, y = matrix.noise(1) * weight, matrix.noise(2) * weight
        forward, backward = y * matrix.times(x, self.flipped), x * matrix.times(y, self.flipped)
        return bool(abs(self.ranks.sum(forward - backward)) <= 1e-11 * self.ranks.norm(forward))

    @cached_property
    def stencil(self) -> Stencil | None:
        """The grid and the stencil that a sample of the rows shows, if any."""
        return find_stencil(self.matrix, self.left)

    @cached_property
    def extent(self) -> float:
        """About how many unknowns lie along the domain. With no grid to go by, it is taken for a cube."""
        if self.matrix.fourier is not None:
            shape = np.array(self.matrix.fourier.fft.shape)
        elif self.stencil is not None:
            shape = self.stencil.shape[self.stencil.shape > 1]
        else:
            return self.matrix.size ** (1 / 3)
        return float(np.sqrt(np.mean(shape**2.0)))

    def sliced(self, dtype: np.dtype) -> SlicedMatrix:
        return self.spare.pop(dtype, None) or SlicedMatrix(self.matrix, self.left, dtype)

    def scaled(self, factor: float) -> "Operator":
        losses = None if self.losses is None else self.losses * factor
        return replace(self, left=self.left * factor, damping=self.damping * factor, losses=losses)

    def frozen(self) -> "Operator":
        """Return the same operator on a private copy of the entries."""
        return replace(self, matrix=self.matrix.frozen)

    def transposed(self) -> "Operator":
        """Return the transpose of the scaled operator, which has the same spectrum and damping."""
        if not self.matrix.entries:
            return replace(self, flipped=not self.symmetric)
        return replace(self, matrix=self.matrix.transposed(self.left), left=np.ones(1, complex), spare={})
