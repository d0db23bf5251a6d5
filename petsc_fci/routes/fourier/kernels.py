"""The Born series on plain arrays: its coefficients, and the pointwise parts of a step.

Split off a background ``c + i eta``, so that ``W = V - c - i eta`` scatters and ``G = (S - c - i eta)^-1`` propagates.
The series of Osnabrugge, Leedumrongwatthanakun and Vellekoop (2016) is ``y <- y + gamma (G (W y + f) - y)``, with
``gamma = i W / eta``, and needs ``eta > max |V - c|``. Here ``gamma = relaxation / m`` with ``m = 1 - i W / (2 eta)``,
which makes it the Douglas-Rachford iteration. In terms of ``p = W y + f`` a step is

    p <- (1 - relaxation) p + relaxation (R U p + f / m),    R = 1 / m - 1,    U = -1 - 2 i eta G.

``U`` is unitary and ``|R| <= 1`` wherever the medium absorbs or is lossless, so it converges for any ``c`` and ``eta``.
A sponge therefore no longer sets ``eta``, and both can be chosen for speed. At the end ``y = i (p + U p) / (2 eta)``.
When the spectrum lies above the real axis, ``eta`` is negative.
"""

from typing import Any

import numpy as np

from ...linalg.jit import kernel, reduction
from ...linalg.simd import add, complex_mul, fma, load, splat, store, width_of

_LANES = 8
_WIDTH = width_of(_LANES)

RELAXATION = 0.75
_NARROWEST = 0.15  # The least eta, over the largest |Re V|.
_LEAST_POTENTIAL = 0.05  # Over the largest too. Where V is smaller or negative there are hardly waves to be slow.
_WIDENING = 1.2  # Of the fastest eta, which shortens the transients.
_CENTRES = 41  # The values of c that are tried.
_RADII = 21  # And those of eta.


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


def background(values: np.ndarray, counts: np.ndarray, damping: float) -> complex:
    """Return ``c + i |eta|`` for a histogram of ``Re V``, and the least damping.

    Where ``V = k**2``, waves move ``k eta / (eta**2 + (V - c)**2)`` in a step. This minimises the mean square of
    the inverse, and then widens ``eta`` a little.
    """
    scale = float(np.abs(values).max())
    wavenumbers = np.sqrt(np.maximum(values, _LEAST_POTENTIAL * scale))
    centres = np.linspace(values[0], values[-1], _CENTRES)
    radii = scale * np.geomspace(_NARROWEST, 1, _RADII)
    c, eta = np.meshgrid(centres, radii)
    slowness = (eta[..., None] + (values - c[..., None]) ** 2 / eta[..., None]) / wavenumbers
    best = np.argmin((slowness / slowness.max()) ** 2 @ counts)
    return complex(c.flat[best], np.hypot(_WIDENING * eta.flat[best], damping))
