"""A whole solver for a route's coarse level, where that cannot be factorised."""

from ..linalg.execution import Block
from ..linalg.matrix import Matrix
from ..options_table import Settings
from ..routes.route import FLEXIBLE, Supplies
from .iteration import Equation, System
from .preconditioner import RouteSelector
from .reuse import Experience
from .solver import Limits, solve
from .statistics import Statistics

_RTOL = 0.03  # A cycle gains less than a digit, so a closer coarse solution would be wasted.
_MOST_STEPS = 5000  # In one solve. The cycle goes on with what it has, and is judged by what it gains.


class NestedSolver:
    """Solves roughly, on the routes that ``settings`` allow."""

    def __init__(self, settings: Settings, matrix: Matrix) -> None:
        self._matrix = matrix
        self._selector = RouteSelector(matrix, settings, Statistics(matrix.counter), Experience(), Supplies())
        self._selector.set_mode(FLEXIBLE)

    def solve(self, block: Block) -> None:
        """Turn right-hand sides into solutions, in place."""
        systems = [System(f.copy(), f, _RTOL * self._matrix.ranks.norm(f)) for f in block]
        limit = self._selector.statistics.steps + _MOST_STEPS * len(block)
        solve(self._selector, Equation(self._matrix), systems, Limits(), lambda progress: progress.products < limit)

    def describe(self) -> str:
        return f"its factors would not fit, so the {self._selector.ranking(False).current.key} route solves it roughly"

    def destroy(self) -> None:
        self._selector.discard()
