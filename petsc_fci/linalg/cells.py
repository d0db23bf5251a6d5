"""The cells of a staggered grid that a rank steps, and the copies between them and the host's rows.

Rows need not belong to the rank that has their cell: numbered component by component, most do not.
"""

import math

import numpy as np

from .collectives import Collectives
from .grid import Grid
from .halo import Halo
from .memory import WAVEFRONT_BYTES
from .partition import Partition, index_of
from .patch import Patch, cache_sharers
from .simd import aligned_zeros, vector_width
from .staggered_kernels import COMPONENT, FIXED, place_unknowns

COMPONENTS = 3  # The row for y stays empty on a 2D grid.

_CACHED_BYTES = 2 * WAVEFRONT_BYTES
_CELLS_A_LAYER = (10, 10, 5)  # As in `Patch`, but a cell has this much data that thicker layers pay.


def _cells_a_layer(partition: Partition, cell_bytes: int) -> tuple[float, float, float]:
    """One layer of ghosts needs only the latest field. That is best where no pass has to leave the cache."""
    first, end = partition.own_range
    if (end - first) * cell_bytes * cache_sharers(partition.ranks.size) <= _CACHED_BYTES:
        return (math.inf, math.inf, math.inf)
    return _CELLS_A_LAYER


class Cells:
    """A `Patch` of cells, and buffers that hold a value for each unknown of a staggered grid in it.

    A buffer has a row of the patch for each component, then the rows whose cells are another rank's, and last a place
    for all that are fixed.

    Attributes
    ----------
    places
        Where each own row is in a buffer.
    length
        Of a row of the patch, as of all arrays from `zeros`.
    """

    def __init__(
        self, ranks: Collectives, grid: Grid, points: np.ndarray, reach: int, gap: int, busy_rows: int, dtype: np.dtype
    ) -> None:
        """``reach`` and ``gap`` are as in a `Patch`, and a step touches about ``busy_rows`` rows of it."""
        partition = grid.partition_of_cells(ranks, reach)
        self._dtype = dtype
        lanes = len(vector_width(dtype))
        cells_a_layer = _cells_a_layer(partition, busy_rows * dtype.itemsize)
        self.patch = Patch(partition, reach * (grid.shape > 1), lanes, gap, cells_a_layer)
        self.patch.place_in_order()
        self.patch.connect()
        self.length = self.zeros(0).shape[1]

        # Place the rows whose cells are here, and mark the others.
        self.places = np.empty(len(points), np.uint32)
        inside = COMPONENTS * self.length
        low, high = partition.own_box()
        place_unknowns(points, low, high, self.patch.corner, np.append(self.patch.strides, self.length), self.places)
        fixed = points[:, COMPONENT] == FIXED
        foreign = np.flatnonzero((self.places == inside) & ~fixed)
        self.places[foreign] = inside + np.arange(len(foreign))
        self.places[fixed] = inside + len(foreign)
        self._size = inside + len(foreign) + 1

        points = points[foreign].astype(np.int64)
        indices = COMPONENTS * index_of(partition.numbering, points.T[:3] >> 1) + points[:, COMPONENT]
        own = self.patch.places[:, None] + self.length * np.arange(COMPONENTS if ranks.size > 1 else 0, dtype=np.uint32)
        self._halo = Halo(ranks, COMPONENTS * partition.ranges, indices, self.places[foreign], own.ravel())

    def zeros(self, rows: int) -> np.ndarray:
        return aligned_zeros(rows, self.patch.length, self._dtype)

    def buffers(self, count: int) -> np.ndarray:
        return aligned_zeros(count, self._size, self._dtype)

    def by_component(self, buffer: np.ndarray) -> np.ndarray:
        """Return a view of the rows of the patch in a buffer."""
        return buffer[: COMPONENTS * self.length].reshape(COMPONENTS, -1)

    def deliver(self, buffer: np.ndarray) -> np.ndarray:
        """Send the rows in a buffer that was zero to their cells. Return those `by_component`, without ghosts."""
        self._halo.add_to_owners(buffer[None])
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
