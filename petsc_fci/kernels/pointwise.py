"""Loops over vectors: copies between PETSc's arrays and the kernels' fields, and the Born update."""

from typing import Any

import numpy as np

from .simd import add, complex_mul, fma, kernel, load, reduction, splat, store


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
def to_parts(
    x: np.ndarray, gain: np.ndarray, factor: float, places: np.ndarray, real: np.ndarray, imag: np.ndarray
) -> None:
    """``(real + i imag)[places] <- factor gain x``."""
    for i in range(len(x)):
        value = x[i] * factor * gain[i]
        real[places[i]], imag[places[i]] = value.real, value.imag


@kernel
def pack_halves(real: np.ndarray, imag: np.ndarray, out: np.ndarray) -> None:
    """Round the bits of two arrays of floats into one. Read as a float it is ``real``; its low half is ``imag``."""
    for i in range(len(out)):
        low = (imag[i] + 0x8000) >> 16
        size = max(int(real[i] & 0x7FFFFFFF) + 0x8000 - int(low), 0x800000)  # Never denormal.
        out[i] = (real[i] & 0x80000000) | (size & 0x7FFF0000) | low


@kernel
def from_parts(
    first: np.ndarray, second: np.ndarray, places: np.ndarray, a: complex, b: complex, x: np.ndarray
) -> None:
    """``x <- (a first + b second)[places]``."""
    for i in range(len(x)):
        p, q = first[places[i]], second[places[i]]
        x[i] = complex(a.real * p + b.real * q, a.imag * p + b.imag * q)


@kernel
def born_update(work: np.ndarray, p: np.ndarray, reflection: np.ndarray, source: np.ndarray, keep: Any) -> None:
    """``p <- keep p + reflection work + source`` and ``work <- p``, on real views of complex arrays."""
    width = (0, 0, 0, 0, 0, 0, 0, 0)
    keeps, whole = splat(keep, width), len(p) // 8 * 8
    for i in range(0, whole, 8):
        new = fma(
            keeps,
            load(p, i, width),
            add(complex_mul(load(reflection, i, width), load(work, i, width)), load(source, i, width)),
        )
        store(p, i, new)
        store(work, i, new)
    for i in range(whole, len(p), 2):
        real = reflection[i] * work[i] - reflection[i + 1] * work[i + 1] + source[i] + keep * p[i]
        imag = reflection[i] * work[i + 1] + reflection[i + 1] * work[i] + source[i + 1] + keep * p[i + 1]
        p[i], p[i + 1], work[i], work[i + 1] = real, imag, real, imag


@reduction
def cayley(first: np.ndarray, eta: Any, factor: Any, others: np.ndarray, values: np.ndarray) -> None:
    """Multiply complex entry ``(i, j)`` by ``factor (i eta + x) / (i eta - x)``, with ``x = first[i] + others[j]``."""
    for i in range(len(first)):
        line = values[i]
        for j in range(len(others)):
            x = first[i] + others[j]
            scale = factor / (x * x + eta * eta)
            real, imag = (eta * eta - x * x) * scale, -(x + x) * eta * scale
            a, b = line[2 * j], line[2 * j + 1]
            line[2 * j], line[2 * j + 1] = real * a - imag * b, real * b + imag * a
