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
from .tables import (
    Column,
    Table,
    counts,
    ends_with_totals,
    named_columns,
    naming_row,
    refuse_summary_row,
    split_table,
    units_row,
)
from .volume import Wanted, as_dense, columns_beside, units_beside

_LINE_POINTS = 3  # So many points that go on evenly are a line of receivers, whatever else they look like.


class Points(NamedTuple):
    """One position in each row, and the table that they came from, if any."""

    positions: np.ndarray
    table: Table | None = None


def read_points(path: Path, names: Sequence[str], unit: str = "m", limit: Limit = UNLIMITED) -> Points:
    """Return points in a unit of length, along the axes that the model has under these ``names``."""
    with reading(path, limit) as (source, head):
        if is_container(source, head):
            return _from_array(source, head, names, unit, limit)
        return _from_table(split_table(source.read_bytes()), names, unit)


def _from_array(path: Path, head: bytes, names: Sequence[str], unit: str, limit: Limit) -> Points:
    """The fields of a structured array, or any names of its columns, are read as the titles of a table."""
    volume = read_array(path, head, Wanted(None, lambda shape: len(names) in shape, "a file of its own", limit))
    array = np.array(as_dense(volume.values))
    remarks = [f"units: {volume.unit}"] if volume.unit else units_beside(volume)
    titles = list(array.dtype.names or columns_beside(volume))
    if titles:
        records = array.ravel() if array.dtype.names else np.atleast_2d(array)
        rows = [(number, list(map(str, record))) for number, record in enumerate(records.tolist(), 1)]
        if len(rows[0][1]) != len(titles):
            raise FCIError(f"its columns are said to be {', '.join(titles)}, but it has {len(rows[0][1])}")
        return _from_table(Table(rows, titles=[titles], remarks=remarks, has_header=True), names, unit)
    if array.dtype.kind not in "iuf" or array.ndim > DIM_2D or not array.size:
        raise FCIError(f"points must be rows of real numbers, not {array.dtype} in the shape {array.shape}")
    column = Column(0, "the array", volume.unit or remarked_length(remarks))
    return Points(np.atleast_2d(array) * _factor(column, unit))


def _from_table(table: Table, names: Sequence[str], unit: str) -> Points:
    refuse_summary_row(table)
    refuse_upward(table.remarks)
    if naming_row(table):
        columns = _by_name(table, names)
        _refuse_lone_unit(columns, unit)
    else:
        table = _without_numbering(table)
        _refuse_other_order(table, names)
        columns = _in_order(table)
        to_numbers(table.rows)  # This refuses rows of unequal length.
    points = columns_to_numbers(table, [column.position for column in columns])
    could_add_up = len(points) > _LINE_POINTS or (len(points) == _LINE_POINTS and points[-1].all())
    if could_add_up and points[-1].any() and ends_with_totals(points) and not _is_line(points):
        raise FCIError(f"line {table.rows[-1][0]} holds the totals of those above: remove it, or put it first")
    return Points(points * [_factor(column, unit) for column in columns], table)


def _is_line(points: np.ndarray) -> bool:
    return len(points) >= _LINE_POINTS and np.allclose(np.diff(points, axis=0), points[1] - points[0])


def _factor(column: Column, unit: str) -> float:
    stated = length_unit(column.unit or unit)
    if stated is None:
        raise FCIError(f"{column.title} is in {column.unit}, which is none of {', '.join(METRES)}")
    return METRES[stated] / METRES[unit]


def _by_name(table: Table, names: Sequence[str]) -> list[Column]:
    """A section has one horizontal axis, by either name. The other must then be constant."""
    named = named_columns(table)
    wanted = list(names)
    if wanted[0] not in named:
        wanted[0] = "depth"
    if len(wanted) == DIM_2D and wanted[1] not in named and wanted[0] == "depth":
        wanted[1] = next((name for name in HORIZONTAL if name in named), wanted[1])
    listing = ", ".join(naming_row(table))
    if not set(wanted) <= set(named):
        raise FCIError(f"its columns are {listing}, but they must include {', '.join(names)}")
    for name in set(named) & {"depth", *HORIZONTAL} - set(wanted):
        if np.ptp(columns_to_numbers(table, [named[name].position])):
            raise FCIError(f"its columns are {listing}, and {name} varies, but the model has no such axis")
    return [named[name] for name in wanted]


def _refuse_lone_unit(columns: Sequence[Column], unit: str) -> None:
    """In ``x, z (km)`` the unit may be that of both, or of z alone."""
    *others, last = sorted(columns)
    if last.unit and length_unit(last.unit) not in (unit, None) and not any(column.unit for column in others):
        raise FCIError(f"only its last coordinate, {last.title}, has a unit: give each its own")


def _refuse_other_order(table: Table, names: Sequence[str]) -> None:
    """Columns without titles are taken in the model's order, which a comment must not contradict."""
    mentioned = [name for name in remarked_coordinates(table.remarks) if name in names]
    if mentioned != sorted(mentioned, key=list(names).index):
        raise FCIError(f"its first lines mention {', then '.join(mentioned)}: name the columns in a line of their own")


def _without_numbering(table: Table) -> Table:
    """Take off the numbers that a data frame gives to its columns and its rows."""
    number, first = table.rows[0]
    has_corner = not first[0]
    labels = first[1:] if has_corner else first
    is_numbering = labels == [str(k) for k in range(len(labels))]
    if is_numbering and not table.has_header and table.labels is None and len(first) > 1:
        rest = table._replace(rows=table.rows[1:])
        has_decimals = all("." in cell for _, cells in rest.rows for cell in cells)
        if rest.rows and has_corner:
            return rest.only(range(1, len(first)))
        if not _is_line(to_numbers(table.rows)) and rest.rows:
            if has_decimals:
                return rest
            raise FCIError(f"line {number} could be a point or a data frame's header: name the columns, as depth,x")
    if table.labels is not None and not counts(table.labels):
        raise FCIError("its first line labels the columns with numbers: name them, as depth,x")
    if table.labels is not None or table.has_blank_corner:
        return table.only(range(1, len(first)))
    return table


def _in_order(table: Table) -> list[Column]:
    """Columns are depth first only if no header says otherwise. ``X1, X2`` may be R's numbering, or x before z."""
    units = units_row(table)
    headers = table.titles[:-1] if units else table.titles
    if table.has_header and headers:
        titles = headers[-1]
        if not only_count(titles) or titles[-1][0] in "xX":
            raise FCIError(f"its columns are {', '.join(titles)}, which name no axis: name them, as depth,x")
    units = units or [remarked_length(table.remarks)] * len(table.rows[0][1])
    return [Column(index, f"column {index + 1}", unit) for index, unit in enumerate(units)]
