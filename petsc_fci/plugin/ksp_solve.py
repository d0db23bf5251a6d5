"""One KSPSolve, from ``preSolve`` to ``postSolve``."""

import ctypes
import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from ..errors import release_frames
from ..hooks import warn
from ..linalg.collectives import Collectives
from ..linalg.creation import scratch_like
from ..linalg.host import vectors_like
from ..options_database import given
from ..runtime import KSP, PC, Vec, call, untrapped
from . import interception
from .backend import Backend
from .columns import Column, ColumnSolver, Start
from .failures import contained, mark_failed
from .host_solve import HostSolve, NotConverged
from .host_system import HostSystem
from .interception import WeakKSP
from .modes import START, ApplyMode, FixedMap, Identity, SolveEachApply, VaryingMap
from .outer_ksp import OuterKSP, Part
from .watchers import IterationCounter, KSPWatcher, PreonlyWatcher, Reason, Tolerance, Watcher, tolerance_under

PC_FAILED = Reason.DIVERGED_PCSETUP_FAILED

_NORMS_DIFFER = 2  # A KSP that was left to its own norm is not complained of within this factor.
_EIGENSOLVER_SOLVES = 50  # About the fewest that shift-and-invert asks for.
_TRUST_REGIONS = ("stcg", "nash", "gltr", "qcg")
_NORMAL_EQUATIONS = ("cgne", "cgls", "lsqr")


class KSPSolve:
    """Plays FCI's part under a KSP, and sees to it that the reason which the KSP ends with is true.

    As the solver, it takes over at the KSP's first convergence test, and returns with the final reason.
    """

    def __init__(self, backend: Backend, ksp: KSP, b: Vec, x: Vec) -> None:
        self.outer = OuterKSP.read(ksp, backend.settings)
        self.part = self.outer.part(backend.settings)
        self.ksp = WeakKSP(ksp)
        self._backend = backend
        self._cleanup = ExitStack()
        self._b = self._owned(b)
        self._x = self._owned(x)
        self._cleanup.enter_context(vectors_like(x, [self._owned(mat) for mat in ksp.getOperators()]))
        has_guess = ksp.getInitialGuessNonzero() and not self.outer.knoll
        with Collectives(ksp.getComm()).agreement():
            self._guess = self._owned(x.copy()) if has_guess else None
        self._awaits_knoll = self.outer.knoll
        self._transposed: bool | None = None  # PETSc shows it only by the first application.
        self._mode: ApplyMode | None = None  # None if the set-up has failed.
        self._reason: int | None = None  # FCI's own, once it has solved.
        self._solution: Vec = None  # A copy of what FCI has found, which may be the best iterate of a failure.
        self._error: BaseException | None = None

    def _owned(self, thing: Any) -> Any:
        self._cleanup.callback(thing.destroy)
        return thing

    def begin(self, pc: PC, ksp: KSP) -> None:
        backend = self._backend
        if self.outer.is_spectral_transform:
            backend.recycler.demand.announce(_EIGENSOLVER_SOLVES, together=False)
        if self.part is Part.SOLVER:
            backend.for_solver(pc)
            self._solution = self._owned(scratch_like(self._x))
            self._mode = Identity()
            self._warn_of_stale_monitor(pc)
            interception.intercept(ksp, self._take_over)
        elif self.part is Part.INVERSE:
            backend.for_solver(pc)
        elif self.part is Part.VARYING_MAP:
            self._mode = VaryingMap(backend, pc)
        else:
            self._mode = FixedMap(backend, pc, self.outer)

    def _warn_of_stale_monitor(self, pc: PC) -> None:
        outer = self.outer
        if outer.keeps_residual and given(outer.prefix, "ksp_monitor_true_residual") is not None:
            text = (
                f"under -{outer.prefix}ksp_type {outer.kind}, -{outer.prefix}ksp_monitor_true_residual repeats the "
                "first residual in its later columns. The first column has the true one"
            )
            self._backend.say_once(pc, "stale monitor", text)

    def apply(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        makes_guess = self._awaits_knoll  # That application comes first, and is never transposed.
        self._awaits_knoll = False
        if self._transposed is None and not makes_guess:
            self._transposed = transposed
        if self.part is Part.INVERSE:
            self._invert(pc, fs, ys, transposed)
        elif self._mode is None:
            mark_failed(pc, ys)
        elif makes_guess and self.part is Part.SOLVER:
            ys[0].set(0)
        else:
            self._mode.apply(pc, fs, ys, transposed)

    def _invert(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        try:
            with self.ksp.borrowed() as ksp:
                SolveEachApply(self._backend, lambda: self._watcher_of_application(ksp)).apply(pc, fs, ys, transposed)
        except NotConverged:
            if self.outer.applies_once and not self.outer.nested:  # Only Inf tells an outer solver of the failure.
                self._solution = self._owned(ys[0].copy())
                self._reason = PC_FAILED
            raise

    def _watcher_of_application(self, ksp: KSP) -> Watcher:
        tolerance = tolerance_under(self.outer)
        products = self._backend.statistics.steps
        if self.outer.applies_once:
            return PreonlyWatcher(tolerance, IterationCounter(self.outer.limit, products), ksp, self.outer)
        return Watcher(tolerance, IterationCounter.unlimited(products))

    def _take_over(self) -> int:
        """Solve, and return the reason. No exception can pass through PETSc from here, so `end` raises it."""
        reason = PC_FAILED
        try:
            with self.ksp.borrowed() as ksp, untrapped(), contained(ksp.getPC(), self._backend.reset):
                if self._transposed is None:
                    interception.provoke_application(ksp)
                watcher = KSPWatcher(self._iterations(ksp.getPC()), ksp, self.outer, self._held_back())
                reason = self._host_solve(ksp.getPC()).run(
                    self._b, self._x, watcher, self._guess, self._x.getAttr(START)
                )
            self._x.copy(self._solution)
            self._reason = reason
        except BaseException as error:
            release_frames(error)
            self._error = error
        return reason

    def _iterations(self, pc: PC) -> IterationCounter:
        """A KSP that does what FCI's solve does would have made one application in each iteration."""
        backend = self._backend
        may_be_plain = (
            self.outer.minimises and not backend.solving.layout.paired and backend.settings["exact"] is not True
        )
        each_application = may_be_plain and backend.sensitivity(pc, bool(self._transposed)).weights is None
        return IterationCounter(self.outer.limit, backend.statistics.steps, each_application)

    def _held_back(self) -> Vec | None:
        """Return the guess if the KSP has set it aside, as some do when they precondition on the right."""
        return self._guess if self._guess is not None and self._x.norm() == 0 else None

    def _host_solve(self, pc: PC) -> HostSolve:
        return HostSolve(self._backend, pc, bool(self._transposed), self.outer.restart)

    def end(self, pc: PC, ksp: KSP) -> None:
        interception.withdraw(ksp.handle)
        if self._error is not None:
            error, self._error = self._error, None
            raise error
        if self._reason is not None:  # Some methods touch their solution or their reason on the way out.
            self._solution.copy(self._x)
            ksp.setConvergedReason(self._reason)
        elif ksp.getConvergedReason() < 0:
            if self.part is not Part.INVERSE and not math.isfinite(self._b.norm()):
                warn(pc.getComm(), "the right-hand side contains NaN or Inf, or its norm overflows")
        elif self._claims_a_solution(ksp.getConvergedReason()):
            if self._transposed is None:
                interception.provoke_application(ksp)
            with Collectives(pc.getComm()).agreement():
                self._check_claim(pc, ksp)

    def _claims_a_solution(self, reason: int) -> bool:
        """Return whether the KSP, having iterated itself, says that it has met its tolerance on ``A x = b``."""
        outer = self.outer
        if self.part is Part.SOLVER:  # It has found a norm of zero, and so never tested it.
            return True
        other_aim = outer.nested or outer.own_test or outer.kind in (*_TRUST_REGIONS, *_NORMAL_EQUATIONS)
        tested = outer.iterative and reason != Reason.CONVERGED_ITS and self._transposed is not None
        return tested and not other_aim and self._backend.settings["verify"]

    def _check_claim(self, pc: PC, ksp: KSP) -> None:
        """Finish a solve whose true residual or error is too large, or say so where that is not FCI's to do."""
        settings = self._backend.settings
        host = HostSystem(pc, bool(self._transposed), self._backend.statistics.residual_counter)
        size = self._b.norm()
        norm = host.residual_norm(self._b, self._x)
        target = Tolerance(self.outer.rtol, self.outer.atol).target(size)
        if not size:
            return
        if self.outer.linear_solver and settings["exact"] is not False:
            if norm > target or not self._is_solved(pc, target):
                self._finish(pc, ksp)
        elif norm > _NORMS_DIFFER * target and not host.is_inexact():
            text = f"the KSP converged in its own norm, but the true relative residual is {norm / size:.1e}"
            remedy = f"-{self.outer.prefix}ksp_type gmres with {settings.flag('exact')} auto makes FCI answer for it"
            self._backend.say_once(pc, "norm", f"{text}; {remedy}")

    def _is_solved(self, pc: PC, target: float) -> bool:
        """Return whether the estimate of the error bears the KSP's solution out."""
        self._backend.for_solver(pc)
        solver = ColumnSolver(self._backend, pc, bool(self._transposed))
        return solver.is_solved(Column(self._b, self._x, target, guess=True))

    def _finish(self, pc: PC, ksp: KSP) -> None:
        """Go on from the KSP's solution, with FCI's own solver."""
        self._mode = Identity()
        taken = ksp.getIterationNumber()
        reason = PC_FAILED
        with contained(pc, self._backend.reset):
            self._backend.for_solver(pc)
            watcher = KSPWatcher(IterationCounter(0, self._backend.statistics.steps), ksp, self.outer, None)
            start = Start(self._owned(self._x.copy()))
            reason = self._host_solve(pc).run(self._b, self._x, watcher, self._guess, start)
        ksp.setIterationNumber(taken)
        ksp.setConvergedReason(reason)

    def abandon(self, pc: PC) -> None:
        """End a solve that an error is about to cut short, or PETSc takes it to be still running."""
        call("PCPostSolve", pc.handle, ctypes.c_void_p(self.ksp.handle))

    def close(self) -> None:
        if self.ksp.alive:
            interception.withdraw(self.ksp.handle)
        self._cleanup.close()
