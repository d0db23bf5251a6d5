"""A wavespeed model in physical units, on the grid that one frequency needs.

The equation is ``-laplacian(u) - (omega / c)**2 u = delta(x - source)``. Positions are in metres from the model's
first sample, depth first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..runtime import Mat, Vec, as_scalars
from .helmholtz import POINTS_PER_WAVELENGTH, SPONGE_WIDTH, Problem

_SINC_RADIUS, _SINC_SHAPE = 4, 6.3  # A Kaiser-windowed sinc, accurate to 0.2% from four points per wavelength.


@dataclass(frozen=True)
class Model:
    """Speeds in m/s, depth first, and the metres between samples along each axis."""

    speed: np.ndarray
    spacing: tuple[float, ...]

    @property
    def axes(self) -> list[np.ndarray]:
        return [step * np.arange(length) for step, length in zip(self.spacing, self.speed.shape, strict=True)]

    @property
    def lengths(self) -> np.ndarray:
        return np.array([axis[-1] for axis in self.axes])


def _contract(array: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply one matrix along each axis."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array


def _smooth_length(length: int) -> int:
    """Return the next length with no prime factor above 11, on which an FFT is fast."""
    while pow(2 * 3 * 5 * 7 * 11, 64, length):
        length += 1
    return length


class Survey:
    """The grid for one frequency, with the absorbing layer outside the model.

    A free surface is ``u = 0`` at depth 0. Finite differences end there; the periodic Fourier grid also holds the
    model's mirror image, and each source's negative.

    Parameters
    ----------
    ppw
        Points in the shortest wavelength; by default what the method needs. A model that has about that many keeps
        its own grid, as does any with ``resample`` off.
    """

    def __init__(
        self, model: Model, frequency: float, method: str, ppw: float | None = None, width: int | None = None,
        free_surface: bool = False, resample: bool = True,
    ) -> None:  # fmt: skip
        self.model, self._method, self._free_surface = model, method, free_surface
        self._slowest = float(model.speed.min())
        self.wavelength, own = self._slowest / frequency, min(model.spacing)
        self.step = self.wavelength / (ppw or POINTS_PER_WAVELENGTH[method])
        if not resample or (ppw is None and own == max(model.spacing) and 0.8 * self.step <= own <= self.step):
            self.step = own
        ppw = self.wavelength / self.step
        if width is None:  # As many wavelengths as the paper's, and more where the waves are longer.
            stretch = math.sqrt(model.speed.max() / self._slowest) * ppw / POINTS_PER_WAVELENGTH[method]
            width = max(4, math.ceil(SPONGE_WIDTH[method] * stretch))
        self._firsts, shape, widths = [], [], []
        for axis, length in enumerate(model.lengths):
            last = math.ceil(length / self.step - 1e-9) + width
            surface = free_surface and axis == 0
            first = -width if not surface else 1 if method == "fd" else -last
            count = last - first + 1 if method == "fd" or last > 10**6 else _smooth_length(last - first + 1)
            self._firsts.append(-(count // 2) if surface and method == "spectral" else first)
            shape.append(count)
            widths.append((0 if surface and method == "fd" else width, width))
        self.problem = Problem(method, tuple(shape), ppw, self._slowness, widths)

    def _positions(self, axis: int) -> np.ndarray:
        return self.step * (self._firsts[axis] + np.arange(self.problem.shape[axis]))

    def _slowness(self, rows: slice) -> np.ndarray:
        """Interpolate ``(c_min / c)**2``, or average it where the grid is coarser than the model."""
        matrices = []
        for axis, (samples, spacing) in enumerate(zip(self.model.axes, self.model.spacing, strict=True)):
            positions = self._positions(axis)[rows if axis == 0 else slice(None)]
            positions = np.clip(np.abs(positions) if self._free_surface and axis == 0 else positions, 0, samples[-1])
            tent = np.maximum(1 - np.abs(positions[:, None] - samples) / max(spacing, self.step), 0)
            matrices.append(tent / tent.sum(axis=1, keepdims=True))
        used = matrices[0].any(axis=0)
        return _contract((self._slowest / self.model.speed[used]) ** 2, [matrices[0][:, used], *matrices[1:]])

    def _weights(self, axis: int, points: np.ndarray) -> np.ndarray:
        """Return the matrix that interpolates the field at points of an axis."""

        def kernel(targets: np.ndarray) -> np.ndarray:
            x, count = (targets[:, None] - self._positions(axis)) / self.step, self.problem.shape[axis]
            if self._method == "spectral":
                x -= count * np.round(x / count)
                return np.sinc(x) / np.sinc(x / count) * (1 if count % 2 else np.cos(np.pi * x / count))
            near, weights = np.abs(x) < _SINC_RADIUS, np.zeros(x.shape)
            window = np.i0(_SINC_SHAPE * np.sqrt(1 - (x[near] / _SINC_RADIUS) ** 2)) / np.i0(_SINC_SHAPE)
            weights[near] = np.sinc(x[near]) * window
            return weights

        if self._free_surface and axis == 0:
            return (kernel(points) - kernel(-points)) / (2 if self._method == "spectral" else 1)
        return kernel(points)

    def _at(self, rows: slice, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        first, *others = (self._weights(axis, np.asarray(points, float)) for axis, points in enumerate(axes))
        return [first[:, rows], *others]

    def source(self, mat: Mat, position: np.ndarray) -> Vec:
        """Return the right-hand side of a unit point source."""
        weights = [matrix[0] for matrix in self._at(self.problem.rows(mat.getComm()), list(position[:, None]))]
        images = 2 if self._free_surface and self._method == "spectral" else 1
        b = mat.createVecLeft()
        volume = self.step ** len(weights) * (2 * np.pi / self.wavelength) ** 2
        b.setArray(as_scalars(reduce(np.multiply.outer, weights).ravel() * (images / volume)))
        return b

    def sample(self, x: Vec, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return this rank's share of the field on a tensor grid of positions. The shares add up to the field."""
        rows = self.problem.rows(x.getComm())
        return _contract(
            x.array_r.view(complex).reshape(rows.stop - rows.start, *self.problem.shape[1:]), self._at(rows, axes)
        )
