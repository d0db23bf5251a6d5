"""Passes over the rows that one rank owns, read in place from PETSc's storage."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .simd import kernel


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
        own, far = (Csr(part.starts.copy(), part.columns.copy(), make(part.values)) for part in (self.own, self.far))
        return Rows(own, far, self.ghosts.copy())


class RowSums(NamedTuple):
    """For each row: the diagonal entry, and the sum and absolute sum of the real parts of the others."""

    diagonal: np.ndarray
    real: np.ndarray
    real_abs: np.ndarray


@kernel
def row_sums(rows: Rows, phases: np.ndarray, out: RowSums) -> bool:
    """Fill ``out`` for the rows times ``phases`` (one for all, or one each).

    Return whether any entry off the diagonal has an imaginary part.
    """
    own, far = rows.own, rows.far
    coupled = False
    for i in range(len(out.real)):
        phase = phases[i if len(phases) > 1 else 0]
        diagonal, real, real_abs, imag_abs = 0j, 0.0, 0.0, 0.0
        for part in range(2):
            csr = far if part else own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                value = phase * csr.values[k]
                if part == 0 and csr.columns[k] == i:
                    diagonal = value
                else:
                    real += value.real
                    real_abs += abs(value.real)
                    imag_abs += abs(value.imag)
        out.diagonal[i], out.real[i], out.real_abs[i] = diagonal, real, real_abs
        coupled |= not imag_abs <= 1e-12 * real_abs
    return coupled


@kernel
def off_diagonal_imag(rows: Rows, phases: np.ndarray, out: np.ndarray) -> None:
    """Fill in, off the diagonal of the rows times ``phases``: the sum and the absolute sum of the imaginary parts, and
    what they add to the absolute sum of the real ones."""
    for i in range(out.shape[1]):
        phase = phases[i if len(phases) > 1 else 0]
        total = total_abs = excess = 0.0
        for part in range(2):
            csr = rows.far if part else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                value = phase * csr.values[k]
                if value.imag != 0 and (part == 1 or csr.columns[k] != i):
                    total += value.imag
                    total_abs += abs(value.imag)
                    excess += np.sqrt(value.real**2 + value.imag**2) - abs(value.real)
        out[0, i], out[1, i], out[2, i] = total, total_abs, excess


@kernel
def mirror_signs(rows: Rows, mirrored: np.ndarray, phase: complex, sample: np.ndarray, counts: np.ndarray) -> None:
    """Count the imaginary parts in some rows of ``phase A`` whose sign ``a[j, i]`` shares, and those it opposes.

    Then count the pairs that outweigh their diagonals, and so prove the imaginary part indefinite.
    """
    own = rows.own
    for i in sample:
        for part in range(2):
            csr = rows.far if part else own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                value, j = phase * csr.values[k], csr.columns[k]
                if abs(value.imag) <= 1e-12 * abs(value.real) or (part == 0 and j == i):
                    continue
                mirror = mirrored[k] if part else _entry(own, j, i)
                agreement = np.sign(value.imag) * np.sign((phase * mirror).imag)
                counts[0], counts[1] = counts[0] + (agreement > 0), counts[1] + (agreement < 0)
                if part == 0 and agreement > 0:
                    diagonals = (phase * _entry(own, i, i)).imag * (phase * _entry(own, j, j)).imag
                    excess = value.imag * (phase * mirror).imag - 1.5 * diagonals
                    counts[2] += excess > 1e-8 * abs(_entry(own, i, i) * _entry(own, j, j))


@kernel
def row_phases(rows: Rows, out: np.ndarray) -> None:
    """Fill in the unit factor that makes each row real off the diagonal: 0 if there is none, NaN if any will do."""
    for i in range(len(out)):
        phase = complex(np.nan)
        for part in range(2):
            csr = rows.far if part else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                value = csr.values[k]
                if value != 0 and (part == 1 or csr.columns[k] != i):
                    if np.isnan(phase.real):
                        phase = value.conjugate() / abs(value)
                    elif abs((phase * value).imag) > 1e-13 * abs((phase * value).real):
                        phase = 0j
        out[i] = phase


@kernel
def split(rows: Rows, scale: np.ndarray, shift: np.ndarray, real: Csr, imag: Csr, write: bool) -> None:
    """Store the real and imaginary parts of ``diag(scale) A + diag(shift)``, whose norm must be near 1.

    Ghost columns follow the local ones, and entries at rounding level are dropped. Without ``write`` only the row
    starts are filled in, so that the caller can allocate the rest.
    """
    size = len(scale)
    reals, imags = 0, 0
    for i in range(size):
        diagonal = shift[i] + 0j
        for part in range(3):
            csr = rows.far if part == 1 else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1] if part < 2 else csr.starts[i] + 1):
                if part == 2:
                    column, value = np.int64(i), diagonal
                else:
                    column, value = np.int64(csr.columns[k] + part * size), scale[i] * csr.values[k]
                    if column == i:
                        diagonal += value
                        continue
                if abs(value.real) > 1e-15:
                    if write:
                        real.columns[reals], real.values[reals] = column, value.real
                    reals += 1
                if abs(value.imag) > 1e-15:
                    if write:
                        imag.columns[imags], imag.values[imags] = column, value.imag
                    imags += 1
        real.starts[i + 1], imag.starts[i + 1] = reals, imags


@kernel
def multiply(rows: Rows, x: np.ndarray, ghosts: np.ndarray, y: np.ndarray) -> None:
    """``y <- A x``, given the entries of ``x`` at the ghosts."""
    own, far = rows.own, rows.far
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
                total += (abs(csr.values[k].real) + abs(csr.values[k].imag)) * factors[np.uint64(csr.columns[k])]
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


@kernel
def _entry(own: Csr, i: int, j: int) -> complex:
    for k in range(own.starts[i], own.starts[i + 1]):
        if own.columns[k] == j:
            return own.values[k]
    return 0j


@kernel
def _is_sound(a: complex, b: complex, first: float, second: float) -> bool:
    """Return whether mirrored entries are more than the rounding of a sum that cancelled, in whatever units."""
    return (abs(a.real) + abs(a.imag)) * (abs(b.real) + abs(b.imag)) > 1e-12 * first * second


@kernel
def _ratio(a: complex, b: complex, least: float) -> complex:
    ratio = a / b
    return 1 + 0j if least > 1 and 1 / least < abs(ratio) < least else ratio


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
    own, far = rows.own, rows.far
    head = tail = 0
    touched = False
    for start in range(len(d)):
        if d[start] != 0 or touched:
            continue
        for k in range(far.starts[start], far.starts[start + 1]):
            if known[far.columns[k]] != 0 and _is_sound(
                far.values[k], mirrored[k], pivots[start], pivots[len(d) + far.columns[k]]
            ):
                d[start] = known[far.columns[k]] * _ratio(mirrored[k], far.values[k], least)
        if seed:
            d[start] = 1
        if d[start] != 0:
            queue[tail] = start
            tail += 1
        while head < tail:
            i = queue[head]
            head += 1
            touched |= seed and far.starts[i] < far.starts[i + 1]
            for k in range(own.starts[i], own.starts[i + 1]):
                j, value = own.columns[k], own.values[k]
                mirror = _entry(own, j, i) if d[j] == 0 else 0j
                if _is_sound(value, mirror, pivots[i], pivots[j]):
                    d[j], queue[tail] = d[i] * _ratio(value, mirror, least), j
                    tail += 1
    return tail
