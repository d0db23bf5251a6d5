"""Tables of numbers, as editors and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata

import numpy as np

from ..errors import FCIError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"^\s*\"?(%|!|//).*|\"?#(?![A-Z/0]+[!?]|N/A).*")  # #N/A and #DIV/0! are bad cells, not comments.
_SPACED_COMMAS = re.compile(r"[-+\d.eE]+(,[-+\deE]+)?")

Row = tuple[int, list[str]]  # A line's number and its cells.


def decode(data: bytes) -> str:
    """Return text in whatever encoding it marks. Digits are the same in every 8-bit code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    half = len(data[:200]) // 2
    if encoding == "utf-8" and half and half * 0.9 < max(data[k:200:2].count(0) for k in (0, 1)):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").replace("\u2212", "-").rstrip("\x1a\0")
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


def _number(cell: str) -> float:
    try:
        return float(cell.replace("_", "?"))
    except ValueError:
        pass
    cell = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", cell)
    return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", cell.replace(",", ".")).replace("_", "?"))


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _share_of_numbers(line: str) -> float:
    cells = [re.sub(r"(?<=\d)[.,](?=\d{3}[.,])", "", cell) for cell in _cells(line, _delimiter(line)) if cell]
    return sum(map(_is_number, cells)) / max(len(cells), 1)


def split_table(data: bytes) -> tuple[list[str], list[Row]]:
    """Return a table's column names, if it has any, and its rows, without comments, titles and empty rows."""
    lines = [(n, _COMMENT.sub("", line)) for n, line in enumerate(decode(data).splitlines(), 1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"`')]
    starts = (k for least in (0.5, 0) for k, (_, line) in enumerate(lines) if _share_of_numbers(line) > least)
    start = next(starts, None)
    if start is None:
        raise FCIError("no row of numbers was found")
    delimiter = _delimiter(lines[start][1])
    rows = [(n, _cells(line, delimiter)) for n, line in lines]
    count = len(rows[start][1])
    while start and len(rows[start - 1][1]) == count and any(map(_is_number, rows[start - 1][1])):
        start -= 1  # No title, but a row with a bad cell.
    return rows[start - 1][1] if start and len(rows[start - 1][1]) == count else [], rows[start:]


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
            numbers.append(np.array([_number(cell) for cell in cells]))
        except ValueError:
            column, cell = next((k, cell) for k, cell in enumerate(cells, 1) if not _is_number(cell))
            what = repr(cell) if cell else "an empty cell"
            raise FCIError(f"line {n}, column {column}: {what} is not a number") from None
        if not ragged and len(cells) != len(numbers[0]):
            raise FCIError(f"line {n} has {len(cells)} numbers, but line {rows[0][0]} has {len(numbers[0])}")
    return np.concatenate(numbers) if len(set(map(len, numbers))) > 1 else np.array(numbers)


def read_table(data: bytes, ragged: bool = False, commas_are_certain: bool = False) -> np.ndarray:
    """Return the numbers of a text table; see `to_numbers`."""
    return to_numbers(split_table(data)[1], ragged, commas_are_certain)
