"""Passes over the rows of a star: read them by axis, compare them with a table for each, or take out their PML.

Direction ``2 axis`` points down an axis and ``2 axis + 1`` up, so ``direction ^ 1`` is the opposite one.
"""

from typing import NamedTuple

import numpy as np

from ...linalg.grid_kernels import Numbering, Triple, box_of, locate
from ...linalg.jit import helper, inlined, kernel
from ...linalg.row_kernels import FAR, PARTS, Rows, magnitude, reciprocal, row_factor, squared
from ...linalg.threads import Span
from .row_kernels import CENTRE, REACH, SPAN, slot_of

_ROUNDING = 1e-8  # Relative. Far below single precision, and above what the tables gather in double.

_DIRECTIONS = 6
_DIAGONAL = 6  # It follows the directions in a row.
_DIRICHLET = 1e-8  # A row whose couplings add up to less than this share of its diagonal fixes its unknown.
_TINY = 1e-300  # Keeps a divisor positive.
_NO_STAR = 1.0  # The largest sine: the misfit of a matrix that has other entries, or lacks a diagonal one.


class Tables(NamedTuple):
    """The operators along the axes, by the entries of a usual row.

    Attributes
    ----------
    usual
        For each entry, in the order of the columns inside a rank's box: the jump of the index, the axis and the move.
    entries
        By axis and by move plus `REACH`, which entry that is, or -1.
    reciprocals, centres
        By axis and position: the reciprocal of each of that axis's couplings, or 0; and the stiffness.
    """

    usual: np.ndarray
    entries: np.ndarray
    reciprocals: np.ndarray
    centres: np.ndarray


class StarTerms(NamedTuple):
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
    """Store the points and the entries of some rows. Couplings are by axis and move, and others are left out."""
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
    rows: Rows, i: int, x: int, usual: np.ndarray, along_x: np.ndarray, across: np.ndarray, ratios: np.ndarray
) -> tuple[bool, complex]:
    """As `_ratios`, for a row that has just the ``usual`` entries.

    ``along_x`` has the reciprocals of those along x, by position, and ``across`` those of the others on this line.
    """
    own = rows.own
    count = len(usual)
    start = np.uint64(own.starts[i])
    if own.starts[i + 1] - own.starts[i] != count or rows.far.starts[i + 1] != rows.far.starts[i]:
        return False, 0j
    fits = True
    for entry in range(count):
        k = start + np.uint64(entry)
        fits &= own.columns[k] - i == usual[entry, 0]
        ratios[entry] = own.values[k] * (along_x[np.uint64(x), entry] + across[entry])
    return fits, own.values[start + np.uint64(count // 2)]


@helper
def _ratios(
    rows: Rows, first: int, i: int, point: Triple, grid: tuple, tables: Tables, free: np.ndarray, ratios: np.ndarray
) -> tuple[bool, complex]:
    """Store a row's couplings over the tables', or 0. Return whether the tables have them all, and the diagonal."""
    numbering, shape = grid
    count = len(rows.own.starts) - 1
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
                entry = tables.entries[axis, REACH + move] if axis >= 0 else -1
                if entry < 0 or tables.reciprocals[axis, point[axis], entry] == 0:
                    return False, diagonal
                ratios[entry] = csr.values[k] * tables.reciprocals[axis, point[axis], entry]
    for entry in range(len(ratios)):
        axis = tables.usual[entry, 1]
        if ratios[entry] == 0 and tables.reciprocals[axis, point[axis], entry] != 0:
            return False, diagonal
    return True, diagonal


@inlined
def _are_equal(ratios: np.ndarray) -> bool:
    """Return whether a whole row's ratios are the same but for rounding, as nearly all are."""
    spread = 0.0
    middle = len(ratios) // 2
    for entry in range(middle):
        spread += squared(ratios[entry] - ratios[0]) + squared(ratios[middle + 1 + entry] - ratios[0])
    return spread < _ROUNDING**2 * squared(ratios[0])


@inlined
def _lacks_any(ratios: np.ndarray) -> bool:
    zeros = 0
    for ratio in ratios:
        zeros += ratio == 0
    return zeros > 1  # The diagonal's ratio is always zero.


@helper
def _mean_ratio(ratios: np.ndarray) -> tuple[complex, float, float]:
    """Return the mean, and the largest squares by which a ratio misses that in size and in phase."""
    total = 0j
    count = 0
    for ratio in ratios:
        total += ratio
        count += ratio != 0
    scale = reciprocal(total) * count
    in_size = in_phase = 0.0 if total != 0 else np.inf
    for ratio in ratios:
        if ratio != 0:
            relative = ratio * scale
            in_size = max(in_size, squared(relative - 1))
            in_phase = max(in_phase, relative.imag**2 if relative.real > 0 else np.inf)
    return total * (1 / max(count, 1)), in_size, in_phase


@helper
def _store_bands(ratios: np.ndarray, scale: complex, point: Triple, tables: Tables, bands: np.ndarray) -> complex:
    """Store the couplings of a row of seven points over the tables'. Return what they add to the stiffness."""
    excess = 0j
    for axis in range(3):
        for side in range(2):
            entry = tables.entries[axis, REACH + 2 * side - 1]
            if entry >= 0 and ratios[entry] != 0:
                band = (ratios[entry] * scale).real
                bands[2 * axis + side] = band
                excess -= (band - 1) * reciprocal(tables.reciprocals[axis, point[axis], entry])
    return excess


@kernel
def separate(
    span: Span,
    rows: Rows,
    left: np.ndarray,
    first: int,
    grid: tuple[Numbering, np.ndarray],
    tables: Tables,
    free: np.ndarray,
    terms: StarTerms,
    ratios: np.ndarray,
    across: np.ndarray,
) -> tuple[float, float]:
    """Fill in the terms of ``diag(left) A``, for the rows that are ``free``. The last two arrays are work space.

    A row's factor is the mean of its couplings over the tables'. Return the largest misfits of `_mean_ratio`. They are
    infinite if a row has other couplings than the tables.
    """
    numbering, _ = grid
    box = box_of(numbering.firsts, first)
    x0, y0, _ = locate(numbering, numbering.firsts[box])
    x1 = x0 + numbering.sizes[box, 0]
    y1 = y0 + numbering.sizes[box, 1]
    reach = tables.usual[-1, 2]
    along_x = tables.reciprocals[0]
    worst_size = worst_phase = 0.0

    start, stop = span
    while start < stop:
        first_x, y, z = locate(numbering, first + start)
        end = min(start + x1 - first_x, stop)
        is_inner_line = y1 == y0 + 1 or y0 + reach <= y < y1 - reach
        for entry in range(len(across)):
            across[entry] = tables.reciprocals[1, y, entry] + tables.reciprocals[2, z, entry]
        line_stiffness = tables.centres[1, y] + tables.centres[2, z]

        for i in range(start, end):
            if not row_factor(free, i):
                continue
            x = first_x + i - start
            fits, diagonal = _plain_ratios(rows, i, x, tables.usual, along_x, across, ratios)
            fits &= is_inner_line and x0 + reach <= x < x1 - reach
            mean = ratios[0]
            if not (fits and _are_equal(ratios)):
                if not fits or _lacks_any(ratios):
                    fits, diagonal = _ratios(rows, first, i, (x, y, z), grid, tables, free, ratios)
                mean, in_size, in_phase = _mean_ratio(ratios)
                worst_size = max(worst_size, in_size)
                worst_phase = max(worst_phase, in_phase if fits else np.inf)

            factor = row_factor(left, i)
            before = reciprocal(mean * factor)
            scale = before * factor
            stiffness = tables.centres[0, x] + line_stiffness
            if len(terms.bands):
                stiffness += _store_bands(ratios, scale, (x, y, z), tables, terms.bands[i])
            terms.mass[i] = stiffness - diagonal * scale
            terms.before[i] = before
        start = end
    return worst_size, worst_phase


@inlined
def _position(point: Triple, direction: int) -> int:
    """Return a point's coordinate along the axis of a direction."""
    if direction < 2:
        return point[0]
    return point[1] if direction < 4 else point[2]


@inlined
def _direction(numbering: Numbering, shape: np.ndarray, point: Triple, column: int) -> tuple[int, bool]:
    """Return the direction of a column, or -1 if it has none, and whether it lies across a periodic end."""
    slot, wrap = slot_of(numbering, shape, point, column)
    wraps = wrap[0] != 0 or wrap[1] != 0 or wrap[2] != 0
    distance = abs(slot - CENTRE)
    upwards = 1 if slot > CENTRE else 0
    if distance == 0:
        return _DIAGONAL, wraps
    if distance == 1:
        return upwards, wraps
    if distance == SPAN:
        return 2 + upwards, wraps
    if distance == SPAN * SPAN:
        return 4 + upwards, wraps
    return -1, wraps


@inlined
def _read_row(
    rows: Rows,
    first: int,
    i: int,
    numbering: Numbering,
    shape: np.ndarray,
    point: Triple,
    stretch: np.ndarray,
    work: np.ndarray,
    where: np.ndarray,
) -> tuple[bool, complex, int]:
    """Copy a row into ``work`` by direction, its couplings negated and unstretched.

    ``where`` gets ``PARTS k + part`` for each entry, or -1. Return whether the row is a star with a diagonal, the sum
    of the couplings that do not wrap around the grid, and a bit for each direction that does.
    """
    work.fill(0)
    where.fill(-1)
    total = 0j
    wrapped = 0
    for part in range(PARTS):
        csr = rows.far if part == FAR else rows.own
        for k in range(csr.starts[i], csr.starts[i + 1]):
            value = csr.values[k]
            column = rows.ghosts[csr.columns[k]] if part == FAR else first + csr.columns[k]
            if column == first + i:
                where[_DIAGONAL] = PARTS * k + part
                work[_DIAGONAL] = value
                continue
            if value == 0:
                continue
            direction, wraps = _direction(numbering, shape, point, column)
            if direction < 0:
                return False, total, wrapped
            where[direction] = PARTS * k + part
            work[direction] = value * -stretch[direction, _position(point, direction)]
            if wraps:
                wrapped |= 1 << direction
            else:
                total += work[direction]
    return where[_DIAGONAL] >= 0, total, wrapped


@inlined
def _rotate_row(rotation: complex, wrapped: int, work: np.ndarray, where: np.ndarray) -> tuple[float, float]:
    """Rotate the couplings towards the real axis. Return the largest sine by which one misses it, and their sum.

    In the sum, a coupling that is missing counts as much as the opposite one.
    """
    misfit = 0.0
    for direction in range(_DIRECTIONS):
        work[direction] *= rotation
        if wrapped >> direction & 1:
            work[direction] = abs(work[direction])
        elif where[direction] >= 0:
            misfit = max(misfit, abs(work[direction].imag) / max(work[direction].real, _TINY))
    size = 0.0
    for direction in range(_DIRECTIONS):
        size += work[direction].real or work[direction ^ 1].real
    return misfit, size


@kernel
def unstretch(
    rows: Rows,
    first: int,
    numbering: Numbering,
    shape: np.ndarray,
    stretch: np.ndarray,
    ghosts: np.ndarray,
    out: Rows,
    factors: np.ndarray,
    masses: np.ndarray,
    diagonals: np.ndarray,
    work: np.ndarray,
    where: np.ndarray,
) -> float:
    """Write the rows as they would be with no PML, scaled by ``factors`` so that their couplings add up to about -1.

    ``stretch[direction, position]`` divides a coupling, and ``ghosts`` likewise gives a coupling to a Dirichlet point,
    as a multiple of the opposite one. The diagonal gets only its stiffness; the rest is left in ``masses``, with its
    index in ``diagonals``. Return the largest sine of the angle by which a coupling misses the real axis.
    """
    worst = 0.0
    for i in range(len(factors)):
        point = locate(numbering, first + i)
        is_star, total, wrapped = _read_row(rows, first, i, numbering, shape, point, stretch, work, where)
        if not is_star:
            return _NO_STAR
        diagonals[i] = where[_DIAGONAL] // PARTS

        # Find the row's factor.
        modulus = np.sqrt(total.real**2 + total.imag**2)
        if modulus <= _DIRICHLET * magnitude(work[_DIAGONAL]):
            factors[i] = 1 / work[_DIAGONAL]
            masses[i] = 1
            continue
        rotation = total.conjugate() * (1 / modulus)
        misfit, size = _rotate_row(rotation, wrapped, work, where)
        worst = max(worst, misfit)
        factors[i] = rotation * (1 / size)

        # Write the couplings, and take their stretched forms out of the diagonal to leave the mass.
        mass = work[_DIAGONAL] * factors[i]
        stiffness = 0.0
        for direction in range(_DIRECTIONS):
            position = _position(point, direction)
            unscaled = work[direction].real or ghosts[direction, position] * work[direction ^ 1].real
            coupling = float(np.float32(unscaled / size))  # Rounding makes couplings that should be equal exactly so.
            divisor = stretch[direction, position]
            mass -= divisor.conjugate() * (coupling / (divisor.real**2 + divisor.imag**2))
            stiffness += coupling
            if where[direction] < 0:
                continue
            k, part = divmod(where[direction], PARTS)
            target = out.far.values if part == FAR else out.own.values
            if wrapped >> direction & 1:  # It keeps its Bloch phase.
                given = rows.far.values if part == FAR else rows.own.values
                value = given[k] * factors[i]
                target[k] = value * (coupling / abs(value))
            else:
                target[k] = -coupling
        masses[i] = mass
        out.own.values[diagonals[i]] = stiffness
    return worst
