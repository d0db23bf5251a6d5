"""What both forms of the coarse route are built from."""

import numpy as np

from ...linalg.matrix import Matrix
from ...linalg.tall import TallMatrix
from ...polynomials.fitted import mass_term
from ...spectrum.analysis import Analysis
from ...spectrum.obstacles import breaks_theory
from ...spectrum.operator import Operator
from ...spectrum.symmetry import Symmetry
from ..route import RouteContext, Unsuitable
from .subspace import Subspace

_TURNED = 0.2  # The sine of a diagonal entry's phase. A material's losses are less.
_LAYER_ROWS = 0.05  # As a share of all.


def pinned_rows(analysis: Analysis) -> np.ndarray:
    """Mark the Dirichlet rows: those with only a diagonal, and those with a penalty."""
    pinned = analysis.symmetry.lone.copy()
    if analysis.penalties is not None:
        pinned[analysis.penalties.rows] = True
    return pinned


def require_diagonal(matrix: Matrix, name: str) -> None:
    if not matrix.ranks.all(matrix.diagonal() != 0):
        raise Unsuitable(f"its smoother needs a diagonal without zeros, and {name} has some")


def has_layers(analysis: Analysis) -> bool:
    """Return whether a PML has turned many rows, so that Gauss-Seidel would hardly smooth them."""
    if not breaks_theory(analysis.obstacle):
        return False
    operator = analysis.operator
    sines = np.sin(np.angle(operator.matrix.diagonal() * operator.left))
    return operator.ranks.sum(np.abs(sines) > _TURNED) > _LAYER_ROWS * operator.matrix.size


def loss_side(operator: Operator, symmetry: Symmetry, gradients: Subspace | None) -> int:
    """Return 1 or -1, for losses below or above the real axis. With edge elements, only gradients show the mass."""
    if gradients is None:
        return mass_term(operator)[1]
    ranks = operator.ranks
    stiffness = ranks.sum(operator.matrix.diagonal() * operator.left * symmetry.factors)
    masses = gradients.matrix.diagonal()
    return -1 if ranks.sum((masses / np.abs(masses) / stiffness).imag) > 0 else 1


def subspace(context: RouteContext, space: TallMatrix, name: str) -> Subspace:
    """Return a space of the host's unknowns as one of the operator to invert, on which that stays symmetric."""
    original = context.original
    space = space.clear_of(pinned_rows(original))
    if not space.width:
        raise Unsuitable(f"every column of {name} is empty or touches a Dirichlet row")
    factors = original.symmetry.factors
    ones = np.ones(len(factors))
    test, trial = (ones, factors) if context.analysis.flipped else (factors, ones)
    found = Subspace(context.analysis.operator, space, test, trial, context.effort.coarse_counter)
    require_diagonal(found.matrix, f"the matrix on {name}")
    return found
