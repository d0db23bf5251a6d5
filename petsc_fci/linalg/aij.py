"""Read access to an assembled matrix. petsc4py offers only a copy, which is as large as the matrix."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..kernels.rows import Csr, Rows
from ..runtime import Mat, PETSc, call

_STORED = ("aij", "dense", "sell", "diagonal")


def has_entries(mat: Mat) -> bool:
    """Return whether the matrix stores its entries."""
    if mat.getType() == "nest":
        count = mat.getNestSize()
        blocks = [mat.getNestSubMatrix(i, j) for i in range(count[0]) for j in range(count[1])]
        return all(has_entries(block) for block in blocks if block.handle)
    return any(word in mat.getType() for word in _STORED) and "maij" not in mat.getType()


def is_aij(mat: Mat) -> bool:
    return mat.getType() in ("seqaij", "mpiaij")


def aij_copy(mat: Mat) -> Mat:
    """Return an AIJ copy of a matrix that stores its entries."""
    if "diagonal" in mat.getType():
        copy, diagonal = PETSc.Mat().createAIJ(mat.getSizes(), nnz=(1, 0), comm=mat.getComm()), mat.getDiagonal()
        copy.setDiagonal(diagonal)
        copy.assemble()
        diagonal.destroy()
        return copy
    if mat.getType() != "nest":
        return mat.copy() if is_aij(mat) else mat.convert("aij", out=PETSc.Mat())
    blocks = [[mat.getNestSubMatrix(i, j) for j in range(mat.getNestSize()[1])] for i in range(mat.getNestSize()[0])]
    made = {block.handle: aij_copy(block) for row in blocks for block in row if block.handle and not is_aij(block)}
    blocks = [[made.get(block.handle, block) if block.handle else None for block in row] for row in blocks]
    nest = PETSc.Mat().createNest(blocks, *mat.getNestISs(), comm=mat.getComm())
    copy = nest.convert("aij", out=PETSc.Mat())
    for part in (nest, *made.values()):
        part.destroy()
    return copy


def _view(pointer: ctypes.c_void_p, count: int, dtype: Any) -> np.ndarray:
    if not count or not pointer.value:
        return np.zeros(count, dtype)
    memory = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(pointer.value)
    return np.frombuffer(memoryview(memory), dtype)


@contextmanager
def _sequential(handle: int) -> Iterator[Csr]:
    count, done = ctypes.c_int64(0), ctypes.c_int(0)
    starts, columns, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    zero = ctypes.c_int64(0)
    pattern = (zero, 0, 0, *map(ctypes.byref, (count, starts, columns, done)))
    call("MatGetRowIJ", handle, *pattern)
    call("MatSeqAIJGetArrayRead", handle, ctypes.byref(values))
    try:
        bounds = _view(starts, count.value + 1, PETSc.IntType)
        yield Csr(
            bounds, _view(columns, int(bounds[-1]), PETSc.IntType), _view(values, int(bounds[-1]), PETSc.ScalarType)
        )
    finally:
        call("MatSeqAIJRestoreArrayRead", handle, ctypes.byref(values))
        call("MatRestoreRowIJ", handle, *pattern)


@contextmanager
def local_rows(mat: Mat) -> Iterator[Rows]:
    """Lend this rank's rows of an AIJ matrix. The arrays are PETSc's own: do not write to them or keep them."""
    with ExitStack() as stack:
        if mat.getType() == "seqaij":
            own = stack.enter_context(_sequential(mat.handle))
            nothing = np.zeros(0, PETSc.IntType)
            yield Rows(
                own, Csr(np.zeros(len(own.starts), PETSc.IntType), nothing, np.zeros(0, PETSc.ScalarType)), nothing
            )
            return
        blocks, ghosts = (ctypes.c_void_p(), ctypes.c_void_p()), ctypes.c_void_p()
        call("MatMPIAIJGetSeqAIJ", mat.handle, *map(ctypes.byref, (*blocks, ghosts)))
        own, far = (stack.enter_context(_sequential(block.value or 0)) for block in blocks)
        yield Rows(own, far, _view(ghosts, int(far.columns.max(initial=-1)) + 1, PETSc.IntType))
