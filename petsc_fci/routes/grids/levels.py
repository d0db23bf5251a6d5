"""The two grids of a star, and what lies between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linalg.execution import Execution
from ...linalg.halo import Halo
from ...linalg.partition import Partition
from ...linalg.patch import Patch
from ...linalg.row_kernels import Csr
from ...linalg.simd import aligned_zeros
from ...spectrum.analysis import Analysis
from ..route import Unsuitable
from .fine import FineGrid
from .line_coefficients import line_stretch
from .line_kernels import Terms
from .lines import Star
from .star import StarWave
from .two_grid_coefficients import CoarseLine, coarsen, radians, richardson_steps
from .two_grid_kernels import add_across, padded

_COARSE_POINTS = 3.8  # To the shortest wavelength.
_STRETCHED_POINTS = 4.3  # The same along an axis with a PML, which shortens the waves and is hard to smooth.
_LARGEST_RATIO = 5  # The smoother's degree grows with it, and the coarse grid is nearly free long before.
_FEWEST_POINTS = 8  # Along an axis of the coarse grid.
_UNSAMPLED = 1.5  # How far a mass may exceed those of the sample. Beyond, it is rather what a wall has left over.


def _product(matrix: Csr, source: np.ndarray) -> np.ndarray:
    out = np.zeros((len(source), len(matrix.starts) - 1, source.shape[2]), np.float32)
    add_across(matrix, source, out)
    return out


def _along_x(matrix: Csr, grid: np.ndarray) -> np.ndarray:
    """The kernel needs its vectors across the axis, so the grid is turned. This is done where it is smallest."""
    nz, ny, nx = grid.shape
    turned = _product(matrix, np.ascontiguousarray(grid.reshape(nz * ny, nx).T)[None])[0]
    return np.ascontiguousarray(turned.T).reshape(nz, ny, len(turned))


class Transfer:
    """A rank's fine points reach a *window* of coarse ones, whose owners add up what the ranks restrict to them.

    A fine array is a real and an imaginary row of the patch, and a coarse one holds a rank's own points.
    """

    def __init__(self, fine: Partition, patch: Patch, lines: Sequence[CoarseLine | None], coarse: Partition) -> None:
        self._patch = patch
        self._interpolations: list[Csr] = []
        self._restrictions: list[Csr] = []
        self._means: list[Csr] = []
        windows = [self._add_axis(fine, axis, line) for axis, line in enumerate(lines)]
        self._shape = tuple(len(window) for window in windows[::-1])

        z, y, x = np.meshgrid(*windows[::-1], indexing="ij", sparse=True)
        nx, ny, _ = coarse.shape
        first, end = coarse.own_range
        self._own = end - first
        self._places = (x + nx * (y + ny * z)).ravel() - first
        foreign = np.flatnonzero((self._places < 0) | (self._places >= self._own))
        ghosts = self._places[foreign] + first
        self._places[foreign] = self._own + np.arange(len(foreign))
        self._halo = Halo(coarse.ranks, coarse.ranges, ghosts, self._places[foreign])
        self._buffer = np.zeros(self._own + len(foreign), complex)

    def _add_axis(self, fine: Partition, axis: int, line: CoarseLine | None) -> np.ndarray:
        """Store the matrices between the own indices of the patch and the window, and return that."""
        low, high = (corner[axis] for corner in fine.own_box())
        own = np.arange(low, high)
        shape = (self._patch.shape[2 - axis], fine.shape[axis])
        into_patch = sp.csr_matrix((np.ones(len(own)), (own - self._patch.corner[axis], own)), shape)
        one = sp.identity(1)
        given = (one, one, one) if line is None else (line.interpolation, line.restriction.T, line.mean.T)
        interpolation, restriction, mean = (sp.csr_matrix(into_patch @ matrix) for matrix in given)
        window = np.union1d(interpolation.indices, mean.indices).astype(np.int64)
        self._interpolations.append(padded(interpolation[:, window]))
        self._restrictions.append(padded(restriction[:, window].T.tocsr()))
        self._means.append(padded(mean[:, window].T.tocsr()))
        return window

    def restrict(self, rows: np.ndarray) -> np.ndarray:
        """Return a field on the coarse grid. It must be zero at the strangers, and the result holds until the next."""
        return self._coarsened(self._restrictions, rows)

    def mean(self, rows: np.ndarray) -> np.ndarray:
        """As `restrict`, for a coefficient."""
        return self._coarsened(self._means, rows)

    def _coarsened(self, matrices: list[Csr], rows: np.ndarray) -> np.ndarray:
        nz, ny, line = self._patch.shape
        window = np.empty(self._shape, complex)
        for part, row in zip((window.real, window.imag), rows, strict=True):
            grid = _product(matrices[2], self._patch.as_grid(row).reshape(1, nz, -1)).reshape(-1, ny, line)
            part[...] = _along_x(matrices[0], _product(matrices[1], grid))
        self._buffer[:] = 0
        self._buffer[self._places] = window.ravel()
        self._halo.add_to_owners(self._buffer)
        return self._buffer[: self._own]

    def add_interpolated(self, coarse: np.ndarray, rows: np.ndarray) -> None:
        """Add a coarse field to the own box of a fine one."""
        nz, ny, line = self._patch.shape
        self._buffer[: self._own] = coarse
        self._halo.exchange(self._buffer[None])
        window = self._buffer[self._places].reshape(self._shape)
        along_x, along_y, along_z = self._interpolations
        for part, row in zip((window.real, window.imag), rows, strict=True):
            grid = _product(along_y, _along_x(along_x, part.astype(np.float32)))
            add_across(along_z, grid.reshape(1, -1, ny * line), self._patch.as_grid(row).reshape(1, nz, -1))


class Levels(NamedTuple):
    """The inverse is ``after`` times that of the fine grid, times ``before``. ``steps`` are the smoother's."""

    fine: FineGrid
    transfer: Transfer
    coarse: StarWave
    steps: np.ndarray
    before: np.ndarray
    after: np.ndarray | None
    share: float  # Of the coarse points in the fine.


def ratios(star: Star, mass: float) -> dict[int, float]:
    """Return the ratio of the spacings along each axis, for waves of up to this mass."""
    found = {}
    for axis, line in enumerate(star.lines):
        if line is not None:
            most = min(_LARGEST_RATIO, (line.free.stop - line.free.start) / _FEWEST_POINTS)
            points = _COARSE_POINTS if (line_stretch(line) == 1).all() else _STRETCHED_POINTS
            found[axis] = float(np.clip(2 * np.pi / (points * radians(line, mass)), 1, most))
    return found


def create_levels(analysis: Analysis, star: Star, execution: Execution) -> Levels:
    matrix = analysis.matrix
    terms = star.terms(matrix, analysis.left, analysis.free)
    if terms is None:
        raise Unsuitable("some rows do not follow the lines through the middle of the grid")
    partition = star.stencil.partition(matrix)
    _require_no_obstacles(analysis, star, partition)
    largest = min(matrix.ranks.max(terms.mass.real.max(initial=0)), _UNSAMPLED * star.masses.real.max())
    patch = Patch.in_order(partition, 1)
    after = _take_out_density(analysis, star, partition, patch, terms) if matrix.ranks.any(len(terms.bands)) else None
    fine = FineGrid(partition, patch, star, terms, execution)

    by_axis = ratios(star, largest)
    lines = [line and coarsen(line, by_axis[axis], largest) for axis, line in enumerate(star.lines)]
    shape = np.array([1 if line is None else len(line.potential) for line in lines])
    slabs = Partition.in_slabs(matrix.ranks, shape, partition.phases)
    transfer = Transfer(partition, patch, lines, slabs)

    fine.store(terms.mass, fine.residual)
    potentials = {axis: line.potential for axis, line in enumerate(lines) if line is not None}
    mass = transfer.mean(fine.residual).astype(np.complex64) - slabs.outer(np.add, potentials, np.complex64)
    coarse = StarWave(slabs, [line and line.line for line in lines], mass, execution)
    if not coarse.theta:
        raise Unsuitable("the coarse grid shows no waves")
    pairs = [(given, line) for given, line in zip(star.lines, lines, strict=True) if given and line]
    steps = richardson_steps(pairs, star.masses)
    return Levels(fine, transfer, coarse, steps, terms.before, after, shape.prod() / matrix.size)


def _require_no_obstacles(analysis: Analysis, star: Star, partition: Partition) -> None:
    if analysis.free is True:
        return
    count = np.prod([line.free.stop - line.free.start for line in star.lines if line is not None])
    if partition.ranks.sum(analysis.free) != count:
        raise Unsuitable("there are Dirichlet rows inside the grid")


def _take_out_density(analysis: Analysis, star: Star, partition: Partition, patch: Patch, terms: Terms) -> np.ndarray:
    """Change the terms, in place, to those for ``u / sqrt(density)``, and return that root.

    That leaves the couplings equal but for second differences of the density, and puts the rest into the mass.
    """
    if not analysis.symmetry.exact:
        raise Unsuitable("no density explains how the couplings vary")
    lines = {axis: line for axis, line in enumerate(star.lines) if line is not None}
    volumes = {}
    for axis, line in lines.items():
        sizes = np.abs(line.couplings)
        steps = np.divide(sizes[:-1, 2], sizes[1:, 0], out=np.ones(len(sizes) - 1), where=sizes[1:, 0] > 0)
        volumes[axis] = np.cumprod(np.append(1, steps))
    root = np.sqrt(np.abs(terms.before / analysis.symmetry.factors) * partition.outer(np.multiply, volumes, float))
    root = np.where(root > 0, root / partition.ranks.max(root), 1).astype(np.float32)

    [padded] = roots = aligned_zeros(1, patch.length, np.float32)
    padded[patch.places] = root
    patch.exchange(roots)
    for axis, line in lines.items():
        for side, jump in enumerate((-patch.strides[axis], patch.strides[axis])):
            band = terms.bands[:, 2 * axis + side]
            change = band * (padded[patch.places + jump] / root - 1)
            terms.mass[:] -= change * partition.outer(np.add, {axis: line.couplings[:, 2 * side]}, np.complex64)
            band += change
    terms.before[:] /= root
    return root
