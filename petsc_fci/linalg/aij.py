"""Read access to an assembled matrix. petsc4py offers only a copy, which is as large as the matrix."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..runtime import Mat, PETSc, call
from .row_kernels import Csr, Rows

_STORED = ("aij", "dense", "sell", "diagonal")  # Parts of the names of the types that store their entries.


def has_entries(mat: Mat) -> bool:
    """Return whether the matrix stores its entries."""
    kind = mat.getType()
    if kind == "nest":
        blocks = [block for row in nest_blocks(mat) for block in row]
        return all(has_entries(block) for block in blocks if block is not None)
    return any(word in kind for word in _STORED) and "maij" not in kind


def is_aij(mat: Mat) -> bool:
    """Return whether `local_rows` can read the matrix."""
    return mat.getType() in ("seqaij", "mpiaij")


def nest_blocks(nest: Mat) -> list[list[Mat | None]]:
    """Return the blocks of a nest by rows, with None for those that are zero."""
    rows, columns = nest.getNestSize()
    return [[nest.getNestSubMatrix(i, j) or None for j in range(columns)] for i in range(rows)]


@contextmanager
def local_rows(mat: Mat) -> Iterator[Rows]:
    """Lend this rank's rows of an AIJ matrix. The arrays are PETSc's own: do not write to them or keep them."""
    if mat.getType() == "seqaij":
        with _sequential(mat.handle) as own:
            no_columns = np.zeros(0, PETSc.IntType)
            far = Csr(np.zeros(len(own.starts), PETSc.IntType), no_columns, np.zeros(0, PETSc.ScalarType))
            yield Rows(own, far, no_columns)
        return
    own_block = ctypes.c_void_p()
    far_block = ctypes.c_void_p()
    ghosts = ctypes.c_void_p()
    call("MatMPIAIJGetSeqAIJ", mat.handle, ctypes.byref(own_block), ctypes.byref(far_block), ctypes.byref(ghosts))
    with _sequential(own_block.value or 0) as own, _sequential(far_block.value or 0) as far:
        ghost_count = int(far.columns.max(initial=-1)) + 1
        yield Rows(own, far, _view(ghosts, ghost_count, PETSc.IntType))


@contextmanager
def _sequential(handle: int) -> Iterator[Csr]:
    """Lend the arrays of the sequential AIJ matrix that has this handle."""
    count = ctypes.c_int64(0)
    starts = ctypes.c_void_p()
    columns = ctypes.c_void_p()
    values = ctypes.c_void_p()
    done = ctypes.c_int(0)
    as_stored = (ctypes.c_int64(0), 0, 0)  # Counted from zero, not symmetrised, and not compressed by inodes.
    results = [ctypes.byref(result) for result in (count, starts, columns, done)]
    with ExitStack() as restore:
        call("MatGetRowIJ", handle, *as_stored, *results)
        restore.callback(call, "MatRestoreRowIJ", handle, *as_stored, *results)
        call("MatSeqAIJGetArrayRead", handle, ctypes.byref(values))
        restore.callback(call, "MatSeqAIJRestoreArrayRead", handle, ctypes.byref(values))
        row_starts = _view(starts, count.value + 1, PETSc.IntType)
        entries = int(row_starts[-1])
        yield Csr(row_starts, _view(columns, entries, PETSc.IntType), _view(values, entries, PETSc.ScalarType))


def _view(pointer: ctypes.c_void_p, count: int, dtype: Any) -> np.ndarray:
    if not count or not pointer.value:
        return np.zeros(count, dtype)
    memory = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(pointer.value)
    return np.frombuffer(memoryview(memory), dtype)
