"""Leapfrog steps for a stencil on a padded grid, several for each trip through memory.

A field is real. A complex one is two *parts*, which only imaginary bands couple. ``fields`` has, for each part, the
iterate at even and at odd steps; a step overwrites the iterate before last. Any states of a PML or of a viscosity
follow. The coefficients are stored as `band_kernels` describes.

The fields of several right-hand sides may form a *group*, one after another. They share each load of a coefficient.

``form`` and ``packed`` are tuples that say something by their length. Numba drops the branches that the length of an
argument rules out before it compiles them.
"""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.grid_kernels import filtered
from ...linalg.jit import helper, inlined, kernel
from ...linalg.schedule_kernels import next_task
from ...linalg.simd import (
    Width,
    add,
    fma,
    item,
    load,
    load_group,
    load_shared,
    low_half,
    mul,
    splat,
    store,
    store_group,
    sub,
)
from .band_kernels import (
    COMPLEX,
    CONSTANT,
    DIAGONAL_ROW,
    FACTOR_ROW,
    LOSS_ROW,
    LOSSLESS,
    LOSSY,
    MEMORY_ROW,
    PADDING,
    VISCOUS,
    Coefficients,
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


class Group(NamedTuple):
    """How far apart the members' fields are, and their sources. Then the width of one's vector, and that of all."""

    stride: int
    source_stride: int
    width: Width
    total_width: Width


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
    coefficients: Coefficients,
    form: tuple,
    filters: Filters,
    width: Width,
) -> None:
    """Replace the second difference along an axis by its filtered form, on a contiguous run of points."""
    u, v, states = offsets
    length = fields.shape[1]
    state = states + filters.states[axis] * length

    if len(form) == CONSTANT:
        values = coefficients.terms
        point_stride = 1
        lower_band = upper_band = FACTOR_ROW * length
    else:
        values = coefficients.real
        point_stride = len(coefficients.jumps)
        lower_band = filters.bands[axis, 0] * len(width)
        upper_band = filters.bands[axis, 1] * len(width)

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
        below = mul(load(values, lower_band + i * point_stride, width), below)
        above = mul(load(values, upper_band + i * point_stride, width), above)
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
    clear = filters.clear
    line, plane = strides
    for y in range(lines[0], lines[1]):
        start = z * plane + y * line

        # Along x, the two ends of the line lie in the layers.
        jump = item(coefficients.jumps, filters.bands[0, 1])
        for end in range(2):
            low, high = (clear[0, 1], line) if end else (np.int64(0), clear[0, 0])
            _stretch(start + low, start + high, low, 0, jump, offsets, fields, coefficients, form, filters, width)

        # Along y and z, all of it does or none.
        for axis in range(1, 3):
            position = y if axis == 1 else z
            if not clear[axis, 0] <= position < clear[axis, 1]:
                jump = item(coefficients.jumps, filters.bands[axis, 1])
                _stretch(start, start + line, position, axis, jump, offsets, fields, coefficients, form, filters, width)


@inlined
def _field(fields: np.ndarray, index: int, group: Group) -> Any:
    return load_group(fields, index, group.stride, group.width, group.total_width)


@inlined
def _neighbour(fields: np.ndarray, index: int, jumps: Any, band: int, group: Group) -> Any:
    return _field(fields, index + item(jumps, band), group)


@inlined
def _shared(values: np.ndarray, index: int, group: Group) -> Any:
    return load_shared(values, index, group.width, group.total_width)


@inlined
def _add_bands(bands: np.ndarray, jumps: Any, fields: np.ndarray, u: int, i: int, sums: tuple, group: Group) -> Any:
    """Return the bands at ``i`` times the neighbours in the iterate at ``u``, plus both of the ``sums``.

    Two partial sums hide the latency of an addition.
    """
    even, odd = sums
    lanes = len(group.width)
    first = i * len(jumps)
    for pair in range(len(jumps) // 2):
        band = 2 * pair
        even = fma(_shared(bands, first + band * lanes, group), _neighbour(fields, u + i, jumps, band, group), even)
        band = 2 * pair + 1
        odd = fma(_shared(bands, first + band * lanes, group), _neighbour(fields, u + i, jumps, band, group), odd)
    if len(jumps) % 2:
        band = len(jumps) - 1
        even = fma(_shared(bands, first + band * lanes, group), _neighbour(fields, u + i, jumps, band, group), even)
    return add(even, odd)


@inlined
def _add_both_bands(coefficients: Coefficients, fields: np.ndarray, u: int, i: int, sums: tuple, group: Group) -> tuple:
    """Add the real bands to one sum and the imaginary ones to the other, for one load of each neighbour."""
    real, imag = sums
    jumps = coefficients.jumps
    for band in range(len(jumps)):
        entry = i * len(jumps) + band * len(group.width)
        neighbour = _neighbour(fields, u + i, jumps, band, group)
        real = fma(_shared(coefficients.real, entry, group), neighbour, real)
        imag = fma(_shared(coefficients.imag, entry, group), neighbour, imag)
    return real, imag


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
    group: Group,
) -> None:
    """Take one step on a contiguous run of points.

    ``offsets`` are where in ``fields`` the latest iterate starts, the one before, and what the imaginary bands work
    with: the other part of a complex field, or the state of a viscosity.
    """
    u, v, other = offsets
    terms, real_bands, imag_bands, jumps, weights, kinds = coefficients
    stride, source_stride, width, total_width = group
    length = fields.shape[1]
    cos = splat(factors[0], total_width)
    sin = splat(factors[1], total_width)
    tiny = splat(floor, total_width)
    for i in range(start, stop, len(width)):
        kind = LOSSLESS if len(form) == CONSTANT else kinds[np.uint64(i) // np.uint64(len(width))]
        if kind == PADDING:
            continue

        # The source, and the terms at the point itself.
        real = load_group(source, i, source_stride, width, total_width)
        imag = low_half(real) if len(packed) > 0 else load_group(source, length + i, source_stride, width, total_width)
        centre = _field(fields, u + i, group)
        new = fma(cos, real, fma(sin, imag, tiny))
        new = fma(_shared(terms, DIAGONAL_ROW * length + i, group), centre, new)
        new = sub(new, mul(_shared(terms, MEMORY_ROW * length + i, group), _field(fields, v + i, group)))

        # The neighbours. The product with a viscosity acts one step late.
        if len(form) == CONSTANT:
            total = tiny
            for band in range(len(jumps)):
                weight = splat(item(weights, band), total_width)
                total = fma(weight, _neighbour(fields, u + i, jumps, band, group), total)
            new = fma(_shared(terms, FACTOR_ROW * length + i, group), total, new)
        elif len(form) == VISCOUS and kind == LOSSY:
            new = add(new, _field(fields, other + i, group))
            loss = mul(_shared(terms, LOSS_ROW * length + i, group), centre)
            new, loss = _add_both_bands(coefficients, fields, u, i, (new, loss), group)
            store_group(fields, other + i, stride, width, loss)
        else:
            new = _add_bands(real_bands, jumps, fields, u, i, (new, tiny), group)

        if len(form) == COMPLEX and kind == LOSSY:
            loss = mul(_shared(terms, LOSS_ROW * length + i, group), _field(fields, other + i, group))
            loss = _add_bands(imag_bands, jumps, fields, other, i, (loss, tiny), group)
            new = fma(splat(factors[2], total_width), loss, new)

        store_group(fields, v + i, stride, width, new)


@kernel
def wave_steps(
    schedule: np.ndarray,
    first_step: int,
    strides: tuple[int, int],
    drive: np.ndarray,
    floor: Any,
    fields: np.ndarray,
    source: np.ndarray,
    coefficients: Coefficients,
    form: tuple,
    filters: Filters | None,
    packed: tuple,
    group: Group,
) -> None:
    """Take steps on the ranges of lines in a `Wavefront`'s schedule. Step ``n`` reads the iterate ``n % 2``.

    ``drive[n, part]`` holds the factors of the source's real and imaginary rows, and the sign of the other part. If
    ``packed`` is not empty, the source is one row, of both in half precision.
    """
    line, plane = strides
    parts = drive.shape[1]
    length = fields.shape[1]
    states_a_part = group.stride // length // parts - ITERATES
    for task in range(len(schedule)):
        in_pass, z, first, end, _ = next_task(schedule, task)
        step = first_step + in_pass
        start = z * plane + first * line
        stop = z * plane + end * line
        now = step & 1
        for part in range(parts):
            u = (ITERATES * part + now) * length
            v = (ITERATES * part + 1 - now) * length
            states = (ITERATES * parts + part * states_a_part) * length
            other = (ITERATES * (1 - part) + now) * length if len(form) == COMPLEX else states
            factors = (drive[step, part, 0], drive[step, part, 1], drive[step, part, 2])
            _step(start, stop, (u, v, other), fields, source, factors, floor, coefficients, form, packed, group)
            if filters is not None:
                for member in range(0, fields.size, group.stride):
                    offsets = (member + u, member + v, member + states)
                    absorb(z, (first, end), strides, offsets, fields, coefficients, form, filters, group.width)
