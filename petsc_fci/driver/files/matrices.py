"""Exported matrices and right-hand sides."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import FCIError
from .access import UNLIMITED, Limit, reading
from .containers import is_container, read_array
from .petsc_binary import MAT_CLASSID, VEC_CLASSID, petsc_index_type, read_petsc
from .text import HEAD_LENGTH, is_text, read_text
from .text_systems import BANNER, read_matrix_market, read_vectors
from .volume import Wanted, as_dense

_MATRIX_AXES = 2
_TEXT_EXPANSION = 6  # Bytes of memory allowed for a byte of text, which is copied as it is parsed.


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == _MATRIX_AXES and shape[0] == shape[1]


def read_matrix(path: Path, variable: str | None, limit: Limit = UNLIMITED, scalars: str = "auto") -> Any:
    """Return a square matrix in SciPy's CSR format. ``scalars`` are those of a PETSc binary file."""

    def fits(shape: tuple[int, ...]) -> bool:
        return _is_square(shape) and shape[0] > 1

    with reading(path, limit) as source:
        found = _read(source, Wanted(variable, fits, "-variable", limit), MAT_CLASSID, scalars)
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

    with reading(path, limit) as source:
        found = _read(source, Wanted(variable, fits, "-rhs_variable", limit), VEC_CLASSID, scalars)
        limit.check(found.shape)
        array = np.atleast_2d(np.array(as_dense(found), complex))
        if array.ndim != _MATRIX_AXES or size not in array.shape:
            remedy = ": its first line is a count, so remove that" if array.flat[0] == size == array.size - 1 else ""
            raise FCIError(f"its shape {np.shape(found)} does not fit a matrix of {size} rows{remedy}")
        if not np.isfinite(array).all():
            raise FCIError("the right-hand side contains NaN or Inf")
        return array.T if len(array) == size else array


def _read(path: Path, wanted: Wanted, classid: int, scalars: str) -> Any:
    """Read a file by its format. ``classid`` is PETSc's for what is sought: a matrix or a vector."""
    index_type = petsc_index_type(path)
    if index_type is not None:
        return read_petsc(path, index_type, classid, scalars, wanted.limit)
    if is_container(path):
        return read_array(path, wanted).values
    wanted.limit.check((path.stat().st_size,), _TEXT_EXPANSION)
    if BANNER.lower() in read_text(path, HEAD_LENGTH).lower():
        return read_matrix_market(path, wanted.limit)
    if classid == VEC_CLASSID and is_text(path):
        return read_vectors(path)
    raise FCIError(
        f"it is none of PETSc binary, .npz, .npy, .mat and Matrix Market, which starts with {BANNER}. "
        "Harwell-Boeing is not read"
    )
