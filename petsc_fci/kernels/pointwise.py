"""Loops over vectors: copies between PETSc's arrays and the kernels' fields, and the Born update."""

from typing import Any

import numpy as np

from .simd import Width, add, complex_mul, fma, kernel, load, splat, store, sub, times_i


@kernel
def gather(fields: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """``out <- fields[:, places]``."""
    for field in range(fields.shape[0]):
        for k in range(len(places)):
            out[field, k] = fields[field, places[k]]


@kernel
def scatter(values: np.ndarray, places: np.ndarray, fields: np.ndarray) -> None:
    """``fields[:, places] <- values``."""
    for field in range(fields.shape[0]):
        for k in range(len(places)):
            fields[field, places[k]] = values[field, k]


@kernel
def rotate(real: np.ndarray, imag: np.ndarray, places: np.ndarray, phases: np.ndarray) -> None:
    """Multiply some entries of a complex field, given by its parts."""
    for k in range(len(places)):
        value = complex(real[places[k]], imag[places[k]]) * phases[k]
        real[places[k]], imag[places[k]] = value.real, value.imag


@kernel
def to_parts(x: np.ndarray, gain: np.ndarray, factor: float, places: np.ndarray, real: np.ndarray, imag: np.ndarray) -> None:
    """``(real + i imag)[places] <- factor gain x``."""
    for i in range(len(x)):
        value = x[i] * factor * gain[i]
        real[places[i]], imag[places[i]] = value.real, value.imag


@kernel
def pack_halves(real: np.ndarray, imag: np.ndarray, out: np.ndarray) -> None:
    """Round the bits of two arrays of floats into one. Read as a float it is ``real``; its low half is ``imag``."""
    for i in range(len(out)):
        low = (imag[i] + 0x8000) >> 16
        size = max(np.int64(real[i] & 0x7FFFFFFF) + 0x8000 - np.int64(low), 0x800000)  # Never denormal.
        out[i] = (real[i] & 0x80000000) | (size & 0x7FFF0000) | low


@kernel
def from_parts(first: np.ndarray, second: np.ndarray, places: np.ndarray, a: complex, b: complex, x: np.ndarray) -> None:
    """``x <- (a first + b second)[places]``."""
    for i in range(len(x)):
        p, q = first[places[i]], second[places[i]]
        x[i] = complex(a.real * p + b.real * q, a.imag * p + b.imag * q)


@kernel
def born_update(work: np.ndarray, y: np.ndarray, scatterer: np.ndarray, f: np.ndarray, gain: Any, width: Width) -> None:
    """Given ``work = G (W y + f)``, finish the step ``y += i gain W (work - y)`` and leave the next ``W y + f``.

    The arrays are real views, of a length that ``width`` divides.
    """
    gains = splat(gain, width)
    for i in range(0, len(y), len(width)):
        old, factor = load(y, i, width), load(scatterer, i, width)
        new = fma(gains, times_i(complex_mul(factor, sub(load(work, i, width), old))), old)
        store(y, i, new)
        store(work, i, add(complex_mul(factor, new), load(f, i, width)))
