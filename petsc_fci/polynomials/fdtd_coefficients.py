"""Coefficients of FDTD for ``(curl (1 / mu) curl - m) y = f``, driven at one frequency until it is steady.

    H <- H - curl E;    P <- P + V E;    E <- ((D - g) E + curl H - P + j[n] f) / (D + g)

With ``Omega = 2 - 2 cos(theta)``, a field that goes as ``exp(-i n theta)`` sees ``m = D Omega - V + 2 i g sin(theta)``.
``V`` is a Drude term. It makes a metal, and also lets ``D`` be as large as stability needs in the smallest cells, so
that those do not set the time step of all.

A gradient has no curl, and so a double pole at zero frequency. Hence the drive is the difference of a charge that is
switched on smoothly, and leaves none behind.
"""

import math
from typing import NamedTuple

import numpy as np

from .leapfrog_coefficients import period, switched_on

_HEADROOM = 1.01  # Keeps the top of the spectrum off the stability limit.
_SLOWED = 0.1  # The share of the edges that get a Drude term so that the time step may be longer.
_LARGEST_SHARE = 0.5  # Of the spectrum that counts as negative. It keeps theta below a right angle.
_NEGLIGIBLE = 2e-5  # Beside the mass, a smaller loss or Drude term is the rounding of single precision.

_PERIODS = 7  # That an application lasts at least,
_STEPS_A_CELL = 4  # and likewise along the longest axis.
_LEAST_PERIODS = 4  # That it is shortened to.
_RISE = 0.6  # The share of the steps over which the charge is switched on.
_SLOWER_RISE = 0.1  # More, for each further length. What takes longer is ringing, which a narrow spectrum excites less.
_SLOWEST_RISE = 0.85  # The waves need the rest to settle.


class Electric(NamedTuple):
    """``1 / (D + g)``, ``1 - (D - g) / (D + g)`` and ``V``."""

    source_scale: np.ndarray
    loss: np.ndarray
    drude: np.ndarray


def frequency(shares: np.ndarray, slowed: float = _SLOWED) -> float:
    """Return ``|theta|``, given for a sample of the edges with waves ``Re m`` over the bound on the curl of a curl."""
    share = min(float(np.quantile(shares, slowed)), _LARGEST_SHARE)
    return 2 * math.asin(math.sqrt(share / _HEADROOM))


def electric(mass: np.ndarray, bound: np.ndarray, theta: float) -> Electric:
    """Return the coefficients of each edge. One with a ``bound`` of 0 stays at rest, and none amplifies."""
    omega = 2 - 2 * math.cos(theta)
    real = mass.real
    inertia = np.maximum(real / omega, (bound - real) * (_HEADROOM / (4 - omega)))
    rounding = inertia * (_NEGLIGIBLE * omega)
    drude = inertia * omega - real
    drude[drude < rounding] = 0
    friction = mass.imag * (0.5 / math.sin(theta))
    friction[friction * abs(theta) < rounding] = 0
    source_scale = np.divide(1, inertia + friction, out=np.zeros_like(inertia), where=bound > 0)
    return Electric(source_scale, 2 * friction * source_scale, drude)


def magnetic(weight: np.ndarray, theta: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain and the memory of ``H`` on faces with this ``1 / mu``. One that is not positive carries none."""
    is_positive = weight.real > 0
    mu = 1 / np.where(is_positive, weight, 1)
    friction = np.maximum(mu.imag * math.tan(theta / 2), 0)
    source_scale = is_positive / (mu.real + friction)
    return source_scale, 1 - 2 * friction * source_scale


def usual_steps(theta: float, cells: int) -> int:
    """Return the steps of an application, on a grid with a given number of cells along its longest axis."""
    return round(max(_PERIODS * period(theta), _STEPS_A_CELL * cells))


def current(theta: float, degree: int, length: float) -> np.ndarray:
    """Return ``j`` for about ``length`` times ``degree`` steps, phased so that the last ``E`` approximates ``y``."""
    steps = math.ceil(max(_LEAST_PERIODS * period(theta), length * degree))
    rise = min(_RISE + _SLOWER_RISE * max(length - 1, 0), _SLOWEST_RISE)
    ramp = np.append(0, switched_on(steps, rise))
    charge = -ramp * np.exp(1j * theta * np.arange(steps, -1, -1)) / (2 - 2 * math.cos(theta))
    return np.diff(charge)


def quarter_period(theta: float) -> int:
    """Return how many steps apart the two fields are that give ``y``. Closer ones would magnify what is static."""
    return max(1, round(math.pi / 2 / abs(theta)))
