"""The order in which a kernel takes its steps on a patch: several for each trip through memory, and on threads."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from .execution import Execution
from .jit import Kernel
from .patch import Exchange, Patch, Planes
from .simd import aligned_zeros, vector_width

_TASK_FIELDS = 6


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


def _call(compiled: Callable[..., None], arguments: tuple, schedule: np.ndarray) -> None:
    compiled(schedule, *arguments)


class Wavefront:
    """Tiles of lines move along z, each step trailing the one before by the reach in y and z.

    What a step needs is then both up to date and still in cache. A *schedule* is a list of tasks. Each is a step of the
    pass, a plane, the start and the end of a range of its lines, and whether it is the step's first plane or its last
    in a range that moves upwards at that end. A kernel that ``steps_ghosts`` computes half of a step in the outermost
    ghost lines too.

    Attributes
    ----------
    strides, jumps
        Of a line and a plane, and from a point to its neighbours along y and z. A 2D grid has none along y.
    """

    def __init__(self, patch: Patch, point_bytes: int, execution: Execution, steps_ghosts: bool = False) -> None:
        self._patch = patch
        self._execution = execution
        self._compiled: Callable[..., None] | None = None
        self._steps_ghosts = steps_ghosts
        self._tile = patch.tile(point_bytes, execution.threads)
        stages = patch.stages(execution.threads)
        self._stages = [[self._schedule(planes) for planes in stage] for stage in stages if stage]
        self._inner = np.zeros((0, _TASK_FIELDS), np.int64)
        self.threads = len(stages[0])
        if patch.steps == 1 and self.threads == 1 and not steps_ghosts and not patch.has_ghosts[:, 0].any():
            self._inner, self._stages[0][0] = self._inner_and_outer(self._stages[0][0])
        _, line, plane = patch.strides.tolist()
        self.strides = (line, plane)
        self.jumps = (line if patch.reach[1] else 0, plane)

    def run(self, steps: range, exchanges: Sequence[Sequence[Exchange]], kernel: Kernel, *arguments: Any) -> None:
        """Take some steps by ``kernel(schedule, first step, ...)``, in passes of as many as the ghost layers allow.

        Each pass starts with ``exchanges``, of which there is a list for each iterate that may be the latest. The
        kernel and the types of its arguments must be the same in every call.
        """
        self._compiled = compiled = self._compiled or kernel.bound(self._inner, 0, *arguments)
        length = self._patch.steps
        inner = self._inner
        # The last exchange ends after the inner lines. These lists spare a small box most of Python's time.
        before = [[*chain(*earlier), last.start] for *earlier, last in exchanges]
        after = [each[-1].finish for each in exchanges]

        with self._patch.ranks.allocation_free():
            for first in steps[::length]:
                latest = first % len(exchanges)
                for half in before[latest]:
                    half()
                if len(inner):
                    compiled(inner, first, *arguments)
                after[latest]()
                left = steps.stop - first
                for stage in self._stages:
                    schedules = stage if left >= length else [tasks[tasks[:, 0] < left] for tasks in stage]
                    if len(schedules) == 1:
                        compiled(schedules[0], first, *arguments)
                    else:
                        self._execution.each(partial(_call, compiled, (first, *arguments)), schedules)

    def _inner_and_outer(self, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split one step into the lines that read no ghost, and so can be stepped while those travel, and the rest."""
        patch = self._patch
        margins = 2 * patch.reach * patch.has_ghosts
        _, low_y, low_z = patch.low - patch.corner + margins[0]
        _, high_y, high_z = patch.high - patch.corner - margins[1]
        z, first, end = tasks.T[1:4]
        is_inner_plane = (low_z <= z) & (z < high_z)
        inner_first = np.where(is_inner_plane, np.clip(low_y, first, end), end)
        inner_end = np.clip(high_y, inner_first, end)

        def on_lines(first: np.ndarray, end: np.ndarray) -> np.ndarray:
            return np.column_stack([tasks[:, :2], first, end, tasks[:, 4:]])[first < end]

        outer = np.concatenate([on_lines(first, inner_first), on_lines(inner_end, end)])
        return np.ascontiguousarray(on_lines(inner_first, inner_end)), np.ascontiguousarray(outer)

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
        spoilt = np.multiply.outer(self._patch.shrinks[:, 1] * reach_y, t + (not self._steps_ghosts))
        first = np.maximum(top - t * reach_y, first_line + spoilt[0])
        end = np.minimum(top + self._tile - t * reach_y, end_line - spoilt[1])
        bottom = low + t * low_slope
        ceiling = high + t * high_slope
        is_due = (bottom <= z) & (z < ceiling) & (first < end)
        is_first = (z == bottom) & (low_slope > 0)
        is_last = (z == ceiling - 1) & (high_slope > 0)
        return np.stack([column[is_due] for column in (t, z, first, end, is_first, is_last)], axis=1)
