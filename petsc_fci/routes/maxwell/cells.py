"""The cells of a Yee grid that a rank steps, and the way of its rows there and back.

Rows need not belong to the rank that has their cell: numbered component by component, most do not.
"""

import math

import numpy as np

from ...linalg.collectives import Collectives
from ...linalg.grid_kernels import Numbering
from ...linalg.halo import Halo
from ...linalg.memory import WAVEFRONT_BYTES
from ...linalg.partition import Partition, index_of
from ...linalg.patch import Patch, cache_sharers
from ...linalg.simd import aligned_zeros, vector_width
from .edge_kernels import place_edges
from .grid import YeeGrid

COMPONENTS = 3
BUSY_ROWS = 16  # About how many rows a step touches: most states and materials are needed only here and there.

_CACHED_BYTES = 2 * WAVEFRONT_BYTES
_CELLS_A_LAYER = (10, 10, 5)  # As in `Patch`, but a cell has so much data that thicker layers pay.


def _partition(ranks: Collectives, grid: YeeGrid) -> Partition:
    """Keep the host's boxes, or else cut the grid into slabs."""
    shape = grid.shape
    if len(grid.corners) == 1:
        return Partition.in_slabs(ranks, shape, grid.phases)
    corners = grid.corners.astype(np.int64)
    ends = np.empty_like(corners)
    for axis in range(3):
        cuts = np.append(np.unique(corners[:, axis]), shape[axis])
        ends[:, axis] = cuts[np.searchsorted(cuts, corners[:, axis], side="right")]
    ranges = np.append(0, np.cumsum((ends - corners).prod(axis=1)))
    return Partition(ranks, ranges, Numbering(ranges[:-1].copy(), corners, ends - corners), grid.phases)


def _needs_gap(partition: Partition, grid: YeeGrid) -> bool:
    """Return whether lines would feel one another without padding.

    The upper end reads ``E`` at the next line's first node, and the lower end ``H`` in the last cell of the one before.
    """
    if grid.phases[0]:
        return False  # Both ends are ghosts.
    is_cut = partition.numbering.origins[:, 0].any()
    return bool(is_cut or (grid.lengths[0, 0] != 0 and grid.lengths[0, 2 * grid.shape[0] - 1] != 0))


def _cells_a_layer(partition: Partition, dtype: np.dtype) -> tuple[float, float, float]:
    """One layer of ghosts needs only ``E``, a sixth of the rows. That is best where no pass has to leave the cache."""
    first, end = partition.own_range
    if (end - first) * BUSY_ROWS * dtype.itemsize * cache_sharers(partition.ranks.size) <= _CACHED_BYTES:
        return (math.inf, math.inf, math.inf)
    return _CELLS_A_LAYER


class Cells:
    """A `Patch` of cells, and buffers that hold a value for each edge in it.

    A buffer has a row of the patch for each component, then the rows whose cells are another rank's, and last a place
    for all that are fixed.

    Attributes
    ----------
    places
        Where each own row is in a buffer.
    length
        Of a row of the patch, as of all arrays from `zeros`.
    """

    def __init__(self, ranks: Collectives, grid: YeeGrid, dtype: np.dtype) -> None:
        partition = _partition(ranks, grid)
        self._dtype = dtype
        lanes = len(vector_width(dtype))
        gap = int(_needs_gap(partition, grid))
        self.patch = Patch(partition, np.ones(3, int), lanes, gap, _cells_a_layer(partition, dtype))
        self.patch.place_in_order()
        self.patch.connect()
        self.length = self.zeros(0).shape[1]

        # Place the rows whose cells are here, and mark the others.
        self.places = np.empty(len(grid.points), np.uint32)
        inside = COMPONENTS * self.length
        low, high = partition.own_box()
        place_edges(grid.points, low, high, self.patch.corner, np.append(self.patch.strides, self.length), self.places)
        fixed = grid.fixed
        foreign = np.flatnonzero((self.places == inside) & ~fixed)
        self.places[foreign] = inside + np.arange(len(foreign))
        self.places[fixed] = inside + len(foreign)
        self._size = inside + len(foreign) + 1

        points = grid.points[foreign].astype(np.int64)
        edges = COMPONENTS * index_of(partition.numbering, points[:, :3] >> 1) + points[:, 3]
        own = self.patch.places[:, None] + self.length * np.arange(COMPONENTS if ranks.size > 1 else 0, dtype=np.uint32)
        self._halo = Halo(ranks, COMPONENTS * partition.ranges, edges, self.places[foreign], own.ravel())

    def zeros(self, rows: int) -> np.ndarray:
        return aligned_zeros(rows, self.patch.length, self._dtype)

    def buffers(self, count: int) -> np.ndarray:
        return aligned_zeros(count, self._size, self._dtype)

    def by_component(self, buffer: np.ndarray) -> np.ndarray:
        """Return a view of the rows of the patch in a buffer."""
        return buffer[: COMPONENTS * self.length].reshape(COMPONENTS, -1)

    def deliver(self, buffer: np.ndarray) -> np.ndarray:
        """Send the rows in a buffer that was zero to their cells. Return those `by_component`, without ghosts."""
        self._halo.add_to_owners(buffer)
        return self.by_component(buffer)

    def fetch(self, buffers: np.ndarray) -> None:
        """Fill in the rows whose cells are another rank's."""
        self._halo.exchange(buffers)

    def spread(self, values: np.ndarray, out: np.ndarray) -> None:
        """Store a coefficient of each row by component, with its ghosts."""
        [buffer] = self.buffers(1)
        buffer[self.places] = values
        out[:] = self.deliver(buffer)
        self.patch.exchange(out)
