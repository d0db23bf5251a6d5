"""The one flexible solve. It alone judges the true residual, notices a stall, and moves on to the next route.

The iteration is GMRES in its "simpler" form, which keeps orthonormal images ``A y`` and so has the residual at hand.
Systems run in step, so that they share each application of a route.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np

from ..engines.execution import Block
from ..linalg.basis import Pairs
from ..linalg.matrix import Matrix
from ..linalg.memory import free_bytes
from ..routes.route import FLEXIBLE, Mode, Pace
from ..runtime import event
from .ladder import Ladder
from .progress import Progress, Verdict

_RESTART = 40
_SLACK = 10  # How far the weighed residual may lag behind the tolerance.

Projection = Callable[[np.ndarray], None]


def unchanged(values: np.ndarray) -> None:
    """The projection for a matrix with no null space."""


@dataclass(frozen=True)
class Equation:
    """The matrix to multiply by, and how to remove its null space from a solution and from a residual.

    A ``differenced`` matrix may be a difference quotient, whose products are right only to about 1e-8.
    """

    matrix: Matrix
    transposed: bool = False
    from_solution: Projection = unchanged
    from_residual: Projection = unchanged
    differenced: bool = False

    def consistent(self, b: np.ndarray) -> np.ndarray:
        """Return the part of a right-hand side that can be solved for."""
        if self.from_residual is not unchanged:
            self.from_residual(b := b.copy())
        return b

    def mult(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        self.matrix.mult(x, y, self.transposed)
        self.from_residual(y)
        return y


class End(Enum):
    CONVERGED = "it converged"
    STALLED = "no route makes progress; the matrix may be singular or nearly so"
    ROUNDING = "rounding allows no more; the tolerance is too tight, or the matrix singular or nearly so"
    SPENT = "its iterations are used up"


@dataclass
class System:
    """``A x = b``, to be solved to a true residual of ``rtol |b|``. With ``guess``, ``x`` is where it starts."""

    b: np.ndarray
    x: np.ndarray
    rtol: float
    guess: bool = False
    residual: np.ndarray | None = None
    relative_residual: float = math.inf
    end: End | None = None


def apply_stably(ladder: Ladder, fs: Block, ys: Block, transposed: bool, mode: Mode = FLEXIBLE) -> bool:
    """Apply the route in use once, and replace it for as long as it grows. Return False if none is left."""
    while not ladder.apply(fs, ys, mode, transposed, Pace()):
        if not (ladder.widen(transposed) or ladder.leave(transposed, Verdict.GREW.value)):
            return False
    return True


def norms_of(ladder: Ladder, transposed: bool, weights: np.ndarray | None = None) -> list[np.ndarray]:
    """Return the norms that the solve watches, as weights on a residual of the normalised operator."""
    left = ladder.facing(transposed).left
    return [1 / left] if weights is None else [1 / left, weights / left]


class _Iteration:
    """The state of one system. Its residual and images carry the ``weights``, if there are any."""

    def __init__(
        self, equation: Equation, system: System, weights: np.ndarray | None, restart: int, single: bool, slack: float
    ) -> None:
        self._slack = slack
        self._equation, self.system, self._weights, self._ranks = equation, system, weights, equation.matrix.ranks
        self._pairs = Pairs(self._ranks, len(system.b), restart, single)
        self._components: list[complex] = []
        self.residual, self.correction = np.empty_like(system.b), np.empty_like(system.b)
        self._image: np.ndarray | None = None  # The latest, kept only if the residual hardly moved.
        self._sizes = self._norms(system.b if weights is None else system.b * weights)
        self._trusted = 2e-6 if single else 1e-13  # How far a cycle's own residual can be believed.
        self._checked, self._start, self._fruitless = math.inf, math.inf, 0
        self.check(zero=not system.guess)

    def _norms(self, residual: np.ndarray) -> tuple[float, float]:
        """Return the norm that is minimised, and the true one."""
        norm = self._ranks.norm(residual)
        return norm, norm if self._weights is None else self._ranks.norm(residual / self._weights)

    def _measure(self, norms: tuple[float, float]) -> None:
        weighed, true = (norm / size if size else 0.0 for norm, size in zip(norms, self._sizes, strict=True))
        self.norm, self.system.relative_residual = norms[0], true
        self.excess = max(weighed / self._slack, true) / max(self.system.rtol, 1e-300)

    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._equation.mult(x, out)
        return out if self._weights is None else np.multiply(out, self._weights, out=out)

    def _recompute(self, x: np.ndarray) -> None:
        with event("FCIVerify"):
            np.subtract(self.system.b, self._equation.mult(x, self.residual), out=self.residual)
        if self._weights is not None:
            self.residual *= self._weights
        self._measure(self._norms(self.residual))

    def check(self, zero: bool = False, expected: float = math.inf) -> None:
        """End a cycle: update the solution, unless rounding has made that worse, and recompute its residual."""
        system, trial = self.system, self.correction
        if zero:
            system.x[:], self.residual[:] = 0, system.b if self._weights is None else system.b * self._weights
            self._measure(self._sizes)
        else:
            trial[:] = system.x
            self._pairs.add_output(np.array(self._components), trial)
            self._equation.from_solution(trial)
            self._recompute(trial)
            if self.norm <= self._start or self.excess <= 1:
                system.x[:] = trial
            else:
                self._recompute(system.x)
        self._pairs.clear()
        self._components, self._image = [], None
        self._fruitless += not (self.excess < 0.5 * self._checked or self.excess <= 1.5 * expected)
        self._checked, self._start = min(self.excess, self._checked), self.norm
        if self.excess <= 1:
            system.end = End.CONVERGED
        elif self._fruitless >= 2 or not math.isfinite(self.excess):
            system.end = End.ROUNDING

    def source(self, afresh: bool) -> np.ndarray:
        """Return what to precondition: the residual or, if that hardly moved, the latest image, as Arnoldi would."""
        source = self.residual if afresh or self._image is None else self._image
        return source if self._weights is None else source / self._weights

    def absorb(self) -> float:
        """Take in the `correction`, and return the gain. It is negative if a check takes back earlier ones."""
        before, pairs = self.norm, self._pairs
        image = np.empty_like(self.residual) if self._image is None else self._image
        self._equation.from_solution(self.correction)
        if pairs.add(self.correction, lambda y: self._product(y, image)):
            (component,), norm = pairs.inputs.remove_from(self.residual, len(pairs) - 1)
            self._components.append(component)
            self._measure((norm, norm) if self._weights is None else self._norms(self.residual))
            self._image = image if norm > 0.9 * before else None
            if self.excess <= 0.999 or pairs.full or norm <= self._trusted * self._start:
                self.check(expected=self.excess)
        else:
            self.check(expected=self.excess)
        return math.log(before / self.norm) if 0 < self.norm < math.inf else 0.0


def _basis(ladder: Ladder, systems: Sequence[System]) -> tuple[int, bool]:
    """Return how many directions to keep for each system, and whether in single precision.

    That halves the memory and the traffic, and costs a restart for every five digits.
    """
    matrix, settings, room = ladder.matrix, ladder.settings, math.inf
    if matrix.size * len(systems) > 2**18:
        room = matrix.ranks.min(0.8 * free_bytes(matrix.ranks) / (16 * len(systems) * max(matrix.local_size, 1))) - 4
    tight = "restart" in settings or len(systems) > 1 or room < 2 * _RESTART
    single = (tight or systems[0].rtol > 5e-6) and settings["precision"] != "double" and not ladder.analysis.penalties
    restart = settings["restart"] or int(np.clip(room / (1 if single else 2), 3, _RESTART // min(len(systems), 2)))
    return restart, single


def solve(
    ladder: Ladder,
    equation: Equation,
    systems: Sequence[System],
    limit: float = math.inf,
    progress: Progress | None = None,
) -> None:
    """Iterate until every system has an `End`, in at most ``limit`` applications. Each keeps its best solution.

    ``progress`` is what the route in use has done already.
    """
    transposed = equation.transposed
    ladder.route(FLEXIBLE, transposed)
    weights, (restart, single) = ladder.facing(transposed).weights, _basis(ladder, systems)
    for system in systems if ladder.analysis.penalties is not None else ():
        system.x[:], system.guess = system.x if system.guess else 0, True
        ladder.pin(system.b, system.x, transposed)
    slack = 1 if ladder.analysis.penalties else _SLACK  # Beside penalties, the plain residual says nothing.
    iterations = [_Iteration(equation, system, weights, restart, single, slack) for system in systems]
    progress, end, afresh, ladder.statistics.history = progress or Progress(ladder, transposed), None, True, []
    ladder.statistics.note(max(system.relative_residual for system in systems))
    while (active := [each for each in iterations if each.system.end is None]) and end is None:
        needed = math.log(max(each.excess for each in active))
        if (verdict := progress.verdict(needed)) is None:
            route = ladder.route(FLEXIBLE, transposed)
            active = active[:1] if route.iterates else active
            sources, corrections = (
                [each.source(afresh or route.iterates) for each in active],
                [each.correction for each in active],
            )
            needed = math.log(max(each.excess for each in active))
            if ladder.apply(
                sources,
                corrections,
                FLEXIBLE,
                transposed,
                progress.pace(needed, partial(norms_of, ladder, transposed, weights)),
            ):
                progress.record(float(np.mean([each.absorb() for each in active])), len(active))
                ladder.statistics.note(worst := max(each.system.relative_residual for each in active))
                ladder.monitor(f"FCI: relative residual {worst:.3e}")
                afresh, limit = False, limit - 1
                end = End.SPENT if limit <= 0 else None
                continue
            if progress.shorten():
                continue
        rate = progress.promise(needed) if verdict is Verdict.SLOW else None
        if not (
            (verdict is None and ladder.widen(transposed))
            or ladder.leave(transposed, (verdict or Verdict.GREW).value, rate)
        ):
            end = End.STALLED
        progress, afresh = Progress(ladder, transposed), True
    if all(system.end is End.CONVERGED for system in systems):
        ladder.standing(transposed).crown()
    for each in active:
        each.check()
        each.system.end = End.CONVERGED if each.system.end is End.CONVERGED else end
    for each in iterations:
        each.system.residual = each.residual if weights is None else each.residual / weights
