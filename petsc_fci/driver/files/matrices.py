"""Exported matrices and right-hand sides."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import FCIError
from .access import reading
from .containers import is_container, read_array
from .limit import UNLIMITED, Limit
from .matrix_market import is_matrix_market, read_matrix_market
from .petsc_binary import MAT_CLASSID, VEC_CLASSID, petsc_index_type, read_petsc
from .text import decode, is_text
from .vectors import read_vectors
from .volume import as_dense
from .wanted import Wanted

_MATRIX_AXES = 2
_TEXT_EXPANSION = 6  # Bytes of memory allowed for a byte of text, which is copied as it is parsed.


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == _MATRIX_AXES and shape[0] == shape[1]


def read_matrix(path: Path, variable: str | None, limit: Limit = UNLIMITED, scalars: str = "auto") -> Any:
    """Return a square matrix in SciPy's CSR format. ``scalars`` are those of a PETSc binary file."""

    def fits(shape: tuple[int, ...]) -> bool:
        return _is_square(shape) and shape[0] > 1

    with reading(path, limit) as (source, head):
        found = _read(source, head, Wanted(variable, fits, "-variable", limit), MAT_CLASSID, scalars)
        if not _is_square(found.shape) or found.shape[0] == 0:
            raise FCIError(f"the matrix must be square, but its shape is {found.shape}")
        if not sp.issparse(found):
            found = np.asarray(found, complex)
        matrix = sp.csr_matrix(found)
        matrix.check_format(full_check=True)
        matrix.sum_duplicates()
        if not np.isfinite(matrix.data).all():
            raise FCIError("the matrix contains NaN or Inf")
        return matrix


def read_rhs(
    path: Path, variable: str | None, size: int, limit: Limit = UNLIMITED, scalars: str = "auto"
) -> np.ndarray:
    """Return right-hand sides as the rows of an array."""

    def fits(shape: tuple[int, ...]) -> bool:
        return size in shape and shape != (size, size)

    with reading(path, limit) as (source, head):
        found = _read(source, head, Wanted(variable, fits, "-rhs_variable", limit), VEC_CLASSID, scalars)
        limit.check(found.shape)
        array = np.atleast_2d(np.array(as_dense(found), complex))
        if array.ndim != _MATRIX_AXES or size not in array.shape:
            raise FCIError(f"its shape {np.shape(found)} does not fit a matrix of {size} rows")
        if not np.isfinite(array).all():
            raise FCIError("the right-hand side contains NaN or Inf")
        return array.T if len(array) == size else array


def _read(path: Path, head: bytes, wanted: Wanted, classid: int, scalars: str) -> Any:
    """Read a file by its format. ``classid`` is PETSc's for what is sought: a matrix or a vector."""
    index_type = petsc_index_type(head)
    if index_type is not None:
        return read_petsc(path, index_type, classid, scalars, wanted.limit)
    if is_container(path, head):
        return read_array(path, head, wanted).values
    market = is_matrix_market(decode(head))
    if not (market or is_text(head)):
        raise FCIError("this is none of PETSc binary, Matrix Market, .npz, .npy and .mat")
    wanted.limit.check((path.stat().st_size,), _TEXT_EXPANSION)
    if market:
        return read_matrix_market(decode(path.read_bytes()), wanted.limit)
    if classid == MAT_CLASSID:
        raise FCIError("a matrix in text must be Octave's, or Matrix Market, which starts with %%MatrixMarket")
    return read_vectors(path)
