"""Sparse products in sliced ELLPACK format: eight rows of similar length fill a vector, one entry of each at a time.

Vectors are real views of complex fields, in whole slices. Scalars are (real, imaginary) pairs, and ``sums`` is work
space.
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import inlined, kernel, reduction
from .row_kernels import FAR, OWN, PARTS, Rows, magnitude, row_factor
from .simd import (
    add,
    axpy,
    complex_mul,
    fma,
    gather,
    gather_pairs,
    in_order,
    load,
    load_twice,
    mul,
    splat,
    store,
    sub,
    times_i,
    widen,
    width_of,
)

SLICE = 8
ROWS = width_of(SLICE)  # A real number for each row of a slice.
PAIRS = width_of(2 * SLICE)  # A complex one.
_NEGLIGIBLE = 1e-14  # Rows have a size near 1, so a smaller entry is rounding error and is not stored.

_RUN = 512  # Entries that are summed in their own precision.


class Sliced(NamedTuple):
    """The entries off the diagonal. Slice ``s`` has those from ``starts[s]`` on; its columns count from ``bases[s]``.

    Only a slice that has imaginary parts stores any, from ``imag_starts[s]`` on.
    """

    starts: np.ndarray
    bases: np.ndarray
    columns: np.ndarray
    real: np.ndarray
    imag_starts: np.ndarray
    imag: np.ndarray


@kernel
def survey_rows(
    rows: Rows, left: np.ndarray, lengths: np.ndarray, is_complex: np.ndarray, diagonal: np.ndarray
) -> None:
    """Fill in, by row of ``diag(left) A``: the entries off the diagonal, if any is complex, and the diagonal."""
    for i in range(len(lengths)):
        factor = row_factor(left, i)
        count = 0
        imaginary = False
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
                value = factor * csr.values[k]
                if part == OWN and csr.columns[k] == i:
                    diagonal[i] = value
                else:
                    count += magnitude(value) > _NEGLIGIBLE
                    imaginary |= abs(value.imag) > _NEGLIGIBLE
        lengths[i] = count
        is_complex[i] = imaginary


@kernel
def fill_slices(rows: Rows, left: np.ndarray, order: np.ndarray, places: np.ndarray, out: Sliced) -> tuple[int, int]:
    """Store the rows in an order. ``places`` has the position of each own column, and then of each ghost.

    Return the widest span of columns in a slice, and the most slices by which a column is away from its row.
    """
    widest = reach = 0
    for s in range(len(out.bases)):
        start = np.int64(out.starts[s])
        stop = np.int64(out.starts[s + 1])
        to_imag = np.int64(out.imag_starts[s]) - start
        has_imag = out.imag_starts[s + 1] > out.imag_starts[s]

        # The zeros that pad a short row point at the slice's first row.
        for k in range(start, stop):
            out.columns[k] = s * SLICE

        low = high = s * SLICE
        for lane in range(min(SLICE, len(order) - s * SLICE)):
            i = order[s * SLICE + lane]
            at = start + lane
            factor = row_factor(left, i)
            for part in range(PARTS):
                csr = rows.far if part == FAR else rows.own
                first_column = len(order) if part == FAR else 0
                for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
                    column = first_column + csr.columns[k]
                    value = factor * csr.values[k]
                    if column != i and magnitude(value) > _NEGLIGIBLE and at < stop:
                        place = int(places[column])
                        low = min(low, place)
                        high = max(high, place)
                        out.columns[at] = place
                        out.real[at] = value.real
                        if has_imag and abs(value.imag) > _NEGLIGIBLE:
                            out.imag[at + to_imag] = value.imag
                        at += SLICE

        # Count the columns from the lowest.
        out.bases[s] = low
        for k in range(start, stop):
            out.columns[k] -= low
        widest = max(widest, high - low)
        reach = max(reach, s - low // SLICE, high // SLICE - s)
    return widest, reach


@inlined
def add_slice(matrix: Sliced, s: int, values: np.ndarray, offset: int, x: np.ndarray, total: Any) -> Any:
    """Return ``total`` plus a slice times a real ``x``. Its entries lie in ``values``, ``offset`` after its columns."""
    for k in range(np.int64(matrix.starts[s]), np.int64(matrix.starts[s + 1]), SLICE):
        total = fma(load(values, k + offset, ROWS), gather(x, matrix.bases[s], matrix.columns, k, ROWS), total)
    return total


@inlined
def summed(total: Any, sums: np.ndarray) -> complex:
    """Add up a vector of interleaved complex numbers. ``sums`` is work space."""
    store(sums, 0, total)
    result = 0j
    for lane in range(SLICE):
        result += complex(sums[2 * lane], sums[2 * lane + 1])
    return result


@kernel
def real_product(matrix: Sliced, diagonal: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """``y <- Re(A) x``."""
    for s in range(len(matrix.bases)):
        at = s * SLICE
        total = mul(load(diagonal, at, ROWS), load(x, at, ROWS))
        store(y, at, add_slice(matrix, s, matrix.real, 0, x, total))


@kernel
def complex_product(
    matrix: Sliced,
    diagonal: np.ndarray,
    floor: Any,
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> complex:
    """``y <- A x``, on real views of complex arrays. Return ``sum(weights x y)``. ``sums`` is work space."""
    tiny = splat(floor, PAIRS)
    total = widen(sub(tiny, tiny))
    for s in range(len(matrix.bases)):
        at = 2 * s * SLICE
        base = matrix.bases[s]
        start = np.int64(matrix.starts[s])
        stop = np.int64(matrix.starts[s + 1])
        own = load(x, at, PAIRS)

        new = tiny
        if matrix.imag_starts[s] == matrix.imag_starts[s + 1]:
            for k in range(start, stop, SLICE):
                near = gather_pairs(x, base, matrix.columns, k, PAIRS)
                new = fma(load_twice(matrix.real, k, PAIRS), near, new)
        else:
            offset = np.int64(matrix.imag_starts[s]) - start
            rotated = tiny
            for k in range(start, stop, SLICE):
                near = gather_pairs(x, base, matrix.columns, k, PAIRS)
                new = fma(load_twice(matrix.real, k, PAIRS), near, new)
                rotated = fma(load_twice(matrix.imag, k + offset, PAIRS), near, rotated)
            new = add(new, times_i(rotated))
        new = add(in_order(new), complex_mul(load(diagonal, at, PAIRS), own))
        store(y, at, new)

        weighted = complex_mul(load(weights, at, PAIRS), own)
        total = add(total, widen(complex_mul(weighted, new)))
    return summed(total, sums)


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
        rotated = fma(keep_imag, old, mul(step_imag, new))
        store(y, at, add(straight, times_i(rotated)))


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
        weighted = complex_mul(load(weights, at, PAIRS), load(x, at, PAIRS))
        total = add(total, widen(complex_mul(weighted, load(y, at, PAIRS))))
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
def weighted_squares(weights: np.ndarray, x: np.ndarray) -> float:
    """Return ``sum(|weights x|**2)``, for real weights."""
    total = 0.0
    for i in range(len(weights)):
        total += (weights[i] * x[2 * i]) ** 2 + (weights[i] * x[2 * i + 1]) ** 2
    return total
