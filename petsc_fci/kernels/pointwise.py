"""Loops over vectors: copies between PETSc's arrays and the kernels' fields, and the Born update."""

import numpy as np

from .simd import kernel


@kernel
def largest(x: np.ndarray) -> float:
    """Return the largest modulus in a real array."""
    top = 0.0
    for i in range(len(x)):
        top = max(top, abs(x[i]))
    return top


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
def born_update(work: np.ndarray, y: np.ndarray, scatterer: np.ndarray, f: np.ndarray, gain: complex) -> None:
    """Given ``work = G (W y + f)``, finish the step on ``y`` and leave the next ``W y + f`` in ``work``."""
    for i in range(len(y)):
        new = y[i] + gain * scatterer[i] * (work[i] - y[i])
        y[i] = new
        work[i] = scatterer[i] * new + f[i]
