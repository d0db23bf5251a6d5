"""The positions of sources and receivers, from the command line or from a file."""

from itertools import product
from pathlib import Path

import numpy as np

from ..errors import FCIError
from .files.points import read_points
from .medium import Medium
from .number_lists import listed, number_range

_MAX_POINTS = 1e7  # More come from a slip in a range, and would only fill the memory.
_EDGE_SLACK = 1e-6  # In samples. A point on the model's edge may be outside it by rounding.


def read_positions(name: str, text: str, medium: Medium) -> np.ndarray:
    """Return the positions under an option. A range in a coordinate makes a line, and several a grid."""
    try:
        coordinates = [number_range(word) for word in text.replace(";", ",").split(",")]
    except ValueError:
        if ":" in text and not Path(text).exists():
            raise FCIError(f"-{name} {text} is no file, and a range is first:last:step") from None
        points = read_points(Path(text), medium.names, medium.unit, medium.limit)
    else:
        points = _expand(name, text, coordinates, medium.dimension)
    if points.shape[1] != medium.dimension:
        raise _wrong_dimension(name, medium.dimension)
    _refuse_outside(name, points, medium)
    return points


def _wrong_dimension(name: str, dimension: int) -> FCIError:
    return FCIError(f"-{name} needs {dimension} coordinates for each point, depth first")


def _expand(name: str, text: str, coordinates: list[list[float]], dimension: int) -> np.ndarray:
    """Return the points of the grids that successive groups of coordinates span."""
    grids = [coordinates[start : start + dimension] for start in range(0, len(coordinates), dimension)]
    count = 0.0
    for grid in grids:
        count += np.prod([len(values) for values in grid], dtype=float)
    if count > _MAX_POINTS:
        raise FCIError(f"-{name} {text} has over ten million points")
    if len(coordinates) % dimension:
        raise _wrong_dimension(name, dimension)
    return np.array([point for grid in grids for point in product(*grid)])


def _refuse_outside(name: str, points: np.ndarray, medium: Medium) -> None:
    slack = _EDGE_SLACK * medium.spacing
    within = (points >= medium.origin - slack) & (points <= medium.far_corner + slack)
    outside = points[~within.all(axis=1)]
    if len(outside):
        raise FCIError(
            f"-{name}: ({listed(outside[0])}) is outside the model, which runs from ({listed(medium.origin)}) to "
            f"({listed(medium.far_corner)}) {medium.unit}, depth first"
        )
