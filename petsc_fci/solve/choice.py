"""The choice of route, as a rule on plain numbers.

A factorisation's cost is known, so it sets one *budget* for all that is spent on iterations that do not finish: their
set-ups, their trials and the look at the matrix. Within that budget FCI starts on the iteration with the least
predicted work, and then goes by what it measures. After the budget it factorises, unless iterating is nearly done.

A *gain* is the natural logarithm of a reduction of the residual, and a *rate* is a gain for each unit of work.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..routes.costs import USUAL_DIGITS, Prediction
from ..routes.route import Candidate

# Iterations that do not finish may spend this share of the work of a factorisation.
BUDGET_OVER_FACTORISATION = 0.25
# After that, an iteration still finishes if its remaining work is at most this share of a factorisation.
NEARLY_DONE_OVER_FACTORISATION = 0.5
# A route may start on a plateau, so beyond its set-up it gets this share of a factorisation whatever the budget.
GRACE_OVER_FACTORISATION = 0.1
# Predictions are rough, so an iteration is tried unless it is predicted to take more than this many factorisations.
MAX_PREDICTED_OVER_FACTORISATION = 1.5
# An iteration that is predicted to take less than this share of a factorisation may overrun the budget with its set-up.
LIKELY_WINNER_OVER_FACTORISATION = 0.7
# This much work shows the rate of an iteration.
TRIAL_WORK = 150
# An iteration is left for another once its remaining work is this many times that of the other.
REMAINING_OVER_RIVAL = 2
# A route that is taken up again gets this many times its earlier trial, since a Krylov method starts on a plateau.
RETURN_OVER_EARLIER_TRIAL = 16
# One trial serves a batch of this many solves. The precision of factors is chosen for at least as many.
USUAL_BATCH = 8
# A route has stalled once this many products, of any routes, have not halved the residual.
STALL_PRODUCTS = 12_000
# On a long domain it takes this many products for each unknown along it.
STALL_PRODUCTS_PER_EXTENT = 400
# A stall is never declared on fewer samples of the residual. Factors, which gain at once or never, get no more.
STALL_SAMPLES = 8

_OUTER_PRODUCTS = 10  # The outer iteration costs as much as this, even if the route breaks down at once.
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
        return len(self.products) > 2  # noqa: PLR2004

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
        self.products.append(max(self.products[self._settled] + max(products, _OUTER_PRODUCTS), self.products[-1]))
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
    keeps_route
        Whether the host wants this route kept for as long as it makes any progress.
    visits
        How often this one has been left for being slow.
    rival
        What is expected of the best other iteration that deserves a trial, if any.
    factorisation
        The work of each solve by the next factorisation, if one is allowed.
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
    keeps_route: bool = False
    visits: int = 0
    rival: Prediction | None = None
    factorisation: float = math.inf
    is_factorised: bool = False
    spent: float = 0.0
    stake: float = 1.0
    fruitless: int = 0
    trial: float = 0.0
    renewal: float | None = None


def cheapest_factorisation(candidates: Sequence[Candidate], goal: Goal) -> Candidate | None:
    hedged = goal._replace(solves=max(goal.solves, USUAL_BATCH))
    return min(
        (each for each in candidates if each.is_factorisation and not each.reserve), key=hedged.work, default=None
    )


def expected(candidate: Candidate, rates: Rates) -> Prediction:
    """Return the prediction, with the measured rate in it if the route has been tried."""
    if candidate.identity not in rates:
        return candidate.prediction
    return replace(candidate.prediction, work_per_digit=_DIGIT / rates[candidate.identity], batch_share=1)


def best_iteration(candidates: Sequence[Candidate], rates: Rates, goal: Goal) -> Candidate | None:
    """Return the iteration with the least expected work, of those that the budget allows."""
    factorisation = cheapest_factorisation(candidates, goal)
    ceiling = goal.work(factorisation) if factorisation else math.inf
    budget = BUDGET_OVER_FACTORISATION * ceiling - goal.spent

    def work(candidate: Candidate) -> float:
        return expected(candidate, rates).work(goal.digits, goal.solves, goal.in_batches)

    def deserves_trial(candidate: Candidate) -> bool:
        if work(candidate) < LIKELY_WINNER_OVER_FACTORISATION * ceiling:
            return budget > 0
        at_stake = (candidate.prediction.setup + min(goal.solves, USUAL_BATCH) * TRIAL_WORK) / goal.solves
        return work(candidate) < MAX_PREDICTED_OVER_FACTORISATION * ceiling and at_stake < budget

    iterations = [each for each in candidates if not each.is_factorisation and not each.reserve]
    return min(filter(deserves_trial, iterations), key=work, default=None)


def choose(candidates: Sequence[Candidate], rates: Rates, goal: Goal) -> Candidate | None:
    """Return the next route: an iteration, or a factorisation, or a last resort."""
    chosen = best_iteration(candidates, rates, goal) or cheapest_factorisation(candidates, goal)
    return chosen or min(candidates, key=lambda each: (each.identity in rates, goal.work(each)), default=None)


def verdict(history: RouteHistory, needed: float, situation: Situation) -> Verdict | None:
    """Return why to leave a route that still has to gain what is ``needed``, if there is a reason."""
    if _has_stalled(history, situation):
        return Verdict.STALLED
    remaining = needed / rate_of(history)
    if _is_dearer(history, remaining, situation):
        return Verdict.DEARER if situation.renewal is None else Verdict.OUTDATED
    rival = situation.rival
    if rival is None or situation.is_factorised or situation.keeps_route or situation.renewal is not None:
        return None
    trial = max(TRIAL_WORK * RETURN_OVER_EARLIER_TRIAL**situation.visits, situation.trial)
    has_had_trial = history.shows_rate and history.work >= trial
    return Verdict.SLOW if has_had_trial and remaining > REMAINING_OVER_RIVAL * rival.work(needed / _DIGIT) else None


def fruitless_products(history: RouteHistory, situation: Situation) -> int:
    """Return the products of all routes since the residual was twice what it is now."""
    halving = np.searchsorted(np.maximum.accumulate(history.gains), history.gains[-1] - math.log(2))
    return history.products[-1] - history.products[halving] + (situation.fruitless if halving == 0 else 0)


def _has_stalled(history: RouteHistory, situation: Situation) -> bool:
    if len(history.products) <= STALL_SAMPLES:
        return False
    if situation.is_factorised:
        return history.recent_gain() < math.log(2)
    patience = max(STALL_PRODUCTS, STALL_PRODUCTS_PER_EXTENT * situation.extent)
    return history.work >= max(TRIAL_WORK, situation.trial) and fruitless_products(history, situation) > patience


def rate_of(history: RouteHistory) -> float:
    if history.iterates:  # Its residual falls by fits and starts.
        return max(history.recent_rate(), history.mean_rate())
    return history.recent_rate()


def _is_dearer(history: RouteHistory, remaining: float, situation: Situation) -> bool:
    """Return whether the budget is spent, and a factorisation or a new set-up should finish sooner than this route."""
    ceiling = situation.factorisation if situation.renewal is None else situation.renewal
    if history.work < min(max(situation.trial, TRIAL_WORK), GRACE_OVER_FACTORISATION * ceiling):
        return False
    spent = situation.spent + situation.stake * history.work
    return spent >= BUDGET_OVER_FACTORISATION * ceiling and remaining > NEARLY_DONE_OVER_FACTORISATION * ceiling
