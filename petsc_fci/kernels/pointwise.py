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
def to_planes(x: np.ndarray, gain: np.ndarray, factor: float, places: np.ndarray, planes: np.ndarray) -> None:
    """Store the real and imaginary parts of ``factor gain x`` in the two planes."""
    for i in range(len(x)):
        planes[0, places[i]] = x[i].real * factor * gain[i]
        planes[1, places[i]] = x[i].imag * factor * gain[i]


@kernel
def from_planes(planes: np.ndarray, places: np.ndarray, factor: float, x: np.ndarray) -> None:
    """Read ``x`` back from two planes, times a factor."""
    for i in range(len(x)):
        x[i] = complex(planes[0, places[i]] * factor, planes[1, places[i]] * factor)


@kernel
def born_update(work: np.ndarray, y: np.ndarray, scatterer: np.ndarray, f: np.ndarray, gain: complex) -> None:
    """Given ``work = G (W y + f)``, finish the step on ``y`` and leave the next ``W y + f`` in ``work``."""
    for i in range(len(y)):
        new = y[i] + gain * scatterer[i] * (work[i] - y[i])
        y[i] = new
        work[i] = scatterer[i] * new + f[i]
