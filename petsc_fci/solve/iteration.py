"""The state of one system in the flexible solve.

The iteration is GMRES in its "simpler" form, which keeps orthonormal images ``A y`` and so has the residual at hand.

Whatever needs products with the matrix is a generator, so that `in_step` can make those of many systems together.
"""

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TypeVar

import numpy as np

from ..linalg.basis import Pairs
from ..linalg.execution import Block
from ..linalg.matrix import Matrix
from ..runtime import event
from .accuracy import Accuracy, Sensitivity
from .statistics import Sample

# The reduction down to which a cycle's own residual can be believed, by the precision of its basis.
_TRUSTED_SINGLE = 2e-6
_TRUSTED_DOUBLE = 1e-13

_JUST_INSIDE = 0.999  # Of the target, so that the recomputed residual is inside too.
_SLOW = 0.5  # A correction has gained little if it leaves more of the residual.
_HARDLY_MOVED = 0.9  # A residual that keeps this much of its norm would give the same correction again.

# A cycle is fruitless if its recomputed residual has neither fallen by a share nor kept near to its own estimate.
_FRUITFUL_SHARE = 0.5
_DRIFT = 1.5
_FRUITLESS_CYCLES = 2
# If the recomputed residual is this many times the estimate, some earlier solutions of the cycle are tried too.
_SPOILT = 100
_EARLIER_TRIALS = 7

_LATE = 10  # The steps that have made the last reduction by this factor show what the residual still hides.
_ROUNDING = 2e-15  # Of the terms of a product, if they have random signs.
_ROUNDING_SLACK = 10  # This many times more is put down to rounding after each fruitless cycle.

Projection = Callable[[np.ndarray], None]
Value = TypeVar("Value")
Task = Generator[tuple[np.ndarray, np.ndarray], None, Value]  # It yields a vector, and where its image is wanted.


@dataclass(frozen=True)
class Equation:
    """The matrix to multiply by, and how to remove any null space from a solution and from a residual.

    A product that is not ``complex_linear`` is linear over the reals, as that of any real form is. With no
    ``sensitivity``, a solve answers only for its residual.
    """

    matrix: Matrix
    multiplies_transposed: bool = False
    from_solution: Projection | None = None
    from_residual: Projection | None = None
    complex_linear: bool = True
    sensitivity: Sensitivity | None = None

    @property
    def weights(self) -> np.ndarray | None:
        return None if self.sensitivity is None else self.sensitivity.weights

    def mult_block(self, xs: Block, ys: Block) -> None:
        self.matrix.mult_block(xs, ys, self.multiplies_transposed)
        if self.from_residual is not None:
            for y in ys:
                self.from_residual(y)

    def mult_weighted(self, xs: Block | np.ndarray, ys: np.ndarray) -> None:
        """Store the weighted image of each ``x`` in a row of ``ys``."""
        self.mult_block(list(xs), list(ys))
        if self.weights is not None:
            ys *= self.weights

    def remove_null_space(self, x: np.ndarray) -> None:
        if self.from_solution is not None:
            self.from_solution(x)


def in_step(equation: Equation, tasks: Iterable[Task[Value]]) -> list[Value]:
    """Run some tasks to their ends, with one block product for each round, and return what they return."""
    running = dict(enumerate(tasks))
    values = {}
    while running:
        wanted = []
        for index, task in list(running.items()):
            try:
                wanted.append(next(task))
            except StopIteration as end:
                values[index] = end.value
                del running[index]
        equation.mult_block([x for x, _ in wanted], [y for _, y in wanted])
    return [values[index] for index in sorted(values)]


@dataclass(frozen=True)
class System:
    """``A x = b``, to be solved to the `Accuracy` that goes with ``target``. With ``guess`` it starts from ``x``."""

    b: np.ndarray
    x: np.ndarray
    target: float
    guess: bool = False


class End(Enum):
    """Why a solve has ended, from the best to the worst."""

    CONVERGED = "it converged"
    ACCURATE = "its error is within the tolerance, and rounding keeps its residual above that"
    STOPPED = "its monitor has stopped it"
    ROUNDING = "rounding allows no more; the tolerance is too tight, or the matrix singular or nearly so"
    STALLED = "no route makes progress; the matrix may be singular or nearly so"

    @property
    def is_solved(self) -> bool:
        return self in (End.CONVERGED, End.ACCURATE)


class Iteration:
    """One system, from its `start` on. Its residual and images carry any weights.

    Attributes
    ----------
    correction
        Where a route puts its next one, for `absorb`. In between it is work space.
    slow_direction
        A copy of the latest correction, if that has gained little.
    accuracy
        That of the solution so far. Its norms are recomputed at the end of a cycle, and otherwise the cycle's own.
    size
        The norm of the right-hand side.
    """

    def __init__(self, equation: Equation, system: System) -> None:
        self._equation = equation
        self._system = system
        self._weights = equation.weights
        self._sensitivity = equation.sensitivity or Sensitivity()
        self._ranks = equation.matrix.ranks
        self._basis: tuple[int, bool] | None = None
        self._components: list[complex] = []
        self._image: np.ndarray | None = None  # The latest, kept only if the residual hardly moved.
        self._fruitless = 0
        self._owes_correction = False
        self.correction = np.empty_like(system.b)
        self.slow_direction: np.ndarray | None = None

        self._residual = self._weighted(system.b.copy())
        self._weighted_size = self._ranks.norm(self._residual)
        self.size = self._plain_norm(self._weighted_size)
        self.accuracy = Accuracy(equation.sensitivity, system.target, self.size, self._weighted_size)

    @property
    def norm(self) -> float:
        return self.accuracy.norm

    @property
    def excess(self) -> float:
        return self.accuracy.excess

    @property
    def _minimised(self) -> float:
        return self.accuracy.weighted_norm

    @property
    def _norms(self) -> np.ndarray:
        return np.array([self.norm, self._minimised])

    @property
    def weighted_residual(self) -> np.ndarray:
        return self._residual

    @property
    def has_met_rounding(self) -> bool:
        return self._fruitless > 0

    def forget_rounding(self) -> None:
        self._fruitless = 0

    @property
    def is_in_cycle(self) -> bool:
        return bool(self._components)

    @property
    def end(self) -> End | None:
        """Why it is over, if it is. It may go on again once another system has shown the matrix to be softer."""
        if self._components:
            return None
        if self.excess <= 1:
            if self._owes_correction and self.accuracy.needs_correction:
                return None
            return End.CONVERGED if self.accuracy.meets_target else End.ACCURATE
        if self._fruitless >= _FRUITLESS_CYCLES or not math.isfinite(self.norm):
            return End.ROUNDING
        return None

    def start(self) -> Task[None]:
        system = self._system
        if system.guess:
            self._equation.remove_null_space(system.x)
            yield from self._recompute(system.x)
            yield from self._measure_rounding()
        else:
            system.x[:] = 0
            self.accuracy.measure_solution(0, self._weighted_size)
        self._least_norms = self._norms
        self._start_cycle()

    def prepare_for_factors(self) -> Task[None]:
        """Prepare for factors of the matrix itself.

        Another route's iterate with no correct digit is dropped, since its soft modes may dwarf the solution.
        """
        self._owes_correction = True
        if self.end is not None or not self.accuracy.error >= 1 or not self._has_moved:
            return
        self._components = []
        self._fruitless = 0
        self._system.x[:] = 0
        yield from self._recompute(self._system.x)
        self.accuracy.measure_rounding(0, 0)
        self._least_norms = self._norms
        self._start_cycle()

    @property
    def _has_moved(self) -> bool:
        return self._minimised != self._weighted_size

    def use_basis(self, directions: int, single: bool) -> Task[None]:
        """Store a given number of directions from now on, in single or in double precision. `absorb` needs that."""
        if self._basis == (directions, single):
            return
        if self._components:
            yield from self.end_cycle()
        if self.end is None:
            self._fruitless = 0
        self._basis = directions, single
        self._pairs = Pairs(self._ranks, len(self._system.b), directions, single, not self._equation.complex_linear)
        self._trusted = _TRUSTED_SINGLE if single else _TRUSTED_DOUBLE

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        if self._weights is not None:
            values *= self._weights
        return values

    def _plain_norm(self, minimised: float) -> float:
        return minimised if self._weights is None else self._ranks.norm(self._residual / self._weights)

    def _measure(self, minimised: float) -> None:
        """Take in the norm of the weighted residual."""
        self.accuracy.measure_residual(self._plain_norm(minimised), minimised)

    def _recompute(self, x: np.ndarray) -> Task[None]:
        with event("FCIVerify"):
            yield x, self._residual
            np.subtract(self._system.b, self._residual, out=self._residual)
        self._measure(self._ranks.norm(self._weighted(self._residual)))
        self.accuracy.measure_solution(self._ranks.norm(x), self._minimised)

    def _measure_rounding(self) -> Task[None]:
        """Find what rounding leaves of the residual, if that matters. With random signs, no terms of a row cancel."""
        accuracy = self.accuracy
        if not accuracy.may_be_rounding:
            return
        terms = np.empty_like(self._residual)
        yield self._system.x * self._equation.matrix.noise(0), terms
        share = _ROUNDING * _ROUNDING_SLACK**self._fruitless
        accuracy.measure_rounding(share * self._ranks.norm(terms), share * self._ranks.norm(self._weighted(terms)))

    def _start_cycle(self) -> None:
        if self._basis is not None:
            self._pairs.clear()
        self._components = []
        self._image = None
        self._cycle_start = self._minimised
        self._least_norms = np.minimum(self._least_norms, self._norms)

    def _observe_late_steps(self) -> None:
        """Show the sensitivity what the last steps of the cycle have added. The first of a solve shows nothing new."""
        components = np.array(self._components)
        removed = np.sqrt(np.cumsum(np.abs(components[::-1]) ** 2))
        eligible = len(components) - (self._cycle_start == self._weighted_size)
        count = min(int(np.searchsorted(removed, _LATE * self._minimised)) + 1, eligible)
        if not count:
            return
        components[:-count] = 0
        self.correction[:] = 0
        self._pairs.add_output(components, self.correction)
        self._sensitivity.observe(self._ranks.norm(self.correction), removed[count - 1])

    def follower(self) -> Callable[[np.ndarray, float], None]:
        """Return what takes in a correction that is still under way, and the reduction of the residual by it."""
        start = self._minimised
        solution = self.solution().copy()
        previous: tuple[np.ndarray, float] | None = None

        def follow(correction: np.ndarray, reduction: float) -> None:
            nonlocal previous
            if previous is not None:
                self._sensitivity.observe(self._ranks.norm(correction - previous[0]), previous[1] * start)
            previous = correction, reduction
            self.accuracy.measure_solution(self._ranks.norm(solution + correction), reduction * start)

        return follow

    def solution(self, directions: int | None = None) -> np.ndarray:
        """Return the solution so far, or after the cycle's first directions. It holds until the next correction."""
        components = self._components[:directions]
        if not components:
            return self._system.x
        self.correction[:] = self._system.x
        self._pairs.add_output(np.array(components), self.correction)
        self._equation.remove_null_space(self.correction)
        return self.correction

    def _best_of_cycle(self, estimate: float) -> Task[np.ndarray]:
        """Return the cycle's best solution, with its residual recomputed. The cycle's own has the norm ``estimate``.

        In a nearly dependent basis, rounding lets the last directions spoil what the first have gained.
        """
        count = len(self._components)
        trial = self.solution()
        yield from self._recompute(trial)
        if self.excess <= 1 or self._minimised <= _SPOILT * estimate:
            return trial
        residuals = {count: self._minimised, 0: self._cycle_start}
        for fewer in np.unique(np.linspace(0, count, _EARLIER_TRIALS + 2, dtype=int)[1:-1]).tolist():
            yield from self._recompute(self.solution(fewer))
            residuals[fewer] = self._minimised
        best = self.solution(min(residuals, key=lambda each: np.nan_to_num(residuals[each], nan=math.inf)))
        yield from self._recompute(best)
        return best

    def end_cycle(self) -> Task[None]:
        """Update the solution, unless rounding has made that worse, and recompute its residual."""
        estimates = self._norms
        trial = yield from self._best_of_cycle(self._minimised)
        if self._minimised <= self._cycle_start or self.excess <= 1:
            self._system.x[:] = trial
        else:
            yield from self._recompute(self._system.x)
        norms = self._norms
        if not ((norms < _FRUITFUL_SHARE * self._least_norms).any() or (norms <= _DRIFT * estimates).all()):
            self._fruitless += 1
        yield from self._measure_rounding()
        self._start_cycle()

    def source(self, afresh: bool) -> np.ndarray:
        """Return what to precondition: the residual or, if that hardly moved, the latest image, as Arnoldi would."""
        source = self._residual if afresh or self._image is None else self._image
        return source if self._weights is None else source / self._weights

    def refine(self) -> Task[float]:
        """Add the `correction` as it is, unless that makes the residual worse, and return the log reduction."""
        if self._has_moved:
            self._sensitivity.observe(self._ranks.norm(self.correction), self._minimised)
            self._owes_correction = False
        if self._components:  # They were for the residual that the correction answers.
            self._pairs.add_output(np.array(self._components), self.correction)
        before = self._minimised
        self.correction += self._system.x
        self._equation.remove_null_space(self.correction)
        yield from self._recompute(self.correction)
        if self._minimised < self._cycle_start:
            self._system.x[:] = self.correction
        else:
            yield from self._recompute(self._system.x)
        yield from self._measure_rounding()
        self._start_cycle()
        return math.log(before / self._minimised) if 0 < self._minimised < math.inf else 0.0

    def start_from(self, correction: np.ndarray) -> Task[float]:
        """Begin a cycle with a correction that is not the route's, and return the log reduction."""
        self.correction[:] = correction
        log_reduction = yield from self.absorb()
        self._image = None
        return log_reduction

    def absorb(self) -> Task[float]:
        """Take in the `correction`, and return the log reduction.

        It is negative if the end of a cycle takes some back.
        """
        before = self._minimised
        has_moved = self._has_moved
        self.slow_direction = None
        image = np.empty_like(self._residual) if self._image is None else self._image
        self._equation.remove_null_space(self.correction)
        is_new = self._pairs.begin_pair(self.correction)
        if is_new:
            yield self.correction, image
            is_new = self._pairs.end_pair(self._weighted(image))
        if is_new:
            components, minimised = self._pairs.inputs.remove_from(self._residual, first=len(self._pairs) - 1)
            self._components.append(components[0])
            self._measure(minimised)
            if minimised > _SLOW * before:
                self.slow_direction = self.correction.copy()
            self._image = image if minimised > _HARDLY_MOVED * before else None
        is_over = not is_new or self._pairs.full or self._minimised <= self._trusted * self._cycle_start
        if self._components and (is_over or self.accuracy.meets_target or not has_moved):
            self._observe_late_steps()
            self.accuracy.measure_solution(self._ranks.norm(self.solution()), self._minimised)
        self._owes_correction &= not has_moved
        if is_over or self.excess <= _JUST_INSIDE:
            yield from self.end_cycle()
        return math.log(before / self._minimised) if 0 < self._minimised < math.inf else 0.0


@dataclass(frozen=True)
class Result:
    """The worst end among the systems, their state after each application, and the work for each, on all routes.

    ``norms`` are those of the residuals, recomputed from the solutions that are left, and ``errors`` their estimates.
    """

    end: End
    history: list[Sample]
    work: float
    norms: list[float]
    errors: list[float]


def started(equation: Equation, systems: Sequence[System]) -> list[Iteration]:
    iterations = [Iteration(equation, system) for system in systems]
    in_step(equation, (each.start() for each in iterations))
    return iterations


@dataclass(frozen=True)
class Progress:
    """What a monitor is shown.

    Attributes
    ----------
    norm
        The norm of the residuals of all systems together. It may be an estimate.
    products
        The routes' running total.
    work
        The work of this solve so far, for each system.
    converged
        Whether every system has met its target, by a recomputed residual.
    solutions
        Returns the solutions so far. It is None while an application is under way.
    brief
        Whether an application is far less work than a polynomial's.
    """

    norm: float
    products: int
    work: float = 0.0
    converged: bool = False
    solutions: Callable[[], Block] | None = None
    brief: bool = False


Monitor = Callable[[Progress], bool]  # It returns whether to go on.
