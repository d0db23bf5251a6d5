"""Files of traces: SEG-Y up to revision 2, and Seismic Unix. A trace runs along depth."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import FCIError
from .. import DIM_3D
from .access import Limit, import_extra
from .raw import BYTE_ORDERS, count_plausible
from .volume import Axis, Volume, commas

_FILE_HEADER_BYTES = 3600
_TEXT_BYTES = 3200  # Of each extended header, and of each trailer.
_TRACE_HEADER_BYTES = 240
_END_OF_TEXT = "SEG: EndText"
_IBM_FLOAT = 1
_FEET = 2
_REVISION_2 = 2
_SAMPLE_TYPES = {1: "f4", 2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 12: "u8", 16: "u1"}

# The type and the offset of each field that is read. Those from ``extensions`` on came with revision 2.
_FILE_FIELDS = {
    "samples": ("u2", 3220),
    "format": ("u2", 3224),
    "system": ("u2", 3254),
    "revision": ("2u1", 3500),
    "texts": ("i2", 3504),
    "extensions": ("2u2", 3506),
    "traces": ("u8", 3512),
    "trailers": ("i4", 3528),
}
_SEGY_FIELDS = {"ensemble": ("i4", 20), "weight": ("i2", 168), "inline": ("i4", 188), "crossline": ("i4", 192)}
_SU_FIELDS = {"count": ("u2", 114), "axes": ("4f4", 180)}  # The axes are d1, f1, d2 and f2.


def _records(data: np.ndarray, fields: Any, mark: Any) -> np.ndarray | None:
    """Return bytes as records that end with their last field, if they are a whole number of them."""
    record = np.dtype(fields).newbyteorder(mark)
    return data.view(record) if len(data) and len(data) % record.itemsize == 0 else None


def _first_record(data: np.ndarray, fields: Any, mark: Any) -> np.void:
    record = np.dtype(fields).newbyteorder(mark)
    return np.frombuffer(data[: record.itemsize].tobytes().ljust(record.itemsize, b"\0"), record)[0]


def _start_of_traces(data: np.ndarray, texts: int) -> int:
    """If the extended headers are not counted, the last one says that it is the last."""
    if texts >= 0:
        return _FILE_HEADER_BYTES + texts * _TEXT_BYTES
    for start in range(_FILE_HEADER_BYTES, len(data), _TEXT_BYTES):
        text = data[start : start + _TEXT_BYTES].tobytes()
        if any(_END_OF_TEXT.encode(code) in text for code in ("ascii", "cp500")):
            return start + _TEXT_BYTES
    return len(data)


def _segy_traces(path: Path) -> tuple[np.void, np.ndarray] | None:
    """Return the header and the traces, in the byte order in which they make up the file."""
    data = np.memmap(path, np.uint8, "r")
    for mark in BYTE_ORDERS.values():
        header = _first_record(data, _FILE_FIELDS, mark)
        if header["format"] not in _SAMPLE_TYPES or not header["samples"]:
            continue
        major, minor = header["revision"]
        start = _start_of_traces(data, int(header["texts"]))
        end = len(data)
        extensions = 0
        samples = np.dtype((_SAMPLE_TYPES[header["format"]], (header["samples"],)))
        if major == _REVISION_2:
            extensions = int(header["extensions"][0] if minor else header["extensions"].max())  # 2.0 has four bytes.
            end -= _TEXT_BYTES * int(header["trailers"])
        header_bytes = _TRACE_HEADER_BYTES * (1 + extensions)
        if end > len(data):  # The trailers are not counted, so the traces are.
            end = start + int(header["traces"]) * (header_bytes + samples.itemsize)
        traces = _records(data[start:end], _SEGY_FIELDS | {"samples": (samples, header_bytes)}, mark)
        if traces is not None:
            return header, traces
    return None


def is_segy(path: Path) -> bool:
    return path.suffix.lower() in (".sgy", ".segy") or _segy_traces(path) is not None


def _as_cube(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    count, samples = values.shape
    if shape[0] != samples or shape[1] * shape[2] != count:
        raise FCIError(f"it has {count} traces of {samples} samples, not -shape {commas(shape)}")
    return values.T.reshape(shape)


def _places(traces: np.ndarray, name: str) -> np.ndarray:
    """Return where each trace belongs along an axis, by its number."""
    numbers, places = np.unique(traces[name], return_inverse=True)
    steps = np.diff(numbers)
    if len(steps) and steps.max() > steps.min():
        raise FCIError(f"there is a gap in its {name}s after {numbers[steps.argmax()]}: resample the model evenly")
    return places


def read_segy(path: Path, shape: tuple[int, ...] | None, limit: Limit) -> Volume:
    """The headers of this format have no agreed place for a step in depth, so they give no spacing."""
    found = _segy_traces(path)
    if found is None:
        raise FCIError("truncated or damaged: it is no whole number of the traces that its header describes")
    header, traces = found
    values = traces["samples"]
    limit.check(values.shape)
    if header["format"] == _IBM_FLOAT:
        values = import_extra("segyio", "files", "a SEG-Y file").tools.native(values.astype(">f4").view("=f4"))
    elif values.dtype.kind != "f":
        values = np.ldexp(values.astype(float), -traces["weight"][:, None].astype(int))
    unit = "the measurement system of feet" if header["system"] == _FEET else ""  # It need not hold for the samples.

    count = len(traces)
    distinct = {name: len(np.unique(traces[name])) for name in ("crossline", "inline", "ensemble")}
    lines = distinct["inline"], distinct["crossline"]
    if min(lines) == 1 and shape is not None and len(shape) == DIM_3D:
        return Volume(_as_cube(values, shape), unit=unit)
    if max(lines) in (1, count):  # One line. If it crosses both families of lines, neither need be evenly spaced.
        name = next((name for name in distinct if distinct[name] == count), "inline")
        places = traces[name] if min(lines) == count else _places(traces, name)
        return Volume(values[np.argsort(places, kind="stable")].T, unit=unit)
    order = np.full(lines, -1) if lines[0] * lines[1] == count else np.full(1, -1)
    if order.size == count:
        order[_places(traces, "inline"), _places(traces, "crossline")] = np.arange(count)
    if order.min() < 0:
        raise FCIError(f"its {count} traces do not fill {lines[0]} inlines by {lines[1]} crosslines")
    return Volume(np.moveaxis(values[order], -1, 0), unit=unit)


def read_su(path: Path, shape: tuple[int, ...] | None, byte_order: str, limit: Limit) -> Volume:
    """If both byte orders fit the file's length, the values of the first trace decide."""
    data = np.memmap(path, np.uint8, "r")
    readings = []
    for mark in BYTE_ORDERS.values() if byte_order == "auto" else [BYTE_ORDERS[byte_order]]:
        count = _first_record(data, _SU_FIELDS, mark)["count"]
        traces = _records(data, _SU_FIELDS | {"samples": (("f4", (count,)), _TRACE_HEADER_BYTES)}, mark)
        if count and traces is not None and (traces["count"] == count).all():
            readings.append(traces)
    if not readings:
        raise FCIError("truncated or damaged: its length is no whole number of Seismic Unix traces")
    traces = max(readings, key=lambda reading: count_plausible(reading["samples"][0]))
    values = traces["samples"]
    limit.check(values.shape)
    if shape is not None and len(shape) == DIM_3D:
        return Volume(_as_cube(values, shape))
    d1, f1, d2, f2 = traces["axes"][0].tolist()
    return Volume(values.T, [Axis(origin=f1, step=d1), Axis(origin=f2, step=d2)] if d1 > 0 and d2 > 0 else ())
