"""The numbers in a table, with any decimal and thousands marks."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import FCIError
from .tables import COMMENT, Row, Table, split_table
from .text import is_number, parse_number

_GROUPED_BY_POINTS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
_AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

# The start of a file that shows its layout: so many bytes, and some lines more in case the lines are long.
_LAYOUT_BYTES = 2**14
_LAYOUT_EXTRA_LINES = 3


def _without_thousands_mark(rows: list[Row], mark: str) -> list[Row]:
    pattern = re.compile(rf"[{mark}](?=\d{{3}}\b)")
    cleaned = []
    for number, cells in rows:
        cleaned.append((number, [pattern.sub("", cell) for cell in cells]))
    return cleaned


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
        raise FCIError(
            f"line {number}: in {cell!r} the comma could mark decimals or thousands; save the numbers without it"
        )
    return rows


def _parse_row(number: int, cells: list[str]) -> np.ndarray:
    try:
        return np.array([parse_number(cell) for cell in cells])
    except ValueError:
        column = [is_number(cell) for cell in cells].index(False)
        what = repr(cells[column]) if cells[column] else "an empty cell"
        raise FCIError(f"line {number}, column {column + 1}: {what} is not a number") from None


def to_numbers(rows: list[Row], ragged: bool = False, decimal_commas: bool = False) -> np.ndarray:
    """Return rows as an array. With ``ragged``, lines of unequal length come as one sequence.

    If every comma could be a decimal or a thousands mark, that is an error unless ``decimal_commas`` settles it.
    """
    parsed = []
    for number, cells in _without_grouping(rows, decimal_commas):
        parsed.append(_parse_row(number, cells))
        if not ragged and len(cells) != len(parsed[0]):
            first_number, _ = rows[0]
            remedy = ": if that is a count, remove it" if len(parsed[0]) < len(cells) else ""
            lengths = f"line {number} has {len(cells)} numbers, but line {first_number} has {len(parsed[0])}"
            raise FCIError(lengths + remedy)
    return np.concatenate(parsed) if len({len(row) for row in parsed}) > 1 else np.array(parsed)


def columns_to_numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Return some columns as an array. The others are filled in, so that a message counts them too."""
    rows = []
    for number, cells in table.only(range(max(columns) + 1)).rows:
        rows.append((number, [cell if k in columns else "0" for k, cell in enumerate(cells)]))
    return to_numbers(rows)[:, list(columns)]


def load_plain(lines: Any, **layout: Any) -> np.ndarray:
    """Read a path or lines that hold nothing but numbers, with NumPy."""
    return np.loadtxt(lines, comments=None, ndmin=2, encoding="utf-8-sig", **layout)


def _plain_lines(path: Path, table: Table) -> Iterator[str]:
    """Yield the rows of a file without empty last cells, and skip empty rows and lines of comment."""
    padding = " \t\r\n" + (table.delimiter or "")
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for padded in islice(file, table.lines_above, None):
            line = padded.rstrip(padding)
            if not line:
                continue
            is_comment = line[0] in "#%" and COMMENT.fullmatch(line)
            if not is_comment:
                yield line


def _read_plain(path: Path, table: Table, ragged: bool) -> np.ndarray | None:
    """Return the numbers of a file that starts as a table does, by the fastest way that can read them, or None."""
    with suppress(ValueError):
        return load_plain(path, skiprows=table.lines_above, delimiter=table.delimiter, quotechar='"')
    with suppress(ValueError):
        return load_plain(_plain_lines(path, table), delimiter=table.delimiter, quotechar='"')
    if ragged:
        rows = (line.replace("_", "?").split(table.delimiter) for line in _plain_lines(path, table))
        with suppress(ValueError):
            return np.fromiter(map(float, chain.from_iterable(rows)), float)
    return None


def read_table(
    path: Path, tidy: Callable[[Table], Table], ragged: bool, decimal_commas: bool
) -> tuple[Table, np.ndarray]:
    """Return how a text table starts, and all its numbers; see `to_numbers`.

    Its first lines show its layout. If the rest is plain numbers NumPy reads them, which is many times faster.
    Otherwise ``tidy`` may first take out what is not meant as a number.
    """
    with path.open("rb") as file:
        head = b"".join(file.readlines(_LAYOUT_BYTES))
        head += b"".join(islice(file, _LAYOUT_EXTRA_LINES))
    is_long = len(head) < path.stat().st_size
    has_wide_encoding = b"\0" in head
    if is_long and not has_wide_encoding:
        with suppress(FCIError, IndexError):
            table = split_table(head)
            values = _read_plain(path, table, ragged)
            if values is not None:
                return table, values
    table = tidy(split_table(path.read_bytes()))
    return table, to_numbers(table.rows, ragged, decimal_commas)
