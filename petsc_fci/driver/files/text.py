"""Tables of numbers, as editors and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import FCIError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
COMMENT = re.compile(r"^\s*\"?(%|!|//).*|\"?#(?![A-Z/0]+[!?]|N/A).*")  # #N/A and #DIV/0! are bad cells, not comments.
_SPACED_COMMAS = re.compile(r"[-+\d.eE]+(,[-+\deE]+)?")

Row = tuple[int, list[str]]  # A line's number and its cells.


class Table(NamedTuple):
    """The rows of numbers, and the lines above them that have a title for each column.

    ``labels`` are the numbers of a first row that marks the columns, as a spreadsheet's or a data frame's does.
    """

    titles: list[list[str]]
    labels: np.ndarray | None
    rows: list[Row]
    delimiter: str | None

    def only(self, columns: Sequence[int]) -> "Table":
        def pick(cells: list[str]) -> list[str]:
            return [cells[k] if k < len(cells) else "" for k in columns]

        return self._replace(titles=list(map(pick, self.titles)), rows=[(n, pick(cells)) for n, cells in self.rows])


def decode(data: bytes) -> str:
    """Return text in whatever encoding it marks. Digits are the same in every 8-bit code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    half = len(data[:200]) // 2
    if encoding == "utf-8" and half and half * 0.9 < max(data[k:200:2].count(0) for k in (0, 1)):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").replace("\u2212", "-").rstrip("\x1a\0")
    text = re.sub(r"\r\n?", "\n", text)
    return text if text.isascii() else unicodedata.normalize("NFKC", text)


def is_text(head: bytes) -> bool:
    text = decode(head[:4000])
    return sum(not (c.isprintable() or c.isspace()) or c == "\ufffd" for c in text) <= 0.1 * len(text)


def _delimiter(line: str) -> str | None:
    """Return what separates the cells of a line of numbers; None for white space."""
    bare = re.sub(r'"[^"]*"', "0", line).strip()
    for delimiter in ";|\t":
        if delimiter in bare and not (delimiter == "\t" and ",\t" in bare):
            return delimiter
    words = bare.split()
    if "," not in bare or (len(words) > 1 and all(_SPACED_COMMAS.fullmatch(word) for word in words)):
        return None
    return ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.replace('"', " ").split()
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_number(cell: str) -> float:
    try:
        return float(cell.replace("_", "?"))
    except ValueError:
        pass
    cell = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", cell)
    return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", cell.replace(",", ".")).replace("_", "?"))


def is_number(cell: str) -> bool:
    try:
        parse_number(cell)
    except ValueError:
        return False
    return True


def _share_of_numbers(line: str) -> float:
    cells = [re.sub(r"(?<=\d)[.,](?=\d{3}[.,])", "", cell) for cell in _cells(line, _delimiter(line)) if cell]
    return sum(map(is_number, cells)) / max(len(cells), 1)


def _titles(line: str, delimiter: str | None) -> list[str]:
    """Split titles, even in a comment or with other separators than the numbers. Units stay with their names."""
    line = line.strip('"') if re.match(r'"[#%][^"]*"$', line) else line
    line = re.sub(r"^\s*([#%!]+|//)\s*(columns?\s*[:=])?", "", line, flags=re.IGNORECASE)
    delimiter = next((mark for mark in (delimiter, ";", "\t", ",") if mark and mark in line), None)
    return _cells(line if delimiter else re.sub(r"(?<=\w)\s+(?=[(\[])", "", line), delimiter)


def _labels(rows: list[Row]) -> np.ndarray | None:
    """Return the first row, if its corner is no number and it goes on evenly, as the first column does."""
    with suppress(ValueError, IndexError):
        labels, index = (
            [parse_number(cell) for cell in cells] for cells in (rows[0][1][1:], [row[0] for _, row in rows[1:9]])
        )
        even = all(
            len(steps := np.diff(line)) and steps[0] and np.allclose(steps, steps[0], 0.02) for line in (labels, index)
        )
        return np.array(labels) if even and not is_number(rows[0][1][0]) else None
    return None


def split_table(data: bytes) -> Table:
    """Return a table without its comments, titles and empty rows."""
    whole = decode(data).splitlines()
    lines = [(n, COMMENT.sub("", line)) for n, line in enumerate(whole, 1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"`')]
    starts = (k for least in (0.5, 0) for k, (_, line) in enumerate(lines) if _share_of_numbers(line) > least)
    start = next(starts, None)
    if start is None:
        raise FCIError("no row of numbers was found")
    delimiter = _delimiter(lines[start][1])
    rows = [(n, _cells(line, delimiter)) for n, line in lines]
    count = len(rows[start][1])
    while start and len(rows[start - 1][1]) == count and any(map(is_number, rows[start - 1][1])):
        start -= 1  # No title, but a row with a bad cell.
    labels = _labels(rows[start:])
    above = [_titles(line, delimiter) for line in whole[: rows[start][0] - 1] if line.strip(' \t,;|"`')]
    widest = max(count, lines[start][1].count(delimiter) + 1) if delimiter else count  # With any empty last cells.
    titles = [cells for cells in above if count <= len(cells) <= widest]
    return Table(titles, labels, rows[start + (labels is not None) :], delimiter)


def _without_grouping(rows: list[Row], commas_are_certain: bool) -> list[Row]:
    """Remove thousands separators where some cell shows which mark that is. Otherwise a comma marks decimals."""
    marked = [(n, cell) for n, cells in rows for cell in cells if "," in cell]
    for mark, decimal in (",.", ".,"):
        if any(re.fullmatch(rf"[-+]?\d{{1,3}}([{mark}]\d{{3}})+[{decimal}]\d*", cell) for _, cell in marked):
            return [(n, [re.sub(rf"[{mark}](?=\d{{3}}\b)", "", cell) for cell in cells]) for n, cells in rows]
    if marked and not commas_are_certain and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in marked):
        n, cell = marked[0]
        raise FCIError(f"line {n}: in {cell!r} the comma could mark decimals or thousands; save the numbers without it")
    return rows


def to_numbers(rows: list[Row], ragged: bool = False, commas_are_certain: bool = False) -> np.ndarray:
    """Return rows as an array. With ``ragged``, lines of unequal length come as one sequence.

    If every comma could be a decimal or a thousands mark, that is an error unless ``commas_are_certain``.
    """
    numbers = []
    for n, cells in _without_grouping(rows, commas_are_certain):
        try:
            numbers.append(np.array([parse_number(cell) for cell in cells]))
        except ValueError:
            column, cell = next((k, cell) for k, cell in enumerate(cells, 1) if not is_number(cell))
            what = repr(cell) if cell else "an empty cell"
            raise FCIError(f"line {n}, column {column}: {what} is not a number") from None
        if not ragged and len(cells) != len(numbers[0]):
            raise FCIError(f"line {n} has {len(cells)} numbers, but line {rows[0][0]} has {len(numbers[0])}")
    return np.concatenate(numbers) if len(set(map(len, numbers))) > 1 else np.array(numbers)


def load_plain(lines: Any, **layout: Any) -> np.ndarray:
    return np.loadtxt(lines, comments=None, ndmin=2, encoding="utf-8-sig", **layout)


def _plain_lines(path: Path, table: Table) -> Iterator[str]:
    padding = " \t\r\n" + (table.delimiter or "")
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for line in islice(file, table.rows[0][0] - 1, None):
            if (line := line.rstrip(padding)) and not (line[0] in "#%" and COMMENT.fullmatch(line)):
                yield line


def read_table(
    path: Path, tidy: Callable[[Table], Table], ragged: bool, commas_are_certain: bool
) -> tuple[Table, np.ndarray]:
    """Return how a text table starts, and all its numbers; see `to_numbers`.

    Its first lines show its layout. If the rest is plain numbers NumPy reads them, which is many times faster.
    Otherwise ``tidy`` may first take out what is not meant as a number.
    """
    with path.open("rb") as file:
        head = b"".join(file.readlines(2**14) + list(islice(file, 3)))
    if len(head) < path.stat().st_size and b"\0" not in head:
        with suppress(FCIError, IndexError):
            table = split_table(head)
            for lines, skipped in ((path, table.rows[0][0] - 1), (_plain_lines(path, table), 0)):
                with suppress(ValueError):
                    return table, load_plain(lines, skiprows=skipped, delimiter=table.delimiter, quotechar='"')
            with suppress(ValueError):
                cells = chain.from_iterable(
                    line.replace("_", "?").split(table.delimiter) for line in _plain_lines(path, table)
                )
                if ragged:
                    return table, np.fromiter(map(float, cells), float)
    table = tidy(split_table(path.read_bytes()))
    return table, to_numbers(table.rows, ragged, commas_are_certain)
