"""What both forms of the coarse route are built from."""

import numpy as np

from ...analysis.normalised import Analysis
from ...engines.subspace import Subspace
from ...linalg.matrix import Matrix
from ...linalg.tall import TallMatrix
from ..route import RouteContext, Unsuitable


def pinned_rows(analysis: Analysis) -> np.ndarray:
    """Mark the Dirichlet rows: those with only a diagonal, and those with a penalty."""
    pinned = analysis.symmetry.lone.copy()
    if analysis.penalties is not None:
        pinned[analysis.penalties.rows] = True
    return pinned


def require_diagonal(matrix: Matrix, name: str) -> None:
    if not matrix.ranks.all(matrix.diagonal() != 0):
        raise Unsuitable(f"its smoother needs a diagonal without zeros, and {name} has some")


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
