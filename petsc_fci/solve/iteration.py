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
from .statistics import Sample

# The reduction down to which a cycle's own residual can be believed, by the precision of its basis.
_TRUSTED_SINGLE = 2e-6
_TRUSTED_DOUBLE = 1e-13

_JUST_INSIDE = 0.999  # Of the target, so that the recomputed residual is inside too.
_HARDLY_MOVED = 0.9  # A residual that keeps this much of its norm would give the same correction again.

# A cycle is fruitless if its recomputed residual has neither fallen by a share nor kept near to its own estimate.
_FRUITFUL_SHARE = 0.5
_DRIFT = 1.5
_FRUITLESS_CYCLES = 2
# If the recomputed residual is so many times the estimate, some earlier solutions of the cycle are tried too.
_SPOILT = 100
_EARLIER_TRIALS = 7

_LEAST_TARGET = 1e-300

Projection = Callable[[np.ndarray], None]
Value = TypeVar("Value")
Task = Generator[tuple[np.ndarray, np.ndarray], None, Value]  # It yields a vector, and where its image is wanted.


@dataclass(frozen=True)
class Equation:
    """The matrix to multiply by, and how to remove any null space from a solution and from a residual.

    The system may be ``transposed`` without ``multiplies_transposed``, if the matrix is symmetric. A product that is
    not ``complex_linear`` is linear over the reals, as that of any real form is.
    """

    matrix: Matrix
    transposed: bool = False
    multiplies_transposed: bool = False
    from_solution: Projection | None = None
    from_residual: Projection | None = None
    complex_linear: bool = True

    def mult_block(self, xs: Block, ys: Block) -> None:
        self.matrix.mult_block(xs, ys, self.multiplies_transposed)
        if self.from_residual is not None:
            for y in ys:
                self.from_residual(y)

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
    """``A x = b``, to be solved until the norm of its residual is ``target``. With ``guess`` it starts from ``x``."""

    b: np.ndarray
    x: np.ndarray
    target: float
    guess: bool = False


class End(Enum):
    """Why a solve has ended, from the best to the worst."""

    CONVERGED = "it converged"
    STOPPED = "its monitor has stopped it"
    ROUNDING = "rounding allows no more; the tolerance is too tight, or the matrix singular or nearly so"
    STALLED = "no route makes progress; the matrix may be singular or nearly so"


@dataclass(frozen=True)
class Weighing:
    """``weights`` make the equations count alike. The weighed residual may lag behind the plain one by ``slack``."""

    weights: np.ndarray
    slack: float


class Iteration:
    """One system, from its `start` on. Its residual and images carry any weights.

    Attributes
    ----------
    correction
        Where a route puts its next one, for `absorb`. In between it is work space.
    norm
        The norm of the plain residual: recomputed at the end of a cycle, and otherwise the cycle's own.
    excess
        How many times too large the residual is.
    """

    def __init__(self, equation: Equation, system: System, weighing: Weighing | None) -> None:
        self._equation = equation
        self._system = system
        self._weighing = weighing
        self._ranks = equation.matrix.ranks
        self._basis: tuple[int, bool] | None = None
        self._components: list[complex] = []
        self._image: np.ndarray | None = None  # The latest, kept only if the residual hardly moved.
        self._fruitless = 0
        self.correction = np.empty_like(system.b)
        self.end: End | None = None

        self._residual = self._weighed(system.b.copy())
        self._weighed_size = self._ranks.norm(self._residual)
        self.size = self._plain_norm(self._weighed_size)

    def start(self) -> Task[None]:
        system = self._system
        if system.guess:
            self._equation.remove_null_space(system.x)
            yield from self._recompute(system.x)
        else:
            system.x[:] = 0
            self._measure(self._weighed_size)
        self._least_excess = self.excess
        self._start_cycle()

    def use_basis(self, directions: int, single: bool) -> Task[None]:
        """Store so many directions from now on, in single or in double precision. `absorb` needs that."""
        if self.end is not None or self._basis == (directions, single):
            return
        if self._components:
            yield from self.end_cycle()
        self._fruitless = 0
        self._basis = directions, single
        self._pairs = Pairs(self._ranks, len(self._system.b), directions, single, not self._equation.complex_linear)
        self._trusted = _TRUSTED_SINGLE if single else _TRUSTED_DOUBLE

    def _weighed(self, values: np.ndarray) -> np.ndarray:
        if self._weighing is not None:
            values *= self._weighing.weights
        return values

    def _plain_norm(self, minimised: float) -> float:
        if self._weighing is None:
            return minimised
        return self._ranks.norm(self._residual / self._weighing.weights)

    def _measure(self, minimised: float) -> None:
        """Take in the norm of the weighed residual."""
        self._minimised = minimised
        self.norm = self._plain_norm(minimised)
        counted = self.norm
        if self._weighing is not None and self._weighed_size:
            counted = max(counted, self.size * (minimised / self._weighed_size) / self._weighing.slack)
        self.excess = counted / max(self._system.target, _LEAST_TARGET)

    def _recompute(self, x: np.ndarray) -> Task[None]:
        with event("FCIVerify"):
            yield x, self._residual
            np.subtract(self._system.b, self._residual, out=self._residual)
        self._measure(self._ranks.norm(self._weighed(self._residual)))

    def _start_cycle(self) -> None:
        if self._basis is not None:
            self._pairs.clear()
        self._components = []
        self._image = None
        self._cycle_start = self._minimised
        if self.excess <= 1:
            self.end = End.CONVERGED
        elif self._fruitless >= _FRUITLESS_CYCLES or not math.isfinite(self.norm):
            self.end = End.ROUNDING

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
        """Return the cycle's best solution, with its residual recomputed.

        In a nearly dependent basis, rounding lets the last directions spoil what the first have gained.
        """
        count = len(self._components)
        trial = self.solution()
        yield from self._recompute(trial)
        if self.excess <= max(1, _SPOILT * estimate):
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
        estimate = self.excess
        trial = yield from self._best_of_cycle(estimate)
        if self._minimised <= self._cycle_start or self.excess <= 1:
            self._system.x[:] = trial
        else:
            yield from self._recompute(self._system.x)
        if not (self.excess < _FRUITFUL_SHARE * self._least_excess or self.excess <= _DRIFT * estimate):
            self._fruitless += 1
        self._least_excess = min(self._least_excess, self.excess)
        self._start_cycle()

    def source(self, afresh: bool) -> np.ndarray:
        """Return what to precondition: the residual or, if that hardly moved, the latest image, as Arnoldi would."""
        source = self._residual if afresh or self._image is None else self._image
        return source if self._weighing is None else source / self._weighing.weights

    def refine(self) -> Task[float]:
        """Add the `correction` as it is, unless that makes the residual worse, and return the gain."""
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
        self._least_excess = min(self._least_excess, self.excess)
        self._start_cycle()
        return math.log(before / self._minimised) if 0 < self._minimised < math.inf else 0.0

    def absorb(self) -> Task[float]:
        """Take in the `correction`, and return the gain. It is negative if the end of a cycle takes some back."""
        before = self._minimised
        image = np.empty_like(self._residual) if self._image is None else self._image
        self._equation.remove_null_space(self.correction)
        is_new = self._pairs.begin_pair(self.correction)
        if is_new:
            yield self.correction, image
            is_new = self._pairs.end_pair(self._weighed(image))
        if is_new:
            components, minimised = self._pairs.inputs.remove_from(self._residual, first=len(self._pairs) - 1)
            self._components.append(components[0])
            self._measure(minimised)
            self._image = image if minimised > _HARDLY_MOVED * before else None
        doubtful = self._minimised <= self._trusted * self._cycle_start
        if not is_new or self._pairs.full or doubtful or self.excess <= _JUST_INSIDE:
            yield from self.end_cycle()
        return math.log(before / self._minimised) if 0 < self._minimised < math.inf else 0.0


@dataclass(frozen=True)
class Result:
    """The worst end among the systems, their state after each application, and the work for each, on all routes.

    ``norms`` are those of the residuals, recomputed from the solutions that are left.
    """

    end: End
    history: list[Sample]
    work: float
    norms: list[float]


def started(equation: Equation, weighing: Weighing | None, systems: Sequence[System]) -> list[Iteration]:
    iterations = [Iteration(equation, system, weighing) for system in systems]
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
