"""Wavespeed models."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import FCIError
from .access import optional, reading
from .containers import is_container, read_array
from .text import is_text, read_table

_RAW_SUFFIXES = (".bin", ".raw", ".f32", ".rsf@")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv")
_MAX_CONTRAST = 100


@dataclass(frozen=True)
class Layout:
    """What a file may not say about itself."""

    shape: tuple[int, ...] | None = None
    variable: str | None = None
    byte_order: str = "auto"
    units: str = "auto"


def read_velocity(path: Path, layout: Layout) -> np.ndarray:
    """Return speeds in m/s, in 2D or 3D, with the file's axes. SEG-Y has the samples of a trace on the first."""
    with reading(path) as head:
        suffix = path.suffix.lower()
        if is_container(path, head):
            dimensions = (1, 2, 3) if layout.shape else (2, 3)
            array = read_array(path, head, layout.variable, lambda s: sum(n > 1 for n in s) in dimensions, "-variable")
        elif suffix in (".sgy", ".segy"):
            array = _read_segy(path, layout)
        elif suffix in _TEXT_SUFFIXES or (suffix not in _RAW_SUFFIXES and is_text(head) and not _fills(path, layout)):
            # "1,500" is the same speed whether it means 1.5 km/s or 1500 m/s.
            array = read_table(path.read_bytes(), layout.shape is not None, layout.units != "m/s")
            if (
                layout.shape is not None and array.shape != layout.shape[::-1]
            ):  # Wrapped lines, and no transposed table.
                array = array.ravel()
        else:
            array = _read_raw(path, layout)
        return _in_metres(_shaped(array.toarray() if hasattr(array, "toarray") else array, layout.shape), layout.units)


def _fills(path: Path, layout: Layout) -> bool:
    """Whether a file is raw data whose bytes happen to be printable: the right size for that, and not all digits."""
    right_size = layout.shape is not None and path.stat().st_size == 4 * np.prod(layout.shape, dtype=float)
    return right_size and not set(path.read_bytes()[-64:]) <= set(b"0123456789+-.,;eE \t\r\n")


def _plausible(values: np.ndarray) -> bool:
    return bool(((values > 0.01) & (values < 1e5)).all())


def _read_raw(path: Path, layout: Layout) -> np.ndarray:
    if layout.shape is None:
        raise FCIError("this is none of .npy, .mat, HDF5, SEG-Y and text; if it is raw float32, give -shape")
    wanted, size = 4 * int(np.prod(layout.shape, dtype=object)), path.stat().st_size
    if size != wanted:
        hint = "; it may hold float64" if size == 2 * wanted else ""
        raise FCIError(f"it has {size} bytes, but -shape {_commas(layout.shape)} of float32 takes {wanted}{hint}")
    orders = {"little": np.memmap(path, "<f4", "r"), "big": np.memmap(path, ">f4", "r")}
    if layout.byte_order != "auto":
        return orders[layout.byte_order]
    if all(map(_plausible, orders.values())) and not np.array_equal(orders["little"], orders["big"]):
        raise FCIError("both byte orders give plausible speeds: choose with -byte_order little or big")
    return max(orders.values(), key=lambda values: np.count_nonzero((values > 0.01) & (values < 1e5)))


def _read_segy(path: Path, layout: Layout) -> np.ndarray:
    segyio = optional("segyio", "files", "a SEG-Y file")
    with path.open("rb") as file:
        code = file.read(3226)[3224:]  # The sample format is a small number, which shows the byte order.
    order = layout.byte_order if layout.byte_order != "auto" else "little" if code[:1] != b"\0" else "big"
    with segyio.open(str(path), ignore_geometry=True, endian=order) as file:
        traces = np.atleast_2d(file.trace.raw[:])
        numbers = [file.attributes(field)[:] for field in (segyio.su.iline, segyio.su.xline)]
    (inlines, row), (crosslines, column) = (np.unique(values, return_inverse=True) for values in numbers)
    if layout.shape is not None and len(layout.shape) == 3 and min(len(inlines), len(crosslines)) == 1:
        if layout.shape[0] != traces.shape[1] or layout.shape[1] * layout.shape[2] != len(traces):
            raise FCIError(
                f"it has {len(traces)} traces of {traces.shape[1]} samples, not -shape {_commas(layout.shape)}"
            )
        return traces.T.reshape(layout.shape)
    if min(len(inlines), len(crosslines)) == 1 or len(inlines) == len(crosslines) == len(traces):
        return traces.T
    if len(set(zip(row, column, strict=True))) != len(traces) or len(inlines) * len(crosslines) != len(traces):
        raise FCIError(f"its {len(traces)} traces do not fill {len(inlines)} inlines by {len(crosslines)} crosslines")
    cube = np.empty((traces.shape[1], len(inlines), len(crosslines)), traces.dtype)
    cube[:, row, column] = traces.T
    return cube


def _commas(shape: tuple[int, ...]) -> str:
    return ",".join(map(str, shape))


def _shaped(array: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    if array.dtype.kind not in "iuf":
        raise FCIError(f"speeds must be real numbers, not {array.dtype}")
    array = np.squeeze(array)
    if shape is not None:
        if array.size != np.prod(shape, dtype=object) or (array.ndim > 1 and array.shape != shape):
            raise FCIError(f"it holds {' x '.join(map(str, array.shape))} values, which is not -shape {_commas(shape)}")
        array = np.squeeze(array.reshape(shape))
    if array.ndim not in (2, 3) or not array.size:
        raise FCIError(f"a model has 2 or 3 axes, but this has the shape {array.shape}; a flat list needs -shape")
    return array


def _in_metres(array: np.ndarray, units: str) -> np.ndarray:
    speed = np.array(array, np.float64, order="C")
    bad = ~((speed > 0) & np.isfinite(speed))
    if bad.any():
        index = tuple(int(k) for k in np.unravel_index(bad.argmax(), speed.shape))
        raise FCIError(f"speeds must be positive and finite, but the one at index {index} is {speed[index]:g}")
    low, high = speed.min(), speed.max()
    if high > _MAX_CONTRAST * low:
        raise FCIError(f"speeds run from {low:g} to {high:g}: is it mixing units, or holding coordinates or a header?")
    if units == "auto":
        if not (high <= 20 or (low >= 50 and high <= 2e4)):
            raise FCIError(f"speeds from {low:g} to {high:g} suggest neither m/s nor km/s: choose with -units")
        units = "km/s" if high <= 20 else "m/s"
    return speed * 1000 if units == "km/s" else speed
