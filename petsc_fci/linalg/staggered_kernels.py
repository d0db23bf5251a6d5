"""The unknowns of a staggered grid in sparse rows: where each lies, and which of its neighbours a column is.

A *position* counts half cells, so that nodes are even and the middles of cells odd. An unknown is odd along its own
axis, its *component*, and even along the other two, like a field on a Yee grid or a displacement on Virieux's. A
*point* is its three positions, x fastest, and then its component. A 2D grid has one position in y, and two components.

A table of *slots* numbers the neighbours in a row. It is indexed by the row's component and by the move along each
axis, with no move in the middle, and has -1 where there is no neighbour.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from .grid_kernels import box_of
from .jit import helper, inlined, kernel

COMPONENT = 3  # Its index in a point.
FIXED = 3  # The component of an unknown that a Dirichlet row fixes.

Point: TypeAlias = tuple[int, int, int, int]


class Staggering(NamedTuple):
    """Boxes of positions from ``lows`` up to ``highs``, numbered one after another from ``firsts``.

    A box is numbered component by component or, if ``by_cell``, cell by cell, with the components in this ``order``.
    A cell starts at a node or, along an axis whose ``shifts`` is 1, half a cell on. The box may cut it short.
    """

    firsts: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    shifts: np.ndarray
    order: np.ndarray
    by_cell: bool


@inlined
def _count(staggering: Staggering, box: int, axis: int, component: int) -> int:
    """Return how many positions a component has along an axis of a box."""
    odd = int(axis == component)
    return ((staggering.highs[box, axis] + 1 - odd) >> 1) - ((staggering.lows[box, axis] + 1 - odd) >> 1)


@inlined
def _locate_by_component(staggering: Staggering, box: int, index: int, point: np.ndarray) -> None:
    for component in staggering.order:
        nx = _count(staggering, box, 0, component)
        ny = _count(staggering, box, 1, component)
        size = nx * ny * _count(staggering, box, 2, component)
        if index < size:
            line = np.uint64(index) // np.uint64(nx)
            plane = line // np.uint64(ny)
            point[0] = 2 * (index - np.int64(line) * nx)
            point[1] = 2 * (np.int64(line) - np.int64(plane) * ny)
            point[2] = 2 * np.int64(plane)
            for axis in range(3):
                low = staggering.lows[box, axis]
                point[axis] += low + ((low + (axis == component)) & 1)
            point[COMPONENT] = component
            return
        index -= size


@helper
def _find_cell(staggering: Staggering, box: int, axis: int, index: int, present: int) -> tuple[int, int, int]:
    """Return where an index's cell starts along an axis, the index in it, and a bit for each component that it has."""
    low = staggering.lows[box, axis]
    shift = staggering.shifts[axis]
    start = low - ((low - shift) & 1)
    whole = 0
    lacking = 0  # In the first cell.
    for component in range(3):
        size = present >> component & 1
        for faster in range(axis):
            size *= _count(staggering, box, faster, component)
        whole += size
        if start < low and (axis == component) == shift:
            lacking += size
    if index >= whole - lacking:
        cell = (index + lacking) // whole
        index += lacking - cell * whole
        start += 2 * cell
    for component in range(3):
        if not low <= start + ((axis == component) != shift) < staggering.highs[box, axis]:
            present &= ~(1 << component)
    return start, index, present


@inlined
def _locate_by_cell(staggering: Staggering, box: int, index: int, point: np.ndarray) -> None:
    present = 0b111
    for axis in range(2, -1, -1):
        point[axis], index, present = _find_cell(staggering, box, axis, index, present)
    for component in staggering.order:
        index -= present >> component & 1
        if index < 0:
            for axis in range(3):
                point[axis] += (axis == component) != staggering.shifts[axis]
            point[COMPONENT] = component
            return


@kernel
def locate_unknowns(staggering: Staggering, indices: np.ndarray, points: np.ndarray) -> None:
    """Store the point of each global index."""
    for k, index in enumerate(indices):
        box = box_of(staggering.firsts, index) if len(staggering.firsts) > 1 else 0
        if staggering.by_cell:
            _locate_by_cell(staggering, box, index - staggering.firsts[box], points[k])
        else:
            _locate_by_component(staggering, box, index - staggering.firsts[box], points[k])


@inlined
def _shorter_way(move: int, reach: int, period: int, axis: int) -> tuple[int, int]:
    """Return a move along an axis, which is periodic unless ``period`` is 0, and the bit of any seam on the way."""
    if period and move > reach:
        return move - period, 1 << 2 * axis
    if period and move < -reach:
        return move + period, 2 << 2 * axis
    return move, 0


@inlined
def _is_near(dx: int, dy: int, dz: int, reach: int) -> bool:
    return bool(max(np.uint64(dx + reach), np.uint64(dy + reach), np.uint64(dz + reach)) <= np.uint64(2 * reach))


@inlined
def point_of(points: np.ndarray, index: int) -> Point:
    at = np.uint64(index)
    return points[at, 0], points[at, 1], points[at, 2], points[at, COMPONENT]


@inlined
def slot_between(row: Point, column: Point, periods: np.ndarray, slots: np.ndarray) -> tuple[int, int]:
    """Return the slot that one unknown has in the row of another, or -1, and the seams between them.

    Those have bit ``2 axis`` if the column lies beyond the lower end of a periodic axis, and the next for the upper.
    """
    reach = slots.shape[1] // 2
    dx = column[0] - row[0]
    dy = column[1] - row[1]
    dz = column[2] - row[2]
    seams = 0
    if not _is_near(dx, dy, dz, reach):
        dx, seam_x = _shorter_way(dx, reach, periods[0], 0)
        dy, seam_y = _shorter_way(dy, reach, periods[1], 1)
        dz, seam_z = _shorter_way(dz, reach, periods[2], 2)
        seams = seam_x | seam_y | seam_z
        if not _is_near(dx, dy, dz, reach):
            return -1, seams
    return slots[np.uint64(row[COMPONENT]), np.uint64(dx + reach), np.uint64(dy + reach), np.uint64(dz + reach)], seams


@kernel
def seams_of(points: np.ndarray, periods: np.ndarray, slots: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> int:
    """Return the seams that some couplings cross, or -1 if any of them has no slot."""
    crossed = 0
    for k in range(len(rows)):
        slot, seams = slot_between(point_of(points, rows[k]), point_of(points, columns[k]), periods, slots)
        if slot < 0:
            return -1
        crossed |= seams
    return crossed


@kernel
def place_unknowns(
    points: np.ndarray, low: np.ndarray, high: np.ndarray, corner: np.ndarray, strides: np.ndarray, places: np.ndarray
) -> None:
    """Store where each unknown is in a patch, whose last stride is a component's. One outside the box is `FIXED`."""
    for i in range(len(places)):
        place = points[i, COMPONENT] * strides[COMPONENT]
        inside = points[i, COMPONENT] != FIXED
        for axis in range(3):
            cell = points[i, axis] >> 1
            inside &= low[axis] <= cell < high[axis]
            place += (cell - corner[axis]) * strides[axis]
        places[i] = place if inside else FIXED * strides[COMPONENT]
