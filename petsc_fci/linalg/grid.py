"""The one record of a grid, for all methods, and what a host can tell of it."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..runtime import Mat
from .collectives import Collectives
from .grid_kernels import Numbering
from .partition import Partition, index_of, shape_of
from .staggered_kernels import COMPONENT, Staggering, locate_unknowns

SOLID = 3  # The dimension of a grid that is not flat.


def points_of(staggering: Staggering, indices: np.ndarray) -> np.ndarray:
    points = np.empty((len(indices), COMPONENT + 1), np.int16)
    locate_unknowns(staggering, indices, points)
    return points


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the unknowns of a matrix lie. Triples are ordered (x, y, z), and a 2D grid has one cell in y.

    Attributes
    ----------
    numbering
        That of the cells: one box for all ranks, or a box for each. A scalar grid has one unknown in each.
    phases
        The Bloch factor of each axis: 1 if it is plainly periodic, and 0 if it is not periodic.
    staggering
        The numbering of the unknowns, if each cell has one for each axis.
    stretching
        The complex length of a cell, by axis and half cell, once a method has read it. A PML gives it a phase.
    """

    numbering: Numbering
    phases: np.ndarray
    staggering: Staggering | None = None
    stretching: np.ndarray = field(default_factory=lambda: np.zeros((3, 0), complex))

    @classmethod
    def staggered(cls, staggering: Staggering, is_periodic: np.ndarray) -> "Grid":
        """Each unknown belongs to the cell that starts at the node before it. So a last node counts as a cell."""
        lows = staggering.lows
        highs = staggering.highs.max(axis=0)
        shape = np.where(is_periodic, highs - lows[0], highs + 1) // 2
        corners = lows >> 1
        ends = np.empty_like(corners)
        for axis in range(3):
            cuts = np.append(np.unique(corners[:, axis]), shape[axis])
            ends[:, axis] = cuts[np.searchsorted(cuts, corners[:, axis], side="right")]
        counts = (ends - corners).prod(axis=1)
        return cls(Numbering(np.cumsum(counts) - counts, corners, ends - corners), is_periodic + 0j, staggering)

    @property
    def shape(self) -> np.ndarray:
        return shape_of(self.numbering)

    @property
    def axes(self) -> np.ndarray:
        """Those along which it has more than one cell."""
        return np.flatnonzero(self.shape > 1)

    @property
    def components(self) -> int:
        return 1 if self.staggering is None else len(self.axes)

    @property
    def periods(self) -> np.ndarray:
        """That of each axis in half cells, or 0."""
        return 2 * self.shape * (self.phases != 0)

    @property
    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """The first position along each axis of a staggered grid, and the end."""
        assert self.staggering is not None
        lows = self.staggering.lows[0]
        firsts = lows * (self.phases == 0)
        return firsts, firsts + self.staggering.highs.max(axis=0) - lows

    @property
    def is_stretched(self) -> bool:
        return bool(self.stretching.imag.any())

    def partition_of_cells(self, ranks: Collectives, reach: int) -> Partition:
        """Keep the host's boxes, or else cut the grid for a kernel of some reach."""
        if len(self.numbering.firsts) == 1:
            return Partition.in_boxes(ranks, self.shape, self.phases, reach)
        return Partition(ranks, np.append(self.numbering.firsts, self.shape.prod()), self.numbering, self.phases)

    def rows_of_slab(self, slab: int, slabs: int, size: int) -> np.ndarray:
        """Return those of all ``size`` rows that lie in one of some slabs along z, cell by cell with x fastest."""
        nx, ny, nz = self.shape
        low, high = nz * slab // slabs, nz * (slab + 1) // slabs
        if self.staggering is None:
            return index_of(self.numbering, np.ogrid[low:high, :ny, :nx][::-1]).ravel()
        rows, keys = [], []
        for first, end in pairwise([*self.staggering.firsts, size]):
            *positions, components = points_of(self.staggering, np.arange(first, end)).T.astype(int)
            x, y, z = (np.array(positions) - self.staggering.lows[0][:, None]) >> 1
            is_inside = (low <= z) & (z < high)
            rows.append(first + np.flatnonzero(is_inside))
            keys.append(np.array([components, x, y, z])[:, is_inside])
        return np.concatenate(rows)[np.lexsort(np.concatenate(keys, axis=1))]

    def __str__(self) -> str:
        return f"grid {' x '.join(map(str, self.shape[self.axes]))}"


class HostBoxes(NamedTuple):
    """The first position and the number of positions of each rank's box of a DM, in half cells."""

    origins: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, mat: Mat, ranks: Collectives) -> "HostBoxes | None":
        """Return those of the DMDA or the DMStag that made a Mat. They are only a guess, to be tried on its rows."""
        dm = mat.getDM()
        if not (dm and dm.getType() in ("da", "stag") and dm.getDimension() > 1):
            return None
        corner, cells, *last_nodes = dm.getCorners()
        if ranks.total(np.array(corner, int) + np.array(cells) - 1).min() == 0:  # An axis has just one point.
            return None
        box = 2 * np.array([corner, cells])
        box[1] += last_nodes[0] if last_nodes else 0
        if dm.getDimension() < SOLID:
            box = np.insert(box, 1, [0, 1], axis=1)
        return cls(*np.array(ranks.gather(box), np.int64).swapaxes(0, 1))

    def numberings(self, ranges: np.ndarray) -> list[Numbering]:
        """Return the numbering of a scalar grid if each rank has as many rows as its box has nodes, and else none."""
        nodes = (self.sizes + 1) // 2
        fits = np.array_equal(nodes.prod(axis=1), np.diff(ranges))
        return [Numbering(ranges[:-1].copy(), self.origins // 2, nodes)] if fits else []
