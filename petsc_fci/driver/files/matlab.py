"""The workspaces that MATLAB saves before its version 7.3, which is HDF5, and that Octave saves as text."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from .beside import telling
from .limit import Limit
from .text import parse_complex
from .volume import Volume
from .wanted import Wanted

_STRUCT_EXPANSION = 4  # Bytes of memory allowed for a byte of file, since a header does not say what a struct holds.

_OCTAVE_VARIABLE = re.compile(r"^[#%] name: *(\S+)\s*\n[#%] type: *(.*?)\s*$", re.MULTILINE)
_OCTAVE_KEY = re.compile(r"^[#%] (\w+): *(\d+)", re.MULTILINE)
_OCTAVE_COMMENT = re.compile(r"^[#%].*", re.MULTILINE)
_OCTAVE_MATRIX_TYPE = re.compile(r"(float |u?int\d+ |sparse )?(complex )?matrix")
_OCTAVE_KEYS_LENGTH = 500  # A variable's keys come before its numbers, which need not be searched.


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
    variables = scipy.io.whosmat(path)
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

    return Volume(load(wanted.pick(shapes)), beside=telling(shapes | strings, load))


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

    return Volume(load(wanted.pick(shapes)), beside=telling(shapes, load))


def _octave_array(matrix: _OctaveMatrix, limit: Limit) -> Any:
    if "sparse" in matrix.kind:
        limit.check_sparse(max(matrix.shape), entries=0)
        triplets = _octave_values(matrix).reshape(-1, 3)
        rows, columns = triplets[:, :2].real.astype(int).T - 1
        return sp.coo_matrix((triplets[:, 2], (rows, columns)), matrix.shape)
    limit.check(matrix.shape)
    return _octave_values(matrix).reshape(matrix.shape, order="F" if matrix.ndims else "C")
