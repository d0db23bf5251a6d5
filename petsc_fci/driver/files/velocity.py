"""Models on a grid: of the wavespeed, and of anything else."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .access import Limit, reading
from .columns import table_as_volume, without_remarks
from .containers import Wanted, is_container, read_array
from .seismic import commas, read_rsf, read_segy, read_su
from .text import is_text, read_table
from .volume import METRES, Volume

_RAW_SUFFIXES = (".bin", ".raw", ".f32", ".f64", ".rsf@")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv")
_MAX_CONTRAST = 100


@dataclass(frozen=True)
class Layout:
    """What a file may not say about itself, the ``option`` that names its ``variable``, and the memory there is."""

    shape: tuple[int, ...] | None = None
    variable: str | None = None
    byte_order: str = "auto"
    units: str = "auto"
    limit: Limit = Limit()
    option: str = "-variable"


def read_velocity(path: Path, layout: Layout) -> Volume:
    """Return speeds in m/s, with the ``unit`` that they were in."""
    return read_model(path, layout, "speeds")


def read_model(path: Path, layout: Layout, what: str) -> Volume:
    """Return positive numbers in 2D or 3D, with the file's axes."""
    with reading(path, layout.limit) as (source, head):
        volume = _shaped(_read(source, head, path.parent, layout, what == "speeds"), layout, what)
        values = np.ascontiguousarray(volume.values, np.float64)
        if not (values.min() > 0 and values.max() < math.inf):
            index = tuple(map(int, np.unravel_index(np.argmin((values > 0) & np.isfinite(values)), values.shape)))
            raise FCIError(f"{what} must be positive and finite, but the one at index {index} is {values[index]:g}")
        volume = replace(volume, values=values if values.flags.writeable else values.copy())
        return _in_metres(volume, layout.units) if what == "speeds" else volume


def _read(path: Path, head: bytes, home: Path, layout: Layout, speeds: bool) -> Volume:
    suffix, limit = path.suffix.lower(), layout.limit
    if is_container(path, head):
        dimensions = (1, 2, 3) if layout.shape else (2, 3)
        return read_array(
            path, head, Wanted(layout.variable, lambda s: sum(n > 1 for n in s) in dimensions, layout.option, limit)
        )
    if suffix in (".sgy", ".segy", ".su"):
        return (read_su if suffix == ".su" else read_segy)(path, layout.shape, layout.byte_order, limit)
    if suffix == ".rsf":
        return read_rsf(path, home, limit)
    if suffix not in _TEXT_SUFFIXES and (suffix in _RAW_SUFFIXES or not is_text(head) or _fills(path, layout)):
        return Volume(_read_raw(path, layout))
    limit.check((path.stat().st_size // 6,))
    # "1,500" is the same speed whether it means 1.5 km/s or 1500 m/s.
    table, values = read_table(
        path, without_remarks, layout.shape is not None, speeds and layout.units in ("auto", "km/s")
    )
    if layout.shape is not None and values.size == math.prod(layout.shape):
        return Volume(values if values.shape == layout.shape[::-1] else values.ravel())  # Its lines may be wrapped.
    return table_as_volume(table, values, layout.variable)


def _fills(path: Path, layout: Layout) -> bool:
    """Whether a file is raw data whose bytes happen to be printable: the right size for that, and not all digits."""
    right_size = layout.shape is not None and path.stat().st_size in (
        4 * math.prod(layout.shape),
        8 * math.prod(layout.shape),
    )
    return right_size and not set(path.read_bytes()[-64:]) <= set(b"0123456789+-.,;eE \t\r\n")


def _plausible(values: np.ndarray) -> int:
    return int(np.count_nonzero((values > 0.01) & (values < 1e5)))


def _read_raw(path: Path, layout: Layout) -> np.ndarray:
    if layout.shape is None:
        raise FCIError("this is in no format that is known; if it is raw float32 or float64, give -shape")
    count, size = math.prod(layout.shape), path.stat().st_size
    if size not in (4 * count, 8 * count):
        raise FCIError(
            f"it has {size} bytes, but -shape {commas(layout.shape)} takes {4 * count} in float32 "
            f"or {8 * count} in float64"
        )
    layout.limit.check(layout.shape)
    orders = {name: np.memmap(path, f"{mark}f{size // count}", "r") for name, mark in (("little", "<"), ("big", ">"))}
    if layout.byte_order == "auto":
        if min(map(_plausible, orders.values())) == count and (orders["little"] != orders["big"]).any():
            raise FCIError("both byte orders give plausible values: choose with -byte_order little or big")
        values = max(orders.values(), key=_plausible)
    else:
        values = orders[layout.byte_order]
    if size == 8 * count and _plausible(values.view(f"{values.dtype.str[0]}f4")) == 2 * count:
        raise FCIError(
            f"it seems to hold {2 * count} values in float32, twice as many as -shape {commas(layout.shape)}"
        )
    return values


def _shaped(volume: Volume, layout: Layout, what: str) -> Volume:
    array, shape = volume.values, layout.shape
    if array.dtype.kind not in "iuf":
        raise FCIError(f"{what} must be real numbers, not {array.dtype}")
    layout.limit.check(array.shape)
    axes = [axis for axis, length in zip(volume.axes, array.shape, strict=False) if length > 1]
    array = np.squeeze(array.toarray() if hasattr(array, "toarray") else array)
    if shape is not None:
        if array.size != math.prod(shape) or (array.ndim > 1 and array.shape != shape):
            raise FCIError(f"it holds {' x '.join(map(str, array.shape))} values, which is not -shape {commas(shape)}")
        array = np.squeeze(array.reshape(shape))
    if array.ndim not in (2, 3) or not array.size:
        raise FCIError(f"a model has 2 or 3 axes, but this has the shape {array.shape}; a flat list needs -shape")
    return Volume(array, axes if len(axes) == array.ndim else (), volume.unit)


def _in_metres(volume: Volume, units: str) -> Volume:
    speed = volume.values
    low, high = speed.min(), speed.max()
    if high > _MAX_CONTRAST * low:
        raise FCIError(f"speeds run from {low:g} to {high:g}: is it mixing units, or holding coordinates or a header?")
    if units == "auto" and (stated := re.fullmatch(r"\s*(m|km|ft)\s*(/\s*s(ec)?|[ .]s\^?-1)\s*", volume.unit.lower())):
        units = f"{stated[1]}/s"
    if units == "auto":
        if not (high <= 20 or (low >= 50 and high <= 2e4)):
            raise FCIError(f"speeds from {low:g} to {high:g} suggest neither m/s nor km/s: choose with -units")
        units = "km/s" if high <= 20 else "m/s"
    speed *= METRES[units.removesuffix("/s")]
    return replace(volume, unit=units)
