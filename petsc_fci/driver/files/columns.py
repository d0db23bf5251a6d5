"""The columns of a table that its titles name as coordinates, for models and for points."""

import re
from typing import NamedTuple

import numpy as np

from ...errors import FCIError
from .labels import Label, only_count, read_label
from .remarks import remarked_length
from .tables import Table
from .units import is_stated, length_unit, metres_per_second

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sums?|summe|gesamt|mean|average|avg|all)\W*", re.IGNORECASE)
_SUM_RTOL = 1e-4  # Totals are saved with few digits too.


class Column(NamedTuple):
    """Where a coordinate is in a table, its title, and its unit as the table spells it."""

    position: int
    title: str
    unit: str


def naming_row(table: Table) -> list[str]:
    """Return the lowest titles that name a coordinate."""
    for titles in reversed(table.titles):
        if not only_count(titles) and any(read_label(title).coordinate for title in titles):
            return titles
    return []


def units_row(table: Table) -> list[str]:
    """Return the last row of titles if it holds units, without their brackets."""
    cells = [cell.strip("()[] ") for cell in table.titles[-1]] if table.titles else []
    return cells if any(length_unit(cell) or metres_per_second(cell) for cell in cells) else []


def labels_of(table: Table) -> list[Label]:
    """Return those of the `naming_row`, each with its own unit, or else the one below it."""
    below = dict(enumerate(units_row(table)))
    labels = [read_label(title) for title in naming_row(table)]
    return [label._replace(unit=label.unit or below.get(index, "")) for index, label in enumerate(labels)]


def named_columns(table: Table) -> dict[str, Column]:
    """Return the column of each coordinate that the titles name."""
    titles = naming_row(table)
    listing = ", ".join(titles)
    columns: dict[str, Column] = {}
    for index, label in enumerate(labels_of(table)):
        if label.coordinate in ("", "angle"):
            continue
        if label.coordinate in columns:
            raise FCIError(f"its columns are {listing}, of which two are {label.coordinate}: keep one set")
        unit = label.unit if is_stated(label.unit) else remarked_length(table.remarks)
        columns[label.coordinate] = Column(index, titles[index], unit)
    if "elevation" in columns and "depth" not in columns:
        raise FCIError(f"its columns are {listing}: give depth, which points down, and not elevation")
    return columns


def refuse_summary_row(table: Table) -> None:
    """Refuse a last row that calls itself a total or a mean."""
    number, cells = table.rows[-1]
    for cell in cells:
        if _SUMMARY.fullmatch(cell):
            raise FCIError(f"line {number} is a row of {cell!r}: remove it")


def ends_with_totals(values: np.ndarray) -> bool:
    """Return whether the last row is the sum of those above it."""
    return bool(np.allclose(values[-1], values[:-1].sum(axis=0), rtol=_SUM_RTOL, atol=0))
