"""A matrix as the routes see it: with its rows scaled and a damping term picked out, or scaled for a Krylov method."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..linalg.collectives import Collectives
from ..linalg.matrix import Matrix
from ..linalg.pattern import Pattern
from ..linalg.sliced import SlicedMatrix, locality_order
from .symmetry import Symmetry, are_diagonal_only, diagonal_only_rows, find_symmetry, is_symmetric

_LEAST_PIVOT = 0.03  # As a share of its row. To divide by a smaller diagonal entry would make that row large.
_LOSSLESS = 0.05  # A diagonal entry whose imaginary part is below this share of its real one is outside the layers.
_LARGE_ROW = 2  # A row is large if it is more than this many times the size of the lossless ones.
_DIAGONAL_ONLY_EIGENVALUE = 0.5  # Inside the spectrum of the other rows, which are cut down to a size of 1.


class Obstacle(Enum):
    """What keeps the imaginary part from being a damping term. The value is a clause for views and errors."""

    LOSSY = "the damping is not diagonal, as in a lossy material or at a port"
    DERIVATIVES = "the imaginary part contains derivatives, as in a PML"
    INDEFINITE = "the imaginary part is indefinite, as with a PML or with gain"
    FIRST_ORDER = "its rows are symmetric only with opposite signs, as in a first-order system"

    def __str__(self) -> str:
        return self.value


def breaks_theory(obstacle: Obstacle | None) -> bool:
    """Return whether the theory fails. A lossy matrix is inside it, and only hinders leapfrog on a complex field."""
    return obstacle not in (None, Obstacle.LOSSY)


class Symmetries:
    """The tests for symmetry of one matrix, each made at most once. They do not depend on the scaling of the rows."""

    def __init__(self) -> None:
        self._as_given: bool | None = None
        self._by_scaling: Symmetry | None = None

    def as_given(self, matrix: Matrix, left: np.ndarray, flipped: bool) -> bool:
        if self._as_given is None:
            self._as_given = is_symmetric(matrix, left, flipped)
        return self._as_given

    def by_scaling(self, matrix: Matrix) -> Symmetry:
        if self._by_scaling is None:
            self._by_scaling = find_symmetry(matrix)
        return self._by_scaling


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
    pattern, symmetries
        What is remembered of ``matrix``, and shared with rescaled operators. Another matrix needs its own.
    """

    matrix: Matrix
    left: np.ndarray = field(default_factory=lambda: np.ones(1, complex))
    damping: np.ndarray = field(default_factory=lambda: np.zeros(0))
    exact_damping: bool = False
    losses: np.ndarray | None = None
    hermitian: bool = False
    flipped: bool = False
    pattern: Pattern = field(default_factory=Pattern)
    symmetries: Symmetries = field(default_factory=Symmetries)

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
        """Return the product as a new array."""
        y = self.matrix.times(x, self.flipped)
        y *= self.left
        return y

    def real_times(self, x: np.ndarray) -> np.ndarray:
        """Return the product with the real part of the operator, entry by entry.

        For a complex symmetric matrix that is the Hermitian part, with no need of a transpose. For a `hermitian` one,
        the Hermitian part is taken instead.
        """
        if not self.hermitian:
            return self._part_times(np.real, x)
        if self.exact_damping:
            return self.times(x) + 1j * self.damping * x
        return (self.times(x) + self._adjoint_times(x)) / 2

    def imag_times(self, x: np.ndarray) -> np.ndarray:
        """Return the product with the imaginary or the skew part, like `real_times`."""
        if self.exact_damping:
            return -self.damping * x
        if not self.hermitian:
            return self._part_times(np.imag, x)
        return (self.times(x) - self._adjoint_times(x)) / 2j

    def _part_times(self, part: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(x) and self.ranks.any(x.imag):
            return part(self.times(x.real)) + 1j * part(self.times(x.imag))
        return part(self.times(x))

    def _adjoint_times(self, x: np.ndarray) -> np.ndarray:
        """Return the product with ``diag(left) A^H``."""
        return self.left * self.matrix.times(x.conj(), not self.flipped).conj()

    @property
    def symmetric(self) -> bool:
        """Whether ``A`` equals its transpose."""
        return self.symmetries.as_given(self.matrix, self.left, self.flipped)

    @property
    def matrix_symmetry(self) -> Symmetry:
        """How near to symmetric a scaling of its rows brings ``A``, without ``left``. It must have entries."""
        return self.symmetries.by_scaling(self.matrix)

    @property
    def order(self) -> np.ndarray | None:
        """An order of this rank's rows in which neighbours are close, or None if the given one will do."""
        return self.pattern.remembered(locality_order, self.matrix)

    def sliced(self, dtype: np.dtype) -> SlicedMatrix:
        """Return a sliced copy. One that a set-up shares may have been stored at another scale."""
        return self.matrix.copy_in(
            dtype, lambda: SlicedMatrix(self.matrix, self.left, dtype, reorder=False, order=self.order)
        )

    def scaled(self, factor: float) -> "Operator":
        """Return the operator times a real factor."""
        losses = None if self.losses is None else self.losses * factor
        return replace(self, left=self.left * factor, damping=self.damping * factor, losses=losses)

    def frozen(self) -> "Operator":
        """Return the same operator on a private copy of the entries."""
        return replace(self, matrix=self.matrix.frozen)

    def transposed(self) -> "Operator":
        """Return the transpose of the scaled operator, which has the same spectrum and damping."""
        if not self.matrix.entries:
            return replace(self, flipped=not self.symmetric)
        matrix = self.matrix.transposed(self.left)
        return replace(self, matrix=matrix, left=np.ones(1, complex), pattern=Pattern(), symmetries=Symmetries())


def symmetry_of(operator: Operator) -> Symmetry:
    """Return the factors of the rows that make an operator symmetric, or nearly so. It must have entries."""
    if operator.symmetric:
        factors = np.broadcast_to(1 / operator.left, operator.matrix.local_size)
        return Symmetry(factors, True, diagonal_only_rows(operator.matrix))
    unscaled = operator.matrix_symmetry
    return unscaled._replace(factors=unscaled.factors / operator.left)


class Scaling(NamedTuple):
    """``weights`` make the scaled operator symmetric, apart from its ``diagonal_only`` rows.

    None means that none do.
    """

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray | None = None
    diagonal_only: np.ndarray | None = None


def by_diagonal(operator: Operator, symmetry: Symmetry) -> Scaling:
    """Return the scaling to a unit diagonal.

    The symmetry gives the units of the columns, so the result does not depend on those of equations or unknowns.
    A diagonal entry that is small beside its row would make that row large, and stays small.
    """
    matrix = operator.matrix
    ranks = operator.ranks
    factors, exact, diagonal_only = symmetry
    diagonal = matrix.diagonal() * operator.left
    left = np.abs(operator.left)

    sizes = np.abs(factors) * np.where(diagonal != 0, np.abs(diagonal), matrix.row_sizes() * left)
    largest = ranks.max(sizes if ranks.all(diagonal_only) else sizes[~diagonal_only])
    columns = np.where(diagonal_only, 1, np.sqrt(largest / sizes))

    pivots = np.exp(1j * np.angle(np.where(diagonal != 0, diagonal, factors.conj())))
    pivots *= np.maximum(np.abs(diagonal) * columns, _LEAST_PIVOT * matrix.row_sizes(columns) * left)

    weights = None
    if exact:
        weights = np.where(diagonal_only, 0, factors * pivots * columns)
        weights /= ranks.max(np.abs(weights)) or 1
    return Scaling(1 / pivots, columns, weights, diagonal_only if ranks.any(diagonal_only) else None)


def as_assembled(operator: Operator) -> Scaling | None:
    """Return the host's own scaling, with large rows cut down to size, if its mass term seems real.

    That is so in a PML that was divided through by its stretching. Its spectrum then lies to one side of the real
    axis, which any scaling by the diagonal spoils. If it was multiplied through, the complex rows are the largest.
    """
    ranks = operator.ranks
    diagonal = operator.matrix.diagonal()
    sizes = operator.matrix.row_sizes()
    diagonal_only = are_diagonal_only(diagonal, sizes)
    lossless = (np.abs(diagonal.imag) < _LOSSLESS * np.abs(diagonal.real)) & ~diagonal_only
    if not ranks.any(lossless):
        return None
    if ranks.max(sizes[~diagonal_only]) > _LARGE_ROW * ranks.max(sizes[lossless]):
        return None

    mean_logarithm = ranks.sum(np.log(sizes[lossless])) / ranks.sum(lossless)
    typical = float(np.exp(mean_logarithm))
    sign = np.sign(ranks.sum(np.sign(diagonal.real[lossless]))) or 1
    rows = (sign / np.maximum(sizes, _LARGE_ROW * typical)).astype(complex)
    rows[diagonal_only] = _DIAGONAL_ONLY_EIGENVALUE / diagonal[diagonal_only]
    return Scaling(rows / operator.left, np.ones(len(rows)))
