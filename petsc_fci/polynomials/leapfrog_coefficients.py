"""Coefficients of the leapfrog polynomial: a damped wave equation, driven at one frequency until it is steady.

Write ``B = B1 - i Gamma + i E``, with the spectrum of ``B1`` in ``[a, a + 4 s]`` and ``Gamma`` a real diagonal.
From rest, step

    s (u+ - 2 u + u-) + (B1 - a + i E) u + g (u+ - u-) = c[n] f,    g = Gamma / (2 sin(theta)),

where ``4 s sin(theta / 2)**2 = -a``. Under ``c[n] = exp(-i n theta)`` the steady state is ``y exp(-i n theta)``,
with ``B y = f``. Switching the source on smoothly equals averaging the iterates under a window, and needs no
accumulator.

When ``E`` vanishes the coefficients are real, and one real field is enough. Driven by ``Re(c[n] f)`` it settles to
``Re(y exp(-i n theta))``, whose last two steps give ``y``. Its transient is linear only over the reals, which a
flexible solver tolerates. A symmetric ``E`` joins in as a viscosity, since at that frequency ``i u`` equals
``(u- - cos(theta) u) / sin(theta)``. That is stable if ``Gamma`` is the absolute row sum of the imaginary part.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..spectrum.rectangle import Rectangle

MAX_STEPS = 100_000
_LONGEST = 6000  # Steps that a polynomial is lengthened to.
_HEADROOM = 1.01  # Keeps the top of the spectrum off the stability limit.
_RISE = 0.45  # The share of the steps over which the source is switched on. Much less excites modes that linger.
_LOWEST_FREQUENCY = 1e-4  # The least -a / width: a definite operator has no frequency of its own.
_LOWEST_TOP = 0.05  # The least top of the spectrum, over its size. It keeps theta away from pi.
_RISE_POWER = 1.5  # Of the sine that is the window.
_LEAST_PERIODS = 4  # That a polynomial is shortened to. Fewer would not single out the driving frequency.
STEEPEST = np.radians(89.7)  # At a right angle the stretching would be infinite.


class Recurrence(NamedTuple):
    """The terms of ``u+ = source_scale ((centre - i damping - B) u + c f) - memory u-``.

    ``source_scale unit`` is at most 1.
    """

    source_scale: np.ndarray
    memory: np.ndarray
    centre: complex
    damping: np.ndarray
    unit: float


def viscosity(theta: float) -> tuple[float, float]:
    """Return the factors of a real field's step, and of the one before, that stand for ``i`` times it."""
    return -1 / math.tan(theta), 1 / math.sin(theta)


def phasor_weights(theta: float) -> tuple[complex, complex]:
    """Return the factors of a real field's last step, and of the one before, in ``y``."""
    return 1 + 1j / math.tan(theta), -1j / math.sin(theta)


def one_pole(stretch: np.ndarray, theta: float) -> tuple[np.ndarray, np.ndarray]:
    """Return ``b`` and ``a`` of the filter ``w = b v + psi; psi <- a w - b v``, whose response is ``1 / stretch``."""
    t = stretch * (1 - np.exp(1j * theta))
    b = 1 / (t.real - t.imag / math.tan(theta))
    a = -b * t.imag / math.sin(theta)
    is_real = stretch.imag == 0
    return np.where(is_real, 1 / stretch.real, b), np.where(is_real, 1, a)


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
        upper = max(box.re_max, _LOWEST_TOP * size)
        mass = _HEADROOM * (upper - lower) / 4
        theta = box.side * 2 * math.asin(math.sqrt(-lower / (4 * mass)))
        return cls(lower, mass, theta)

    def decay(self, damping: float) -> float:
        """Return the rate at which a uniform ``Gamma`` damps waves, for each step."""
        return abs(damping / (2 * self.mass * math.sin(self.theta)))

    def recurrence(self, damping: np.ndarray, shift: complex = 0) -> Recurrence:
        """Return the coefficients for ``B - shift``. Damping of the wrong sign is left to ``E``."""
        if shift:
            damping = damping + shift.imag
        damping = np.maximum(damping, 0) if self.theta > 0 else np.minimum(damping, 0)

        # gain = 1 / (s + g) and memory = (s - g) / (s + g), in place.
        source_scale = damping * (0.5 / math.sin(self.theta))
        source_scale += self.mass
        np.reciprocal(source_scale, out=source_scale)
        memory = source_scale * (2 * self.mass)
        memory -= 1
        centre = complex(2 * self.mass + self.lower + shift)
        return Recurrence(source_scale, memory, centre, damping, self.mass)


def period(theta: float) -> float:
    """Return the steps in one oscillation, or in one beat with the highest frequency if that is slower."""
    return 2 * math.pi / min(abs(theta), math.pi - abs(theta))


def drive(theta: float, degree: int, length: float = 1, rise: float = _RISE, power: float = _RISE_POWER) -> np.ndarray:
    """Return ``c`` for about ``length`` times ``degree`` steps, phased so that the last iterate approximates ``y``."""
    fewest = min(degree, _LEAST_PERIODS * period(theta))
    most = max(degree, _LONGEST)
    steps = math.ceil(min(most, max(fewest, length * degree)))
    return switched_on(steps, rise, power) * np.exp(1j * theta * np.arange(steps, 0, -1))


def switched_on(steps: int, share: float, power: float = _RISE_POWER) -> np.ndarray:
    """Return a ramp that reaches 1 in a share of the steps."""
    rise = max(1, round(share * steps))
    window = np.sin(np.pi * np.arange(1, rise + 1) / (rise + 1)) ** power
    ramp = np.ones(steps)
    ramp[:rise] = np.cumsum(window) / window.sum()
    return ramp


def drive_factors(source: np.ndarray, parts: int, dtype: np.dtype) -> np.ndarray:
    """Return, by step and part, the factors of ``Re f`` and ``Im f`` in ``c f``, and the other's sign in ``i u``."""
    one = np.ones(len(source))
    real_part = [source.real, -source.imag, -one]
    imag_part = [source.imag, source.real, one]
    return np.ascontiguousarray(np.array([real_part, imag_part][:parts], dtype).transpose(2, 0, 1))
