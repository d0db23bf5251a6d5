"""Where a model's samples are: which axis is depth, what the axes are called, their spacing and their origin."""

from collections.abc import Sequence

import numpy as np

from ..errors import FCIError
from ..options_database import given
from ..options_table import Settings
from . import DIM_2D, axis_names
from .files.labels import HORIZONTAL, METRES, length_unit
from .files.volume import Axis, Volume
from .option_checks import listed

_SAME_SPACING_RTOL = 1e-3  # A file may hold its spacing to few digits.
_SAME_ORIGIN_RTOL = 1e-6  # It may hold its origin in single precision.
_NAMED_AXES = {"first": 0, "last": -1}


class Frame:
    """What the file says, unless an option says otherwise. What cannot be honoured is refused.

    ``names``, ``spacing`` and ``origin`` are depth first, and in ``unit``. ``depth_axis`` is where depth is in the
    file, and ``notes`` are warnings.
    """

    def __init__(self, settings: Settings, speeds: Volume) -> None:
        self._settings = settings
        self._path = settings["velocity"]
        self._speeds = speeds
        self._dimension = speeds.values.ndim
        self._axes = speeds.axes
        self.unit: str = settings["distance_units"]
        self.notes: list[str] = []
        self._is_unit_given = given("", "distance_units") is not None

        self.depth_axis = self._find_depth_axis()
        self._check_direction()
        self._order = [self.depth_axis, *(axis for axis in range(self._dimension) if axis != self.depth_axis)]
        self.names = _names([self._axes[axis] for axis in self._order])
        self.spacing, self.origin = self._spacing_and_origin()

    @property
    def has_stated_unit(self) -> bool:
        """Whether an option or the file has said what the spacing is in."""
        files_spacing, _ = self._files_frame()
        is_files = np.allclose(self.spacing, np.abs(files_spacing[self._order]), rtol=_SAME_SPACING_RTOL, atol=0)
        return self._is_unit_given or (is_files and all(axis.unit for axis in self._axes))

    def _find_depth_axis(self) -> int:
        vertical = [k for k, axis in enumerate(self._axes) if axis.is_vertical]
        chosen = self._settings["depth_axis"]
        if chosen is None:
            if len(vertical) > 1:
                names = " and ".join(self._axes[k].name for k in vertical)
                raise FCIError(f"{self._path}: both {names} seem to be vertical: choose with -depth_axis")
            not_horizontal = [k for k, axis in enumerate(self._axes) if axis.coordinate not in (*HORIZONTAL, "angle")]
            return (vertical or not_horizontal or [0])[0]
        index = int(_NAMED_AXES.get(chosen, chosen))
        if index >= self._dimension:
            raise FCIError(f"-depth_axis {index} is not one of the model's {self._dimension} axes, counted from 0")
        index %= self._dimension
        if vertical and index not in vertical:
            self.notes.append(f"-depth_axis {chosen} overrides the file, whose {self._axes[vertical[0]]} is vertical")
        return index

    def _check_direction(self) -> None:
        """Refuse a model that starts at the bottom, or that may."""
        axis = self._axes[self.depth_axis]
        is_upward = axis.coordinate == "elevation"
        if axis.step is None or axis.origin is None:
            if is_upward:
                self._require_users_word(f"its {axis} has no coordinates")
            return

        runs = f"starts at {axis.origin:g} in steps of {axis.step:g}"
        samples = self._speeds.values.shape[self.depth_axis]
        middle = axis.origin + axis.step * (samples - 1) / 2
        is_called_depth = axis.coordinate == "depth" and "depth" in axis.name.lower()  # A mere z may point either way.
        is_downward = axis.points_down or (is_called_depth and middle > 0)
        if (is_upward and axis.step > 0) or (is_downward and axis.step < 0):
            raise FCIError(
                f"{self._path}: its {axis} points {'up' if is_upward else 'down'} and {runs}, so its first sample "
                "is the deepest: save it from the top down, against depth"
            )
        may_be_heights = middle < 0 and not axis.points_down and axis.coordinate not in HORIZONTAL
        if is_upward or axis.step < 0 or may_be_heights:
            self._require_users_word(f"its {axis} {runs}")

    def _require_users_word(self, doubt: str) -> None:
        """Refuse a model whose direction is in doubt, unless ``-depth_axis`` settles it."""
        if self._settings["depth_axis"] is None:
            raise FCIError(
                f"{self._path}: {doubt}, and may point up. If its first sample is the shallowest, say "
                f"-depth_axis {self.depth_axis} and give -spacing; if not, save it from the top down"
            )

    def _in_users_unit(self, axis: Axis) -> float | None:
        """Return the factor for an axis's coordinates, or None if they are no lengths."""
        if not axis.unit and axis.coordinate in ("time", "angle"):
            return None
        unit = length_unit(axis.unit or self.unit)
        return None if unit is None else METRES[unit] / METRES[self.unit]

    def _files_frame(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the file's own spacing and origin in the user's unit, with zeros for what it does not give."""
        factors = np.array([self._in_users_unit(axis) or 0 for axis in self._axes])
        spacing = np.array([axis.step or 0 for axis in self._axes])
        origin = np.array([axis.origin or 0 for axis in self._axes])
        return spacing * factors, origin * factors

    def _complaints_of_units(self) -> list[str]:
        unknown = [axis for axis in self._axes if axis.step and self._in_users_unit(axis) is None]
        return [f"its {axis} is in {axis.unit or 'no unit'}, which is no known length" for axis in unknown]

    def _check_files_spacing(self, spacing: np.ndarray) -> None:
        complaints = self._complaints_of_units() + [axis.doubt for axis in self._axes if axis.doubt]
        if complaints:
            raise FCIError(f"{self._path}: {complaints[0]}: give -spacing, and any -origin")
        for index, axis in enumerate(self._axes):
            if index != self.depth_axis and axis.step and axis.step < 0:
                raise FCIError(f"{self._path}: its {axis} decreases: save it the other way round")
        if not (spacing > 0).all():
            raise FCIError(f"-velocity needs -spacing: {self._path} does not give an increasing one for each axis")
        units = {length_unit(axis.unit or self.unit) for axis in self._axes}
        if len(units) > 1 and not (self._is_unit_given or all(axis.unit for axis in self._axes)):
            raise FCIError(f"{self._path} gives a unit for only some of its axes: say -distance_units for the others")

    def _spacing_and_origin(self) -> tuple[np.ndarray, np.ndarray]:
        """An axis keeps the file's origin, unless ``-spacing`` contradicts the file's step along it."""
        files_spacing, files_origin = self._files_frame()
        spacing = self._settings["spacing"]
        origin = self._settings["origin"]
        if origin is not None and files_origin.any() and len(origin) in (1, self._dimension):
            self._note_other_origin(origin, files_origin)
        if spacing is None:
            self._check_files_spacing(files_spacing)
            return self._depth_first("spacing", files_spacing), self._depth_first("origin", origin or files_origin)

        steps = self._depth_first("spacing", spacing)
        agrees = np.isclose(files_spacing, spacing, rtol=_SAME_SPACING_RTOL, atol=0)
        self.notes += [f"-spacing overrides {self._path}: {complaint}" for complaint in self._complaints_of_units()]
        if files_spacing.all() and not agrees.all():
            self.notes.append(f"-spacing {listed(spacing, ',')} overrides the file's own, {listed(files_spacing, ',')}")
        if origin is None and files_origin[~agrees].any():
            self.notes.append(f"with that -spacing, an axis starts at 0 and not at {listed(files_origin[~agrees])}")
        return steps, self._depth_first("origin", origin or np.where(agrees, files_origin, 0))

    def _note_other_origin(self, origin: Sequence[float], files_origin: np.ndarray) -> None:
        if not np.allclose(origin, files_origin):
            self.notes.append(f"-origin {listed(origin, ',')} overrides the file's own, {listed(files_origin, ',')}")

    def _depth_first(self, name: str, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return an option's value for each axis, given one for all or one for each of the file's."""
        if len(values) not in (1, self._dimension):
            raise FCIError(f"-{name} has {len(values)} values, but the model has {self._dimension} axes")
        return np.broadcast_to(np.array(values, float), self._dimension)[self._order]

    def require_same_axes(self, other: Volume, source: str) -> None:
        """Refuse another property of the medium unless it is laid out like the speeds, as far as its file tells."""
        shape = self._speeds.values.shape
        if other.values.shape != shape:
            raise FCIError(f"{source} has the shape {other.values.shape}, the model {shape}")
        for index, (ours, theirs) in enumerate(zip(self._axes, other.axes, strict=False)):
            is_misplaced = theirs.is_vertical and index != self.depth_axis
            is_other = ours.coordinate and theirs.coordinate and ours.coordinate != theirs.coordinate
            if is_misplaced or is_other or not self._have_same_samples(ours, theirs):
                raise FCIError(f"{source}: its {theirs} is not the model's axis {index}: lay it out like the model")

    def _have_same_samples(self, ours: Axis, theirs: Axis) -> bool:
        if not theirs.step:
            return True
        if not ours.step:
            return (theirs.step > 0) != (theirs.coordinate == "elevation")
        factors = [self._in_users_unit(axis) if ours.unit and theirs.unit else None for axis in (ours, theirs)]
        first, second = (
            np.array([axis.origin or 0, axis.step]) * (factor or 1)
            for axis, factor in zip((ours, theirs), factors, strict=True)
        )
        origin, step = np.abs(first)
        return np.allclose(first, second, rtol=0, atol=_SAME_SPACING_RTOL * step + _SAME_ORIGIN_RTOL * origin)


def _names(axes: Sequence[Axis]) -> list[str]:
    """Return what to call the axes, given depth first. They keep the file's x and y."""
    coordinates = [axis.coordinate for axis in axes]
    if len(axes) == DIM_2D:
        if set(coordinates) == set(HORIZONTAL):
            return coordinates
        return ["depth", "y" if coordinates[1] == "y" else "x"]
    _, middle, last = coordinates
    is_swapped = (middle == "x" or last == "y") and middle != last
    return ["depth", "x", "y"] if is_swapped else axis_names(len(axes))
