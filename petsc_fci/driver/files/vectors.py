"""Real and complex vectors in text."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .text import COMMENT, decode, load_plain, parse_number, split_table, to_numbers


def parse_complex(cell: str) -> complex:
    """Read a number as NumPy, MATLAB, Octave, Julia or Fortran write it, with a decimal point or comma."""
    if (pair := re.fullmatch(r"\(([^,()]+),([^,()]+)\)", cell)) and not pair[2].endswith(("i", "j")):
        return complex(parse_number(pair[1]), parse_number(pair[2]))
    return complex(re.sub(r"\*?(im|[ijI])(?=\)?$)", "j", cell.replace(",", ".").replace("+-", "-").replace("_", "?")))


def read_vectors(path: Path) -> np.ndarray:
    """Return the columns of a table of real or complex numbers. Two that are named as its parts are one."""
    for dtype in (float, complex):
        with suppress(ValueError):
            if (values := load_plain(path, dtype=dtype)).shape[1] == 1:
                return values
            break
    lines = [
        (n, COMMENT.sub("", line).strip().rstrip(",;"))
        for n, line in enumerate(decode(path.read_bytes()).splitlines(), 1)
    ]
    lines = [(n, line) for n, line in lines if line]
    lines = lines[next((k for k, (_, line) in enumerate(lines) if re.match(r'["(\s]*[-+]?[.,]?\d', line)), 0) :]
    if any(re.search(r"[\d.]\s?\*?(im|[ijI])\b|\(.*,.*\)", line) for _, line in lines):
        rows = []
        for n, line in lines:
            line = re.sub(r"\([^()]*\)", lambda cell: cell[0].replace(" ", ""), line.replace('"', ""))
            line = re.sub(r"(?<=[\d.])\s+([-+])\s+(?=[\d.,eE+-]+\s?\*?[ijI])", r"\1", line)
            try:
                rows.append([parse_complex(cell) for cell in re.split(r"(?<=[ijIm)]),\s*|,?[;\s]+", line)])
            except ValueError:
                raise FCIError(f"line {n}: {line!r} is not a row of complex numbers") from None
            if len(rows[-1]) != len(rows[0]):
                raise FCIError(f"line {n} has {len(rows[-1])} numbers, but line {lines[0][0]} has {len(rows[0])}")
        return np.array(rows)
    table, fractions = split_table(path.read_bytes()), {line.partition(",")[2] for _, line in lines}
    for titles in table.titles:
        names = [re.sub(r"[^a-z].*|(?<=re)al|(?<=im)ag(inary)?", "", title.lower()) for title in titles]
        if names.count("re") == names.count("im") == 1:
            return to_numbers(table.only([names.index("re"), names.index("im")]).rows) @ [[1], [1j]]
    if (
        len(lines) > 1
        and fractions != {"0", "1"}
        and all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for _, line in lines)
    ):
        return to_numbers([(n, [line]) for n, line in lines])  # One column, with decimal commas.
    if min((values := to_numbers(table.rows)).shape) > 1:
        raise FCIError("its columns could be several vectors or the parts of one: name them real and imag, or use .npy")
    return values
