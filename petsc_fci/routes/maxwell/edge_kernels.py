"""The edges of a Yee grid in sparse rows: where each unknown lies, and which faces a row couples it through.

A *position* counts half cells, so that nodes are even and the middles of cells odd. An edge is odd along its own axis,
its *component*, and even along the other two. A *point* is its three positions, x fastest, and then its component.

An edge has four faces: below and above it along the next axis, and then along the last. Each face has three more
edges, so a row has twelve *slots*: face by face, the opposite edge and then those at the lower and the upper end.
"""

from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from ...linalg.grid_kernels import box_of
from ...linalg.jit import helper, inlined, kernel
from ...linalg.row_kernels import FAR, PARTS, Rows

COMPONENT = 3  # Its index in a point.
FIXED = 3  # The component of an unknown that a Dirichlet row fixes.

FACES = 4
OTHER_EDGES = 3
SLOTS = FACES * OTHER_EDGES

Point: TypeAlias = tuple[int, int, int, int]

_REACH = 2  # Half cells.
_SPAN = 2 * _REACH + 1


def _slot_tables() -> tuple[np.ndarray, np.ndarray]:
    """Return the slot of each component's moves, or -1, and the sign that the curl of a curl has in each slot."""
    slots = np.full((3, _SPAN, _SPAN, _SPAN), -1, np.int8)
    signs = np.zeros(SLOTS)
    for component, face, (place, along) in product(range(3), range(FACES), enumerate((0, -1, 1))):
        side = 1 if face % 2 else -1
        move = np.zeros(3, int)
        move[component] = along
        move[(component + 1 + face // 2) % 3] = side if along else 2 * side
        slots[(component, *move + _REACH)] = OTHER_EDGES * face + place
        signs[OTHER_EDGES * face + place] = side * along or -1
    return slots.ravel(), signs


_SLOT_OF_MOVE, _SIGNS = _slot_tables()


class EdgeNumbering(NamedTuple):
    """Boxes of positions from ``lows`` up to ``highs``, numbered one after another from ``firsts``.

    A box is numbered component by component or, if ``by_cell``, cell by cell, with the components in this ``order``.
    A cell starts at a node or, along an axis whose ``shifts`` is 1, half a cell on. It has only its edges in the box.
    """

    firsts: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    shifts: np.ndarray
    order: np.ndarray
    by_cell: bool


class Row(NamedTuple):
    """Work space, by slot: the column among own rows and ghosts, or -1; the entry over its sign; and any seams.

    ``seams`` has bit ``2 axis`` if the column lies beyond the lower end of a periodic axis, and the next for the upper.
    """

    columns: np.ndarray
    values: np.ndarray
    seams: np.ndarray


def empty_row() -> Row:
    return Row(np.zeros(SLOTS, np.int64), np.zeros(SLOTS, np.complex128), np.zeros(SLOTS, np.int64))


@inlined
def _count(edges: EdgeNumbering, box: int, axis: int, component: int) -> int:
    """Return how many positions a component has along an axis of a box."""
    odd = int(axis == component)
    return ((edges.highs[box, axis] + 1 - odd) >> 1) - ((edges.lows[box, axis] + 1 - odd) >> 1)


@inlined
def _locate_by_component(edges: EdgeNumbering, box: int, index: int, point: np.ndarray) -> None:
    for component in edges.order:
        nx = _count(edges, box, 0, component)
        ny = _count(edges, box, 1, component)
        size = nx * ny * _count(edges, box, 2, component)
        if index < size:
            line = np.uint64(index) // np.uint64(nx)
            plane = line // np.uint64(ny)
            point[0] = 2 * (index - np.int64(line) * nx)
            point[1] = 2 * (np.int64(line) - np.int64(plane) * ny)
            point[2] = 2 * np.int64(plane)
            for axis in range(3):
                low = edges.lows[box, axis]
                point[axis] += low + ((low + (axis == component)) & 1)
            point[COMPONENT] = component
            return
        index -= size


@helper
def _find_cell(edges: EdgeNumbering, box: int, axis: int, index: int, present: int) -> tuple[int, int, int]:
    """Return where an index's cell starts along an axis, the index in it, and a bit for each component that it has."""
    low = edges.lows[box, axis]
    shift = edges.shifts[axis]
    start = low - ((low - shift) & 1)
    whole = 0
    lacking = 0  # In the first cell.
    for component in range(3):
        size = present >> component & 1
        for faster in range(axis):
            size *= _count(edges, box, faster, component)
        whole += size
        if start < low and (axis == component) == shift:
            lacking += size
    if index >= whole - lacking:
        cell = (index + lacking) // whole
        index += lacking - cell * whole
        start += 2 * cell
    for component in range(3):
        if not low <= start + ((axis == component) != shift) < edges.highs[box, axis]:
            present &= ~(1 << component)
    return start, index, present


@inlined
def _locate_by_cell(edges: EdgeNumbering, box: int, index: int, point: np.ndarray) -> None:
    present = 0b111
    for axis in range(2, -1, -1):
        point[axis], index, present = _find_cell(edges, box, axis, index, present)
    for component in edges.order:
        index -= present >> component & 1
        if index < 0:
            for axis in range(3):
                point[axis] += (axis == component) != edges.shifts[axis]
            point[COMPONENT] = component
            return


@kernel
def locate_edges(edges: EdgeNumbering, indices: np.ndarray, points: np.ndarray) -> None:
    """Store the point of each global index."""
    for k, index in enumerate(indices):
        box = box_of(edges.firsts, index) if len(edges.firsts) > 1 else 0
        if edges.by_cell:
            _locate_by_cell(edges, box, index - edges.firsts[box], points[k])
        else:
            _locate_by_component(edges, box, index - edges.firsts[box], points[k])


@inlined
def _shorter_way(move: int, period: int, axis: int) -> tuple[int, int]:
    """Return a move along an axis, which is periodic unless ``period`` is 0, and the bit of any seam on the way."""
    if period and move > _REACH:
        return move - period, 1 << 2 * axis
    if period and move < -_REACH:
        return move + period, 2 << 2 * axis
    return move, 0


@inlined
def _is_near(dx: int, dy: int, dz: int) -> bool:
    return bool(max(np.uint64(dx + _REACH), np.uint64(dy + _REACH), np.uint64(dz + _REACH)) < np.uint64(_SPAN))


@inlined
def point_of(points: np.ndarray, index: int) -> Point:
    at = np.uint64(index)
    return points[at, 0], points[at, 1], points[at, 2], points[at, COMPONENT]


@inlined
def slot_between(row: Point, column: Point, periods: np.ndarray) -> tuple[int, int]:
    """Return the slot that one edge has in the row of another, or -1, and the seams between them."""
    dx = column[0] - row[0]
    dy = column[1] - row[1]
    dz = column[2] - row[2]
    seams = 0
    if not _is_near(dx, dy, dz):
        dx, seam_x = _shorter_way(dx, periods[0], 0)
        dy, seam_y = _shorter_way(dy, periods[1], 1)
        dz, seam_z = _shorter_way(dz, periods[2], 2)
        seams = seam_x | seam_y | seam_z
        if not _is_near(dx, dy, dz):
            return -1, seams
    move = ((row[COMPONENT] * _SPAN + dx + _REACH) * _SPAN + dy + _REACH) * _SPAN + dz + _REACH
    return _SLOT_OF_MOVE[np.uint64(move)], seams


@kernel
def seams_of(points: np.ndarray, periods: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> int:
    """Return the seams that some couplings cross, or -1 if any of them joins edges that share no face."""
    crossed = 0
    for k in range(len(rows)):
        slot, seams = slot_between(point_of(points, rows[k]), point_of(points, columns[k]), periods)
        if slot < 0:
            return -1
        crossed |= seams
    return crossed


@inlined
def read_row(rows: Rows, points: np.ndarray, periods: np.ndarray, i: int, row: Row) -> tuple[bool, complex]:
    """Sort a row into its slots, without zeros or fixed unknowns. Return whether all else fits, and its diagonal."""
    count = len(rows.own.starts) - 1
    origin = point_of(points, i)
    for slot in range(SLOTS):
        row.columns[slot] = -1
    diagonal = 0j
    for part in range(PARTS):
        csr = rows.far if part == FAR else rows.own
        for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
            value = csr.values[k]
            j = csr.columns[k] + (count if part == FAR else 0)
            point = point_of(points, j)
            if j == i:
                diagonal = value
            elif value != 0 and point[COMPONENT] != FIXED:
                slot, seams = slot_between(origin, point, periods)
                if slot < 0:
                    return False, diagonal
                at = np.uint64(slot)
                row.columns[at] = j
                row.values[at] = complex(_SIGNS[at] * value.real, _SIGNS[at] * value.imag)
                row.seams[at] = seams
    return True, diagonal


@kernel
def place_edges(
    points: np.ndarray, low: np.ndarray, high: np.ndarray, corner: np.ndarray, strides: np.ndarray, places: np.ndarray
) -> None:
    """Store where each edge is in a patch, whose last stride is a component's. Outside a box of cells it is `FIXED`."""
    for i in range(len(places)):
        place = points[i, COMPONENT] * strides[COMPONENT]
        inside = points[i, COMPONENT] != FIXED
        for axis in range(3):
            cell = points[i, axis] >> 1
            inside &= low[axis] <= cell < high[axis]
            place += (cell - corner[axis]) * strides[axis]
        places[i] = place if inside else FIXED * strides[COMPONENT]
