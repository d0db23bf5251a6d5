"""One step of each recurrence on a general sparse matrix, fused into a single pass.

The matrix is two real CSR matrices, its real and its imaginary part; the second is nearly empty for a Helmholtz
operator. A field has one row for each unknown, holding the real and imaginary parts of every right-hand side in
turn, so a block of right-hand sides fills a vector register and shares each matrix entry. Complex scalars arrive as
(real, imaginary) pairs in the field's precision.
"""

from typing import Any

import numpy as np

from ..linalg.jit import inlined, kernel
from ..linalg.row_kernels import Csr
from ..linalg.simd import Width, add, axpy, fma, load, mul, splat, store, sub, times_i


@inlined
def _row(matrix: Csr, i: int, x: np.ndarray, even: Any, width: Width) -> Any:
    """Return ``even`` plus row ``i`` times ``x``. Two partial sums hide the latency of the additions."""
    starts, columns, values = matrix
    odd = sub(even, even)
    one = np.uint64(1)
    k = np.uint64(starts[np.uint64(i)])
    stop = np.uint64(starts[np.uint64(i + 1)])
    while k + one < stop:
        even = fma(splat(values[k], width), load(x, columns[k] * len(width), width), even)
        odd = fma(splat(values[k + one], width), load(x, columns[k + one] * len(width), width), odd)
        k += np.uint64(2)
    if k < stop:
        even = fma(splat(values[k], width), load(x, columns[k] * len(width), width), even)
    return add(even, odd)


@kernel
def wave_step(
    start: int,
    stop: int,
    real: Csr,
    imag: Csr,
    memory: np.ndarray,
    source: tuple,
    floor: Any,
    f: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    width: Width,
) -> None:
    """``v <- M u - memory v + source f``."""
    tiny = splat(floor, width)
    for i in range(start, stop):
        at = i * len(width)
        new = axpy(source, load(f, at, width), tiny, width)
        new = _row(real, i, u, new, width)
        if imag.starts[i] != imag.starts[i + 1]:
            new = add(new, times_i(_row(imag, i, u, tiny, width)))
        remembered = mul(splat(memory[i], width), load(v, at, width))
        store(v, at, sub(new, remembered))


@kernel
def horner_step(
    start: int,
    stop: int,
    real: Csr,
    imag: Csr,
    keep: tuple,
    step: tuple,
    source: tuple,
    floor: Any,
    f: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
    width: Width,
) -> None:
    """``out <- keep y + step M y + source f``."""
    tiny = splat(floor, width)
    for i in range(start, stop):
        at = i * len(width)
        product = _row(real, i, y, tiny, width)
        product = add(product, times_i(_row(imag, i, y, tiny, width)))
        new = axpy(source, load(f, at, width), tiny, width)
        new = axpy(keep, load(y, at, width), new, width)
        store(out, at, axpy(step, product, new, width))


@kernel
def doubled_step(
    start: int,
    stop: int,
    real: Csr,
    imag: Csr,
    keep: tuple,
    step: tuple,
    unit: Any,
    source: tuple,
    floor: Any,
    f: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
    width: Width,
) -> None:
    """``out <- keep y + step [[0, i unit], [-i (Re M + unit), i Im M]] y + source f``, for ``M = unit A``.

    A row of a field holds the first block's entries and then the second's; ``width`` spans one of the two.
    """
    lanes = len(width)
    tiny = splat(floor, width)
    units = splat(unit, width)
    for i in range(start, stop):
        at = 2 * i * lanes
        first = load(y, at, width)
        second = load(y, at + lanes, width)

        stiff = mul(units, first)
        for k in range(np.uint64(real.starts[i]), np.uint64(real.starts[i + 1])):
            stiff = fma(splat(real.values[k], width), load(y, 2 * lanes * real.columns[k], width), stiff)
        damped = tiny
        for k in range(np.uint64(imag.starts[i]), np.uint64(imag.starts[i + 1])):
            damped = fma(splat(imag.values[k], width), load(y, 2 * lanes * imag.columns[k] + lanes, width), damped)

        new = axpy(source, load(f, at, width), tiny, width)
        new = axpy(keep, first, new, width)
        store(out, at, axpy(step, times_i(mul(units, second)), new, width))

        new = axpy(source, load(f, at + lanes, width), tiny, width)
        new = axpy(keep, second, new, width)
        store(out, at + lanes, axpy(step, times_i(sub(damped, stiff)), new, width))
