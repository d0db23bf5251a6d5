"""The layout of a table as editors and spreadsheets save it: its separators, comments, titles and labels."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import FCIError
from .labels import Label, is_stated, is_unit, only_count, read_label, remarked_length
from .text import is_number, parse_number
from .volume import even_step

COMMENT = re.compile(r"^\s*\"?(%|!|//).*|\"?#(?![A-Z/0]+[!?]|N/A).*")  # #N/A and #DIV/0! are bad cells, not comments.

_FILLER = ' \t,;|"`\x1a'  # A line of nothing else is an empty row.
_QUOTED_CELL = re.compile(r'"[^"]*"')
_TITLE_PREFIX = re.compile(r"^\s*([#%!]+|//)\s*((columns?|format|fields|header)\s*[:=])?", re.IGNORECASE)
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\w)\s+(?=[(\[])")
_UNITS_TITLE = re.compile(r"(\w+[ _.])?units?", re.IGNORECASE)
_UNITS_LINE = re.compile(r"\W*units?\s*[:=,;\t]+\s*[^\s,;]+[\s,;]*$", re.IGNORECASE)
_NO_PROSE = re.compile(r"\S{1,2}|\S*_\S*|\S* ?[(\[].*[)\]]|[^\W\d]+\d+")
_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"[-+\d.eE]+(,[-+\deE]+)?")
_INNER_THOUSANDS_MARK = re.compile(r"(?<=\d)[.,](?=\d{3}[.,])")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sums?|mean|average)\W*", re.IGNORECASE)

# The numbers start at the first line that is mostly numbers or, failing that, at the first that has any.
_NUMERIC_ROW_SHARES = (0.5, 0)
_INDEX_SAMPLE_ROWS = 8  # Enough to see whether the first column goes on evenly.

Row = tuple[int, list[str]]  # A line's number and its cells.


class Table(NamedTuple):
    """The rows of numbers, the ``titles`` of their columns with any units, and the other lines above them."""

    rows: list[Row]
    titles: Sequence[str] = ()
    remarks: Sequence[str] = ()
    delimiter: str = " "

    @property
    def labels(self) -> list[Label]:
        return [read_label(title) for title in self.titles]

    @property
    def has_numeric_titles(self) -> bool:
        """Whether the first row labels the columns with numbers, beside a corner that is none."""
        return len(self.titles) > 1 and all(map(is_number, self.titles[1:]))

    @property
    def has_index(self) -> bool:
        """Whether the first column labels the rows, as that of a data frame does."""
        return self.has_numeric_titles or (len(self.titles) > 1 and not self.titles[0])

    def only(self, columns: Sequence[int]) -> "Table":
        """Return these columns. A cell that a row lacks is empty."""

        def pick(cells: Sequence[str]) -> list[str]:
            return [cells[k] if k < len(cells) else "" for k in columns]

        rows = [(number, pick(cells)) for number, cells in self.rows]
        return self._replace(rows=rows, titles=pick(self.titles) if self.titles else ())


def _delimiter(line: str) -> str:
    """Return what separates the cells of a line of numbers. A comma does so only where it can be no decimal mark."""
    bare = _QUOTED_CELL.sub("0", line).strip().replace(",\t", ",")
    words = bare.split()
    is_spaced = len(words) > 1 and all(map(_NUMBER_WITH_DECIMAL_COMMA.fullmatch, words))
    for candidates in (";|\t", "" if is_spaced else ","):
        with suppress(csv.Error):
            return csv.Sniffer().sniff(bare, candidates).delimiter
    return " "


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line, and drop the empty cells at its end."""
    line = line.expandtabs() if delimiter == " " else line
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_grouped_number(cell: str) -> bool:
    """Return whether a cell is a number, with or without marks between its thousands."""
    return is_number(_INNER_THOUSANDS_MARK.sub("", cell))


def counts(labels: np.ndarray, starts: Sequence[int] = (0, 1)) -> bool:
    """Return whether rows or columns are only numbered: from 0 as by pandas, or from 1 as by R."""
    return any(np.array_equal(labels, start + np.arange(len(labels))) for start in starts)


def _first_numeric_line(lines: Sequence[str]) -> int:
    for share in _NUMERIC_ROW_SHARES:
        for index, line in enumerate(lines):
            cells = list(filter(None, _cells(line, _delimiter(line))))
            if sum(map(is_grouped_number, cells)) > share * len(cells):
                return index
    raise FCIError("no row of numbers was found")


def _starts_with_labels(rows: list[Row]) -> bool:
    """Whether the first row has a corner that is no number, and then goes on evenly, as the first column does."""
    _, (corner, *first) = rows[0]
    with suppress(ValueError):
        index = [parse_number(cells[0]) for _, cells in rows[1 : 1 + _INDEX_SAMPLE_ROWS]]
        return bool(not is_number(corner) and even_step(list(map(parse_number, first))) and even_step(index))
    return False


def split_table(text: Iterable[str]) -> Table:
    """Sort lines into rows, titles and remarks, and drop the empty ones."""
    all_lines = [unicodedata.normalize("NFKC", line).replace("\u2212", "-").rstrip("\n\0") for line in text]
    bare = {number: COMMENT.sub("", line) for number, line in enumerate(all_lines, 1)}
    bare = {number: line for number, line in bare.items() if line.strip(_FILLER)}
    lines = list(bare.values())
    start = _first_numeric_line(lines)
    delimiter = _delimiter(lines[start])
    rows = [(number, _cells(line, delimiter)) for number, line in bare.items()]
    width = len(rows[start][1])
    while start > 0 and len(rows[start - 1][1]) == width and any(map(is_number, rows[start - 1][1])):
        start -= 1  # The row above is no title, but has bad cells.

    first_number, first_cells = rows[start]
    above = [line for line in all_lines[: first_number - 1] if line.strip(_FILLER)]
    if _starts_with_labels(rows[start:]):
        return Table(rows[start + 1 :], first_cells, above, delimiter)
    most = width if delimiter == " " else max(width, lines[start].count(delimiter) + 1)  # With any empty last cells.
    return _with_titles(Table(rows[start:], delimiter=delimiter), above, most)


def _title_cells(line: str, delimiter: str) -> list[str]:
    """Split titles, even in a comment or with other separators than the numbers. Units stay with their names."""
    line = _TITLE_PREFIX.sub("", line.strip('"') if COMMENT.match(line) else line)
    mark = next((mark for mark in delimiter.strip(" ") + ";\t," if mark in line), None)
    return _cells(line, mark) if mark else _cells(_SPACE_BEFORE_UNIT.sub("", line), " ")


def _names_an_axis(titles: Sequence[str]) -> bool:
    return not only_count(titles) and any(read_label(title).coordinate for title in titles)


def _are_names(cells: list[str]) -> bool:
    """Return whether the words of a comment are the names of columns, and no phrase."""
    axes = [cell for cell in cells if read_label(cell).coordinate]
    return len(axes) > 1 or all(cell in axes or is_unit(cell) or _NO_PROSE.fullmatch(cell) for cell in cells)


def _has_row_names(rows: list[Row]) -> bool:
    names = [cells[0] for _, cells in rows[:_INDEX_SAMPLE_ROWS]]
    return not any(map(is_grouped_number, names)) or (all(map(str.isdecimal, names)) and counts(np.array(names, int)))


def _with_titles(table: Table, above: list[str], most: int) -> Table:
    """The titles are the lowest that name an axis, or else the lowest of all. A row of units below them joins them."""
    width = len(table.rows[0][1])
    headers = []
    remarks = []
    for line in above:
        cells = [] if _UNITS_LINE.match(line) else _title_cells(line, table.delimiter)
        is_plain = not COMMENT.match(line) and table.delimiter.strip(" ") in line
        if line is above[-1] and is_plain and any(map(is_unit, cells)) and line.endswith(table.delimiter):
            cells += [""] * (width - len(cells))
        if line is above[-1] and is_plain and len(cells) == width - 1 > 1 and _has_row_names(table.rows):
            cells = ["", *cells]  # R gives no title to the names of the rows.
        if width <= len(cells) <= most and (is_plain or _are_names(cells)):
            headers.append(cells)
        else:
            remarks.append(line)

    has_units = headers and (any(map(is_unit, headers[-1])) or not any(map(is_stated, headers[-1])))
    units = headers.pop() if has_units else []
    titles = next(filter(_names_an_axis, headers[::-1]), headers[-1] if headers else [""] * len(units))
    remarks += [" ".join(cells) for cells in headers if cells is not titles]
    for column, title in enumerate(titles):
        if _UNITS_TITLE.fullmatch(title):
            remarks += {f"units: {unit}" for _, (unit,) in table.only([column]).rows if not is_number(unit)}
        if column < len(units) and is_stated(units[column]) and not read_label(title).unit:
            titles[column] += f" ({units[column].strip('()[] ')})"
    return table._replace(titles=titles, remarks=remarks)


class TableColumn(NamedTuple):
    """Where a coordinate is in a table, its title, and its unit as the table spells it."""

    position: int
    title: str
    unit: str


def named_columns(table: Table) -> dict[str, TableColumn]:
    """Return the column of each coordinate that the titles name."""
    listing = ", ".join(table.titles)
    columns: dict[str, TableColumn] = {}
    for index, label in enumerate(table.labels if _names_an_axis(table.titles) else ()):
        if label.coordinate in columns:
            raise FCIError(f"its columns are {listing}, of which two are {label.coordinate}: keep one set")
        if label.coordinate not in ("", "angle"):
            unit = label.unit if is_stated(label.unit) else remarked_length(table.remarks)
            columns[label.coordinate] = TableColumn(index, table.titles[index], unit)
    if "elevation" in columns and "depth" not in columns:
        raise FCIError(f"its columns are {listing}: give depth, which points down, and not elevation")
    return columns


def refuse_summary_row(table: Table) -> None:
    """Refuse a last row that calls itself a total or a mean."""
    number, cells = table.rows[-1]
    for cell in filter(_SUMMARY.fullmatch, cells):
        raise FCIError(f"line {number} is a row of {cell!r}: remove it")
