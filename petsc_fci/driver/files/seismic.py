"""The formats of seismic processing: SEG-Y, Seismic Unix and Madagascar's RSF. A trace runs along the first axis."""

import os
import re
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .access import Limit, optional
from .text import decode
from .volume import Axis, Volume, length_unit

_RSF_TYPES = {"float": "f4", "double": "f8", "int": "i4", "short": "i2"}


def commas(shape: tuple[int, ...]) -> str:
    return ",".join(map(str, shape))


def _as_cube(traces: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if shape[0] != traces.shape[1] or shape[1] * shape[2] != len(traces):
        raise FCIError(f"it has {len(traces)} traces of {traces.shape[1]} samples, not -shape {commas(shape)}")
    return traces.T.reshape(shape)


def read_segy(path: Path, shape: tuple[int, ...] | None, byte_order: str, limit: Limit) -> Volume:
    """Its headers have no agreed place for a step in depth, so they give no spacing."""
    segyio = optional("segyio", "files", "a SEG-Y file")
    with path.open("rb") as file:
        code = file.read(3226)[3224:]  # The sample format is a small number, which shows the byte order.
    order = byte_order if byte_order != "auto" else "little" if code[:1] != b"\0" else "big"
    with segyio.open(str(path), ignore_geometry=True, endian=order) as file:
        limit.check((file.tracecount, len(file.samples)))
        traces = np.atleast_2d(file.trace.raw[:])
        numbers = [file.attributes(field)[:] for field in (segyio.su.iline, segyio.su.xline)]
    (inlines, row), (crosslines, column) = (np.unique(values, return_inverse=True) for values in numbers)
    if shape is not None and len(shape) == 3 and min(len(inlines), len(crosslines)) == 1:
        return Volume(_as_cube(traces, shape))
    if min(len(inlines), len(crosslines)) == 1 or len(inlines) == len(crosslines) == len(traces):
        return Volume(traces.T)
    if len(set(zip(row, column, strict=True))) != len(traces) or len(inlines) * len(crosslines) != len(traces):
        raise FCIError(f"its {len(traces)} traces do not fill {len(inlines)} inlines by {len(crosslines)} crosslines")
    cube = np.empty((traces.shape[1], len(inlines), len(crosslines)), traces.dtype)
    cube[:, row, column] = traces.T
    return Volume(cube)


def read_su(path: Path, shape: tuple[int, ...] | None, byte_order: str, limit: Limit) -> Volume:
    """Each trace has 240 bytes of header, with its samples at byte 114 and ``d1, f1, d2, f2`` from byte 180."""
    data, found = np.memmap(path, np.uint8, "r"), []
    for order in {"little": "<", "big": ">"}.get(byte_order, "<>") if len(data) > 240 else ():
        length = 240 + 4 * int(data[114:116].view(f"{order}u2")[0])
        if length > 240 and len(data) % length == 0:
            traces = data.reshape(-1, length)
            if (traces[:, 114:116] == data[114:116]).all():
                found.append((traces[:, 240:].view(f"{order}f4"), data[180:196].view(f"{order}f4").tolist()))
    if not found:
        raise FCIError("truncated or damaged: its length is no whole number of Seismic Unix traces")
    traces, (d1, f1, d2, f2) = max(found, key=lambda each: np.count_nonzero((each[0][0] > 0.01) & (each[0][0] < 1e5)))
    limit.check(traces.shape)
    if shape is not None and len(shape) == 3:
        return Volume(_as_cube(traces, shape))
    return Volume(traces.T, [Axis("", f1, d1), Axis("", f2, d2)] if d1 > 0 and d2 > 0 else ())


def read_rsf(path: Path, home: Path, limit: Limit) -> Volume:
    """The header lists ``key=value``, of which the last counts. The data follows, or is in a file that it names."""
    with path.open("rb") as file:
        text, mark, _ = file.read(2**20).partition(b"\x0c\x0c\x04")
    keys = {key: value.strip("\"'") for key, value in re.findall(r"(\w+)=(\"[^\"]*\"|\S+)", decode(text))}
    if "n1" not in keys or not (mark or "in" in keys):
        raise FCIError("this is no RSF header: it needs n1= and in=")
    numbers = [k for k in range(1, 10) if int(keys.get(f"n{k}", 1)) > 1]
    limit.check(shape := tuple(int(keys[f"n{k}"]) for k in numbers))
    named = Path(keys.get("in", ""))
    places = [path] if mark else [home / named, home / named.name, Path(os.environ.get("DATAPATH", "."), named.name)]
    if (source := next((place for place in places if place.is_file()), None)) is None:
        raise FCIError(f"its data should be in {named}, which is neither there nor beside it")
    form, _, kind = keys.get("data_format", "native_float").partition("_")
    if kind not in _RSF_TYPES:
        raise FCIError(f"data_format={keys['data_format']} does not hold real numbers")
    start = len(text) + len(mark) if mark else 0
    if form == "ascii":
        values = np.array(source.read_bytes()[start:].split(), float)
    else:
        values = np.memmap(source, (">" if form == "xdr" else "=") + _RSF_TYPES[kind], "r", start)
    if len(values) != np.prod(shape, dtype=object):
        raise FCIError(
            f"truncated or damaged: {source.name} has {len(values)} values, and the header says {commas(shape)}"
        )
    axes = [
        Axis(
            keys.get(f"label{k}", ""),
            float(keys.get(f"o{k}", 0)),
            float(keys.get(f"d{k}", 0)) or None,
            length_unit(keys.get(f"unit{k}")),
        )
        for k in numbers
    ]
    return Volume(values.reshape(shape, order="F"), axes, keys.get("unit", ""))
