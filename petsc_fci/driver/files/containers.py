"""Files that hold named arrays: NumPy's, MATLAB's, Octave's, HDF5 and NetCDF."""

import math
import re
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...errors import FCIError
from .access import Limit, optional
from .text import decode
from .vectors import parse_complex
from .volume import Axis, Volume

_HDF5, _NETCDF = b"\x89HDF\r\n\x1a\n", (b"CDF\x01", b"CDF\x02")
_OCTAVE = re.compile(r"^[#%] name: *(\S+)\s*\n[#%] type: *(.*?)\s*$", re.MULTILINE)
SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nc")


def is_container(path: Path, head: bytes) -> bool:
    marked = head.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB", _HDF5, *_NETCDF)) or head[512:520] == _HDF5
    return marked or path.suffix.lower() in SUFFIXES or bool(_OCTAVE.search(decode(head)))


@dataclass(frozen=True)
class Wanted:
    """The array to take: that of this ``name``, which ``option`` gave, or else the only one whose shape ``fits``."""

    name: str | None
    fits: Callable[[tuple], bool]
    option: str
    limit: Limit

    def pick(self, shapes: Mapping[str, Any]) -> str:
        listing = ", ".join(f"{key} {tuple(shape)}" for key, shape in shapes.items()) or "no numeric array"
        if self.name is not None:
            if self.name.lstrip("/") not in shapes:
                raise FCIError(f"{self.option} {self.name} is not in the file, which holds {listing}")
            return self.name.lstrip("/")
        candidates = [key for key, shape in shapes.items() if self.fits(tuple(shape))]
        candidates = [
            key for key in candidates if key in ("Problem.A", "Problem/A", "Problem.b", "Problem/b")
        ] or candidates
        if len(candidates) != 1:
            problem = "several arrays fit" if candidates else "no array fits"
            raise FCIError(f"{problem}; it holds {listing}: choose with {self.option}")
        return candidates[0]


def read_array(path: Path, head: bytes, wanted: Wanted) -> Volume:
    """Return one dense or sparse array of a file, with its axes as the program that saved it shows them."""
    if head.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            wanted.limit.check(_npy_shape(file))
        return Volume(np.load(path, mmap_mode="r", allow_pickle=False))
    if head.startswith(b"PK"):
        return Volume(_read_npz(path, wanted))
    if _HDF5 in (head[:8], head[512:520]):
        return _read_hdf5(path, head.startswith(b"MATLAB"), wanted)
    if head.startswith(_NETCDF):
        return _read_netcdf(path, wanted)
    if _OCTAVE.search(decode(head)):
        return Volume(_read_octave(decode(path.read_bytes()), wanted))
    if not head.startswith(b"MATLAB") and path.suffix.lower() != ".mat":
        raise FCIError(f"its contents are not those of a {path.suffix} file")
    return Volume(_read_matlab(path, wanted))


def _npy_shape(file: Any) -> tuple[int, ...]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)[0]


def _read_npz(path: Path, wanted: Wanted) -> Any:
    with zipfile.ZipFile(path) as archive:
        shapes = {name.removesuffix(".npy"): _npy_shape(archive.open(name)) for name in archive.namelist()}
    with np.load(path, allow_pickle=False) as arrays:
        if {"format", "data", "shape"} <= set(shapes):
            wanted.limit.check(shapes["shape"])
            wanted.limit.check_sparse(int(arrays["shape"].max()), max(map(math.prod, shapes.values())))
            return sp.load_npz(path)
        wanted.limit.check(shapes[key := wanted.pick(shapes)])
        return arrays[key]


def _read_matlab(path: Path, wanted: Wanted) -> Any:
    """The fields of a structure, such as the SuiteSparse collection's ``Problem``, count as arrays too."""
    listed = scipy.io.whosmat(path)
    shapes = {key: shape for key, shape, kind in listed if kind not in ("char", "cell", "struct")}
    fields: dict[str, Any] = {}
    if not (wanted.name in shapes or (wanted.name is None and any(map(wanted.fits, shapes.values())))):
        for key in (key for key, shape, kind in listed if kind == "struct" and shape == (1, 1)):
            wanted.limit.check((path.stat().st_size,), 4)  # Its header does not say what it holds.
            record = scipy.io.loadmat(path, variable_names=[key])[key][0, 0]
            fields |= {
                f"{key}.{name}": record[name] for name in record.dtype.names or () if record[name].dtype.kind in "iufc"
            }
    key = wanted.pick(shapes | {key: value.shape for key, value in fields.items()})
    if key in fields:
        return fields[key]
    if (key, shapes[key], "sparse") in listed:
        wanted.limit.check_sparse(max(shapes[key]), 0)
    else:
        wanted.limit.check(shapes[key])
    return scipy.io.loadmat(path, variable_names=[key])[key]


def _read_octave(text: str, wanted: Wanted) -> Any:
    """Read Octave's text. A matrix is written by rows, but an array with ``ndims`` with its first index fastest."""
    shapes, entries, parts = {}, {}, _OCTAVE.split(text)[1:]
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        keys = dict(re.findall(r"^[#%] (\w+): *(\d+)", body[:500], re.MULTILINE))
        numbers = re.sub(r"(?m)^[#%].*", "", body)
        if re.fullmatch(r"(float |u?int\d+ |sparse )?(complex )?matrix", kind):
            sizes = (
                numbers.split(None, int(keys["ndims"]))[: int(keys["ndims"])]
                if "ndims" in keys
                else (keys["rows"], keys["columns"])
            )
            shapes[name], entries[name] = tuple(map(int, sizes)), (kind, int(keys.get("ndims", 0)), numbers)
    shape = shapes[key := wanted.pick(shapes)]
    kind, dimensions, numbers = entries[key]
    wanted.limit.check_sparse(max(shape), 0) if "sparse" in kind else wanted.limit.check(shape)
    words = numbers.split()[dimensions:]
    values = np.array([parse_complex(word) for word in words]) if "complex" in kind else np.array(words, float)
    if "sparse" in kind:
        rows, columns, values = values.reshape(-1, 3).T
        return sp.coo_matrix((values, (rows.real.astype(int) - 1, columns.real.astype(int) - 1)), shape)
    return values.reshape(shape, order="F" if dimensions else "C")


def _unpacked(values: np.ndarray, attribute: Callable[[str], Any]) -> np.ndarray:
    """Apply the CF conventions: missing values become NaN, and packed ones are scaled."""
    scale, offset = attribute("scale_factor"), attribute("add_offset")
    marks = [
        mark
        for name in ("_FillValue", "missing_value")
        if attribute(name) is not None
        for mark in np.ravel(attribute(name))
    ]
    missing = np.isin(values, marks) if marks else np.False_
    if scale is None and offset is None and not missing.any():
        return values
    if "true" in str(attribute("_Unsigned")).lower() and values.dtype.kind == "i":
        values = values.view(values.dtype.str.replace("i", "u"))
    values = values * (1.0 if scale is None else np.float64(np.ravel(scale)[0])) + (
        0 if offset is None else np.ravel(offset)[0]
    )
    return np.where(missing, np.nan, values)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)


def _read_netcdf(path: Path, wanted: Wanted) -> Volume:
    with scipy.io.netcdf_file(path, mmap=True) as file:  # Mapped, so that nothing is allocated yet.
        variables = file.variables
        key = wanted.pick({key: each.shape for key, each in variables.items() if each.data.dtype.kind in "iuf"})
        wanted.limit.check(variables[key].shape)

        def read(name: str) -> np.ndarray:
            return _unpacked(
                np.array(variables[name].data), lambda attribute: getattr(variables[name], attribute, None)
            )

        axes = [
            Axis.of(name, read(name), _text(getattr(variables[name], "units", ""))) if name in variables else Axis(name)
            for name in variables[key].dimensions
        ]
        return Volume(read(key), axes, _text(getattr(variables[key], "units", "")))


def _read_hdf5(path: Path, from_matlab: bool, wanted: Wanted) -> Volume:
    h5py = optional("h5py", "files", "an HDF5 file")
    shapes: dict[str, tuple] = {}

    def note(key: str, item: Any) -> None:
        if "MATLAB_sparse" in item.attrs:
            shapes[key] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "iufcV" and "MATLAB_sparse" not in item.parent.attrs:
            shapes[key] = (item.shape or ())[:: -1 if from_matlab else 1]

    def values(dataset: Any) -> np.ndarray:
        wanted.limit.check(dataset.shape)
        array = dataset[...]
        return array["real"] + 1j * array["imag"] if array.dtype.names else _unpacked(array, dataset.attrs.get)

    def axis(dimension: Any) -> Axis:
        if not len(dimension):
            return Axis(dimension.label)
        return Axis.of(
            dimension[0].name.rpartition("/")[2], values(dimension[0]), _text(dimension[0].attrs.get("units"))
        )

    with h5py.File(path, "r") as file:
        file.visititems(note)
        item = file[key := wanted.pick(shapes)]
        if "MATLAB_sparse" in item.attrs:
            wanted.limit.check_sparse(max(shapes[key]), len(item["ir"]))
            parts = values(item["data"]), item["ir"][...].astype(np.int64), item["jc"][...].astype(np.int64)
            return Volume(sp.csc_matrix(parts, shapes[key]))
        if from_matlab:
            return Volume(values(item).T)
        return Volume(values(item), [axis(dimension) for dimension in item.dims], _text(item.attrs.get("units")))
