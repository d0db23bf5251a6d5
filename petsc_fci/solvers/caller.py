"""What the KSP around FCI asks for. It is only read."""

import ctypes
import re
from dataclasses import dataclass
from functools import cache

from ..options_table import Settings, restored
from ..runtime import KSP, PETSc, address, ask, call

# They minimise the true residual over whatever directions they are given.
_FLEXIBLE = ("fgmres", "gcr", "pipefgmres", "pipegcr")
_TOLERANT = (*_FLEXIBLE, "fcg", "fbcgs", "fbcgsr", "pipefcg", "richardson")
_NORMAL = ("cgne", "cgls", "lsqr")  # They precondition the normal equations, whose residual is not ours.
# Given an exact inverse of the residual, these step exactly to the solution. Any other gets a margin.
_PLAIN = (*_FLEXIBLE, "preonly", "none", "richardson", "gmres", "lgmres", "dgmres", "bcgs", "cgs", "tfqmr")
_NESTED = re.compile(r"(^|_)(sub|fieldsplit|mg|ksp|redundant|telescope|redistribute|coarse|deflation|hpddm)_")
_FEW = 10  # Iterations. A KSP that has fewer is one part of a solver, like a smoother.
_REACHABLE = 1e-15
_SINGLE_RTOL = 0.99e-5  # Rounding in single precision perturbs an application by about 1e-6.


@cache
def _flag_size() -> int:
    """Return the bytes in a PetscBool, which depend on the release, by watching one being set."""
    ksp, context = PETSc.KSP().create(PETSc.COMM_SELF), ctypes.c_void_p()
    call("KSPConvergedDefaultSetUMIRNorm", ksp.handle)
    call("KSPGetConvergenceTest", ksp.handle, None, ctypes.byref(context), None)
    size = ctypes.string_at(context, 8).index(1)
    ksp.destroy()
    return size


@dataclass(frozen=True)
class Caller:
    """A KSP at the start of a solve.

    Attributes
    ----------
    iterative
        Whether it looks at a norm at all.
    own_test
        Whether the host has replaced or extended the convergence test.
    initial_norm, least_norm
        Whether ``rtol`` is relative to the first residual, or to the smaller of that and the right-hand side.
    nested
        Whether it is evidently one part of another preconditioner.
    """

    kind: str
    prefix: str
    rtol: float
    atol: float
    limit: int
    iterative: bool
    left: bool
    true_norm: bool
    own_test: bool
    initial_norm: bool
    least_norm: bool
    knoll: bool
    nested: bool

    @classmethod
    def read(cls, ksp: KSP, settings: Settings) -> "Caller":
        kind, prefix, (rtol, atol, _, limit) = ksp.getType(), ksp.getOptionsPrefix() or "", ksp.getTolerances()
        if kind in ("preonly", "none"):  # It does not read the option.
            with restored(settings.children):
                rtol = PETSc.Options(prefix).getReal("ksp_rtol", rtol)
        test, context = ctypes.c_void_p(), ctypes.c_void_p()
        call("KSPGetConvergenceTest", ksp.handle, ctypes.byref(test), ctypes.byref(context), None)
        if own_test := test.value != address("KSPConvergedDefault"):
            names = ("ksp_converged_use_initial_residual_norm", "ksp_converged_use_min_initial_residual_norm")
            initial, least = (PETSc.Options(prefix).getBool(name, False) for name in names)
        else:  # PETSc has no getter for the first two flags of the test's context.
            initial, least = map(bool, ctypes.string_at(context, 2 * _flag_size())[:: _flag_size()])
        norm, skips = ksp.getNormType(), test.value == address("KSPConvergedSkip")
        return cls(
            kind, prefix, rtol, atol, limit,
            iterative=kind not in ("preonly", "none") and norm != PETSc.KSP.NormType.NONE and not skips,
            left=ksp.getPCSide() == PETSc.PC.Side.LEFT, true_norm=norm == PETSc.KSP.NormType.UNPRECONDITIONED,
            own_test=own_test and not skips, initial_norm=initial, least_norm=least,
            knoll=bool(ask("KSPGetInitialGuessKnoll", ksp)),
            nested=ksp.getTabLevel() > 0 and not prefix.endswith("st_") and bool(_NESTED.search(prefix)),
        )  # fmt: skip

    @property
    def flexible(self) -> bool:
        """Whether the preconditioner may change from call to call."""
        return self.kind in _TOLERANT and (self.iterative or self.kind != "richardson")

    @property
    def steers(self) -> bool:
        """Whether it does what FCI's own solve would, well above the level of rounding."""
        return self.kind in _FLEXIBLE and (self.rtol > 1e-13 or self.atol > 1e-40)

    @property
    def whole(self) -> bool:
        """Whether it means to reach its tolerance, and not merely to take some iterations."""
        hopeless = self.rtol < _REACHABLE and self.atol <= 1e-40 and (self.own_test or self.limit < 1000)
        return self.iterative and self.limit >= _FEW and not hopeless and not self.normal

    @property
    def normal(self) -> bool:
        return self.kind in _NORMAL

    @property
    def bears_single(self) -> bool:
        return self.flexible or (self.iterative and self.rtol >= _SINGLE_RTOL)

    @property
    def margin(self) -> float:
        """The share of the tolerance that a solving application may use."""
        return (
            0.02
            if self.kind not in _PLAIN
            else 0.1
            if self.own_test
            else 1
            if self.left or self.kind != "tfqmr"
            else 0.5
        )

    def checkable(self, reason: int) -> bool:
        """Return whether a reason is a claim about the residual of a whole solve, against the right-hand side."""
        claims = reason != PETSc.KSP.ConvergedReason.CONVERGED_ITS
        return claims and not (self.nested or self.normal or self.own_test or self.initial_norm)

    def target(self, rhs: float, first: float) -> float:
        """Return the residual norm at which it stops, given those of the right-hand side and of the first residual."""
        reference = first if self.initial_norm or not rhs else min(rhs, first) if self.least_norm else rhs
        return max(self.rtol * reference, self.atol)
