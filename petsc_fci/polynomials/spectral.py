"""Horner's rule on a Fourier matrix, in single precision."""

import numpy as np

from ..linalg.execution import Block, Execution, inverse_scale
from .shifted import Shifted

_COST = 2.5  # Of a step, in the units of `Engine`.


class SpectralHorner:
    """Serves the direct form."""

    name = "FFT"
    width = 1
    cost = _COST
    threads = 1

    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None:
        operator = system.operator
        size = float(np.abs(weights).max()) or 1.0
        for f in block:
            scale = Execution(single=True).range_scale(operator.ranks, f)
            source = (scale * f).astype(np.complex64)
            y = complex(weights[-1] / size) * source
            term = np.empty_like(y)
            for step, weight in zip(steps[-2::-1], weights[-2::-1], strict=True):
                # y <- y + weight f - step (A - z) y.
                operator.matrix.mult(y, term)
                term *= complex(step * operator.left[0])
                y *= complex(1 + step * system.shift)
                y -= term
                y += np.multiply(source, complex(weight / size), out=term)
            np.multiply(y, size * inverse_scale(scale), out=f, dtype=complex)
