"""FDTD steps on a padded Yee grid, several for each trip through memory.

    H <- memory H - gain curl E;    P <- P + drude E;    E <- memory E + gain (curl H - P + source)

A cell holds the three edges and the three faces that start at its lowest node. Every difference passes through the
filter of its stretched length. As for a stencil, a field is real, a complex one is two parts, and the ``source_scale``
of ``E`` is zero wherever there is no unknown.

``flags`` says for each vector of cells which terms it has, so that most touch only ``E``, ``H`` and the gain.
"""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.grid_kernels import filtered
from ...linalg.jit import inlined, kernel
from ...linalg.schedule_kernels import next_task
from ...linalg.simd import Width, add, fma, load, mul, splat, store, sub

# The halves of a step.
H = 0
E = 1

# The first of three rows, in each part of the fields.
E_ROW = 0
H_ROW = 3
FIELD_ROWS = 6
FILTER_ROWS = 2  # Of the tables, for each half.
STATES_AN_AXIS = 4  # Of a PML: two differences in each half.

# The first of three rows of the materials. Those at the end are left out if no flag asks for them.
E_SCALE_ROW = 0
E_MEMORY_ROW = 3
DRUDE_ROW = 6
H_SCALE_ROW = 9
H_MEMORY_ROW = 12

# The flags. The lowest three are for a PML along each axis in the half of H, and the next three in that of E.
DRIVEN = 1 << 6
DAMPED = 1 << 7
METALLIC = 1 << 8
MAGNETIC = 1 << 9


class YeeMedium(NamedTuple):
    """What a step reads.

    Attributes
    ----------
    tables
        By axis, row and position. The rows are ``b`` and ``a`` of the filter, for each half.
    states
        The row of a part at which the states of each axis start, and then ``P``.
    """

    flags: np.ndarray
    materials: np.ndarray
    tables: np.ndarray
    states: tuple[int, int, int, int]


@inlined
def _derivatives(
    fields: np.ndarray,
    at: tuple[int, int],
    own: tuple[Any, Any],
    is_layer: int,
    tables: np.ndarray,
    entry: int,
    state: int,
    width: Width,
) -> tuple[Any, Any]:
    """Return the neighbours ``at`` two places less the ``own`` values, over the stretched length."""
    span = tables.shape[2]
    first = sub(load(fields, at[0], width), own[0])
    second = sub(load(fields, at[1], width), own[1])
    b = load(tables, entry, width)
    first = mul(b, first)
    second = mul(b, second)
    if is_layer:
        a = load(tables, entry + span, width)
        first = filtered(first, a, fields, state, width)
        second = filtered(second, a, fields, state + fields.shape[1], width)
    return first, second


@inlined
def _curl(
    half: int,
    fields: np.ndarray,
    i: int,
    flags: int,
    strides: tuple[int, int],
    entries: tuple[int, int, int],
    medium: YeeMedium,
    width: Width,
) -> tuple[Any, Any, Any]:
    """Return the curl of ``E`` for the half of ``H``, and otherwise the negated curl of ``H``."""
    length = fields.shape[1]
    x = i + (H_ROW if half == E else E_ROW) * length
    y = x + length
    z = y + length
    dx = -1 if half == E else 1
    dy = dx * strides[0]
    dz = dx * strides[1]
    ux = load(fields, x, width)
    uy = load(fields, y, width)
    uz = load(fields, z, width)

    layers = flags >> 3 * half
    tables = medium.tables
    states = i + 2 * half * length
    state = states + medium.states[0] * length
    dx_uy, dx_uz = _derivatives(fields, (y + dx, z + dx), (uy, uz), layers & 1, tables, entries[0], state, width)
    state = states + medium.states[1] * length
    dy_uz, dy_ux = _derivatives(fields, (z + dy, x + dy), (uz, ux), layers & 2, tables, entries[1], state, width)
    state = states + medium.states[2] * length
    dz_ux, dz_uy = _derivatives(fields, (x + dz, y + dz), (ux, uy), layers & 4, tables, entries[2], state, width)
    return sub(dy_uz, dz_uy), sub(dz_ux, dx_uz), sub(dx_uy, dy_ux)


@inlined
def _update_h(fields: np.ndarray, part: int, cell: int, flags: int, curl: Any, medium: YeeMedium, width: Width) -> None:
    """``cell`` is the place in the first of three rows, moved on to the row of a component."""
    length = fields.shape[1]
    at = part + H_ROW * length + cell
    value = load(fields, at, width)
    if flags & MAGNETIC:
        value = mul(load(medium.materials, H_MEMORY_ROW * length + cell, width), value)
        curl = mul(load(medium.materials, H_SCALE_ROW * length + cell, width), curl)
    store(fields, at, sub(value, curl))


@inlined
def _update_e(
    fields: np.ndarray,
    part: int,
    cell: int,
    flags: int,
    push: Any,
    medium: YeeMedium,
    source: np.ndarray,
    factors: tuple[Any, Any],
    width: Width,
) -> None:
    """As `_update_h`. The ``push`` is against ``E``, and the ``factors`` of the source are negated to match."""
    length = fields.shape[1]
    at = part + E_ROW * length + cell
    value = load(fields, at, width)
    if flags & DRIVEN:
        push = fma(factors[0], load(source, cell, width), push)
        push = fma(factors[1], load(source, source.shape[1] + cell, width), push)
    if flags & METALLIC:
        state = part + medium.states[3] * length + cell
        current = fma(load(medium.materials, DRUDE_ROW * length + cell, width), value, load(fields, state, width))
        store(fields, state, current)
        push = add(push, current)
    if flags & DAMPED:
        value = mul(load(medium.materials, E_MEMORY_ROW * length + cell, width), value)
    store(fields, at, sub(value, mul(load(medium.materials, E_SCALE_ROW * length + cell, width), push)))


@inlined
def _half_step(
    half: int,
    z: int,
    lines: tuple[int, int],
    strides: tuple[int, int],
    fields: np.ndarray,
    part: int,
    medium: YeeMedium,
    source: np.ndarray,
    drive: tuple[Any, Any, Any],
    width: Width,
) -> None:
    """Take half a step on a range of lines of a plane, in the part of the fields that starts at ``part``."""
    line, plane = strides
    lanes = len(width)
    length = fields.shape[1]
    table = FILTER_ROWS * medium.tables.shape[2]
    factors = (splat(-drive[0], width), splat(-drive[1], width))
    floor = splat(drive[2], width)
    for y in range(lines[0], lines[1]):
        start = z * plane + y * line
        for x in range(0, line, lanes):
            i = start + x
            flags = medium.flags[np.uint64(i) // np.uint64(lanes)]
            entries = (half * table + x, (2 + half) * table + y * lanes, (4 + half) * table + z * lanes)
            cx, cy, cz = _curl(half, fields, part + i, flags, strides, entries, medium, width)
            if half == H:
                _update_h(fields, part, i, flags, cx, medium, width)
                _update_h(fields, part, i + length, flags, cy, medium, width)
                _update_h(fields, part, i + 2 * length, flags, cz, medium, width)
            else:
                _update_e(fields, part, i, flags, add(cx, floor), medium, source, factors, width)
                _update_e(fields, part, i + length, flags, add(cy, floor), medium, source, factors, width)
                _update_e(fields, part, i + 2 * length, flags, add(cz, floor), medium, source, factors, width)


@kernel
def yee_steps(
    schedule: np.ndarray,
    first_step: int,
    strides: tuple[int, int],
    drive: np.ndarray,
    floor: Any,
    fields: np.ndarray,
    source: np.ndarray,
    medium: YeeMedium,
    width: Width,
) -> None:
    """Take steps on the ranges of lines in a `Wavefront`'s schedule, whose planes are those of ``E``.

    Where a range shrinks from below, ``H`` starts a plane earlier, since ``E`` needs it.

    ``source`` has a row for its real and one for its imaginary part, each of which starts like the three rows of ``E``.
    """
    parts = drive.shape[1]
    part_size = fields.size // parts
    for task in range(len(schedule)):
        in_pass, z, first, end, is_first = next_task(schedule, task)
        step = first_step + in_pass
        for part in range(parts):
            factors = (drive[step, part, 0], drive[step, part, 1], floor)
            for plane in range(z - is_first, z + 1):
                _half_step(H, plane, (first, end), strides, fields, part * part_size, medium, source, factors, width)
            _half_step(E, z, (first, end), strides, fields, part * part_size, medium, source, factors, width)
