"""The binary files of any build of PETSc. The format does not say what its scalars are; their length mostly does."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import FCIError
from .limit import Limit
from .petsc_scalars import BY_LENGTH, SCALARS, as_complex, told_apart

MAT_CLASSID = 1211216
VEC_CLASSID = 1211214

_CLASSIDS = (MAT_CLASSID, VEC_CLASSID)
_INDEX_TYPES = (np.dtype(">i4"), np.dtype(">i8"))
_SHORTEST_HEADER_BYTES = 8  # A class and a length.


def petsc_index_type(head: bytes) -> np.dtype | None:
    """Return the type of a PETSc file's integers, or None for any other file."""
    if len(head) < _SHORTEST_HEADER_BYTES:
        return None
    for index_type in _INDEX_TYPES:
        if np.frombuffer(head, index_type, 1)[0] in _CLASSIDS:
            return index_type
    return None


class _Stream:
    """A position in a file of PETSc objects. ``scalars`` is a key of `SCALARS`, or ``auto``."""

    def __init__(self, path: Path, index_type: np.dtype, scalars: str) -> None:
        self._data = np.memmap(path, np.uint8, "r")
        self._index_type = index_type
        self._scalars = scalars
        self._position = 0

    def at_end(self) -> bool:
        return self._position >= len(self._data)

    def integers(self, count: int) -> np.ndarray:
        return self._take(self._index_type, count)

    def values(self, count: int) -> np.ndarray:
        """Return the scalars that end an object, as complex doubles."""
        scalars = self._find_scalars(count)
        if scalars in ("single_complex", "complex"):
            self._scalars = scalars  # So is whatever follows.
        return as_complex(self._take(np.dtype(np.uint8), count * np.dtype(SCALARS[scalars]).itemsize), scalars)

    def _take(self, dtype: np.dtype, count: int) -> np.ndarray:
        start = self._position
        self._position += count * dtype.itemsize
        if count < 0 or self._position > len(self._data):
            raise FCIError(f"truncated: it has {len(self._data)} bytes and needs at least {self._position}")
        return self._data[start : self._position].view(dtype)

    def _is_boundary(self, position: int) -> bool:
        """Whether the file ends here, or another object starts."""
        if position == len(self._data):
            return True
        size = self._index_type.itemsize
        following = self._data[position : position + size]
        return len(following) == size and following.view(self._index_type)[0] in _CLASSIDS

    def _find_scalars(self, count: int) -> str:
        """Return the kind of scalar of which so many reach to the end of the object."""
        guessing = self._scalars == "auto"
        candidates = BY_LENGTH if guessing else (self._scalars,)
        for scalars in candidates:
            end = self._position + count * np.dtype(SCALARS[scalars]).itemsize
            if not self._is_boundary(end):
                continue
            return told_apart(self._data[self._position : end], scalars) if guessing and count else scalars
        raise FCIError(f"truncated or damaged: its length fits neither {count} real nor {count} complex values")


def _read_mat(stream: _Stream, rows: int, limit: Limit) -> Any:
    """Read the rest of a Mat. A negative count of entries marks a dense one."""
    columns, entries = stream.integers(2).tolist()
    if entries < 0:
        limit.check_sparse(max(rows, columns), rows * columns)
        return stream.values(rows * columns).reshape(rows, columns)
    limit.check_sparse(max(rows, columns), entries)
    row_starts = np.concatenate([[0], np.cumsum(stream.integers(rows))])
    indices = stream.integers(entries)
    indices = indices.astype(indices.dtype.newbyteorder("="))
    return sp.csr_matrix((stream.values(entries), indices, row_starts), (rows, columns))


def read_petsc(path: Path, index_type: np.dtype, classid: int, scalars: str, limit: Limit) -> Any:
    """Return the first object of a class. For want of a Vec, the last dense or oblong Mat serves as several."""
    stream = _Stream(path, index_type, scalars)
    vectors = None
    while not stream.at_end():
        found_classid, rows = stream.integers(2).tolist()
        limit.check((rows,))
        if found_classid == VEC_CLASSID:
            found = stream.values(rows)
        else:
            found = _read_mat(stream, rows, limit)
            if not sp.issparse(found) or found.shape[1] != rows:
                vectors = found
        if found_classid == classid:
            return found
    if classid == MAT_CLASSID:
        raise FCIError("it holds no PETSc Mat")
    if vectors is None:
        raise FCIError("it holds no PETSc Vec")
    return vectors
