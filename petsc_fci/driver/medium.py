"""The model and the positions that the options describe, as the user gives them and as the solver takes them."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from ..errors import FCIError
from ..options_table import Settings
from .files.access import Limit
from .files.points import read_points
from .files.velocity import Layout, read_model, read_velocity
from .files.volume import METRES, Axis, Volume
from .problems.medium import Model
from .settings import number_range


def listed(values: Sequence[float] | np.ndarray, between: str = ", ") -> str:
    return between.join(f"{value:.7g}" for value in values)


class Medium:
    """A `Model`, and the user's frame: ``origin`` and all positions are depth first, in ``unit``.

    ``depth_axis`` is where depth is in the file, and ``notes`` are warnings.
    """

    def __init__(self, settings: Settings, limit: Limit) -> None:
        self._settings, self.unit, self._limit = settings, settings["distance_units"], limit
        self.notes: list[str] = []
        self._speeds = speeds = read_velocity(Path(settings["velocity"]), self._layout("variable"))
        self.depth_axis = self._find_depth(speeds)
        self.spacing, self.origin = self._frame(speeds)
        speed, metres = np.moveaxis(speeds.values, self.depth_axis, 0), tuple(self.spacing * METRES[self.unit])
        density, quality = self._property("density", "densities"), self._property("quality", "quality factors")
        self._properties = {"density": density, "Q": quality}
        varying = isinstance(density, np.ndarray) and np.ptp(density) > 0  # A uniform density changes nothing.
        self.model = Model(
            speed, metres, np.divide(density, np.min(density)) if density is not None and varying else None, quality
        )
        if settings["units"] == "auto" and speeds.unit == "m/s" and speed.min() > 4500 and speed.max() > 8500:
            self.notes.append(
                f"speeds of {speed.min():g} to {speed.max():g} are taken for m/s; for feet say -units ft/s"
            )

    def _layout(self, variable: str) -> Layout:
        settings = self._settings
        return Layout(
            settings["shape"],
            settings[variable],
            settings["byte_order"],
            settings["units"],
            self._limit,
            f"-{variable}",
        )

    def _find_depth(self, volume: Volume) -> int:
        chosen, dimension = self._settings["depth_axis"], volume.values.ndim
        if chosen is not None:
            if (axis := int({"first": 0, "last": -1}.get(chosen, chosen))) >= dimension:
                raise FCIError(f"-depth_axis {axis} is not one of the model's {dimension} axes, counted from 0")
            return axis % dimension
        axis = next((k for k, each in enumerate(volume.axes) if each.is_depth), 0)
        if volume.axes and (found := volume.axes[axis]).step is not None and found.origin is not None:
            below_zero = found.origin + found.step * (volume.values.shape[axis] - 1) <= 0
            if found.step < 0 or below_zero or found.name.lower() in ("elevation", "height"):
                raise FCIError(
                    f"{self._settings['velocity']}: its vertical axis starts at {found.origin:g} in steps of "
                    f"{found.step:g}, and may point up. If its first sample is the shallowest, say -depth_axis {axis} "
                    "and give -spacing"
                )
        return axis

    def _frame(self, volume: Volume) -> tuple[np.ndarray, np.ndarray]:
        """Return the spacing and the origin. The file's own serve only if there is no -spacing."""
        settings, dimension = self._settings, volume.values.ndim
        axes = volume.axes or [Axis()] * dimension
        factors = np.array([METRES[axis.unit or self.unit] / METRES[self.unit] for axis in axes])
        own = np.array([axis.step or 0 for axis in axes]) * factors
        frame = {"spacing": settings["spacing"], "origin": settings["origin"] or (0,)}
        if "spacing" not in settings:
            if not (own > 0).all():
                raise FCIError(
                    f"-velocity needs -spacing: {settings['velocity']} does not give an increasing one for each axis"
                )
            if volume.unit == "km/s" and own.max() < 0.5 and self.unit == "m" and not all(axis.unit for axis in axes):
                raise FCIError(
                    f"{settings['velocity']} gives steps of {listed(own)} in no unit: "
                    "say -distance_units km, or -spacing"
                )
            frame = {"spacing": own, "origin": settings["origin"] or [axis.origin or 0 for axis in axes] * factors}
        for name, values in frame.items():
            if len(values) not in (1, dimension):
                raise FCIError(f"-{name} has {len(values)} values, but the model has {dimension} axes")
        if "spacing" in settings and (own > 0).all() and not np.allclose(own, frame["spacing"], 1e-3):
            self.notes.append(f"-spacing {listed(frame['spacing'], ',')} overrides the file's own, {listed(own, ',')}")
        order = [self.depth_axis, *(k for k in range(dimension) if k != self.depth_axis)]
        spacing, origin = (np.broadcast_to(np.array(values, float), dimension)[order] for values in frame.values())
        return spacing, origin

    def _property(self, name: str, what: str) -> np.ndarray | float | None:
        """Return a number, or the contents of a file that is laid out like the model's."""
        if (text := self._settings[name]) is None:
            return None
        try:
            number = float(text)
        except ValueError:
            values = read_model(Path(text), self._layout(f"{name}_variable"), what).values
            if values.shape != self._speeds.values.shape:
                raise FCIError(
                    f"-{name} {text} has the shape {values.shape}, the model {self._speeds.values.shape}"
                ) from None
            return np.moveaxis(values, self.depth_axis, 0)
        if not number > 0 or (name == "density" and number == np.inf):
            raise FCIError(f"-{name} must be a positive number or a file, not {text!r}")
        return number

    def points(self, name: str) -> np.ndarray:
        """Return the positions under an option. A range in a coordinate makes a line, and several a grid."""
        text, dimension, ends = self._settings[name], len(self.origin), self.origin + self.lengths
        try:
            words = [number_range(word) for word in text.replace(";", ",").split(",")]
        except ValueError:
            if ":" in text and not Path(text).exists():
                raise FCIError(f"-{name} {text} is no file, and a range is first:last:step") from None
            points = read_points(Path(text), dimension, self.unit)
        else:
            groups = [words[k : k + dimension] for k in range(0, len(words), dimension)]
            if sum(np.prod([len(word) for word in group], dtype=float) for group in groups) > 1e7:
                raise FCIError(f"-{name} {text} has over ten million points")
            points = (
                np.array([point for group in groups for point in product(*group)])
                if len(words) % dimension == 0
                else np.zeros((0, 0))
            )
        if points.shape[1] != dimension:
            raise FCIError(f"-{name} needs {dimension} coordinates for each point, depth first")
        slack = 1e-6 * self.spacing
        for point in points[~((points >= self.origin - slack) & (points <= ends + slack)).all(axis=1)][:1]:
            raise FCIError(
                f"-{name}: ({listed(point)}) is outside the model, which runs from ({listed(self.origin)}) to "
                f"({listed(ends)}) {self.unit}, depth first"
            )
        return points

    @property
    def lengths(self) -> np.ndarray:
        return self.model.lengths / METRES[self.unit]

    def local(self, points: np.ndarray) -> np.ndarray:
        """Return positions in metres from the first sample."""
        return np.clip((points - self.origin) * METRES[self.unit], 0, self.model.lengths)

    def describe(self) -> list[str]:
        speed, names = self.model.speed, ["depth", "x"] if len(self.origin) == 2 else ["depth", "y", "x"]
        spans = zip(names, speed.shape, self.origin, self.origin + self.lengths, self.spacing, strict=True)
        lines = [
            f"model {self._settings['velocity']}: {listed(speed.shape, ' x ')} samples, "
            f"with depth on the file's axis {self.depth_axis}"
        ]
        lines += [
            f"  {name}: {count} from {a:g} to {b:g} {self.unit}, spacing {step:g}" for name, count, a, b, step in spans
        ]
        lines.append(f"  speed: {speed.min():g} to {speed.max():g} m/s, read as {self._speeds.unit}")
        return lines + [
            f"  {name}: {np.min(each):g} to {np.max(each):g}"
            for name, each in self._properties.items()
            if each is not None
        ]
