"""Positions of sources and receivers."""

from pathlib import Path

import numpy as np

from ...errors import FCIError
from .access import Limit, reading
from .columns import axis_names, named_axes
from .text import split_table, to_numbers
from .volume import METRES


def read_points(path: Path, dimension: int, unit: str = "m") -> np.ndarray:
    """Return one point in each row, depth first, in a unit of length. Named columns may come in any order."""
    wanted = axis_names(dimension)
    with reading(path, Limit()) as (source, _):
        table = split_table(source.read_bytes())
        if not (named := named_axes(table)):
            return to_numbers(table.rows)
        if not set(wanted) <= set(named):
            raise FCIError(f"its columns name {', '.join(named)}, but they must include {', '.join(wanted)}")
        points = to_numbers(table.only([named[name][0] for name in wanted]).rows)
        return points * [METRES[named[name][1] or unit] / METRES[unit] for name in wanted]
