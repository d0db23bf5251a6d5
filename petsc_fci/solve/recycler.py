"""All that outlives a solve. It may save time, and must never cost much.

The factors of one matrix are an approximate inverse of those that follow, and take more solves the further these
have moved. The work for a matrix is least on average if the factors are renewed as soon as one matrix takes more
than that average.
"""

import math
from collections.abc import Callable

import numpy as np

from ..linalg.collectives import Collectives
from ..linalg.factors import SymbolicFactorCache
from ..linalg.matrix import Matrix
from ..linalg.pattern import Pattern, fingerprint_of
from ..routes.problem import Problem
from ..routes.route import FLEXIBLE, RouteMode
from .accuracy import Sensitivity
from .directions import SlowDirections
from .earlier import EarlierSolutions, ReuseBudget
from .policy import Demand, Lessons, RoutePolicy
from .shortlist import Study

_CAUTION = 0.7  # A set-up may take only this share of its prediction.
_AGEING = 1.2  # The next solve takes about this many times the work of the latest.

_LESSON_SETUPS = 16  # What the routes have shown holds for this many later matrices,
_ALIKE = 1.5  # if their bounds and their damping stay within this factor.
_UNDAMPED = 1e-9  # Of the spectrum's width. Less damping is as good as none.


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


class Direction:
    """What the solves in one direction leave: solutions, slow directions, and signs of the error."""

    def __init__(self, most_solutions: int | None) -> None:
        self.solutions = EarlierSolutions(most_solutions)
        self.slow_directions = SlowDirections()
        self._sensitivity: Sensitivity | None = None
        self._state: tuple | None = None

    def sensitivity(
        self, ranks: Collectives, state: tuple, find: Callable[[Sensitivity | None], Sensitivity]
    ) -> Sensitivity:
        """Return what the solves have shown of the matrix in this ``state``, or else ``find`` it from the last."""
        if self._sensitivity is None or ranks.any(state != self._state):
            self._sensitivity = find(self._sensitivity)
            self._state = state
        return self._sensitivity


class Recycler:
    """The one owner of what a solve leaves to later ones, with the same matrix or with another of its size.

    Attributes
    ----------
    demand
        The solves that the latest matrix is asked for.
    """

    def __init__(self, most_solutions: int | None = None, promised_solves: int = 0) -> None:
        self.forward = Direction(most_solutions)
        self.transpose = Direction(most_solutions)
        self.demand = Demand(promised_solves)
        self.renewal = Renewal()
        self._lessons = Lessons()
        self._taught_by: tuple[Pattern, int, np.ndarray] | None = None
        self._patterns: dict[str, Pattern] = {}
        self._factor_caches: dict[RouteMode, SymbolicFactorCache] = {}

    def pattern(self, matrix: Matrix, role: str) -> Pattern:
        """Return the pattern of a matrix that is about to be set up: that of the last in this role, if it fits."""
        fingerprint = fingerprint_of(matrix)
        pattern = self._patterns.get(role)
        if pattern is None or not matrix.ranks.all(pattern.fingerprint == fingerprint):
            pattern = self._patterns[role] = Pattern(fingerprint)
        pattern.record_setup()
        return pattern

    def next_policy(self, study: Study) -> RoutePolicy:
        """Take in a new set-up of the solver, and return its policy."""
        self.renewal.restart()
        return RoutePolicy(study, FLEXIBLE, self._lessons_for(study.first_shortlist(FLEXIBLE).problem), self.demand)

    def _lessons_for(self, problem: Problem) -> Lessons:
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

    @property
    def kept_solutions(self) -> int:
        return len(self.forward.solutions) + len(self.transpose.solutions)

    @property
    def kept_directions(self) -> int:
        return len(self.forward.slow_directions) + len(self.transpose.slow_directions)

    def next_matrix(self) -> None:
        """Take in that the host's matrix has changed."""
        self.forward.slow_directions.forget()
        self.transpose.slow_directions.forget()
        self.demand.clear()
        self.renewal.next_matrix()

    def destroy(self) -> None:
        for cache in self._factor_caches.values():
            cache.clear()
