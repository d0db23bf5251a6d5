"""Positions of sources and receivers."""

from pathlib import Path

import numpy as np

from ...errors import FCIError
from ..dimensions import axis_names
from .access import reading
from .columns import named_axes
from .limit import UNLIMITED
from .tables import split_table, to_numbers
from .volume import METRES


def read_points(path: Path, dimension: int, unit: str = "m") -> np.ndarray:
    """Return one point in each row, depth first, in a unit of length. Named columns may come in any order."""
    wanted = axis_names(dimension)
    with reading(path, UNLIMITED) as (source, _):
        table = split_table(source.read_bytes())
        named = named_axes(table)
        if not named:
            return to_numbers(table.rows)
        if not set(wanted) <= set(named):
            raise FCIError(f"its columns name {', '.join(named)}, but they must include {', '.join(wanted)}")
        columns = [named[name] for name in wanted]
        coordinates = table.only([column.position for column in columns])
        factors = [METRES[column.unit or unit] / METRES[unit] for column in columns]
        return to_numbers(coordinates.rows) * factors
