"""The formats of seismic processing: raw floats, SEG-Y, Seismic Unix and Madagascar's RSF. A trace runs along depth."""

import math
import os
import re
from itertools import permutations
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .. import DIM_3D
from .access import Limit, import_extra
from .text import decode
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

_SEGY_FORMAT_OFFSET = 3224  # Of the two bytes that give the sample format.
_SEGY_FEET = 2
_SEGY_SAMPLES_OFFSET = 3220  # Of the two bytes that count the samples of a trace.
_SEGY_HEADER_BYTES = 3600
_SEGY_TEXT_BYTES = 3200  # Of each extended header.
_SEGY_SAMPLE_BYTES = {1: 4, 2: 4, 3: 2, 5: 4, 6: 8, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8, 16: 1}  # By the format's code.

# In the header of each trace of Seismic Unix.
_SU_HEADER_BYTES = 240
_SU_SAMPLE_COUNT = slice(114, 116)
_SU_AXES = slice(180, 196)  # d1, f1, d2, f2
_SU_SAMPLE_BYTES = 4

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
    plausible_little = count_plausible(little)
    plausible_big = count_plausible(big)
    if plausible_little == plausible_big == len(little) and (little != big).any():
        raise FCIError("both byte orders give plausible values: choose with -byte_order little or big")
    return big if plausible_big > plausible_little else little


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
    if value_bytes == _DOUBLE_BYTES:
        mark = values.dtype.str[0]
        singles = values.view(f"{mark}f4")
        if count_plausible(singles) == len(singles):
            raise FCIError(
                f"it seems to hold {len(singles)} values in float32, twice as many as -shape {commas(shape)}"
            )
    _refuse_other_order(values, shape)
    return values


def _as_cube(traces: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    count, samples = traces.shape
    if shape[0] != samples or shape[1] * shape[2] != count:
        raise FCIError(f"it has {count} traces of {samples} samples, not -shape {commas(shape)}")
    return traces.T.reshape(shape)


def is_segy(path: Path, head: bytes) -> bool:
    """Whether a file has that suffix, or a header by which the rest is a whole number of traces."""
    for order in BYTE_ORDERS if len(head) > _SEGY_HEADER_BYTES else ():
        samples, _, code = np.frombuffer(head, f"{BYTE_ORDERS[order]}u2", 3, _SEGY_SAMPLES_OFFSET).tolist()
        trace_bytes = _SU_HEADER_BYTES + samples * _SEGY_SAMPLE_BYTES.get(code, 0)
        rests = path.stat().st_size - _SEGY_HEADER_BYTES - _SEGY_TEXT_BYTES * np.arange(3)
        if trace_bytes > _SU_HEADER_BYTES and (rests[rests > 0] % trace_bytes == 0).any():
            return True
    return path.suffix.lower() in (".sgy", ".segy")


def _segy_byte_order(path: Path) -> str:
    """The sample format is a small number, so its first byte is zero if the file is big-endian."""
    with path.open("rb") as file:
        file.seek(_SEGY_FORMAT_OFFSET)
        return "big" if file.read(1) == b"\0" else "little"


def read_segy(path: Path, shape: tuple[int, ...] | None, byte_order: str, limit: Limit) -> Volume:
    """The headers of this format have no agreed place for a step in depth, so they give no spacing."""
    segyio = import_extra("segyio", "files", "a SEG-Y file")
    if byte_order == "auto":
        byte_order = _segy_byte_order(path)
    with segyio.open(str(path), ignore_geometry=True, endian=byte_order) as file:
        limit.check((file.tracecount, len(file.samples)))
        traces = np.atleast_2d(file.trace.raw[:])
        if traces.dtype.kind != "f":
            traces = np.ldexp(
                traces.astype(float), -file.attributes(segyio.TraceField.TraceWeightingFactor)[:][:, None]
            )
        in_feet = file.bin[segyio.BinField.MeasurementSystem] == _SEGY_FEET
        inlines, rows = np.unique(file.attributes(segyio.su.iline)[:], return_inverse=True)
        crosslines, columns = np.unique(file.attributes(segyio.su.xline)[:], return_inverse=True)
    unit = "the measurement system of feet" if in_feet else ""  # It need not hold for the samples.
    count, samples = traces.shape
    on_one_line = min(len(inlines), len(crosslines)) == 1
    on_a_diagonal = len(inlines) == len(crosslines) == count
    if on_one_line and shape is not None and len(shape) == DIM_3D:
        return Volume(_as_cube(traces, shape), unit=unit)
    for name, numbers in (("inline", inlines), ("crossline", crosslines)):
        steps = np.diff(numbers)
        if not on_a_diagonal and len(steps) and steps.max() > steps.min():
            raise FCIError(f"there is a gap in its {name}s after {numbers[steps.argmax()]}: resample the model evenly")
    if on_one_line or on_a_diagonal:
        return Volume(traces.T, unit=unit)
    places = set(zip(rows, columns, strict=True))
    if len(places) != count or len(inlines) * len(crosslines) != count:
        raise FCIError(f"its {count} traces do not fill {len(inlines)} inlines by {len(crosslines)} crosslines")
    cube = np.empty((samples, len(inlines), len(crosslines)), traces.dtype)
    cube[:, rows, columns] = traces.T
    return Volume(cube, unit=unit)


def _su_traces(data: np.ndarray, mark: str) -> np.ndarray | None:
    """Return the samples in one byte order, if that makes the file a whole number of traces of the same length."""
    if len(data) <= _SU_HEADER_BYTES:
        return None
    samples = int(data[_SU_SAMPLE_COUNT].view(f"{mark}u2")[0])
    trace_bytes = _SU_HEADER_BYTES + _SU_SAMPLE_BYTES * samples
    if samples == 0 or len(data) % trace_bytes:
        return None
    records = data.reshape(-1, trace_bytes)
    if (records[:, _SU_SAMPLE_COUNT] != data[_SU_SAMPLE_COUNT]).any():
        return None
    return records[:, _SU_HEADER_BYTES:].view(f"{mark}f4")


def read_su(path: Path, shape: tuple[int, ...] | None, byte_order: str, limit: Limit) -> Volume:
    """If both byte orders fit the file's length, the values of the first trace decide."""
    data = np.memmap(path, np.uint8, "r")
    marks = list(BYTE_ORDERS.values()) if byte_order == "auto" else [BYTE_ORDERS[byte_order]]
    readings = [_su_traces(data, mark) for mark in marks]
    possible = [reading for reading in readings if reading is not None]
    if not possible:
        raise FCIError("truncated or damaged: its length is no whole number of Seismic Unix traces")
    traces = max(possible, key=lambda reading: count_plausible(reading[0]))
    limit.check(traces.shape)
    if shape is not None and len(shape) == DIM_3D:
        return Volume(_as_cube(traces, shape))
    d1, f1, d2, f2 = data[_SU_AXES].view(traces.dtype).tolist()
    if d1 > 0 and d2 > 0:
        return Volume(traces.T, [Axis(origin=f1, step=d1), Axis(origin=f2, step=d2)])
    return Volume(traces.T)


def _rsf_data_file(named: Path, home: Path) -> Path:
    """Find the data where the header says, beside the header, or in Madagascar's ``DATAPATH``."""
    datapath = Path(os.environ.get("DATAPATH", "."))
    for place in (home / named, home / named.name, datapath / named.name):
        if place.is_file():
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
    keys = {key: value.strip("\"'") for key, value in _RSF_KEY.findall(decode(header))}
    if "n1" not in keys or not (end_mark or "in" in keys):
        raise FCIError("this is no RSF header: it needs n1= and in=")
    numbers = [number for number in _RSF_AXES if int(keys.get(f"n{number}", 1)) > 1]
    shape = tuple(int(keys[f"n{number}"]) for number in numbers)
    limit.check(shape)
    if end_mark:
        source = path
        start = len(header) + len(end_mark)
    else:
        source = _rsf_data_file(Path(keys["in"]), home)
        start = 0
    values = _rsf_values(source, start, keys.get("data_format", "native_float"))
    if len(values) != math.prod(shape):
        raise FCIError(
            f"truncated or damaged: {source.name} has {len(values)} values, and the header says {commas(shape)}"
        )
    axes = [_rsf_axis(keys, number) for number in numbers]
    return Volume(values.reshape(shape, order="F"), axes, keys.get("unit", ""))
