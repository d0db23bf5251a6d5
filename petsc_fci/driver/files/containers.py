"""Files that hold named arrays: NumPy's, MATLAB's, Octave's, HDF5 and NetCDF, told apart by their first bytes."""

import math
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...errors import FCIError
from .access import Limit, head_of
from .hdf5_netcdf import read_hdf5, read_netcdf
from .text import HEAD_LENGTH, read_text, with_python_complexes
from .volume import Volume, Wanted

_SPARSE_MEMBERS = frozenset({"format", "data", "shape"})

_STRUCT_EXPANSION = 4  # Bytes of memory allowed for a byte of file, since a header does not say what a struct holds.

_OCTAVE_VARIABLE = re.compile(r"^[#%] name: *(\S+)\s*\n[#%] type: *(.*?)\s*$", re.MULTILINE)
_OCTAVE_KEY = re.compile(r"^[#%] (\w+): *(\d+)", re.MULTILINE)
_OCTAVE_COMMENT = re.compile(r"^[#%].*", re.MULTILINE)
_OCTAVE_MATRIX_TYPE = re.compile(r"(float |u?int\d+ |sparse )?(complex )?matrix")
_OCTAVE_KEYS_LENGTH = 500  # A variable's keys come before its numbers, which need not be searched.

_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nc")

_NPY_MAGIC = b"\x93NUMPY"
_ZIP_MAGIC = b"PK\x03\x04"
_MATLAB_MAGIC = b"MATLAB"
_NETCDF_MAGICS = (b"CDF\x01", b"CDF\x02")
_CDF5_MAGIC = b"CDF\x05"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512)  # MATLAB's version 7.3 puts a block of its own in front.


def _declared_shape(file: IO[bytes]) -> tuple[int, ...]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    return read_header(file)[0]


def read_npy(path: Path, limit: Limit) -> np.ndarray:
    with path.open("rb") as file:
        limit.check(_declared_shape(file))
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(path: Path, wanted: Wanted) -> Volume:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if not name.endswith(".npy"):
                raise FCIError("it is an archive, but not NumPy's: unpack it, or save a spreadsheet as CSV")
            with archive.open(name) as member:
                shapes[name.removesuffix(".npy")] = _declared_shape(member)
    with np.load(path, allow_pickle=False) as arrays:
        if _SPARSE_MEMBERS.issubset(shapes):
            wanted.limit.check(shapes["shape"])
            rows = int(arrays["shape"].max())
            entries = max(math.prod(shape) for shape in shapes.values())
            wanted.limit.check_sparse(rows, entries)
            return Volume(sp.load_npz(path))

        def load(name: str) -> np.ndarray:
            wanted.limit.check(shapes[name])
            return arrays[name]

        return wanted.volume(shapes, load)


def _struct_fields(path: Path, struct: str, limit: Limit) -> dict[str, Any]:
    """Return the fields of a structure, under names such as ``Problem.A``."""
    limit.check((path.stat().st_size,), _STRUCT_EXPANSION)
    record = scipy.io.loadmat(path, variable_names=[struct])[struct][0, 0]
    names = record.dtype.names or ()
    return {f"{struct}.{name}": record[name] for name in names}


def read_matlab(path: Path, wanted: Wanted) -> Volume:
    """The fields of a structure, such as the SuiteSparse collection's ``Problem``, count as arrays too."""
    try:
        variables = scipy.io.whosmat(path)
    except TypeError:  # SciPy finds no shape for an object.
        raise FCIError(
            "it holds one of MATLAB's objects, such as a string in double quotes: save the array without it, "
            "or make it a char array"
        ) from None
    shapes = {name: shape for name, shape, kind in variables if kind not in ("char", "cell", "struct")}
    fields: dict[str, Any] = {}
    if not (wanted.name in shapes if wanted.name else any(map(wanted.fits, shapes.values()))):
        for name, shape, kind in variables:
            if kind == "struct" and shape == (1, 1):
                fields |= _struct_fields(path, name, wanted.limit)
    shapes |= {name: field.shape for name, field in fields.items() if field.dtype.kind in "iufc"}
    strings = {name: shape for name, shape, kind in variables if kind == "char"}
    strings |= {name: field.shape for name, field in fields.items() if field.dtype.kind == "U"}

    def load(name: str) -> Any:
        if name in fields:
            return fields[name]
        shape = (shapes | strings)[name]
        if (name, shape, "sparse") in variables:
            wanted.limit.check_sparse(max(shape), entries=0)
        else:
            wanted.limit.check(shape)
        return scipy.io.loadmat(path, variable_names=[name])[name]

    return wanted.volume(shapes, load, strings)


def _is_octave_text(path: Path) -> bool:
    return _OCTAVE_VARIABLE.search(read_text(path, HEAD_LENGTH)) is not None


def _octave_shape(body: str) -> tuple[int, ...]:
    """Return the shape of a variable. That of an array with ``ndims`` is its first line of numbers."""
    header = body[:_OCTAVE_KEYS_LENGTH]
    keys = dict(_OCTAVE_KEY.findall(header))
    sizes = _OCTAVE_COMMENT.sub("", header).split()[: int(keys["ndims"])] if "ndims" in keys else None
    return tuple(map(int, sizes or (keys["rows"], keys["columns"])))


def _octave_array(kind: str, body: str, limit: Limit) -> Any:
    """A matrix is written by rows, but an array with ``ndims`` with its first index fastest."""
    shape = _octave_shape(body)
    numbers = _OCTAVE_COMMENT.sub("", body)
    is_complex = "complex" in kind
    words = (with_python_complexes(numbers) if is_complex else numbers).split()
    values = np.array(list(map(complex if is_complex else float, words)))
    if "sparse" in kind:
        limit.check_sparse(max(shape), entries=0)
        rows, columns, entries = values.reshape(-1, 3).T
        return sp.coo_matrix((entries, (rows.real.astype(int) - 1, columns.real.astype(int) - 1)), shape)
    limit.check(shape)
    return values[len(shape) :].reshape(shape, order="F") if "ndims:" in body else values.reshape(shape)


def read_octave(path: Path, wanted: Wanted) -> Volume:
    _, *parts = _OCTAVE_VARIABLE.split(read_text(path))
    variables = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    matrices = {name: (kind, body) for name, kind, body in variables if _OCTAVE_MATRIX_TYPE.fullmatch(kind)}
    shapes = {name: _octave_shape(body) for name, (_, body) in matrices.items()}
    return wanted.volume(shapes, lambda name: _octave_array(*matrices[name], wanted.limit))


def _is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_HDF5_MAGIC, offset) for offset in _HDF5_OFFSETS)


def is_container(path: Path) -> bool:
    head = head_of(path)
    has_magic = head.startswith((_NPY_MAGIC, _ZIP_MAGIC, _MATLAB_MAGIC, *_NETCDF_MAGICS)) or _is_hdf5(head)
    return has_magic or path.suffix.lower() in _SUFFIXES or _is_octave_text(path)


def read_array(path: Path, wanted: Wanted) -> Volume:
    """Return one dense or sparse array of a file, with its axes as the program that saved it shows them."""
    head = head_of(path)
    from_matlab = head.startswith(_MATLAB_MAGIC)
    if head.startswith(_NPY_MAGIC):
        return Volume(read_npy(path, wanted.limit))
    if head.startswith(_ZIP_MAGIC):
        return read_npz(path, wanted)
    if _is_hdf5(head):
        return read_hdf5(path, from_matlab, wanted)
    if head.startswith(_NETCDF_MAGICS):
        return read_netcdf(path, wanted)
    if head.startswith(_CDF5_MAGIC):
        raise FCIError("NetCDF's 64-bit data format is not read: convert it with nccopy -k nc4")
    if _is_octave_text(path):
        return read_octave(path, wanted)
    if from_matlab or path.suffix.lower() == ".mat":
        return read_matlab(path, wanted)
    raise FCIError(f"its contents are not those of a {path.suffix} file")
