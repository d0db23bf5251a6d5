"""How kernels and their helpers are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.extending import register_jitable

# Numba's memory management is off: a kernel cannot allocate, and does not pay atomic reference counts in its loops.
# Nothing calls a kernel through a C function pointer, so none is compiled.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use and cache the result, unless no cache directory can be written."""
    options |= _OPTIONS
    try:
        return njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:
        return njit(nogil=True, **options)(function)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be reordered, which lets LLVM vectorise them."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Callable[..., Any]) -> Any:
    """Let kernels call a function, at no cost at run time. From Python it stays a plain function.

    LLVM inlines it, so it is compiled once for each set of argument types. Numba's own ``inline="always"`` would
    compile it again at every call, which takes much longer.
    """
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Like `inlined`, for a function that is large or seldom reached. LLVM may leave it as a call."""
    return register_jitable(forceinline=False, **_OPTIONS)(function)  # Or it would take after its caller.
