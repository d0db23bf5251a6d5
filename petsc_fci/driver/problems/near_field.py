"""What a grid leaves out of the field within a wavelength of a source.

The field of a source is the integral over ``t`` of ``exp(k**2 t)`` times the heat kernel. Late times hold only long
waves, which the grid carries. So the correction is that integral over early times, with the true kernel less the
grid's own. If the medium varies along one axis only, both kernels are products of one factor for each axis, and the
factors come from problems on a line. The medium around a source is taken to be of that kind.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal

from .medium import FilterKernel, Model, averaging

_LAST_TIME = 2.5  # Over the largest squared wavenumber. Later times would magnify the grid's error for long waves.
_SOURCE_RADIUS = 1 / 8  # In samples or in steps. The true field is smoothed within it, and so is finite at the source.
_NODES_PER_E_FOLD = 3  # Of the quadrature in time.

# The correction reaches this many wavelengths from the source, and this many steps more for the interpolation.
_REACH_WAVELENGTHS = 1.2
_REACH_STEPS = 4

_GRADING_MARGIN = 3  # The true line's steps grow by the root of the accuracy over this, from one to the next.

Factor = Callable[[np.ndarray], np.ndarray]  # From positions along an axis to a kernel, with a row for each time.


class Discretisation(NamedTuple):
    """How the grid treats a line of points.

    Attributes
    ----------
    stiffness
        Returns the matrix of ``-d/dx (1 / rho) d/dx`` for unit steps, given the density over each step.
    interpolation
        Returns the dense matrix from a given number of points to some targets, which are given as indices.
    mass_kernel, density_kernel
        Take the medium to the grid.
    """

    step: float
    stiffness: Callable[[np.ndarray], np.ndarray]
    interpolation: Callable[[np.ndarray, int], np.ndarray]
    mass_kernel: FilterKernel
    density_kernel: FilterKernel


class _Profile(NamedTuple):
    """The samples along an axis: ``rho`` over that at the source, and ``(k**2 - k_source**2) / rho``."""

    density: np.ndarray
    mass: np.ndarray
    spacing: float
    mirrored: bool


@dataclass(frozen=True)
class NearField:
    """The correction at one frequency. Positions are in metres, and ``wavelength`` is the shortest."""

    model: Model
    wavelength: float
    free_surface: bool
    accuracy: float
    grid: Discretisation

    @property
    def _reach(self) -> float:
        return _REACH_WAVELENGTHS * self.wavelength + _REACH_STEPS * self.grid.step

    @property
    def _source_radius(self) -> float:
        return _SOURCE_RADIUS * min(*self.model.spacing, self.grid.step)

    def at_points(self, source: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the correction for a unit source at the position in each row."""
        values = np.zeros(len(points), complex)
        near = (np.abs(points - source) < self._reach).all(axis=1)
        if near.any():
            weights, factors = self._terms(source, points[near].T)
            values[near] = weights @ reduce(np.multiply, factors)
        return values

    def add_to_samples(self, field: np.ndarray, source: np.ndarray, strength: complex) -> None:
        """Correct a field on the model's own grid."""
        axes = self.model.axes
        near = [np.flatnonzero(np.abs(axis - at) < self._reach) for axis, at in zip(axes, source, strict=True)]
        weights, factors = self._terms(source, [axis[indices] for axis, indices in zip(axes, near, strict=True)])
        subscripts = "t," + ",".join("t" + letter for letter in "ijk"[: len(axes)])
        field[np.ix_(*near)] += np.einsum(subscripts, strength * weights, *factors, optimize=True)

    def _terms(self, source: np.ndarray, targets: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the weight of each term, and for each axis its factors at the targets along that axis."""
        wavenumber = 2 * np.pi / self.wavelength
        start = self._source_radius**2
        times, weights = _quadrature(start, _LAST_TIME / wavenumber**2)
        grid_times = np.append(times, start / 2)  # The grid's kernel is taken off from time zero.
        grid_weights = np.append(weights, start)

        squared_wavenumber = wavenumber**2 * self.model.slowness_at(source)
        layered, profile = self._layers(source)
        factors = []
        for axis, (centre, positions) in enumerate(zip(source, targets, strict=True)):
            medium = profile if axis == layered else None
            true = _gaussian(centre, times) if medium is None else self._true_factor(centre, times, medium)
            discrete = self._grid_factor(centre, grid_times, medium)
            factors.append(np.vstack([true(positions), discrete(positions)]))
            if self.free_surface and axis == 0:
                factors[0] -= np.vstack([true(-positions), discrete(-positions)])
        all_times = np.append(times, grid_times)
        return np.append(weights, -grid_weights) * np.exp(squared_wavenumber * all_times), factors

    def _layers(self, source: np.ndarray) -> tuple[int, _Profile | None]:
        """Return the axis along which the medium varies most, and soonest, with its profile through the source."""
        model = self.model
        lines = [model.line(source, axis) for axis in range(len(source))]

        def variation(axis: int) -> tuple[float, ...]:
            distances = np.abs(model.axes[axis][1:] - model.spacing[axis] / 2 - source[axis])
            nearness = (distances < self._reach + model.spacing[axis]) / (distances + model.spacing[axis])
            return tuple(np.abs(np.diff(np.log(lines[axis]))).round(12) @ nearness)

        axis = max(range(len(source)), key=variation)
        if not any(variation(axis)):
            return axis, None
        density, speed = lines[axis]
        density = density / model.density_at(source)
        omega = 2 * np.pi / self.wavelength * model.slowest
        mass = omega**2 * (speed**-2 - model.speed_at(source) ** -2) / density
        return axis, _Profile(density, mass, model.spacing[axis], self.free_surface and axis == 0)

    def _grid_factor(self, centre: float, times: np.ndarray, profile: _Profile | None) -> Factor:
        """Return the grid's own kernel, from a line of its points around the source."""
        step = self.grid.step
        half = math.ceil(self._reach / step) + _REACH_STEPS
        points = step * (round(centre / step) + np.arange(-half, half + 1))
        densities = np.ones(len(points) + 1)
        weights = np.ones(len(points))
        masses = np.zeros(len(points))
        if profile is not None:

            def resampled(values: np.ndarray, positions: np.ndarray, kernel: FilterKernel) -> np.ndarray:
                return averaging(positions, step, len(values), profile.spacing, profile.mirrored, kernel) @ values

            midpoints = np.append(points, points[-1] + step) - step / 2
            densities = resampled(profile.density, midpoints, self.grid.density_kernel)
            weights = resampled(1 / profile.density, points, self.grid.density_kernel)
            masses = resampled(profile.mass, points, self.grid.mass_kernel)
        rates, modes = eigh(self.grid.stiffness(densities) / step**2 - np.diag(masses), np.diag(weights))

        def modes_at(positions: np.ndarray) -> np.ndarray:
            is_near = np.abs(positions - centre) < self._reach
            return is_near[:, None] * self.grid.interpolation((positions - points[0]) / step, len(points)) @ modes

        amplitudes = np.exp(-np.outer(times, rates)) * modes_at(np.array([centre])) / step
        return lambda positions: amplitudes @ modes_at(positions).T

    def _true_factor(self, centre: float, times: np.ndarray, profile: _Profile) -> Factor:
        """Return the kernel in layers, by finite volumes whose size grows with their distance from the source."""
        growth = math.sqrt(self.accuracy) / _GRADING_MARGIN
        scale = self._source_radius / _SOURCE_RADIUS
        half = math.ceil(math.asinh((self._reach + _REACH_STEPS * self.grid.step) / scale) / growth)
        offsets = scale * np.sinh(growth / 2 * np.arange(-2 * half - 2, 2 * half + 3))
        nodes = centre + offsets[::2]
        faces = centre + offsets[1::2]

        jumps = self.grid.density_kernel is FilterKernel.CELLS
        conductances = 1 / _integrals(profile.density, nodes, profile, jumps)
        weights = _integrals(1 / profile.density, faces, profile, jumps)
        diagonal = conductances[:-1] + conductances[1:] - _integrals(profile.mass, faces, profile, jumps)
        roots = np.sqrt(weights)
        rates, modes = eigh_tridiagonal(diagonal / weights, -conductances[1:-1] / (roots[:-1] * roots[1:]))
        modes /= roots[:, None]
        kernel = (np.exp(-np.outer(times, rates)) * modes[half]) @ modes.T
        return lambda positions: np.array([np.interp(positions, nodes[1:-1], row, 0, 0) for row in kernel])


def _quadrature(start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's times and weights, for a function that is smooth in the logarithm of time."""
    span = math.log(end / start)
    nodes, weights = np.polynomial.legendre.leggauss(math.ceil(_NODES_PER_E_FOLD * span))
    times = start * np.exp(span * (nodes + 1) / 2)
    return times, times * weights * span / 2


def _gaussian(centre: float, times: np.ndarray) -> Factor:
    variances = 2 * times[:, None]
    return lambda positions: np.exp(-((positions - centre) ** 2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)


def _integrals(samples: np.ndarray, edges: np.ndarray, profile: _Profile, jumps: bool) -> np.ndarray:
    """Integrate between successive edges. The samples are joined by lines, or else by ``jumps`` halfway."""
    half = profile.spacing / 2
    breaks = np.union1d(edges, half * np.arange(math.floor(edges[0] / half) + 1, edges[-1] / half))
    breaks = breaks[(breaks >= edges[0]) & (breaks <= edges[-1])]
    indices = (breaks[:-1] + breaks[1:]) / (2 * profile.spacing)
    indices = np.abs(indices) if profile.mirrored else indices
    values = np.interp(np.round(indices) if jumps else indices, np.arange(len(samples)), samples)
    return np.add.reduceat(values * np.diff(breaks), np.searchsorted(breaks, edges[:-1]))
