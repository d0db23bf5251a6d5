"""What the KSP around FCI asks for, and so which part FCI plays. The KSP is only read."""

import re
from dataclasses import dataclass
from enum import Enum

from ..options_table import Settings
from ..runtime import KSP, PC, PETSc, ask
from . import interception

# These minimise the true residual over whatever directions they are given.
_MINIMISING = ("fgmres", "gcr", "pipefgmres", "pipegcr")
_FLEXIBLE = (*_MINIMISING, "fcg", "fbcgs", "fbcgsr", "pipefcg", "richardson")

# These want just A x = b. A trust-region method does not, nor one on the normal equations, and any other may not.
LINEAR_SOLVERS = (
    *_FLEXIBLE,
    *("gmres", "lgmres", "dgmres", "pgmres"),
    *("bcgs", "bcgsl", "ibcgs", "pipebcgs", "qmrcgs", "bicg", "cgs", "tfqmr", "tcqmr", "lcd", "idr"),
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipeprcg", "pipecg2", "cr", "pipecr", "minres", "symmlq"),
    "chebyshev",
)
_APPLY_ONCE = ("preonly", "none")
_KEEP_RESIDUAL = ("gcr", "cg", "pipecg", "groppcg", "richardson")

_NESTED = re.compile(
    r"(^|_)(sub|fieldsplit|mg|ksp|redundant|telescope|redistribute|coarse|deflation|hpddm|bddc|galerkin|lsc)_"
)

_TRANSFORM = re.compile(r"(^|(?<!fieldsplit)_)st_$")
SOLVE_MANY = "fci_solve_many"  # The attribute that marks a KSP while `solve_many` calls it.

FEW_ITERATIONS = 10  # A KSP that has fewer is one part of a solver, like a smoother.
_MANY_ITERATIONS = 1000  # With fewer, and a tolerance that cannot be met, the limit is meant to end the solve.
_REACHABLE_RTOL = 1e-15
_UNSET_ATOL = 1e-40  # PETSc's default is 1e-50.
_DEFAULT_RTOL = 1e-5  # PETSc's.
_SINGLE_RTOL = 0.99e-5  # Rounding in single precision perturbs an application by about 1e-6.


class Part(Enum):
    """What FCI is to a KSP."""

    SOLVER = "solves to the KSP's tolerance"
    INVERSE = "solves at each application"
    VARYING_MAP = "may vary (flexible outer solver)"
    FIXED_MAP = "fixed and linear"


def is_nested(thing: KSP | PC) -> bool:
    """Return whether a solver has the marks of one part of another preconditioner. In doubt, it stands alone."""
    prefix = thing.getOptionsPrefix() or ""
    return thing.getTabLevel() > 0 and bool(_NESTED.search(prefix)) and not _TRANSFORM.search(prefix)


def is_spectral_transform(thing: KSP | PC) -> bool:
    """Return whether a solver bears all the marks that SLEPc's ST gives its own. In doubt, it is an ordinary one."""
    is_named_so = bool(_TRANSFORM.search(thing.getOptionsPrefix() or "")) and thing.getTabLevel() > 0
    return is_named_so and (isinstance(thing, PETSc.PC) or bool(ask("KSPGetErrorIfNotConverged", thing)))


@dataclass(frozen=True)
class OuterKSP:
    """A KSP at the start of a solve.

    Attributes
    ----------
    iterative
        Whether it tests a norm at all.
    own_test
        Whether the host has replaced or extended the convergence test.
    linear_solver
        Whether it is known to want nothing but ``A x = b``.
    is_spectral_transform
        Whether it serves the shift-and-invert of SLEPc.
    wants_solution
        Whether it applies FCI only once, as it would a factorisation, and is no part of another preconditioner.
    restart
        The directions that it was told to keep, if it is FGMRES.
    """

    kind: str
    prefix: str
    rtol: float
    atol: float
    dtol: float
    limit: int
    iterative: bool
    own_test: bool
    linear_solver: bool
    knoll: bool
    nested: bool
    is_spectral_transform: bool
    wants_solution: bool
    restart: int | None

    @classmethod
    def read(cls, ksp: KSP, settings: Settings) -> "OuterKSP":
        kind = ksp.getType()
        rtol, atol, dtol, limit = ksp.getTolerances()
        prefix = ksp.getOptionsPrefix() or ""
        if kind in _APPLY_ONCE:  # It does not read these options.
            with settings.in_force():
                options = PETSc.Options(prefix)
                asked = options.getReal("ksp_rtol", rtol)
                rtol = asked if rtol == _DEFAULT_RTOL else min(rtol, asked)
                atol = options.getReal("ksp_atol", atol)
                limit = options.getInt("ksp_max_it", limit)
        skips = interception.has_test(ksp, "KSPConvergedSkip")
        wants_spectrum = ksp.getComputeEigenvalues() or ksp.getComputeSingularValues()
        return cls(
            kind=kind,
            prefix=prefix,
            rtol=rtol,
            atol=atol,
            dtol=dtol,
            limit=limit,
            iterative=kind not in _APPLY_ONCE and ksp.getNormType() != PETSc.KSP.NormType.NONE and not skips,
            own_test=not (skips or interception.has_test(ksp, "KSPConvergedDefault")),
            linear_solver=kind in LINEAR_SOLVERS and not wants_spectrum and interception.AVAILABLE,
            knoll=bool(ask("KSPGetInitialGuessKnoll", ksp)),
            nested=is_nested(ksp),
            is_spectral_transform=is_spectral_transform(ksp),
            wants_solution=kind in _APPLY_ONCE and (not is_nested(ksp) or bool(ksp.getAttr(SOLVE_MANY))),
            restart=ask("KSPGMRESGetRestart", ksp) if kind == "fgmres" else None,
        )

    @property
    def applies_once(self) -> bool:
        return self.kind in _APPLY_ONCE

    @property
    def minimises(self) -> bool:
        """Whether it does what FCI's own solve does."""
        return self.kind in _MINIMISING

    @property
    def keeps_residual(self) -> bool:
        """Whether KSPBuildResidual returns a vector of the KSP's own, which FCI's iterations cannot update."""
        return self.kind in _KEEP_RESIDUAL

    @property
    def flexible(self) -> bool:
        """Whether the preconditioner may change from call to call."""
        return self.kind in _FLEXIBLE and (self.iterative or self.kind != "richardson")

    @property
    def bears_single(self) -> bool:
        return self.flexible or (self.iterative and self.rtol >= _SINGLE_RTOL)

    @property
    def _seeks_tolerance(self) -> bool:
        """Whether it means to reach its tolerance, and not merely to take some iterations."""
        unreachable = self.rtol < _REACHABLE_RTOL and self.atol <= _UNSET_ATOL
        ends_otherwise = self.own_test or self.limit < _MANY_ITERATIONS
        return self.limit >= FEW_ITERATIONS and not (unreachable and ends_otherwise)

    def part(self, settings: Settings) -> Part:
        """Return the part that FCI plays under this KSP."""
        replaceable = self.iterative and self.linear_solver
        if settings["exact"] is True or (settings["exact"] == "auto" and self.wants_solution):
            return Part.SOLVER if replaceable else Part.INVERSE
        wants_true_residual = settings["verify"] or self.minimises
        if settings["exact"] == "auto" and replaceable and self._seeks_tolerance and wants_true_residual:
            return Part.SOLVER
        return Part.VARYING_MAP if self.flexible else Part.FIXED_MAP
