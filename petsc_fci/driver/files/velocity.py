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
from .labels import IMPERIAL, is_stated, length_unit, metres_per_second
from .raw import is_printable_raw, read_raw, read_rsf
from .segy import is_segy, read_segy, read_su
from .text import is_text
from .text_models import read_text_model
from .volume import Axis, Volume, Wanted, as_dense, commas, described

SPEED_UNITS = ("m/s", "km/s", "ft/s", "kft/s")

_RAW_SUFFIXES = (".bin", ".raw", ".f32", ".f64", ".rsf@")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv")

_MAX_CONTRAST = 100  # A wider range of speeds is more likely a mistake than a medium.
_NO_SPEED = re.compile(r"rho|dens(ity)?|.*slow.*|q[ps]?|quality|impedance", re.IGNORECASE)

# The least median and the highest speed that are usual. Below lie slownesses, in s/km and us/ft, and above lie feet.
_USUAL_SPEEDS = {"km/s": (1, 9), "m/s": (250, 9000)}
_WATER_IN_FEET = 4500  # A model with nothing slower, in metres or in thousands of them, may be in feet.


@dataclass(frozen=True)
class ModelLayout:
    """What a file may not say about itself, the ``option`` that names its ``variable``, and the memory there is."""

    shape: tuple[int, ...] | None = None
    variable: str | None = None
    byte_order: str = "auto"
    units: str = "auto"
    distance_units: str = "m"
    limit: Limit = UNLIMITED
    option: str = "-variable"


def read_velocity(path: Path, layout: ModelLayout) -> Volume:
    """Return speeds in m/s, with the ``unit`` that they were in."""
    # "1,500" is the same speed whether it means 1.5 km/s or 1500 m/s.
    decimal_commas = layout.units in ("auto", "km/s")
    with reading(path, layout.limit) as source:
        volume = _read(source, path.parent, layout, decimal_commas)
        if layout.variable is None and _NO_SPEED.fullmatch(volume.name):
            raise FCIError(f"it holds {volume.name}, and no speeds; if they are, say {layout.option} {volume.name}")
        volume = _as_model(volume, layout, "speeds")
        return _in_metres_per_second(volume, layout)


def read_model(path: Path, layout: ModelLayout, what: str, may_be_infinite: bool = False) -> Volume:
    """Return positive numbers in 2D or 3D, with the file's axes. Messages call them ``what``."""
    with reading(path, layout.limit) as source:
        volume = _read(source, path.parent, layout, decimal_commas=False)
        return _as_model(volume, layout, what, may_be_infinite)


def _read(path: Path, home: Path, layout: ModelLayout, decimal_commas: bool) -> Volume:
    """Read a file by its format. ``home`` is the folder that the user's file is in, even if this is a copy."""
    suffix = path.suffix.lower()
    shape = layout.shape
    dimensions = (1, *MODEL_DIMENSIONS) if shape else MODEL_DIMENSIONS
    wanted = Wanted(layout.variable, lambda sizes: sum(n > 1 for n in sizes) in dimensions, layout.option, layout.limit)
    if is_container(path):
        return described(read_array(path, wanted))
    if is_segy(path):
        return read_segy(path, shape, layout.limit)
    if suffix == ".su":
        return read_su(path, shape, layout.byte_order, layout.limit)
    if suffix == ".rsf":
        return read_rsf(path, home, layout.limit)
    if suffix in _RAW_SUFFIXES or (
        suffix not in _TEXT_SUFFIXES and (is_printable_raw(path, shape) or not is_text(path))
    ):
        return Volume(read_raw(path, shape, layout.byte_order, layout.limit))
    return read_text_model(path, wanted, shape, decimal_commas)


def _as_model(volume: Volume, layout: ModelLayout, what: str, may_be_infinite: bool = False) -> Volume:
    """Return a writable array of positive doubles in 2D or 3D."""
    volume = _shaped(volume, layout, what)
    values = np.require(volume.values, np.float64, ["C", "W", "E"])
    valid = (values > 0) & (may_be_infinite | np.isfinite(values))
    if not valid.all():
        index = tuple(map(int, np.unravel_index(np.argmin(valid), values.shape)))
        demand = "positive" if may_be_infinite else "positive and finite"
        raise FCIError(f"{what} must be {demand}, but the one at index {index} is {values[index]:g}")
    return replace(volume, values=values)


def _shaped(volume: Volume, layout: ModelLayout, what: str) -> Volume:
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
    return replace(volume, values=array, axes=axes if len(axes) == array.ndim else [Axis()] * array.ndim)


def _evident_unit(volume: Volume, distance_units: str) -> str:
    """Return the unit of speeds that state none, if no other is plausible."""
    low = volume.values.min()
    high = volume.values.max()
    has_feet = {length_unit(axis.unit or distance_units) for axis in volume.axes} & IMPERIAL
    doubt = "could be a slowness, or in another unit than m/s and km/s"
    for unit, (least, most) in _USUAL_SPEEDS.items():
        if high <= most and np.median(volume.values) >= least:
            if not has_feet and low * metres_per_second(unit) <= _WATER_IN_FEET:
                return unit
            doubt = "could be in metres or in feet"
    raise FCIError(f"its values, of {low:g} to {high:g}, {doubt}: say -units, if they are speeds")


def _in_metres_per_second(volume: Volume, layout: ModelLayout) -> Volume:
    speed = volume.values
    if speed.max() > _MAX_CONTRAST * speed.min():
        raise FCIError(f"speeds run from {speed.min():g} to {speed.max():g}: is it mixing units, or holding a header?")
    stated = volume.unit if is_stated(volume.unit) else ""
    unit = (stated or _evident_unit(volume, layout.distance_units)) if layout.units == "auto" else layout.units
    size = metres_per_second(unit)
    if size is None:
        raise FCIError(f"its values are in {stated}, which is no known unit of speed: choose with -units")
    speed *= size
    is_overridden = stated and metres_per_second(stated) != size
    notes = (f"-units {unit} overrides the file's own, {stated}",) if is_overridden else ()
    return replace(volume, unit=unit, notes=notes)
