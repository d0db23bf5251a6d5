"""The model that the options describe, as the user gives it and as the solver takes it."""

from pathlib import Path

import numpy as np

from ..errors import FCIError
from ..options_table import Settings
from .files.access import Limit
from .files.labels import METRES
from .files.velocity import ModelLayout, read_model, read_velocity
from .frame import Frame
from .option_checks import listed
from .problems.medium import Model

# Without a unit, a model that is smaller than this many wavelengths, with steps below this much, may be in kilometres.
_FEWEST_WAVELENGTHS = 0.5
_LARGEST_STEP_IN_KILOMETRES = 10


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
        self.limit = limit
        self.unit: str = settings["distance_units"]

        self._speeds = read_velocity(Path(settings["velocity"]), self._layout("variable"))
        self.dimension: int = self._speeds.values.ndim
        self._frame = frame = Frame(settings, self._speeds)
        self.depth_axis = frame.depth_axis
        self.names = frame.names
        self.spacing = frame.spacing
        self.origin = frame.origin
        self.notes = [*self._speeds.notes, *frame.notes]
        self._density = self._property("density", "densities", may_be_infinite=False)
        self._quality = self._property("quality", "quality factors", may_be_infinite=True)
        self.model = Model(
            speed=np.moveaxis(self._speeds.values, self.depth_axis, 0),
            spacing=tuple(self.spacing * METRES[self.unit]),
            density=_relative_density(self._density),
            quality=self._quality,
        )
        if not frame.has_stated_unit:
            self._refuse_if_in_kilometres()

    def _layout(self, variable_option: str) -> ModelLayout:
        return ModelLayout(
            shape=self._settings["shape"],
            variable=self._settings[variable_option],
            byte_order=self._settings["byte_order"],
            units=self._settings["units"],
            distance_units=self.unit,
            limit=self.limit,
            option=f"-{variable_option}",
        )

    def _refuse_if_in_kilometres(self) -> None:
        wavelength = self.model.speed.min() / max(self._settings["frequency"])
        wavelengths = np.linalg.norm(self.model.lengths) / wavelength
        if wavelengths < _FEWEST_WAVELENGTHS and self.spacing.max() < _LARGEST_STEP_IN_KILOMETRES:
            raise FCIError(
                f"with steps of {listed(self.spacing)} m, {self._settings['velocity']} is only {wavelengths:.2g} "
                "wavelengths across: say -distance_units km, or m if that is right"
            )

    def _property(self, name: str, what: str, may_be_infinite: bool) -> np.ndarray | float | None:
        """Return an option's number, or the contents of its file."""
        text = self._settings[name]
        if text is None:
            return None
        try:
            number = float(text)
        except ValueError:
            return self._read_property(name, what, may_be_infinite)
        if not number > 0 or (number == np.inf and not may_be_infinite):
            raise FCIError(f"-{name} must be a positive number or a file, not {text!r}")
        return number

    def _read_property(self, name: str, what: str, may_be_infinite: bool) -> np.ndarray:
        """Read a file that is laid out like the model's."""
        path = self._settings[name]
        volume = read_model(Path(path), self._layout(f"{name}_variable"), what, may_be_infinite)
        self._frame.require_same_axes(volume, f"-{name} {path}")
        return np.moveaxis(volume.values, self.depth_axis, 0)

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
        for axis, name in enumerate(self.names):
            extent = f"from {self.origin[axis]:g} to {self.far_corner[axis]:g} {self.unit}"
            lines.append(f"  {name}: {speed.shape[axis]} {extent}, spacing {self.spacing[axis]:g}")
        lines.append(f"  speed: {speed.min():g} to {speed.max():g} m/s, read as {self._speeds.unit}")
        for name, values in (("density", self._density), ("Q", self._quality)):
            if values is not None:
                lines.append(f"  {name}: {np.min(values):g} to {np.max(values):g}")
        return lines
