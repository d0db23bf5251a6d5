"""The choice of route, as a rule on plain numbers.

Start with the route whose predicted work is least. Once it has had a trial, what it gains replaces its prediction.
Leave it when it has stalled, or when another would finish sooner. A *rate* is a gain for each unit of work.
The cost of a factorisation is known, so it bounds what may be spent on anything else.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from ..routes.costs import USUAL_DIGITS, Prediction
from ..routes.route import Candidate

_LEAST_GAIN = 1e-9  # Keeps a rate positive, so that it can be divided by.


TRIAL_WORK = 150  # Shows what a route can do.
TRIAL_POINTS = 3  # A rate needs the start and two applications.
STINT_GROWTH = 16  # A route that is taken up again gets this much longer: an iteration speeds up only after a plateau.
ALIVE_GAIN = 0.3  # An iteration that has gained less in a long stint is not on a plateau, but lost.

# Predictions are rough, so another route gets a trial only if that is a small part of the work that is left.
TRIALS_IF_PREDICTED_FASTER = 4
TRIALS_IF_PREDICTED_SLOWER = 20
FIRM_LEAD = 2  # A firm prediction needs only this.
NEARLY_DONE_WORK = 500  # About two trials with their set-up: no change of route could repay itself.
CLEAR_LEAD = 1.5  # Measured rates are noisy too.

# A route has stalled when the later half of this much patience does not halve the residual.
STALL_POINTS = 20
STALL_PRODUCTS = 6000
STALL_CROSSINGS = 200
STALL_APPLICATIONS = 300  # An iteration that breaks down at once uses these up long before the products.

# Other routes get this share of a factorisation's work to show their rate. One here takes about half the time of
# an LU, which is what makes that affordable.
TRIAL_SHARE = 0.4
NEARLY_DONE_SHARE = 0.5  # A route that needs no more than this share of it may always finish.
FACTORS_STALL_POINTS = 8  # Solves with factors gain at once, or never.

# The factors of an earlier matrix start on a plateau, which lasts until the resonances between the two are found.
RENEWAL_PATIENCE = 0.2  # They get this share of the work of a solve with new ones.
RENEWAL_SPEEDUP = 2  # They are then expected to get so many times faster,
RENEWAL_LIMIT = 1.2  # and never get more than this share.

# With nothing to fall back on, even a crawl is worth going on with.
LONE_STALL_POINTS = 400
LONE_STALL_GAIN = 0.02


@dataclass
class RouteHistory:
    """The total gain against the total products.

    Attributes
    ----------
    cost
        The work of one product.
    iterates
        Whether the route is an iteration, which reports points of its own during an application.
    """

    cost: float = 1.0
    iterates: bool = False
    products: list[int] = field(default_factory=lambda: [0])
    gains: list[float] = field(default_factory=lambda: [0.0])
    applications: int = 0
    _settled: int = 0  # The last point that the solve has confirmed.

    @property
    def work(self) -> float:
        return self.products[-1] * self.cost

    def note(self, gain: float, products: int) -> None:
        """Add what the route itself makes of the application that is under way."""
        self.products.append(self.products[self._settled] + products)
        self.gains.append(self.gains[self._settled] + gain)

    def record(self, gain: float, products: int) -> None:
        """Add what a whole application has really gained, which also caps what the route made of it."""
        total = self.gains[self._settled] + gain
        claims = slice(self._settled + 1, None)
        self.gains[claims] = [min(claim, total) for claim in self.gains[claims]]
        self.gains.append(total)
        self.products.append(max(self.products[self._settled] + max(products, 1), self.products[-1]))
        self._settled = len(self.gains) - 1
        self.applications += 1

    def recent_gain(self) -> float:
        """Return the gain over the later half of the work. The first half takes the easy part of any residual."""
        return self.gains[-1] - float(np.interp(self.products[-1] / 2, self.products, self.gains))

    def recent_rate(self) -> float:
        """Return the gain for each unit of work, over its later half."""
        return max(self.recent_gain(), _LEAST_GAIN) / (max(self.products[-1] / 2, 1) * self.cost)

    def mean_rate(self) -> float:
        return max(self.gains[-1], _LEAST_GAIN) / (max(self.products[-1], 1) * self.cost)


class Verdict(Enum):
    """Why a route is left."""

    SLOW = "it was slow"
    STALLED = "it stalled"
    DEARER = "a factorisation was cheaper"
    GREW = "it grew"
    OUTDATED = "the matrix had moved too far"


@dataclass(frozen=True)
class Situation:
    """What the choice knows besides the history of the route in use.

    Attributes
    ----------
    extent
        The unknowns along the domain.
    alone
        Whether there never was another route.
    visits
        How often this one has been left for being slow.
    untried
        The prediction of the next route that deserves a trial, if any.
    best_other_rate
        The best that another route has shown.
    factorisation
        The work of a solve by the next factorisation, if one is allowed, for each of the systems to come.
    is_factorised
        Whether this route is a factorisation itself.
    spent
        The work of this solve on other routes.
    trial
        The least work for which this route is left alone.
    renewal
        If the route was built for an earlier matrix, the work of a solve with a new set-up.
    """

    extent: float
    alone: bool = False
    visits: int = 0
    untried: Prediction | None = None
    best_other_rate: float = 0.0
    factorisation: float = math.inf
    is_factorised: bool = False
    spent: float = 0.0
    trial: float = 0.0
    renewal: float | None = None


def cheapest_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Return the order in which to try routes."""
    return sorted(candidates, key=lambda candidate: (candidate.reserve, candidate.prediction.work(USUAL_DIGITS)))


def verdict(history: RouteHistory, needed: float, situation: Situation) -> Verdict | None:
    """Return why to leave a route that still has to gain what is ``needed``, if there is a reason."""
    if len(history.products) < TRIAL_POINTS:
        return None
    if situation.renewal is not None:
        return Verdict.OUTDATED if _is_dearer_than_renewal(history, needed, situation.renewal) else None
    if _is_dearer_than_factorising(history, needed, situation):
        return Verdict.DEARER
    if situation.is_factorised:
        has_stalled = len(history.products) > FACTORS_STALL_POINTS and history.recent_gain() < math.log(2)
        return Verdict.STALLED if has_stalled else None
    if history.work < TRIAL_WORK:
        return None
    if _has_stalled(history, situation):
        return Verdict.STALLED
    if history.work >= max(_stint(situation.visits), situation.trial) and _is_outrun(history, needed, situation):
        return Verdict.SLOW
    return None


def factorisation_repays(factorisation: Prediction, work: float, solves: float) -> bool:
    """Return whether to factorise for so many more solves, each of which would otherwise take this work."""
    return solves * (work - USUAL_DIGITS * factorisation.work_per_digit) > factorisation.setup


def expected_rate(history: RouteHistory, needed: float, visits: int) -> float:
    """Return the rate to expect of a slow route if it is taken up again.

    An iteration may be on its plateau, unless it has broken down and been restarted already. It is then taken to
    finish within two of its next stints.
    """
    rate = history.recent_rate()
    alive = visits == 0 or history.gains[-1] > ALIVE_GAIN
    if history.iterates and history.applications <= 1 and alive:
        return max(rate, needed / (2 * _stint(visits + 1)))
    return rate


def _stint(visits: int) -> float:
    """Return the work for which a route is left alone."""
    return TRIAL_WORK * float(STINT_GROWTH) ** visits


def _has_stalled(history: RouteHistory, situation: Situation) -> bool:
    points = len(history.products)
    if situation.alone:
        return points > LONE_STALL_POINTS and history.recent_gain() < LONE_STALL_GAIN
    patience = max(STALL_PRODUCTS, STALL_CROSSINGS * situation.extent)
    waited = points > STALL_POINTS and history.products[-1] > patience
    breaking_down = history.applications > STALL_APPLICATIONS and history.products[-1] < STALL_PRODUCTS
    halved = history.recent_gain() >= math.log(2)
    return (waited or breaking_down) and not halved


def _rate(history: RouteHistory) -> float:
    if history.iterates:  # Its residual falls by fits and starts.
        return max(history.recent_rate(), history.mean_rate())
    return history.recent_rate()


def _is_dearer_than_factorising(history: RouteHistory, needed: float, situation: Situation) -> bool:
    """Return whether the whole solve would cost more than the factorisation, and is not nearly done."""
    spent = situation.spent + history.work
    affordable = max(situation.factorisation - spent, NEARLY_DONE_SHARE * situation.factorisation)
    return spent >= TRIAL_SHARE * situation.factorisation and needed / _rate(history) > affordable


def _is_dearer_than_renewal(history: RouteHistory, needed: float, renewal: float) -> bool:
    if history.work < RENEWAL_PATIENCE * renewal:
        return False
    remaining = needed / (RENEWAL_SPEEDUP * history.recent_rate())
    return history.work + remaining > RENEWAL_LIMIT * renewal


def _is_outrun(history: RouteHistory, needed: float, situation: Situation) -> bool:
    rate = _rate(history)
    remaining = needed / rate
    if remaining < NEARLY_DONE_WORK:
        return False
    rival = situation.untried
    if rival is None:
        return situation.best_other_rate > CLEAR_LEAD * rate
    if rival.firm and remaining > FIRM_LEAD * rival.work(needed / math.log(10)):
        return True
    predicted_faster = rival.work_per_digit < math.log(10) / rate
    trials = TRIALS_IF_PREDICTED_FASTER if predicted_faster else TRIALS_IF_PREDICTED_SLOWER
    return remaining > trials * (rival.setup + TRIAL_WORK)
