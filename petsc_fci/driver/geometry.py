"""The sources and receivers that the options give: where they are, and how each source is driven."""

import re
from itertools import permutations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import FCIError
from .files.labels import is_stated, seconds_in
from .files.points import Points, read_points
from .files.table_values import columns_to_numbers
from .files.tables import Table
from .medium import Medium
from .option_checks import listed, number_range

_MAX_POINTS = 1e7  # More come from a slip in a range, and would only fill the memory.
_EDGE_SLACK = 1e-6  # In samples. A point on the model's edge may be outside it by rounding.

# The titles of the columns that say how a source is driven.
_DRIVES = {
    "amplitude": re.compile(r"(source|src)?[ _]?(amp(l|litude)?|mag(nitude)?|strength|weight|gain|apod\w*)s?"),
    "phase": re.compile(r"(source|src)?[ _]?phases?([ _]?(shift|angle))?[ _]?(?P<unit>deg\w*|rad\w*)?"),
    "delay": re.compile(r"(source|src|time)?[ _]?delays?([ _](?P<unit>s))?"),
}
_FULL_TURN = 6.3  # Radians, rounded up. Larger phases may be degrees.


class Sources(NamedTuple):
    """One position in each row. A source has its complex amplitude, and fires after its delay in seconds."""

    positions: np.ndarray
    amplitudes: np.ndarray
    delays: np.ndarray

    @classmethod
    def of_unit_strength(cls, positions: np.ndarray) -> "Sources":
        return cls(positions, np.ones(len(positions), complex), np.zeros(len(positions)))

    def strengths(self, frequency: float) -> np.ndarray:
        """The time factor is ``exp(-i omega t)``, so a later wave has a larger phase."""
        return self.amplitudes * np.exp(2j * np.pi * frequency * self.delays)


def read_sources(text: str, medium: Medium) -> Sources:
    positions, table = read_positions("sources", text, medium)
    try:
        columns = _drive_columns(table) if table else {}
    except FCIError as error:
        raise FCIError(f"{text}: {error}") from None
    amplitudes = columns.get("amplitude", 1) * np.exp(1j * columns.get("phase", np.zeros(len(positions))))
    return Sources(positions, amplitudes, columns.get("delay", np.zeros(len(positions))))


def _drive_columns(table: Table) -> dict[str, np.ndarray]:
    """Return those of `_DRIVES` that a table has, in radians and in seconds."""
    columns = {}
    for (index, label), (name, pattern) in product(enumerate(table.labels), _DRIVES.items()):
        match = pattern.fullmatch(label.stem.lower())
        if not match:
            continue
        if name in columns:
            raise FCIError(f"two of its columns give the {name}: keep one")
        values = columns_to_numbers(table, [index]).ravel()
        if not np.isfinite(values).all():
            raise FCIError(f"its {name} contains NaN or Inf")
        unit = label.unit.lower() if is_stated(label.unit) else match.groupdict().get("unit") or ""
        columns[name] = values * _size_of_unit(name, unit, values)
    return columns


def _size_of_unit(name: str, unit: str, values: np.ndarray) -> float:
    if name == "amplitude":
        if unit.startswith(("db", "%")):
            raise FCIError(f"its amplitude is in {unit}: give a plain factor")
        return 1
    if name == "delay":
        seconds = seconds_in(unit or "s")
        if seconds is None:
            raise FCIError(f"its delay is in {unit}, which is none of s, ms and us")
        return seconds
    if unit.startswith(("deg", "°")):
        return np.pi / 180
    if unit.startswith("rad") or (not unit and np.abs(values).max() <= _FULL_TURN):
        return 1
    raise FCIError("its phase could be in radians or in degrees: call it phase (rad) or phase (deg)")


def read_positions(name: str, text: str, medium: Medium) -> Points:
    """Return the positions under an option. A range in a coordinate makes a line, and several a grid."""
    try:
        coordinates = [number_range(word) for word in text.replace(";", ",").split(",")]
    except ValueError:
        if ":" in text and not Path(text).exists():
            raise FCIError(f"-{name} {text} is no file, and a range is first:last:step") from None
        points = read_points(Path(text), medium.names, medium.unit, medium.limit)
    else:
        points = Points(_expand(name, text, coordinates, medium.dimension))
    _refuse_outside(name, points.positions, medium)
    return points


def _expand(name: str, text: str, coordinates: list[list[float]], dimension: int) -> np.ndarray:
    """Return the points of the grids that successive groups of coordinates span."""
    grids = [coordinates[start : start + dimension] for start in range(0, len(coordinates), dimension)]
    count = 0.0
    for grid in grids:
        count += np.prod([len(values) for values in grid], dtype=float)
    if count > _MAX_POINTS:
        raise FCIError(f"-{name} {text} has over ten million points")
    if len(coordinates) % dimension:
        raise FCIError(f"-{name} needs {dimension} coordinates for each point, depth first")
    return np.array([point for grid in grids for point in product(*grid)])


def _refuse_outside(name: str, points: np.ndarray, medium: Medium) -> None:
    def are_inside(positions: np.ndarray) -> np.ndarray:
        slack = _EDGE_SLACK * medium.spacing
        return ((positions >= medium.origin - slack) & (positions <= medium.far_corner + slack)).all(axis=1)

    outside = points[~are_inside(points)]
    if not len(outside):
        return
    message = (
        f"-{name}: ({listed(outside[0])}) is outside the model, which runs from ({listed(medium.origin)}) to "
        f"({listed(medium.far_corner)}) {medium.unit}, depth first"
    )
    for order in sorted(permutations(range(medium.dimension)), key=lambda axes: (axes[-1] > 0, -axes[0])):
        if order[0] and are_inside(points[:, np.argsort(order)]).all():
            header = ",".join(medium.names[axis] for axis in order)
            message += f". All would fit with {medium.names[order[0]]} first: in a file, add the first line {header}"
            break
    raise FCIError(message)
