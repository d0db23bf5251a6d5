"""The correction of a leapfrog step on a grid for a PML, whose stretching has become one-pole filters in time."""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.jit import helper, inlined
from ...linalg.simd import Width, add, load, mul, store, sub
from .band_kernels import CONSTANT, FACTOR_ROW, FIRST_BAND_ROW, Coefficients, value_strides

# The rows of an axis's table. A filter takes two, ``b`` and then ``a``.
LOWER_WEIGHT = 0
LOWER_FILTER = 1
UPPER_WEIGHT = 3
UPPER_FILTER = 4
SUM_FILTER = 6
FILTER_ROWS = 8

STATES_AN_AXIS = 3  # One for each filter.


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
def filtered(scaled: Any, a: Any, fields: np.ndarray, state: int, width: Width) -> Any:
    """Return the output of a one-pole filter, given its input times ``b``, and advance its state."""
    out = add(scaled, load(fields, state, width))
    store(fields, state, sub(mul(a, out), scaled))
    return out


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
