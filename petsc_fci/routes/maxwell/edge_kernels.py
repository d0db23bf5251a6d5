"""The rows of a Yee grid, whose unknowns are its edges, and the faces that couple them.

An edge has four faces: below and above it along the next axis, and then along the last. Each face has three more
edges, so a row has twelve *slots*: face by face, the opposite edge and then those at the lower and the upper end.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ...linalg.jit import inlined
from ...linalg.row_kernels import FAR, PARTS, Rows
from ...linalg.staggered_kernels import COMPONENT, FIXED, point_of, slot_between

FACES = 4
OTHER_EDGES = 3
SLOTS = FACES * OTHER_EDGES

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
    return slots, signs


YEE_SLOTS, _SIGNS = _slot_tables()


class Row(NamedTuple):
    """Work space, by slot: the column among own rows and ghosts, or -1; the entry over its sign; and any seams."""

    columns: np.ndarray
    values: np.ndarray
    seams: np.ndarray


def empty_row() -> Row:
    return Row(np.zeros(SLOTS, np.int64), np.zeros(SLOTS, np.complex128), np.zeros(SLOTS, np.int64))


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
                slot, seams = slot_between(origin, point, periods, YEE_SLOTS)
                if slot < 0:
                    return False, diagonal
                at = np.uint64(slot)
                row.columns[at] = j
                row.values[at] = complex(_SIGNS[at] * value.real, _SIGNS[at] * value.imag)
                row.seams[at] = seams
    return True, diagonal
