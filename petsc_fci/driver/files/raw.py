"""Raw numbers: with no header, or with Madagascar's."""

import math
import os
import re
from itertools import permutations
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .access import Limit, inputs
from .labels import read_label
from .volume import Axis, Volume, commas

BYTE_ORDERS = {"little": "<", "big": ">"}

_SINGLE_BYTES = 4
_DOUBLE_BYTES = 8

# A speed, a density or a Q lies between these in any usual unit. With its bytes swapped it seldom does.
_MIN_PLAUSIBLE = 0.01
_MAX_PLAUSIBLE = 1e5

_SCRAMBLED = 3  # Times the second differences that another order of the axes has.
_BEND_POINTS = 3  # Of a second difference.
_FLAT = 1e-4  # Of the range of the values. Smaller differences are rounding.
_ORDER_SAMPLE = 10**7  # About how many values are looked at for that.

_TAIL_BYTES = 64  # A text table has its titles at the top, so its end shows that it is made of digits.
_NUMERIC_TEXT = frozenset(b"0123456789+-.,;eE \t\r\n")

_RSF_TYPES = {"float": "f4", "double": "f8", "int": "i4", "short": "i2"}
_RSF_AXES = range(1, 10)
_RSF_END_OF_HEADER = b"\x0c\x0c\x04"
_RSF_MAX_HEADER_BYTES = 2**20  # Spares reading the data, where that follows.
_RSF_KEY = re.compile(r"(\w+)=(\"[^\"]*\"|'[^']*'|\S+)")


def count_plausible(values: np.ndarray) -> int:
    """Return how many values could belong to a model."""
    return int(np.count_nonzero((values > _MIN_PLAUSIBLE) & (values < _MAX_PLAUSIBLE)))


def _has_raw_size(path: Path, shape: tuple[int, ...]) -> bool:
    count = math.prod(shape)
    return path.stat().st_size in (_SINGLE_BYTES * count, _DOUBLE_BYTES * count)


def is_printable_raw(path: Path, shape: tuple[int, ...] | None) -> bool:
    """Whether a file is raw data whose bytes happen to be printable: the right size for that, and not all digits."""
    if shape is None or not _has_raw_size(path, shape):
        return False
    return not _NUMERIC_TEXT.issuperset(path.read_bytes()[-_TAIL_BYTES:])


def _in_plausible_order(little: np.ndarray, big: np.ndarray) -> np.ndarray:
    if count_plausible(little) == count_plausible(big) == len(little) and (little != big).any():
        raise FCIError("both byte orders give plausible values: choose with -byte_order little or big")
    return max(little, big, key=count_plausible)


def _refuse_other_order(values: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuse a shape that scrambles a model which is smooth in another order of the same lengths.

    Flat layers get smoother by the point if they are stretched, and by the line if they are squeezed. So both must.
    """

    def roughness(order: tuple[int, ...]) -> np.ndarray:
        planes = values.reshape(order)[: _ORDER_SAMPLE // math.prod(order[1:]) + _BEND_POINTS].astype(float)
        axes = [axis for axis, length in enumerate(order) if length >= _BEND_POINTS]
        bends = np.array([np.abs(np.diff(planes, 2, axis)).mean() for axis in axes])
        return np.array([bends.sum(), bends @ np.take(order, axes)]) + _FLAT * np.ptp(planes)

    best = min(permutations(shape), key=lambda order: roughness(order).prod())
    if (roughness(shape) > _SCRAMBLED * roughness(best)).all():
        raise FCIError(
            f"it is far smoother as -shape {commas(best)}, whose last axis runs fastest; if that one is depth, add "
            f"-depth_axis last. If -shape {commas(shape)} is right, save the model as .npy"
        )


def read_raw(path: Path, shape: tuple[int, ...] | None, byte_order: str, limit: Limit) -> np.ndarray:
    """Return the values as a flat array. The file's size shows their precision."""
    if shape is None:
        raise FCIError("this is in no format that is known; if it is raw float32 or float64, give -shape")
    count = math.prod(shape)
    size = path.stat().st_size
    if not _has_raw_size(path, shape):
        raise FCIError(
            f"it has {size} bytes, but -shape {commas(shape)} takes {_SINGLE_BYTES * count} in float32 "
            f"or {_DOUBLE_BYTES * count} in float64"
        )
    limit.check(shape)
    value_bytes = size // count
    readings = {name: np.memmap(path, f"{mark}f{value_bytes}", "r") for name, mark in BYTE_ORDERS.items()}
    values = _in_plausible_order(**readings) if byte_order == "auto" else readings[byte_order]
    if value_bytes == _DOUBLE_BYTES and count_plausible(values.view(f"{values.dtype.byteorder}f4")) == 2 * count:
        raise FCIError(f"it seems to hold {2 * count} values in float32, twice as many as -shape {commas(shape)}")
    _refuse_other_order(values, shape)
    return values


def _rsf_data_file(named: Path, home: Path) -> Path:
    """Find the data where the header says, beside the header, or in Madagascar's ``DATAPATH``."""
    datapath = Path(os.environ.get("DATAPATH", "."))
    for place in (home / named, home / named.name, datapath / named.name):
        if place.is_file():
            inputs.add(place)
            return place
    raise FCIError(f"its data should be in {named}, which is neither there nor beside it")


def _rsf_values(source: Path, start: int, data_format: str) -> np.ndarray:
    form, _, kind = data_format.partition("_")
    if kind not in _RSF_TYPES:
        raise FCIError(f"data_format={data_format} does not hold real numbers")
    if form == "ascii":
        return np.array(source.read_bytes()[start:].split(), float)
    mark = ">" if form == "xdr" else "="
    return np.memmap(source, mark + _RSF_TYPES[kind], "r", start)


def _rsf_axis(keys: dict[str, str], number: int) -> Axis:
    return Axis.named(
        name=keys.get(f"label{number}", ""),
        origin=float(keys.get(f"o{number}", 0)),
        step=float(keys.get(f"d{number}", 0)) or None,
        unit=keys.get(f"unit{number}", ""),
    )


def read_rsf(path: Path, home: Path, limit: Limit) -> Volume:
    """The header lists ``key=value``, of which the last counts. The data follows, or is in a file that it names."""
    with path.open("rb") as file:
        header, end_mark, _ = file.read(_RSF_MAX_HEADER_BYTES).partition(_RSF_END_OF_HEADER)
    keys = {key: value.strip("\"'") for key, value in _RSF_KEY.findall(os.fsdecode(header))}
    if "n1" not in keys or not (end_mark or "in" in keys):
        raise FCIError("this is no RSF header: it needs n1= and in=")
    numbers = [number for number in _RSF_AXES if int(keys.get(f"n{number}", 1)) > 1]
    shape = tuple(int(keys[f"n{number}"]) for number in numbers)
    limit.check(shape)
    source = path if end_mark else _rsf_data_file(Path(keys["in"]), home)
    values = _rsf_values(source, len(header + end_mark) if end_mark else 0, keys.get("data_format", "native_float"))
    if len(values) != math.prod(shape):
        raise FCIError(f"truncated or damaged: {source.name} has {len(values)} values, not {commas(shape)}")
    axes = [_rsf_axis(keys, number) for number in numbers]
    label = read_label(keys.get("label", ""))
    return Volume(values.reshape(shape, order="F"), axes, keys.get("unit") or label.unit, label.stem)
