"""Leapfrog steps for a stencil on a padded grid, several for each trip through memory.

A field is real. A complex one is two *parts*, which only imaginary bands couple. ``fields`` has, for each part, the
iterate at even and at odd steps; a step overwrites the iterate before last. Any states of a PML or of a viscosity
follow. ``coefficients`` has the rows that `grid.fill` makes, and is zero on the padding, so lines run together and
need no boundary case.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from .simd import Width, add, fma, kernel, load, low_half, mul, splat, store, sub

# The forms of the coefficients. The kernel gets a tuple of this length, and so is compiled for one.
CONSTANT, BANDS, COMPLEX, VISCOUS = 1, 2, 3, 4
FILTER_ROWS = 8


class Stencil(NamedTuple):
    """``jumps`` are the offsets of the bands, and ``weights`` those of a constant stencil. Tuples unroll.

    ``lossy`` says for each vector of points whether its imaginary bands hold anything.
    """

    coefficients: np.ndarray
    jumps: tuple | np.ndarray
    weights: tuple | np.ndarray
    lossy: np.ndarray
    form: tuple


class Filters(NamedTuple):
    """A PML. For each axis: its bands towards lower and higher points, where it is unstretched, and its tables.

    The rows of a table are, by position: the weight and the filter ``(b, a)`` of the lower difference, the same of the
    upper one, and the filter of their sum. The states of an axis, three or none, start at row ``states[axis]``.
    """

    bands: np.ndarray
    clear: np.ndarray
    tables: np.ndarray
    states: np.ndarray


@njit(inline="always")
def _coefficient(stencil: Stencil, row: int, i: int, width: Width) -> Any:
    """Load a row at a point. Bands are stored a vector of points at a time, so that they come as one stream."""
    values = stencil.coefficients
    return load(
        values,
        row * values.shape[1] + i
        if len(stencil.form) == CONSTANT
        else i * (values.shape[1] // len(width)) + row * len(width),
        width,
    )


@njit(inline="always")
def _bands(stencil: Stencil, first: int, i: int, fields: np.ndarray, u: int, even: Any, odd: Any, width: Width) -> Any:
    """Add the bands from a row on, times the neighbours, to two partial sums, which hide the latency of an addition."""
    jumps = stencil.jumps
    for pair in range(len(jumps) // 2):
        even = fma(
            _coefficient(stencil, first + 2 * pair, i, width), load(fields, u + i + jumps[2 * pair], width), even
        )
        odd = fma(
            _coefficient(stencil, first + 2 * pair + 1, i, width), load(fields, u + i + jumps[2 * pair + 1], width), odd
        )
    if len(jumps) % 2:
        even = fma(
            _coefficient(stencil, first + len(jumps) - 1, i, width), load(fields, u + i + jumps[-1], width), even
        )
    return add(even, odd)


@njit(inline="always")
def _span(
    start: int, stop: int, u: int, v: int, other: int, fields: np.ndarray, source: np.ndarray, cosine: Any, sine: Any,
    sign: Any, floor: Any, stencil: Stencil, packed: tuple, width: Width,
) -> None:  # fmt: skip
    """Take one step on a contiguous run of points. ``u``, ``v`` and ``other`` are where rows of ``fields`` start."""
    _, jumps, weights, lossy, form = stencil
    bands = len(jumps)
    cos, sin, tiny = splat(cosine, width), splat(sine, width), splat(floor, width)
    for i in range(start, stop, len(width)):
        real = load(source, i, width)
        imag = low_half(real) if len(packed) else load(source, source.shape[1] + i, width)
        new = fma(_coefficient(stencil, 1, i, width), load(fields, u + i, width), fma(cos, real, fma(sin, imag, tiny)))
        new = sub(new, mul(_coefficient(stencil, 0, i, width), load(fields, v + i, width)))
        total = tiny
        if len(form) == CONSTANT:
            for band in range(bands):
                total = fma(splat(weights[band], width), load(fields, u + i + jumps[band], width), total)
            store(fields, v + i, fma(_coefficient(stencil, 2, i, width), total, new))
            continue
        new = _bands(stencil, 2, i, fields, u, new, tiny, width)
        if len(form) >= COMPLEX and lossy[np.uint64(i) // np.uint64(len(width))]:
            at = other if len(form) == COMPLEX else u
            total = mul(_coefficient(stencil, 2 + bands, i, width), load(fields, at + i, width))
            total = _bands(stencil, 3 + bands, i, fields, at, total, tiny, width)
            if len(form) == COMPLEX:
                new = fma(splat(sign, width), total, new)
            else:  # The product acts one step late.
                new = add(new, load(fields, other + i, width))
                store(fields, other + i, total)
        store(fields, v + i, new)


@njit(inline="always")
def _filtered(fields: np.ndarray, at: int, value: Any, b: Any, a: Any, width: Width) -> Any:
    scaled = mul(b, value)
    out = add(scaled, load(fields, at, width))
    store(fields, at, sub(mul(a, out), scaled))
    return out


@njit(inline="always")
def _stretch(
    start: int, stop: int, position: int, moving: bool, axis: int, u: int, v: int, states: int, fields: np.ndarray,
    stencil: Stencil, filters: Filters, width: Width,
) -> None:  # fmt: skip
    """Replace the second difference along an axis by its filtered form. Only along x does the position move."""
    tables, lower, upper = filters.tables, filters.bands[axis, 0], filters.bands[axis, 1]
    length, jump = fields.shape[1], stencil.jumps[upper]
    state, span = states + filters.states[axis] * length, tables.shape[2]
    at = FILTER_ROWS * axis * span + (position if moving else position * len(width))
    low_row, high_row = (2, 2) if len(stencil.form) == CONSTANT else (2 + lower, 2 + upper)
    for i in range(start, stop, len(width)):
        centre = load(fields, u + i, width)
        below = mul(_coefficient(stencil, low_row, i, width), sub(load(fields, u + i - jump, width), centre))
        above = mul(_coefficient(stencil, high_row, i, width), sub(load(fields, u + i + jump, width), centre))
        below, above = mul(load(tables, at, width), below), mul(load(tables, at + 3 * span, width), above)
        total = add(
            _filtered(
                fields, state + i, below, load(tables, at + span, width), load(tables, at + 2 * span, width), width
            ),
            _filtered(
                fields,
                state + length + i,
                above,
                load(tables, at + 4 * span, width),
                load(tables, at + 5 * span, width),
                width,
            ),
        )
        b, a = load(tables, at + 6 * span, width), load(tables, at + 7 * span, width)
        total = _filtered(fields, state + 2 * length + i, total, b, a, width)
        store(fields, v + i, add(load(fields, v + i, width), sub(total, add(below, above))))
        if moving:
            at += len(width)


@kernel
def _absorb(
    z: int, first: int, last: int, strides: tuple[int, int], u: int, v: int, states: int, fields: np.ndarray,
    stencil: Stencil, filters: Filters, width: Width,
) -> None:  # fmt: skip
    """Correct a step on some lines of a plane for the PML."""
    clear, line = filters.clear, strides[0]
    for y in range(first, last):
        start = z * strides[1] + y * line
        for end in range(2):
            low, high = (clear[0, 1], line) if end else (np.int64(0), clear[0, 0])
            _stretch(start + low, start + high, low, True, 0, u, v, states, fields, stencil, filters, width)
        for axis in range(1, 3):
            position = y if axis == 1 else z
            if not clear[axis, 0] <= position < clear[axis, 1]:
                _stretch(start, start + line, position, False, axis, u, v, states, fields, stencil, filters, width)


@kernel
def wave_steps(
    planes: tuple[int, int, int, int], lines: tuple[int, int], tile: int, reach: tuple[int, int],
    strides: tuple[int, int], parity: int, drive: np.ndarray, floor: Any, fields: np.ndarray, source: np.ndarray,
    stencil: Stencil, filters: Filters | None, packed: tuple, width: Width,
) -> None:  # fmt: skip
    """Take a step for each entry of ``drive``, starting from the iterate of this parity.

    ``drive[t, part]`` holds the factors of the source's real and imaginary rows, and the sign of the other part. If
    ``packed`` is not empty, the source is one row, of both in half precision.

    With ``planes = (low, low_slope, high, high_slope)``, step ``t`` covers the planes from ``low + t low_slope`` up
    to ``high + t high_slope``. Tiles of ``tile`` lines move along z as a wavefront, each step trailing the one before
    by the stencil's reach in y and z, so that what a step needs is both up to date and still in cache.
    """
    steps, parts, length = drive.shape[0], drive.shape[1], fields.shape[1]
    low, low_slope, high, high_slope = planes
    each = (len(fields) - 2 * parts) // parts * length
    for top in range(lines[0], lines[1] + reach[0] * (steps - 1), tile):
        for front in range(low, high + (high_slope + reach[1]) * (steps - 1)):
            for t in range(steps):
                z, now = front - t * reach[1], (parity + t) & 1
                if not low + t * low_slope <= z < high + t * high_slope:
                    continue
                first, last = max(top - t * reach[0], lines[0]), min(top + tile - t * reach[0], lines[1])
                for part in range(parts):
                    u, v, states = (
                        (2 * part + now) * length,
                        (2 * part + 1 - now) * length,
                        2 * parts * length + part * each,
                    )
                    other = (2 - 2 * part + now) * length if len(stencil.form) == COMPLEX else states
                    _span(
                        z * strides[1] + first * strides[0], z * strides[1] + last * strides[0], u, v, other, fields,
                        source, drive[t, part, 0], drive[t, part, 1], drive[t, part, 2], floor, stencil, packed, width,
                    )  # fmt: skip
                    if filters is not None:
                        _absorb(z, first, last, strides, u, v, states, fields, stencil, filters, width)
