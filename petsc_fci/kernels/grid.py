"""Recognition of a stencil in sparse rows, and its storage by bands on a padded grid.

Triples are ordered (x, y, z), with x fastest. A 2D grid has one point in y.
"""

from typing import NamedTuple

import numpy as np

from .rows import Rows
from .simd import kernel

REACH = 4  # The farthest neighbour along an axis.
SPAN = 2 * REACH + 1
SLOTS = SPAN**3  # A slot numbers a displacement.
CENTRE = SLOTS // 2


class Numbering(NamedTuple):
    """Boxes of a grid, numbered one after another and each in natural order: one box, or a DMDA's for each rank."""

    firsts: np.ndarray
    origins: np.ndarray
    sizes: np.ndarray


def displacements(slots: np.ndarray) -> np.ndarray:
    """Return the (x, y, z) displacement of each slot."""
    return np.stack([slots % SPAN, slots // SPAN % SPAN, slots // SPAN**2], axis=-1) - REACH


@kernel
def _box(firsts: np.ndarray, index: int) -> int:
    low, high = 0, len(firsts)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if firsts[middle] <= index else (low, middle)
    return low


@kernel
def locate(numbering: Numbering, index: int) -> tuple[int, int, int]:
    box = _box(numbering.firsts, index)
    rest, x = divmod(index - numbering.firsts[box], numbering.sizes[box, 0])
    z, y = divmod(rest, numbering.sizes[box, 1])
    return x + numbering.origins[box, 0], y + numbering.origins[box, 1], z + numbering.origins[box, 2]


@kernel
def slot_of(numbering: Numbering, shape: np.ndarray, x: int, y: int, z: int, column: int) -> tuple[int, int, int, int]:
    """Return the slot of a global column as seen from a point, or -1 if it is out of reach.

    Then, for each axis, 1 or -1 if the shorter way there leaves the grid at its upper or its lower end.
    """
    cx, cy, cz = locate(numbering, column)
    dx, dy, dz = cx - x, cy - y, cz - z
    wx = int(2 * dx < -shape[0]) - int(2 * dx > shape[0])
    wy = int(2 * dy < -shape[1]) - int(2 * dy > shape[1])
    wz = int(2 * dz < -shape[2]) - int(2 * dz > shape[2])
    dx, dy, dz = dx + wx * shape[0], dy + wy * shape[1], dz + wz * shape[2]
    return -1 if max(abs(dx), abs(dy), abs(dz)) > REACH else (dz * SPAN + dy) * SPAN + dx + CENTRE, wx, wy, wz


@kernel
def survey(
    rows: Rows, left: np.ndarray, first: int, numbering: Numbering, shape: np.ndarray, sample: np.ndarray,
    used: np.ndarray, longest: np.ndarray, wraps: np.ndarray, row: np.ndarray,
) -> int:  # fmt: skip
    """Mark the slots that a sample of the rows of ``diag(left) A`` uses, and copy its longest row, by slot.

    ``wraps`` gets, for each axis, the largest entry that leaves the grid by that upper end alone. Return -1 if a row
    is no stencil, 1 if any other entry off the diagonal is complex, and otherwise 0. ``row`` is work space.
    """
    result, most = 0, 0
    for i in sample:
        x, y, z = locate(numbering, first + i)
        count = 0
        for attempt in range(2):  # The second pass runs only for a new longest row.
            for part in range(2):
                csr = rows.far if part else rows.own
                for k in range(csr.starts[i], csr.starts[i + 1]):
                    value = left[i if len(left) > 1 else 0] * csr.values[k]
                    column = rows.ghosts[csr.columns[k]] if part else first + csr.columns[k]
                    if value == 0 or column == first + i:
                        continue
                    slot, wx, wy, wz = slot_of(numbering, shape, x, y, z, column)
                    if slot < 0:
                        return -1
                    used[slot] = True
                    if wx or wy or wz:
                        axis = abs(wy) + 2 * abs(wz)
                        if abs(wx) + abs(wy) + abs(wz) == 1 and abs(value) > abs(wraps[axis]):
                            wraps[axis] = value if wx + wy + wz > 0 else value.conjugate()
                        continue
                    row[slot] = value.real
                    count += 1 - attempt
                    if abs(value.imag) > 1e-13 * abs(value.real):
                        result = 1
            if attempt == 1:
                most = count
                for slot in range(SLOTS):
                    longest[slot] = row[slot]
            if count <= most:
                break
            row.fill(0.0)
    return result


@kernel
def _unwrapped(value: complex, phase: complex, wrap: int) -> complex:
    """Take the Bloch phase out of an entry. One that wraps around an axis that is not periodic becomes NaN."""
    if not wrap:
        return value
    return complex(np.nan, np.nan) if phase == 0 else value * (phase.conjugate() if wrap > 0 else phase)


class Layout(NamedTuple):
    """Where a stencil's entries go."""

    numbering: Numbering
    shape: np.ndarray  # of the whole grid
    phases: np.ndarray  # of each axis: the Bloch factor of one period, or 0 if it is not periodic
    moves: np.ndarray  # the displacement of each band
    reach: np.ndarray  # the longest of them along each axis
    jumps: np.ndarray  # each as a difference of indices within this rank's box
    band_of_slot: np.ndarray  # -1 for a slot with no band
    weights: np.ndarray  # of a constant stencil; empty for bands
    corner: np.ndarray  # the grid point at index 0 of the padded arrays
    strides: np.ndarray


@kernel
def fill(
    rows: Rows, left: np.ndarray, first: int, layout: Layout, gain: np.ndarray, memory: np.ndarray,
    centre: complex, damping: np.ndarray, places: np.ndarray, out: np.ndarray,
) -> bool:  # fmt: skip
    """Store the leapfrog operator ``gain (centre - i damping - diag(left) A)``, and each row's place.

    The rows of ``out`` are ``memory``, the diagonal, and then either one factor for the constant stencil, or the
    real bands, or those, the imaginary diagonal and the imaginary bands. Return False if an entry does not fit.
    """
    numbering, moves, weights, shape = layout.numbering, layout.moves, layout.weights, layout.shape
    bands, constant, phases = len(moves), len(weights) > 0, layout.phases
    is_complex = not constant and len(out) > 2 + bands
    box = _box(numbering.firsts, first)
    x0, y0, z0 = numbering.origins[box]
    nx, ny, nz = numbering.sizes[box]
    (rx, ry, rz), jumps = layout.reach, layout.jumps
    starts, columns, values = rows.own
    x, y, z = locate(numbering, first)
    for i in range(len(gain)):
        place = x - layout.corner[0] + (y - layout.corner[1]) * layout.strides[1]
        place += (z - layout.corner[2]) * layout.strides[2]
        places[i] = place
        scale = -gain[i] * left[i if len(left) > 1 else 0]
        diagonal = gain[i] * (centre - 1j * damping[i])
        inside = x0 + rx <= x < x0 + nx - rx and y0 + ry <= y < y0 + ny - ry and z0 + rz <= z < z0 + nz - rz
        factor, count, guess = 0.0, 0, 0
        owned = starts[i + 1] - starts[i]
        for entry in range(owned + rows.far.starts[i + 1] - rows.far.starts[i]):
            if entry < owned:
                column, value = first + columns[starts[i] + entry], scale * values[starts[i] + entry]
            else:
                k = rows.far.starts[i] + entry - owned
                column, value = rows.ghosts[rows.far.columns[k]], scale * rows.far.values[k]
            if column == first + i:
                diagonal += value
                continue
            if abs(value.real) + abs(value.imag) <= 1e-15:
                continue
            while guess < bands - 1 and jumps[guess] < column - first - i:
                guess += 1
            band = guess
            if not (inside and column - first - i == jumps[band]):
                slot, wx, wy, wz = slot_of(numbering, shape, x, y, z, column)
                value = _unwrapped(_unwrapped(_unwrapped(value, phases[0], wx), phases[1], wy), phases[2], wz)
                band = layout.band_of_slot[slot] if slot >= 0 and value == value else -1
            if band < 0 or (not is_complex and abs(value.imag) > 1e-12):
                return False
            if not constant:
                out[2 + band, place] = value.real
                if is_complex:
                    out[3 + bands + band, place] = value.imag
            elif count == 0:
                factor = value.real / weights[band]
            elif abs(value.real - factor * weights[band]) > 1e-13:
                return False
            count += 1
        if constant and 0 < count < bands:  # Only neighbours outside the grid may be missing.
            for band in range(bands):
                mx, my, mz = x + moves[band, 0], y + moves[band, 1], z + moves[band, 2]
                there = (phases[0] != 0 or 0 <= mx < shape[0]) and (phases[1] != 0 or 0 <= my < shape[1])
                count -= there and (phases[2] != 0 or 0 <= mz < shape[2])
            if count != 0:
                return False
        if is_complex:
            out[2 + bands, place] = diagonal.imag
        elif abs(diagonal.imag) > 1e-12:
            return False
        out[0, place], out[1, place] = memory[i], diagonal.real
        if constant:
            out[2, place] = factor
        x += 1
        if x == x0 + nx:
            x, y = x0, y + 1
            if y == y0 + ny:
                y, z = y0, z + 1
    return True
