"""A model on the grid that one frequency needs, with its sources and receivers.

The equation is ``-rho div(grad(u) / rho) - k**2 u = delta(x - source)``. Positions are in metres from the model's
first sample, depth first.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runtime import Comm, Mat, Vec, as_scalars
from ..files.volume import as_dense
from .grids import Choices, choose_grid
from .helmholtz import Helmholtz
from .medium import (
    FilterKernel,
    Model,
    along,
    averaging,
    contract,
    interpolation,
    reached_samples,
    rowwise_kron,
    trigonometric_interpolation,
)
from .near_field import Discretisation, NearField
from .stretched import StretchedProblem

_PML_GAP = 2  # Points between the model and a PML, which the interpolation of a source on the edge reaches into.
_ROUNDING = 1e-9  # A length that is a whole number of steps gets no further point.

_DENSE_ENTRIES = 2**20  # Interpolation on a Fourier grid is dense, so its matrix is made in pieces of about this many.
_FAST_FFT_FACTORS = (2, 3, 5, 7, 11)
_MAX_PADDED_INDEX = 10**6  # A longer axis is not padded, since the search for a fast length would be slow.

# The paper's grids have no room above the waves' own band, to filter the medium or a source in.
_MIN_FILTERED_PPW = 3.4


def _has_only_fast_factors(length: int) -> bool:
    for factor in _FAST_FFT_FACTORS:
        while length % factor == 0:
            length //= factor
    return length == 1


def _fast_fft_length(length: int) -> int:
    while not _has_only_fast_factors(length):
        length += 1
    return length


class _GridAxis(NamedTuple):
    """The index of an axis's first point, counted from the model's first sample; its points; and those of layer."""

    first: int
    points: int
    widths: tuple[int, int]


class Survey:
    """The grid for one frequency, with the absorbing layer outside the model.

    A free surface is ``u = 0`` at depth 0. Finite differences end there; the periodic Fourier grid also holds the
    model's mirror image, and each source's negative.
    """

    def __init__(self, model: Model, frequency: float, choices: Choices) -> None:
        self.model = model
        self.grid = choose_grid(model, frequency, choices)
        self.wavelength = model.slowest / frequency
        self._fourier = choices.method == "spectral"
        self._pml = choices.method == "pml"
        self._free_surface = choices.free_surface
        self._filtered = self._pml or (self._fourier and self.grid.ppw > _MIN_FILTERED_PPW)
        self._axes = [self._lay_out(axis) for axis in range(model.speed.ndim)]
        # A gas yields thousands of times more than a liquid, which any blur would fill with bubbles.
        self._mass_kernel = (
            FilterKernel.CELLS if model.has_gas else FilterKernel.SINC if self._filtered else FilterKernel.TENT
        )
        self._density_kernel = FilterKernel.CELLS if model.has_gas else FilterKernel.BOX
        self.problem = self._discretise(choices.method)
        line = Discretisation(
            self.grid.step,
            self.problem.line_stiffness,
            lambda targets, points: as_dense(self._interpolant(targets, points)),
            self._mass_kernel,
            self._density_kernel,
        )
        self.near_field = NearField(model, self.wavelength, choices.free_surface, choices.accuracy, line)

    def _has_surface(self, axis: int) -> bool:
        return self._free_surface and axis == 0

    def _lay_out(self, axis: int) -> _GridAxis:
        first_width, last_width = self.grid.widths[axis]
        gap = _PML_GAP if self._pml else 0
        last = math.ceil(self.model.lengths[axis] / self.grid.step - _ROUNDING) + last_width + gap
        if not self._has_surface(axis):
            first = -first_width - gap
            return _GridAxis(first, self._points(first, last), (first_width, last_width))
        if self._fourier:
            points = self._points(-last, last)
            return _GridAxis(-(points // 2), points, (last_width, last_width))
        return _GridAxis(1, self._points(1, last), (0, last_width))

    def _points(self, first: int, last: int) -> int:
        """Return the points of an axis that holds these indices."""
        points = last - first + 1
        if self._fourier and last < _MAX_PADDED_INDEX:
            return _fast_fft_length(points)
        return points

    def _discretise(self, method: str) -> Helmholtz | StretchedProblem:
        shape = tuple(axis.points for axis in self._axes)
        widths = [axis.widths for axis in self._axes]
        if not self._pml:
            return Helmholtz(method, shape, self.grid.ppw, self._mass, widths, self.grid.loss)
        density = None if self.model.density is None else self._density
        return StretchedProblem(shape, self.grid.ppw, self._mass, density, widths, self._free_surface, self.grid.scheme)

    def _positions(self, axis: int) -> np.ndarray:
        first, points, _ = self._axes[axis]
        return self.grid.step * (first + np.arange(points))

    def _slab_positions(self, rows: slice) -> list[np.ndarray]:
        positions = [self._positions(axis) for axis in range(len(self._axes))]
        positions[0] = positions[0][rows]
        return positions

    def _averaging(
        self, positions: Sequence[np.ndarray], kernel: FilterKernel
    ) -> tuple[np.ndarray, list[sp.csr_matrix]]:
        """Return the model's planes that these positions need, and for each axis the matrix from those samples."""
        matrices = []
        for axis, targets in enumerate(positions):
            count = self.model.speed.shape[axis]
            spacing = self.model.spacing[axis]
            matrices.append(averaging(targets, self.grid.step, count, spacing, self._has_surface(axis), kernel))
        planes = reached_samples(matrices[0])
        matrices[0] = matrices[0][:, planes]
        return planes, matrices

    def _mass(self, rows: slice) -> np.ndarray:
        planes, matrices = self._averaging(self._slab_positions(rows), self._mass_kernel)
        values = self.model.slowness(planes)
        if self.model.density is not None:
            values = values / self.model.density[planes]
        return contract(values, matrices)

    def _density(self, rows: slice, axis: int) -> np.ndarray:
        """Along a step the layers are in series, and their densities add. Across it they are in parallel."""
        assert self.model.density is not None
        positions = self._slab_positions(rows)
        reach = self.grid.scheme.reach
        midpoints = np.arange(-reach, len(positions[axis]) + reach - 1) + 0.5
        positions[axis] = positions[axis][0] + self.grid.step * midpoints
        planes, matrices = self._averaging(positions, self._density_kernel)
        series = along(self.model.density[planes], axis, matrices[axis])
        matrices[axis] = sp.identity(series.shape[axis], format="csr")
        return 1 / contract(1 / series, matrices)

    def _interpolant(self, targets: np.ndarray, points: int) -> sp.csr_matrix | np.ndarray:
        """Return the matrix from a line of a given number of points to some targets, which are given as indices."""
        if self._fourier:
            return trigonometric_interpolation(targets, points, self.grid.ppw if self._filtered else None)
        return interpolation(targets, points, self.grid.ppw)

    def _interpolation(self, rows: slice, axis: int, targets: np.ndarray) -> sp.csr_matrix | np.ndarray:
        """Return the matrix from a slab of the field to some positions along an axis."""
        first, points, _ = self._axes[axis]
        matrix = self._interpolant(targets / self.grid.step - first, points)
        if self._has_surface(axis):
            matrix = matrix - self._interpolant(-targets / self.grid.step - first, points)
            if self._fourier:
                matrix /= 2  # The mean of the field and the negative of its image.
        return matrix[:, rows] if axis == 0 else matrix

    def source(self, mat: Mat, positions: np.ndarray, strengths: np.ndarray) -> Vec:
        """Return the right-hand side of some point sources."""
        rows = self.problem.rows(mat.getComm())
        wavenumber = 2 * np.pi / self.wavelength
        images = 2 if self._free_surface and self._fourier else 1  # The weights are halved between them.
        scale = images / (self.grid.step ** len(self._axes) * wavenumber**2)
        values = np.zeros((rows.stop - rows.start, *self.problem.shape[1:]), complex)
        for position, strength in zip(positions, strengths, strict=True):
            weights = [as_dense(self._interpolation(rows, axis, at))[0] for axis, at in enumerate(position[:, None])]
            reached = [np.flatnonzero(line) for line in weights]
            spread = reduce(np.multiply.outer, [line[indices] for line, indices in zip(weights, reached, strict=True)])
            values[np.ix_(*reached)] += spread * (scale * strength / self.model.density_at(position))
        b = mat.createVecLeft()
        b.setArray(as_scalars(values.ravel()))
        return b

    def sample(self, x: Vec, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Return this rank's share of the field on a tensor grid of positions. The shares add up to the field."""
        rows = self.problem.rows(x.getComm())
        field = x.array_r.view(complex).reshape(rows.stop - rows.start, *self.problem.shape[1:])
        if not self._fourier:
            return contract(field, [self._interpolation(rows, axis, at) for axis, at in enumerate(positions)])
        for axis, at in enumerate(positions):
            pieces = np.array_split(at, math.ceil(len(at) * self._axes[axis].points / _DENSE_ENTRIES))
            field = np.concatenate([along(field, axis, self._interpolation(rows, axis, each)) for each in pieces], axis)
        return field

    def recorder(self, comm: Comm, points: np.ndarray) -> Callable[[Vec], np.ndarray]:
        """Return the function from a solution to this rank's share of the field at the position in each row."""
        rows = self.problem.rows(comm)
        if self._fourier:
            return lambda x: self._record_densely(x, rows, points)
        matrix = reduce(rowwise_kron, [self._interpolation(rows, axis, at) for axis, at in enumerate(points.T)])
        return lambda x: matrix @ x.array_r.view(float).reshape(-1, 2) @ [1, 1j]

    def _record_densely(self, x: Vec, rows: slice, points: np.ndarray) -> np.ndarray:
        """Interpolate in depth once for each depth, which receivers often share."""
        field = x.array_r.view(complex).reshape(rows.stop - rows.start, *self.problem.shape[1:])
        values = np.zeros(len(points), complex)
        piece = max(_DENSE_ENTRIES // math.prod(self.problem.shape[1:]), 1)
        for chosen in np.array_split(np.argsort(points[:, 0]), len(points) // piece + 1):
            depths, which = np.unique(points[chosen, 0], return_inverse=True)
            planes = along(field, 0, self._interpolation(rows, 0, depths))[which]
            for axis in range(1, field.ndim):
                planes = np.einsum("pi...,pi->p...", planes, self._interpolation(rows, axis, points[chosen, axis]))
            values[chosen] = planes
        return values
