"""The rows of an elastic grid in slots, and leapfrog steps on them, several for each trip through memory.

    u+ = centre u - memory u- - (the sum over the couplings, each through its filters) + source

A field is real. Its rows are the three components of two iterates, those of the real and the imaginary part of the
source, and the states of the filters. The coefficients of a vector of points lie side by side, by component and slot.
They are zero wherever there is no unknown.
"""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.grid_kernels import filtered
from ...linalg.jit import inlined, kernel
from ...linalg.row_kernels import FAR, PARTS, Rows, entries_in, row_factor
from ...linalg.schedule_kernels import next_task
from ...linalg.simd import Width, add, fma, item, load, mul, splat, store, sub
from ...linalg.staggered_kernels import point_of, slot_between

# The first of three rows of a field.
ITERATE_ROWS = (0, 3)
SOURCE_ROWS = (6, 9)
STATE_ROW = 12


@kernel
def read_rows(
    rows: Rows,
    left: np.ndarray,
    points: np.ndarray,
    periods: np.ndarray,
    slots: np.ndarray,
    sample: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Sort some rows of ``diag(left) A`` into their slots, with the diagonal last. Any other entry is left out."""
    count = len(rows.own.starts) - 1
    for row, i in enumerate(sample):
        origin = point_of(points, i)
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            for k in entries_in(csr, i):
                j = csr.columns[k] + (count if part == FAR else 0)
                slot, _ = slot_between(origin, point_of(points, j), periods, slots)
                if slot >= 0 or j == i:
                    entries[row, slot] = row_factor(left, i) * csr.values[k]


class Medium(NamedTuple):
    """What a step reads. The kernel is compiled for the lengths of the tuples.

    Attributes
    ----------
    coefficients
        By vector of points, component, slot and lane. The last two slots are the centre and the memory.
    offsets
        From a point to its neighbour, by component and slot.
    flags
        For each vector of points, a bit for each axis along which it is in a PML.
    tables
        The ``b`` of the filters, by axis, row and position. The rows are the couplings along the axis and then their
        sum: first for a component across the axis, and then for the one along it.
    axes, order
        As in a `Scheme`. The second is the length of the tuple.
    """

    coefficients: np.ndarray
    offsets: np.ndarray
    flags: np.ndarray
    tables: np.ndarray
    axes: tuple[int, ...]
    order: tuple[int, ...]


def state_rows(dimension: int, order: int) -> int:
    """Each component has, for each axis, the filters of its couplings, of their sum and of the mixed derivative."""
    return dimension * dimension * 2 * order


@inlined
def _through_filter(value: Any, tables: np.ndarray, entry: int, field: np.ndarray, state: int, width: Width) -> Any:
    """The stretching has a real part of 1, which makes ``a = 2 b - 1``."""
    b = load(tables, entry, width)
    a = sub(add(b, b), splat(tables.dtype.type(1), width))
    return filtered(mul(b, value), a, field, state, width)


@inlined
def _force(
    medium: Medium, member: int, field: np.ndarray, i: int, at: int, entries: tuple[int, int, int], width: Width
) -> Any:
    """Return the sum over the couplings of one ``member`` of the axes, at the point ``i`` whose unknown is ``at``."""
    coefficients, offsets, flags, tables, axes, order = medium
    lanes = len(width)
    dimension = len(axes)
    along = 2 * len(order) - 2
    mixed = len(order) ** 2
    slots = dimension * along + (dimension - 1) * mixed
    length = field.shape[1]
    span = tables.shape[2]

    first = (i * dimension + member * lanes) * (slots + 2)
    layers = item(flags, np.uint64(i) // np.uint64(lanes))
    component = item(axes, member)
    own = load(field, at, width)
    force = zero = splat(field.dtype.type(0), width)
    for turn in range(dimension):
        axis = item(axes, member + turn - (dimension if member + turn >= dimension else 0))
        entry = item(entries, axis) + (0 if turn else (along + 1) * span)
        state = i + (STATE_ROW + (member * dimension + turn) * (along + 2)) * length
        total = zero
        for k in range(mixed if turn else 0):
            slot = dimension * along + (turn - 1) * mixed + k
            other = load(field, at + item(offsets, member * slots + slot), width)
            total = fma(load(coefficients, first + slot * lanes, width), other, total)
        if turn and layers >> component & 1:
            own_entry = item(entries, component) + (2 * along + 1) * span
            total = _through_filter(total, tables, own_entry, field, state + (along + 1) * length, width)
        for k in range(along):
            slot = turn * along + k
            difference = sub(load(field, at + item(offsets, member * slots + slot), width), own)
            term = mul(load(coefficients, first + slot * lanes, width), difference)
            if layers >> axis & 1:
                term = _through_filter(term, tables, entry + k * span, field, state + k * length, width)
            total = add(total, term)
        if layers >> axis & 1:
            total = _through_filter(total, tables, entry + along * span, field, state + along * length, width)
        force = add(force, total)
    return force


@kernel
def elastic_steps(
    schedule: np.ndarray,
    first_step: int,
    strides: tuple[int, int],
    drive: np.ndarray,
    floor: Any,
    field: np.ndarray,
    medium: Medium,
    width: Width,
) -> None:
    """Take steps on the ranges of lines in a `Wavefront`'s schedule."""
    line, plane = strides
    lanes = len(width)
    length = field.shape[1]
    dimension = len(medium.axes)
    terms = medium.coefficients.shape[2]
    table = medium.tables.shape[1] * medium.tables.shape[2]
    for task in range(len(schedule)):
        in_pass, z, first, end, _ = next_task(schedule, task)
        step = first_step + in_pass
        latest = item(ITERATE_ROWS, step % 2) * length
        earlier = item(ITERATE_ROWS, 1 - step % 2) * length
        real = splat(drive[step, 0, 0], width)
        imag = splat(drive[step, 0, 1], width)
        for y in range(first, end):
            for member in range(dimension):
                for x in range(0, line, lanes):
                    i = z * plane + y * line + x
                    at = i + item(medium.axes, member) * length
                    entries = (x, table + y * lanes, 2 * table + z * lanes)
                    new = mul(real, load(field, SOURCE_ROWS[0] * length + at, width))
                    new = fma(imag, load(field, SOURCE_ROWS[1] * length + at, width), new)
                    last = (i * dimension + (member + 1) * lanes) * terms - lanes
                    new = fma(load(medium.coefficients, last - lanes, width), load(field, latest + at, width), new)
                    before = add(load(field, earlier + at, width), splat(floor, width))
                    new = sub(new, mul(load(medium.coefficients, last, width), before))
                    force = _force(medium, member, field, i, latest + at, entries, width)
                    store(field, earlier + at, sub(new, force))
