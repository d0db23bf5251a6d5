"""Rows of a five- or seven-point stencil by direction, and the removal of a PML's stretching from them.

Direction ``2 axis`` points down an axis, ``2 axis + 1`` up, and 6 is the diagonal.
"""

import numpy as np

from .grid import CENTRE, SPAN, Numbering, locate, slot_of
from .rows import Rows
from .simd import kernel


@kernel
def _direction(numbering: Numbering, shape: np.ndarray, x: int, y: int, z: int, column: int) -> tuple[int, bool]:
    """Return the direction of a column, or -1 if it has none, and whether it lies across a periodic end."""
    slot, wx, wy, wz = slot_of(numbering, shape, x, y, z, column)
    distance = abs(slot - CENTRE)
    axis = 0 if distance == 1 else 1 if distance == SPAN else 2 if distance == SPAN * SPAN else -1
    return 6 if slot == CENTRE else -1 if axis < 0 else 2 * axis + (slot > CENTRE), bool(wx or wy or wz)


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
        x, y, z = locate(numbering, first + i)
        points[row, 0], points[row, 1], points[row, 2] = x, y, z
        for part in range(2):
            csr = rows.far if part else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                column = rows.ghosts[csr.columns[k]] if part else first + csr.columns[k]
                direction, wraps = _direction(numbering, shape, x, y, z, column)
                if direction >= 0 and not wraps:
                    out[row, direction] = csr.values[k]


@kernel
def unstretch(
    rows: Rows, first: int, numbering: Numbering, shape: np.ndarray, stretch: np.ndarray, ghosts: np.ndarray,
    out: Rows, factors: np.ndarray, masses: np.ndarray, diagonals: np.ndarray, work: np.ndarray, where: np.ndarray,
) -> float:  # fmt: skip
    """Write the rows as they would be with no PML, scaled by ``factors`` so that their couplings add up to about -1.

    ``stretch[direction, position]`` divides a coupling, and ``ghosts`` likewise gives a coupling to a Dirichlet point,
    as a multiple of the opposite one. The diagonal gets only its stiffness; the rest is left in ``masses``, with its
    index in ``diagonals``. Return the largest sine of the angle by which a coupling misses the real axis.
    """
    worst, x, y, z = 0.0, 0, 0, 0
    for i in range(len(factors)):
        x, y, z = locate(numbering, first + i)
        work[:], where[:] = 0, -1
        total, wrapped = 0j, 0
        for part in range(2):
            csr = rows.far if part else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                column = rows.ghosts[csr.columns[k]] if part else first + csr.columns[k]
                if csr.values[k] == 0 and column != first + i:
                    continue
                direction, wraps = (6, False) if column == first + i else _direction(numbering, shape, x, y, z, column)
                if direction < 0:
                    return 1.0
                where[direction], work[direction] = 2 * k + part, csr.values[k]
                if direction < 6:
                    work[direction] *= -stretch[direction, x if direction < 2 else y if direction < 4 else z]
                    wrapped |= int(wraps) << direction
                    total += 0 if wraps else work[direction]
        if where[6] < 0:
            return 1.0
        diagonals[i] = where[6] // 2
        modulus = np.sqrt(total.real**2 + total.imag**2)
        if modulus <= 1e-8 * (abs(work[6].real) + abs(work[6].imag)):  # A Dirichlet row.
            factors[i], masses[i] = 1 / work[6], 1
            continue
        turn, size = total.conjugate() * (1 / modulus), 0.0
        for direction in range(6):
            work[direction] *= turn
            if wrapped >> direction & 1:
                work[direction] = abs(work[direction])
            elif where[direction] >= 0:
                worst = max(worst, abs(work[direction].imag) / max(work[direction].real, 1e-300))
        for direction in range(6):
            size += work[direction].real or work[direction ^ 1].real
        factors[i] = turn * (1 / size)
        mass, stiffness = work[6] * factors[i], 0.0
        for direction in range(6):
            position = x if direction < 2 else y if direction < 4 else z
            # Rounding makes couplings that should be equal exactly so.
            coupling = float(
                np.float32((work[direction].real or ghosts[direction, position] * work[direction ^ 1].real) / size)
            )
            divisor = stretch[direction, position]
            mass -= divisor.conjugate() * (coupling / (divisor.real**2 + divisor.imag**2))
            stiffness += coupling
            if where[direction] >= 0:
                k, part = divmod(where[direction], 2)
                value = (rows.far if part else rows.own).values[k] * factors[i]
                (out.far if part else out.own).values[k] = (
                    value * (coupling / abs(value)) if wrapped >> direction & 1 else -coupling
                )
        masses[i], out.own.values[diagonals[i]] = mass, stiffness
    return worst
