"""The pointwise parts of a step of the Born series, on real views of complex arrays."""

from typing import Any

import numpy as np

from ...linalg.jit import kernel, reduction
from ...linalg.simd import add, complex_mul, fma, load, splat, store, width_of

_LANES = 8
_WIDTH = width_of(_LANES)


@kernel
def born_update(work: np.ndarray, p: np.ndarray, reflection: np.ndarray, source: np.ndarray, keep: Any) -> None:
    """``p <- keep p + reflection work + source`` and ``work <- p``."""
    keeps = splat(keep, _WIDTH)
    whole = len(p) // _LANES * _LANES
    for i in range(0, whole, _LANES):
        reflected = complex_mul(load(reflection, i, _WIDTH), load(work, i, _WIDTH))
        new = fma(keeps, load(p, i, _WIDTH), add(reflected, load(source, i, _WIDTH)))
        store(p, i, new)
        store(work, i, new)
    for i in range(whole, len(p), 2):
        real = reflection[i] * work[i] - reflection[i + 1] * work[i + 1] + source[i] + keep * p[i]
        imag = reflection[i] * work[i + 1] + reflection[i + 1] * work[i] + source[i + 1] + keep * p[i + 1]
        p[i] = work[i] = real
        p[i + 1] = work[i + 1] = imag


@reduction
def cayley(first: np.ndarray, eta: Any, factor: Any, others: np.ndarray, values: np.ndarray) -> None:
    """Multiply complex entry ``(i, j)`` by ``factor (i eta + x) / (i eta - x)``, with ``x = first[i] + others[j]``."""
    for i in range(len(first)):
        line = values[i]
        for j in range(len(others)):
            x = first[i] + others[j]
            scale = factor / (x * x + eta * eta)
            real = (eta * eta - x * x) * scale
            imag = -(x + x) * eta * scale
            old_real = line[2 * j]
            old_imag = line[2 * j + 1]
            line[2 * j] = real * old_real - imag * old_imag
            line[2 * j + 1] = real * old_imag + imag * old_real
