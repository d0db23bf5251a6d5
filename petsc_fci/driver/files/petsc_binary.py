"""The binary files of any build of PETSc. The format does not say what its scalars are; their length mostly does."""

from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import FCIError
from .access import Limit, head_of

SCALARS = {
    "real": ">f8",
    "complex": ">c16",
    "single_real": ">f4",
    "single_complex": ">c8",
    "quad_real": "V16",
    "quad_complex": "V32",
}
BY_LENGTH = ("real", "complex", "single_real", "quad_complex")  # One of each length.

# Masks for the two 32-bit words of an eight-byte scalar.
_BITS_BEYOND_SINGLE = 0x1FFFFFFF  # Of a double's second word: those that are zero if it was converted from a single.
_LAST_SINGLE_BITS = 0xFFF  # Of a single: those that are zero if it is a short number.
_DOUBLE_FRACTION = 0xFFFFF  # Of the first word, read as part of a double.
_SINGLE_FRACTION = 0x7FFFFF  # Of the first word, read as a single.

# An imaginary part lies within these multiples of the largest real part. Noise has any exponent, and seldom does.
_MIN_IMAGINARY_RATIO = 1e-12
_MAX_IMAGINARY_RATIO = 1e4
_CONVINCING_COUNT = 6  # This many different words of noise are unlikely all to be in that range.

# The first 64 bits of a quadruple-precision number.
_QUAD_FRACTION_BITS = 48
_QUAD_EXPONENT = 0x7FFF
_QUAD_BIAS = 0x3FFF

_WILD_RATIO = 1e30  # Between the two parts of a complex double. Nine in ten words of noise are further out.
_SAMPLE = 2000  # About how many scalars are looked at.
_LAST_DOUBLE_BITS = 0xFF  # A short number has none of these.

MAT_CLASSID = 1211216
VEC_CLASSID = 1211214
_IS_CLASSID = 1211218

_CLASSIDS = (MAT_CLASSID, VEC_CLASSID, _IS_CLASSID)
_INDEX_TYPES = (np.dtype(">i4"), np.dtype(">i8"))

_LARGEST_BLOCK = 8  # Unknowns at a node.
_HALF_A_MATRIX = (
    "it holds only an upper triangle, which is how PETSc writes a symmetric SBAIJ matrix: MatConvert that to AIJ "
    "before MatView. A matrix that is really triangular can be given as Matrix Market"
)


def as_complex(raw: np.ndarray, scalars: str) -> np.ndarray:
    """Return the complex doubles that some bytes hold."""
    values = _from_quads(raw) if scalars.startswith("quad") else raw.view(SCALARS[scalars])
    return values.view(complex) if scalars == "quad_complex" else values.astype(complex)


def told_apart(raw: np.ndarray, by_length: str) -> str:
    """Return the kind of scalar in some bytes, given that of `BY_LENGTH` which they fit."""
    if by_length == "real":
        return _eight_byte_scalars(raw)
    if by_length == "complex" and _seem_quads(raw):
        raise FCIError("its values seem to be in quadruple precision: choose with -scalars quad_real or complex")
    return by_length


def _from_quads(raw: np.ndarray) -> np.ndarray:
    first, second = raw.view(">u8").reshape(-1, 2).T
    shift = np.uint64(_QUAD_FRACTION_BITS)
    exponents = (first >> shift).astype(np.int64) & _QUAD_EXPONENT
    leading = (first << np.uint64(64) - shift).astype(float)
    fractions = (leading + np.ldexp(second.astype(float), -_QUAD_FRACTION_BITS)) / 2.0**64
    signs = np.where(raw.view(">i8")[::2] < 0, -1, 1)
    with np.errstate(over="ignore"):
        return signs * np.ldexp(1 + fractions, exponents - _QUAD_BIAS)


def _seem_quads(raw: np.ndarray) -> bool:
    """As complex doubles, their imaginary parts would be noise. If those are zero, the shorter decimals are meant."""
    words = raw.view(">u8").reshape(-1, 2)
    odd_stride = len(words) // _SAMPLE | 1
    words = np.unique(words[::odd_stride].astype(np.uint64), axis=0)
    sample = words.astype(">u8").view(np.uint8).ravel()
    real, imag = np.abs(sample.view(">f8").reshape(-1, 2).T)
    if imag.any():
        both = (real != 0) & (imag != 0)
        with np.errstate(all="ignore"):
            ratios = imag[both] / real[both]
        tame = np.count_nonzero((ratios > 1 / _WILD_RATIO) & (ratios < _WILD_RATIO))
        return bool(2 * tame < len(ratios))
    if (words[:, 0] & np.uint64(_LAST_DOUBLE_BITS)).any():
        return False
    quads = np.abs(_from_quads(sample))
    return bool(np.isfinite(quads).all() and (quads > 0)[real > 0].all()) and _digits(quads) < _digits(real)


def _digits(values: np.ndarray) -> int:
    return sum(len(Decimal(value).normalize().as_tuple().digits) for value in values.tolist())


def _eight_byte_scalars(raw: np.ndarray) -> str:
    """Tell doubles from single-precision complex numbers by their second words: noise, or numbers like the first."""
    real_parts, imaginary_parts = raw.view(">f4").reshape(-1, 2).T
    first_words, second_words = raw.view(">u4").reshape(-1, 2).T
    if not (second_words & _BITS_BEYOND_SINGLE).any():  # Doubles that hold short numbers, or floats.
        return "real"

    nonzero = (second_words << 1) != 0  # The shift drops the sign.
    ratios = np.abs(imaginary_parts[nonzero].astype(float)) / np.abs(real_parts.astype(float)).max()
    in_range = (ratios > _MIN_IMAGINARY_RATIO) & (ratios < _MAX_IMAGINARY_RATIO)
    if not in_range.all() and real_parts.any():
        return "real"

    distinct = np.unique(second_words[second_words != 0])
    all_short = not (distinct & _LAST_SINGLE_BITS).any()
    if len(distinct) >= _CONVINCING_COUNT or all_short:
        return "single_complex"

    short = first_words[second_words == 0]
    power_of_two_as_double = (short & _DOUBLE_FRACTION) == 0
    power_of_two_as_single = (short & _SINGLE_FRACTION) == 0
    if (power_of_two_as_double & ~power_of_two_as_single).any():
        return "real"
    raise FCIError("its values could be real doubles or complex singles: choose with -scalars real or single_complex")


def _starts_an_object(data: bytes, index_type: np.dtype) -> bool:
    return data.startswith(tuple(np.array(classid, index_type).tobytes() for classid in _CLASSIDS))


def petsc_index_type(path: Path) -> np.dtype | None:
    """Return the type of a PETSc file's integers, or None for any other file."""
    return next((each for each in _INDEX_TYPES if _starts_an_object(head_of(path), each)), None)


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

    def _find_scalars(self, count: int) -> str:
        """Return the kind of scalar of which so many reach to the end of the object."""
        guessing = self._scalars == "auto"
        candidates = BY_LENGTH if guessing else (self._scalars,)
        for scalars in candidates:
            end = self._position + count * np.dtype(SCALARS[scalars]).itemsize
            following = self._data[end : end + self._index_type.itemsize].tobytes()
            if end == len(self._data) or _starts_an_object(following, self._index_type):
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


def _is_upper_triangle(matrix: Any) -> bool:
    """Whether all that lies below the diagonal is in the whole blocks on it, of some size."""
    below = sp.tril(matrix, -1)
    sizes = [size for size in range(1, _LARGEST_BLOCK + 1) if matrix.shape[0] % size == 0 and size < matrix.shape[0]]
    return any(
        below.nnz == matrix.shape[0] * (size - 1) // 2 and (below.row // size == below.col // size).all()
        for size in sizes
    )


def read_petsc(path: Path, index_type: np.dtype, classid: int, scalars: str, limit: Limit) -> Any:
    """Return the first object of a class. For want of a Vec, the last dense or oblong Mat serves as several."""
    stream = _Stream(path, index_type, scalars)
    vectors = None
    while not stream.at_end():
        found_classid, rows = stream.integers(2).tolist()
        limit.check((rows,))
        if found_classid == _IS_CLASSID:
            found = stream.integers(rows)
        elif found_classid == VEC_CLASSID:
            found = stream.values(rows)
        else:
            found = _read_mat(stream, rows, limit)
            if not sp.issparse(found) or found.shape[1] != rows:
                vectors = found
        if found_classid == classid:
            if sp.issparse(found) and sp.triu(found, 1).nnz and _is_upper_triangle(found):
                raise FCIError(_HALF_A_MATRIX)
            return found
    if classid == MAT_CLASSID:
        raise FCIError("it holds no PETSc Mat")
    if vectors is None:
        raise FCIError("it holds no PETSc Vec")
    return vectors
