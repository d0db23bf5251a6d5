"""A rank's part of a grid, padded for the stencil kernel, and the exchange of its ghost layers."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..analysis.grids import Stencil
from ..kernels.pointwise import rotate
from ..linalg.halo import Halo
from ..linalg.matrix import Matrix

STEPS_A_PASS = 32  # The most that share one trip through memory.

# The own points for each ghost layer, along x, y and z. Ghost layers are computed twice, so they must stay thin.
# Those along z shrink with every step, and cost half as much.
_POINTS_A_LAYER = (20, 20, 8)

Planes: TypeAlias = tuple[int, int, int, int]  # The first plane and its slope, then the end and its slope.


class _Axis(NamedTuple):
    """For each position of a patch along an axis: the grid's point there, the periods to it, and their Bloch factor."""

    points: np.ndarray
    laps: np.ndarray
    phases: np.ndarray

    def within(self, origin: int, size: int) -> np.ndarray:
        """Return the positions whose points lie in a box."""
        return np.flatnonzero((origin <= self.points) & (self.points < origin + size))


class _Ghosts(NamedTuple):
    """The global index, the place and the phase of some points."""

    indices: np.ndarray
    places: np.ndarray
    phases: np.ndarray


def _own_box(matrix: Matrix, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a box around this rank's points: its own of a DMDA, or else whole planes."""
    numbering = stencil.numbering
    if len(numbering.firsts) > 1:
        low = numbering.origins[matrix.ranks.rank]
        return low, low + numbering.sizes[matrix.ranks.rank]
    nx, ny, _ = stencil.shape
    first_plane = matrix.first // (nx * ny)
    end_plane = math.ceil((matrix.first + matrix.local_size) / (nx * ny))
    return np.array([0, 0, first_plane]), np.array([nx, ny, end_plane])


class Patch:
    """The own points, ghost layers deep enough for ``steps`` steps, and zero padding around them.

    Along a periodic axis the ghost layers go on beyond the grid, as images of its other end.

    Attributes
    ----------
    low, high
        The corners of the own points and the ghost layers, as (x, y, z).
    corner
        The grid point at index 0 of a padded array.
    shape
        Of a padded array, as (z, y, x).
    places
        Where each own row is in it.
    """

    def __init__(self, matrix: Matrix, stencil: Stencil, lanes: int) -> None:
        self._matrix = matrix
        self._stencil = stencil
        self.reach = np.abs(stencil.moves).max(axis=0)
        shape = stencil.shape
        periodic = stencil.phases != 0

        # The thinnest box of any rank, along an axis that needs ghosts, limits the steps of a pass.
        low, high = _own_box(matrix, stencil)
        cut = ((high - low < shape) | periodic) & (self.reach > 0) & (matrix.local_size > 0)
        layers = (high - low) / _POINTS_A_LAYER
        affordable = matrix.ranks.min(layers[cut] / self.reach[cut])
        self.steps = int(max(1, min(STEPS_A_PASS, affordable)))

        # Add the ghost layers.
        low = low - self.steps * self.reach
        high = high + self.steps * self.reach
        self.low = np.where(periodic, low, np.clip(low, 0, shape))
        self.high = np.where(periodic, high, np.clip(high, 0, shape))
        self._shrinks_below = bool(self.low[2] > 0 or periodic[2])
        self._shrinks_above = bool(self.high[2] < shape[2] or periodic[2])

        # Add the padding. That at the end of a line also lies before the next one, and fills a whole vector.
        reach_x, reach_y, reach_z = self.reach
        padding = np.array([0, reach_y, reach_z + 1])
        self.corner = self.low - padding
        nx, ny, nz = (self.high - self.low + 2 * padding).tolist()
        line = math.ceil((nx + reach_x) / lanes) * lanes
        self.shape = (nz, ny, line)
        self.strides = np.array([1, line, line * ny])
        self.length = line * ny * nz
        self.places = np.empty(matrix.local_size, np.uint32)

    def connect(self) -> None:
        """Plan the exchange, once `places` has been filled in."""
        indices, places, phases = self._ghosts()
        self._halo = Halo(self._matrix.ranks, self._matrix.ranges, indices, places, self.places, padded=True)
        turned = phases != 1
        self._image_places = places[turned].astype(np.uint32)
        self._image_phases = phases[turned]

    def _axis(self, axis: int) -> _Axis:
        laps, points = np.divmod(np.arange(self.low[axis], self.high[axis]), self._stencil.shape[axis])
        phase = self._stencil.phases[axis] or 1 + 0j
        return _Axis(points, laps, np.where(laps == 0, 1, phase**laps))

    def _ghosts(self) -> _Ghosts:
        """Return every point here that is not this rank's own, in the order of the places."""
        axes = [self._axis(axis) for axis in range(3)]
        found = [_Ghosts(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, complex))]
        for start, origin, size in zip(*self._stencil.numbering, strict=True):
            found.extend(self._ghosts_in_box(axes, start, origin, size))
        indices, places, phases = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(places, kind="stable")
        return _Ghosts(indices[order], places[order], phases[order])

    def _ghosts_in_box(self, axes: list[_Axis], start: int, origin: np.ndarray, size: np.ndarray) -> Iterator[_Ghosts]:
        """Yield, plane by plane, the ghosts that lie in one box of the numbering, whose first index is ``start``."""
        along_x, along_y, along_z = axes
        x = along_x.within(origin[0], size[0])
        y = along_y.within(origin[1], size[1])[:, None]
        wraps = (along_y.laps[y] != 0) | (along_x.laps[x] != 0)
        if wraps.size == 0:
            return

        first = self._matrix.first
        end = first + self._matrix.local_size
        plane_size = size[0] * size[1]
        low_place = (self.low - self.corner) @ self.strides
        for z in along_z.within(origin[2], size[2]):
            plane_start = start + (along_z.points[z] - origin[2]) * plane_size
            is_image = along_z.laps[z] != 0
            is_own = first <= plane_start and plane_start + plane_size <= end
            if is_own and not is_image and not wraps.any():
                continue
            indices = plane_start + (along_y.points[y] - origin[1]) * size[0] + along_x.points[x] - origin[0]
            places = low_place + x + y * self.strides[1] + z * self.strides[2]
            phases = along_x.phases[x] * along_y.phases[y] * along_z.phases[z]
            foreign = (indices < first) | (indices >= end) | wraps | is_image
            yield _Ghosts(indices[foreign], places[foreign], phases[foreign])

    def exchange(self, fields: np.ndarray) -> None:
        """Update the ghosts of each row, as of a coefficient, which is the same in every image."""
        self._halo.exchange(fields)

    def exchange_waves(self, fields: np.ndarray, pairs: list[tuple[int, int]]) -> None:
        """Update the ghosts of each row, and give images their Bloch phase. ``pairs`` of rows make complex fields."""
        self._halo.exchange(fields)
        if len(self._image_places) == 0:
            return
        if not pairs:  # One real field, and phases of -1.
            fields[:, self._image_places] *= -1
        for real, imag in pairs:
            rotate(fields[real], fields[imag], self._image_places, self._image_phases)

    def stages(self, threads: int) -> list[list[Planes]]:
        """Return ranges of planes for the kernel: trapezoids that can run at once, and then the wedges between them."""
        reach = int(self.reach[2])
        low = int(self.low[2] - self.corner[2])
        high = int(self.high[2] - self.corner[2])

        # A trapezoid loses planes at both ends with every step, and must have some left.
        thinnest = 2 * max(reach, 1) * (self.steps + 1)
        count = max(1, min(threads, (high - low) // thinnest))
        cuts = np.linspace(low, high, count + 1).astype(int).tolist()

        # At an end of the grid it loses none.
        slopes = [reach] * (count + 1)
        if not self._shrinks_below:
            slopes[0] = 0
        if not self._shrinks_above:
            slopes[-1] = 0

        trapezoids = [
            (cuts[k] + slopes[k], slopes[k], cuts[k + 1] - slopes[k + 1], -slopes[k + 1]) for k in range(count)
        ]
        wedges = [(cut - reach, -reach, cut + reach, reach) for cut in cuts[1:-1]]
        return [trapezoids, wedges]
