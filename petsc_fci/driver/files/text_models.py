"""A model in a table: a grid of values with any labels around it, or a list of coordinates and values."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import FCIError
from .. import DIM_2D, DIM_3D, MODEL_DIMENSIONS, axis_names
from .labels import read_label, refuse_upward, remarked_axes, remarked_length, remarked_speed
from .tables import (
    Column,
    Table,
    counts,
    ends_with_totals,
    is_grouped_number,
    labels_of,
    named_columns,
    naming_row,
    refuse_summary_row,
)
from .volume import Axis, Volume, Wanted, even_step, if_telling

_SMALLEST_GRID_POINTS = 4  # So few rows of a model's own values can fill a grid, go on evenly or add up by chance.
_LIKE_STEP_RTOL = 0.25  # A gradient in the medium is about the same in the next row.
_CORNER_PARTS = re.compile(r"\\|/(?![^()\[\]]*[)\]])")  # As in "z \ x". A slash inside brackets is part of a unit.


class _GridLine(NamedTuple):
    """The distinct coordinates along an axis, and the index in them of each row of a table."""

    coordinates: np.ndarray
    indices: np.ndarray


def _holds_a_number(table: Table, column: int) -> bool:
    return any(column < len(cells) and is_grouped_number(cells[column]) for _, cells in table.rows)


def without_words(table: Table) -> Table:
    """Take the columns that hold no number out of a list, and number the rows of a grid that have names."""
    refuse_summary_row(table)
    coordinates = [column.position for column in named_columns(table).values()]
    if len(coordinates) >= DIM_2D:
        columns = range(len(naming_row(table)))
        return table.only([k for k in columns if k in coordinates or _holds_a_number(table, k)])
    if table.has_blank_corner and not _holds_a_number(table, 0):
        return table._replace(rows=[(number, [str(k), *cells[1:]]) for k, (number, cells) in enumerate(table.rows)])
    return table


def table_as_volume(table: Table, values: np.ndarray, wanted: Wanted) -> Volume:
    """Return a grid of values without its labels, or a list of coordinates and values as a grid."""
    if values.ndim != DIM_2D or min(values.shape) <= 1:
        return with_remarked_unit(Volume(values), table)
    named = named_columns(table)
    if len(named) > 1:
        refuse_upward(table.remarks)
        return with_remarked_unit(_from_list(table, values, named, wanted), table)
    if _looks_like_list(values):
        raise FCIError("it looks like coordinates and values: name its columns in a first line, such as x,z,vp")
    volume = _from_grid(table, values, named)
    for lines, name in ((volume.values, "row"), (volume.values.T, "column")):
        if len(lines) >= _SMALLEST_GRID_POINTS and lines[-1].any() and ends_with_totals(lines):
            raise FCIError(f"its last {name} holds the totals of the others: remove it")
    return with_remarked_unit(volume, table)


def with_remarked_unit(volume: Volume, table: Table) -> Volume:
    """Give the values any unit that the lines above them mention."""
    if volume.unit:
        return volume
    lines = [*table.remarks, *(" ".join(titles) for titles in table.titles), table.corner]
    return replace(volume, unit=remarked_speed(lines))


def _grid_lines(points: np.ndarray) -> list[_GridLine] | None:
    """Return the line of each axis, if the points fill a grid."""
    distinct = [np.unique(column) for column in points.T]
    shape = [len(coordinates) for coordinates in distinct]
    if min(shape) <= 1 or np.prod(shape, dtype=float) != len(points):
        return None
    lines = []
    for coordinates, column in zip(distinct, points.T, strict=True):
        indices = np.asarray(np.searchsorted(coordinates, column))
        lines.append(_GridLine(coordinates, indices))
    filled = np.zeros(shape, bool)
    filled[tuple(line.indices for line in lines)] = True
    return lines if filled.all() else None


def _looks_like_list(values: np.ndarray) -> bool:
    """Whether all columns but the last are the coordinates of a grid, or of a slice through one."""
    points = values[:, :-1]
    if points.shape[1] not in MODEL_DIMENSIONS or len(points) <= _SMALLEST_GRID_POINTS:
        return False
    varying = points[:, np.ptp(points, axis=0) > 0]
    return varying.shape[1] >= DIM_2D and _grid_lines(varying) is not None


def _value_column(table: Table, width: int, named: dict[str, Column], wanted: Wanted) -> int:
    """Return the column that holds the model. Its name may be given whole, without its unit, or by its first word."""
    titles = naming_row(table)[:width]
    coordinates = [column.position for column in named.values()]
    found = []
    for index, title in enumerate(titles):
        if (
            title
            and index not in coordinates
            and wanted.name in (None, title, read_label(title).stem, title.split()[0])
        ):
            found.append(index)
    if "depth" not in named or len(found) != 1:
        needs = f"depth, x, and one value or {wanted.option} to choose it"
        raise FCIError(f"its columns are {', '.join(titles)}: it needs {needs}")
    return found[0]


def _from_list(table: Table, values: np.ndarray, named: dict[str, Column], wanted: Wanted) -> Volume:
    """Put a list of coordinates and values on its grid. A coordinate that is constant makes it a slice."""
    column = _value_column(table, values.shape[1], named, wanted)
    names = [name for name in axis_names(DIM_3D) if name in named and np.ptp(values[:, named[name].position]) > 0]
    lines = _grid_lines(values[:, [named[name].position for name in names]]) if len(names) >= DIM_2D else None
    if lines is None:
        raise FCIError(f"its {len(values)} points do not fill a grid in {', '.join(named)}")
    if names[0] == "depth":
        lines[0] = _from_the_top(lines[0])
    grid = np.empty([len(line.coordinates) for line in lines])
    grid[tuple(line.indices for line in lines)] = values[:, column]
    axes = []
    for name, line in zip(names, lines, strict=True):
        axes.append(Axis.of(named[name].title, line.coordinates, named[name].unit))
    label = labels_of(table)[column]
    return Volume(grid, axes, label.unit, label.stem)


def _from_the_top(line: _GridLine) -> _GridLine:
    """Coordinates that are mostly negative may be heights, so they stay in the order of the file."""
    coordinates, indices = line
    if coordinates[0] + coordinates[-1] >= 0 or indices[0] != len(coordinates) - 1:
        return line
    return _GridLine(coordinates[::-1], len(coordinates) - 1 - indices)


def _axis(title: str, labels: np.ndarray | None, table: Table) -> Axis:
    """Labels are coordinates, unless they only count."""
    if labels is None or (counts(labels) and not read_label(title).coordinate):
        return Axis.named(title)
    return Axis.of(title, labels, "" if read_label(title).unit else remarked_length(table.remarks))


def _from_grid(table: Table, values: np.ndarray, named: dict[str, Column]) -> Volume:
    """Take off any labels of the rows and the columns. The corner says what the rows are, or both, as ``z\\x`` does."""
    if any(column.position != 0 for column in named.values()):
        raise FCIError(f"its columns are {', '.join(naming_row(table))}: a model needs a value for each depth and x")
    if table.labels is None and counts(values[0], first=0):
        values = values[1:]
    has_index = table.labels is not None or bool(named) or table.has_blank_corner or counts(values[:, 0], first=0)
    if not has_index:
        _refuse_unmarked_labels(values)
        return Volume(values, if_telling([Axis.named(name) for name in remarked_axes(table.remarks)]))
    corner = naming_row(table)[0] if named else table.corner
    rows, columns = _corner_titles(corner) if corner else remarked_axes(table.remarks)
    axes = [_axis(rows, values[:, 0], table), _axis(columns, table.labels, table)]
    return Volume(values[:, 1:], axes if any(axis.coordinate or axis.step for axis in axes) else ())


def _corner_titles(corner: str) -> tuple[str, str]:
    parts = [part.strip() for part in _CORNER_PARTS.split(corner)]
    if len(parts) == DIM_2D and read_label(parts[1]).coordinate:
        return parts[0], parts[1]
    return corner, ""


def _refuse_unmarked_labels(values: np.ndarray) -> None:
    """Refuse a first row or column that goes on evenly, as the next does not. A number in the corner hides it."""
    for lines, name in ((values, "row"), (values.T, "column")):
        if lines.shape[1] <= _SMALLEST_GRID_POINTS:
            continue
        step = even_step(lines[0, 1:])
        next_step = np.median(np.diff(lines[1, 1:]))
        if step and abs(next_step - step) > _LIKE_STEP_RTOL * abs(step):
            raise FCIError(
                f"its first {name} looks like coordinates: label both the rows and the columns and leave the corner "
                "blank, or remove it; if it is part of the model, say -shape"
            )
