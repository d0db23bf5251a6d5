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
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float:
    try:
        return float(cell.replace("_", "?"))
    except ValueError:
        pass
    if re.fullmatch(r"[-+]?\d{1,3}([ ',.]\d{3})+([.,]\d*)?", cell) and len(set(re.findall(r"[ ',.]", cell))) > 1:
        cell = re.sub(r"[ ',.](?=.*[.,])", "", cell)  # With two kinds of mark, the last is the decimal one.
    cell = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", cell)
    return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", cell.replace(",", ".")).replace("_", "?"))


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _is_data(line: str) -> bool:
    """Tell the first row of numbers, even one with a bad cell, from a title or a row of column names."""
    cells = [cell for cell in _cells(line, _delimiter(line)) if cell]
    numbers = sum(map(_is_number, cells))
    return 2 * numbers > len(cells) or (bool(cells) and _is_number(cells[0]) and 2 * numbers == len(cells) <= 2)


def read_table(data: bytes, ragged: bool = False, commas_are_certain: bool = False) -> np.ndarray:
    """Return the numbers of a text table, without its comments, titles and empty rows.

    With ``ragged`` they come as one sequence, however the lines are wrapped. A comma inside a cell is a decimal one.
    If all such cells could hold a thousands separator instead, that is an error unless ``commas_are_certain``.
    """
    lines = [(n, _COMMENT.sub("", line)) for n, line in enumerate(decode(data).splitlines(), 1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"')]
    start = next((k for k, (_, line) in enumerate(lines) if _is_data(line)), None)
    if start is None:
        raise FCIError("no row of numbers was found")
    found = {_delimiter(line) for _, line in lines[start : start + 50]}
    delimiter = None if found == {None, ","} and _delimiter(lines[start][1]) is None else _delimiter(lines[start][1])
    rows, doubtful, decimal = [], "", False
    for n, line in lines[start:]:
        cells = _cells(line, delimiter)
        try:
            rows.append(np.array([_number(cell) for cell in cells]))
        except ValueError:
            column, cell = next((k, cell) for k, cell in enumerate(cells, 1) if not _is_number(cell))
            raise FCIError(f"line {n}, column {column}: {repr(cell) if cell else 'an empty cell'} is not a number") from None
        for cell in (cell for cell in cells if "," in cell and "." not in cell) if "," in line else ():
            if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
                doubtful = doubtful or f"line {n}: in {cell!r}"
            else:
                decimal = True
        if not ragged and len(rows[-1]) != len(rows[0]):
            raise FCIError(f"line {n} has {len(cells)} numbers, but line {lines[start][0]} has {len(rows[0])}")
    if doubtful and not decimal and not commas_are_certain:
        raise FCIError(f"{doubtful} the comma could mark decimals or thousands; save the numbers without it")
    return np.concatenate(rows) if ragged else np.array(rows)
