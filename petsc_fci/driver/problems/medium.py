"""A medium in physical units, and the resampling of its values along each axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import map_coordinates
from scipy.special import i0

_GAS_CONTRAST = 20
_LOSSY_PERCENTILE = 10  # Waves go around a smaller share of the samples.

_INTERPOLATION_RADIUS = 4  # Kaiser's window then interpolates to 0.2% from four points per wavelength.

_NYQUIST = 0.5  # In cycles a point.
_MAX_UNFADED = 0.49  # Leaves some band to fade over.

# The window for filtering a medium. It is wider, so that its spectrum falls more sharply.
_FILTER_RADIUS = 6
_FILTER_BETA = 4.5

# A kernel is integrated by the midpoint rule, with at least this many points in half a step and in a sample's spacing.
_POINTS_PER_HALF_STEP = 4
_POINTS_PER_SAMPLE = 4


@dataclass(frozen=True)
class Model:
    """Speeds in m/s, depth first, the metres between samples, and any density and quality factor on the same grid.

    Between samples, ``rho`` and ``k**2 / rho`` vary linearly.
    """

    speed: np.ndarray
    spacing: tuple[float, ...]
    density: np.ndarray | None = None
    quality: np.ndarray | float | None = None

    @cached_property
    def axes(self) -> list[np.ndarray]:
        return [step * np.arange(length) for step, length in zip(self.spacing, self.speed.shape, strict=True)]

    @property
    def lengths(self) -> np.ndarray:
        return np.array([axis[-1] for axis in self.axes])

    @cached_property
    def slowest(self) -> float:
        return float(self.speed.min())

    @cached_property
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

    def slowness(self, planes: np.ndarray) -> np.ndarray:
        """Return ``(k / k_max)**2`` at some depths. A wave loses ``pi / Q`` of its logarithm in each wavelength."""
        values = (self.slowest / self.speed[planes]) ** 2
        if self.quality is None:
            return values
        quality = self.quality[planes] if isinstance(self.quality, np.ndarray) else self.quality
        return values * (1 + 0.5j / quality) ** 2

    def _at(self, values: np.ndarray | None, positions: np.ndarray, order: int = 1) -> np.ndarray:
        """Interpolate at the position in each row. What the model lacks is 1."""
        if values is None:
            return np.ones(len(positions))
        return map_coordinates(values, (positions / self.spacing).T, float, order, mode="nearest")

    def speed_at(self, position: np.ndarray) -> float:
        return self._at(self.speed, position[None]).item()

    def density_at(self, position: np.ndarray) -> float:
        return self._at(self.density, position[None], order=0 if self.has_gas else 1).item()

    def slowness_at(self, position: np.ndarray) -> complex:
        """Return ``(k / k_max)**2``, with the loss of the nearest sample."""
        nearest = tuple(np.round(position / self.spacing).astype(int))
        quality = self.quality[nearest] if isinstance(self.quality, np.ndarray) else self.quality or np.inf
        return (self.slowest / self.speed_at(position) * (1 + 0.5j / quality)) ** 2

    def reflection_around(self, position: np.ndarray, radius: float) -> float:
        """Return the reflection coefficient between the least and the largest density near a position."""
        firsts = np.maximum((position - radius) // self.spacing, 0).astype(int)
        lasts = np.ceil((position + radius) / self.spacing).astype(int)
        densities = np.ones(1) if self.density is None else self.density[tuple(map(slice, firsts, lasts + 1))]
        return float(np.ptp(densities) / (densities.max() + densities.min()))

    def line(self, position: np.ndarray, axis: int) -> np.ndarray:
        """Return the densities and the speeds on the line along an axis through a position, at that axis's samples."""
        positions = np.tile(position, (self.speed.shape[axis], 1))
        positions[:, axis] = self.axes[axis]
        return np.array([self._at(self.density, positions), self._at(self.speed, positions)])


class FilterKernel(Enum):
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


def interpolation(targets: np.ndarray, count: int, ppw: float) -> sp.csr_matrix:
    """Return the matrix from samples of waves of at least ``ppw`` points to some targets, given as indices."""
    beta = _INTERPOLATION_RADIUS * np.pi * max(1 - 2 / ppw, 0)  # The window's spectrum fills the band that is free.
    return _banded(targets, _INTERPOLATION_RADIUS, count, lambda x: windowed_sinc(x, _INTERPOLATION_RADIUS, beta))


def trigonometric_interpolation(targets: np.ndarray, count: int, ppw: float | None) -> np.ndarray:
    """The same on a periodic grid. Wavenumbers beyond those of ``ppw`` fade out, or they would ring along its lines."""
    cycles = np.fft.rfftfreq(count)
    spectrum = np.exp(-2j * np.pi * np.outer(targets, cycles))
    if ppw is not None:
        unfaded = min(1 / ppw, _MAX_UNFADED)
        spectrum *= 1 - np.clip((cycles - unfaded) / (_NYQUIST - unfaded), 0, 1) ** 2
    return np.fft.irfft(spectrum, count)


def rowwise_kron(first: sp.spmatrix, second: sp.spmatrix) -> sp.csr_matrix:
    """Return the matrix whose rows are the Kronecker products of those of two others."""
    left = first.tocoo()
    right = second.tocsr()[left.row].tocoo()
    columns = left.col[right.row].astype(np.int64) * second.shape[1] + right.col
    shape = (first.shape[0], first.shape[1] * second.shape[1])
    return sp.csr_matrix((left.data[right.row] * right.data, (left.row[right.row], columns)), shape)


def windowed_sinc(x: np.ndarray, radius: float, beta: float) -> np.ndarray:
    """Return the sinc under Kaiser's window."""
    near = np.abs(x) < radius
    window = i0(beta * np.sqrt(1 - (x[near] / radius) ** 2))
    weights = np.zeros(x.shape)
    weights[near] = np.sinc(x[near]) * window / i0(beta)
    return weights


def _quadrature(kernel: FilterKernel, step: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the points, in steps from its centre, and the weights that integrate against the box or the sinc."""
    per_half_step = max(_POINTS_PER_HALF_STEP, _POINTS_PER_SAMPLE / 2 * step / spacing)
    per_step = 2 * int(np.ceil(per_half_step))
    width = 2 * _FILTER_RADIUS if kernel is FilterKernel.SINC else 1
    offsets = (np.arange(per_step * width) + 0.5) / per_step - width / 2
    weights = windowed_sinc(offsets, _FILTER_RADIUS, _FILTER_BETA) if kernel is FilterKernel.SINC else np.ones(per_step)
    return offsets, weights / weights.sum()


def averaging(
    positions: np.ndarray, step: float, count: int, spacing: float, mirrored: bool, kernel: FilterKernel
) -> sp.csr_matrix:
    """Return the matrix from an axis's samples to positions a ``step`` apart. The medium goes on beyond its ends."""
    end = (count - 1) * spacing

    def folded(points: np.ndarray) -> np.ndarray:
        return np.clip(np.abs(points) if mirrored else points, 0, end)

    if kernel is FilterKernel.TENT:
        radius = max(step / spacing, 1)
        tent = _banded(folded(positions) / spacing, radius, count, lambda x: np.maximum(1 - np.abs(x) / radius, 0))
        return sp.csr_matrix(sp.diags(1 / (tent @ np.ones(count))) @ tent)

    # Each quadrature point interpolates linearly between the two samples around it.
    offsets, weights = _quadrature(kernel, step, spacing)
    points = folded(positions[:, None] + step * offsets) / spacing
    if kernel is FilterKernel.CELLS:
        points = np.round(points)
    below = np.minimum(points.astype(int), count - 2)
    above = below + 1
    shares = np.array([above - points, points - below]) * weights
    rows = np.indices(points.shape)[0]
    coordinates = (np.ravel([rows, rows]), np.ravel([below, above]))
    return sp.coo_matrix((shares.ravel(), coordinates), (len(positions), count)).tocsr()
