"""Reach the KSP around FCI: hold it without keeping it alive, and take over at its first convergence test.

The KSP is then at iteration 0 with nothing under way, so its monitors and its test may be called, and may build its
solution. The host's own test is back in place before any of them runs. Its context is never touched.
"""

import ctypes
import gc
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..linalg.collectives import Collectives
from ..runtime import KSP, PC, PETSc, address, call, has_function, wrapped

_Test = ctypes.CFUNCTYPE(
    ctypes.c_int,
    ctypes.c_void_p,
    np.ctypeslib.as_ctypes_type(PETSc.IntType),
    ctypes.c_double,
    ctypes.POINTER(ctypes.c_int),
    ctypes.c_void_p,
)

_FUNCTIONS = (
    "KSPGetAndClearConvergenceTest",
    "KSPSetConvergenceTest",
    "KSPInitialResidual",
    "KSPUnwindPreconditioner",
)
AVAILABLE = all(map(has_function, _FUNCTIONS))

_waiting: dict[int, tuple[int, weakref.WeakMethod]] = {}  # By the KSP's handle: its own test, and what to run.


class _Token:
    """An object that lives as long as the KSP that carries it."""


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
        """Lend the KSP, which must be alive."""
        ksp = wrapped(self.handle)
        try:
            yield ksp
        finally:
            ksp.destroy()


def find_ksp(pc: PC) -> WeakKSP | None:
    """Return the KSP of a PC, if a Python host holds just one on every rank. PETSc keeps no way back from a PC."""
    prefix = pc.getOptionsPrefix()
    held = [each for each in gc.get_objects() if issubclass(type(each), PETSc.KSP) and each.handle]
    alike = [ksp for ksp in held if ksp.getType() and ksp.getOptionsPrefix() == prefix and ksp.comm == pc.comm]
    owners = {ksp.handle: ksp for ksp in alike if ksp.getPC().handle == pc.handle}
    return WeakKSP(*owners.values()) if Collectives(pc.getComm()).all(len(owners) == 1) else None


def _swap_test(handle: int, function: int) -> int:
    """Replace the function of a KSP's test, and return the one that it had."""
    old, context, destroy = (ctypes.c_void_p() for _ in range(3))
    call("KSPGetAndClearConvergenceTest", handle, *map(ctypes.byref, (old, context, destroy)))
    call("KSPSetConvergenceTest", handle, ctypes.c_void_p(function), context, destroy)
    return old.value or 0


def _current_test(handle: int) -> int | None:
    function = ctypes.c_void_p()
    call("KSPGetConvergenceTest", handle, ctypes.byref(function), None, None)
    return function.value


@_Test
def _first_test(handle: int, iteration: int, norm: float, reason: Any, context: int) -> int:
    own_test, weak_action = _waiting.pop(handle)
    _swap_test(handle, own_test)
    action = weak_action()
    if action is None:
        return _Test(own_test)(handle, iteration, norm, reason, context)
    reason[0] = action()
    return 0


_FIRST_TEST = ctypes.cast(_first_test, ctypes.c_void_p).value or 0


def intercept(ksp: KSP, action: Callable[[], int]) -> None:
    """Have a method, which must not raise, answer the next test with the reason that it returns."""
    _waiting[ksp.handle] = _swap_test(ksp.handle, _FIRST_TEST), weakref.WeakMethod(action)


def withdraw(handle: int) -> None:
    """Undo `intercept` on a KSP that has ended without a test."""
    own_test, _ = _waiting.pop(handle, (None, None))
    if own_test is not None and _current_test(handle) == _FIRST_TEST:
        _swap_test(handle, own_test)


def has_test(ksp: KSP, function: str) -> bool:
    """Return whether a KSP's test is this one of PETSc's."""
    return _current_test(ksp.handle) == address(function)


def provoke_application(ksp: KSP) -> None:
    """Make a KSP apply its PC as it would in this solve. PETSc has no other way to tell whether that is transposed."""
    x = ksp.getSolution()
    work = [x.duplicate(), x.duplicate()]
    first, second = (ctypes.c_void_p(vec.handle) for vec in work)
    try:
        if ksp.getPCSide() == PETSc.PC.Side.RIGHT:
            call("KSPUnwindPreconditioner", ksp.handle, first, second)
        else:
            solution, rhs = ctypes.c_void_p(x.handle), ctypes.c_void_p(ksp.getRhs().handle)
            call("KSPInitialResidual", ksp.handle, solution, first, second, first, rhs)
    finally:
        for vec in work:
            vec.destroy()
