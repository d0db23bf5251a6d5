"""The choice of route, as a rule on plain numbers.

A factorisation's cost is known, so it sets one *budget* for all that is spent on iterations that do not finish: their
set-ups, their trials and the look at the matrix. Within that budget FCI starts on the iteration with the least
predicted work, and then goes by what it measures. After the budget it factorises, unless iterating is nearly done.

A *gain* is the natural logarithm of a reduction of the residual, and a *rate* is a gain for each unit of work.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..routes.costs import USUAL_DIGITS, Prediction
from ..routes.route import Candidate

# The budget, as a share of the cheapest factorisation. That takes from half of an LU's time to nearly all of it.
BUDGET_SHARE = 0.25
NEARLY_DONE_SHARE = 0.5  # An iteration that needs no more than this share of a factorisation may always finish.
GRACE_SHARE = 0.1  # A route that starts on a plateau gets this share beyond its set-up, whatever the budget.
HOPE = 1.5  # Predictions are rough, so an iteration is tried even if it is predicted to take so many factorisations.
FIRM_SHARE = 0.7  # An iteration with a firm prediction below this share of a factorisation needs no budget.
# The factorisation's cost is first an estimate. Its package counts it once as much has been spent as that takes, if
COUNTS_LEFT = 3  # the work that is left would pay for so many counts,
MOST_MISCOUNT = 2.5  # and a factorisation might be quicker if the estimate were so many times too high.
HEDGED_SOLVES = 8  # The precision of the factors must suit so many solves, since nobody may announce them.

TRIAL_WORK = 150  # Shows what a route can do.
FIRST_LOOK = 75  # So much work may show that a factorisation is cheaper, even in one application.
USUAL_BATCH = 8  # Of many solves, only the first batch pays for a trial.
TRIAL_POINTS = 3  # A rate needs the start and two applications.
TRIALS_LEFT = 4  # Another route gets a trial if the work that is left would pay for so many,
HOPELESS_TRIALS_LEFT = 20  # or for so many, if it is predicted to be slower still.
CLEAR_LEAD = 1.5  # Measured rates are noisy too.
STINT_GROWTH = 16  # A route that is taken up again gets this much longer: an iteration speeds up only after a plateau.
ALIVE_GAIN = 0.3  # An iteration that has gained less in a long stint is not on a plateau, but lost.

# A route has stalled when the later half of its patience does not halve the residual.
STALL_POINTS = 20
STALL_PRODUCTS = 6000
STALL_CROSSINGS = 200  # Times the extent of the domain.
STALL_APPLICATIONS = 300  # An iteration that breaks down at once uses these up long before the products.
FACTORS_STALL_POINTS = 8  # Solves with factors gain at once, or never.
# With nothing to fall back on, even a crawl is worth going on with.
LONE_STALL_POINTS = 400
LONE_STALL_GAIN = 0.02
HOPELESS_PATIENCES = 2  # A solve is given up once all routes together have not halved the residual in so many.

# The factors of an earlier matrix start on a plateau, which lasts until the resonances between the two are found.
RENEWAL_PATIENCE = 0.2  # They get this share of the work of a solve with new ones.
RENEWAL_SPEEDUP = 2  # They are then expected to get so many times faster,
RENEWAL_LIMIT = 1.2  # and never get more than this share.

_LEAST_GAIN = 1e-9  # Keeps a rate positive, so that it can be divided by.
_DIGIT = math.log(10)

Rates = dict[tuple[str, str], float]  # By the identity of each candidate that has been tried.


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

    @property
    def shows_rate(self) -> bool:
        return len(self.products) >= TRIAL_POINTS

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
    HOPELESS = "no route had made progress"


class Goal(NamedTuple):
    """The ``digits`` still to gain, the ``solves`` that share a set-up, and the work that each has ``spent``."""

    digits: float = USUAL_DIGITS
    solves: int = 1
    spent: float = 0.0
    in_batches: bool = False

    def work(self, candidate: Candidate) -> float:
        """Return the predicted work of each solve on a route."""
        return candidate.prediction.work(self.digits, self.solves, self.in_batches)


@dataclass(frozen=True)
class Situation:
    """What the choice knows besides the history of the route in use.

    Attributes
    ----------
    extent
        The unknowns along the domain.
    alone
        Whether there is no other route to change to.
    visits
        How often this one has been left for being slow.
    untried
        The prediction of the next route that deserves a trial, if any.
    best_other_rate
        The best that another route has shown.
    factorisation
        The work of each solve by the next factorisation, if one is allowed.
    counting
        The work of having that counted, if it is only an estimate.
    is_factorised
        Whether this route is a factorisation of the very matrix that is solved for.
    spent
        The work of this solve so far, beside this route's applications.
    stake
        The share of the solves to come that this attempt is made on.
    fruitless
        The products of earlier routes since the residual was last halved.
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
    counting: float = math.inf
    is_factorised: bool = False
    spent: float = 0.0
    stake: float = 1.0
    fruitless: int = 0
    trial: float = 0.0
    renewal: float | None = None


def cheapest_factorisation(candidates: Sequence[Candidate], goal: Goal) -> Candidate | None:
    hedged = goal._replace(solves=max(goal.solves, HEDGED_SOLVES))
    return min(
        (each for each in candidates if each.is_factorisation and not each.reserve), key=hedged.work, default=None
    )


def choose(candidates: Sequence[Candidate], rates: Rates, goal: Goal) -> Candidate | None:
    """Return the next route: an untried iteration, or the fastest so far, or a factorisation, or a last resort."""
    factorisation = cheapest_factorisation(candidates, goal)
    ceiling = goal.work(factorisation) if factorisation else math.inf
    iterations = [each for each in candidates if not each.is_factorisation and not each.reserve]
    untried = [each for each in iterations if each.identity not in rates and _deserves_trial(each, goal, ceiling)]
    if untried:
        return min(untried, key=goal.work)

    fastest = max(iterations, key=lambda each: rates.get(each.identity, 0), default=None)
    rate = rates.get(fastest.identity, 0) if fastest else 0
    if rate and goal.spent < BUDGET_SHARE * ceiling and goal.digits * _DIGIT / rate < ceiling:
        return fastest
    return factorisation or min(candidates, key=lambda each: (each.identity in rates, goal.work(each)), default=None)


def _deserves_trial(candidate: Candidate, goal: Goal, ceiling: float) -> bool:
    work = goal.work(candidate)
    if work < FIRM_SHARE * ceiling and (candidate.prediction.firm or not goal.spent):
        return True
    at_stake = (candidate.prediction.setup + min(goal.solves, USUAL_BATCH) * TRIAL_WORK) / goal.solves
    return work < HOPE * ceiling and goal.spent + at_stake < BUDGET_SHARE * ceiling


def verdict(history: RouteHistory, needed: float, situation: Situation) -> Verdict | None:
    """Return why to leave a route that still has to gain what is ``needed``, if there is a reason."""
    if not history.shows_rate:
        return Verdict.DEARER if history.work >= FIRST_LOOK and _is_dearer(history, needed, situation) else None
    if situation.renewal is not None:
        return Verdict.OUTDATED if _is_dearer_than_renewal(history, needed, situation.renewal) else None
    if _has_stalled(history, situation):
        return Verdict.STALLED
    if _is_dearer(history, needed, situation):
        return Verdict.DEARER
    if situation.is_factorised or situation.alone:
        return None
    if fruitless_products(history, situation) > HOPELESS_PATIENCES * patience(situation.extent):
        return Verdict.HOPELESS
    has_had_trial = history.work >= max(_stint(situation.visits), situation.trial)
    return Verdict.SLOW if has_had_trial and _is_outrun(needed / _rate(history), needed, situation) else None


def is_worth_counting(history: RouteHistory, needed: float, situation: Situation) -> bool:
    if history.work < FIRST_LOOK or situation.stake * history.work < situation.counting:
        return False
    return needed / _rate(history) > max(COUNTS_LEFT * situation.counting, situation.factorisation / MOST_MISCOUNT)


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


def patience(extent: float) -> float:
    """Return the products after which a route may have stalled."""
    return max(STALL_PRODUCTS, STALL_CROSSINGS * extent)


def fruitless_products(history: RouteHistory, situation: Situation) -> int:
    """Return the products of all routes since the residual was twice what it is now."""
    halving = np.searchsorted(np.maximum.accumulate(history.gains), history.gains[-1] - math.log(2))
    return history.products[-1] - history.products[halving] + (situation.fruitless if halving == 0 else 0)


def _stint(visits: int) -> float:
    """Return the work for which a route is left alone."""
    return TRIAL_WORK * float(STINT_GROWTH) ** visits


def _has_stalled(history: RouteHistory, situation: Situation) -> bool:
    points = len(history.products)
    if situation.alone and not situation.is_factorised:
        return points > LONE_STALL_POINTS and history.recent_gain() < LONE_STALL_GAIN
    waited = points > STALL_POINTS and history.products[-1] > patience(situation.extent)
    breaking_down = history.applications > STALL_APPLICATIONS and history.products[-1] < STALL_PRODUCTS
    has_solved_often = situation.is_factorised and points > FACTORS_STALL_POINTS
    return (waited or breaking_down or has_solved_often) and history.recent_gain() < math.log(2)


def _rate(history: RouteHistory) -> float:
    if history.iterates:  # Its residual falls by fits and starts.
        return max(history.recent_rate(), history.mean_rate())
    return history.recent_rate()


def _is_dearer(history: RouteHistory, needed: float, situation: Situation) -> bool:
    """Return whether the budget is spent, and a factorisation should finish sooner than this route."""
    if history.work < min(situation.trial, GRACE_SHARE * situation.factorisation):
        return False
    spent = situation.spent + situation.stake * history.work
    affordable = max(situation.factorisation - spent, NEARLY_DONE_SHARE * situation.factorisation)
    return spent >= BUDGET_SHARE * situation.factorisation and needed / _rate(history) > affordable


def _is_dearer_than_renewal(history: RouteHistory, needed: float, renewal: float) -> bool:
    remaining = needed / (RENEWAL_SPEEDUP * history.recent_rate())
    return history.work >= RENEWAL_PATIENCE * renewal and history.work + remaining > RENEWAL_LIMIT * renewal


def _is_outrun(remaining: float, needed: float, situation: Situation) -> bool:
    """Return whether another route should finish sooner than the ``remaining`` work of this one."""
    rival = situation.untried
    if rival is None:
        return remaining > TRIALS_LEFT * TRIAL_WORK and remaining * situation.best_other_rate > CLEAR_LEAD * needed
    predicted = rival.work(needed / _DIGIT)
    if rival.firm:
        return remaining > CLEAR_LEAD * predicted
    trials = TRIALS_LEFT if predicted - rival.setup < remaining else HOPELESS_TRIALS_LEFT
    return remaining > trials * (rival.setup + TRIAL_WORK)
