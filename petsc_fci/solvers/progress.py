"""How well a route is doing. A *gain* is the natural logarithm of a reduction of the residual.

*Work* is in products of the sliced complex kernel, by each route's own reckoning and never by the clock, so that all
ranks agree and a run can be repeated.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum

import numpy as np

from ..routes.route import FLEXIBLE, Pace
from .ladder import Ladder

_AIM, _LONGEST = 4.5, 6  # The gain that an application is sized for, and the most that it is lengthened by.
_TRIAL, _SET_UP = 150, 100  # The work that shows what a route can do, and that of building one.
_PAR = 2.5  # The work that a short recurrence takes for each gain, over the unknowns along the domain.


class Verdict(Enum):
    SLOW = "it was slow"
    STALLED = "it stalled"
    GREW = "it grew"


class Progress:
    """The record of one route in one solve, as gain against products."""

    def __init__(self, ladder: Ladder, transposed: bool) -> None:
        self._ladder, self._transposed = ladder, transposed
        self._products, self._gains, self._settled = [0], [0.0], 1  # Points past the settled ones are the route's own.
        self._latest: list[float] = []  # The gain of each application.
        self._given_up: Verdict | None = None
        self._length, self._longest, self._before, self._count = 1.0, float(_LONGEST), 1.0, 0

    def pace(self, needed: float, norms: Callable[[], Sequence[np.ndarray]]) -> Pace:
        """Return how long the next application should be, going by the last: enough to finish, or to gain `_AIM`.

        The steps of a solve hardly depend on how they are cut up, so few long applications save the work between them.
        """
        if self._latest:
            wanted = 1.15 * needed + 0.15
            share = (wanted if wanted < 1.6 * _AIM else _AIM) / max(self._latest[-1], 1e-3)
            self._before = self._length
            self._length = min(max(share * self._length, 0.3), max(3 * self._length, 1), self._longest)
        self._count = self._ladder.statistics.products

        def go_on(gain: float, products: int) -> bool:
            self._products.append(self._products[self._settled - 1] + products)
            self._gains.append(self._gains[self._settled - 1] + gain)
            if gain >= needed + 0.1:
                return False
            self._given_up = self.verdict(needed - gain)
            return self._given_up is None

        return Pace(self._length, norms, go_on)

    def shorten(self) -> bool:
        """Answer an application that grew or achieved nothing by never going beyond the length before it."""
        if self._length <= max(self._before, 1):
            return False
        self._length = self._longest = max(self._before, 1)
        return True

    def record(self, gain: float, systems: int = 1) -> None:
        """Take in what the application since `pace` has really gained."""
        products = self._products[self._settled - 1] + max(
            (self._ladder.statistics.products - self._count) // systems, 1
        )
        total = self._gains[self._settled - 1] + gain
        self._gains[self._settled :] = [min(point, total) for point in self._gains[self._settled :]]
        self._products.append(max(products, self._products[-1]))
        self._gains.append(total)
        self._settled = len(self._gains)
        if self._latest and gain < 0.02 * self._latest[-1]:
            self.shorten()
        self._latest.append(gain)

    def _rate(self, share: float) -> float:
        """Return the gain for each unit of work, over this last share of it."""
        products = self._products[-1]
        gain = self._gains[-1] - float(np.interp((1 - share) * products, self._products, self._gains))
        return max(gain, 1e-9) / (max(share * products, 1) * self._ladder.route(FLEXIBLE, self._transposed).cost)

    def _stint(self, visits: int = 0) -> float:
        """Return the work that the route is left alone for, which grows each time it is taken up again."""
        standing = self._ladder.standing(self._transposed)
        return _TRIAL * 16.0 ** (standing.visits[standing.current.reason] + visits)

    def promise(self, needed: float) -> float:
        """Return the rate to expect if the route is taken up again.

        An iteration speeds up after its plateau, unless it has broken down and been restarted already.
        """
        hopeful = len(self._latest) <= 1 and (self._stint() == _TRIAL or self._gains[-1] > 0.3)
        iterates = hopeful and self._ladder.route(FLEXIBLE, self._transposed).iterates
        return max(self._rate(0.5), iterates * needed / (2 * self._stint(1)))

    def verdict(self, needed: float) -> Verdict | None:
        """Return why to leave the route, if there is a reason.

        Its first half takes the easy part of any residual, and does not count. Another route is tried only if that
        costs a small part of what this one still has to do.
        """
        ladder, products, points = self._ladder, self._products[-1], len(self._products)
        route, standing = ladder.route(FLEXIBLE, self._transposed), ladder.standing(self._transposed)
        if self._given_up or (work := products * route.cost) < _TRIAL or points < 3:
            return self._given_up
        rate, extent = self._rate(0.5), ladder.analysis.operator.extent
        if len(ladder.offers) == 1:
            return Verdict.STALLED if points > 400 and rate * work / 2 < 0.02 else None
        if points > 20 and products > max(6000, 200 * extent) and rate * work / 2 < math.log(2):
            return Verdict.STALLED
        rate = max(rate, route.iterates * self._rate(1))
        if work < self._stint() or needed / rate < 2 * (_TRIAL + _SET_UP):
            return None
        if standing.untried():
            return (
                Verdict.SLOW if needed / rate > (4 if rate * _PAR * extent < 1 else 20) * (_TRIAL + _SET_UP) else None
            )
        return Verdict.SLOW if standing.best_other_rate() > 1.5 * rate else None

    @property
    def stagnant(self) -> bool:
        """Whether the residual has all but stopped falling. A KSP's own estimate of it then drifts."""
        return len(self._latest) >= 3 and sum(self._latest[-3:]) < 0.5
