"""How the points of a grid are numbered, and shared out among the ranks."""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .collectives import Collectives
from .grid_kernels import Numbering

Shape = tuple[int, int, int]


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
