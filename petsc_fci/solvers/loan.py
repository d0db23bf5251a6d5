"""Access to the KSP that is solving, which does not keep it alive."""

import ctypes
import weakref

from ..runtime import KSP, PC, call


class _Token:
    """It lives as long as the KSP that carries it."""


class Loan:
    """After an error PETSc skips ``postSolve``, and a reference would then tie a KSP and its PC together for good."""

    def __init__(self, ksp: KSP) -> None:
        ksp.setAttr("fci_token", token := ksp.getAttr("fci_token") or _Token())
        self._handle, self._token = ksp.handle, weakref.ref(token)

    @property
    def alive(self) -> bool:
        """Whether the KSP still exists, as the other methods require."""
        return self._token() is not None

    def residual_norm(self) -> float:
        norm = ctypes.c_double()
        call("KSPGetResidualNorm", self._handle, ctypes.byref(norm))
        return norm.value

    def abandon(self, pc: PC) -> None:
        """End a solve that an error is about to cut short, or PETSc takes it to be still running."""
        call("PCPostSolve", pc.handle, ctypes.c_void_p(self._handle))
