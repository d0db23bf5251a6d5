"""What the columns of a table are: coordinates, labels or values."""

import re
from typing import NamedTuple

import numpy as np

from ...errors import FCIError
from ..dimensions import DIM_2D, DIM_3D, MODEL_DIMENSIONS, axis_names
from .tables import Table
from .text import is_number
from .volume import Axis, Volume, length_unit

_OWNER = r"(s|g|r|src|source|shot|rec|rcv|recv|receiver|geophone|station|cdp|pos|position|coord)"
_AXES = {
    "depth": "z|depth",
    "y": "y|northing|crossline",
    "x": "x|offset|distance|easting",
    "elevation": "elev(ation)?|height",
}
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")
_BRACKETED_UNIT = re.compile(r"[(\[](.*)[)\]]")

_SMALLEST_GRID_POINTS = 4  # So few rows of a model's own values can fill a grid by chance.


class Column(NamedTuple):
    """Where a coordinate is in a table, and its unit of length if the titles give one."""

    position: int
    unit: str | None


class _GridLine(NamedTuple):
    """The distinct coordinates along an axis, and the index in them of each row of a table."""

    coordinates: np.ndarray
    indices: np.ndarray


def _axis_of(title: str) -> tuple[str, str | None]:
    """Return which coordinate a column's title names, as ``sx``, ``X (km)`` or ``rec_depth_ft`` do, and its unit."""
    words = re.findall(r"[a-z]+", _CAMEL_CASE_JOINT.sub(" ", title).lower())
    units = [length_unit(word) for word in words[1:]]
    unit = next(filter(None, units), None)
    if unit:
        words = [word for word in words if not length_unit(word)]
    text = "".join(word for word in words if word != "in")
    for axis, names in _AXES.items():
        if re.fullmatch(f"{_OWNER}?({names}){_OWNER}?", text):
            return axis, unit
    return "", unit


def _naming_row(table: Table) -> list[str]:
    """Return the lowest titles that name a coordinate."""
    for titles in reversed(table.titles):
        if any(name for name, _ in map(_axis_of, titles)):
            return titles
    return []


def _units_row(table: Table) -> dict[int, str | None]:
    """Return the units of length in the last row of titles, by column."""
    if not table.titles:
        return {}
    return {index: length_unit(cell.strip("()[]")) for index, cell in enumerate(table.titles[-1])}


def named_axes(table: Table) -> dict[str, Column]:
    """Return the column and the unit of each coordinate that the titles name. A further row may hold units."""
    titles = _naming_row(table)
    listing = ", ".join(titles)
    found = [_axis_of(title) for title in titles]
    names = [name for name, _ in found if name]
    if "elevation" in names and "depth" not in names:
        raise FCIError(f"its columns are {listing}: give depth, which points down, and not elevation")
    for name in names:
        if names.count(name) > 1:
            raise FCIError(f"its columns are {listing}, of which two are {name}: keep one set")
    units = _units_row(table)
    columns = {}
    for index, (name, unit) in enumerate(found):
        if name:
            columns[name] = Column(index, unit or units.get(index))
    return columns


def _holds_a_number(table: Table, column: int) -> bool:
    return any(column < len(cells) and is_number(cells[column]) for _, cells in table.rows)


def without_remarks(table: Table) -> Table:
    """Take the columns that hold no number out of a table of coordinates."""
    coordinates = [column.position for column in named_axes(table).values()]
    if len(coordinates) < DIM_2D:
        return table
    columns = range(len(_naming_row(table)))
    return table.only([k for k in columns if k in coordinates or _holds_a_number(table, k)])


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


def _value_columns(titles: list[str], coordinates: list[int], variable: str | None) -> list[int]:
    """Return the columns that could hold the model. ``variable`` may be a whole title or its first word."""
    columns = []
    for index, title in enumerate(titles):
        if index in coordinates or not title:
            continue
        if variable in (None, title, title.split()[0]):
            columns.append(index)
    return columns


def _from_points(table: Table, values: np.ndarray, named: dict[str, Column], variable: str | None) -> Volume:
    """Put a table of coordinates and values on its grid."""
    names = [name for name in axis_names(DIM_3D) if name in named]
    titles = _naming_row(table)[: values.shape[1]]
    coordinates = [named[name].position for name in names]
    candidates = _value_columns(titles, coordinates, variable)
    if "depth" not in named or len(names) < DIM_2D or len(candidates) != 1:
        raise FCIError(
            f"its columns are {', '.join(titles)}: it needs depth, x, and one value or -variable to choose it"
        )
    (column,) = candidates
    lines = _grid_lines(values[:, coordinates])
    if lines is None:
        raise FCIError(f"its {len(values)} points do not fill a grid in {', '.join(names)}")
    grid = np.empty([len(line.coordinates) for line in lines])
    grid[tuple(line.indices for line in lines)] = values[:, column]
    axes = [Axis.of(name, line.coordinates, named[name].unit) for name, line in zip(names, lines, strict=True)]
    unit = "".join(_BRACKETED_UNIT.findall(titles[column]))
    return Volume(grid, axes, unit)


def _looks_like_points(values: np.ndarray) -> bool:
    """Whether all columns but the last are the coordinates of a grid."""
    points = values[:, :-1]
    if points.shape[1] not in MODEL_DIMENSIONS or len(points) <= _SMALLEST_GRID_POINTS:
        return False
    return _grid_lines(points) is not None


def _counts_from_zero(labels: np.ndarray) -> bool:
    """Whether rows or columns are numbered, as pandas numbers them."""
    return np.array_equal(labels, np.arange(len(labels)))


def _from_labelled(values: np.ndarray, column_labels: np.ndarray) -> Volume:
    """Take a table whose first column labels its rows. The labels are coordinates, unless they just count."""
    row_labels = values[:, 0]
    if _counts_from_zero(row_labels) or _counts_from_zero(column_labels):
        return Volume(values[:, 1:])
    return Volume(values[:, 1:], [Axis.of("", row_labels), Axis.of("", column_labels)])


def table_as_volume(table: Table, values: np.ndarray, variable: str | None) -> Volume:
    """Return a table of values without its labels, or one of coordinates and values as a grid."""
    if values.ndim != DIM_2D or min(values.shape) <= 1:
        return Volume(values)
    named = named_axes(table)
    if len(named) > 1:
        return _from_points(table, values, named, variable)
    if _looks_like_points(values):
        raise FCIError("it looks like coordinates and values: name its columns in a first line, such as x,z,vp")
    if table.labels is not None:
        return _from_labelled(values, table.labels)
    if _counts_from_zero(values[0]):
        values = values[1:]
    if any(column.position != 0 for column in named.values()):
        raise FCIError(f"its columns are {', '.join(_naming_row(table))}: a model needs a value for each depth and x")
    blank_corner = bool(table.titles) and not table.titles[0][0]
    if named or blank_corner or _counts_from_zero(values[:, 0]):
        values = values[:, 1:]
    return Volume(values)
