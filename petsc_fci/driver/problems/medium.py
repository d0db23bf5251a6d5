"""A medium in physical units, and the resampling of its values along each axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
import scipy.sparse as sp

_GAS_CONTRAST = 20
_LOSSY_PERCENTILE = 10  # Waves go around a smaller share of the samples.

# Kaiser's window that interpolates to 0.2% from four points per wavelength.
_INTERPOLATION_RADIUS = 4
_INTERPOLATION_BETA = 6.3

# The window for filtering a medium. It is wider, so that its spectrum falls more sharply.
_FILTER_RADIUS = 6
_FILTER_BETA = 4.5

# A kernel is integrated by the midpoint rule, with at least so many points in half a step and in a sample's spacing.
_POINTS_PER_HALF_STEP = 4
_POINTS_PER_SAMPLE = 4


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


class Kernel(Enum):
    """The tent interpolates, or averages over two steps, and the box over one.

    Both weaken reflections, which the sinc does not: it keeps all of the medium that a wave on the grid can scatter
    from. With cells, the box averages a medium that jumps halfway between the samples.
    """

    TENT = auto()
    BOX = auto()
    SINC = auto()
    CELLS = auto()


def reached_samples(matrix: sp.csr_matrix) -> np.ndarray:
    """Return the indices of the columns that are not zero."""
    return np.unique(matrix.indices[matrix.data != 0])


def _reached_span(matrix: sp.csr_matrix) -> slice:
    reached = reached_samples(matrix)
    return slice(reached[0], reached[-1] + 1) if len(reached) else slice(0)


def along(array: np.ndarray, axis: int, matrix: sp.csr_matrix | np.ndarray) -> np.ndarray:
    """Apply a matrix along one axis."""
    lines = np.moveaxis(array, axis, 0)
    images = matrix @ lines.reshape(len(lines), math.prod(lines.shape[1:]))
    return np.moveaxis(images.reshape(matrix.shape[0], *lines.shape[1:]), 0, axis)


def contract(array: np.ndarray, matrices: Sequence[sp.csr_matrix]) -> np.ndarray:
    """Apply one matrix along each axis, reading only the part of the array that they reach."""
    spans = tuple(_reached_span(matrix) for matrix in matrices)
    array = array[spans]
    for axis, (matrix, span) in enumerate(zip(matrices, spans, strict=True)):
        array = along(array, axis, matrix[:, span])
    return array


def _banded(
    centres: np.ndarray, radius: float, count: int, weight: Callable[[np.ndarray], np.ndarray]
) -> sp.csr_matrix:
    """Return the matrix with a ``weight`` for the distance from each centre to each sample within a radius."""
    width = min(math.ceil(2 * radius) + 1, count)
    firsts = np.clip(np.ceil(centres - radius), 0, count - width).astype(int)
    columns = firsts[:, None] + np.arange(width)
    weights = weight(centres[:, None] - columns)
    return sp.csr_matrix((weights.ravel(), columns.ravel(), width * np.arange(len(centres) + 1)), (len(centres), count))


def interpolation(targets: np.ndarray, count: int) -> sp.csr_matrix:
    """Return the matrix from samples of a wave to some targets, which are given as indices."""
    return _banded(targets, _INTERPOLATION_RADIUS, count, windowed_sinc)


def windowed_sinc(
    x: np.ndarray, radius: float = _INTERPOLATION_RADIUS, beta: float = _INTERPOLATION_BETA
) -> np.ndarray:
    """Return the sinc under Kaiser's window."""
    near = np.abs(x) < radius
    window = np.i0(beta * np.sqrt(1 - (x[near] / radius) ** 2))
    weights = np.zeros(x.shape)
    weights[near] = np.sinc(x[near]) * window / np.i0(beta)
    return weights


def _quadrature(kernel: Kernel, step: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the points, in steps from its centre, and the weights that integrate against the box or the sinc."""
    per_half_step = max(_POINTS_PER_HALF_STEP, _POINTS_PER_SAMPLE / 2 * step / spacing)
    per_step = 2 * int(np.ceil(per_half_step))
    width = 2 * _FILTER_RADIUS if kernel is Kernel.SINC else 1
    offsets = (np.arange(per_step * width) + 0.5) / per_step - width / 2
    weights = windowed_sinc(offsets, _FILTER_RADIUS, _FILTER_BETA) if kernel is Kernel.SINC else np.ones(per_step)
    return offsets, weights / weights.sum()


def averaging(
    positions: np.ndarray, step: float, count: int, spacing: float, mirrored: bool, kernel: Kernel
) -> sp.csr_matrix:
    """Return the matrix from an axis's samples to positions a ``step`` apart. The medium goes on beyond its ends."""
    end = (count - 1) * spacing

    def folded(points: np.ndarray) -> np.ndarray:
        return np.clip(np.abs(points) if mirrored else points, 0, end)

    if kernel is Kernel.TENT:
        radius = max(step / spacing, 1)
        tent = _banded(folded(positions) / spacing, radius, count, lambda x: np.maximum(1 - np.abs(x) / radius, 0))
        return sp.csr_matrix(sp.diags(1 / (tent @ np.ones(count))) @ tent)

    # Each quadrature point interpolates linearly between the two samples around it.
    offsets, weights = _quadrature(kernel, step, spacing)
    points = folded(positions[:, None] + step * offsets) / spacing
    if kernel is Kernel.CELLS:
        points = np.round(points)
    below = np.minimum(points.astype(int), count - 2)
    above = below + 1
    shares = np.array([above - points, points - below]) * weights
    rows = np.indices(points.shape)[0]
    coordinates = (np.ravel([rows, rows]), np.ravel([below, above]))
    return sp.coo_matrix((shares.ravel(), coordinates), (len(positions), count)).tocsr()
