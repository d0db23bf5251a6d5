"""A medium in physical units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_GAS_CONTRAST = 20
_LOSSY_PERCENTILE = 10  # Waves go around a smaller share of the samples.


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

    @cached_property
    def has_gas(self) -> bool:
        """Whether the densities differ more than those of liquids and solids do."""
        return self.density is not None and bool(self.density.max() > _GAS_CONTRAST * self.density.min())

    @cached_property
    def gas_depth(self) -> float | None:
        """The depth down to which a gas reaches, if it lies level on top of the rest."""
        if self.density is None or not self.has_gas:
            return None
        is_gas = (_GAS_CONTRAST * self.density < self.density.max()).reshape(len(self.density), -1)
        planes = np.count_nonzero(is_gas.any(axis=1))
        return (planes - 0.5) * self.spacing[0] if is_gas[:planes].all() else None

    @cached_property
    def low_quality(self) -> float:
        """The quality factor of the lossiest part that matters."""
        return np.inf if self.quality is None else float(np.percentile(self.quality, _LOSSY_PERCENTILE, method="lower"))

    def slowness(self, slowest: float, planes: np.ndarray) -> np.ndarray:
        """Return ``(k / k_max)**2`` at some depths. A wave loses ``pi / Q`` of its logarithm in each wavelength."""
        values = (slowest / self.speed[planes]) ** 2
        if self.quality is None:
            return values
        quality = self.quality[planes] if isinstance(self.quality, np.ndarray) else self.quality
        return values * (1 + 0.5j / quality) ** 2
