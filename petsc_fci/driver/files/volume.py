"""An array from a file, with whatever the file says about its axes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import FCIError

METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
EVEN_STEP_RTOL = 0.02  # Coordinates that were saved with few digits still count as evenly spaced.

_UNIT_NAMES = {"m": "m|meters?|metres?", "km": "km|kilomet(er|re)s?", "ft": "ft|feet|foot"}
_UPWARD_NAMES = ("elevation", "height")
_VERTICAL_NAMES = ("z", "depth", *_UPWARD_NAMES)


def attribute_text(value: Any) -> str:
    """Return what a file gives as bytes, as a string, or not at all."""
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value)


def length_unit(text: Any) -> str | None:
    """Return the key in `METRES` that a file's word stands for."""
    word = attribute_text(text).strip().lower()
    for unit, names in _UNIT_NAMES.items():
        if re.fullmatch(names, word):
            return unit
    return None


def as_dense(array: Any) -> Any:
    return array.toarray() if hasattr(array, "toarray") else array


def commas(shape: Sequence[int]) -> str:
    """Return a shape as ``-shape`` takes it."""
    return ",".join(map(str, shape))


@dataclass(frozen=True)
class Axis:
    """A name, the first coordinate and the step in some ``unit``. What a file does not give is None."""

    name: str = ""
    origin: float | None = None
    step: float | None = None
    unit: str | None = None

    @classmethod
    def of(cls, name: str, coordinates: np.ndarray, unit: Any = "") -> "Axis":
        """Return the axis that has these coordinates. Degrees give no step."""
        coordinates = np.asarray(coordinates, float)
        steps = np.diff(coordinates)
        if not steps.any():
            return cls(name)
        if np.ptp(steps) > EVEN_STEP_RTOL * np.abs(steps).max():
            raise FCIError(f"the coordinates along {name or 'an axis'} are not evenly spaced: resample the model")
        if "deg" in str(unit).lower():
            return cls(name)
        return cls(name, float(coordinates[0]), float(steps.mean()), length_unit(unit))

    @property
    def is_vertical(self) -> bool:
        return self.name.lower() in _VERTICAL_NAMES

    def may_point_up(self, samples: int) -> bool:
        """Whether the name or the coordinates suggest heights and not depths."""
        if self.step is None or self.origin is None:
            return False
        last = self.origin + self.step * (samples - 1)
        return self.step < 0 or last <= 0 or self.name.lower() in _UPWARD_NAMES


@dataclass(frozen=True)
class Volume:
    """``axes`` is empty if the file says nothing of them, and so is the ``unit`` of the values."""

    values: Any
    axes: Sequence[Axis] = ()
    unit: str = ""
