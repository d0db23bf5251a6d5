"""The parts that FCI can play in one KSPSolve: a fixed map, one step of a flexible KSP, or the solver itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..engines.execution import Block
from ..errors import FCIError
from ..linalg.basis import Pairs
from ..options_table import Settings
from ..routes.route import FLEXIBLE, Mode, Pace
from .caller import Caller
from .ladder import Ladder
from .progress import Progress
from .solve import End, Equation, System, apply_stably, norms_of, solve


class Failure(Exception):
    """An application that cannot do what was asked. The PC fails, with this text."""


@dataclass(frozen=True)
class Task:
    """One KSPSolve: its KSP; its equation, right-hand side and guess, by direction; and its latest norm.

    A vector is one array, or two if it is complex and the matrix real. ``solvable`` says whether FCI can solve with the
    KSP's operator, and ``paired`` that the KSP takes real combinations where FCI's solve would take complex ones.
    """

    caller: Caller
    equation: Callable[[bool], Equation]
    rhs: Callable[[bool], Block]
    guess: Callable[[bool], Block] | None
    norm: Callable[[], float]
    solvable: bool = True
    paired: bool = False


def _advice(ladder: Ladder) -> str:
    return (
        f". Routes tried: {', '.join(ladder.tried)}. Add damping or attach the null space if it is singular; otherwise "
        f"try a preconditioner of your own under -{ladder.settings.prefix}fci_shifted_pc_type, or a direct solver"
    )


def _require(system: System, ladder: Ladder, scale: float = 1) -> None:
    if system.end is not None and system.end is not End.CONVERGED:
        advice = _advice(ladder) if system.end is End.STALLED else ""
        raise Failure(
            f"the true relative residual stays at {scale * system.relative_residual:.1e}: {system.end.value}{advice}"
        )


class Role(ABC):
    """``answer`` is the solution that an application found, if it has solved, and its direction."""

    text: str
    answer: tuple[Block, bool] | None = None

    def __init__(self, ladder: Ladder, mode: Mode) -> None:
        self._ladder, self._ranks, self.mode = ladder, ladder.matrix.ranks, mode

    @abstractmethod
    def apply(self, fs: Block, ys: Block, transposed: bool) -> None: ...


class Fixed(Role):
    """One application of a route, the same every time. Only a route that has never been applied is replaced."""

    text = "fixed and linear"

    def __init__(self, ladder: Ladder, caller: Caller | None = None) -> None:
        super().__init__(ladder, Mode(single=caller is not None and caller.bears_single))
        settings, request = ladder.settings, ladder.route(self.mode).nonlinear
        if settings["precision"] == "single" and not self.mode.single:
            request = request or f"{settings.flag('precision')} single, at this tolerance,"
        if request and caller is not None:
            raise FCIError(
                f"{request} makes FCI nonlinear, and -{caller.prefix}ksp_type {caller.kind} needs a fixed map here, so "
                f"its answer could be wrong: use -{caller.prefix}ksp_type fgmres or gcr, or leave that option out"
            )

    def apply(self, fs: Block, ys: Block, transposed: bool) -> None:
        ladder = self._ladder
        if not (
            ladder.apply(fs, ys, self.mode, transposed, Pace())
            if ladder.used
            else apply_stably(ladder, fs, ys, transposed, mode=self.mode)
        ):
            ladder.widen(transposed)
            raise Failure("the polynomial grew, and this caller needs it fixed; solve again, or use -ksp_type fgmres")


class Stepping(Role):
    """One application for each iteration of a flexible KSP. Once that is slow, the solve takes over."""

    text = "may vary (flexible outer solver)"

    def __init__(self, ladder: Ladder, task: Task) -> None:
        super().__init__(ladder, FLEXIBLE)
        self._task, caller = task, task.caller
        self._watching = caller.steers and caller.whole and ladder.settings["exact"] is not False and not task.paired
        self._skip, self._end = caller.knoll, ladder.statistics.applications + caller.limit
        self._progress: Progress | None = None
        self._before = self._size = self._target = 0.0
        self._in_charge = False

    def apply(self, fs: Block, ys: Block, transposed: bool) -> None:
        ladder, equation = self._ladder, self._task.equation(transposed)
        now, self._skip = self._task.norm() if self._watching and not self._skip else 0.0, False
        if not (0 < now < math.inf and self._step(equation, fs[0], ys[0], transposed, now)) and not apply_stably(
            ladder, fs, ys, transposed
        ):
            raise Failure(f"every route grew{_advice(ladder)}")
        for y in ys:
            equation.from_solution(y)

    def _step(self, equation: Equation, f: np.ndarray, y: np.ndarray, transposed: bool, now: float) -> bool:
        """Apply a route at the pace that the KSP's residual calls for, or solve. Return False if neither was done."""
        ladder, progress = self._ladder, self._progress
        ladder.route(FLEXIBLE, transposed)
        if progress is None:
            progress = self._progress = Progress(ladder, transposed)
            self._size = self._ranks.norm(self._task.rhs(transposed)[0])
            self._target = self._task.caller.target(self._size, now) or 1e-300
        elif not self._in_charge:
            progress.record(max(math.log(self._before / now), 0))
        self._before, needed, limit = now, math.log(now / self._target), self._end - ladder.statistics.applications
        if needed <= 0 or limit <= 0:
            return False
        if not (self._in_charge or progress.stagnant or progress.verdict(needed)):
            if ladder.apply(
                [f], [y], FLEXIBLE, transposed, progress.pace(needed, partial(norms_of, ladder, transposed))
            ):
                return True
            progress.shorten()
        system = System(equation.consistent(f), y, 0.5 * self._target / now)
        solve(ladder, equation, [system], limit, None if self._in_charge else progress)
        self._in_charge = True
        if system.end is not End.SPENT:
            _require(system, ladder, now / (self._size or now))
        return True


class Direct(Role):
    """Every application is a solve of its own, as with a factorisation."""

    def __init__(
        self, ladder: Ladder, equation: Callable[[bool], Equation], rtol: float, hint: Block | None = None
    ) -> None:
        super().__init__(ladder, FLEXIBLE)
        self._equation, self._rtol, self._hint = equation, rtol, hint
        self.text = f"solves to a relative residual of {rtol:g}"

    def apply(self, fs: Block, ys: Block, transposed: bool) -> None:
        equation, width = self._equation(transposed), self._ladder.route(FLEXIBLE, transposed).width
        systems = [
            System(equation.consistent(f), y, self._rtol, self._hint is not None) for f, y in zip(fs, ys, strict=True)
        ]
        for y, known in zip(ys, self._hint or (), strict=False):
            y[:] = known
        for start in range(0, len(systems), width):
            solve(self._ladder, equation, systems[start : start + width])
        for system in systems:
            _require(system, self._ladder)


class Solving(Role):
    """The first application solves, to the KSP's tolerance on the true residual. Later ones repeat what is known.

    The KSP therefore sees a linear map that is exact where it looks, and stops after one iteration. On the left the
    pair kept is ``(A y, y)``, so that the preconditioned residual vanishes. On the right, and for a test of the host's
    own, it is ``(f, y)``, so that the KSP sees the residual that is really left. ``hint`` is where to start from.
    """

    text = "solves to the KSP's tolerance"

    def __init__(self, ladder: Ladder, task: Task, hint: Block | None = None) -> None:
        super().__init__(ladder, FLEXIBLE)
        self._task, self._hint, self._knoll = task, hint, task.caller.knoll
        self._literal = not task.caller.left or task.caller.own_test
        self._known: dict[bool, Pairs] = {}
        self._rtol = self._target = 0.0

    def apply(self, fs: Block, ys: Block, transposed: bool) -> None:
        equation = self._task.equation(transposed)
        if self._knoll:  # It makes the guess, before the solve and whatever its direction.
            apply_stably(self._ladder, fs, ys, transposed)
            self._knoll = False
            return
        if not self._target:
            self._solve(equation, transposed)
        for f, y in zip(fs, ys, strict=True):
            self._look_up(equation, equation.consistent(f).copy(), y)

    def _solve(self, equation: Equation, transposed: bool) -> None:
        caller, guesses = self._task.caller, self._task.guess(transposed) if self._task.guess else None
        bs = [equation.consistent(b) for b in self._task.rhs(transposed)]
        residuals = (
            bs
            if guesses is None
            else [b - equation.mult(x, np.empty_like(b)) for b, x in zip(bs, guesses, strict=True)]
        )

        def norm(parts: Block, weights: np.ndarray | None = None) -> float:
            return math.hypot(*(self._ranks.norm(part if weights is None else weights * part) for part in parts))

        size, first = norm(bs), norm(residuals)
        self._target = caller.margin * caller.target(size, first) or 1e-300
        self._rtol = rtol = self._target / first if first else 1.0
        if guesses is not None and (weights := self._ladder.facing(transposed).weights) is not None:
            weighed = norm(bs, weights), norm(residuals, weights)
            rtol = min(rtol, caller.target(*weighed) / (weighed[1] or 1) or rtol)
        ys = self._hint or [np.empty_like(b) for b in bs]
        systems = [
            System(r, y, min(rtol, 0.5) if self._literal else rtol, bool(self._hint))
            for r, y in zip(residuals, ys, strict=True)
        ]
        solve(self._ladder, equation, systems)
        self.answer = ys if guesses is None else [x + y for x, y in zip(guesses, ys, strict=True)], transposed
        for system in systems:
            if system.end is End.ROUNDING and equation.differenced and 1e-12 < system.relative_residual < 1e-5:
                self._rtol, system.end = 10 * system.relative_residual, End.CONVERGED  # No product is any better.
            _require(system, self._ladder, first / (size or first or 1))
            self._keep(equation, system.b, system.x, system.residual)
        if guesses is not None and not (self._literal or caller.initial_norm):  # The test asks for all of A^-1 b.
            for known in zip(bs, guesses, residuals, strict=True):
                self._keep(equation, *known)

    def _keep(self, equation: Equation, f: np.ndarray, y: np.ndarray, residual: np.ndarray | None = None) -> None:
        known = self._known.get(equation.transposed)
        if known is None or known.full:
            known = self._known[equation.transposed] = Pairs(self._ranks, len(f), 32)
        known.add_known(f if self._literal or residual is None else f - residual, y)

    def _look_up(self, equation: Equation, f: np.ndarray, y: np.ndarray) -> None:
        """Answer from what is known, and solve for the rest if it matters."""
        size, known = self._ranks.norm(f), self._known.get(equation.transposed)
        components, rest = known.inputs.remove_from(f) if known else (np.zeros(0), size)
        y[:] = 0
        negligible = rest <= max(self._rtol * size, self._target) * (10 if self._literal else 1.01)
        if self._literal and rest > 1e-12 * size and negligible and not self._task.caller.own_test:
            analysis = self._ladder.facing(equation.transposed)
            y[:] = f * analysis.left * analysis.right  # Anything will do, so long as the map stays linear.
            self._keep(equation, f, y)
        elif rest > 1e-12 * size and (self._literal or not negligible):
            system = System(f, y, 0.1 if negligible else min(0.1, self._rtol * size / rest))
            solve(self._ladder, equation, [system])
            if system.end is not End.ROUNDING:
                _require(system, self._ladder)
            self._keep(equation, f, y, system.residual)
        if known:
            known.add_output(components, y)


def wants_solves(settings: Settings, caller: Caller) -> bool:
    """Return whether FCI answers for the true residual under a KSP."""
    return settings["exact"] is True or (settings["exact"] == "auto" and settings["verify"] and caller.whole)


def choose_role(ladder: Ladder, task: Task, hint: Block | None) -> Role:
    """Return the part to play under a KSP."""
    caller, asked = task.caller, ladder.settings["exact"] is True
    if asked and not task.solvable:
        raise FCIError(
            f"{ladder.settings.flag('exact')} needs an operator that pairs up as the preconditioning matrix does"
        )
    if asked and (caller.normal or not caller.iterative):
        return Direct(ladder, task.equation, caller.rtol, hint)
    in_charge = asked or hint is not None or not caller.steers or task.paired or ladder.analysis.weights is not None
    if wants_solves(ladder.settings, caller) and in_charge and task.solvable:
        return Solving(ladder, task, hint)
    return Stepping(ladder, task) if caller.flexible else Fixed(ladder, caller)
