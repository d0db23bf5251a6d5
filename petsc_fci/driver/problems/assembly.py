"""Assemble a star-shaped stencil on a box of points in C order, a few planes at a time."""

from collections.abc import Callable, Sequence

import numpy as np

from ...linalg.fft import slab
from ...runtime import IS_REAL, SPAN, Comm, Mat, PETSc

Planes = Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]]


def assemble(shape: Sequence[int], reach: int, planes: Planes, comm: Comm, full: bool = False) -> Mat:
    """Return the matrix, in slabs along the first axis. Couplings to points outside the box are dropped.

    ``planes`` gives, for a slice of that axis: the diagonal, the couplings by axis and by move, and those moves in
    ascending order. Unless it is ``full``, only the diagonal is complex.
    """
    dimension, own, plane = len(shape), slab(shape[0], comm.getSize(), comm.getRank()), int(np.prod(shape[1:]))
    sizes, depths = (SPAN * (own.stop - own.start) * plane, SPAN * shape[0] * plane), np.arange(own.start, own.stop)
    far = np.clip(own.start - depths + reach, 0, own.start) + np.clip(
        depths + reach + 1 - own.stop, 0, shape[0] - own.stop
    )
    each = SPAN if full else 1
    counts = min(each * 2 * reach * dimension + SPAN, sizes[0]), (each * far).astype(PETSc.IntType).repeat(SPAN * plane)
    mat = PETSc.Mat().createAIJ((sizes, sizes), nnz=counts, comm=comm)
    strides, step = [int(np.prod(shape[axis + 1 :])) for axis in range(dimension)], max(1, 2**18 // (plane * reach))
    for start in range(own.start, own.stop, step):
        rows = slice(start, min(start + step, own.stop))
        diagonal, couplings, moves = planes(rows)
        index = np.arange(rows.start * plane, rows.stop * plane, dtype=PETSc.IntType).reshape(-1, *shape[1:])
        positions = np.ix_(np.arange(rows.start, rows.stop), *map(np.arange, shape[1:]))
        bands = sorted(
            [(0, -1, 0), *((int(m) * strides[axis], axis, k) for axis in range(dimension) for k, m in enumerate(moves))]
        )
        columns, values = (
            np.empty((*index.shape, len(bands)), PETSc.IntType),
            np.empty((*index.shape, len(bands)), complex),
        )
        for band, (jump, axis, k) in enumerate(bands):
            inside = axis < 0 or (positions[axis] + moves[k] >= 0) & (positions[axis] + moves[k] < shape[axis])
            columns[..., band] = np.where(inside, index + jump, -1)  # PETSc skips negative columns.
            values[..., band] = diagonal if axis < 0 else couplings[axis, k]
        _insert(mat, index.reshape(-1, 1), columns.reshape(-1, len(bands)), values.reshape(-1, len(bands)))
    mat.assemble()
    return mat


def _insert(mat: Mat, index: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    if not IS_REAL:
        mat.setValuesRCV(index, columns, values)
        return
    lossy = np.where(values.imag != 0, columns, -1)
    for part, sign in enumerate((-1, 1)):
        mat.setValuesRCV(2 * index + part, 2 * columns + part, values.real)
        mat.setValuesRCV(2 * index + part, 2 * lossy + 1 - part, sign * values.imag)
