"""Rows of a five- or seven-point stencil by direction, and the removal of a PML's stretching from them.

Direction ``2 axis`` points down an axis and ``2 axis + 1`` up, so ``direction ^ 1`` is the opposite one.
"""

import numpy as np

from ...linalg.grid_kernels import CENTRE, SPAN, Numbering, Triple, locate, slot_of
from ...linalg.jit import inlined, kernel
from ...linalg.row_kernels import FAR, PARTS, Rows, magnitude

_DIRECTIONS = 6
_DIAGONAL = 6  # It follows the directions in a row.
_DIRICHLET = 1e-8  # A row whose couplings add up to less than this share of its diagonal fixes its unknown.
_TINY = 1e-300  # Keeps a divisor positive.
_NO_STAR = 1.0  # The largest sine: the misfit of a matrix that has other entries, or lacks a diagonal one.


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


@kernel
def extract(
    rows: Rows,
    first: int,
    numbering: Numbering,
    shape: np.ndarray,
    sample: np.ndarray,
    points: np.ndarray,
    out: np.ndarray,
) -> None:
    """Store the position of some rows, and their entries by direction. Those across a periodic end are left out."""
    for row, i in enumerate(sample):
        point = locate(numbering, first + i)
        for axis in range(3):
            points[row, axis] = point[axis]
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                column = rows.ghosts[csr.columns[k]] if part == FAR else first + csr.columns[k]
                direction, wraps = _direction(numbering, shape, point, column)
                if direction >= 0 and not wraps:
                    out[row, direction] = csr.values[k]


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
def _turn_row(turn: complex, wrapped: int, work: np.ndarray, where: np.ndarray) -> tuple[float, float]:
    """Turn the couplings towards the real axis. Return the largest sine by which one misses it, and their sum.

    In the sum, a coupling that is missing counts as much as the opposite one.
    """
    misfit = 0.0
    for direction in range(_DIRECTIONS):
        work[direction] *= turn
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
        turn = total.conjugate() * (1 / modulus)
        misfit, size = _turn_row(turn, wrapped, work, where)
        worst = max(worst, misfit)
        factors[i] = turn * (1 / size)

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
