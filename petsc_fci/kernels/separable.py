"""Rows of a star, whose entries all lie on the axes, and their comparison with one table of couplings for each axis.

A row is laid out by axis and by move, from ``-reach`` to ``reach``. Its diagonal is kept apart.
"""

from typing import NamedTuple

import numpy as np

from .forest import reciprocal, squared
from .grid import REACH, SPAN, Numbering, Triple, box_of, locate, slot_of
from .jit import helper, inlined, kernel
from .rows import FAR, PARTS, Rows, row_factor


class Tables(NamedTuple):
    """By axis, position and move: the reciprocal of each coupling, or 0. By axis and position: the stiffness."""

    reciprocals: np.ndarray
    centres: np.ndarray


class Terms(NamedTuple):
    """For each row of ``A^-1 = (K - mass)^-1 before``. ``bands`` has its couplings over those of ``K``, or no room."""

    before: np.ndarray
    mass: np.ndarray
    bands: np.ndarray


@helper
def _move_to(numbering: Numbering, shape: np.ndarray, point: Triple, column: int) -> tuple[int, int]:
    """Return the axis on which a column lies, or -1, and the move along it."""
    slot, _ = slot_of(numbering, shape, point, column)
    dx = slot % SPAN - REACH
    dy = slot // SPAN % SPAN - REACH
    dz = slot // SPAN**2 - REACH
    if slot < 0 or (dx != 0) + (dy != 0) + (dz != 0) != 1:
        return -1, 0
    return (dy != 0) + 2 * (dz != 0), dx + dy + dz


@kernel
def read_rows(
    rows: Rows,
    first: int,
    numbering: Numbering,
    shape: np.ndarray,
    sample: np.ndarray,
    points: np.ndarray,
    couplings: np.ndarray,
    diagonals: np.ndarray,
) -> None:
    """Store the points and the entries of some rows. Entries that are out of place are left out."""
    reach = couplings.shape[2] // 2
    for row, i in enumerate(sample):
        point = locate(numbering, first + i)
        for axis in range(3):
            points[row, axis] = point[axis]
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                column = rows.ghosts[csr.columns[k]] if part == FAR else first + csr.columns[k]
                axis, move = _move_to(numbering, shape, point, column)
                if column == first + i:
                    diagonals[row] = csr.values[k]
                elif axis >= 0 and abs(move) <= reach:
                    couplings[row, axis, reach + move] = csr.values[k]


@inlined
def _plain_ratios(
    rows: Rows, i: int, point: Triple, usual: np.ndarray, tables: Tables, ratios: np.ndarray
) -> tuple[bool, complex]:
    """As `_ratios`, for a row that has just the ``usual`` entries: each is a jump of the index, an axis and a move."""
    own = rows.own
    start = np.uint64(own.starts[i])
    if own.starts[i + 1] - own.starts[i] != len(usual) or rows.far.starts[i + 1] != rows.far.starts[i]:
        return False, 0j
    width = tables.reciprocals.shape[2]
    fits = True
    for entry in range(len(usual)):
        k = start + np.uint64(entry)
        axis = usual[entry, 1]
        move = usual[entry, 2]
        position = point[0] if axis == 0 else point[1] if axis == 1 else point[2]
        ratio = own.values[k] * tables.reciprocals[np.uint64(axis), np.uint64(position), np.uint64(move)]
        fits &= (own.columns[k] - i == usual[entry, 0]) & ((ratio != 0) | (usual[entry, 0] == 0))
        ratios[np.uint64(axis * width + move)] = ratio
    return fits, own.values[start + np.uint64(len(usual) // 2)]


@helper
def _ratios(
    rows: Rows, first: int, i: int, point: Triple, grid: tuple, tables: Tables, free: np.ndarray, ratios: np.ndarray
) -> tuple[bool, complex]:
    """Store a row's couplings over the tables', or 0. Return whether the tables have them all, and the diagonal."""
    numbering, shape = grid
    count = len(rows.own.starts) - 1
    width = tables.reciprocals.shape[2]
    ratios.fill(0)
    diagonal = 0j
    for part in range(PARTS):
        csr = rows.far if part == FAR else rows.own
        for k in range(csr.starts[i], csr.starts[i + 1]):
            j = csr.columns[k] + (count if part == FAR else 0)
            if j == i:
                diagonal = csr.values[k]
            elif csr.values[k] != 0 and row_factor(free, j):
                column = rows.ghosts[csr.columns[k]] if part == FAR else first + j
                axis, move = _move_to(numbering, shape, point, column)
                if axis < 0 or 2 * abs(move) > width:
                    return False, diagonal
                ratio = csr.values[k] * tables.reciprocals[axis, point[axis], width // 2 + move]
                if ratio == 0:
                    return False, diagonal
                ratios[axis * width + width // 2 + move] = ratio
    for axis in range(3):
        for move in range(width):
            if ratios[axis * width + move] == 0 and tables.reciprocals[axis, point[axis], move] != 0:
                return False, diagonal
    return True, diagonal


@inlined
def _store_bands(ratios: np.ndarray, scale: complex, point: Triple, tables: Tables, bands: np.ndarray) -> complex:
    """Store the couplings of a row of seven points over the tables'. Return what they add to the stiffness."""
    excess = 0j
    for axis in range(3):
        for side in range(2):
            band = (ratios[3 * axis + 2 * side] * scale).real
            bands[2 * axis + side] = band
            if band:
                excess -= (band - 1) * reciprocal(tables.reciprocals[axis, point[axis], 2 * side])
    return excess


@kernel
def separate(
    rows: Rows,
    left: np.ndarray,
    first: int,
    grid: tuple[Numbering, np.ndarray],
    usual: np.ndarray,
    tables: Tables,
    free: np.ndarray,
    terms: Terms,
    ratios: np.ndarray,
) -> tuple[float, float]:
    """Fill in the terms of ``diag(left) A``, for the rows that are ``free``. ``ratios`` is work space.

    A row's factor is the mean of its couplings over the tables'. Return the largest squares by which one misses that
    mean in size and in phase. They are infinite if a row has other couplings than the tables.
    """
    numbering, _ = grid
    box = box_of(numbering.firsts, first)
    x0, y0, _ = locate(numbering, numbering.firsts[box])
    x1 = x0 + numbering.sizes[box, 0]
    y1 = y0 + numbering.sizes[box, 1]
    reach = tables.reciprocals.shape[2] // 2
    in_size = in_phase = 0.0

    x, y, z = locate(numbering, first)
    for i in range(len(terms.mass)):
        point = (x, y, z)
        inside = x0 + reach <= x < x1 - reach and (y1 == y0 + 1 or y0 + reach <= y < y1 - reach)
        x += 1
        if x == x1:
            x = x0
            y += 1
            if y == y1:
                y = y0
                z += 1
        if not row_factor(free, i):
            continue

        fits, diagonal = False, 0j
        if inside:
            fits, diagonal = _plain_ratios(rows, i, point, usual, tables, ratios)
        if not fits:
            fits, diagonal = _ratios(rows, first, i, point, grid, tables, free, ratios)
        total = 0j
        count = 0
        for ratio in ratios:
            total += ratio
            count += ratio != 0
        if not fits or total == 0:
            return np.inf, np.inf

        scale = reciprocal(total) * count
        for ratio in ratios:
            if ratio != 0:
                relative = ratio * scale
                in_size = max(in_size, squared(relative - 1))
                in_phase = max(in_phase, relative.imag**2 if relative.real > 0 else np.inf)

        stiffness = tables.centres[0, point[0]] + tables.centres[1, point[1]] + tables.centres[2, point[2]]
        if len(terms.bands):
            stiffness += _store_bands(ratios, scale, point, tables, terms.bands[i])
        terms.mass[i] = stiffness - diagonal * scale
        terms.before[i] = scale * reciprocal(row_factor(left, i))
    return in_size, in_phase
