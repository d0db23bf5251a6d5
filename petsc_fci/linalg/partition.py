"""How a grid is numbered and shared out among the ranks, and the move from the host's split to one in boxes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .collectives import Collectives
from .grid_kernels import Numbering
from .halo import Halo
from .simd import vector_width

Shape = tuple[int, int, int]

# The time of a step on a rank, in that of one of its points.
_GHOST_TIME = 4  # It is copied three times, and thin boxes cannot take several steps a pass.
_MESSAGE_TIME = 2000
_WORTH_MOVING = 1.15  # The host's split is kept unless its steps take this many times as long as those in boxes.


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


def index_of(numbering: Numbering, coordinates: Any) -> np.ndarray:
    """Return the global index of each point, given its x, y and z in three arrays that broadcast together."""
    firsts, origins, sizes = numbering
    box = index = 0
    for axis in (2, 1, 0):  # The boxes form a grid too, with x fastest.
        cuts, first_boxes = np.unique(origins[:, axis], return_index=True)
        along = np.searchsorted(cuts[1:], coordinates[axis], side="right")
        box = box * len(cuts) + along
        index = index * sizes[first_boxes, axis][along] + (coordinates[axis] - cuts[along])
    return firsts[box] + index


def shape_of(numbering: Numbering) -> np.ndarray:
    return (numbering.origins + numbering.sizes).max(axis=0)


def _step_times(sizes: np.ndarray, counts: np.ndarray, reach: int) -> np.ndarray:
    """Return the time of a step on boxes of some sizes, if there are so many along each axis. Both come as rows."""
    lanes = len(vector_width(np.float32))
    neighbours = np.minimum(counts - 1, 2)
    line = np.ceil((sizes[:, 0] + reach * (1 + neighbours[:, 0])) / lanes) * lanes
    ghosts = reach * (neighbours * sizes.prod(axis=1, keepdims=True) / sizes).sum(axis=1)
    messages = (neighbours * np.ceil(reach / sizes)).sum(axis=1)
    return line * sizes[:, 1] * sizes[:, 2] + _GHOST_TIME * ghosts + _MESSAGE_TIME * messages


def _quickest_counts(ranks: int, shape: np.ndarray, reach: int) -> np.ndarray:
    """Return the number of boxes along each axis."""
    nx, ny, nz = np.maximum(shape // reach, 1).tolist()
    counts = np.array(
        [
            (x, y, z)
            for x in range(1, min(nx, ranks) + 1)
            for y in range(1, min(ny, ranks // x) + 1)
            for z in range(1, min(nz, ranks // (x * y)) + 1)
        ]
    )
    return counts[_step_times(np.ceil(shape / counts), counts, reach).argmin()]


class Partition(NamedTuple):
    """A numbered grid, the first index of each rank and the size, and the ``phases`` of the axes.

    The phase of an axis is its Bloch factor: 1 if it is plainly periodic, and 0 if it is not periodic.
    """

    ranks: Collectives
    ranges: np.ndarray
    numbering: Numbering
    phases: np.ndarray

    @classmethod
    def in_boxes(cls, ranks: Collectives, shape: np.ndarray, phases: np.ndarray, reach: int) -> "Partition":
        """Cut a grid so that a step is quickest. On a small one that leaves some ranks without points."""
        counts = _quickest_counts(ranks.size, shape, reach)
        cuts = [np.arange(count + 1) * length // count for count, length in zip(counts, shape, strict=True)]
        origins, sizes = (
            np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
            for lines in ([each[:-1] for each in cuts], [np.diff(each) for each in cuts])
        )
        ends = np.cumsum(sizes.prod(axis=1))
        ranges = np.concatenate([[0], ends, np.full(ranks.size - len(ends), ends[-1])])
        return cls(ranks, ranges, Numbering(ranges[: len(ends)].copy(), origins, sizes), phases)

    @property
    def shape(self) -> np.ndarray:
        return shape_of(self.numbering)

    @property
    def own_range(self) -> tuple[int, int]:
        return int(self.ranges[self.ranks.rank]), int(self.ranges[self.ranks.rank + 1])

    def own_box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners of a box around this rank's points: its own of a DMDA, or else whole planes."""
        firsts, origins, sizes = self.numbering
        if 1 < len(firsts) > self.ranks.rank:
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

    def step_time(self, reach: int) -> float:
        """Return the time of a step on the busiest rank, in that of one point."""
        low, high = self.own_box()
        sizes = np.maximum(high - low, 1)[None]
        counts = 1 + (low > 0) + (high < self.shape)
        return self.ranks.max(_step_times(sizes, counts[None], reach))

    def own_indices(self, numbering: Numbering) -> np.ndarray:
        """Return the index that each own point has in another numbering."""
        low, high = self.own_box()
        z, y, x = np.ogrid[low[2] : high[2], low[1] : high[1], low[0] : high[0]]
        box = index_of(numbering, (x, y, z))
        return box.ravel()[self.own_part(box)]

    def outer(self, operation: np.ufunc, lines: dict[int, np.ndarray], dtype: Any) -> np.ndarray:
        """Return for each own point the sum or the product of values that are given along some axes."""
        low, high = self.own_box()
        x, y, z = (
            lines.get(axis, np.full(length, operation.identity))[low[axis] : high[axis]].astype(dtype)
            for axis, length in enumerate(self.shape)
        )
        box = operation.outer(z, operation.outer(y, x))
        return box.ravel()[self.own_part(box)]


class Rearrangement:
    """The ``partition`` in which a kernel of some reach steps a grid, and the copies from and to the host's rows."""

    def __init__(self, host: Partition, reach: int) -> None:
        ranks = host.ranks
        self.partition = host
        self._host_size = len(range(*host.own_range))
        self._halo = None
        if ranks.size == 1:
            return
        boxes = Partition.in_boxes(ranks, host.shape, host.phases, reach)
        if host.step_time(reach) > _WORTH_MOVING * boxes.step_time(reach):
            self.partition = boxes
            indices = boxes.own_indices(host.numbering)
            self._halo = Halo(ranks, host.ranges, indices, np.arange(len(indices)))

    @property
    def moves(self) -> bool:
        return self._halo is not None

    def to_boxes(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each point of the `partition`. If nothing `moves`, that is the array itself."""
        return self._copied(values, len(range(*self.partition.own_range)), backwards=False)

    def to_host(self, values: np.ndarray) -> np.ndarray:
        return self._copied(values, self._host_size, backwards=True)

    @contextmanager
    def in_boxes(self, block: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
        """Lend some of the host's vectors in the `partition`, and copy them back."""
        moved = [self.to_boxes(f) for f in block]
        yield moved
        for f, values in zip(block, moved, strict=True) if self.moves else ():
            f[:] = self.to_host(values)

    def _copied(self, values: np.ndarray, size: int, backwards: bool) -> np.ndarray:
        if self._halo is None:
            return values
        copy = np.empty((1, size), values.dtype)
        channel = (self._halo.reverse_channel if backwards else self._halo.channel)(copy)
        channel.start(np.ascontiguousarray(values)[None])
        channel.finish(copy)
        return copy[0]
