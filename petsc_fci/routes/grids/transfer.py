"""Between a patch of a fine grid and a coarse grid, by one sparse matrix along each axis."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ...linalg.halo import Halo
from ...linalg.patch import Partition, Patch
from ...linalg.row_kernels import Csr
from .transfer_kernels import add_across, padded
from .two_grid_coefficients import CoarseLine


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
