"""Models on a grid: of the wavespeed, and of anything else."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .. import MODEL_DIMENSIONS
from .access import UNLIMITED, Limit, reading
from .containers import is_container, read_array
from .labels import is_stated, metres_per_second
from .seismic import is_printable_raw, is_segy, read_raw, read_rsf, read_segy, read_su
from .table_values import read_table
from .text import is_text
from .text_models import table_as_volume, with_remarked_unit, without_words
from .volume import Volume, Wanted, as_dense, commas, described

SPEED_UNITS = ("m/s", "km/s", "ft/s")

_RAW_SUFFIXES = (".bin", ".raw", ".f32", ".f64", ".rsf@")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv")
_TEXT_BYTES_PER_VALUE = 6  # A short number and its separator, to estimate the values in a table from its size.

_MAX_CONTRAST = 100  # A wider range of speeds is more likely a mistake than a medium.
# The speeds of sound in gases, liquids and solids lie within these, so their size shows their unit.
_MAX_KM_PER_SECOND = 20
_MIN_METRES_PER_SECOND = 50
_MAX_METRES_PER_SECOND = 2e4
_NO_SPEED = re.compile(r"rho|dens(ity)?|slow(ness)?|q[ps]?|quality|impedance", re.IGNORECASE)

# In s/km or its square, the slowness of any liquid or solid is below the first of these. In s/m it is below the second.
_MAX_SLOWNESS = 1
_MIN_KM_PER_SECOND = 0.02
_SLOWNESS = re.compile(r"(.*[/.])?(m\d?|m_?(true|init)|s2?|.*slow.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """What a file may not say about itself, the ``option`` that names its ``variable``, and the memory there is."""

    shape: tuple[int, ...] | None = None
    variable: str | None = None
    byte_order: str = "auto"
    units: str = "auto"
    limit: Limit = UNLIMITED
    option: str = "-variable"


def read_velocity(path: Path, layout: Layout) -> Volume:
    """Return speeds in m/s, with the ``unit`` that they were in."""
    # "1,500" is the same speed whether it means 1.5 km/s or 1500 m/s.
    decimal_commas = layout.units in ("auto", "km/s")
    with reading(path, layout.limit) as (source, head):
        volume = _read(source, head, path.parent, layout, decimal_commas)
        if layout.variable is None and _NO_SPEED.fullmatch(volume.name):
            raise FCIError(f"it holds {volume.name}, and no speeds; if they are, say {layout.option} {volume.name}")
        volume = _as_model(volume, layout, "speeds")
        return _in_metres_per_second(volume, layout.units)


def read_model(path: Path, layout: Layout, what: str, may_be_infinite: bool = False) -> Volume:
    """Return positive numbers in 2D or 3D, with the file's axes. Messages call them ``what``."""
    with reading(path, layout.limit) as (source, head):
        volume = _read(source, head, path.parent, layout, decimal_commas=False)
        return _as_model(volume, layout, what, may_be_infinite)


def _read(path: Path, head: bytes, home: Path, layout: Layout, decimal_commas: bool) -> Volume:
    """Read a file by its format. ``home`` is the folder that the user's file is in, even if this is a copy."""
    suffix = path.suffix.lower()
    if is_container(path, head):
        return described(read_array(path, head, _wanted(layout)))
    if is_segy(path, head):
        return read_segy(path, layout.shape, layout.byte_order, layout.limit)
    if suffix == ".su":
        return read_su(path, layout.shape, layout.byte_order, layout.limit)
    if suffix == ".rsf":
        return read_rsf(path, home, layout.limit)
    if _is_raw(path, head, layout):
        return Volume(read_raw(path, layout.shape, layout.byte_order, layout.limit))
    return _read_text(path, layout, decimal_commas)


def _is_raw(path: Path, head: bytes, layout: Layout) -> bool:
    suffix = path.suffix.lower()
    if suffix in _TEXT_SUFFIXES:
        return False
    return suffix in _RAW_SUFFIXES or not is_text(head) or is_printable_raw(path, layout.shape)


def _wanted(layout: Layout) -> Wanted:
    dimensions = (1, *MODEL_DIMENSIONS) if layout.shape else MODEL_DIMENSIONS

    def fits(shape: tuple[int, ...]) -> bool:
        long_axes = [length for length in shape if length > 1]
        return len(long_axes) in dimensions

    return Wanted(layout.variable, fits, layout.option, layout.limit)


def _read_text(path: Path, layout: Layout, decimal_commas: bool) -> Volume:
    shape = layout.shape
    layout.limit.check((path.stat().st_size // _TEXT_BYTES_PER_VALUE,))
    table, values = read_table(path, without_words, ragged=shape is not None, decimal_commas=decimal_commas)
    if shape is None or values.size != math.prod(shape):
        return table_as_volume(table, values, _wanted(layout))
    is_wrapped = values.shape != shape[::-1]
    return with_remarked_unit(Volume(values.ravel() if is_wrapped else values), table)


def _as_model(volume: Volume, layout: Layout, what: str, may_be_infinite: bool = False) -> Volume:
    """Return a writable array of positive doubles in 2D or 3D."""
    volume = _shaped(volume, layout, what)
    values = np.ascontiguousarray(volume.values, np.float64)
    if not (values.min() > 0 and (may_be_infinite or values.max() < math.inf)):
        valid = (values > 0) & (may_be_infinite | np.isfinite(values))
        first_invalid = np.unravel_index(np.argmin(valid), values.shape)
        index = tuple(map(int, first_invalid))
        demand = "positive" if may_be_infinite else "positive and finite"
        raise FCIError(f"{what} must be {demand}, but the one at index {index} is {values[index]:g}")
    if not values.flags.writeable:
        values = values.copy()
    return replace(volume, values=values)


def _shaped(volume: Volume, layout: Layout, what: str) -> Volume:
    """Drop the axes of one sample, and apply ``-shape``."""
    array = volume.values
    shape = layout.shape
    if array.dtype.kind not in "iuf":
        raise FCIError(f"{what} must be real numbers, not {array.dtype}")
    layout.limit.check(array.shape)
    axes = [axis for axis, length in zip(volume.axes, array.shape, strict=False) if length > 1]
    array = np.squeeze(as_dense(array))
    if shape is not None:
        shaped_otherwise = array.ndim > 1 and array.shape != shape
        if array.size != math.prod(shape) or shaped_otherwise:
            raise FCIError(f"it holds {' x '.join(map(str, array.shape))} values, which is not -shape {commas(shape)}")
        array = np.squeeze(array.reshape(shape))
    if array.ndim not in MODEL_DIMENSIONS or not array.size:
        raise FCIError(f"a model has 2 or 3 axes, but this has the shape {array.shape}; a flat list needs -shape")
    return replace(volume, values=array, axes=axes if len(axes) == array.ndim else ())


def _speed_unit(stated: str, low: float, high: float) -> str:
    """Return the unit that the file states, or else the one that the range of its speeds suggests."""
    if is_stated(stated):
        size = metres_per_second(stated)
        if size is None:
            raise FCIError(f"its values are in {stated}, which is no known unit of speed: choose with -units")
        return next((unit for unit in SPEED_UNITS if metres_per_second(unit) == size), stated)
    if high <= _MAX_KM_PER_SECOND:
        return "km/s"
    if low >= _MIN_METRES_PER_SECOND and high <= _MAX_METRES_PER_SECOND:
        return "m/s"
    raise FCIError(f"speeds from {low:g} to {high:g} suggest neither m/s nor km/s: choose with -units")


def _in_metres_per_second(volume: Volume, units: str) -> Volume:
    speed = volume.values
    low = speed.min()
    high = speed.max()
    if high > _MAX_CONTRAST * low:
        raise FCIError(f"speeds run from {low:g} to {high:g}: is it mixing units, or holding coordinates or a header?")
    if units == "auto":
        units = _speed_unit(volume.unit, low, high)
        if high < _MAX_SLOWNESS and not is_stated(volume.unit):
            doubt = f"values of {low:g} to {high:g} look like a slowness or its square"
            if high < _MIN_KM_PER_SECOND or _SLOWNESS.fullmatch(volume.name):
                raise FCIError(f"its {doubt}: save the speeds instead, or if these are speeds, say -units")
            volume = replace(volume, notes=(f"{doubt}, but are taken for speeds in km/s",))
    elif is_stated(volume.unit) and metres_per_second(volume.unit) != metres_per_second(units):
        volume = replace(volume, notes=(f"-units {units} overrides the file's own, {volume.unit}",))
    speed *= metres_per_second(units)
    return replace(volume, unit=units)
