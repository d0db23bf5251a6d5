"""Leapfrog steps of one real field for a wide star with constant weights, and its PML.

    u+ = diagonal u - memory u- - gain K u + source

``K`` is a sum over the axes, as in `line_coefficients`. ``flags`` says for each vector of points where it is not plain:
bit ``axis`` if its weights are in the tables, as near a wall, and bit ``3 + axis`` if it passes through the filters.
"""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.grid_kernels import filtered
from ...linalg.jit import inlined, kernel
from ...linalg.schedule_kernels import next_task
from ...linalg.simd import Width, add, fma, load, low_half, mul, splat, store, sub

DIAGONAL_ROW = 0
MEMORY_ROW = 1
SCALE_ROW = 2
COEFFICIENT_ROWS = 3

FILTER_ROWS = 2  # In an axis's table ``b`` and ``a`` come first, and then the weight of each move.
STATES_AN_AXIS = 2
LAYER_BIT = 3


class StarOperator(NamedTuple):
    """What a step reads.

    Attributes
    ----------
    weights
        By axis, those at the distances from 0 to the reach. Tuples unroll.
    tables
        By axis, row and position. Along y and z each value fills a vector.
    states
        The row of the fields at which the states of each axis start.
    """

    flags: np.ndarray
    coefficients: np.ndarray
    weights: tuple
    tables: np.ndarray
    states: tuple[int, int, int]


@inlined
def _along(
    axis: int,
    fields: np.ndarray,
    u: int,
    i: int,
    jump: int,
    position: int,
    flags: int,
    star: StarOperator,
    width: Width,
) -> Any:
    """Return one axis's part of ``K u``."""
    weights = star.weights[axis]
    tables = star.tables
    reach = len(weights) - 1
    span = tables.shape[2]
    entry = axis * tables.shape[1] * span + position
    centre = load(fields, u + i, width)
    if flags >> axis & 1:
        middle = entry + (FILTER_ROWS + reach) * span
        total = mul(load(tables, middle, width), centre)
        for move in range(1, reach + 1):
            total = fma(load(tables, middle - move * span, width), load(fields, u + i - move * jump, width), total)
            total = fma(load(tables, middle + move * span, width), load(fields, u + i + move * jump, width), total)
    else:
        total = mul(splat(weights[0], width), centre)
        for move in range(1, reach + 1):
            pair = add(load(fields, u + i - move * jump, width), load(fields, u + i + move * jump, width))
            total = fma(splat(weights[move], width), pair, total)
    if flags >> LAYER_BIT + axis & 1:
        b = load(tables, entry, width)
        a = load(tables, entry + span, width)
        state = star.states[axis] * fields.shape[1] + i
        total = filtered(mul(b, total), a, fields, state, width)
        total = filtered(mul(b, total), a, fields, state + fields.shape[1], width)
    return total


@kernel
def star_steps(
    schedule: np.ndarray,
    first_step: int,
    strides: tuple[int, int],
    jumps: tuple[int, int],
    drive: np.ndarray,
    floor: Any,
    fields: np.ndarray,
    source: np.ndarray,
    star: StarOperator,
    width: Width,
) -> None:
    """Take steps on the ranges of lines in a `Wavefront`'s schedule. Step ``n`` reads row ``n % 2`` of the fields.

    ``jumps`` lead to the neighbours along y and z. ``source`` has both parts, in half precision.
    """
    line, plane = strides
    lanes = len(width)
    length = fields.shape[1]
    values = star.coefficients
    tiny = splat(floor, width)
    for task in range(len(schedule)):
        in_pass, z, first, end, _ = next_task(schedule, task)
        step = first_step + in_pass
        u = (step & 1) * length
        v = length - u
        cos = splat(drive[step, 0, 0], width)
        sin = splat(drive[step, 0, 1], width)
        for y in range(first, end):
            for x in range(0, line, lanes):
                i = z * plane + y * line + x
                flags = star.flags[np.uint64(i) // np.uint64(lanes)]
                total = _along(0, fields, u, i, 1, x, flags, star, width)
                total = add(total, _along(1, fields, u, i, jumps[0], y * lanes, flags, star, width))
                total = add(total, _along(2, fields, u, i, jumps[1], z * lanes, flags, star, width))

                real = load(source, i, width)
                new = fma(cos, real, fma(sin, low_half(real), tiny))
                new = fma(load(values, DIAGONAL_ROW * length + i, width), load(fields, u + i, width), new)
                new = sub(new, mul(load(values, MEMORY_ROW * length + i, width), load(fields, v + i, width)))
                store(fields, v + i, sub(new, mul(load(values, SCALE_ROW * length + i, width), total)))
