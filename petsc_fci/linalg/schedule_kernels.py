"""The tasks of a `Wavefront` as its kernels read them, and how one thread follows another.

A *task* is a step of the pass, a plane, the start and the end of a range of its lines, and whether the plane is the
step's first in a range that moves upwards. Three more columns say which task of another thread must be done before it,
whether it is done itself, and which tile it belongs to.
"""

from typing import Any

import numpy as np

from .jit import inlined, intrinsic
from .simd import cgutils, data_of, ir, types

STEP = 0
PLANE = 1
AWAITS = 5  # The flat index of a flag, from the start of this thread's tasks, or 0 for none.
IS_DONE = 6
TILE = 7
COLUMNS = 8  # A task fills a cache line.


@intrinsic
def _publish(_: Any, flags: Any, index: Any) -> Any:
    """Set a flag, once all that this thread has written can be seen by the others."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.gep(data_of(context, builder, flags, values[0]), [values[1]])
        builder.store_atomic(ir.IntType(64)(1), address, "release", 8)
        return context.get_dummy_value()

    return types.void(flags, types.intp), build


@intrinsic
def _is_published(_: Any, flags: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.gep(data_of(context, builder, flags, values[0]), [values[1]])
        return builder.load_atomic(address, "acquire", 8)

    return types.int64(flags, types.intp), build


@intrinsic
def _yield_core(_: Any) -> Any:
    """Let another thread run, since there may be more of them than cores."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), "sched_yield")
        return builder.call(function, [])

    return types.int32(), build


@inlined
def next_task(schedule: np.ndarray, k: int) -> tuple[int, int, int, int, int]:
    """Say that the task before this one is done, and wait for the one that it needs."""
    if k:
        _publish(schedule, (k - 1) * COLUMNS + IS_DONE)
    flag = schedule[k, AWAITS]
    while flag and not _is_published(schedule, flag):
        _yield_core()
    return schedule[k, 0], schedule[k, 1], schedule[k, 2], schedule[k, 3], schedule[k, 4]
