"""Real factors for the rows, which undo the host's sign and its units."""

import numpy as np

from ..linalg.collectives import Collectives
from ..linalg.row_kernels import RowSums
from .survey import Survey

_EVEN = 1.5  # Rows whose sizes differ by less than this factor are scaled together, as in the paper.


def row_factors(ranks: Collectives, survey: Survey, free: np.ndarray | bool, scaling: str) -> tuple[np.ndarray, bool]:
    """Return factors that make the stiffness positive and the rows about equally large, and whether their sizes vary.

    Only the ``free`` rows count.
    """
    sums = survey.sums
    sizes = np.abs(sums.diagonal.real)
    sizes += sums.real_abs
    if isinstance(free, np.ndarray):
        sizes[~free] = ranks.max(sizes[free])
    if survey.turned or _wants_own_sizes(ranks, sums, sizes, scaling):
        signs = _own_signs(ranks, survey, sizes, free)
        return signs / np.where(sizes > 0, sizes, 1), True
    signs = _shared_signs(ranks, sums, free, scaling)
    return signs / (ranks.max(sizes) or 1), False


def _wants_own_sizes(ranks: Collectives, sums: RowSums, sizes: np.ndarray, scaling: str) -> bool:
    smallest = ranks.min(sizes)
    if not smallest > 0:
        return False
    if scaling == "auto":
        return ranks.max(sizes) > _EVEN * smallest and ranks.any(sums.real_abs)
    return scaling == "rows"


def _own_signs(ranks: Collectives, survey: Survey, sizes: np.ndarray, free: np.ndarray | bool) -> np.ndarray:
    """A stiffness matrix has a diagonal that opposes the rest of its row. That gives each row's sign, if it holds."""
    diagonal = survey.sums.diagonal.real
    others = survey.sums.real
    if survey.turned or ranks.all((diagonal * others <= 0) | np.logical_not(free)):
        is_positive = np.where(others != 0, others < 0, diagonal > 0)
        return np.where(is_positive, 1.0, -1.0)
    return _sign_of_trace(ranks, diagonal / sizes, free)


def _shared_signs(ranks: Collectives, sums: RowSums, free: np.ndarray | bool, scaling: str) -> np.ndarray:
    """Return one sign for rows of one size, unless they are those of a stiffness and some have been negated."""
    diagonal = sums.diagonal.real
    is_stiffness = scaling == "auto" and ranks.all(diagonal * sums.real < 0)
    if is_stiffness and ranks.min(diagonal) < 0 < ranks.max(diagonal):
        return np.sign(diagonal)
    return _sign_of_trace(ranks, diagonal, free)


def _sign_of_trace(ranks: Collectives, diagonal: np.ndarray, free: np.ndarray | bool) -> np.ndarray:
    trace = ranks.sum(np.sum(diagonal, where=free))
    return np.full(1, 1.0 if trace >= 0 else -1.0)
