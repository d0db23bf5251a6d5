"""One route's attempt at a solve: how much to ask of it, what it has gained, and when it is over.

The steps of a solve hardly depend on how they are cut up, so few long applications save the work between them.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..linalg.execution import Block
from ..routes.route import Pace, WorkBudget
from .iteration import End, Equation, Iteration, Monitor, Progress
from .policy import SolveTerms, Verdict
from .preconditioner import Preconditioner

_LAST_STRETCH = 1.6  # Times the aim. What is needed is attempted at once if it is less than this.
_OVERSHOOT = 0.15  # As a share and as a log reduction. Falling just short would cost a whole application.
_LEAST_LOG_REDUCTION = 1e-3  # One that is taken for the last application's, if that was less.
_COLLAPSE = 0.02  # An application that gains this share of the one before has been too long.

# Lengths, over a polynomial's usual steps.
_SHORTEST = 0.3
_MOST_GROWTH = 3

_REFINING_LOG_REDUCTION = 5  # Two digits and more. With less, minimising over all corrections is worth its basis.
_SPARE_LOG_REDUCTION = 0.1  # An iteration goes this far past the target, since its own residual drifts.


class Pacing:
    """The length of the next application, going by the last."""

    def __init__(self, pace: Pace) -> None:
        self._aim = pace.aim
        self._length = 1.0
        self._previous_length = 1.0
        self._longest = pace.longest
        self._log_reduction: float | None = None

    def next_length(self, needed: float) -> float:
        """Return enough to gain what is ``needed``, or else the aim."""
        if self._log_reduction is None:
            return self._length
        wanted = (1 + _OVERSHOOT) * needed + _OVERSHOOT
        if wanted >= _LAST_STRETCH * self._aim:
            wanted = self._aim
        proportional = self._length * wanted / max(self._log_reduction, _LEAST_LOG_REDUCTION)
        ceiling = min(max(_MOST_GROWTH * self._length, 1), self._longest)
        self._previous_length = self._length
        self._length = min(max(proportional, _SHORTEST), ceiling)
        return self._length

    def record(self, log_reduction: float) -> None:
        """Take in what the latest application has gained."""
        if self._log_reduction is not None and log_reduction < _COLLAPSE * self._log_reduction:
            self.shorten()
        self._log_reduction = log_reduction

    def shorten(self) -> bool:
        """Never go beyond the length before the latest again. Return False if that is no shorter."""
        safe = max(self._previous_length, 1)
        if self._length <= safe:
            return False
        self._length = self._longest = safe
        return True


def needed_log_reduction(iterations: Sequence[Iteration]) -> float:
    return math.log(max([1, *(each.excess for each in iterations if each.end is None)]))


class RouteAttempt:
    """One route in one solve, until there is a ``verdict`` on it or the monitor has ``stopped`` the solve.

    Factors first refine the solution by plain corrections, for as long as it ``refines`` well, which needs no basis.
    """

    def __init__(self, preconditioner: Preconditioner, equation: Equation, monitor: Monitor, terms: SolveTerms) -> None:
        route = preconditioner.route()
        self._policy = preconditioner.policy
        self.history = self._policy.begin(terms, route.cost, route.iterates)
        self.has_factors = route.has_factors
        self.refines = self._policy.is_factorised
        self.verdict: Verdict | None = None
        self.stopped = False
        self._weights = equation.weights
        self._analysis = preconditioner.analysis
        self._statistics = preconditioner.statistics
        self._width = route.width
        self._monitor = monitor
        self._pacing = Pacing(route.pace)
        self._products = 0  # The running total when the latest application began.

    def next_systems(self, iterations: Sequence[Iteration]) -> list[Iteration]:
        """Return the systems that share the next application. An iteration watches only as many as it runs."""
        active = [each for each in iterations if each.end is None]
        return active[: self._width] if self.history.iterates else active

    def sources(self, active: Sequence[Iteration]) -> Block:
        afresh = self.history.iterates or not self.history.applications or self.refines
        return [each.source(afresh) for each in active]

    def budget(self, active: Sequence[Iteration], iterations: Sequence[Iteration]) -> WorkBudget:
        """Return how much work the next application should take."""
        self._products = self._statistics.steps

        def go_on(log_reduction: float, products: int) -> bool:
            needed = needed_log_reduction(active)  # It changes with what the route shows.
            self.history.note(log_reduction, products)
            if log_reduction >= needed + _SPARE_LOG_REDUCTION:
                return False
            norms = [each.norm * math.exp(-log_reduction) if each in active else each.norm for each in iterations]
            self.stopped = not self._monitor(
                Progress(math.hypot(*norms), self._products + products, self._policy.spent(self.history))
            )
            self.verdict = self._policy.observe(self.history, needed - log_reduction)
            return self.verdict is None and not self.stopped

        needed = needed_log_reduction(active)
        show = None
        if self.history.iterates:
            follow = active[0].follower()

            def show(correction: np.ndarray, reduction: float) -> None:
                follow(correction * self._analysis.right, reduction)

        return WorkBudget(self._pacing.next_length(needed), self._norms, go_on, needed, show)

    def _norms(self) -> list[np.ndarray]:
        """Return the norms that the solve watches, as weights on a residual of the normalised operator."""
        plain = 1 / self._analysis.left
        return [plain] if self._weights is None else [plain, self._weights * plain]

    def record(self, log_reductions: Sequence[float], iterations: Sequence[Iteration]) -> None:
        """Take in what an application has gained for each of its systems, and tell the monitor."""
        log_reduction = float(np.mean(log_reductions))
        products = self._statistics.steps
        self.history.record(log_reduction, (products - self._products) // len(log_reductions))
        self._pacing.record(log_reduction)
        self.refines &= min(log_reductions) > _REFINING_LOG_REDUCTION
        self.verdict = self.verdict or self._policy.observe(self.history, needed_log_reduction(iterations))
        if not self.stopped:
            progress = Progress(
                norm=math.hypot(*(each.norm for each in iterations)),
                products=products,
                work=self._policy.spent(self.history),
                converged=all(each.end is End.CONVERGED for each in iterations),
                solutions=lambda: [each.solution() for each in iterations],
                brief=self.has_factors,
            )
            self.stopped = not self._monitor(progress)

    def record_growth(self) -> None:
        """Take in an application that grew. A shorter one may not."""
        if not self._pacing.shorten():
            self.verdict = Verdict.GREW
