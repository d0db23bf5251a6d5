"""Real and complex vectors in text."""

import re
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .table_values import columns_to_numbers, load_plain, to_numbers
from .tables import COMMENT, Line, Table, counts, split_table
from .text import decode, is_number, parse_complex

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
