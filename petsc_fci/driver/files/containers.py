"""Files that hold named arrays: NumPy's, MATLAB's, Octave's, HDF5 and NetCDF, told apart by their first bytes."""

import math
import re
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...errors import FCIError
from .access import Limit
from .hdf5_netcdf import read_hdf5, read_netcdf
from .text import decode, parse_complex
from .volume import Volume, Wanted, telling

_SPARSE_MEMBERS = frozenset({"format", "data", "shape"})

_STRUCT_EXPANSION = 4  # Bytes of memory allowed for a byte of file, since a header does not say what a struct holds.

_OCTAVE_VARIABLE = re.compile(r"^[#%] name: *(\S+)\s*\n[#%] type: *(.*?)\s*$", re.MULTILINE)
_OCTAVE_KEY = re.compile(r"^[#%] (\w+): *(\d+)", re.MULTILINE)
_OCTAVE_COMMENT = re.compile(r"^[#%].*", re.MULTILINE)
_OCTAVE_MATRIX_TYPE = re.compile(r"(float |u?int\d+ |sparse )?(complex )?matrix")
_OCTAVE_KEYS_LENGTH = 500  # A variable's keys come before its numbers, which need not be searched.

_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nc")

_NPY_MAGIC = b"\x93NUMPY"
_ZIP_MAGIC = b"PK"
_ZIP_MEMBER_MAGIC = b"PK\x03\x04"
_MATLAB_MAGIC = b"MATLAB"
_NETCDF_MAGICS = (b"CDF\x01", b"CDF\x02")
_CDF5_MAGIC = b"CDF\x05"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512)  # MATLAB's version 7.3 puts a block of its own in front.


def _declared_shape(file: IO[bytes]) -> tuple[int, ...]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, _ = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, _ = np.lib.format.read_array_header_2_0(file)
    return shape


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
        key = wanted.pick(shapes)

        def load(name: str) -> np.ndarray:
            wanted.limit.check(shapes[name])
            return arrays[name]

        return Volume(load(key), name=key, beside=telling(shapes, load))


def _struct_fields(path: Path, struct: str, limit: Limit) -> dict[str, Any]:
    """Return the fields of a structure, under names such as ``Problem.A``."""
    limit.check((path.stat().st_size,), _STRUCT_EXPANSION)
    record = scipy.io.loadmat(path, variable_names=[struct])[struct][0, 0]
    names = record.dtype.names or ()
    return {f"{struct}.{name}": record[name] for name in names}


def _is_among(wanted: Wanted, shapes: dict[str, tuple[int, ...]]) -> bool:
    if wanted.name is not None:
        return wanted.name in shapes
    return any(wanted.fits(shape) for shape in shapes.values())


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
    if not _is_among(wanted, shapes):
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

    key = wanted.pick(shapes)
    return Volume(load(key), name=key, beside=telling(shapes | strings, load))


class _OctaveMatrix(NamedTuple):
    """A variable that has not been parsed yet. The first ``ndims`` of its ``numbers`` are its shape."""

    kind: str
    shape: tuple[int, ...]
    ndims: int
    numbers: str


def is_octave_text(text: str) -> bool:
    return _OCTAVE_VARIABLE.search(text) is not None


def _octave_matrix(kind: str, body: str) -> _OctaveMatrix:
    keys = dict(_OCTAVE_KEY.findall(body[:_OCTAVE_KEYS_LENGTH]))
    numbers = _OCTAVE_COMMENT.sub("", body)
    if "ndims" in keys:
        ndims = int(keys["ndims"])
        sizes = numbers.split(maxsplit=ndims)[:ndims]
    else:
        ndims = 0
        sizes = [keys["rows"], keys["columns"]]
    return _OctaveMatrix(kind, tuple(map(int, sizes)), ndims, numbers)


def _octave_values(matrix: _OctaveMatrix) -> np.ndarray:
    words = matrix.numbers.split()[matrix.ndims :]
    if "complex" in matrix.kind:
        return np.array([parse_complex(word) for word in words])
    return np.array(words, float)


def read_octave(text: str, wanted: Wanted) -> Volume:
    """Read Octave's text. A matrix is written by rows, but an array with ``ndims`` with its first index fastest."""
    parts = _OCTAVE_VARIABLE.split(text)[1:]
    matrices = {}
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if _OCTAVE_MATRIX_TYPE.fullmatch(kind):
            matrices[name] = _octave_matrix(kind, body)
    shapes = {name: matrix.shape for name, matrix in matrices.items()}

    def load(name: str) -> Any:
        return _octave_array(matrices[name], wanted.limit)

    key = wanted.pick(shapes)
    return Volume(load(key), name=key, beside=telling(shapes, load))


def _octave_array(matrix: _OctaveMatrix, limit: Limit) -> Any:
    if "sparse" in matrix.kind:
        limit.check_sparse(max(matrix.shape), entries=0)
        triplets = _octave_values(matrix).reshape(-1, 3)
        rows, columns = triplets[:, :2].real.astype(int).T - 1
        return sp.coo_matrix((triplets[:, 2], (rows, columns)), matrix.shape)
    limit.check(matrix.shape)
    return _octave_values(matrix).reshape(matrix.shape, order="F" if matrix.ndims else "C")


def _is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_HDF5_MAGIC, offset) for offset in _HDF5_OFFSETS)


def is_container(path: Path, head: bytes) -> bool:
    if head.startswith((_NPY_MAGIC, _ZIP_MEMBER_MAGIC, _MATLAB_MAGIC, *_NETCDF_MAGICS)) or _is_hdf5(head):
        return True
    return path.suffix.lower() in _SUFFIXES or is_octave_text(decode(head))


def read_array(path: Path, head: bytes, wanted: Wanted) -> Volume:
    """Return one dense or sparse array of a file, with its axes as the program that saved it shows them."""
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
    if is_octave_text(decode(head)):
        return read_octave(decode(path.read_bytes()), wanted)
    if from_matlab or path.suffix.lower() == ".mat":
        return read_matlab(path, wanted)
    raise FCIError(f"its contents are not those of a {path.suffix} file")
