"""Coefficients of the convergent Born series for ``B = S - V``, with ``S`` diagonal in Fourier space.

With a centre ``c``, a radius ``eta > max |V - c|``, ``W = V - c - i eta`` and ``G = (S - c - i eta)^-1``, a step is

    y <- y + relaxation (i / eta) W (G (W y + f) - y).

The series is due to Osnabrugge, Leedumrongwatthanakun and Vellekoop (2016). When the spectrum lies above the real
axis, ``eta`` is negative.
"""

import numpy as np

RELAXATION = 0.95
CONTRACTION = 0.995  # max |V - c| / |eta|


def centre(potential: np.ndarray, typical: complex) -> complex:
    """Return the centre for these extreme values of ``V``.

    The smallest circle gives the longest step, but waves move fastest where ``V`` is close to ``c``, so the centre
    leans towards the typical value.
    """
    middle = complex(potential.real.min() + potential.real.max(), potential.imag.min() + potential.imag.max()) / 2
    lean = typical - middle
    return middle + complex(0.3 * lean.real, lean.imag)
