"""An array from a file: the choice among several, and whatever the file says about its axes."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import FCIError
from .. import DIM_3D
from .access import Limit
from .labels import VERTICAL, is_stated, length_unit, read_label, remarked_length, remarked_speed

EVEN_STEP_RTOL = 0.02  # Coordinates that were saved with few digits still count as evenly spaced.

_SUITESPARSE_NAMES = ("Problem.A", "Problem/A", "Problem.b", "Problem/b")

COLUMNS = "columns"
_FRAME = ("n", "d", "o")  # The counts, the spacing and the origin, as inversion codes call them.

_UNITS = re.compile(r"((distance|length|coordinate|grid|spatial|vel|velocity|speed|vp|c)_?)?units?", re.IGNORECASE)
_COLUMN_NAMES = re.compile(r"col(umn)?s|col(umn)?_?names|fields|header", re.IGNORECASE)
_SEPARATORS = re.compile(r"[\s,;]+")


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
    doubt
        Why a step that the file has is not taken.
    """

    name: str = ""
    coordinate: str = ""
    unit: str = ""
    origin: float | None = None
    step: float | None = None
    points_down: bool = False
    doubt: str = ""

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


@dataclass(frozen=True)
class Volume:
    """``axes``, and the ``unit`` and the ``name`` of the values, are empty or blank if the file says nothing of them.

    ``beside`` has what else in the file may describe it, and ``notes`` are warnings of what an option has overridden.
    """

    values: Any
    axes: Sequence[Axis] = ()
    unit: str = ""
    name: str = ""
    beside: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Wanted:
    """The array to take: that of this ``name``, which ``option`` gave, or else the only one whose shape ``fits``."""

    name: str | None
    fits: Callable[[tuple[int, ...]], bool]
    option: str
    limit: Limit

    def pick(self, shapes: Mapping[str, Any]) -> str:
        """Return the array's name, given the shapes of all by name."""
        listing = ", ".join(f"{key} {tuple(shape)}" for key, shape in shapes.items()) or "no numeric array"
        if self.name is not None:
            name = self.name.lstrip("/")
            if name not in shapes:
                raise FCIError(f"{self.option} {self.name} is not in the file, which holds {listing}")
            return name
        fitting = [key for key, shape in shapes.items() if self.fits(tuple(shape))]
        preferred = [key for key in fitting if key in _SUITESPARSE_NAMES]
        candidates = preferred or fitting
        if len(candidates) != 1:
            problem = "several arrays fit" if candidates else "no array fits"
            raise FCIError(f"{problem}; it holds {listing}: choose with {self.option}")
        return candidates[0]

    def volume(self, shapes: dict[str, Any], load: Callable[[str], Any], strings: dict | None = None) -> Volume:
        """Return the array with whatever describes it, given the shapes of all arrays and ``strings`` by name."""
        name = self.pick(shapes)
        return Volume(load(name), name=name, beside=telling(shapes | (strings or {}), load))


def strings_in(value: Any) -> list[str]:
    """Return the strings in an attribute or an array, however they are stored."""
    items = np.ravel(value).tolist()
    return [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items]


def telling(shapes: Mapping[str, tuple[int, ...]], load: Callable[[str], Any]) -> dict[str, np.ndarray]:
    """Load those of some named things that could describe an array."""
    found = {}
    for path, shape in shapes.items():
        name = re.split("[/.]", path)[-1]  # It may be in a group of HDF5, or a field of a structure.
        is_coordinate = read_label(name).coordinate and sum(length > 1 for length in shape) == 1
        is_frame = name in _FRAME and math.prod(shape) <= DIM_3D
        if is_coordinate or is_frame or _UNITS.fullmatch(name) or _COLUMN_NAMES.fullmatch(name):
            found[name] = np.asarray(load(path))
    return found


def _texts(volume: Volume, names: re.Pattern) -> list[list[str]]:
    beside = volume.beside.items()
    return [strings_in(value) for name, value in beside if names.fullmatch(name) and value.dtype.kind in "SUO"]


def units_beside(volume: Volume) -> list[str]:
    """Return the strings beside an array, as remarks."""
    return [f"units: {', '.join(strings)}" for strings in _texts(volume, _UNITS)]


def columns_beside(volume: Volume) -> list[str]:
    for strings in _texts(volume, _COLUMN_NAMES):
        return strings if len(strings) > 1 else _SEPARATORS.split("".join(strings).strip())
    return []


def _coordinates_along(volume: Volume, length: int) -> Axis | None:
    """Return the axis that one vector alone gives, if only one axis is so long."""
    vectors = {}
    for name, value in volume.beside.items():
        if value.size == length and value.dtype.kind in "iuf" and read_label(name).coordinate:
            vectors[name] = value.ravel()
    if len(vectors) != 1 or volume.values.shape.count(length) != 1:
        return None
    return Axis.of(*vectors.popitem())


def _framed(volume: Volume, axes: list[Axis]) -> list[Axis]:
    """Return the axes with the steps ``d`` and the origin ``o`` beside an array.

    Julia and MATLAB list the axes in the reverse of HDF5's order. The counts ``n`` tell which order is meant.
    """
    shape = volume.values.shape
    numbers = {name: each.ravel() for name, each in volume.beside.items() if each.dtype.kind in "iuf"}
    counts, steps, origin = (numbers.get(name, np.zeros(len(shape))) for name in _FRAME)
    if any(axis.step for axis in axes) or not steps.all() or {len(steps), len(origin)} - {1, len(shape)}:
        return axes
    frame = np.array([np.broadcast_to(each, len(shape)) for each in (origin, steps)], float).T
    orders = [order for order in (1, -1) if tuple(counts[::order]) == shape]
    if len(orders) != 1 and (frame != frame[::-1]).any():
        return [replace(axis, doubt="its 'd' and 'o' may list the axes in either order") for axis in axes]
    frame = frame[::-1] if orders == [-1] else frame
    return [replace(axis, origin=first, step=step) for axis, (first, step) in zip(axes, frame.tolist(), strict=True)]


def described(volume: Volume) -> Volume:
    """Return a model with what is beside it, wherever it says nothing itself."""
    shape = volume.values.shape
    units = units_beside(volume)
    axes = []
    for axis, length in zip(volume.axes or [Axis()] * len(shape), shape, strict=True):
        if axis.step is None:
            axis = _coordinates_along(volume, length) or axis
        axes.append(axis if axis.unit else replace(axis, unit=remarked_length(units)))
    return replace(volume, axes=_framed(volume, axes), unit=volume.unit or remarked_speed(units))
