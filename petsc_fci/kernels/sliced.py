"""Sparse products in sliced ELLPACK format: eight rows of similar length fill a vector, one entry of each at a time."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from .rows import Rows
from .simd import (
    Width,
    add,
    axpy,
    complex_mul,
    fma,
    gather,
    gather_pairs,
    in_order,
    kernel,
    load,
    load_twice,
    mul,
    reduction,
    splat,
    store,
    sub,
    times_i,
    widen,
)  # fmt: skip

SLICE = 8
_RUN = 512  # Entries that are summed in their own precision.
_ROWS, _PAIRS = (0,) * SLICE, (0,) * (2 * SLICE)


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
        factor, count, imaginary = left[i if len(left) > 1 else 0], 0, False
        for part in range(2):
            csr = rows.far if part else rows.own
            for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
                value = factor * csr.values[k]
                if part == 0 and csr.columns[k] == i:
                    diagonal[i] = value
                else:
                    count += abs(value.real) + abs(value.imag) > 1e-14
                    imaginary |= abs(value.imag) > 1e-14
        lengths[i], is_complex[i] = count, imaginary


@kernel
def fill_slices(rows: Rows, left: np.ndarray, order: np.ndarray, places: np.ndarray, out: Sliced) -> tuple[int, int]:
    """Store the rows in an order. ``places`` has the position of each own column, and then of each ghost.

    Return the widest span of columns in a slice, and the most slices by which a column is away from its row.
    """
    widest = reach = 0
    for s in range(len(out.bases)):
        start, stop, low, high = np.int64(out.starts[s]), np.int64(out.starts[s + 1]), s * SLICE, s * SLICE
        to_imag = np.int64(out.imag_starts[s]) - start
        for k in range(start, stop):
            out.columns[k] = s * SLICE
        for lane in range(min(SLICE, len(order) - s * SLICE)):
            i, at = order[s * SLICE + lane], start + lane
            factor = left[i if len(left) > 1 else 0]
            for part in range(2):
                csr = rows.far if part else rows.own
                for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
                    value, column = factor * csr.values[k], csr.columns[k] + part * len(order)
                    if column != i and abs(value.real) + abs(value.imag) > 1e-14:
                        place = int(places[column])
                        out.columns[at], out.real[at], low, high = place, value.real, min(low, place), max(high, place)
                        if abs(value.imag) > 1e-14:
                            out.imag[at + to_imag] = value.imag
                        at += SLICE
        out.bases[s], widest = low, max(widest, high - low)
        reach = max(reach, s - low // SLICE, high // SLICE - s)
        for k in range(start, stop):
            out.columns[k] -= low
    return widest, reach


@njit(inline="always")
def _real_rows(matrix: Sliced, s: int, values: np.ndarray, offset: int, x: np.ndarray, total: Any) -> Any:
    for k in range(np.int64(matrix.starts[s]), np.int64(matrix.starts[s + 1]), SLICE):
        total = fma(load(values, k + offset, _ROWS), gather(x, matrix.bases[s], matrix.columns, k, _ROWS), total)
    return total


@kernel
def real_product(matrix: Sliced, diagonal: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """``y <- Re(A) x``."""
    for s in range(len(matrix.bases)):
        at = s * SLICE
        store(y, at, _real_rows(matrix, s, matrix.real, 0, x, mul(load(diagonal, at, _ROWS), load(x, at, _ROWS))))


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
    tiny = splat(floor, _PAIRS)
    total = widen(sub(tiny, tiny))
    for s in range(len(matrix.bases)):
        at, base, start, stop = (
            2 * s * SLICE,
            matrix.bases[s],
            np.int64(matrix.starts[s]),
            np.int64(matrix.starts[s + 1]),
        )
        own, new = load(x, at, _PAIRS), tiny
        if matrix.imag_starts[s] == matrix.imag_starts[s + 1]:
            for k in range(start, stop, SLICE):
                new = fma(load_twice(matrix.real, k, _PAIRS), gather_pairs(x, base, matrix.columns, k, _PAIRS), new)
        else:
            turned, offset = tiny, np.int64(matrix.imag_starts[s]) - start
            for k in range(start, stop, SLICE):
                near = gather_pairs(x, base, matrix.columns, k, _PAIRS)
                new = fma(load_twice(matrix.real, k, _PAIRS), near, new)
                turned = fma(load_twice(matrix.imag, k + offset, _PAIRS), near, turned)
            new = add(new, times_i(turned))
        new = add(in_order(new), complex_mul(load(diagonal, at, _PAIRS), own))
        store(y, at, new)
        total = add(total, widen(complex_mul(complex_mul(load(weights, at, _PAIRS), own), new)))
    return summed(total, sums)


@njit(inline="always")
def summed(total: Any, sums: np.ndarray) -> complex:
    """Add up a vector of interleaved complex numbers."""
    store(sums, 0, total)
    result = 0j
    for lane in range(SLICE):
        result += complex(sums[2 * lane], sums[2 * lane + 1])
    return result


class WaveTerms(NamedTuple):
    """By row, the terms of ``u+ = (centre + i twist + factor A) u - memory u- + c f``, with ``A`` off the diagonal.

    ``lossy`` says which slices have anything imaginary, and ``viscosity`` what stands for ``i``.
    """

    centre: np.ndarray
    twist: np.ndarray
    factor: np.ndarray
    memory: np.ndarray
    lossy: np.ndarray
    viscosity: tuple


@kernel
def wave_step(
    first: int, last: int, matrix: Sliced, terms: WaveTerms, source: tuple, floor: Any, f: np.ndarray,
    delayed: np.ndarray, u: np.ndarray, v: np.ndarray,
) -> None:  # fmt: skip
    """Step one real field on some slices, overwriting ``v = u-``. The rows of ``f`` are its two parts."""
    tiny, cos, sin = splat(floor, _ROWS), splat(source[0], _ROWS), splat(-source[1], _ROWS)
    for s in range(first, last):
        at = s * SLICE
        own, factor = load(u, at, _ROWS), load(terms.factor, at, _ROWS)
        new = fma(cos, load(f, at, _ROWS), fma(sin, load(f, f.shape[1] + at, _ROWS), tiny))
        new = sub(fma(load(terms.centre, at, _ROWS), own, new), mul(load(terms.memory, at, _ROWS), load(v, at, _ROWS)))
        new = fma(factor, _real_rows(matrix, s, matrix.real, 0, u, tiny), new)
        if terms.lossy[s]:
            loss = mul(load(terms.twist, at, _ROWS), own)
            if matrix.imag_starts[s] != matrix.imag_starts[s + 1]:
                offset = np.int64(matrix.imag_starts[s]) - np.int64(matrix.starts[s])
                loss = fma(factor, _real_rows(matrix, s, matrix.imag, offset, u, tiny), loss)
            new = fma(splat(terms.viscosity[0], _ROWS), loss, add(new, load(delayed, at, _ROWS)))
            store(delayed, at, mul(splat(terms.viscosity[1], _ROWS), loss))
        store(v, at, new)


@njit(inline="always")
def _block_row(
    matrix: Sliced, s: int, lane: int, values: np.ndarray, offset: int, x: np.ndarray, even: Any, width: Width
) -> Any:
    odd, base, k, stop = (
        even,
        np.int64(matrix.bases[s]),
        np.int64(matrix.starts[s]) + lane,
        np.int64(matrix.starts[s + 1]),
    )
    while k < stop:
        near = load(x, (base + matrix.columns[np.uint64(k)]) * len(width), width)
        even, odd = odd, fma(splat(values[np.uint64(k + offset)], width), near, even)
        k += SLICE
    return add(even, odd)


@kernel
def block_wave_step(
    first: int, last: int, matrix: Sliced, terms: WaveTerms, source: tuple, floor: Any, f: np.ndarray,
    delayed: np.ndarray, u: np.ndarray, v: np.ndarray, width: Width,
) -> None:  # fmt: skip
    """`wave_step` for fields that fill a vector with their right-hand sides, so that these share each entry."""
    tiny, cos, sin = splat(floor, width), splat(source[0], width), splat(-source[1], width)
    for s in range(first, last):
        for lane in range(SLICE):
            i = np.uint64(s * SLICE + lane)
            at = (s * SLICE + lane) * len(width)
            own, factor = load(u, at, width), splat(terms.factor[i], width)
            new = fma(cos, load(f, at, width), fma(sin, load(f, f.shape[1] + at, width), tiny))
            new = sub(
                fma(splat(terms.centre[i], width), own, new), mul(splat(terms.memory[i], width), load(v, at, width))
            )
            new = fma(factor, _block_row(matrix, s, lane, matrix.real, 0, u, tiny, width), new)
            if terms.lossy[s]:
                loss = mul(splat(terms.twist[i], width), own)
                if matrix.imag_starts[s] != matrix.imag_starts[s + 1]:
                    offset = np.int64(matrix.imag_starts[s]) - np.int64(matrix.starts[s])
                    loss = fma(factor, _block_row(matrix, s, lane, matrix.imag, offset, u, tiny, width), loss)
                new = fma(splat(terms.viscosity[0], width), loss, add(new, load(delayed, at, width)))
                store(delayed, at, mul(splat(terms.viscosity[1], width), loss))
            store(v, at, new)


@kernel
def combine(keep: tuple, y: np.ndarray, step: tuple, x: np.ndarray) -> None:
    """``y <- keep y + step x``, on real views of whole slices. The scalars are pairs."""
    a, b, c, d = splat(keep[0], _PAIRS), splat(keep[1], _PAIRS), splat(step[0], _PAIRS), splat(step[1], _PAIRS)
    for at in range(0, len(y), 2 * SLICE):
        old, new = load(y, at, _PAIRS), load(x, at, _PAIRS)
        store(y, at, add(fma(a, old, mul(c, new)), times_i(fma(b, old, mul(d, new)))))


@kernel
def bilinear(weights: np.ndarray, x: np.ndarray, y: np.ndarray, sums: np.ndarray) -> complex:
    """Return ``sum(weights x y)``, for real views of whole slices."""
    total = splat(0.0, _PAIRS)
    for at in range(0, len(weights), 2 * SLICE):
        total = add(
            total, widen(complex_mul(complex_mul(load(weights, at, _PAIRS), load(x, at, _PAIRS)), load(y, at, _PAIRS)))
        )
    return summed(total, sums)


@kernel
def gram(t: np.ndarray, r: np.ndarray, sums: np.ndarray) -> tuple[complex, float, float]:
    """Return ``t^H r``, ``t^H t`` and ``r^H r``, for real views of whole slices."""
    straight = crossed = first = second = splat(0.0, _PAIRS)
    for start in range(0, len(t), _RUN):
        a = b = c = d = splat(t[0] - t[0], _PAIRS)
        for at in range(start, min(start + _RUN, len(t)), 2 * SLICE):
            x, y = load(t, at, _PAIRS), load(r, at, _PAIRS)
            a, b, c, d = fma(x, y, a), fma(times_i(x), y, b), fma(x, x, c), fma(y, y, d)
        straight, crossed, first, second = (
            add(straight, widen(a)),
            add(crossed, widen(b)),
            add(first, widen(c)),
            add(second, widen(d)),
        )
    real, imag, tt, rr = summed(straight, sums), summed(crossed, sums), summed(first, sums), summed(second, sums)
    return complex(real.real + real.imag, imag.real + imag.imag), tt.real + tt.imag, rr.real + rr.imag


@kernel
def combine_two(keep: tuple, y: np.ndarray, first: tuple, x: np.ndarray, second: tuple, z: np.ndarray) -> None:
    """``y <- keep y + first x + second z``, like `combine`."""
    for at in range(0, len(y), 2 * SLICE):
        new = axpy(
            first,
            load(x, at, _PAIRS),
            axpy(second, load(z, at, _PAIRS), splat(keep[0] - keep[0], _PAIRS), _PAIRS),
            _PAIRS,
        )
        store(y, at, axpy(keep, load(y, at, _PAIRS), new, _PAIRS))


@reduction
def weighed_squares(weights: np.ndarray, x: np.ndarray) -> float:
    """Return ``sum(|weights x|**2)``, for a real view of ``x``."""
    total = 0.0
    for i in range(len(weights)):
        total += (weights[i] * x[2 * i]) ** 2 + (weights[i] * x[2 * i + 1]) ** 2
    return total
