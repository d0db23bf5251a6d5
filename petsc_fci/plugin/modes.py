"""What an application of the PC does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from ..errors import FCIError
from ..linalg.execution import Block
from ..linalg.layouts import Space
from ..routes.costs import digits_of
from ..routes.route import FLEXIBLE, RouteMode, WorkBudget
from ..runtime import PC, Vec
from ..solve.preconditioner import Preconditioner
from .backend import Backend
from .batches import Batches
from .columns import Start
from .host_solve import HostSolve, NotConverged, advice
from .outer_ksp import OuterKSP
from .watchers import Reason, Watcher

_BLOCK = 32  # The most columns that share an application of a map.
START = "fci_start"  # The name of the attribute in which `solve_many` leaves a `Start` on a solution vector.


class ApplyMode(ABC):
    @abstractmethod
    def apply(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        """Compute each ``y``, or raise `NotConverged`."""


class Identity(ApplyMode):
    """For a KSP whose iterations FCI takes over. Every norm that it computes is then that of a true residual."""

    def apply(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        for f, y in zip(fs, ys, strict=True):
            f.copy(y)


class _Map(ApplyMode):
    """One application of a route."""

    def __init__(self, backend: Backend, pc: PC, mode: RouteMode) -> None:
        self._backend = backend
        self._mode = mode
        backend.for_map(pc, mode)

    def apply(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        for first in range(0, len(fs), _BLOCK):
            self._apply_block(pc, fs[first : first + _BLOCK], ys[first : first + _BLOCK], transposed)

    def _apply_block(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        layout, preconditioner = self._backend.for_map(pc, self._mode, transposed)
        sources: list = []
        images = []
        for f, y in zip(fs, ys, strict=True):
            parts = layout.read(f, Space.of_rhs(transposed), transposed)
            if all(layout.ranks.largest(part) < math.inf for part in parts):
                sources += parts
                images.append((y, layout.blanks(y, len(parts))))
            else:
                y.set(math.nan)
        if sources:
            self._apply(preconditioner, sources, [part for _, parts in images for part in parts])
        for y, parts in images:
            layout.write(parts, y, Space.of_solution(transposed), transposed)

    @abstractmethod
    def _apply(self, preconditioner: Preconditioner, fs: Block, ys: Block) -> None: ...


class VaryingMap(_Map):
    """For a flexible KSP that iterates itself. A route that grows is replaced."""

    def __init__(self, backend: Backend, pc: PC) -> None:
        super().__init__(backend, pc, FLEXIBLE)

    def _apply(self, preconditioner: Preconditioner, fs: Block, ys: Block) -> None:
        if not preconditioner.apply_stably(fs, ys):
            raise NotConverged(f"every route grew. {advice(preconditioner.policy)}")


class FixedMap(_Map):
    """The same linear map every time. Only a route that has never been applied is replaced."""

    def __init__(self, backend: Backend, pc: PC, outer: OuterKSP | None = None) -> None:
        super().__init__(backend, pc, RouteMode(single=outer is not None and outer.bears_single))
        if outer is not None:
            self._refuse_nonlinear(pc, outer)

    def _refuse_nonlinear(self, pc: PC, outer: OuterKSP) -> None:
        settings = self._backend.settings
        option = self._backend.for_map(pc, self._mode)[1].route().nonlinear
        if not option and settings["precision"] == "single" and not self._mode.single:
            option = f"{settings.flag('precision')} single, at this tolerance,"
        if option:
            raise FCIError(
                f"{option} makes FCI nonlinear, and -{outer.prefix}ksp_type {outer.kind} needs a fixed map here, so "
                f"its answer could be wrong: use -{outer.prefix}ksp_type fgmres or gcr, or leave that option out"
            )

    def _apply(self, preconditioner: Preconditioner, fs: Block, ys: Block) -> None:
        if preconditioner.applied:
            stable = preconditioner.apply(fs, ys, WorkBudget())
        else:
            stable = preconditioner.apply_stably(fs, ys)
        if not stable:
            preconditioner.widen_bounds()
            raise NotConverged(
                "the polynomial grew, and this caller needs it fixed; solve again, or use -ksp_type fgmres"
            )


class SolveEachApply(ApplyMode):
    """Every application is a solve of its own, as with a factorisation. ``watch`` gives each its watcher."""

    def __init__(self, backend: Backend, watch: Callable[[], Watcher]) -> None:
        self._backend = backend
        self._watch = watch

    def apply(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        if len(fs) == 1:
            self._backend.for_solver(pc)
            self._solve(HostSolve(self._backend, pc, transposed), fs[0], ys[0], ys[0].getAttr(START))
            return
        width = Batches(self._backend, pc, transposed).width(len(fs), digits_of(self._watch().tolerance.rtol))
        for first in range(0, len(fs), width):
            self._solve_batch(pc, fs[first : first + width], ys[first : first + width], transposed)

    def _solve_batch(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        batches = Batches(self._backend, pc, transposed)
        solver = HostSolve(self._backend, pc, transposed)
        watcher = self._watch()
        with batches.starts(fs, None, watcher.tolerance, watcher.iterations.limit) as starts:
            for f, y, start in zip(fs, ys, starts, strict=True):
                self._solve(solver, f, y, start)

    def _solve(self, solver: HostSolve, f: Vec, y: Vec, start: Start | None) -> None:
        watcher = self._watch()
        reason = solver.run(f, y, watcher, start=start)
        if reason == Reason.DIVERGED_MAX_IT:
            raise NotConverged(f"the limit of {watcher.iterations.count} iterations is reached")
        if reason < 0:
            raise NotConverged("the convergence test has stopped the solve")
