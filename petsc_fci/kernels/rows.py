"""Passes over the rows that one rank owns, read in place from PETSc's storage."""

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
def off_diagonal_imag(rows: Rows, phases: np.ndarray, total: np.ndarray, total_abs: np.ndarray) -> None:
    """Fill in the sum and absolute sum of the imaginary parts off the diagonal, for the rows times ``phases``."""
    for i in range(len(total)):
        phase = phases[i if len(phases) > 1 else 0]
        total[i] = total_abs[i] = 0.0
        for part in range(2):
            csr = rows.far if part else rows.own
            for k in range(csr.starts[i], csr.starts[i + 1]):
                if part == 1 or csr.columns[k] != i:
                    value = (phase * csr.values[k]).imag
                    total[i] += value
                    total_abs[i] += abs(value)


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
