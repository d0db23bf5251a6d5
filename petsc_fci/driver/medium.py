"""The model that the options describe, as the user gives it and as the solver takes it."""

from pathlib import Path

import numpy as np

from ..errors import FCIError
from ..options_table import Settings
from .dimensions import axis_names
from .files.limit import Limit
from .files.velocity import Layout, read_model, read_velocity
from .files.volume import METRES, Axis
from .number_lists import listed
from .problems.medium import Model

# Speeds that are all above the first of these and reach the second are rare in m/s, and usual in ft/s.
_SUSPECT_LOWEST_SPEED = 4500
_SUSPECT_HIGHEST_SPEED = 8500
_SUSPECT_STEP = 0.5  # Beside speeds in km/s, smaller steps in no unit are more likely kilometres than metres.
_SAME_SPACING_RTOL = 1e-3  # A file may hold its spacing to few digits.

_NAMED_AXES = {"first": 0, "last": -1}


def _relative_density(density: np.ndarray | float | None) -> np.ndarray | None:
    """Return the density over its least value. A uniform density changes nothing."""
    if isinstance(density, np.ndarray) and np.ptp(density) > 0:
        return density / density.min()
    return None


class Medium:
    """A `Model`, and the user's frame: ``origin`` and all positions are depth first, in ``unit``.

    ``depth_axis`` is where depth is in the file, and ``notes`` are warnings.
    """

    def __init__(self, settings: Settings, limit: Limit) -> None:
        self._settings = settings
        self._limit = limit
        self.unit: str = settings["distance_units"]
        self.notes: list[str] = []

        self._speeds = read_velocity(Path(settings["velocity"]), self._layout("variable"))
        self.dimension: int = self._speeds.values.ndim
        self.depth_axis = self._find_depth_axis()
        self.spacing, self.origin = self._frame()
        self._density = self._property("density", "densities", may_be_infinite=False)
        self._quality = self._property("quality", "quality factors", may_be_infinite=True)
        self.model = Model(
            speed=np.moveaxis(self._speeds.values, self.depth_axis, 0),
            spacing=tuple(self.spacing * METRES[self.unit]),
            density=_relative_density(self._density),
            quality=self._quality,
        )
        self._note_if_in_feet()

    def _layout(self, variable_option: str) -> Layout:
        return Layout(
            shape=self._settings["shape"],
            variable=self._settings[variable_option],
            byte_order=self._settings["byte_order"],
            units=self._settings["units"],
            limit=self._limit,
            option=f"-{variable_option}",
        )

    def _note_if_in_feet(self) -> None:
        if self._settings["units"] != "auto" or self._speeds.unit != "m/s":
            return
        low = self.model.speed.min()
        high = self.model.speed.max()
        if low > _SUSPECT_LOWEST_SPEED and high > _SUSPECT_HIGHEST_SPEED:
            self.notes.append(f"speeds of {low:g} to {high:g} are taken for m/s; for feet say -units ft/s")

    def _find_depth_axis(self) -> int:
        chosen = self._settings["depth_axis"]
        if chosen is not None:
            index = int(_NAMED_AXES.get(chosen, chosen))
            if index >= self.dimension:
                raise FCIError(f"-depth_axis {index} is not one of the model's {self.dimension} axes, counted from 0")
            return index % self.dimension
        axes = self._speeds.axes
        if not axes:
            return 0
        index = next((k for k, axis in enumerate(axes) if axis.is_vertical), 0)
        vertical = axes[index]
        if vertical.may_point_up(self._speeds.values.shape[index]):
            raise FCIError(
                f"{self._settings['velocity']}: its vertical axis starts at {vertical.origin:g} in steps of "
                f"{vertical.step:g}, and may point up. If its first sample is the shallowest, say -depth_axis {index} "
                "and give -spacing"
            )
        return index

    def _files_frame(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the file's own spacing and origin in the user's unit, with zeros for what it does not give."""
        axes = self._speeds.axes or [Axis()] * self.dimension
        factors = np.array([METRES[axis.unit or self.unit] / METRES[self.unit] for axis in axes])
        spacing = np.array([axis.step or 0 for axis in axes])
        origin = np.array([axis.origin or 0 for axis in axes])
        return spacing * factors, origin * factors

    def _check_files_spacing(self, spacing: np.ndarray) -> None:
        path = self._settings["velocity"]
        if not (spacing > 0).all():
            raise FCIError(f"-velocity needs -spacing: {path} does not give an increasing one for each axis")
        unit_is_assumed = self.unit == "m" and not all(axis.unit for axis in self._speeds.axes)
        if unit_is_assumed and self._speeds.unit == "km/s" and spacing.max() < _SUSPECT_STEP:
            raise FCIError(f"{path} gives steps of {listed(spacing)} in no unit: say -distance_units km, or -spacing")

    def _frame(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the spacing and the origin. The file's own serve only if there is no -spacing."""
        files_spacing, files_origin = self._files_frame()
        spacing = self._settings["spacing"]
        origin = self._settings["origin"]
        if spacing is None:
            self._check_files_spacing(files_spacing)
            spacing = files_spacing
            origin = origin or files_origin
        else:
            origin = origin or (0,)
        depth_first_spacing = self._depth_first("spacing", np.array(spacing, float))
        depth_first_origin = self._depth_first("origin", np.array(origin, float))
        if (files_spacing > 0).all() and not np.allclose(files_spacing, spacing, rtol=_SAME_SPACING_RTOL):
            self.notes.append(f"-spacing {listed(spacing, ',')} overrides the file's own, {listed(files_spacing, ',')}")
        return depth_first_spacing, depth_first_origin

    def _depth_first(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return an option's value for each axis, given one for all or one for each of the file's."""
        if len(values) not in (1, self.dimension):
            raise FCIError(f"-{name} has {len(values)} values, but the model has {self.dimension} axes")
        horizontal = [axis for axis in range(self.dimension) if axis != self.depth_axis]
        return np.broadcast_to(values, self.dimension)[[self.depth_axis, *horizontal]]

    def _property(self, name: str, what: str, may_be_infinite: bool) -> np.ndarray | float | None:
        """Return an option's number, or the contents of its file."""
        text = self._settings[name]
        if text is None:
            return None
        try:
            number = float(text)
        except ValueError:
            return self._read_property(name, what)
        if not number > 0 or (number == np.inf and not may_be_infinite):
            raise FCIError(f"-{name} must be a positive number or a file, not {text!r}")
        return number

    def _read_property(self, name: str, what: str) -> np.ndarray:
        """Read a file that is laid out like the model's."""
        path = self._settings[name]
        values = read_model(Path(path), self._layout(f"{name}_variable"), what).values
        if values.shape != self._speeds.values.shape:
            raise FCIError(f"-{name} {path} has the shape {values.shape}, the model {self._speeds.values.shape}")
        return np.moveaxis(values, self.depth_axis, 0)

    @property
    def lengths(self) -> np.ndarray:
        return self.model.lengths / METRES[self.unit]

    @property
    def far_corner(self) -> np.ndarray:
        return self.origin + self.lengths

    def local(self, points: np.ndarray) -> np.ndarray:
        """Return positions in metres from the first sample."""
        return np.clip((points - self.origin) * METRES[self.unit], 0, self.model.lengths)

    def describe(self) -> list[str]:
        speed = self.model.speed
        lines = [
            f"model {self._settings['velocity']}: {listed(speed.shape, ' x ')} samples, "
            f"with depth on the file's axis {self.depth_axis}"
        ]
        for axis, name in enumerate(axis_names(self.dimension)):
            extent = f"from {self.origin[axis]:g} to {self.far_corner[axis]:g} {self.unit}"
            lines.append(f"  {name}: {speed.shape[axis]} {extent}, spacing {self.spacing[axis]:g}")
        lines.append(f"  speed: {speed.min():g} to {speed.max():g} m/s, read as {self._speeds.unit}")
        for name, values in (("density", self._density), ("Q", self._quality)):
            if values is not None:
                lines.append(f"  {name}: {np.min(values):g} to {np.max(values):g}")
        return lines
