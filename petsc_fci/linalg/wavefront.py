"""The order in which a kernel takes its steps on a patch: several for each trip through memory, and on threads."""

from collections.abc import Callable

import numpy as np

from .execution import Execution
from .patch import Patch, Planes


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
