"""An array from a file, with whatever the file says about its axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import FCIError
from .labels import VERTICAL, read_label
from .units import is_stated, length_unit

EVEN_STEP_RTOL = 0.02  # Coordinates that were saved with few digits still count as evenly spaced.


def as_dense(array: Any) -> Any:
    return array.toarray() if hasattr(array, "toarray") else array


def commas(shape: Sequence[int]) -> str:
    """Return a shape as ``-shape`` takes it."""
    return ",".join(map(str, shape))


def even_step(values: Any) -> float:
    """Return the step by which some numbers go on, or 0 if they do not go on evenly."""
    steps = np.diff(values)
    if not len(steps) or not np.ptp(steps) <= EVEN_STEP_RTOL * np.abs(steps).max():
        return 0.0
    return float(steps.mean())


@dataclass(frozen=True)
class Axis:
    """What a file says of one. The ``origin`` and the ``step`` are None if it does not give them.

    Attributes
    ----------
    name, unit
        As the file spells them.
    coordinate
        What the name or an attribute makes it, as in a `Label`.
    points_down
        Whether an attribute says that its coordinates grow downwards.
    """

    name: str = ""
    coordinate: str = ""
    unit: str = ""
    origin: float | None = None
    step: float | None = None
    points_down: bool = False

    @classmethod
    def named(cls, name: str, unit: str = "", origin: float | None = None, step: float | None = None) -> "Axis":
        """Return the axis whose name is read as a label. A ``unit`` in it must agree with one that is given apart."""
        label = read_label(name)
        stated = [each for each in (unit, label.unit) if is_stated(each)]
        if len({length_unit(each) for each in stated} - {None}) > 1:
            raise FCIError(f"its axis {name} has the unit {unit}: keep one of the two")
        return cls(name, label.coordinate, stated[0] if stated else "", origin, step)

    @classmethod
    def of(cls, name: str, coordinates: np.ndarray, unit: str = "") -> "Axis":
        """Return the axis that has these coordinates."""
        coordinates = np.asarray(coordinates, float)
        if not np.diff(coordinates).any():
            return cls.named(name, unit)
        step = even_step(coordinates)
        if not step:
            raise FCIError(f"the coordinates along {name or 'an axis'} are not evenly spaced: resample the model")
        return cls.named(name, unit, float(coordinates[0]), step)

    @property
    def is_vertical(self) -> bool:
        return self.coordinate in VERTICAL

    def __str__(self) -> str:
        return f"axis {self.name}" if self.name else "unnamed axis"


def if_telling(axes: Sequence[Axis]) -> Sequence[Axis]:
    """Return no axes if nothing is known of any."""
    return axes if any(axis != Axis() for axis in axes) else ()


@dataclass(frozen=True)
class Volume:
    """``axes`` is empty if the file says nothing of them, and so are the ``unit`` and the ``name`` of the values.

    ``beside`` has what else in the file may describe it, and ``notes`` are warnings of what an option has overridden.
    """

    values: Any
    axes: Sequence[Axis] = ()
    unit: str = ""
    name: str = ""
    beside: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
