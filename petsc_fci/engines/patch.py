"""A rank's part of a grid, padded for the stencil kernel, and the exchange of its ghost layers."""

import numpy as np

from ..analysis.grids import Stencil
from ..kernels.pointwise import rotate
from ..linalg.halo import Halo
from ..linalg.matrix import Matrix

STEPS_A_PASS = 32


class Patch:
    """The own points, ghost layers deep enough for ``steps`` steps, and zero padding around them.

    Along a periodic axis the ghost layers go on beyond the grid, as images of its other end.
    """

    def __init__(self, matrix: Matrix, stencil: Stencil, lanes: int) -> None:
        ranks, shape, numbering, periodic = matrix.ranks, stencil.shape, stencil.numbering, stencil.phases != 0
        self._matrix, self._stencil = matrix, stencil
        self.reach = np.abs(stencil.moves).max(axis=0)
        if len(numbering.firsts) > 1:
            low, high = numbering.origins[ranks.rank], numbering.origins[ranks.rank] + numbering.sizes[ranks.rank]
        else:
            plane, end = shape[0] * shape[1], matrix.first + matrix.local_size
            low, high = np.array([0, 0, matrix.first // plane]), np.array([shape[0], shape[1], -(-end // plane)])
        cut = ((high - low < shape) | periodic) & (self.reach > 0) & (matrix.local_size > 0)
        # Ghost layers are computed twice. Those along z shrink with every step, and cost half as much.
        thinnest = ranks.min(((high - low) / [20, 20, 8])[cut] / self.reach[cut])
        self.steps = int(max(1, min(STEPS_A_PASS, thinnest)))
        self.low, self.high = low - self.steps * self.reach, high + self.steps * self.reach
        self.low, self.high = np.where(periodic, [self.low, self.high], np.clip([self.low, self.high], 0, shape))
        self.shrinks = bool(self.low[2] > 0 or periodic[2]), bool(self.high[2] < shape[2] or periodic[2])
        padding = np.array([0, self.reach[1], self.reach[2] + 1])
        self.corner, extent = self.low - padding, self.high - self.low + 2 * padding
        line = -(-(extent[0] + self.reach[0]) // lanes) * lanes
        self.strides, self.shape = np.array([1, line, line * extent[1]]), (int(extent[2]), int(extent[1]), int(line))
        self.length = int(self.strides[2] * extent[2])
        self.places = np.empty(matrix.local_size, np.uint32)

    def connect(self) -> None:
        """Plan the exchange, once `places` has been filled in."""
        indices, places, phases = self._ghosts()
        self._halo = Halo(self._matrix.ranks, self._matrix.ranges, indices, places, self.places, padded=True)
        self._images = places[phases != 1].astype(np.uint32), phases[phases != 1]

    def _ghosts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the global index, the place and the phase of every point here that is not this rank's own."""
        stencil, first, end = self._stencil, self._matrix.first, self._matrix.first + self._matrix.local_size
        found = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, complex))]
        laps, points = zip(
            *(np.divmod(np.arange(*ends), n) for *ends, n in zip(self.low, self.high, stencil.shape, strict=True)),
            strict=True,
        )
        turns = [
            np.where(lap == 0, 1, (phase or 1 + 0j) ** lap) for lap, phase in zip(laps, stencil.phases, strict=True)
        ]
        for start, origin, size in zip(*stencil.numbering, strict=True):
            x, y, planes = (
                np.flatnonzero((o <= at) & (at < o + n)) for at, o, n in zip(points, origin, size, strict=True)
            )
            y, wraps = y[:, None], (laps[1][y, None] != 0) | (laps[0][x] != 0)
            for z in planes if wraps.size else ():
                plane = start + (points[2][z] - origin[2]) * size[1] * size[0]
                if plane < first or plane + size[1] * size[0] > end or laps[2][z] or wraps.any():
                    index = plane + (points[1][y] - origin[1]) * size[0] + points[0][x] - origin[0]
                    place = x + y * self.strides[1] + z * self.strides[2] + (self.low - self.corner) @ self.strides
                    foreign = (index < first) | (index >= end) | wraps | (laps[2][z] != 0)
                    found.append((index[foreign], place[foreign], (turns[0][x] * turns[1][y] * turns[2][z])[foreign]))
        indices, places, phases = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(places, kind="stable")
        return indices[order], places[order], phases[order]

    def exchange(self, fields: np.ndarray) -> None:
        """Update the ghosts of each row, as of a coefficient, which is the same in every image."""
        self._halo.exchange(fields)

    def exchange_waves(self, fields: np.ndarray, pairs: list[tuple[int, int]]) -> None:
        """Update the ghosts of each row, and give images their Bloch phase. ``pairs`` of rows make complex fields."""
        self._halo.exchange(fields)
        if len(self._images[0]) and not pairs:  # One real field, and phases of -1.
            fields[:, self._images[0]] *= -1
        for real, imag in pairs if len(self._images[0]) else ():
            rotate(fields[real], fields[imag], *self._images)

    def stages(self, threads: int) -> list[list[tuple[int, int, int, int]]]:
        """Return ranges of planes for the kernel: trapezoids that can run at once, and then the wedges between them."""
        reach, low, high = int(self.reach[2]), int(self.low[2] - self.corner[2]), int(self.high[2] - self.corner[2])
        count = max(1, min(threads, (high - low) // (2 * max(reach, 1) * (self.steps + 1))))
        cuts = np.linspace(low, high, count + 1).astype(int).tolist()
        slopes = [reach * self.shrinks[0], *[reach] * (count - 1), reach * self.shrinks[1]]
        bodies = [(cuts[k] + slopes[k], slopes[k], cuts[k + 1] - slopes[k + 1], -slopes[k + 1]) for k in range(count)]
        return [bodies, [(cut - reach, -reach, cut + reach, reach) for cut in cuts[1:-1]]]
