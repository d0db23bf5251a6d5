"""The tolerance of an application that is a solve of its own, on each way into the PC."""

from ..options_table import Settings, given, restored
from ..runtime import PETSc
from .outer_ksp import OuterKSP
from .watchers import Tolerance

_BARE_RTOL = 1e-8  # For a PCApply with no KSP and no option.
_MARGIN = 0.02  # An iteration around the solves magnifies their errors.
_FULL_RTOL = 1e-14  # As much as a factorisation gives.


def tolerance_under(outer: OuterKSP) -> Tolerance:
    """Return the tolerance under a KSP. One that iterates applies the PC to vectors of any scale."""
    if outer.iterative:
        return Tolerance(max(_MARGIN * outer.rtol, _FULL_RTOL), rtol_at_rounding=max(outer.rtol, _BARE_RTOL))
    return Tolerance(outer.rtol, outer.atol, inverse_iteration=outer.prefix.endswith("st_"))


def asked_tolerance(settings: Settings) -> Tolerance | None:
    """Return the tolerance that the options give, if they give one."""
    with restored(settings.children):
        if given(settings.prefix, "ksp_rtol") is None:
            return None
        options = PETSc.Options(settings.prefix)
        return Tolerance(options.getReal("ksp_rtol"), options.getReal("ksp_atol", 0.0))


BARE = Tolerance(_BARE_RTOL)
UNKNOWN = Tolerance(_FULL_RTOL, rtol_at_rounding=_BARE_RTOL)  # For a KSP that cannot be seen: whatever it has asked.
