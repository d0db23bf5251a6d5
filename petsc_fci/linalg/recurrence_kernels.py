"""The vector operations of short Krylov recurrences.

Vectors are real views of complex fields, in whole slices. Scalars are (real, imaginary) pairs, and ``sums`` is work
space.
"""

import numpy as np

from .jit import kernel, reduction
from .simd import add, axpy, complex_mul, fma, load, mul, splat, store, times_i, widen
from .sliced_kernels import PAIRS, SLICE, summed

_RUN = 512  # Entries that are summed in their own precision.


@kernel
def combine(keep: tuple, y: np.ndarray, step: tuple, x: np.ndarray) -> None:
    """``y <- keep y + step x``."""
    keep_real = splat(keep[0], PAIRS)
    keep_imag = splat(keep[1], PAIRS)
    step_real = splat(step[0], PAIRS)
    step_imag = splat(step[1], PAIRS)
    for at in range(0, len(y), 2 * SLICE):
        old = load(y, at, PAIRS)
        new = load(x, at, PAIRS)
        straight = fma(keep_real, old, mul(step_real, new))
        turned = fma(keep_imag, old, mul(step_imag, new))
        store(y, at, add(straight, times_i(turned)))


@kernel
def combine_two(keep: tuple, y: np.ndarray, first: tuple, x: np.ndarray, second: tuple, z: np.ndarray) -> None:
    """``y <- keep y + first x + second z``."""
    zero = splat(keep[0] - keep[0], PAIRS)  # In the precision of the fields.
    for at in range(0, len(y), 2 * SLICE):
        new = axpy(second, load(z, at, PAIRS), zero, PAIRS)
        new = axpy(first, load(x, at, PAIRS), new, PAIRS)
        store(y, at, axpy(keep, load(y, at, PAIRS), new, PAIRS))


@kernel
def bilinear(weights: np.ndarray, x: np.ndarray, y: np.ndarray, sums: np.ndarray) -> complex:
    """Return ``sum(weights x y)``."""
    total = splat(0.0, PAIRS)
    for at in range(0, len(weights), 2 * SLICE):
        weighed = complex_mul(load(weights, at, PAIRS), load(x, at, PAIRS))
        total = add(total, widen(complex_mul(weighed, load(y, at, PAIRS))))
    return summed(total, sums)


@kernel
def gram(t: np.ndarray, r: np.ndarray, sums: np.ndarray) -> tuple[complex, float, float]:
    """Return ``t^H r``, ``t^H t`` and ``r^H r``."""
    tr_real = tr_imag = tt = rr = splat(0.0, PAIRS)
    for start in range(0, len(t), _RUN):
        zero = splat(t[0] - t[0], PAIRS)  # In the precision of the fields.
        run_tr_real = run_tr_imag = run_tt = run_rr = zero
        for at in range(start, min(start + _RUN, len(t)), 2 * SLICE):
            x = load(t, at, PAIRS)
            y = load(r, at, PAIRS)
            run_tr_real = fma(x, y, run_tr_real)
            run_tr_imag = fma(times_i(x), y, run_tr_imag)
            run_tt = fma(x, x, run_tt)
            run_rr = fma(y, y, run_rr)
        tr_real = add(tr_real, widen(run_tr_real))
        tr_imag = add(tr_imag, widen(run_tr_imag))
        tt = add(tt, widen(run_tt))
        rr = add(rr, widen(run_rr))

    # Each of these is a real sum over the even and the odd lanes.
    real = summed(tr_real, sums)
    imag = summed(tr_imag, sums)
    first = summed(tt, sums)
    second = summed(rr, sums)
    return complex(real.real + real.imag, imag.real + imag.imag), first.real + first.imag, second.real + second.imag


@reduction
def weighed_squares(weights: np.ndarray, x: np.ndarray) -> float:
    """Return ``sum(|weights x|**2)``, for real weights."""
    total = 0.0
    for i in range(len(weights)):
        total += (weights[i] * x[2 * i]) ** 2 + (weights[i] * x[2 * i + 1]) ** 2
    return total
