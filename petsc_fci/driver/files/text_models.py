"""A model in a table: a grid of values with any labels around it, or a list of coordinates and values."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .. import DIM_2D, DIM_3D, MODEL_DIMENSIONS, axis_names
from .labels import read_label, refuse_upward, remarked_axes, remarked_length, remarked_speed
from .table_values import read_plain_table, to_numbers
from .tables import Table, TableColumn, counts, is_grouped_number, named_columns, refuse_summary_row, split_table
from .text import open_text, parse_number
from .volume import Axis, Volume, Wanted

_BYTES_PER_VALUE = 6  # A short number and its separator, to estimate the values in a table from its size.
_SMALLEST_GRID_POINTS = 4  # So few rows of a model's own values can fill a grid by chance.
_CORNER_PARTS = re.compile(r"\\|/(?![^()\[\]]*[)\]])")  # As in "z \ x". A slash inside brackets is part of a unit.


def read_text_model(path: Path, wanted: Wanted, shape: tuple[int, ...] | None, decimal_commas: bool) -> Volume:
    """With a ``shape``, the lines may wrap anywhere. ``decimal_commas`` is as in `to_numbers`."""
    wanted.limit.check((path.stat().st_size // _BYTES_PER_VALUE,))
    found = read_plain_table(path, ragged=shape is not None)
    if found is None:
        with open_text(path) as file:
            table = _without_words(split_table(file))
        found = table, to_numbers(table.rows, float, shape is not None, decimal_commas)
    table, values = found
    if shape is not None and values.size == math.prod(shape) and values.shape not in (shape, shape[::-1]):
        values = values.ravel()
    is_flat = values.ndim != DIM_2D or min(values.shape) <= 1
    volume = Volume(values) if is_flat else _as_volume(table, values, wanted)
    return replace(volume, unit=volume.unit or remarked_speed([*table.remarks, " ".join(table.titles)]))


def _without_words(table: Table) -> Table:
    """Take the columns that hold no number out of a list, and number the rows of a grid that have names."""

    def holds_a_number(column: int) -> bool:
        return any(column < len(cells) and is_grouped_number(cells[column]) for _, cells in table.rows)

    refuse_summary_row(table)
    coordinates = [column.position for column in named_columns(table).values()]
    if len(coordinates) >= DIM_2D:
        return table.only([k for k in range(len(table.titles)) if k in coordinates or holds_a_number(k)])
    if table.has_index and not holds_a_number(0):
        return table._replace(rows=[(number, [str(k), *cells[1:]]) for k, (number, cells) in enumerate(table.rows)])
    return table


def _as_volume(table: Table, values: np.ndarray, wanted: Wanted) -> Volume:
    named = named_columns(table)
    if len(named) > 1:
        refuse_upward(table.remarks)
        return _from_list(table, values, named, wanted)
    could_be_list = values.shape[1] - 1 in MODEL_DIMENSIONS and len(values) > _SMALLEST_GRID_POINTS
    if could_be_list and _places(values[:, :-1]) is not None:
        raise FCIError("it looks like coordinates and values: name its columns in a first line, such as x,z,vp")
    return _from_grid(table, values, named)


def _places(points: np.ndarray) -> np.ndarray | None:
    """Return the number of the point at each place of the grid that they fill, if they do. Constant axes drop out."""
    lines = [np.unique(column, return_inverse=True) for column in points.T if np.ptp(column) > 0]
    shape = [len(coordinates) for coordinates, _ in lines]
    if len(shape) < DIM_2D or math.prod(shape) != len(points):
        return None
    places = np.full(shape, -1)
    places[tuple(indices for _, indices in lines)] = np.arange(len(points))
    return places if places.min() >= 0 else None


def _value_column(table: Table, width: int, named: dict[str, TableColumn], wanted: Wanted) -> int:
    """Return the column that holds the model. Its name may be given whole, without its unit, or by its first word."""
    titles = table.titles[:width]
    others = {k: title for k, title in enumerate(titles) if title and read_label(title).coordinate not in named}
    found = [k for k, title in others.items() if wanted.name in (None, title, read_label(title).stem, title.split()[0])]
    if "depth" not in named or len(found) != 1:
        needs = f"depth, x, and one value or {wanted.option} to choose it"
        raise FCIError(f"its columns are {', '.join(titles)}: it needs {needs}")
    return found[0]


def _from_list(table: Table, values: np.ndarray, named: dict[str, TableColumn], wanted: Wanted) -> Volume:
    """Put a list of coordinates and values on its grid. A coordinate that is constant makes it a slice."""
    column = _value_column(table, values.shape[1], named, wanted)
    axes = [named[name] for name in axis_names(DIM_3D) if name in named and np.ptp(values[:, named[name].position])]
    places = _places(values[:, [axis.position for axis in axes]])
    if places is None:
        raise FCIError(f"its {len(values)} points do not fill a grid in {', '.join(named)}")
    depths = values[:, named["depth"].position]
    if depths.min() + depths.max() < 0 and depths[0] > depths[-1]:
        places = places[::-1]  # Coordinates that are mostly negative may be heights, so they keep the file's order.
    found = []
    for index, (position, title, unit) in enumerate(axes):
        line = np.moveaxis(places, index, -1).reshape(-1, places.shape[index])[0]
        found.append(Axis.of(title, values[line, position], unit))
    label = table.labels[column]
    return Volume(values[places, column], found, label.unit, label.stem)


def _axis(title: str, labels: np.ndarray, table: Table) -> Axis:
    """Labels are coordinates, unless they only count."""
    if not len(labels) or (counts(labels) and not read_label(title).coordinate):
        return Axis.named(title)
    return Axis.of(title, labels, "" if read_label(title).unit else remarked_length(table.remarks))


def _from_grid(table: Table, values: np.ndarray, named: dict[str, TableColumn]) -> Volume:
    """Take off any labels of the rows and the columns. The corner says what the rows are, or both, as ``z\\x`` does."""
    if any(column.position != 0 for column in named.values()):
        raise FCIError(f"its columns are {', '.join(table.titles)}: a model needs a value for each depth and x")
    rows, columns = remarked_axes(table.remarks)
    if not table.has_numeric_titles and counts(values[0], starts=[0]):
        values = values[1:]
    if not (named or table.has_index):
        has_index = counts(values[:, 0], starts=[0])
        return Volume(values[:, 1:] if has_index else values, [Axis.named(rows), Axis.named(columns)])
    if corner := table.titles[0]:
        parts = [part.strip() for part in _CORNER_PARTS.split(corner)]
        rows, columns = parts if len(parts) == DIM_2D and read_label(parts[1]).coordinate else (corner, "")
    labels = np.array([parse_number(title) for title in table.titles[1:] if table.has_numeric_titles])
    return Volume(values[:, 1:], [_axis(rows, values[:, 0], table), _axis(columns, labels, table)])
