"""What the Python types share as PETSc callbacks: text for the user, child solvers, and a safe exit.

Older petsc4py destroys such objects in PetscFinalize, after the interpreter has gone, and their callbacks then crash
the process. Giving each a type without callbacks, just before that, avoids it.
"""

import atexit
import sys
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

from .errors import FCIError, OutOfMemory, cause_of, discard, release_frames
from .runtime import KSP, Comm, PETSc, Viewer, call, untrapped

Hook = TypeVar("Hook", bound=Callable[..., None])

_INERT = {"PC": b"none", "KSP": b"preonly", "Mat": b"shell"}
_alive: dict[int, str] = {}


def warn(comm: Comm, text: str) -> None:
    """Print on the first rank's standard error."""
    if comm.getRank() == 0:
        print(f"petsc_fci: {text}", file=sys.stderr, flush=True)


def report(comm: Comm, error: FCIError) -> None:
    """Print an error once. In a C or Fortran host every rank does, since the first to abort ends the others."""
    if not error.shown and (comm.getRank() == 0 or not sys.orig_argv):
        print(f"petsc_fci: error: {error}", file=sys.stderr, flush=True)
    error.mark_shown()


def _reported(comm: Comm, error: Exception) -> BaseException:
    """Return the error for the host to see, with no references to PETSc objects. Print it if it is an `FCIError`."""
    release_frames(error)
    cause = OutOfMemory(f"out of memory: {error}") if isinstance(error, MemoryError) else cause_of(error)
    if cause is None:
        return error
    if cause is not error:
        discard(error)
    report(comm, cause)
    return cause


def hook(method: Hook) -> Hook:
    """Run a callback without floating-point traps, and print an `FCIError`, of which PETSc passes on only a code."""

    @wraps(method)
    def reporting(self: Any, owner: Any, *arguments: Any) -> None:
        try:
            with untrapped():
                method(self, owner, *arguments)
        except Exception as error:
            raise _reported(owner.getComm(), error)  # noqa: B904
        finally:
            del self, owner, arguments  # A traceback keeps this frame.

    return cast(Hook, reporting)


def is_text(viewer: Viewer) -> bool:
    return viewer.getType() == PETSc.Viewer.Type.ASCII


def show(viewer: Viewer, lines: Iterable[str]) -> None:
    for line in lines:
        viewer.printfASCII(f"  {line}\n")


def child_ksp(comm: Comm, prefix: str, tab_level: int) -> KSP:
    """Return a new KSP that prints one level inside its parent."""
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(prefix)
    for part in (ksp, ksp.getPC()):
        part.setTabLevel(tab_level + 1)
    return ksp


def show_child(viewer: Viewer, title: str, ksp: KSP | None) -> None:
    if ksp is None:
        show(viewer, [f"{title}: none"])
        return
    show(viewer, [f"{title}:"])
    viewer.pushASCIITab()
    ksp.view(viewer)
    viewer.popASCIITab()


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
