"""Exported matrices and right-hand sides."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...errors import FCIError
from .access import Limit, reading
from .containers import Wanted, is_container, read_array
from .text import decode, is_text
from .vectors import read_vectors

_MAT_ID, _VEC_ID = 1211216, 1211214
SCALARS = {"real": ">f8", "complex": ">c16", "single_real": ">f4", "single_complex": ">c8"}


def read_matrix(path: Path, variable: str | None, limit: Limit = Limit(), scalars: str = "auto") -> Any:  # noqa: B008
    """Return a square matrix in SciPy's CSR format. ``scalars`` are those of a PETSc binary file."""
    with reading(path, limit) as (source, head):
        wanted = Wanted(variable, lambda s: len(s) == 2 and s[0] == s[1] > 1, "-variable", limit)
        found = _read(source, head, wanted, _MAT_ID, scalars)
        if found.ndim != 2 or found.shape[0] != found.shape[1] or not found.shape[0]:
            raise FCIError(f"the matrix must be square, but its shape is {found.shape}")
        matrix = sp.csr_matrix(found if sp.issparse(found) else np.asarray(found, complex))
        matrix.check_format(full_check=True)
        matrix.sum_duplicates()
        if not np.isfinite(matrix.data).all():
            raise FCIError("the matrix contains NaN or Inf")
        return matrix


def read_rhs(path: Path, variable: str | None, size: int, limit: Limit = Limit(), scalars: str = "auto") -> np.ndarray:  # noqa: B008
    """Return right-hand sides as the rows of an array."""
    with reading(path, limit) as (source, head):
        wanted = Wanted(variable, lambda s: size in s and s != (size, size), "-rhs_variable", limit)
        found = _read(source, head, wanted, _VEC_ID, scalars)
        limit.check(found.shape)
        array = np.atleast_2d(np.array(found.toarray() if hasattr(found, "toarray") else found, complex))
        if array.ndim != 2 or size not in array.shape:
            raise FCIError(f"its shape {np.shape(found)} does not fit a matrix of {size} rows")
        if not np.isfinite(array).all():
            raise FCIError("the right-hand side contains NaN or Inf")
        return array.T if len(array) == size else array


def _read(path: Path, head: bytes, wanted: Wanted, kind: int, scalars: str) -> Any:
    for index in (">i4", ">i8"):
        if len(head) >= 8 and np.frombuffer(head, index, 1)[0] in (_MAT_ID, _VEC_ID):
            return _read_petsc(np.memmap(path, np.uint8, "r"), np.dtype(index), kind, scalars, wanted.limit)
    if is_container(path, head):
        return read_array(path, head, wanted).values
    market = "%%matrixmarket" in decode(head).lower()
    if not (market or is_text(head)):
        raise FCIError("this is none of PETSc binary, Matrix Market, .npz, .npy and .mat")
    wanted.limit.check((path.stat().st_size,), 6)
    if market:
        return _read_market(decode(path.read_bytes()), wanted.limit)
    if kind == _MAT_ID:
        raise FCIError("a matrix in text must be Octave's, or Matrix Market, which starts with %%MatrixMarket")
    return read_vectors(path)


def _read_market(text: str, limit: Limit) -> Any:
    lines = [line for line in map(str.strip, text[text.lower().index("%%matrixmarket") :].splitlines()) if line]
    banner, body = lines[0].lower().split(), "\n".join(line for line in lines[1:] if line[0] not in "%#")
    if "pattern" in banner:
        raise FCIError("it holds only the pattern of a matrix, and no values")
    if stray := body.translate(dict.fromkeys(map(ord, "0123456789+-.eEdD \t\n"))):  # SciPy would stop a number there.
        raise FCIError(f"its entries contain {stray[0]!r}; Matrix Market takes only finite numbers with decimal points")
    sizes = [int(word) for word in body.partition("\n")[0].split()]
    limit.check_sparse(max(sizes[:2]), sizes[2]) if "coordinate" in banner else limit.check(sizes)
    clean = " ".join(["%%MatrixMarket", *banner[1:]]) + "\n" + body.lower().replace("d", "e") + "\n"
    return scipy.io.mmread(io.BytesIO(clean.encode()))


def _eight_byte_scalars(raw: np.ndarray) -> str:
    """Tell doubles from single-precision complex numbers by their second words: noise, or numbers like the first."""
    (first, second), low = raw.view(">f4").reshape(-1, 2).T, raw.view(">u4")[1::2]
    if not (low & 0x1FFFFFFF).any():  # Doubles that hold short numbers, or floats.
        return ">f8"
    sizes = np.abs(second[low << 1 != 0].astype(float)) / np.abs(first.astype(float)).max()
    if not ((sizes > 1e-12) & (sizes < 1e4)).all() and first.any():
        return ">f8"
    distinct = np.unique(low[low != 0])
    if len(distinct) >= 6 or not (distinct & 0xFFF).any():
        return ">c8"
    high = raw.view(">u4")[::2][low == 0]
    if ((high & 0xFFFFF == 0) & (high & 0x7FFFFF != 0)).any():  # A power of two, but only as a double.
        return ">f8"
    raise FCIError("its values could be real doubles or complex singles: choose with -scalars real or single_complex")


def _read_petsc(data: np.ndarray, index: np.dtype, wanted: int, known: str, limit: Limit) -> Any:
    """Return the first object of a class. The format does not say what its scalars are; their length mostly does."""
    at = 0

    def take(dtype: Any, count: int) -> np.ndarray:
        nonlocal at
        start, at = at, at + count * np.dtype(dtype).itemsize
        if count < 0 or at > len(data):
            raise FCIError(f"truncated: it has {len(data)} bytes and needs at least {at}")
        return data[start:at].view(dtype)

    def scalars(count: int) -> np.ndarray:
        nonlocal known
        for dtype in [SCALARS[known]] if known in SCALARS else (">f8", ">c16", ">f4"):
            end = at + count * np.dtype(dtype).itemsize
            following = data[end : end + index.itemsize]
            if end == len(data) or (
                len(following) == index.itemsize and following.view(index)[0] in (_MAT_ID, _VEC_ID)
            ):
                if known == "auto" and dtype == ">f8" and (dtype := _eight_byte_scalars(data[at:end])) == ">c8":
                    known = "single_complex"  # So is whatever follows.
                return take(dtype, count).astype(complex)
        raise FCIError(f"truncated or damaged: its length fits neither {count} real nor {count} complex values")

    dense = None
    while at < len(data):
        kind, rows = map(int, take(index, 2))
        limit.check((rows,))
        if kind == _VEC_ID:
            found: Any = scalars(rows)
        else:
            columns, entries = map(int, take(index, 2))
            limit.check_sparse(max(rows, columns), entries if entries >= 0 else rows * columns)
            if entries < 0:
                found = dense = scalars(rows * columns).reshape(rows, columns)
            else:
                starts = np.concatenate([[0], np.cumsum(take(index, rows))])
                indices = take(index, entries).astype(index.newbyteorder("="))
                found = sp.csr_matrix((scalars(entries), indices, starts), (rows, columns))
            dense = found if rows != columns else dense
        if kind == wanted:
            return found
    if dense is None or wanted == _MAT_ID:
        raise FCIError(f"it holds no PETSc {'Mat' if wanted == _MAT_ID else 'Vec'}")
    return dense
