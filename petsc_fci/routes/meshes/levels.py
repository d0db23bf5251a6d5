"""The parts of the coarse route: a Galerkin subspace, a smoother, and what the matrix says about their choice."""

import numpy as np

from ...linalg.execution import Execution, inverse_scale
from ...linalg.ilu import IncompleteFactors
from ...linalg.matrix import Matrix, ProductCounter
from ...linalg.tall import TallMatrix
from ...polynomials.fitted import mass_term
from ...spectrum.analysis import Analysis
from ...spectrum.operator import Operator, breaks_theory
from ...spectrum.symmetry import Symmetry
from ..route import RouteContext, Unsuitable

_MAX_MATERIAL_SINE = 0.2  # The sine of a diagonal entry's phase. A material's losses are less.
_LAYER_ROWS = 0.05  # As a share of all.


class Subspace:
    """The space of an operator that a ``basis`` spans, whose equations are tested with ``tests``.

    ``matrix`` is the operator on that space. Its products go to ``counter``.
    """

    def __init__(self, operator: Operator, tests: TallMatrix, basis: TallMatrix, counter: ProductCounter) -> None:
        self._left = operator.left
        self._tests = tests
        self._basis = basis
        self._images = basis.under(operator.matrix)
        self.matrix = tests.scaled(np.broadcast_to(operator.left, operator.matrix.local_size)).against(
            self._images, counter
        )

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        return self._tests.transposed_times(residual)

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        return self._basis.times(coefficients)

    def image(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the operator times what `prolong` gives. That is cheaper than a product, and loses no digits."""
        image = self._images.times(coefficients)
        image *= self._left
        return image


class Smoother:
    """An approximate inverse of ``diag(left) A``, whose diagonal has no zero.

    It is one sweep each way, or with a ``diagonal_shift``, ILU(0) after that share of the diagonal is added. On several
    ranks it is applied twice, since the first time ignores the entries between them.
    """

    def __init__(
        self, matrix: Matrix, left: np.ndarray, execution: Execution, diagonal_shift: complex | None = None
    ) -> None:
        self._matrix = matrix.frozen if matrix.ranks.size > 1 else matrix  # A smoother may outlive the host's Mat.
        self._left = left
        self._ranks = matrix.ranks
        self._execution = execution
        reciprocals = 1 / matrix.diagonal()
        self._rows = reciprocals / left
        places = np.arange(matrix.local_size, dtype=np.uint32)
        self._factors = IncompleteFactors(matrix, reciprocals, 0j, diagonal_shift, execution, places)

    def apply(self, residual: np.ndarray) -> np.ndarray:
        correction = self._within_ranks(residual)
        if self._ranks.size > 1:
            correction += self._within_ranks(residual - self._left * self._matrix.times(correction))
        return correction

    def _within_ranks(self, residual: np.ndarray) -> np.ndarray:
        execution = self._execution
        scaled = residual * self._rows
        range_scale = execution.range_scale(self._ranks, scaled)
        scaled *= range_scale
        field = scaled.astype(execution.complex, copy=False).view(execution.real)
        self._factors.solve(field, field)
        return np.multiply(field.view(execution.complex), inverse_scale(range_scale), dtype=complex)


def pinned_rows(analysis: Analysis) -> np.ndarray:
    """Mark the Dirichlet rows: those with only a diagonal, and those with a penalty."""
    pinned = analysis.symmetry.diagonal_only.copy()
    if analysis.penalties is not None:
        pinned[analysis.penalties.rows] = True
    return pinned


def require_diagonal(matrix: Matrix, name: str) -> None:
    if not matrix.ranks.all(matrix.diagonal() != 0):
        raise Unsuitable(f"its smoother needs a diagonal without zeros, and {name} has some")


def has_layers(analysis: Analysis) -> bool:
    """Return whether a PML has rotated the phases of many rows, so that Gauss-Seidel would hardly smooth them."""
    if not breaks_theory(analysis.obstacle):
        return False
    operator = analysis.operator
    sines = np.sin(np.angle(operator.matrix.diagonal() * operator.left))
    return operator.ranks.sum(np.abs(sines) > _MAX_MATERIAL_SINE) > _LAYER_ROWS * operator.matrix.size


def loss_side(operator: Operator, symmetry: Symmetry, gradients: Subspace | None) -> int:
    """Return 1 or -1, for losses below or above the real axis. With edge elements, only gradients show the mass."""
    if gradients is None:
        return mass_term(operator)[1]
    ranks = operator.ranks
    stiffness = ranks.sum(operator.matrix.diagonal() * operator.left * symmetry.factors)
    masses = gradients.matrix.diagonal()
    return -1 if ranks.sum((masses / np.abs(masses) / stiffness).imag) > 0 else 1


def subspace(context: RouteContext, operator: Operator, space: TallMatrix, name: str) -> Subspace:
    """Return a space of the host's unknowns as one of the operator to invert, on which that stays symmetric."""
    original = context.problem.analysis
    space = space.clear_of(pinned_rows(original))
    if not space.width:
        raise Unsuitable(f"every column of {name} is empty or touches a Dirichlet row")
    factors = original.symmetry.factors
    basis = space.scaled(np.ones(len(factors)))
    tests = (space.conjugated() if original.operator.hermitian else space).scaled(factors)  # As for Bloch phases.
    if context.analysis.flipped:
        tests, basis = basis, tests
    found = Subspace(operator, tests, basis, context.effort.coarse_counter)
    require_diagonal(found.matrix, f"the matrix on {name}")
    return found
