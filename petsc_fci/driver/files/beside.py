"""What a file holds beside an array and may say of it: vectors of coordinates, units, and the names of columns."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .labels import read_label
from .remarks import remarked_length, remarked_speed
from .volume import Axis, Volume, if_telling

COLUMNS = "columns"

_UNITS = re.compile(r"((distance|length|coordinate|grid|spatial|vel|velocity|speed|vp|c)_?)?units?", re.IGNORECASE)
_COLUMN_NAMES = re.compile(r"col(umn)?s|col(umn)?_?names|fields|header", re.IGNORECASE)
_SEPARATORS = re.compile(r"[\s,;]+")


def strings_in(value: Any) -> list[str]:
    """Return those in an attribute or an array, however they are stored."""
    items = np.ravel(value).tolist()
    return [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items]


def _last_part(name: str) -> str:
    """A name may be a path in HDF5, or that of a field of a structure."""
    return re.split("[/.]", name)[-1]


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(length > 1 for length in shape) == 1


def telling(shapes: Mapping[str, tuple[int, ...]], load: Callable[[str], Any]) -> dict[str, np.ndarray]:
    """Load those of some named things that could describe an array."""
    found = {}
    for path, shape in shapes.items():
        name = _last_part(path)
        is_coordinate = read_label(name).coordinate and _is_vector(shape)
        if is_coordinate or _UNITS.fullmatch(name) or _COLUMN_NAMES.fullmatch(name):
            found[name] = np.asarray(load(path))
    return found


def _texts(volume: Volume, names: re.Pattern) -> list[list[str]]:
    beside = volume.beside.items()
    return [strings_in(value) for name, value in beside if names.fullmatch(name) and value.dtype.kind in "SUO"]


def units_beside(volume: Volume) -> list[str]:
    """Return them as remarks."""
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


def described(volume: Volume) -> Volume:
    """Return a model with what is beside it, wherever it says nothing itself."""
    shape = volume.values.shape
    units = units_beside(volume)
    axes = []
    for axis, length in zip(volume.axes or [Axis()] * len(shape), shape, strict=True):
        if axis.step is None:
            axis = _coordinates_along(volume, length) or axis
        axes.append(axis if axis.unit else replace(axis, unit=remarked_length(units)))
    return replace(volume, axes=if_telling(axes), unit=volume.unit or remarked_speed(units))
