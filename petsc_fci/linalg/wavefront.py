"""The order in which a kernel takes its steps on a patch: several for each trip through memory, and on threads."""

from collections.abc import Callable

import numpy as np

from .execution import Execution
from .patch import Patch, Planes
from .simd import aligned_zeros, vector_width


class LineTables:
    """``tables`` is by axis, row and index of the patch, and zero on its padding. Along y and z a value fills a vector.

    ``flags`` has bits for each vector of points in an array from `aligned_zeros`.
    """

    def __init__(self, patch: Patch, rows: int, dtype: np.dtype) -> None:
        self._patch = patch
        self._lanes = len(vector_width(dtype))
        nz, ny, line = patch.shape
        self.tables = aligned_zeros(3 * rows, max(line, self._lanes * max(ny, nz)), dtype).reshape(3, rows, -1)
        self.flags = np.zeros(aligned_zeros(0, patch.length, dtype).shape[1] // self._lanes, np.uint16)

    def store(self, axis: int, first_row: int, values: np.ndarray) -> None:
        """Take some rows, with a value for each point of the grid along an axis."""
        points, present = self._patch.positions(axis)
        values = np.repeat(values[:, points] * present, self._lanes if axis else 1, axis=1)
        self.tables[axis, first_row : first_row + len(values), : values.shape[1]] = values

    def flag(self, axis: int, bit: int, marked: np.ndarray, padding: bool = False) -> None:
        """Set a bit for all vectors that have a point which is marked along an axis, or if asked any ``padding``."""
        points, present = self._patch.positions(axis)
        marked = np.where(present, marked[points], padding)
        if axis == 0:
            marked = marked.reshape(-1, self._lanes).any(axis=1)
        nz, ny, line = self._patch.shape
        by_place = self.flags[: self._patch.length // self._lanes].reshape(nz, ny, line // self._lanes)
        by_place.swapaxes(0, 2 - axis)[marked] |= 1 << bit


class Wavefront:
    """Tiles of lines move along z, each step trailing the one before by the reach in y and z.

    What a step needs is then both up to date and still in cache. A *schedule* is a list of tasks, each of which is a
    step, a plane, the start and the end of a range of its lines, and whether it is the step's first plane or its last
    in a range that moves upwards at that end.

    Attributes
    ----------
    strides, jumps
        Of a line and a plane, and from a point to its neighbours along y and z. A 2D grid has none along y.
    """

    def __init__(self, patch: Patch, point_bytes: int, execution: Execution) -> None:
        self._patch = patch
        self._execution = execution
        self._tile = patch.tile(point_bytes, execution.threads)
        self._stages = patch.stages(execution.threads)
        self._schedules: dict[Planes, np.ndarray] = {}
        self.threads = len(self._stages[0])
        _, line, plane = patch.strides.tolist()
        self.strides = (line, plane)
        self.jumps = (line if patch.reach[1] else 0, plane)

    def run(self, steps: range, exchange: Callable[[int], None], kernel: Callable[[np.ndarray], None]) -> None:
        """Take some steps, in passes of as many as the ghost layers allow. Each starts with their ``exchange``."""
        with self._patch.ranks.allocation_free():
            for start in steps[:: self._patch.steps]:
                exchange(start)
                for stage in self._stages:
                    self._execution.each(kernel, [self._tasks(planes, start, steps.stop) for planes in stage])

    def _tasks(self, planes: Planes, start: int, stop: int) -> np.ndarray:
        if planes not in self._schedules:
            self._schedules[planes] = self._schedule(planes)
        tasks = self._schedules[planes]
        tasks = tasks.copy() if stop - start >= self._patch.steps else tasks[tasks[:, 0] < stop - start]
        tasks[:, 0] += start
        return tasks

    def _schedule(self, planes: Planes) -> np.ndarray:
        """Return a pass. Step ``t`` covers the planes from ``low + t low_slope`` up to ``high + t high_slope``."""
        low, low_slope, high, high_slope = planes
        _, reach_y, reach_z = self._patch.reach.tolist()
        first_line, end_line = self._patch.lines
        last = self._patch.steps - 1
        top, front, t = np.meshgrid(
            np.arange(first_line, end_line + reach_y * last, self._tile),
            np.arange(low, high + (high_slope + reach_z) * last),
            np.arange(last + 1),
            indexing="ij",
        )
        z = front - t * reach_z
        first = np.maximum(top - t * reach_y, first_line)
        end = np.minimum(top + self._tile - t * reach_y, end_line)
        bottom = low + t * low_slope
        ceiling = high + t * high_slope
        is_due = (bottom <= z) & (z < ceiling) & (first < end)
        is_first = (z == bottom) & (low_slope > 0)
        is_last = (z == ceiling - 1) & (high_slope > 0)
        return np.stack([column[is_due] for column in (t, z, first, end, is_first, is_last)], axis=1)
