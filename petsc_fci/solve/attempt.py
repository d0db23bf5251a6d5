"""One route's turn in a solve: how much to ask of it, what it has gained, and when it is over.

The steps of a solve hardly depend on how they are cut up, so few long applications save the work between them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.execution import Block
from ..routes.route import Pace, WorkBudget
from . import choice
from .choice import RouteHistory, Verdict
from .iteration import End, Iteration
from .preconditioner import RouteSelector

_LAST_STRETCH = 1.6  # Times the aim. What is needed is attempted at once if it is less than this.
_OVERSHOOT = 0.15  # As a share and as a gain. Falling just short would cost a whole application.
_LEAST_GAIN = 1e-3  # One that is taken for the last application's, if that was less.
_COLLAPSE = 0.02  # An application that gains this share of the one before has been too long.

# Lengths, over a polynomial's usual steps.
_SHORTEST = 0.3
_MOST_GROWTH = 3

_SPARE_GAIN = 0.1  # An iteration goes this far past the target, since its own residual drifts.


class Pacing:
    """The length of the next application, going by the last."""

    def __init__(self, pace: Pace) -> None:
        self._aim = pace.aim
        self._length = 1.0
        self._previous_length = 1.0
        self._longest = pace.longest
        self._gain: float | None = None

    def next_length(self, needed: float) -> float:
        """Return enough to gain what is ``needed``, or else the aim."""
        if self._gain is None:
            return self._length
        wanted = (1 + _OVERSHOOT) * needed + _OVERSHOOT
        if wanted >= _LAST_STRETCH * self._aim:
            wanted = self._aim
        proportional = self._length * wanted / max(self._gain, _LEAST_GAIN)
        ceiling = min(max(_MOST_GROWTH * self._length, 1), self._longest)
        self._previous_length = self._length
        self._length = min(max(proportional, _SHORTEST), ceiling)
        return self._length

    def record(self, gain: float) -> None:
        """Take in what the latest application has gained."""
        if self._gain is not None and gain < _COLLAPSE * self._gain:
            self.shorten()
        self._gain = gain

    def shorten(self) -> bool:
        """Never go beyond the length before the latest again. Return False if that is no shorter."""
        safe = max(self._previous_length, 1)
        if self._length <= safe:
            return False
        self._length = self._longest = safe
        return True


@dataclass(frozen=True)
class Progress:
    """What a monitor is shown.

    Attributes
    ----------
    norm
        That of the residuals of all systems together. It may be an estimate.
    products
        The routes' running total.
    converged
        Whether every system has met its target, by a recomputed residual.
    solutions
        Returns the solutions so far. It is None while an application is under way.
    brief
        Whether an application is far less work than a polynomial's.
    """

    norm: float
    products: int
    converged: bool = False
    solutions: Callable[[], Block] | None = None
    brief: bool = False


Monitor = Callable[[Progress], bool]  # It returns whether to go on.


def _needed_gain(iterations: Sequence[Iteration]) -> float:
    return math.log(max((each.excess for each in iterations if each.end is None), default=1))


class RouteTurn:
    """It lasts until there is a ``verdict`` on the route in use, or the monitor has ``stopped`` the solve.

    ``spent`` is the work of the turns before it in the solve, for each system.
    """

    def __init__(self, selector: RouteSelector, transposed: bool, monitor: Monitor, spent: float = 0) -> None:
        route = selector.route(transposed)
        self.has_factors = route.has_factors
        self._selector = selector
        self._transposed = transposed
        self._monitor = monitor
        self._situation = selector.situation(transposed, spent)
        share = selector.demand.share(selector.ranking(transposed).current)
        self._history = RouteHistory(share * route.cost, route.iterates)
        self._pacing = Pacing(route.pace)
        self._products = 0  # The running total when the latest application began.
        self.verdict: Verdict | None = None
        self.stopped = False

    @property
    def work(self) -> float:
        """The work of this turn, for each system."""
        return self._history.work

    @property
    def spent(self) -> float:
        """The work of this turn and of those before it."""
        return self._situation.spent + self.work

    def next_systems(self, iterations: Sequence[Iteration]) -> list[Iteration]:
        """Return those that share the next application. An iteration can watch only one."""
        active = [each for each in iterations if each.end is None]
        return active[:1] if self._history.iterates else active

    def sources(self, active: Sequence[Iteration]) -> Block:
        afresh = self._history.iterates or not self._history.applications
        return [each.source(afresh) for each in active]

    def budget(self, active: Sequence[Iteration], iterations: Sequence[Iteration]) -> WorkBudget:
        """Return how much work the next application should take."""
        needed = _needed_gain(active)
        self._products = self._selector.statistics.steps

        def go_on(gain: float, products: int) -> bool:
            self._history.note(gain, products)
            if gain >= needed + _SPARE_GAIN:
                return False
            norms = [each.norm * math.exp(-gain) if each in active else each.norm for each in iterations]
            self.stopped = not self._monitor(Progress(math.hypot(*norms), self._products + products))
            self.verdict = choice.verdict(self._history, needed - gain, self._situation)
            return self.verdict is None and not self.stopped

        return WorkBudget(self._pacing.next_length(needed), self._norms, go_on, needed)

    def _norms(self) -> list[np.ndarray]:
        """Return the norms that the solve watches, as weights on a residual of the normalised operator."""
        analysis = self._selector.facing(self._transposed)
        if analysis.weights is None:
            return [1 / analysis.left]
        return [1 / analysis.left, analysis.weights / analysis.left]

    def record(self, gains: Sequence[float], iterations: Sequence[Iteration]) -> None:
        """Take in what an application has gained for each of its systems, and tell the monitor."""
        gain = float(np.mean(gains))
        products = self._selector.statistics.steps
        self._history.record(gain, (products - self._products) // len(gains))
        self._pacing.record(gain)
        self.verdict = self.verdict or choice.verdict(self._history, _needed_gain(iterations), self._situation)
        if not self.stopped:
            progress = Progress(
                norm=math.hypot(*(each.norm for each in iterations)),
                products=products,
                converged=all(each.end is End.CONVERGED for each in iterations),
                solutions=lambda: [each.solution() for each in iterations],
                brief=self.has_factors,
            )
            self.stopped = not self._monitor(progress)

    def record_growth(self) -> None:
        """Take in an application that grew. A shorter one may not."""
        if not self._pacing.shorten():
            self.verdict = Verdict.GREW

    def hand_over(self, iterations: Sequence[Iteration]) -> bool:
        """Act on the verdict, with wider bounds or another route. Return False if none is left."""
        assert self.verdict is not None
        if self._selector.is_outdated:  # Another route would rest on the analysis of an earlier matrix.
            return False
        if self.verdict is Verdict.GREW and self._selector.widen_bounds(self._transposed):
            return True
        rate = choice.expected_rate(self._history, _needed_gain(iterations), self._situation.visits)
        return self._selector.leave(self._transposed, self.verdict, rate)
