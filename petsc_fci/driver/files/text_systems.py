"""Matrices and vectors in text: Matrix Market, and tables of real or complex numbers."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ...errors import FCIError
from .access import Limit
from .table_values import columns_to_numbers, read_plain_table, to_numbers
from .tables import Table, counts, split_table
from .text import is_number, read_text, with_python_complexes

BANNER = "%%MatrixMarket"

_DELETE_NUMBERS = str.maketrans("", "", "0123456789+-.ed \t\n")
_BARE_EXPONENT = re.compile(r"[-+](?<=[\d.].)\d{3}\b")  # Fortran drops the E before three digits.

# What VecView puts around the numbers and between those of two ranks, by default and for MATLAB.
_PETSC_FRAME = re.compile(r"^[ \t%]*(Vec Object:.*|type: .*|Process \[\d+\]|\w+ = \[|\];?)[ \t]*$", re.MULTILINE)
_COMMON_FACTOR = re.compile(r"^ *(1\.0+e[-+]\d+) \* *$", re.MULTILINE)  # MATLAB shows one above the numbers.
_INDEX_TITLE = re.compile("|i|k|n|id|row|index|dof|node", re.IGNORECASE)
_AFTER_RE_OR_IM = re.compile(r"[^a-z].*|(?<=re)al|(?<=im)ag(inary)?")


def read_matrix_market(path: Path, limit: Limit) -> Any:
    """Whatever precedes the banner is skipped, and exponents may be Fortran's.

    SciPy reads as much of an entry as the banner promises, and drops the rest. So the two are compared.
    """
    banner, *lines = read_text(path).lower().partition(BANNER.lower())[2].splitlines()
    _, layout, field, symmetry = banner.split()
    if field == "pattern":
        raise FCIError("it holds only the pattern of a matrix, and no values")
    body = "\n".join(line for line in map(str.strip, lines) if line and line[0] not in "%#")
    if stray := body.translate(_DELETE_NUMBERS):
        raise FCIError(f"its entries contain {stray[0]!r}; Matrix Market takes only finite numbers with decimal points")
    size_line, _, entries = body.partition("\n")
    rows, columns, *stored = map(int, size_line.split())
    if layout == "coordinate":
        (declared,) = stored
        limit.check_sparse(max(rows, columns), declared)
    else:
        limit.check((rows, columns))
        declared = rows * columns if symmetry == "general" else rows * (rows + (-1 if "skew" in symmetry else 1)) // 2
    entries = _BARE_EXPONENT.sub(r"e\g<0>", entries.replace("d", "e"))
    _check_entries(np.loadtxt(io.StringIO(entries), ndmin=2), declared, layout, field, symmetry)
    banner = banner.replace("integer", "real")  # Then no digit of 1e3 is dropped.
    matrix = scipy.io.mmread(io.BytesIO(f"{BANNER}{banner}\n{size_line}\n{entries}\n".encode()))
    if (symmetry == "hermitian" and matrix.diagonal().imag.any()) or ("skew" in symmetry and matrix.diagonal().any()):
        raise FCIError(f"its banner says {symmetry}, but its diagonal is not: correct the banner")
    return matrix


def _check_entries(entries: np.ndarray, declared: int, layout: str, field: str, symmetry: str) -> None:
    """Refuse entries, one in each row, that contradict the banner."""
    if len(entries) < declared:
        raise FCIError(f"truncated: it declares {declared} entries, and has {len(entries)}")
    expected = (declared, (2 if layout == "coordinate" else 0) + (2 if field == "complex" else 1))
    if entries.size and entries.shape != expected:
        found, wanted = (f"{count} entries of {width} numbers" for count, width in (entries.shape, expected))
        raise FCIError(f"it has {found}, but its banner, {layout} {field}, declares {wanted}: correct the banner")
    if field == "integer" and (entries % 1).any():
        raise FCIError("its banner says integer, but its entries have fractions: make it say real")
    if entries.size and layout == "coordinate" and symmetry != "general":
        rows, columns, *_ = entries.T
        if np.isin((rows + 1j * columns)[rows < columns], (columns + 1j * rows)[rows > columns]).any():
            raise FCIError(f"its banner says {symmetry}, but it holds both triangles: make it say general")


def read_vectors(path: Path) -> np.ndarray:
    """Return the columns of a table of real or complex numbers. Two that are named as its parts are one."""
    text = read_text(path)
    if factor := _COMMON_FACTOR.search(text):
        raise FCIError(f"it is a display with the factor {factor[1]} and few digits: save it as .mat")
    plain = read_plain_table(path, ragged=False)
    if plain and len(plain[0].titles) <= 1 == plain[1].shape[1]:
        return plain[1]
    table = _without_row_numbers(split_table(with_python_complexes(_PETSC_FRAME.sub("", text)).splitlines()))
    names = [_AFTER_RE_OR_IM.sub("", title.lower()) for title in table.titles]
    if names.count("re") == names.count("im") == 1:
        return columns_to_numbers(table, [names.index("re"), names.index("im")]) @ [[1], [1j]]
    lines = [(number, [table.delimiter.join(cells)]) for number, cells in table.rows]
    fractions = {line.partition(",")[2] for _, (line,) in lines}
    if len(table.titles) <= 1 < len(lines) and fractions != {"0", "1"} and all(is_number(line) for _, (line,) in lines):
        return to_numbers(lines, complex)  # Its commas mark decimals.
    values = to_numbers(table.rows, complex)
    if min(values.shape) > 1 and not _has_complex_numbers(table):
        raise FCIError("its columns could be several vectors or the parts of one: name them real and imag, or use .npy")
    return values


def _has_complex_numbers(table: Table) -> bool:
    return any(cell.endswith("j") for _, cells in table.rows for cell in cells)


def _without_row_numbers(table: Table) -> Table:
    """Take off the first column that pandas and R write, and any other that is called an index."""
    (_, first), *rest = table.rows
    if len(first) > 1 and not first[0]:  # A data frame's only column is called 0.
        table = table._replace(rows=rest, titles=first)
    width = len(table.titles or table.rows[0][1])
    indices = [k for k, title in enumerate(table.titles) if _INDEX_TITLE.fullmatch(title) and width > 1]
    numbers = [cells[0] for _, cells in table.rows]
    if not indices and width > 1 and _has_complex_numbers(table) and all(map(str.isdecimal, numbers)):
        indices = [0] if len(numbers) > 1 and counts(np.array(numbers, int)) else []
    if not indices:
        return table
    if (np.diff(columns_to_numbers(table, indices), axis=0) < 0).any():
        raise FCIError("its rows have numbers, but are not in their order: sort them")
    return table.only([k for k in range(width) if k not in indices])
