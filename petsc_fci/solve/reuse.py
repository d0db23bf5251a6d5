"""All that outlives a solve. It may save time, and must never cost much.

The factors of one matrix are an approximate inverse of those that follow, and take more solves the further these
have moved. The work for a matrix is least on average if the factors are renewed as soon as one matrix takes more
than that average.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..linalg.collectives import Collectives
from ..linalg.factors import SymbolicFactorCache
from ..linalg.matrix import Matrix
from ..linalg.pattern import Pattern, fingerprint_of
from ..routes.problem import Problem
from ..routes.route import Candidate, RouteMode
from .accuracy import Sensitivity
from .choice import Goal
from .earlier import EarlierSolutions, ReuseBudget
from .ranking import Lessons

_CAUTION = 0.7  # A set-up may take only this share of its prediction.
_AGEING = 1.2  # The next solve takes about so many times the work of the latest.

_LESSON_SETUPS = 16  # What the routes have shown holds for so many later matrices,
_ALIKE = 1.5  # if their bounds and their damping stay within this factor.
_UNDAMPED = 1e-9  # Of the spectrum's width. Less damping is as good as none.
_BATCH = 4  # So many right-hand sides share most of what a batch can save.


class Renewal:
    """The work since the latest set-up. All work is for one system, and a set-up is shared among those of a matrix."""

    def __init__(self) -> None:
        self._budget = ReuseBudget()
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
        self._budget.record(solves * work + (0 if self._solves else setup), saving=0)
        self._setup = _CAUTION * setup
        self._fresh_solve = work
        self._count(solves, work)

    def record_outdated(self, solves: int, work: float, finished: bool) -> None:
        """Take in solves with a later matrix. Work that has not ``finished`` them counts as lost."""
        saving = self.alternative(solves) - work if finished else -work
        self._budget.record(solves * work, solves * saving)
        self._count(solves, work)

    def alternative(self, solves: int) -> float:
        """Return the work of each of some solves after a new set-up."""
        return self._fresh_solve + self._setup / max(solves, self._most_solves)

    @property
    def is_due(self) -> bool:
        if not self._solves or self._budget.balance < 0:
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

    def announce(self, solves: int, together: bool) -> None:
        self.announced = max(self.announced, solves)
        self.in_batches = together and solves >= _BATCH

    def restart(self) -> None:
        """Take in a new set-up for the same matrix. The solves that are announced still stand."""
        self.done = 0
        self.latest_work = None

    def record(self, solves: int, work: float) -> None:
        """Take in some solves, each of which took this work. One that started from its answer does not count."""
        if work:
            self.done += solves
            self.announced = max(self.announced - solves, 0)
            self.latest_work = work

    def goal(self, digits: float) -> Goal:
        return Goal(digits, max(self.announced, 1), in_batches=self.in_batches)

    def is_repaid_by(self, factorisation: Candidate, digits: float, allowance: float) -> bool:
        """Return whether to factorise before the next solve.

        That is so if the announced solves repay it, or if the solves so far and the next take an ``allowance`` more
        than they would with factors.
        """
        if self.latest_work is None:
            return False
        saving = self.latest_work - factorisation.prediction.work(digits, math.inf, self.in_batches)
        return self.announced * saving > factorisation.prediction.setup or (self.done + 1) * saving > allowance


class Reuse:
    """The one owner of what a solve leaves to later ones, with the same matrix or with another of its size.

    Attributes
    ----------
    demand
        The solves that the latest matrix is asked for.
    """

    def __init__(self) -> None:
        self.demand = Demand()
        self.renewal = Renewal()
        self._lessons = Lessons()
        self._taught_by: tuple[Pattern, int, np.ndarray] | None = None
        self._patterns: dict[str, Pattern] = {}
        self._factor_caches: dict[RouteMode, SymbolicFactorCache] = {}
        # These two are by whether they are of transposed solves.
        self._earlier: dict[bool, EarlierSolutions] = {}
        self._sensitivities: dict[bool, tuple[tuple, Sensitivity]] = {}

    def pattern(self, matrix: Matrix, role: str) -> Pattern:
        """Return the pattern of a matrix that is about to be set up: that of the last in this role, if it fits."""
        fingerprint = fingerprint_of(matrix)
        pattern = self._patterns.get(role)
        if pattern is None or not matrix.ranks.all(pattern.fingerprint == fingerprint):
            pattern = self._patterns[role] = Pattern(fingerprint)
        pattern.setups += 1
        return pattern

    def lessons(self, problem: Problem) -> Lessons:
        """Return what the routes have shown on matrices like this one, which is nothing if it is of another kind."""
        analysis = problem.analysis
        pattern = problem.structure.pattern
        damping = analysis.matrix.ranks.sum(np.abs(analysis.operator.damping)) / analysis.matrix.size
        traits = np.array([analysis.box.width, damping / analysis.box.width + _UNDAMPED])
        if self._taught_by is not None and problem.settings["history"] != 0:
            old_pattern, setups, old_traits = self._taught_by
            is_alike = np.abs(np.log(traits / old_traits)).max() < math.log(_ALIKE)
            if pattern is old_pattern and pattern.setups < setups + _LESSON_SETUPS and is_alike:
                return self._lessons
        self._lessons = Lessons()
        self._taught_by = pattern, pattern.setups, traits
        return self._lessons

    def factor_cache(self, mode: RouteMode) -> SymbolicFactorCache:
        return self._factor_caches.setdefault(mode, SymbolicFactorCache())

    def earlier_solutions(self, transposed: bool, most: int | None) -> EarlierSolutions:
        return self._earlier.setdefault(transposed, EarlierSolutions(most))

    def sensitivity(
        self, ranks: Collectives, transposed: bool, state: tuple, find: Callable[[Sensitivity | None], Sensitivity]
    ) -> Sensitivity:
        """Return what the solves have shown of the matrix in this ``state``, or else ``find`` it from the last."""
        known_state, sensitivity = self._sensitivities.get(transposed, (None, None))
        if sensitivity is None or ranks.any(state != known_state):
            sensitivity = find(sensitivity)
            self._sensitivities[transposed] = state, sensitivity
        return sensitivity

    @property
    def kept_solutions(self) -> int:
        return sum(map(len, self._earlier.values()))

    def next_matrix(self) -> None:
        """Take in that the host's matrix has changed."""
        self.demand = Demand()
        self.renewal.next_matrix()

    def destroy(self) -> None:
        for cache in self._factor_caches.values():
            cache.clear()
