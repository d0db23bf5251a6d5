"""Leapfrog steps for a stencil on a padded grid, several for each trip through memory.

A field is real. A complex one is two *parts*, which only imaginary bands couple. ``fields`` has, for each part, the
iterate at even and at odd steps; a step overwrites the iterate before last. Any states of a PML or of a viscosity
follow. The coefficients are stored as `band_kernels` describes.

``form`` and ``packed`` are tuples that say something by their length. Numba drops the branches that the length of an
argument rules out before it compiles them.
"""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.grid_kernels import filtered
from ...linalg.jit import helper, inlined, kernel
from ...linalg.simd import Width, add, fma, load, low_half, mul, splat, store, sub
from .band_kernels import (
    COMPLEX,
    CONSTANT,
    DIAGONAL_ROW,
    FACTOR_ROW,
    FIRST_BAND_ROW,
    MEMORY_ROW,
    Coefficients,
    first_imag_band_row,
    imag_diagonal_row,
    value_strides,
)

# The rows of an axis's table. A filter takes two, ``b`` and then ``a``.
LOWER_WEIGHT = 0
LOWER_FILTER = 1
UPPER_WEIGHT = 3
UPPER_FILTER = 4
SUM_FILTER = 6
FILTER_ROWS = 8

STATES_AN_AXIS = 3  # One for each filter.

ITERATES = 2  # The rows of ``fields`` that each part has before any states.


class Filters(NamedTuple):
    """A PML. For each axis: its bands towards lower and higher points, where it is unstretched, and its tables.

    The rows of a table are, by position: the weight and the filter of the lower difference, the same of the upper one,
    and the filter of their sum. The states of an axis, three or none, start at row ``states[axis]``.
    """

    bands: np.ndarray
    clear: np.ndarray
    tables: np.ndarray
    states: np.ndarray


@inlined
def _filtered(value: Any, tables: np.ndarray, entry: int, fields: np.ndarray, state: int, width: Width) -> Any:
    """Pass a value through the filter whose ``b`` is at this entry of the tables."""
    b = load(tables, entry, width)
    a = load(tables, entry + tables.shape[2], width)
    return filtered(mul(b, value), a, fields, state, width)


@inlined
def _stretch(
    start: int,
    stop: int,
    position: int,
    axis: int,
    jump: int,
    offsets: tuple[int, int, int],
    fields: np.ndarray,
    values: np.ndarray,
    form: int,
    filters: Filters,
    width: Width,
) -> None:
    """Replace the second difference along an axis by its filtered form, on a contiguous run of points."""
    u, v, states = offsets
    length = fields.shape[1]
    state = states + filters.states[axis] * length

    row_stride, point_stride = value_strides(values, form, width)
    lower_row = FACTOR_ROW
    upper_row = FACTOR_ROW
    if form != CONSTANT:
        lower_row = FIRST_BAND_ROW + filters.bands[axis, 0]
        upper_row = FIRST_BAND_ROW + filters.bands[axis, 1]

    # Only along x does the position move. The other axes' tables repeat each value to fill a vector.
    tables = filters.tables
    span = tables.shape[2]
    moving = axis == 0
    entry = FILTER_ROWS * axis * span
    entry += position if moving else position * len(width)

    for i in range(start, stop, len(width)):
        centre = load(fields, u + i, width)
        below = sub(load(fields, u + i - jump, width), centre)
        above = sub(load(fields, u + i + jump, width), centre)
        below = mul(load(values, lower_row * row_stride + i * point_stride, width), below)
        above = mul(load(values, upper_row * row_stride + i * point_stride, width), above)
        below = mul(load(tables, entry + LOWER_WEIGHT * span, width), below)
        above = mul(load(tables, entry + UPPER_WEIGHT * span, width), above)

        lower = _filtered(below, tables, entry + LOWER_FILTER * span, fields, state + i, width)
        upper = _filtered(above, tables, entry + UPPER_FILTER * span, fields, state + length + i, width)
        total = _filtered(add(lower, upper), tables, entry + SUM_FILTER * span, fields, state + 2 * length + i, width)

        correction = sub(total, add(below, above))
        store(fields, v + i, add(load(fields, v + i, width), correction))
        if moving:
            entry += len(width)


@helper
def absorb(
    z: int,
    lines: tuple[int, int],
    strides: tuple[int, int],
    offsets: tuple[int, int, int],
    fields: np.ndarray,
    coefficients: Coefficients,
    form: tuple,
    filters: Filters,
    width: Width,
) -> None:
    """Correct a step on a range of lines of a plane.

    ``offsets`` are where in ``fields`` the old iterate, the new one and the states start.
    """
    values = coefficients.values
    clear = filters.clear
    line, plane = strides
    for y in range(lines[0], lines[1]):
        start = z * plane + y * line

        # Along x, the two ends of the line lie in the layers.
        jump = coefficients.jumps[filters.bands[0, 1]]
        for end in range(2):
            low, high = (clear[0, 1], line) if end else (np.int64(0), clear[0, 0])
            _stretch(start + low, start + high, low, 0, jump, offsets, fields, values, len(form), filters, width)

        # Along y and z, all of it does or none.
        for axis in range(1, 3):
            position = y if axis == 1 else z
            if not clear[axis, 0] <= position < clear[axis, 1]:
                jump = coefficients.jumps[filters.bands[axis, 1]]
                _stretch(start, start + line, position, axis, jump, offsets, fields, values, len(form), filters, width)


@inlined
def _add_bands(
    values: np.ndarray, first: int, jumps: Any, fields: np.ndarray, centre: int, even: Any, odd: Any, width: Width
) -> Any:
    """Return ``even + odd`` plus the bands in ``values`` from ``first`` on, times the neighbours of ``centre``.

    Two partial sums hide the latency of an addition.
    """
    lanes = len(width)
    for pair in range(len(jumps) // 2):
        band = 2 * pair
        even = fma(load(values, first + band * lanes, width), load(fields, centre + jumps[band], width), even)
        band = 2 * pair + 1
        odd = fma(load(values, first + band * lanes, width), load(fields, centre + jumps[band], width), odd)
    if len(jumps) % 2:
        band = len(jumps) - 1
        even = fma(load(values, first + band * lanes, width), load(fields, centre + jumps[band], width), even)
    return add(even, odd)


@inlined
def _step(
    start: int,
    stop: int,
    offsets: tuple[int, int, int],
    fields: np.ndarray,
    source: np.ndarray,
    factors: tuple,
    floor: Any,
    coefficients: Coefficients,
    form: tuple,
    packed: tuple,
    width: Width,
) -> None:
    """Take one step on a contiguous run of points.

    ``offsets`` are where in ``fields`` the latest iterate starts, the one before, and what the imaginary bands work
    with: the other part of a complex field, or the state of a viscosity.
    """
    u, v, other = offsets
    values, jumps, weights, lossy = coefficients
    row_stride, point_stride = value_strides(values, len(form), width)
    cos = splat(factors[0], width)
    sin = splat(factors[1], width)
    tiny = splat(floor, width)
    for i in range(start, stop, len(width)):
        point = i * point_stride

        # The source, and the terms at the point itself.
        real = load(source, i, width)
        imag = low_half(real) if len(packed) > 0 else load(source, source.shape[1] + i, width)
        diagonal = load(values, point + DIAGONAL_ROW * row_stride, width)
        memory = load(values, point + MEMORY_ROW * row_stride, width)
        new = fma(cos, real, fma(sin, imag, tiny))
        new = fma(diagonal, load(fields, u + i, width), new)
        new = sub(new, mul(memory, load(fields, v + i, width)))

        # The neighbours.
        if len(form) == CONSTANT:
            total = tiny
            for band in range(len(jumps)):
                total = fma(splat(weights[band], width), load(fields, u + i + jumps[band], width), total)
            new = fma(load(values, point + FACTOR_ROW * row_stride, width), total, new)
        else:
            new = _add_bands(values, point + FIRST_BAND_ROW * row_stride, jumps, fields, u + i, new, tiny, width)

        # The imaginary part.
        if len(form) >= COMPLEX and lossy[np.uint64(i) // np.uint64(len(width))]:
            centre = other + i if len(form) == COMPLEX else u + i
            diagonal = load(values, point + imag_diagonal_row(len(jumps)) * row_stride, width)
            loss = mul(diagonal, load(fields, centre, width))
            first = point + first_imag_band_row(len(jumps)) * row_stride
            loss = _add_bands(values, first, jumps, fields, centre, loss, tiny, width)
            if len(form) == COMPLEX:
                new = fma(splat(factors[2], width), loss, new)
            else:  # The product acts one step late.
                new = add(new, load(fields, other + i, width))
                store(fields, other + i, loss)

        store(fields, v + i, new)


@kernel
def wave_steps(
    schedule: np.ndarray,
    strides: tuple[int, int],
    drive: np.ndarray,
    floor: Any,
    fields: np.ndarray,
    source: np.ndarray,
    coefficients: Coefficients,
    form: tuple,
    filters: Filters | None,
    packed: tuple,
    width: Width,
) -> None:
    """Take steps on the ranges of lines in a `Wavefront`'s schedule. Step ``n`` reads the iterate ``n % 2``.

    ``drive[n, part]`` holds the factors of the source's real and imaginary rows, and the sign of the other part. If
    ``packed`` is not empty, the source is one row, of both in half precision.
    """
    line, plane = strides
    parts = drive.shape[1]
    rows, length = fields.shape
    states_a_part = rows // parts - ITERATES
    for step, z, first, end, _, _ in schedule:
        start = z * plane + first * line
        stop = z * plane + end * line
        now = step & 1
        for part in range(parts):
            u = (ITERATES * part + now) * length
            v = (ITERATES * part + 1 - now) * length
            states = (ITERATES * parts + part * states_a_part) * length
            other = (ITERATES * (1 - part) + now) * length if len(form) == COMPLEX else states
            factors = (drive[step, part, 0], drive[step, part, 1], drive[step, part, 2])
            _step(start, stop, (u, v, other), fields, source, factors, floor, coefficients, form, packed, width)
            if filters is not None:
                absorb(z, (first, end), strides, (u, v, states), fields, coefficients, form, filters, width)
