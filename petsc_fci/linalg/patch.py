"""How a grid is numbered and shared out, a rank's part of it as the kernels pad it, and the exchange of its ghosts."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .collectives import Collectives
from .grid_kernels import Numbering
from .halo import Halo
from .memory import WAVEFRONT_BYTES
from .simd import vector_width
from .vector_kernels import rotate

Shape = tuple[int, int, int]

STEPS_A_PASS = 32  # The most that share one trip through memory, for a reach of 1. A wider one skews a tile more.

# The own points for each ghost layer, along x, y and z. Ghost layers are computed twice, so they must stay thin.
# Those along z shrink with every step, and cost half as much.
_POINTS_A_LAYER = (20, 20, 8)

_PLANES_A_SHARED_STEP = 6  # Of each thread. Wedges, which keep one thread idle, are then a sixth of the work.
_FEWEST_SHARED_STEPS = 4  # With fewer steps a pass, threads would only wait for memory and for one another.
_CACHE_SHARERS = 2  # Neighbouring ranks and threads use the cache too, and at most so many are allowed for.
_FEWEST_LINES = 4  # Of a wavefront's tile, however little fits in the cache.

Planes: TypeAlias = tuple[int, int, int, int]  # The first plane and its slope, then the end and its slope.


def natural(shape: Shape) -> Numbering:
    return Numbering(np.zeros(1, np.int64), np.zeros((1, 3), np.int64), np.array([shape], np.int64))


def box_origins(sizes: np.ndarray) -> list[np.ndarray]:
    """Return the origins of the ranks' boxes, for each way in which boxes of these sizes make up the grid of a DMDA."""
    count = len(sizes)
    divisors = [divisor for divisor in range(1, count + 1) if count % divisor == 0]
    found = []
    for across, deep in product(divisors, repeat=2):
        if count % (across * deep):
            continue
        table = sizes.reshape(-1, deep, across, 3)  # A DMDA numbers its ranks with x fastest.
        lengths = (table[:1, :1, :, 0], table[:1, :, :1, 1], table[:, :1, :1, 2])
        if all((table[..., axis] == lengths[axis]).all() for axis in range(3)):
            ends = np.stack([table[..., axis].cumsum(axis=2 - axis) for axis in range(3)], axis=-1)
            found.append((ends - table).reshape(-1, 3))
    return found


def index_of(numbering: Numbering, points: np.ndarray) -> np.ndarray:
    """Return the global index of each (x, y, z) point."""
    firsts, origins, sizes = numbering
    box = np.zeros(len(points), np.int64)
    for axis in (2, 1, 0):  # The boxes form a grid too, with x fastest.
        cuts = np.unique(origins[:, axis])
        box = box * len(cuts) + np.searchsorted(cuts[1:], points[:, axis], side="right")
    x, y, z = (points - origins[box]).T
    return firsts[box] + x + sizes[box, 0] * (y + sizes[box, 1] * z)


def shape_of(numbering: Numbering) -> np.ndarray:
    return (numbering.origins + numbering.sizes).max(axis=0)


class Partition(NamedTuple):
    """A numbered grid, the first index of each rank and the size, and the ``phases`` of the axes.

    The phase of an axis is its Bloch factor: 1 if it is plainly periodic, and 0 if it is not periodic.
    """

    ranks: Collectives
    ranges: np.ndarray
    numbering: Numbering
    phases: np.ndarray

    @classmethod
    def in_slabs(cls, ranks: Collectives, shape: np.ndarray, phases: np.ndarray) -> "Partition":
        """Give each rank whole planes."""
        planes = np.arange(ranks.size + 1) * shape[2] // ranks.size
        return cls(ranks, planes * shape[0] * shape[1], natural(tuple(shape)), phases)

    @property
    def shape(self) -> np.ndarray:
        return shape_of(self.numbering)

    @property
    def own_range(self) -> tuple[int, int]:
        return int(self.ranges[self.ranks.rank]), int(self.ranges[self.ranks.rank + 1])

    def own_box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners of a box around this rank's points: its own of a DMDA, or else whole planes."""
        firsts, origins, sizes = self.numbering
        if len(firsts) > 1:
            low = origins[self.ranks.rank]
            return low, low + sizes[self.ranks.rank]
        nx, ny, _ = self.shape
        first, end = self.own_range
        return np.array([0, 0, first // (nx * ny)]), np.array([nx, ny, math.ceil(end / (nx * ny))])

    def own_part(self, box: np.ndarray) -> slice:
        """Return where this rank's points are, in a flat array with all those of its box."""
        first, end = self.own_range
        skipped = first % (box.shape[1] * box.shape[2]) if len(self.numbering.firsts) == 1 else 0
        return slice(skipped, skipped + end - first)

    def outer(self, operation: np.ufunc, lines: dict[int, np.ndarray], dtype: Any) -> np.ndarray:
        """Return for each own point the sum or the product of values that are given along some axes."""
        low, high = self.own_box()
        x, y, z = (
            lines.get(axis, np.full(length, operation.identity))[low[axis] : high[axis]].astype(dtype)
            for axis, length in enumerate(self.shape)
        )
        box = operation.outer(z, operation.outer(y, x))
        return box.ravel()[self.own_part(box)]


def cache_sharers(workers: int) -> int:
    return min(_CACHE_SHARERS, workers)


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


class Patch:
    """The own points, ghost layers deep enough for ``steps`` steps, and zero padding around them.

    Along a periodic axis the ghost layers go on beyond the grid, as images of its other end. Lines are parted
    by a ``gap`` of padding, which is the reach unless it is given.

    Attributes
    ----------
    low, high
        The corners of the own points and the ghost layers, as (x, y, z).
    corner
        The grid point at index 0 of a padded array.
    shape
        Of a padded array, as (z, y, x).
    places
        Where each own point is in it.
    strangers
        The places of other ranks' points in its box, where the rows are split inside a plane.
    lines
        The range of a plane's lines that are no padding.
    """

    def __init__(
        self,
        partition: Partition,
        reach: np.ndarray,
        lanes: int,
        gap: int | None = None,
        points_a_layer: tuple[float, float, float] = _POINTS_A_LAYER,
    ) -> None:
        self._partition = partition
        self.ranks = partition.ranks
        self.reach = reach
        shape = partition.shape
        periodic = partition.phases != 0
        first, end = partition.own_range

        # The thinnest box of any rank, along an axis that needs ghosts, limits the steps of a pass.
        low, high = partition.own_box()
        cut = ((high - low < shape) | periodic) & (self.reach > 0) & (end > first)
        layers = (high - low) / points_a_layer
        affordable = partition.ranks.min(layers[cut] / self.reach[cut])
        self.steps = int(max(1, min(STEPS_A_PASS // max(self.reach.max(), 1), affordable)))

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
        line = math.ceil((nx + (reach_x if gap is None else gap)) / lanes) * lanes
        self.shape = (nz, ny, line)
        self.strides = np.array([1, line, line * ny])
        self.length = line * ny * nz
        self.lines = (int(reach_y), ny - int(reach_y))
        self.places = np.empty(end - first, np.uint32)

    @classmethod
    def in_order(cls, partition: Partition, reach: int) -> "Patch":
        """Return a patch for a star in single precision, with its places filled in and its exchange planned."""
        patch = cls(partition, reach * (partition.shape > 1), len(vector_width(np.float32)))
        patch.place_in_order()
        patch.connect()
        return patch

    def place_in_order(self) -> None:
        """Fill in `places`, and `strangers`."""
        low, high = self._partition.own_box()
        x, y, z = ((np.arange(low[k], high[k]) - self.corner[k]) * self.strides[k] for k in range(3))
        box = z.astype(np.uint32)[:, None, None] + (y[:, None] + x).astype(np.uint32)
        own = self._partition.own_part(box)
        self.places = box.ravel()[own]
        self.strangers = np.append(box.ravel()[: own.start], box.ravel()[own.stop :])

    def as_grid(self, row: np.ndarray) -> np.ndarray:
        """Return a view of a padded array that is indexed (z, y, x)."""
        return row[: self.length].reshape(self.shape)

    def positions(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's point at each index along an axis, and whether the patch has one there and no padding."""
        points = self.corner[axis] + np.arange(self.shape[2 - axis])
        return points % self._partition.shape[axis], (points >= self.low[axis]) & (points < self.high[axis])

    def connect(self) -> None:
        """Plan the exchange, once `places` has been filled in."""
        indices, places, phases = self._ghosts()
        self._halo = Halo(self._partition.ranks, self._partition.ranges, indices, places, self.places, padded=True)
        turned = phases != 1
        self._image_places = places[turned].astype(np.uint32)
        self._image_phases = phases[turned]

    def _axis(self, axis: int) -> _Axis:
        laps, points = np.divmod(np.arange(self.low[axis], self.high[axis]), self._partition.shape[axis])
        phase = self._partition.phases[axis] or 1 + 0j
        return _Axis(points, laps, np.where(laps == 0, 1, phase**laps))

    def _ghosts(self) -> _Ghosts:
        """Return every point here that is not this rank's own, in the order of the places."""
        axes = [self._axis(axis) for axis in range(3)]
        found = [_Ghosts(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, complex))]
        for start, origin, size in zip(*self._partition.numbering, strict=True):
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

        first, end = self._partition.own_range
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

    def conjugate_phases(self) -> None:
        """Take the Bloch phases of the transposed matrix."""
        self._image_phases = self._image_phases.conj()

    def share_among(self, threads: int) -> None:
        """Take fewer steps a pass, down to a limit, so that each thread has a trapezoid and the wedges are thin."""
        planes = self._partition.ranks.max(self.high[2] - self.low[2])
        fitting = int(planes) // (_PLANES_A_SHARED_STEP * threads * max(int(self.reach[2]), 1))
        if threads > 1:
            self.steps = min(self.steps, max(fitting, _FEWEST_SHARED_STEPS))

    def tile(self, point_bytes: int, threads: int) -> int:
        """Return how many lines a wavefront can be wide and stay in cache, if it touches so much for each point."""
        planes = (self.steps + 2) * max(int(self.reach[2]), 1)
        line_bytes = point_bytes * planes * self.shape[2]
        sharers = cache_sharers(self._partition.ranks.size * threads)
        return max(_FEWEST_LINES, WAVEFRONT_BYTES // (sharers * line_bytes))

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
