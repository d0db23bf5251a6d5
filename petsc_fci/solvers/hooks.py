"""What the Python types share as PETSc callbacks: text for the user, and child solvers."""

import sys
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

from ..errors import FCIError
from ..runtime import KSP, Comm, PETSc, Viewer

Hook = TypeVar("Hook", bound=Callable[..., None])


def warn(comm: Comm, text: str) -> None:
    """Print on the first rank's standard error."""
    if comm.getRank() == 0:
        print(f"petsc_fci: {text}", file=sys.stderr, flush=True)


def hook(method: Hook) -> Hook:
    """Also print an `FCIError` when the host is C or Fortran, where nothing would show a Python exception."""

    @wraps(method)
    def reporting(self: Any, owner: Any, *arguments: Any) -> None:
        try:
            method(self, owner, *arguments)
        except FCIError as error:
            if not getattr(sys, "orig_argv", None) and not hasattr(error, "shown"):
                error.shown = True  # type: ignore[attr-defined]
                print(f"[{PETSc.COMM_WORLD.getRank()}] petsc_fci error: {error}", file=sys.stderr, flush=True)
            raise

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
