"""Positions of sources and receivers, and the columns that stand beside them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import FCIError
from .. import DIM_2D
from .access import UNLIMITED, Limit, reading
from .containers import is_container, read_array
from .labels import HORIZONTAL, METRES, length_unit, only_count, refuse_upward, remarked_coordinates, remarked_length
from .table_values import columns_to_numbers, to_numbers
from .tables import Table, TableColumn, named_columns, refuse_summary_row, split_table
from .text import open_text
from .volume import Volume, Wanted, as_dense, columns_beside, units_beside


class Points(NamedTuple):
    """One position in each row, and the table that they came from, if any."""

    positions: np.ndarray
    table: Table | None = None


def read_points(path: Path, names: Sequence[str], unit: str = "m", limit: Limit = UNLIMITED) -> Points:
    """Return points in a unit of length, along the axes that the model has under these ``names``."""
    with reading(path, limit) as source:
        if is_container(source):
            wanted = Wanted(None, lambda shape: len(names) in shape, "a file of its own", limit)
            points = _from_array(read_array(source, wanted), names, unit)
        else:
            with open_text(source) as file:
                points = _from_table(split_table(file), names, unit)
        width = points.positions.shape[1]
        if width != len(names):
            raise FCIError(f"it has {width} columns for the {len(names)} coordinates {','.join(names)}: name them all")
        return points


def _from_array(volume: Volume, names: Sequence[str], unit: str) -> Points:
    """The fields of a structured array, or any names of its columns, are read as the titles of a table."""
    array = np.array(as_dense(volume.values))
    remarks = [f"units: {volume.unit}"] if volume.unit else units_beside(volume)
    titles = list(array.dtype.names or columns_beside(volume))
    if titles:
        records = array.ravel() if array.dtype.names else np.atleast_2d(array)
        rows = [(number, list(map(str, record))) for number, record in enumerate(records.tolist(), 1)]
        if len(rows[0][1]) != len(titles):
            raise FCIError(f"its columns are said to be {', '.join(titles)}, but it has {len(rows[0][1])}")
        return _from_table(Table(rows, titles, remarks), names, unit)
    if array.dtype.kind not in "iuf" or array.ndim > DIM_2D or not array.size:
        raise FCIError(f"points must be rows of real numbers, not {array.dtype} in the shape {array.shape}")
    column = TableColumn(0, "the array", volume.unit or remarked_length(remarks))
    return Points(np.atleast_2d(array) * _factor(column, unit))


def _from_table(table: Table, names: Sequence[str], unit: str) -> Points:
    refuse_summary_row(table)
    refuse_upward(table.remarks)
    if named_columns(table):
        columns = _by_name(table, names, unit)
    else:
        table = _without_numbering(table)
        columns = _in_order(table, names)
    points = columns_to_numbers(table, [column.position for column in columns])
    return Points(points * [_factor(column, unit) for column in columns], table)


def _factor(column: TableColumn, unit: str) -> float:
    stated = length_unit(column.unit or unit)
    if stated is None:
        raise FCIError(f"{column.title} is in {column.unit}, which is none of {', '.join(METRES)}")
    return METRES[stated] / METRES[unit]


def _by_name(table: Table, names: Sequence[str], unit: str) -> list[TableColumn]:
    """A section has one horizontal axis, by either name. The other must then be constant."""
    named = named_columns(table)
    wanted = list(names)
    if wanted[0] not in named:
        wanted[0] = "depth"
    if len(wanted) == DIM_2D and wanted[1] not in named and wanted[0] == "depth":
        wanted[1] = next((name for name in HORIZONTAL if name in named), wanted[1])
    listing = ", ".join(table.titles)
    if not set(wanted) <= set(named):
        raise FCIError(f"its columns are {listing}, but they must include {', '.join(names)}")
    for name in set(named) & {"depth", *HORIZONTAL} - set(wanted):
        if np.ptp(columns_to_numbers(table, [named[name].position])):
            raise FCIError(f"its columns are {listing}, and {name} varies, but the model has no such axis")
    *others, last = sorted(named[name] for name in wanted)
    if length_unit(last.unit) not in (unit, None) and not any(column.unit for column in others):
        raise FCIError(f"only its last coordinate, {last.title}, has a unit: give each its own")
    return [named[name] for name in wanted]


def _without_numbering(table: Table) -> Table:
    """Take off the numbers that a data frame gives to its rows and its columns."""
    (number, first), *rest = table.rows
    if table.has_index:
        return table.only(range(1, len(first)))
    if table.titles or not rest or first != [str(k) for k in range(len(first))]:
        return table
    if all("." in cell for _, cells in rest for cell in cells):
        return table._replace(rows=rest)
    if any(cells[0] != "0" for _, cells in rest):
        raise FCIError(f"line {number} could be a point or a data frame's header: name the columns, as depth,x")
    return table


def _in_order(table: Table, names: Sequence[str]) -> list[TableColumn]:
    """Columns are depth first only if nothing says otherwise. ``X1, X2`` may be R's numbering, or x before z."""
    stems = [label.stem for label in table.labels]
    if any(stems) and (not only_count(stems) or stems[-1].startswith(("x", "X"))):
        raise FCIError(f"its columns are {', '.join(table.titles)}, which name no axis: name them, as depth,x")
    mentioned = [name for name in remarked_coordinates(table.remarks) if name in names]
    if mentioned != sorted(mentioned, key=list(names).index):
        raise FCIError(f"its first lines mention {', then '.join(mentioned)}: name the columns in a line of their own")
    units = [label.unit for label in table.labels] or [""] * to_numbers(table.rows).shape[1]
    return [TableColumn(k, f"column {k + 1}", unit or remarked_length(table.remarks)) for k, unit in enumerate(units)]
