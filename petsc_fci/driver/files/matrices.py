"""Exported matrices and right-hand sides, with the readers of those in text."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...errors import FCIError
from .access import UNLIMITED, Limit, reading
from .containers import is_container, read_array
from .petsc_binary import MAT_CLASSID, VEC_CLASSID, petsc_index_type, read_petsc
from .table_values import columns_to_numbers, load_plain, to_numbers
from .tables import COMMENT, Line, Table, counts, split_table
from .text import decode, is_number, is_text, parse_complex
from .volume import Wanted, as_dense

_BANNER = "%%MatrixMarket"
_DENSE_SIZES = 2  # The rows and the columns,
_SPARSE_SIZES = 3  # and the entries.
_DELETE_NUMBERS = str.maketrans("", "", "0123456789+-.eEdD \t\n")

_BARE_EXPONENT = re.compile(r"[-+](?<=[\d.].)\d{3}\b")  # Fortran drops the E before three digits.
_HARWELL_BOEING = re.compile(r"^[rcp][surhz][ae]( +\d+){3}", re.IGNORECASE | re.MULTILINE)  # Its third line.

_STARTS_WITH_NUMBER = re.compile(r'["(\s]*[-+]?[.,]?\d')
_COMPLEX_NUMBER = re.compile(r"[\d.]\s?\*?(im|[ijI])\b|\(.*,.*\)")
# What VecView puts around the numbers and between those of two ranks, by default and for MATLAB.
_PETSC_FRAME = re.compile(r"^[ \t%]*(Vec Object:.*|type: .*|Process \[\d+\]|\w+ = \[|\];?)[ \t]*$", re.MULTILINE)
_BLANK_CORNER = re.compile(r'(""|)[,;\t]')  # A data frame's first line starts so.
_ROW_NUMBER = re.compile(r'^ *"?(\d+)"?[,;\t] *(?=\S)', re.MULTILINE)
_INDEX_TITLE = re.compile("|i|k|n|id|row|index|dof|node", re.IGNORECASE)
_COMMON_FACTOR = re.compile(r"^ *1\.0+e[-+]\d+ \* *$", re.MULTILINE)  # MATLAB shows one above the numbers.
_PARENTHESES = re.compile(r"\([^()]*\)")
_SPACED_IMAGINARY_SIGN = re.compile(r"(?<=[\d.])\s+([-+])\s+(?=[\d.,eE+-]+\s?\*?[ijI])")
_SPACED_IMAGINARY_UNIT = re.compile(r"(?<=[\d.]) (?=(im|[ijI])\b)")
_COMPLEX_SEPARATOR = re.compile(r"(?<=[ijIm)]),\s*|,?[;\s]+")
_AFTER_RE_OR_IM = re.compile(r"[^a-z].*|(?<=re)al|(?<=im)ag(inary)?")
_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")

_FEWEST_NUMBERED = 3  # Fewer numbers with decimal commas may count up by chance.

_MATRIX_AXES = 2
_TEXT_EXPANSION = 6  # Bytes of memory allowed for a byte of text, which is copied as it is parsed.


def is_matrix_market(text: str) -> bool:
    return _BANNER.lower() in text.lower()


def _declared_entries(sizes: list[int], qualifiers: list[str]) -> int:
    if "coordinate" in qualifiers:
        return sizes[-1]
    rows, columns = sizes
    if "general" in qualifiers:
        return rows * columns
    return rows * (rows - 1) // 2 + (0 if "skew-symmetric" in qualifiers else rows)


def read_matrix_market(text: str, limit: Limit) -> Any:
    """Whatever precedes the banner is skipped, and exponents may be Fortran's.

    SciPy reads as much of an entry as the banner promises, and drops the rest. So the two are compared first.
    """
    start = text.lower().index(_BANNER.lower())
    lines = [line for line in map(str.strip, text[start:].lower().splitlines()) if line]
    qualifiers = lines[0].split()[1:]
    is_sparse = "coordinate" in qualifiers
    body = "\n".join(line for line in lines[1:] if line[0] not in "%#")
    if "pattern" in qualifiers:
        raise FCIError("it holds only the pattern of a matrix, and no values")
    if stray := body.translate(_DELETE_NUMBERS):
        raise FCIError(f"its entries contain {stray[0]!r}; Matrix Market takes only finite numbers with decimal points")
    size_line, _, entries = body.partition("\n")
    sizes = [int(word) for word in size_line.split()]
    if len(sizes) != (_SPARSE_SIZES if is_sparse else _DENSE_SIZES):
        raise FCIError("truncated or damaged: its banner is not followed by its sizes")
    if is_sparse:
        limit.check_sparse(rows=max(sizes[:2]), entries=sizes[2])
    else:
        limit.check(sizes)
    declared = _declared_entries(sizes, qualifiers)
    if body.count("\n") < declared:  # An older SciPy would wait for the rest for ever.
        raise FCIError(f"truncated: it declares {declared} entries, and has {len(body.splitlines()) - 1}")
    entries = _BARE_EXPONENT.sub(r"e\g<0>", entries.replace("d", "e"))
    if declared:
        _check_entries(np.loadtxt(io.StringIO(entries), ndmin=2), qualifiers, declared)
    banner = " ".join([_BANNER, *qualifiers]).replace("integer", "real")  # Then no digit of 1e3 is dropped.
    return scipy.io.mmread(io.BytesIO(f"{banner}\n{size_line}\n{entries}\n".encode()))


def _check_entries(entries: np.ndarray, qualifiers: list[str], declared: int) -> None:
    """Refuse entries, one in each row, that contradict the banner."""
    indices = _MATRIX_AXES if "coordinate" in qualifiers else 0
    expected = (declared, indices + (2 if "complex" in qualifiers else 1))
    banner = " ".join(qualifiers[1:])
    if entries.shape != expected:
        found, wanted = (f"{count} entries of {width} numbers" for count, width in (entries.shape, expected))
        raise FCIError(f"it has {found}, but its banner, {banner}, declares {wanted}: correct the banner")
    if "integer" in qualifiers and (entries % 1).any():
        raise FCIError("its banner says integer, but its entries have fractions: make it say real")
    if indices and "general" not in qualifiers:
        rows, columns = entries[:, :indices].T
        above, below = (rows + 1j * columns)[rows < columns], (columns + 1j * rows)[rows > columns]
        if len(above) and np.isin(above, below).any():
            raise FCIError(f"its banner says {banner}, but it holds both triangles: make it say general")


def read_vectors(path: Path) -> np.ndarray:
    """Return the columns of a table of real or complex numbers. Two that are named as its parts are one."""
    values = _read_plain_column(path)
    if values is not None:
        return values
    text = _PETSC_FRAME.sub("", decode(path.read_bytes()))
    if factor := _COMMON_FACTOR.search(text):
        raise FCIError(f"it is a display with the factor {factor[0].strip(' *')} and few digits: save it as .mat")
    text = _without_row_numbers(text)
    lines = _numeric_lines(text)
    if any(_COMPLEX_NUMBER.search(line) for _, line in lines):
        return _complex_rows(lines)
    table = split_table(text.encode())
    values = _from_named_parts(table)
    if values is not None:
        return values
    if _is_column_with_decimal_commas(lines):
        return to_numbers([(number, [line]) for number, line in lines])
    values = to_numbers(table.rows)
    if min(values.shape) > 1:
        raise FCIError("its columns could be several vectors or the parts of one: name them real and imag, or use .npy")
    return values


def _require_in_order(numbers: np.ndarray) -> None:
    if (np.diff(numbers) < 0).any():
        raise FCIError("its rows have numbers, but are not in their order: sort them")


def _without_row_numbers(text: str) -> str:
    """Take off the first column that pandas and R write. Its comma would pass for a decimal one."""
    numbers = np.array(_ROW_NUMBER.findall(text), float)
    corner = _BLANK_CORNER.match(text)
    if corner and len(numbers):
        _require_in_order(numbers)
        titles, _, rows = text[corner.end() :].partition("\n")
        return ("" if is_number(titles) else f"{titles}\n") + _ROW_NUMBER.sub("", rows)
    is_numbered = len(numbers) == len(_numeric_lines(text)) >= _FEWEST_NUMBERED and counts(numbers)
    return _ROW_NUMBER.sub("", text) if is_numbered and _COMPLEX_NUMBER.search(text) else text


def _read_plain_column(path: Path) -> np.ndarray | None:
    """Return a single column that NumPy can read by itself, which is fast."""
    for dtype in (float, complex):
        try:
            values = load_plain(path, dtype=dtype)
        except ValueError:
            continue
        return values if values.shape[1] == 1 else None
    return None


def _numeric_lines(text: str) -> list[Line]:
    """Return the lines from the first that starts with a number, without comments and empty ones."""
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        bare = COMMENT.sub("", line).strip().rstrip(",;")
        if bare:
            lines.append((number, bare))
    for start, (_, line) in enumerate(lines):
        if _STARTS_WITH_NUMBER.match(line):
            return lines[start:]
    return lines


def _without_inner_spaces(line: str) -> str:
    """Close up ``(1, 2)`` and ``1 + 2i``, so that white space is left only between numbers."""
    line = line.replace('"', "")
    line = _PARENTHESES.sub(lambda cell: cell[0].replace(" ", ""), line)
    line = _SPACED_IMAGINARY_SIGN.sub(r"\1", line)
    return _SPACED_IMAGINARY_UNIT.sub("", line)


def _complex_rows(lines: list[Line]) -> np.ndarray:
    first_number, _ = lines[0]
    rows = []
    for number, spaced in lines:
        line = _without_inner_spaces(spaced)
        try:
            row = [parse_complex(cell) for cell in _COMPLEX_SEPARATOR.split(line)]
        except ValueError:
            raise FCIError(f"line {number}: {line!r} is not a row of complex numbers") from None
        rows.append(row)
        if len(row) != len(rows[0]):
            raise FCIError(f"line {number} has {len(row)} numbers, but line {first_number} has {len(rows[0])}")
    return np.array(rows)


def _from_named_parts(table: Table) -> np.ndarray | None:
    """Return the vector whose real and imaginary parts the titles name, if they do."""
    for titles in table.titles:
        names = [_AFTER_RE_OR_IM.sub("", title.lower()) for title in titles]
        if names.count("re") == names.count("im") == 1:
            for column, title in enumerate(titles):
                if _INDEX_TITLE.fullmatch(title):
                    _require_in_order(columns_to_numbers(table, [column]).ravel())
            return columns_to_numbers(table, [names.index("re"), names.index("im")]) @ [[1], [1j]]
    return None


def _is_column_with_decimal_commas(lines: list[Line]) -> bool:
    """Whether each line is one number. If only 0 and 1 follow the commas, those are taken for a second column."""
    fractions = {line.partition(",")[2] for _, line in lines}
    if len(lines) <= 1 or fractions == {"0", "1"}:
        return False
    return all(_NUMBER_WITH_DECIMAL_COMMA.fullmatch(line) for _, line in lines)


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
            remedy = ": its first line is a count, so remove that" if array.flat[0] == size == array.size - 1 else ""
            raise FCIError(f"its shape {np.shape(found)} does not fit a matrix of {size} rows{remedy}")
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
    if _HARWELL_BOEING.search(decode(head)):
        raise FCIError("it is in Harwell-Boeing format: take the collection's Matrix Market or .mat file instead")
    if classid == MAT_CLASSID:
        raise FCIError("a matrix in text must be Octave's, or Matrix Market, which starts with %%MatrixMarket")
    return read_vectors(path)
