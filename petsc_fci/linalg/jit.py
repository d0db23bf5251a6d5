"""How kernels and their helpers are declared. Numba is imported only once a kernel has to run compiled.

Kernels live in files whose names end in ``kernels.py``. Those import only one another, this file and ``simd.py``.
"""

import sys
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from importlib import import_module
from typing import Any

import numpy as np

SMALL_ROWS = 4000  # A matrix with no more rows is factorised in less time than it takes to import Numba.

_COMPILER = f"{__package__}.compiler"

_undeclared_helpers: list[tuple[Callable[..., Any], bool]] = []  # Each with whether it is inlined.


class LazyModule:
    """A module that is imported when one of its names is first read."""

    def __init__(self, name: str) -> None:
        self._module_name = name

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._module_name), name)


compiler = LazyModule(_COMPILER)
_numba = LazyModule("numba")


@cache
def has_compiler() -> bool:
    """Import Numba, and return whether that has worked. Under a limit on the address space, LLVM may not fit."""
    try:
        import_module(_COMPILER)
    except (OSError, MemoryError):
        return False
    return True


def _declare_helpers() -> None:
    while _undeclared_helpers:
        compiler.declare_helper(*_undeclared_helpers.pop())


class Kernel:
    """A function that is compiled on first use, and cached on disk.

    Attributes
    ----------
    numpy_form
        What does the same job on short arrays for as long as Numba has not been imported, if anything.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self.function = function
        self._options = options
        self.numpy_form: Callable[..., Any] | None = None

    def without_numba(self, numpy_form: Callable[..., Any]) -> Callable[..., Any]:
        """Take a function as the `numpy_form`. Every kernel that the solve of a small matrix reaches has one."""
        self.numpy_form = numpy_form
        return numpy_form

    @cached_property
    def compiled(self) -> Any:
        return compiler.dispatcher(self.function, _declare_helpers, **self._options)

    @property
    def _numba_type_(self) -> Any:
        """Numba reads this when one kernel calls another."""
        return _numba.typeof(self.compiled)

    def __call__(self, *arguments: Any) -> Any:
        if _COMPILER in sys.modules or self.numpy_form is None or (any(map(_is_long, arguments)) and has_compiler()):
            return self.compiled(*arguments)
        with np.errstate(all="ignore"):
            return self.numpy_form(*arguments)

    def bound(self, *arguments: Any) -> Callable[..., Any]:
        """Return the kernel for arguments of just these types. It skips Numba's dispatch, which is slow on tuples."""
        return self.compiled.compile(tuple(map(_numba.typeof, arguments)))


def _is_long(argument: Any) -> bool:
    """Return whether an argument is longer than the real view of a small matrix's vector."""
    return isinstance(argument, np.ndarray) and argument.shape[-1] > 2 * SMALL_ROWS


def kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function)


def reduction(function: Callable[..., Any]) -> Kernel:
    """Return a kernel whose sums may be reordered, which lets LLVM vectorise them."""
    return Kernel(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Callable[..., Any]) -> Any:
    """Let kernels call a function, at no cost at run time. From Python it stays a plain function.

    LLVM inlines it, so it is compiled once for each set of argument types. Numba's own ``inline="always"`` would
    compile it again at every call, which takes much longer.
    """
    _undeclared_helpers.append((function, True))
    return function


def helper(function: Callable[..., Any]) -> Any:
    """Like `inlined`, for a function that is large or seldom reached. LLVM may leave it as a call."""
    _undeclared_helpers.append((function, False))
    return function


class _Intrinsic:
    def __init__(self, typer: Callable[..., Any]) -> None:
        self._typer = typer

    @cached_property
    def _numba_type_(self) -> Any:
        return compiler.declare_intrinsic(self._typer)


def intrinsic(typer: Callable[..., Any]) -> Any:
    """Return what only a kernel can call. The ``typer`` returns its signature, and what emits its instructions."""
    return _Intrinsic(typer)
