"""All that outlives a solve.

It is an approximate inverse of each, and takes more solves the further they have moved. The work for a matrix is least
on average if it is renewed as soon as one matrix takes more than that average.
"""

from dataclasses import dataclass, field

from ..linalg.factors import Shelf
from ..linalg.matrix import Matrix
from ..linalg.pattern import Pattern
from ..routes.route import Candidate, Prediction
from .choice import USUAL_DIGITS
from .shortlist import Rates

_ALLOWANCE = 0.015  # The share of all work that one gamble may lose.
_OVERDRAFT = 0.25  # Of the dearest solve.

_CAUTION = 0.7  # A set-up may take only this share of its prediction.
_AGEING = 1.2  # The next solve takes about so many times the work of the latest.

_BATCH = 6  # So many right-hand sides fill most of the lanes of a kernel.


@dataclass
class Ledger:
    """The ``balance`` is what it may still lose, in work.

    That is never more than the work of the dearest solve, or an old gain would hide a new loss for a long time.
    """

    balance: float = 0.0
    _dearest: float = 0.0

    @property
    def is_overdrawn(self) -> bool:
        """Whether it has lost more than even a promising start may."""
        return self.balance < -_OVERDRAFT * self._dearest

    def record(self, work: float, saving: float) -> None:
        """Take in the work of a solve, and how much less that was for the gamble. A loss is negative."""
        self._dearest = max(self._dearest, work)
        self.balance = min(self.balance + _ALLOWANCE * work + saving, self._dearest)


class Renewal:
    """The work since the latest set-up. All work is for one system, and a set-up is shared among those of a matrix."""

    def __init__(self) -> None:
        self._ledger = Ledger()
        self.restart()

    def restart(self) -> None:
        """Take in a new set-up."""
        self._setup = 0.0
        self._fresh_solve = 0.0  # The latest on the matrix that was set up.
        self._latest_solve = 0.0
        self._total = 0.0
        self._solves = 0
        self._solves_of_matrix = 0
        self._most_solves = 1  # That any one matrix has had.

    def next_matrix(self) -> None:
        self._solves_of_matrix = 0

    def _count(self, solves: int, work: float) -> None:
        self._latest_solve = work
        self._total += solves * work
        self._solves += solves
        self._solves_of_matrix += solves
        self._most_solves = max(self._most_solves, self._solves_of_matrix)

    def record_fresh(self, solves: int, work: float, setup: float) -> None:
        """Take in solves with the matrix that was set up."""
        self._ledger.record(solves * work + (0 if self._solves else setup), saving=0)
        self._setup = _CAUTION * setup
        self._fresh_solve = work
        self._count(solves, work)

    def record_outdated(self, solves: int, work: float, finished: bool) -> None:
        """Take in solves with a later matrix. Work that has not ``finished`` them counts as lost."""
        saving = self.alternative(solves) - work if finished else -work
        self._ledger.record(solves * work, solves * saving)
        self._count(solves, work)

    def alternative(self, solves: int) -> float:
        """Return the work of each of some solves after a new set-up."""
        return self._fresh_solve + self._setup / max(solves, self._most_solves)

    @property
    def is_due(self) -> bool:
        if not self._solves or self._ledger.balance < 0:
            return True
        average = (self._setup + self._total) / self._solves
        return _AGEING * self._latest_solve > min(average, self.alternative(1))


@dataclass
class Demand:
    """The solves that are ``done``, those that are ``announced``, and the work of the latest on the route in use."""

    done: int = 0
    announced: int = 0
    in_batches: bool = False
    latest_work: float | None = None

    @property
    def likely(self) -> int:
        """The solves to come: those announced, or as many again as have been."""
        return max(self.announced, self.done, 1)

    def announce(self, solves: int, together: bool) -> None:
        self.announced = max(self.announced, solves)
        self.in_batches = together and solves >= _BATCH

    def record(self, solves: int, work: float) -> None:
        """Take in some solves, each of which took this work. One that started from its answer does not count."""
        if work:
            self.done += solves
            self.announced = max(self.announced - solves, 0)
            self.latest_work = work

    def share(self, candidate: Candidate) -> float:
        """Return the share of a route's usual work that each of the announced solves should take."""
        return candidate.batch_share if self.in_batches else 1

    def work_of_each(self, candidate: Candidate, is_built: bool) -> float:
        """Return what each of the likely solves should take on the route in use."""
        if self.latest_work is not None:
            return self.latest_work
        prediction = candidate.prediction
        setup = 0 if is_built else prediction.setup
        return USUAL_DIGITS * prediction.work_per_digit * self.share(candidate) + setup / self.likely

    def shared(self, prediction: Prediction) -> float:
        """Return the work of one solve on another route, whose set-up the announced ones share."""
        return USUAL_DIGITS * prediction.work_per_digit + prediction.setup / max(self.announced, 1)


@dataclass
class Experience:
    """Its owner has to clear the shelf."""

    rates: Rates = field(default_factory=dict)
    pattern: Pattern | None = None
    setups: int = 0  # With that pattern.
    has_factors: bool = False  # Whether the latest solve's route has. The next is then unlikely to need close bounds.
    shelf: Shelf = field(default_factory=Shelf)
    renewal: Renewal = field(default_factory=Renewal)

    def meet(self, matrix: Matrix) -> None:
        """Take in a matrix that is about to be set up."""
        if self.pattern is not None and not self.pattern.fits(matrix):
            self.pattern = None
            self.setups = 0
            self.has_factors = False
        self.setups += 1
        self.renewal.restart()
