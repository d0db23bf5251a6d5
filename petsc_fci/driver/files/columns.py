"""What the columns of a table are: coordinates, labels or values."""

import re

import numpy as np

from ...errors import FCIError
from .text import Table, is_number
from .volume import Axis, Volume, length_unit

_OWNER = r"(s|g|r|src|source|shot|rec|rcv|recv|receiver|geophone|station|cdp|pos|position|coord)"
_AXES = {
    "depth": "z|depth",
    "y": "y|northing|crossline",
    "x": "x|offset|distance|easting",
    "elevation": "elev(ation)?|height",
}


def axis_names(dimension: int) -> list[str]:
    return ["depth", "x"] if dimension == 2 else ["depth", "y", "x"]


def axis_of(title: str) -> tuple[str, str | None]:
    """Return which coordinate a column's title names, as ``sx``, ``X (km)`` or ``rec_depth_ft`` do, and its unit."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())
    unit = next(filter(None, map(length_unit, words[1:])), None)
    text = "".join(word for word in words if not (length_unit(word) and unit) and word != "in")
    return next((axis for axis, names in _AXES.items() if re.fullmatch(f"{_OWNER}?({names}){_OWNER}?", text)), ""), unit


def _naming_row(table: Table) -> list[str]:
    """Return the lowest titles that name a coordinate."""
    return next((titles for titles in reversed(table.titles) if any(axis_of(title)[0] for title in titles)), [])


def named_axes(table: Table) -> dict[str, tuple[int, str | None]]:
    """Return the column and the unit of each coordinate that the titles name. A further row may hold units."""
    found = [axis_of(title) for title in _naming_row(table)]
    names, listing = [name for name, _ in found if name], ", ".join(_naming_row(table))
    if "elevation" in names and "depth" not in names:
        raise FCIError(f"its columns are {listing}: give depth, which points down, and not elevation")
    if twice := [name for name in names if names.count(name) > 1]:
        raise FCIError(f"its columns are {listing}, of which two are {twice[0]}: keep one set")
    units = dict(enumerate(length_unit(cell.strip("()[]")) for titles in table.titles[-1:] for cell in titles))
    return {name: (k, unit or units.get(k)) for k, (name, unit) in enumerate(found) if name}


def without_remarks(table: Table) -> Table:
    """Take the columns that hold no number out of a table of coordinates."""
    if len(named := [k for k, _ in named_axes(table).values()]) < 2:
        return table
    columns = range(len(_naming_row(table)))
    return table.only(
        [k for k in columns if k in named or any(is_number("".join(row[k : k + 1])) for _, row in table.rows)]
    )


def _gridded(points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """Return the coordinates along each axis and each row's index in them, if the points fill a grid."""
    lines = [np.unique(column) for column in points.T]
    if min(shape := list(map(len, lines))) < 2 or np.prod(shape, dtype=float) != len(points):
        return None
    places = [np.asarray(np.searchsorted(line, column)) for line, column in zip(lines, points.T, strict=True)]
    filled = np.zeros(shape, bool)
    filled[tuple(places)] = True
    return list(zip(lines, places, strict=True)) if filled.all() else None


def _from_points(
    table: Table, values: np.ndarray, named: dict[str, tuple[int, str | None]], variable: str | None
) -> Volume:
    order, titles = [name for name in axis_names(3) if name in named], _naming_row(table)[: values.shape[1]]
    taken = [named[name][0] for name in order]
    others = [
        k
        for k, title in enumerate(titles)
        if k not in taken and title and (variable in (None, title, title.split()[0]))
    ]
    if "depth" not in named or len(order) < 2 or len(others) != 1:
        raise FCIError(
            f"its columns are {', '.join(titles)}: it needs depth, x, and one value or -variable to choose it"
        )
    if (axes := _gridded(values[:, taken])) is None:
        raise FCIError(f"its {len(values)} points do not fill a grid in {', '.join(order)}")
    grid = np.empty([len(coordinates) for coordinates, _ in axes])
    grid[tuple(at for _, at in axes)] = values[:, others[0]]
    found = [Axis.of(name, coordinates, named[name][1]) for name, (coordinates, _) in zip(order, axes, strict=True)]
    return Volume(grid, found, "".join(re.findall(r"[(\[](.*)[)\]]", titles[others[0]])))


def table_as_volume(table: Table, values: np.ndarray, variable: str | None) -> Volume:
    """Return a table of values without its labels, or one of coordinates and values as a grid."""
    if values.ndim != 2 or min(values.shape) < 2:
        return Volume(values)
    if len(named := named_axes(table)) > 1:
        return _from_points(table, values, named, variable)
    if values.shape[1] in (3, 4) and len(values) > 4 and _gridded(values[:, :-1]):
        raise FCIError("it looks like coordinates and values: name its columns in a first line, such as x,z,vp")
    if table.labels is not None:
        plain = [np.array_equal(labels, np.arange(len(labels))) for labels in (values[:, 0], table.labels)]
        return Volume(values[:, 1:], () if any(plain) else [Axis.of("", values[:, 0]), Axis.of("", table.labels)])
    values = values[1:] if np.array_equal(values[0], np.arange(values.shape[1])) else values  # As pandas numbers them.
    indexed = named or (table.titles and not table.titles[0][0]) or np.array_equal(values[:, 0], np.arange(len(values)))
    if named and next(iter(named.values()))[0] != 0:
        raise FCIError(f"its columns are {', '.join(_naming_row(table))}: a model needs a value for each depth and x")
    return Volume(values[:, 1:] if indexed else values)
