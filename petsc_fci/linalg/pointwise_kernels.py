"""Copies between PETSc's arrays and the kernels' fields."""

import numpy as np

from .jit import kernel

# The bits of a single-precision number. Its leading half is a number of the same range, with fewer digits.
_HALF_BITS = 16
_SIGN = 0x80000000
_MODULUS = 0x7FFFFFFF
_LEADING_MODULUS = 0x7FFF0000
_HALF_UNIT = 0x8000  # In the last place of the leading half: adding it rounds to nearest.
_SMALLEST_NORMAL = 0x800000


@kernel
def copy_runs(source: np.ndarray, target: np.ndarray, runs: np.ndarray) -> None:
    """Copy runs of each row. A run is its start in the source, its start in the target, and its length."""
    for row in range(source.shape[0]):
        for run in range(len(runs)):
            start = runs[run, 0]
            place = runs[run, 1]
            if runs[run, 2] == 1:  # Spares the checks before a vectorised loop.
                target[row, place] = source[row, start]
                continue
            for k in range(runs[run, 2]):
                target[row, np.uint64(place + k)] = source[row, np.uint64(start + k)]


@kernel
def rotate(real: np.ndarray, imag: np.ndarray, places: np.ndarray, phases: np.ndarray) -> None:
    """Multiply some entries of a complex field, given by its parts."""
    for k in range(len(places)):
        value = complex(real[places[k]], imag[places[k]]) * phases[k]
        real[places[k]] = value.real
        imag[places[k]] = value.imag


@kernel
def to_parts(
    x: np.ndarray, gain: np.ndarray, factor: float, places: np.ndarray, real: np.ndarray, imag: np.ndarray
) -> None:
    """``(real + i imag)[places] <- factor gain x``."""
    for i in range(len(x)):
        value = x[i] * factor * gain[i]
        real[places[i]] = value.real
        imag[places[i]] = value.imag


@kernel
def pack_halves(real: np.ndarray, imag: np.ndarray, out: np.ndarray) -> None:
    """Round the bits of two arrays of floats into one. Read as a float it is ``real``; its low half is ``imag``."""
    for i in range(len(out)):
        low = (imag[i] + _HALF_UNIT) >> _HALF_BITS
        # The low half stays in the float as trailing digits, so the leading half is rounded to allow for it.
        size = int(real[i] & _MODULUS) + _HALF_UNIT - int(low)
        size = max(size, _SMALLEST_NORMAL)
        out[i] = (real[i] & _SIGN) | (size & _LEADING_MODULUS) | low


@kernel
def from_parts(
    first: np.ndarray, second: np.ndarray, places: np.ndarray, a: complex, b: complex, x: np.ndarray
) -> None:
    """``x <- (a first + b second)[places]``."""
    for i in range(len(x)):
        p = first[places[i]]
        q = second[places[i]]
        x[i] = complex(a.real * p + b.real * q, a.imag * p + b.imag * q)
