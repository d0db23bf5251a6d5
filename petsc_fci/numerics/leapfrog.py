"""Coefficients of the leapfrog polynomial: a damped wave equation, driven at one frequency until it is steady.

Write ``B = B1 - i Gamma + i E``, with the spectrum of ``B1`` in ``[a, a + 4 s]`` and ``Gamma`` a real diagonal.
From rest, step

    s (u+ - 2 u + u-) + (B1 - a + i E) u + g (u+ - u-) = c[n] f,    g = Gamma / (2 sin(theta)),

where ``4 s sin(theta / 2)**2 = -a``. Under ``c[n] = exp(-i n theta)`` the steady state is ``y exp(-i n theta)``,
with ``B y = f``. Switching the source on smoothly equals averaging the iterates under a window, and needs no
accumulator. When ``E`` vanishes the coefficients are real and the real and imaginary parts never mix.
"""

import math
from dataclasses import dataclass

import numpy as np

from .rectangle import Rectangle

MAX_STEPS = 100_000
_HEADROOM = 1.01  # Keeps the top of the spectrum off the stability limit.
_RISE = 0.6  # The share of the steps over which the source is switched on. Much less excites modes that linger.
_LOWEST_FREQUENCY = 1e-4  # The least -a / width: a definite operator has no frequency of its own.


@dataclass(frozen=True)
class Leapfrog:
    """The constants ``a``, ``s`` and ``theta`` of the recurrence."""

    lower: float
    mass: float
    theta: float

    @classmethod
    def on(cls, box: Rectangle) -> "Leapfrog":
        """Return the recurrence for a spectrum in ``box``. Above the real axis, time runs backwards."""
        size = float(np.abs(box.vertices).max())
        lower = min(box.re_min, -_LOWEST_FREQUENCY * size)
        mass = _HEADROOM * (max(box.re_max, 0.05 * size) - lower) / 4
        return cls(lower, mass, box.side * 2 * math.asin(math.sqrt(-lower / (4 * mass))))

    @property
    def period(self) -> float:
        """Steps in one oscillation, or in one beat with the highest frequency if that is slower."""
        return 2 * math.pi / min(abs(self.theta), math.pi - abs(self.theta))

    def decay(self, damping: float) -> float:
        """Return the rate at which a uniform ``Gamma`` damps waves, for each step."""
        return abs(damping / (2 * self.mass * math.sin(self.theta)))

    def rows(self, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``gain``, ``memory`` and ``Gamma``, for ``u+ = gain ((2s + a - i Gamma - B) u + c f) - memory u-``.

        Damping of the wrong sign is left to ``E``.
        """
        damping = np.maximum(damping, 0) if self.theta > 0 else np.minimum(damping, 0)
        gain = damping * (0.5 / math.sin(self.theta))
        gain += self.mass
        np.reciprocal(gain, out=gain)
        memory = gain * (2 * self.mass)
        memory -= 1
        return gain, memory, damping

    @property
    def centre(self) -> float:
        """The constant ``2 s + a``."""
        return 2 * self.mass + self.lower

    def source(self, steps: int) -> np.ndarray:
        """Return ``c``, phased so that the last iterate approximates ``y`` itself."""
        rise = max(1, round(_RISE * steps))
        window = np.sin(np.pi * np.arange(1, rise + 1) / (rise + 1)) ** 1.5
        ramp = np.ones(steps)
        ramp[:rise] = np.cumsum(window) / window.sum()
        return ramp * np.exp(1j * self.theta * np.arange(steps, 0, -1))
