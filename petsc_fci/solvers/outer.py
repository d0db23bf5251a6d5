"""One solve of the KSP that owns the preconditioner: what it tolerates, and whether its answer is true.

The KSP's type, tolerances and tests are only read. When it reports convergence in a preconditioned norm while the
true residual is still too large, the solution is refined here; the reason changes only if that gives another outcome.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from ..errors import FCIError
from ..options_table import Settings
from ..runtime import KSP, PETSc, Vec, event, has_default_test
from .application import Mode
from .fgmres import Progress, System, solve_together, true_residual
from .hooks import warn
from .preconditioner import Preconditioner

Reason = PETSc.KSP.ConvergedReason

_FLEXIBLE = ("fgmres", "gcr", "fcg", "fbcgs", "fbcgsr", "pipefgmres", "pipefcg", "pipegcr", "richardson")
_SINGLE_RTOL = 0.99e-5  # Rounding in single precision perturbs an application by about 1e-6.
_STALL = "the matrix may be singular or nearly so, or the tolerance below what rounding allows"

FLEXIBLE = Mode(flexible=True, single=True)


def patience(preconditioner: Preconditioner) -> tuple[int, float]:
    """Return over how many applications the residual must fall, and by what factor. A chosen method gets longer."""
    return (60, 0.5) if preconditioner.plan.automatic else (200, 0.98)


class OuterSolve:
    """Lives from ``preSolve`` to ``postSolve``."""

    def __init__(self, ksp: KSP, preconditioner: Preconditioner, settings: Settings, b: Vec) -> None:
        self._preconditioner, self._settings, self._ksp = preconditioner, settings, ksp
        kind, prefix = ksp.getType(), ksp.getOptionsPrefix() or ""
        # preonly, or a smoother that takes fixed steps, may be one linear part of a solver that is not flexible.
        self._iterative = kind not in ("preonly", "none") and ksp.getNormType() != PETSc.KSP.NormType.NONE
        flexible = kind in _FLEXIBLE and (self._iterative or kind != "richardson")
        single = flexible or (self._iterative and ksp.getTolerances()[0] >= _SINGLE_RTOL)
        self.mode = Mode(flexible, single, flexible and kind == "richardson")
        request = "" if flexible else preconditioner.forward.nonlinear_request()
        if not request and not single and settings["precision"] == "single":
            request = f"{settings.flag('precision')} single, at this tolerance,"
        if request:
            raise FCIError(
                f"{request} makes FCI nonlinear, and -{prefix}ksp_type {kind} is not flexible, so its answer could be "
                f"wrong: use -{prefix}ksp_type fgmres or gcr, or leave that option out"
            )
        self._transposed: bool | None = None
        self._progress = Progress(*patience(preconditioner))
        self._trouble = ""
        self._target = max(ksp.getTolerances()[0] * b.norm(), ksp.getTolerances()[1]) if flexible else 0.0
        self._before: float | None = None

    def _portion(self) -> float:
        """Return how much of a Born polynomial should finish the solve, going by what the last whole one achieved."""
        plan = self._preconditioner.plan
        now, before, self._before = self._ksp.getResidualNorm(), self._before, None
        if not (plan.automatic and plan.kind == "born" and 0 < self._target < now):
            return 1
        needed = 1.15 * math.log(now / self._target) / math.log(before / now) if before and before > now else 1
        if needed < 0.9:
            return needed
        self._before = now
        return 1

    def apply(self, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        """Apply the preconditioner. Where it would have to change under a KSP that forbids that, stop the KSP."""
        preconditioner, first = self._preconditioner, self._transposed is None
        if first:
            self._transposed = transposed
        under_way = self._iterative and not first and self._ksp.getIterationNumber()
        if under_way and self._progress.stalled(self._ksp.getResidualNorm()):
            self._progress = Progress(*patience(preconditioner))
            if not (self.mode.flexible and preconditioner.strengthen()):
                self._trouble = "stalled"
        may_change = self.mode.flexible or (first and self._iterative)
        mode = replace(self.mode, portion=self._portion()) if under_way and self.mode.flexible else self.mode
        if not self._trouble and not preconditioner.apply(fs, ys, mode, transposed, may_change):
            if self._iterative:
                self._trouble = "grew"
            else:
                warn(
                    self._ksp.getComm(), "the polynomial grew, but this KSP needs it fixed: use fgmres, or other bounds"
                )
        if self._trouble:
            for y in ys:
                y.set(math.nan)

    def finish(self, b: Vec, x: Vec) -> None:
        """Make a reported convergence true, and carry on a solve that `apply` stopped or that broke down."""
        ksp = self._ksp
        reason, (rtol, atol, _, limit) = ksp.getConvergedReason(), ksp.getTolerances()
        if not self._iterative:
            return
        size = b.norm()
        if not math.isfinite(size):
            warn(ksp.getComm(), "the right-hand side contains NaN or Inf, or its norm overflows")
            return
        # With no application the KSP has seen the true residual itself, and the direction of the solve is unknown.
        if self._transposed is None:
            return
        claimed = reason > 0 and reason != Reason.CONVERGED_ITS
        broke = self._trouble or (reason < 0 and reason != Reason.DIVERGED_MAX_IT)
        ours_to_judge = self._settings["verify"] and (self._trouble or has_default_test(ksp))
        if not (size and ours_to_judge and (claimed or broke)):
            if self._trouble:
                warn(ksp.getComm(), f"the solve was stopped because it {self._trouble}: {_STALL}")
            return
        system = System(b, x, max(rtol * size, atol))
        with event("FCIVerify"):
            self._refine(system, size, claimed, max(limit - ksp.getIterationNumber(), 0))
        if self._settings["monitor"]:
            text = f"true relative residual {system.residual / size:.3e} after {system.iterations} further iterations"
            PETSc.Sys.Print(f"  FCI: {text}", comm=ksp.getComm())
        if system.converged != claimed:
            ksp.setConvergedReason(Reason.CONVERGED_RTOL if system.converged else Reason.DIVERGED_BREAKDOWN)
            ksp.setIterationNumber(ksp.getIterationNumber() + system.iterations)
            ksp.setResidualNorm(system.residual)
        if not system.converged:
            spent = system.iterations + ksp.getIterationNumber() >= limit
            cause = f"-{ksp.getOptionsPrefix() or ''}ksp_max_it is used up" if spent else _STALL
            warn(ksp.getComm(), f"not converged: the true relative residual is {system.residual / size:.3e}; {cause}")

    def _refine(self, system: System, size: float, ksp_claimed: bool, limit: int) -> None:
        preconditioner, transposed = self._preconditioner, bool(self._transposed)
        mat = self._ksp.getOperators()[0]
        mult = mat.multTranspose if transposed else mat.mult
        system.residual = true_residual(mult, system.b, system.x, preconditioner.operator.work("residual"))
        if system.converged:
            return
        if not (system.residual < size or ksp_claimed):
            system.x.set(0)
        if self._trouble == "stalled" and not preconditioner.strengthen() and self.mode.flexible:
            return

        def precondition(fs: Sequence[Vec], ys: Sequence[Vec]) -> None:
            preconditioner.apply(fs, ys, FLEXIBLE, transposed, True)

        while True:
            solve_together(mult, precondition, [system], 30, limit, patience(preconditioner))
            at_rounding = system.residual < 1e-13 * size
            if system.converged or system.iterations >= limit or at_rounding or not preconditioner.strengthen():
                return
