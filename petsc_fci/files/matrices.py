"""Exported matrices and right-hand sides."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FCIError
from .access import optional, reading
from .containers import is_container, read_array
from .text import decode, is_text, read_table

_MAT_ID, _VEC_ID = 1211216, 1211214


def read_matrix(path: Path, variable: str | None) -> Any:
    """Return a square matrix in SciPy's CSR format."""
    sparse = optional("scipy.sparse", "files", "-matrix")
    with reading(path) as head:
        found = _read(path, head, variable, lambda s: len(s) == 2 and s[0] == s[1] > 1, "-variable", _MAT_ID)
        if found.ndim != 2 or found.shape[0] != found.shape[1] or not found.shape[0]:
            raise FCIError(f"the matrix must be square, but its shape is {found.shape}")
        matrix = sparse.csr_matrix(found if sparse.issparse(found) else np.asarray(found, complex))
        matrix.check_format(full_check=True)
        matrix.sum_duplicates()
        if not np.isfinite(matrix.data).all():
            raise FCIError("the matrix contains NaN or Inf")
        return matrix


def read_rhs(path: Path, variable: str | None, size: int) -> np.ndarray:
    """Return right-hand sides as the rows of an array."""
    with reading(path) as head:
        found = _read(path, head, variable, lambda s: size in s and s != (size, size), "-rhs_variable", _VEC_ID)
        array = np.atleast_2d(np.asarray(found.toarray() if hasattr(found, "toarray") else found, complex))
        if array.ndim != 2 or size not in array.shape:
            raise FCIError(f"its shape {np.shape(found)} does not fit a matrix of {size} rows")
        if not np.isfinite(array).all():
            raise FCIError("the right-hand side contains NaN or Inf")
        return array.T if len(array) == size else array


def _read(path: Path, head: bytes, variable: str | None, fits: Any, option: str, wanted: int) -> Any:
    for index in (">i4", ">i8"):
        if len(head) >= 8 and np.frombuffer(head, index, 1)[0] in (_MAT_ID, _VEC_ID):
            return _read_petsc(np.memmap(path, np.uint8, "r"), np.dtype(index), wanted)
    if is_container(path, head):
        return read_array(path, head, variable, fits, option)
    if not is_text(head):
        raise FCIError("this is none of PETSc binary, Matrix Market, .npz, .npy and .mat")
    if "%%matrixmarket" in decode(head).lower():
        return _read_market(decode(path.read_bytes()))
    if wanted == _MAT_ID:
        raise FCIError("a matrix in text must be in Matrix Market format, which starts with %%MatrixMarket")
    table = read_table(path.read_bytes())
    if min(table.shape) > 1:
        raise FCIError(
            "a text file may hold only one real column; save complex or several ones as .npy or Matrix Market"
        )
    return table


def _read_market(text: str) -> Any:
    lines = [line for line in map(str.strip, text[text.lower().index("%%matrixmarket") :].splitlines()) if line]
    banner, body = lines[0].lower().split(), "\n".join(line for line in lines[1:] if line[0] not in "%#")
    if "pattern" in banner:
        raise FCIError("it holds only the pattern of a matrix, and no values")
    if stray := body.translate(dict.fromkeys(map(ord, "0123456789+-.eEdD \t\n"))):  # SciPy would stop a number there.
        raise FCIError(f"its entries contain {stray[0]!r}; Matrix Market takes only finite numbers with decimal points")
    clean = " ".join(["%%MatrixMarket", *banner[1:]]) + "\n" + body.lower().replace("d", "e") + "\n"
    return optional("scipy.io", "files", "a Matrix Market file").mmread(io.BytesIO(clean.encode()))


def _read_petsc(data: np.ndarray, index: np.dtype, wanted: int) -> Any:
    """Return the first object of a class. The format does not say whether scalars are complex; their length does."""
    at = 0

    def take(dtype: Any, count: int) -> np.ndarray:
        nonlocal at
        start, at = at, at + count * np.dtype(dtype).itemsize
        if count < 0 or at > len(data):
            raise FCIError(f"truncated: it has {len(data)} bytes and needs at least {at}")
        return data[start:at].view(dtype)

    def scalars(count: int) -> np.ndarray:
        for dtype in (">f8", ">c16"):
            end = at + count * np.dtype(dtype).itemsize
            following = data[end : end + index.itemsize]
            if end == len(data) or (
                len(following) == index.itemsize and following.view(index)[0] in (_MAT_ID, _VEC_ID)
            ):
                return take(dtype, count).astype(complex)
        raise FCIError(f"truncated or damaged: its length fits neither {count} real nor {count} complex values")

    dense = None
    while at < len(data):
        kind, rows = map(int, take(index, 2))
        if kind == _VEC_ID:
            found: Any = scalars(rows)
        else:
            columns, entries = map(int, take(index, 2))
            if entries < 0:
                found = dense = scalars(rows * columns).reshape(rows, columns)
            else:
                starts = np.concatenate([[0], np.cumsum(take(index, rows))])
                indices = take(index, entries).astype(index.newbyteorder("="))
                sparse = optional("scipy.sparse", "files", "a sparse matrix")
                found = sparse.csr_matrix((scalars(entries), indices, starts), (rows, columns))
            dense = found if rows != columns else dense
        if kind == wanted:
            return found
    if dense is None or wanted == _MAT_ID:
        raise FCIError(f"it holds no PETSc {'Mat' if wanted == _MAT_ID else 'Vec'}")
    return dense
