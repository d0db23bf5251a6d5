"""The numbers in a table, with any decimal and thousands marks."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .tables import COMMENT, Row, Table, split_table
from .text import HEAD_LENGTH, is_number, open_text, parse_number

_GROUPED_BY_POINTS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
_AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

_LAYOUT_LINES = 10  # With this many lines beyond its head, a file shows its layout however long they are.


def _without_thousands_mark(rows: list[Row], mark: str) -> list[Row]:
    pattern = re.compile(rf"[{mark}](?=\d{{3}}\b)")
    return [(number, [pattern.sub("", cell) for cell in cells]) for number, cells in rows]


def _without_grouping(rows: list[Row], decimal_commas: bool) -> list[Row]:
    """Remove thousands separators where some cell shows which mark that is. Otherwise a comma marks decimals."""
    with_comma = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    for thousands, decimal in ((",", "."), (".", ",")):
        grouped = re.compile(rf"[-+]?\d{{1,3}}([{thousands}]\d{{3}})+[{decimal}]\d*")
        if any(grouped.fullmatch(cell) for _, cell in with_comma):
            return _without_thousands_mark(rows, thousands)
    has_decimal_commas = not all(_AMBIGUOUS_COMMA.fullmatch(cell) for _, cell in with_comma)
    if has_decimal_commas and all(_GROUPED_BY_POINTS.fullmatch(c) for _, cells in rows for c in cells if "." in c):
        return _without_thousands_mark(rows, ".")
    if with_comma and not has_decimal_commas and not decimal_commas:
        number, cell = with_comma[0]
        raise FCIError(f"line {number}: in {cell!r} the comma could mark decimals or thousands; save it without")
    return rows


def to_numbers(rows: list[Row], kind: type = float, ragged: bool = False, decimal_commas: bool = False) -> np.ndarray:
    """Return rows as an array. With ``ragged``, lines of unequal length come as one sequence.

    If every comma could be a decimal or a thousands mark, that is an error unless ``decimal_commas`` settles it.
    """
    first_number, first = rows[0]
    parsed = []
    for number, cells in _without_grouping(rows, decimal_commas):
        try:
            parsed.append(np.array([parse_number(cell, kind) for cell in cells]))
        except ValueError:
            column = [is_number(cell, kind) for cell in cells].index(False)
            what = repr(cells[column]) if cells[column] else "an empty cell"
            raise FCIError(f"line {number}, column {column + 1}: {what} is not a number") from None
        if not ragged and len(cells) != len(first):
            remedy = ": if that is a count, remove it" if len(first) < len(cells) else ""
            raise FCIError(f"line {number} has {len(cells)} numbers, but line {first_number} has {len(first)}{remedy}")
    return np.concatenate(parsed) if len({len(row) for row in parsed}) > 1 else np.array(parsed)


def columns_to_numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Return some columns as an array. The others are filled in, so that a message counts them too."""
    rows = []
    for number, cells in table.only(range(max(columns) + 1)).rows:
        rows.append((number, [cell if k in columns else "0" for k, cell in enumerate(cells)]))
    return to_numbers(rows)[:, list(columns)]


def _lines_of_numbers(path: Path, table: Table) -> Iterator[str]:
    """Yield the rows of a file without empty last cells, and skip empty rows and lines of comment."""
    first_number, _ = table.rows[0]
    padding = " \t\n" + table.delimiter
    with open_text(path) as file:
        for padded in islice(file, first_number - 1, None):
            line = padded.rstrip(padding)
            if line and not (line[0] in "#%" and COMMENT.fullmatch(line)):
                yield line


def read_plain_table(path: Path, ragged: bool) -> tuple[Table, np.ndarray] | None:
    """Return how a table starts and all its numbers, if NumPy can read them. It is many times faster."""
    with suppress(FCIError), open_text(path) as file:
        table = split_table([*file.readlines(HEAD_LENGTH), *islice(file, _LAYOUT_LINES)])
        delimiter = table.delimiter.strip(" ") or None
        with suppress(ValueError):
            lines = _lines_of_numbers(path, table)
            return table, np.loadtxt(lines, delimiter=delimiter, quotechar='"', comments=None, ndmin=2)
        with suppress(ValueError):
            cells = chain.from_iterable(line.split(delimiter) for line in _lines_of_numbers(path, table))
            return (table, np.fromiter(map(float, cells), float)) if ragged else None
    return None
