"""An array from a file, with whatever the file says about its axes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import FCIError

METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
_UNIT_NAMES = {"m": "m|meters?|metres?", "km": "km|kilomet(er|re)s?", "ft": "ft|feet|foot"}


def length_unit(text: Any) -> str | None:
    """Return the key in `METRES` that a file's word stands for."""
    word = (text.decode(errors="replace") if isinstance(text, bytes) else str(text)).strip().lower()
    return next((unit for unit, names in _UNIT_NAMES.items() if re.fullmatch(names, word)), None)


@dataclass(frozen=True)
class Axis:
    """A name, the first coordinate and the step in some ``unit``. What a file does not give is None."""

    name: str = ""
    origin: float | None = None
    step: float | None = None
    unit: str | None = None

    @classmethod
    def of(cls, name: str, coordinates: np.ndarray, unit: Any = "") -> "Axis":
        steps = np.diff(coordinates := np.asarray(coordinates, float))
        if not len(steps) or not steps.any():
            return cls(name)
        if np.ptp(steps) > 0.02 * np.abs(steps).max():
            raise FCIError(f"the coordinates along {name or 'an axis'} are not evenly spaced: resample the model")
        if "deg" in str(unit).lower():
            return cls(name)
        return cls(name, float(coordinates[0]), float(steps.mean()), length_unit(unit))

    @property
    def is_depth(self) -> bool:
        return self.name.lower() in ("z", "depth", "elevation", "height")


@dataclass(frozen=True)
class Volume:
    """``axes`` is empty if the file says nothing of them, and so is the ``unit`` of the values."""

    values: Any
    axes: Sequence[Axis] = ()
    unit: str = ""
