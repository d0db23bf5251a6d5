"""ILU(0), and a Richardson step preconditioned by it. Fields are as in `csr`; matrix values are (real, imaginary)."""

from typing import Any

import numpy as np
from numba import njit

from .rows import Csr, Rows
from .simd import Width, add, axpy, fma, kernel, load, splat, store, sub, times_i


@kernel
def factor_ilu(matrix: Csr, diagonals: np.ndarray, where: np.ndarray) -> None:
    """Overwrite a complex matrix with the ILU(0) factors of its square part, the pivots inverted.

    Rows are sorted. ``where`` is work space, all -1, with an entry for each column.
    """
    starts, columns, values = matrix
    for i in range(len(diagonals)):
        for k in range(starts[i], starts[i + 1]):
            where[columns[k]] = k
        for k in range(starts[i], diagonals[i]):
            pivot = diagonals[columns[k]]
            values[k] *= values[pivot]
            for m in range(pivot + 1, starts[columns[k] + 1]):
                if where[columns[m]] >= 0:
                    values[where[columns[m]]] -= values[k] * values[m]
        values[diagonals[i]] = 1 / values[diagonals[i]] if abs(values[diagonals[i]]) > 1e-10 else 1
        for k in range(starts[i], starts[i + 1]):
            where[columns[k]] = -1


@njit(inline="always")
def _row(matrix: Csr, i: Any, x: np.ndarray, zero: Any, width: Width) -> Any:
    starts, columns, values = matrix
    real, imag = zero, zero
    for k in range(np.uint64(starts[i]), np.uint64(starts[i + np.uint64(1)])):
        known = load(x, columns[k] * len(width), width)
        real, imag = fma(splat(values[k, 0], width), known, real), fma(splat(values[k, 1], width), known, imag)
    return add(real, times_i(imag))


@kernel
def ilu_step(
    matrix: Csr, lower: Csr, upper: Csr, pivots: np.ndarray, step: tuple, source: tuple, floor: Any,
    f: np.ndarray, y: np.ndarray, t: np.ndarray, width: Width,
) -> None:  # fmt: skip
    """``y <- y + (L U)^-1 (source f + step M y)``, with the product fused into the forward substitution.

    ``upper`` is divided by the pivots and stored last row first, so that both substitutions read memory forwards.
    """
    tiny, size = splat(floor, width), len(pivots)
    for i in range(size):
        value = axpy(source, load(f, i * len(width), width), tiny, width)
        if step[0] != 0 or step[1] != 0:
            value = axpy(step, _row(matrix, np.uint64(i), y, tiny, width), value, width)
        store(t, i * len(width), sub(value, _row(lower, np.uint64(i), t, tiny, width)))
    for back in range(size):
        row = np.uint64(size - 1 - back)
        at = (size - 1 - back) * len(width)
        value = axpy((pivots[row, 0], pivots[row, 1]), load(t, at, width), tiny, width)
        value = sub(value, _row(upper, np.uint64(back), t, tiny, width))
        store(t, at, value)
        store(y, at, add(load(y, at, width), value))


@kernel
def substitute(
    lower: Csr, upper: Csr, pivots: np.ndarray, places: np.ndarray, floor: Any, x: np.ndarray, y: np.ndarray
) -> None:
    """``y <- (L U)^-1 x``, for one complex field in which row ``i`` is at ``places[i]``."""
    width, size = (0, 0), len(pivots)
    tiny = splat(floor, width)
    for i in range(size):
        at = 2 * np.int64(places[np.uint64(i)])
        store(y, at, sub(load(x, at, width), _row(lower, np.uint64(i), y, tiny, width)))
    for back in range(size):
        row = np.uint64(size - 1 - back)
        at = 2 * np.int64(places[row])
        value = axpy((pivots[row, 0], pivots[row, 1]), load(y, at, width), tiny, width)
        store(y, at, sub(value, _row(upper, np.uint64(back), y, tiny, width)))


@kernel
def copy_part(matrix: Csr, scale: np.ndarray, lower: bool, out: Csr) -> None:
    """Store the strictly lower part of factors, or the upper part as `ilu_step` takes it, given the inverse pivots."""
    starts, columns, values = matrix
    size, count = len(scale), 0
    for row in range(size):
        i = row if lower else size - 1 - row
        first, last = np.int64(starts[i]), np.int64(starts[i + 1]) - 1
        for step in range(last - first + 1):
            k = first + step if lower else last - step
            value = values[k] if lower else values[k] * scale[i]
            if (columns[k] < i if lower else i < columns[k] < size) and abs(value.real) + abs(value.imag) > 1e-15:
                out.columns[count], out.values[count, 0], out.values[count, 1] = columns[k], value.real, value.imag
                count += 1
        out.starts[row + 1] = count


@kernel
def merge(rows: Rows, left: np.ndarray, shift: complex, diagonals: np.ndarray, out: Csr) -> None:
    """Store ``diag(left) A - shift`` with every diagonal entry present, and ghost columns after the local ones."""
    size, count = len(diagonals), 0
    for i in range(size):
        diagonals[i] = -1
        for part in range(2):
            csr = rows.far if part else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1] + 1 - part):  # One more, to close the local block.
                column = size if k == csr.starts[i + 1] else csr.columns[k] + part * size
                if diagonals[i] < 0 and column >= i:
                    diagonals[i], out.columns[count], out.values[count] = count, i, -shift
                    count += 1
                if k < csr.starts[i + 1]:
                    value = left[i if len(left) > 1 else 0] * csr.values[k]
                    if column == i:
                        out.values[count - 1] += value
                    else:
                        out.columns[count], out.values[count] = (
                            column,
                            value if abs(value.real) + abs(value.imag) > 1e-15 else 0,
                        )
                        count += 1
        out.starts[i + 1] = count
