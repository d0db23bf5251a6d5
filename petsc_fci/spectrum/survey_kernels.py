"""Passes over the rows that show what kind of matrix they make: their sums, phases, symmetry and discs."""

from typing import NamedTuple

import numpy as np

from ..linalg.jit import helper, kernel
from ..linalg.row_kernels import FAR, OWN, PARTS, REAL_ENTRY, Csr, Rows, magnitude, row_factor
from ..linalg.threads import Span

_REAL_ROW = 1e-12  # An imaginary part below this share of the real one is rounding, and no complex coupling.
CANCELLED = 1e-12  # A product of mirrored entries below this share of their diagonals' is a sum that cancelled.
# Mirrored imaginary parts prove indefiniteness only if their product is well above that of the diagonals' imaginary
# parts, and above rounding beside the diagonals themselves.
_INDEFINITE_MARGIN = 1.5
_INDEFINITE_FLOOR = 1e-8


class RowSums(NamedTuple):
    """For each row: the diagonal entry, and the sum and absolute sum of the real parts of the others."""

    diagonal: np.ndarray
    real: np.ndarray
    real_abs: np.ndarray


@helper
def _entry(own: Csr, i: int, j: int) -> complex:
    """Return ``a[i, j]``, by bisection of the sorted columns."""
    low = np.int64(own.starts[i])
    high = np.int64(own.starts[i + 1])
    while low < high:
        middle = (low + high) >> 1
        if own.columns[middle] == j:
            return own.values[middle]
        if own.columns[middle] < j:
            low = middle + 1
        else:
            high = middle
    return 0j


@kernel
def row_sums(span: Span, rows: Rows, phases: np.ndarray, out: RowSums) -> bool:
    """Fill ``out`` for the rows times ``phases`` (one for all, or one each).

    Return whether any entry off the diagonal has an imaginary part.
    """
    coupled = False
    for i in range(span[0], span[1]):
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
def off_diagonal_imag(span: Span, rows: Rows, phases: np.ndarray, out: np.ndarray) -> None:
    """Fill in three sums over the entries off the diagonal of the rows times ``phases``.

    They are the sum and the absolute sum of the imaginary parts, and what these add to the absolute sum of the real.
    """
    for i in range(span[0], span[1]):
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
def row_phases(span: Span, rows: Rows, out: np.ndarray) -> None:
    """Fill in the unit factor that makes each row real off the diagonal: 0 if there is none, NaN if any will do."""
    for i in range(span[0], span[1]):
        phase = complex(np.nan)
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                value = csr.values[k]
                if value == 0 or (part == OWN and csr.columns[k] == i):
                    continue
                rotated = phase * value
                if np.isnan(phase.real):
                    phase = value.conjugate() * (1 / magnitude(value))
                elif abs(rotated.imag) > REAL_ENTRY * abs(rotated.real):
                    phase = 0j
                    break
        out[i] = phase * (1 / np.sqrt(phase.real**2 + phase.imag**2)) if phase != 0 else phase


@kernel
def spread_ratios(
    own: Csr, pivots: np.ndarray, least: float, roots: np.ndarray, d: np.ndarray, queue: np.ndarray
) -> float:
    """Spread ``d[i] a[i, j] = d[j] a[j, i]`` from a 1 at the first row of each connected part of the own rows.

    ``roots`` comes filled with -1, and gets that first row for each row. ``pivots`` are the sizes of the diagonal.
    A ratio within a factor ``least`` of 1 is taken for 1. Return the largest factor between mirrored entries.
    """
    head = tail = 0
    steepest = 1.0
    for start in range(len(d)):
        if roots[start] >= 0:
            continue
        roots[start] = start
        d[start] = 1
        queue[tail] = start
        tail += 1

        while head < tail:
            i = np.int64(queue[head])
            head += 1
            for k in range(own.starts[i], own.starts[i + 1]):
                j = own.columns[k]
                if roots[j] >= 0:
                    continue
                value = own.values[k]
                mirror = _entry(own, j, i)
                if magnitude(value) * magnitude(mirror) > CANCELLED * pivots[i] * pivots[j]:
                    jump = max(magnitude(value) / magnitude(mirror), magnitude(mirror) / magnitude(value))
                    steepest = max(steepest, jump)
                    d[j] = d[i] * (value / mirror) if jump >= least else d[i]
                    roots[j] = start
                    queue[tail] = j
                    tail += 1
    return steepest


@spread_ratios.without_numba
def _(own: Csr, pivots: np.ndarray, least: float, roots: np.ndarray, d: np.ndarray, queue: np.ndarray) -> float:
    """The interpreter runs the kernel's own loop, which is quick enough on lists."""
    listed_roots = roots.tolist()
    listed = Csr(own.starts.tolist(), own.columns.tolist(), own.values)
    steepest = spread_ratios.function(listed, pivots, least, listed_roots, d, queue)
    roots[:] = listed_roots
    return steepest


@kernel
def mark_pinned(sums: RowSums, imag_sizes: np.ndarray, share: float, pinned: np.ndarray) -> tuple[float, float]:
    """Mark the rows whose other entries are at most a share of the diagonal.

    Return the largest size of a row, which is infinite if one is not finite, and the first that is zero, or infinity.
    """
    largest = 0.0
    first_zero = np.inf
    for i in range(len(pinned)):
        pivot = magnitude(sums.diagonal[i])
        others = sums.real_abs[i] + row_factor(imag_sizes, i)
        pinned[i] = others <= share * pivot
        size = pivot + others
        largest = max(largest, size if size < np.inf else np.inf)
        if size == 0:
            first_zero = min(first_zero, i)
    return largest, first_zero


@kernel
def disc_range(sums: RowSums, factors: np.ndarray) -> tuple[float, float, float]:
    """Return the ends of the discs of the scaled rows, and twice the most that is positive off a diagonal."""
    low = np.inf
    high = positive = -np.inf
    for i in range(len(sums.real)):
        factor = row_factor(factors, i)
        centre = sums.diagonal[i].real * factor
        radius = sums.real_abs[i] * abs(factor)
        low = min(low, centre - radius)
        high = max(high, centre + radius)
        positive = max(positive, sums.real[i] * factor + radius)
    return low, high, positive
