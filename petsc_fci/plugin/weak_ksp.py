"""Access to a KSP that does not keep it alive."""

import ctypes
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from ..runtime import KSP, PETSc, call


class _Token:
    """It lives as long as the KSP that carries it."""


class WeakKSP:
    """After an error PETSc skips ``postSolve``, and a reference would then tie a KSP and its PC together for good."""

    def __init__(self, ksp: KSP) -> None:
        token = ksp.getAttr("fci_token") or _Token()
        ksp.setAttr("fci_token", token)
        self._token = weakref.ref(token)
        self.handle: int = ksp.handle

    @property
    def alive(self) -> bool:
        return self._token() is not None

    @contextmanager
    def borrowed(self) -> Iterator[KSP]:
        """Lend the KSP, which must be alive. petsc4py wraps a bare handle only if it is composed on an object."""
        carrier = PETSc.IS().createStride(0, comm=PETSc.COMM_SELF)
        call("PetscObjectCompose", carrier.handle, b"ksp", ctypes.c_void_p(self.handle))
        ksp = carrier.query("ksp")
        carrier.destroy()
        try:
            yield ksp
        finally:
            ksp.destroy()
