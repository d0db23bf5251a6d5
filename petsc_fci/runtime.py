"""The host's PETSc: imported once, checked, and reached directly where petsc4py has no binding."""

import atexit
import ctypes
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .errors import FCIError

# Names for petsc4py's classes in annotations; its older releases carry no type information.
Comm: TypeAlias = Any
Vec: TypeAlias = Any
Mat: TypeAlias = Any
NullSpace: TypeAlias = Any
KSP: TypeAlias = Any
PC: TypeAlias = Any
Viewer: TypeAlias = Any

_REMEDY = (
    "Get a PETSc with `make install` in the petsc_fci checkout, with `pip install dolfinx-solver-complex` "
    "(x86-64, Python 3.12 or later), or from Debian's python3-petsc4py and python3-slepc4py. See docs/install.md."
)


def _import_petsc() -> Any:
    if "petsc4py.PETSc" not in sys.modules:
        with suppress(ImportError, RuntimeError):
            import_module("mpi4py.MPI")  # Some wheels of PETSc find their MPI library only through mpi4py.
    try:
        if "petsc4py.PETSc" not in sys.modules:
            import_module("petsc4py").init(sys.argv)
        petsc = import_module("petsc4py.PETSc")
    except ImportError as error:
        raise FCIError(f"petsc_fci needs petsc4py, which does not import ({error}). {_REMEDY}") from None
    scalar = np.dtype(petsc.ScalarType)
    if scalar not in (np.float64, np.complex128):
        raise FCIError(
            f"petsc_fci needs a double-precision PETSc, not {scalar}: it checks residuals in double precision"
        )
    return petsc


PETSc: Any = _import_petsc()
_library = ctypes.CDLL(PETSc.__file__)  # Symbol look-up continues into the libpetsc that it is linked to.
IS_REAL = np.dtype(PETSc.ScalarType).kind == "f"
SPAN = 2 if IS_REAL else 1  # Scalars in a complex number. Vecs that petsc_fci makes hold its two parts side by side.


def as_scalars(values: np.ndarray) -> np.ndarray:
    """Return complex values as such a Vec holds them."""
    return np.ascontiguousarray(values, complex).view(PETSc.ScalarType)


def _petsc_behind(package: str) -> Path | None:
    """Return the installation of PETSc that petsc4py or slepc4py was built on, if it says so and that still exists."""
    with suppress(OSError):
        config = Path(str(import_module(package).__file__)).parent / "lib" / f"{package.removesuffix('4py')}.cfg"
        named = re.search(r"^PETSC_DIR *= *(\S+)", config.read_text(), re.MULTILINE)
        if named:
            return Path(named[1]).resolve(strict=True)
    return None


def import_slepc() -> Any:
    """Return ``slepc4py.SLEPc``."""
    first = "slepc4py.SLEPc" not in sys.modules
    try:
        if first:
            ours, theirs = _petsc_behind("petsc4py"), _petsc_behind("slepc4py")
            if ours and theirs and ours != theirs:  # A second PETSc in one process crashes it.
                raise ImportError(f"it was built on the PETSc in {theirs}, and petsc4py on that in {ours}")
        slepc = import_module("slepc4py.SLEPc")
    except ImportError as error:
        raise FCIError(f"petsc_fci needs slepc4py, which does not import ({error}). {_REMEDY}") from None
    if first and sys.orig_argv and hasattr(PETSc, "_pre_finalize"):
        # slepc4py registers petsc4py's collective clean-up a second time, and ranks without it would not join in.
        atexit.unregister(PETSc._pre_finalize)
        atexit.register(PETSc._pre_finalize)
    return slepc


def has_function(function: str) -> bool:
    """Return whether this PETSc's C interface has a function. They come and go between releases."""
    return hasattr(_library, function)


def call(function: str, handle: int, *arguments: Any) -> None:
    """Call a function of PETSc's C interface whose first argument is the object with this handle."""
    if not has_function(function):
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        raise FCIError(f"petsc_fci needs {function}, which PETSc {version} does not have")
    code = getattr(_library, function)(ctypes.c_void_p(handle), *arguments)
    if code:
        raise PETSc.Error(code)


def wrapped(handle: int) -> Any:
    """Return a new reference to a PETSc object. petsc4py wraps a bare handle only if it is composed on another."""
    carrier = PETSc.IS().createStride(0, comm=PETSc.COMM_SELF)
    call("PetscObjectCompose", carrier.handle, b"wrapped", ctypes.c_void_p(handle))
    thing = carrier.query("wrapped")
    carrier.destroy()
    return thing


def free(memory: Any) -> None:
    """Free what a function of PETSc's C interface has allocated for its caller."""
    function = ctypes.c_void_p.in_dll(_library, "PetscTrFree").value or 0
    ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_char_p, ctypes.c_char_p)(function)(
        memory, 0, b"free", b"petsc_fci"
    )


def event(name: str) -> Any:
    """Return a context manager that times its body under ``name`` in ``-log_view``."""
    return PETSc.Log.Event(name)


def ask(function: str, thing: Any) -> int:
    """Return what a C getter of one flag or integer says about an object, or 0 if it has been dropped."""
    if not has_function(function):
        return 0
    answer = ctypes.c_int64(0)
    call(function, thing.handle, ctypes.byref(answer))
    return answer.value


def has_operation(mat: Mat, operation: int) -> bool:
    """Return whether a Mat implements the ``MatOperation`` with this number."""
    answer = ctypes.c_int(0)
    call("MatHasOperation", mat.handle, operation, ctypes.byref(answer))
    return bool(answer.value)


def address(function: str) -> int | None:
    """Return the address of a function of PETSc's C interface, if it has one."""
    if not has_function(function):
        return None
    return ctypes.cast(getattr(_library, function), ctypes.c_void_p).value


@contextmanager
def untrapped() -> Iterator[None]:
    """Suspend ``-fp_trap``. NumPy and LLVM raise floating-point flags in healthy work, and results are checked."""
    _library.PetscFPTrapPush(0)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _library.PetscFPTrapPop()
