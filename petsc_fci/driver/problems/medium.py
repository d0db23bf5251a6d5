"""A medium in physical units."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Model:
    """Speeds in m/s, depth first, the metres between samples, and any density and quality factor on the same grid.

    Between samples, the coefficients of the wave equation vary linearly.
    """

    speed: np.ndarray
    spacing: tuple[float, ...]
    density: np.ndarray | None = None
    quality: np.ndarray | float | None = None

    @property
    def axes(self) -> list[np.ndarray]:
        return [step * np.arange(length) for step, length in zip(self.spacing, self.speed.shape, strict=True)]

    @property
    def lengths(self) -> np.ndarray:
        return np.array([axis[-1] for axis in self.axes])

    @property
    def has_uniform_speed(self) -> bool:
        return bool(np.ptp(self.speed) == 0)

    def slowness(self, slowest: float, planes: np.ndarray) -> np.ndarray:
        """Return ``(k / k_max)**2`` at some depths. A wave loses ``pi / Q`` of its logarithm in each wavelength."""
        values = (slowest / self.speed[planes]) ** 2
        if self.quality is None:
            return values
        quality = self.quality[planes] if isinstance(self.quality, np.ndarray) else self.quality
        return values * (1 + 0.5j / quality) ** 2
