"""The layout of a table as editors and spreadsheets save it: its separators, comments, titles and labels."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import FCIError
from .labels import Label, is_stated, length_unit, metres_per_second, only_count, read_label, remarked_length
from .text import decode, is_number, parse_number
from .volume import even_step

COMMENT = re.compile(r"^\s*\"?(%|!|//).*|\"?#(?![A-Z/0]+[!?]|N/A).*")  # #N/A and #DIV/0! are bad cells, not comments.

_FILLER = ' \t,;|"`'  # A line of nothing else is an empty row.
_QUOTED_CELL = re.compile(r'"[^"]*"')
_QUOTED_COMMENT = re.compile(r'"[#%][^"]*"$')
_TITLE_PREFIX = re.compile(r"^\s*([#%!]+|//)\s*((columns?|format|fields|header)\s*[:=])?", re.IGNORECASE)
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\w)\s+(?=[(\[])")
_IDENTIFIER = re.compile(r"[^\s()\[\]]*(\s?[(\[].*[)\]])?")
_UNITS_TITLE = re.compile(r"(\w+[ _.])?units?", re.IGNORECASE)
_UNITS_LINE = re.compile(r"\W*units?\s*[:=,;\t]+\s*[^\s,;]+[\s,;]*$", re.IGNORECASE)
_NO_PROSE = re.compile(r".{1,2}|.*[_(\[].*|[^\W\d]+\d+")
_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"[-+\d.eE]+(,[-+\deE]+)?")
_INNER_THOUSANDS_MARK = re.compile(r"(?<=\d)[.,](?=\d{3}[.,])")

# The numbers start at the first line that is mostly numbers or, failing that, at the first that has any.
_NUMERIC_ROW_SHARES = (0.5, 0)
_INDEX_SAMPLE_ROWS = 8  # Enough to see whether the first column goes on evenly.

Line = tuple[int, str]  # A line's number and its text.
Row = tuple[int, list[str]]  # A line's number and its cells.

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sums?|summe|gesamt|mean|average|avg|all)\W*", re.IGNORECASE)
_SUM_RTOL = 1e-4  # Totals are saved with few digits too.


class Table(NamedTuple):
    """The rows of numbers, and what stands above them.

    Attributes
    ----------
    titles, remarks
        The lines that have a title for each column, and the others.
    has_header
        Whether the last titles cannot be a remark that happens to have so many words.
    labels, corner
        The numbers of a first row that marks the columns, as a data frame's does, and its first cell.
    """

    rows: list[Row]
    delimiter: str | None = None
    titles: Sequence[list[str]] = ()
    remarks: Sequence[str] = ()
    has_header: bool = False
    labels: np.ndarray | None = None
    corner: str = ""

    @property
    def has_blank_corner(self) -> bool:
        """Whether the first column has no title, as the names of a data frame's rows have not."""
        return self.has_header and not self.titles[-1][0]

    def only(self, columns: Sequence[int]) -> "Table":
        """Return these columns. A cell that a row lacks is empty."""

        def pick(cells: list[str]) -> list[str]:
            return [cells[k] if k < len(cells) else "" for k in columns]

        titles = [pick(cells) for cells in self.titles]
        rows = [(number, pick(cells)) for number, cells in self.rows]
        return self._replace(titles=titles, rows=rows)

    @property
    def lines_above(self) -> int:
        """The lines of the file before the first row of numbers."""
        number, _ = self.rows[0]
        return number - 1


def _delimiter(line: str) -> str | None:
    """Return what separates the cells of a line of numbers; None for white space."""
    bare = _QUOTED_CELL.sub("0", line).strip()
    for delimiter in ";|":
        if delimiter in bare:
            return delimiter
    if "\t" in bare and ",\t" not in bare:
        return "\t"
    if "," not in bare:
        return None
    words = bare.split()
    if len(words) > 1 and all(_NUMBER_WITH_DECIMAL_COMMA.fullmatch(word) for word in words):
        return None
    return ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line, and drop the empty cells at its end."""
    if delimiter is None:
        return line.replace('"', " ").split()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_grouped_number(cell: str) -> bool:
    """Return whether a cell is a number, with or without marks between its thousands."""
    return is_number(_INNER_THOUSANDS_MARK.sub("", cell))


def counts(labels: np.ndarray, first: int | None = None) -> bool:
    """Return whether rows or columns are only numbered: from 0 as by pandas, or from 1 as by R."""
    starts = (0, 1) if first is None else (first,)
    return any(np.array_equal(labels, start + np.arange(len(labels))) for start in starts)


def _share_of_numbers(line: str) -> float:
    cells = [cell for cell in _cells(line, _delimiter(line)) if cell]
    numbers = [cell for cell in cells if is_grouped_number(cell)]
    return len(numbers) / max(len(cells), 1)


def _first_numeric_line(lines: list[Line]) -> int:
    for share in _NUMERIC_ROW_SHARES:
        for index, (_, line) in enumerate(lines):
            if _share_of_numbers(line) > share:
                return index
    raise FCIError("no row of numbers was found")


def _with_bad_rows_above(rows: list[Row], start: int) -> int:
    """Move the start up past rows that are as long and have some numbers: they are no titles, but have bad cells."""
    _, first = rows[start]
    while start > 0:
        _, above = rows[start - 1]
        if len(above) != len(first) or not any(map(is_number, above)):
            break
        start -= 1
    return start


def _titles(line: str, delimiter: str | None) -> list[str]:
    """Split titles, even in a comment or with other separators than the numbers. Units stay with their names."""
    if _QUOTED_COMMENT.match(line):
        line = line.strip('"')
    line = _TITLE_PREFIX.sub("", line)
    for mark in (delimiter, ";", "\t", ","):
        if mark and mark in line:
            return _cells(line, mark)
    return _cells(_SPACE_BEFORE_UNIT.sub("", line), None)


def _labels(rows: list[Row]) -> np.ndarray | None:
    """Return the first row, if its corner is no number and it goes on evenly, as the first column does."""
    try:
        _, first = rows[0]
        corner = first[0]
        labels = [parse_number(cell) for cell in first[1:]]
        index = [parse_number(cells[0]) for _, cells in rows[1 : 1 + _INDEX_SAMPLE_ROWS]]
    except (ValueError, IndexError):
        return None
    if even_step(labels) and even_step(index) and not is_number(corner):
        return np.array(labels)
    return None


def split_table(data: bytes) -> Table:
    """Return a table without its comments, titles and empty rows."""
    all_lines = decode(data).splitlines()
    lines = [(number, COMMENT.sub("", line)) for number, line in enumerate(all_lines, 1)]
    lines = [(number, line) for number, line in lines if line.strip(_FILLER)]

    start = _first_numeric_line(lines)
    delimiter = _delimiter(lines[start][1])
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    rows = rows[_with_bad_rows_above(rows, start) :]

    first_number, first_cells = rows[0]
    above = [line for line in all_lines[: first_number - 1] if line.strip(_FILLER)]
    labels = _labels(rows)
    if labels is not None:
        return Table(rows[1:], delimiter, remarks=above, labels=labels, corner=first_cells[0])

    most = len(first_cells)
    if delimiter:
        _, first_line = lines[-len(rows)]
        most = max(most, first_line.count(delimiter) + 1)  # With any empty last cells.
    return _with_titles(Table(rows, delimiter), above, most)


def _with_titles(table: Table, above: list[str], most: int) -> Table:
    """Sort the lines above a table into titles and remarks. R gives no title to the names of the rows."""
    width = len(table.rows[0][1])
    titles = []
    remarks = []
    has_header = False
    for line in above:
        cells = [] if _UNITS_LINE.match(line) else _titles(line, table.delimiter)
        is_plain = not COMMENT.match(line) and (table.delimiter or "") in line
        if line is above[-1] and is_plain and len(cells) == width - 1 > 1 and _has_row_names(table.rows):
            cells = ["", *cells]
        fits = width <= len(cells) <= most
        if fits and (is_plain or _are_names(cells)):
            titles.append(cells)
            has_header = True
        elif fits and sum(bool(read_label(cell).coordinate) for cell in cells) > 1:
            titles.append(cells)
        else:
            remarks.append(line)
    if titles:
        remarks += _columns_of_units(titles[-1], table.rows)
    return table._replace(titles=titles, remarks=remarks, has_header=has_header)


def _columns_of_units(titles: list[str], rows: list[Row]) -> list[str]:
    """Return what they hold, as remarks."""
    columns = [k for k, title in enumerate(titles) if _UNITS_TITLE.fullmatch(title)]
    units = {cells[k] for _, cells in rows for k in columns if k < len(cells) and not is_number(cells[k])}
    return [f"units: {unit}" for unit in sorted(units)]


def _has_row_names(rows: list[Row]) -> bool:
    names = [cells[0] for _, cells in rows[:_INDEX_SAMPLE_ROWS] if cells]
    if not any(map(is_grouped_number, names)):
        return True
    return all(map(str.isdecimal, names)) and counts(np.array(names, int))


def _are_names(cells: list[str]) -> bool:
    """Return whether the words of a comment are the names of columns, and no phrase."""
    if not all(map(_IDENTIFIER.fullmatch, cells)):
        return False
    return all(_NO_PROSE.fullmatch(cell) or read_label(cell).coordinate or length_unit(cell) for cell in cells)


class Column(NamedTuple):
    """Where a coordinate is in a table, its title, and its unit as the table spells it."""

    position: int
    title: str
    unit: str


def naming_row(table: Table) -> list[str]:
    """Return the lowest titles that name a coordinate."""
    for titles in reversed(table.titles):
        if not only_count(titles) and any(read_label(title).coordinate for title in titles):
            return titles
    return []


def units_row(table: Table) -> list[str]:
    """Return the last row of titles if it holds units, without their brackets."""
    cells = [cell.strip("()[] ") for cell in table.titles[-1]] if table.titles else []
    return cells if any(length_unit(cell) or metres_per_second(cell) for cell in cells) else []


def labels_of(table: Table) -> list[Label]:
    """Return the titles of the `naming_row`, each with its own unit, or else the one below it."""
    below = dict(enumerate(units_row(table)))
    labels = [read_label(title) for title in naming_row(table)]
    return [label._replace(unit=label.unit or below.get(index, "")) for index, label in enumerate(labels)]


def named_columns(table: Table) -> dict[str, Column]:
    """Return the column of each coordinate that the titles name."""
    titles = naming_row(table)
    listing = ", ".join(titles)
    columns: dict[str, Column] = {}
    for index, label in enumerate(labels_of(table)):
        if label.coordinate in ("", "angle"):
            continue
        if label.coordinate in columns:
            raise FCIError(f"its columns are {listing}, of which two are {label.coordinate}: keep one set")
        unit = label.unit if is_stated(label.unit) else remarked_length(table.remarks)
        columns[label.coordinate] = Column(index, titles[index], unit)
    if "elevation" in columns and "depth" not in columns:
        raise FCIError(f"its columns are {listing}: give depth, which points down, and not elevation")
    return columns


def refuse_summary_row(table: Table) -> None:
    """Refuse a last row that calls itself a total or a mean."""
    number, cells = table.rows[-1]
    for cell in cells:
        if _SUMMARY.fullmatch(cell):
            raise FCIError(f"line {number} is a row of {cell!r}: remove it")


def ends_with_totals(values: np.ndarray) -> bool:
    """Return whether the last row is the sum of those above it."""
    return bool(np.allclose(values[-1], values[:-1].sum(axis=0), rtol=_SUM_RTOL, atol=0))
