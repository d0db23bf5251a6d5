"""Text, and the numbers in it."""

import io
import json
import re
from pathlib import Path
from typing import Any, TextIO

HEAD_LENGTH = 4096  # This much of a file is enough to tell every format by.

_MAX_UNPRINTABLE_SHARE = 0.1  # A title in an 8-bit code page has a few characters that do not decode.

_SPACE_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ '](?=\d{3}\b)")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")

# These replacements, in turn, make 1+2j of (1,2), 1 + 2i, 1+2im and (1+2j).
_COMPLEX_SPELLINGS = (
    (r"\( *([-+.\deEdD]+) *, *\+?([-+.\deEdD]+) *\)", r"\1+\2j"),
    (r"(?<=[\d.]) ?\*?(im|[ijI])\b", "j"),
    (r"(?<=[\d.]) +([-+]) +(?=[-+.,\deE]+j)", r"\1"),
    (r"\(([^()\n]*j)\)", r"\1"),
    (r"\+-", "-"),
)


def open_text(path: Path) -> TextIO:
    """Open a file in any of Unicode's encodings. One in an 8-bit code page loses only the accents of its titles."""
    file = path.open("rb")
    return io.TextIOWrapper(file, json.detect_encoding(file.peek()), errors="replace")


def read_text(path: Path, length: int = -1) -> str:
    with open_text(path) as file:
        return file.read(length)


def is_text(path: Path) -> bool:
    head = read_text(path, HEAD_LENGTH)
    unprintable = sum(each == "\ufffd" or not (each.isprintable() or each.isspace()) for each in head)
    return unprintable <= _MAX_UNPRINTABLE_SHARE * len(head) and (head.isascii() or "\n" in head)


def with_python_complexes(text: str) -> str:
    """Respell the complex numbers of NumPy, MATLAB, Octave, Julia, Fortran and PETSc."""
    for spelling, replacement in _COMPLEX_SPELLINGS:
        text = re.sub(spelling, replacement, text)
    return text


def parse_number(cell: str, kind: type = float) -> Any:
    """Read a number with a decimal point or comma, spaces between its thousands, or Fortran's exponent."""
    if "_" in cell or cell.startswith(("(", "j", "J")):  # Python would take 1_000, (1) and j for numbers.
        raise ValueError(cell)
    try:
        return kind(cell)
    except ValueError:
        return kind(_FORTRAN_EXPONENT.sub("e", _SPACE_BETWEEN_THOUSANDS.sub("", cell).replace(",", ".")))


def is_number(cell: str, kind: type = complex) -> bool:
    try:
        parse_number(cell, kind)
    except ValueError:
        return False
    return True
