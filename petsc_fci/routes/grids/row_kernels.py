"""Recognition of a stencil in sparse rows."""

import numpy as np

from ...linalg.grid_kernels import Numbering, Triple, locate
from ...linalg.jit import helper, inlined, kernel
from ...linalg.row_kernels import FAR, PARTS, REAL_ENTRY, Rows, row_factor

REACH = 4  # The farthest neighbour along an axis.
SPAN = 2 * REACH + 1
SLOTS = SPAN**3  # A slot numbers a displacement.
CENTRE = SLOTS // 2
# What `survey` finds.
NO_STENCIL = -1
REAL_STENCIL = 0
COMPLEX_STENCIL = 1


def displacements(slots: np.ndarray) -> np.ndarray:
    """Return the (x, y, z) displacement of each slot."""
    return np.stack([slots % SPAN, slots // SPAN % SPAN, slots // SPAN**2], axis=-1) - REACH


@inlined
def _shorter_way(move: int, length: int) -> tuple[int, int]:
    """Return a move along an axis that may be periodic, and 1 or -1 if it leaves at the upper or the lower end."""
    if 2 * move < -length:
        return move + length, 1
    if 2 * move > length:
        return move - length, -1
    return move, 0


@kernel
def slot_of(numbering: Numbering, shape: np.ndarray, point: Triple, column: int) -> tuple[int, Triple]:
    """Return the slot of a global column as seen from a point, or -1 if it is out of reach.

    Then, for each axis, 1 or -1 if the shorter way there leaves the grid at its upper or its lower end.
    """
    target = locate(numbering, column)
    dx, wrap_x = _shorter_way(target[0] - point[0], shape[0])
    dy, wrap_y = _shorter_way(target[1] - point[1], shape[1])
    dz, wrap_z = _shorter_way(target[2] - point[2], shape[2])
    slot = (dz * SPAN + dy) * SPAN + dx + CENTRE
    if max(abs(dx), abs(dy), abs(dz)) > REACH:
        slot = -1
    return slot, (wrap_x, wrap_y, wrap_z)


@helper
def _note_wrap(value: complex, wrap: Triple, wraps: np.ndarray) -> None:
    """Keep the largest entry that wraps around one axis alone, as it would be at the upper end."""
    wrap_x, wrap_y, wrap_z = wrap
    if abs(wrap_x) + abs(wrap_y) + abs(wrap_z) != 1:
        return
    axis = abs(wrap_y) + 2 * abs(wrap_z)
    if abs(value) > abs(wraps[axis]):
        wraps[axis] = value if wrap[axis] > 0 else value.conjugate()


@helper
def _survey_row(
    rows: Rows,
    i: int,
    factor: complex,
    first: int,
    numbering: Numbering,
    shape: np.ndarray,
    used: np.ndarray,
    wraps: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int]:
    """Copy one row by slot. Return its kind, and how many neighbours it has that do not wrap around."""
    point = locate(numbering, first + i)
    kind = REAL_STENCIL
    count = 0
    for part in range(PARTS):
        csr = rows.far if part == FAR else rows.own
        for k in range(csr.starts[i], csr.starts[i + 1]):
            value = factor * csr.values[k]
            column = rows.ghosts[csr.columns[k]] if part == FAR else first + csr.columns[k]
            if value == 0 or column == first + i:
                continue
            slot, wrap = slot_of(numbering, shape, point, column)
            if slot < 0:
                return NO_STENCIL, count
            used[slot] = True
            if wrap[0] or wrap[1] or wrap[2]:
                _note_wrap(value, wrap, wraps)
                continue
            out[slot] = value.real
            count += 1
            if abs(value.imag) > REAL_ENTRY * abs(value.real):
                kind = COMPLEX_STENCIL
    return kind, count


@kernel
def survey(
    rows: Rows,
    left: np.ndarray,
    first: int,
    numbering: Numbering,
    shape: np.ndarray,
    sample: np.ndarray,
    used: np.ndarray,
    longest: np.ndarray,
    wraps: np.ndarray,
    row: np.ndarray,
) -> int:
    """Mark the slots that a sample of the rows of ``diag(left) A`` uses, and copy its longest row, by slot.

    ``wraps`` gets, for each axis, the largest entry that leaves the grid by that upper end alone. Return `NO_STENCIL`
    if a row is none, `COMPLEX_STENCIL` if any other entry off the diagonal is complex, and otherwise `REAL_STENCIL`.
    ``row`` is work space.
    """
    result = REAL_STENCIL
    most = 0
    for i in sample:
        factor = row_factor(left, i)
        kind, count = _survey_row(rows, i, factor, first, numbering, shape, used, wraps, row)
        if kind == NO_STENCIL:
            return NO_STENCIL
        result = max(result, kind)
        if count > most:  # The work space still has entries of earlier rows, so read this one again.
            most = count
            longest.fill(0.0)
            _survey_row(rows, i, factor, first, numbering, shape, used, wraps, longest)
    return result
