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
def to_field(x: np.ndarray, gain: np.ndarray, factor: float, places: np.ndarray, field: np.ndarray) -> None:
    """``field[places] <- factor gain x``."""
    for i in range(len(x)):
        field[places[i]] = complex(x[i].real * factor * gain[i], x[i].imag * factor * gain[i])


@kernel
def from_field(field: np.ndarray, places: np.ndarray, factor: float, x: np.ndarray) -> None:
    """``x <- factor field[places]``."""
    for i in range(len(x)):
        x[i] = complex(field[places[i]].real * factor, field[places[i]].imag * factor)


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
