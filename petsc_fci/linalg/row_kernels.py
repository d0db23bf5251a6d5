"""Passes over the rows that one rank owns, read in place from PETSc's storage.

An unsigned index spares Numba's check for a negative one, which matters in the innermost loops.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .jit import helper, inlined, kernel
from .simd import add, fma, load, splat, store, times_i, width_of

# The two parts of a rank's rows, for loops that treat them alike.
OWN = 0
FAR = 1
PARTS = 2

ROUNDING = 1e-15  # In a row whose size is near 1, an entry this small is rounding error.
REAL_ENTRY = 1e-13  # An entry is real if its imaginary part is at most this share of its real part.
_REAL_ROW = 1e-12  # The same, with more room, where it decides whether a matrix has complex couplings.
_CANCELLED = 1e-12  # A product of mirrored entries below this share of their diagonals' is a sum that cancelled.

# Mirrored imaginary parts prove indefiniteness only if their product is well above that of the diagonals' imaginary
# parts, and above rounding beside the diagonals themselves.
_INDEFINITE_MARGIN = 1.5
_INDEFINITE_FLOOR = 1e-8

LANES = 8  # Complex vectors that share each entry. The sums of more would not stay in the registers of AVX2.
_WIDTH = width_of(2 * LANES)


class Csr(NamedTuple):
    """Compressed sparse rows."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Rows(NamedTuple):
    """A rank's rows. ``own`` has local columns; those of ``far`` index ``ghosts``, which holds global ones."""

    own: Csr
    far: Csr
    ghosts: np.ndarray

    def with_values(self, make: Callable[[np.ndarray], np.ndarray]) -> "Rows":
        """Return a copy of the pattern, with values made from these."""

        def copied(part: Csr) -> Csr:
            return Csr(part.starts.copy(), part.columns.copy(), make(part.values))

        return Rows(copied(self.own), copied(self.far), self.ghosts.copy())


class RowSums(NamedTuple):
    """For each row: the diagonal entry, and the sum and absolute sum of the real parts of the others."""

    diagonal: np.ndarray
    real: np.ndarray
    real_abs: np.ndarray


@inlined
def row_factor(factors: np.ndarray, i: int) -> Any:
    """Return the factor of a row, from an array that has one for all rows or one for each."""
    return factors[i if len(factors) > 1 else 0]


@inlined
def magnitude(value: complex) -> float:
    """Return the modulus to within a factor of ``sqrt(2)``, without a square root."""
    return abs(value.real) + abs(value.imag)


@helper
def _entry(own: Csr, i: int, j: int) -> complex:
    for k in range(own.starts[i], own.starts[i + 1]):
        if own.columns[k] == j:
            return own.values[k]
    return 0j


@kernel
def row_sums(rows: Rows, phases: np.ndarray, out: RowSums) -> bool:
    """Fill ``out`` for the rows times ``phases`` (one for all, or one each).

    Return whether any entry off the diagonal has an imaginary part.
    """
    coupled = False
    for i in range(len(out.real)):
        phase = row_factor(phases, i)
        diagonal = 0j
        real = real_abs = imag_abs = 0.0
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                value = phase * csr.values[k]
                if part == OWN and csr.columns[k] == i:
                    diagonal = value
                else:
                    real += value.real
                    real_abs += abs(value.real)
                    imag_abs += abs(value.imag)
        out.diagonal[i] = diagonal
        out.real[i] = real
        out.real_abs[i] = real_abs
        coupled |= not imag_abs <= _REAL_ROW * real_abs
    return coupled


@kernel
def off_diagonal_imag(rows: Rows, phases: np.ndarray, out: np.ndarray) -> None:
    """Fill in three sums over the entries off the diagonal of the rows times ``phases``.

    They are the sum and the absolute sum of the imaginary parts, and what these add to the absolute sum of the real.
    """
    for i in range(out.shape[1]):
        phase = row_factor(phases, i)
        total = total_abs = excess = 0.0
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                value = phase * csr.values[k]
                if value.imag != 0 and (part == FAR or csr.columns[k] != i):
                    total += value.imag
                    total_abs += abs(value.imag)
                    excess += np.sqrt(value.real**2 + value.imag**2) - abs(value.real)
        out[0, i] = total
        out[1, i] = total_abs
        out[2, i] = excess


@kernel
def mirror_signs(rows: Rows, mirrored: np.ndarray, phase: complex, sample: np.ndarray, counts: np.ndarray) -> None:
    """Count the imaginary parts in some rows of ``phase A`` whose sign ``a[j, i]`` shares, and those it opposes.

    Then count the pairs that outweigh their diagonals, and so prove the imaginary part indefinite.
    """
    own = rows.own
    for i in sample:
        for part in range(PARTS):
            csr = rows.far if part == FAR else own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                j = np.int64(csr.columns[k])
                value = phase * csr.values[k]
                if abs(value.imag) <= _REAL_ROW * abs(value.real) or (part == OWN and j == i):
                    continue

                mirror = phase * (mirrored[k] if part == FAR else _entry(own, j, i))
                agreement = np.sign(value.imag) * np.sign(mirror.imag)
                if agreement > 0:
                    counts[0] += 1
                elif agreement < 0:
                    counts[1] += 1

                if part == OWN and agreement > 0:
                    first = _entry(own, i, i)
                    second = _entry(own, j, j)
                    diagonals = (phase * first).imag * (phase * second).imag
                    excess = value.imag * mirror.imag - _INDEFINITE_MARGIN * diagonals
                    if excess > _INDEFINITE_FLOOR * abs(first * second):
                        counts[2] += 1


@kernel
def row_phases(rows: Rows, out: np.ndarray) -> None:
    """Fill in the unit factor that makes each row real off the diagonal: 0 if there is none, NaN if any will do."""
    for i in range(len(out)):
        phase = complex(np.nan)
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                value = csr.values[k]
                if value == 0 or (part == OWN and csr.columns[k] == i):
                    continue
                turned = phase * value
                if np.isnan(phase.real):
                    phase = value.conjugate() * (1 / magnitude(value))
                elif abs(turned.imag) > REAL_ENTRY * abs(turned.real):
                    phase = 0j
                    break
        out[i] = phase * (1 / np.sqrt(phase.real**2 + phase.imag**2)) if phase != 0 else phase


@inlined
def _append(out: Csr, count: int, column: int, value: float, write: bool) -> int:
    """Add an entry after the first ``count``, unless it is rounding error, and return the new count."""
    if not abs(value) > ROUNDING:
        return count
    if write:
        out.columns[count] = column
        out.values[count] = value
    return count + 1


@kernel
def split(rows: Rows, scale: np.ndarray, shift: np.ndarray, real: Csr, imag: Csr, write: bool) -> None:
    """Store the real and imaginary parts of ``diag(scale) A + diag(shift)``, whose norm must be near 1.

    Ghost columns follow the local ones, and entries at rounding level are dropped. Without ``write`` only the row
    starts are filled in, so that the caller can allocate the rest.
    """
    size = len(scale)
    reals = imags = 0
    for i in range(size):
        diagonal = shift[i] + 0j
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            first_column = size if part == FAR else 0
            for k in range(csr.starts[i], csr.starts[i + 1]):
                column = first_column + csr.columns[k]
                value = scale[i] * csr.values[k]
                if column == i:
                    diagonal += value
                else:
                    reals = _append(real, reals, column, value.real, write)
                    imags = _append(imag, imags, column, value.imag, write)
        reals = _append(real, reals, i, diagonal.real, write)
        imags = _append(imag, imags, i, diagonal.imag, write)
        real.starts[i + 1] = reals
        imag.starts[i + 1] = imags


@kernel
def multiply(rows: Rows, x: np.ndarray, ghosts: np.ndarray, y: np.ndarray) -> None:
    """``y <- A x``, given the entries of ``x`` at the ghosts."""
    own, far, _ = rows
    for i in range(len(y)):
        total = 0j
        for k in range(np.uint64(own.starts[i]), np.uint64(own.starts[i + 1])):
            total += own.values[k] * x[np.uint64(own.columns[k])]
        for k in range(far.starts[i], far.starts[i + 1]):
            total += far.values[k] * ghosts[far.columns[k]]
        y[i] = total


@kernel
def absolute_sums(rows: Rows, scale: np.ndarray, ghost_scale: np.ndarray, out: np.ndarray) -> None:
    """Fill in about the absolute sum of each row, with its columns scaled."""
    for i in range(len(out)):
        total = 0.0
        for csr, factors in ((rows.own, scale), (rows.far, ghost_scale)):
            for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
                total += magnitude(csr.values[k]) * factors[np.uint64(csr.columns[k])]
        out[i] = total


@kernel
def scale_entries(rows: Rows, left: np.ndarray, scale: np.ndarray, ghost_scale: np.ndarray) -> None:
    """Scale rows and columns in place."""
    for i in range(len(left)):
        for csr, factors in ((rows.own, scale), (rows.far, ghost_scale)):
            for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
                csr.values[k] *= left[i] * factors[np.uint64(csr.columns[k])]


@kernel
def find_diagonal(own: Csr, out: np.ndarray) -> None:
    """Fill in the diagonal entries that there are."""
    for i in range(len(out)):
        for k in range(np.uint64(own.starts[i]), np.uint64(own.starts[i + 1])):
            if own.columns[k] == i:
                out[i] = own.values[k]


@inlined
def _is_sound(a: complex, b: complex, first: float, second: float) -> bool:
    """Return whether mirrored entries are more than the rounding of a sum that cancelled, in whatever units."""
    return magnitude(a) * magnitude(b) > _CANCELLED * first * second


@helper
def _ratio(a: complex, b: complex, least: float) -> complex:
    """Return ``a / b``, or 1 if its modulus is within a factor ``least`` of that."""
    ratio = a / b
    if least > 1 and 1 / least < abs(ratio) < least:
        return 1 + 0j
    return ratio


@kernel
def spread_ratios(
    rows: Rows,
    mirrored: np.ndarray,
    pivots: np.ndarray,
    known: np.ndarray,
    least: float,
    d: np.ndarray,
    queue: np.ndarray,
    seed: bool,
) -> int:
    """Extend ``d[i] a[i, j] = d[j] a[j, i]`` to zeros of ``d``, and return how many it reached.

    ``pivots`` has the size of the diagonal for the own rows, and then for the ghosts.
    It starts from the ghosts that are ``known``, for which ``mirrored`` holds ``a[j, i]``. With ``seed`` it starts
    from a 1 in each part of the graph, up to the first that touches another rank.
    """
    own, far, _ = rows
    head = tail = 0
    touched = False
    for start in range(len(d)):
        if d[start] != 0 or touched:
            continue

        # Give the row a value to start from.
        for k in range(far.starts[start], far.starts[start + 1]):
            ghost = far.columns[k]
            if known[ghost] != 0 and _is_sound(far.values[k], mirrored[k], pivots[start], pivots[len(d) + ghost]):
                d[start] = known[ghost] * _ratio(mirrored[k], far.values[k], least)
        if seed:
            d[start] = 1
        if d[start] != 0:
            queue[tail] = start
            tail += 1

        # Spread it, breadth first.
        while head < tail:
            i = np.int64(queue[head])
            head += 1
            touched |= seed and far.starts[i] < far.starts[i + 1]
            for k in range(own.starts[i], own.starts[i + 1]):
                j = np.int64(own.columns[k])
                value = own.values[k]
                mirror = _entry(own, j, i) if d[j] == 0 else 0j
                if _is_sound(value, mirror, pivots[i], pivots[j]):
                    d[j] = d[i] * _ratio(value, mirror, least)
                    queue[tail] = j
                    tail += 1
    return tail


@kernel
def interleave(xs: np.ndarray, field: np.ndarray) -> None:
    """Copy each of up to `LANES` vectors into a column of the field."""
    for i in range(xs.shape[1]):
        for lane in range(len(xs)):
            field[i, lane] = xs[lane, i]


@kernel
def multiply_block(rows: Rows, field: np.ndarray, sums: np.ndarray, ys: np.ndarray) -> None:
    """``ys[k] <- A field[:, k]``, for the real view of a field with its ghosts. ``sums`` has room for one row of it."""
    own, far, _ = rows
    size = ys.shape[1]
    zero = splat(0.0, _WIDTH)
    for i in range(size):
        real = imag = zero
        for block, first in ((own, 0), (far, size)):
            for k in range(np.uint64(block.starts[i]), np.uint64(block.starts[i + 1])):
                known = load(field, (first + block.columns[k]) * len(_WIDTH), _WIDTH)
                real = fma(splat(block.values[k].real, _WIDTH), known, real)
                imag = fma(splat(block.values[k].imag, _WIDTH), known, imag)
        store(sums, 0, add(real, times_i(imag)))
        for lane in range(len(ys)):
            ys[lane, i] = complex(sums[2 * lane], sums[2 * lane + 1])
