"""Let go of Python types that a program has not destroyed, while the interpreter still runs.

Older petsc4py destroys such objects in PetscFinalize, after the interpreter has gone, and their callbacks then crash
the process. Giving each a type without callbacks, just before that, avoids it.
"""

import atexit
import sys
from typing import Any

from .runtime import PETSc, call

_INERT = {"PC": b"none", "KSP": b"preonly", "Mat": b"shell"}
_alive: dict[int, str] = {}


def watch(thing: Any) -> None:
    """Call from a context's ``create``."""
    _alive[thing.handle] = type(thing).__name__


def forget(thing: Any) -> None:
    """Call from a context's ``destroy``."""
    _alive.pop(thing.handle, None)


def _let_go() -> None:
    while _alive and not PETSc.Sys.isFinalized():
        handle = min(_alive, key=lambda key: _alive[key] == "Mat")  # The oldest solver: it may own younger ones.
        kind = _alive.pop(handle)
        call(f"{kind}SetType", handle, _INERT[kind])


if sys.orig_argv and PETSc.Sys.getVersion() < (3, 25):  # A C or Fortran host ends Python before it ends PETSc.
    atexit.register(_let_go)
