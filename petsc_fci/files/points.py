"""Positions of sources and receivers."""

import re
from pathlib import Path

import numpy as np

from ..errors import FCIError
from .access import reading
from .text import split_table, to_numbers


def axis_names(dimension: int) -> list[str]:
    return ["depth", "x"] if dimension == 2 else ["depth", "y", "x"]


def read_points(path: Path, dimension: int) -> np.ndarray:
    """Return one point in each row, depth first. Columns named depth or z, y and x may come in any order."""
    wanted = axis_names(dimension)
    with reading(path):
        header, rows = split_table(path.read_bytes())
        names = [re.split(r"[^a-z]", name.lower())[0] for name in header]
        names = ["depth" if name == "z" else name for name in names]
        if all(names.count(name) == 1 for name in wanted):
            rows = [(n, [(cells + [""] * len(names))[names.index(name)] for name in wanted]) for n, cells in rows]
        elif {"depth", "y", "x"} & set(names):
            raise FCIError(f"its columns are {', '.join(header)}, but they must include {', '.join(wanted)}")
        return to_numbers(rows)
