"""What the kernels of all grids share: the point of an index, and the filter of a PML.

Triples are ordered (x, y, z), with x fastest. A 2D grid has one point in y.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .jit import inlined, kernel
from .simd import Width, add, load, mul, store, sub

Triple: TypeAlias = tuple[int, int, int]


class Numbering(NamedTuple):
    """Boxes of a grid, numbered one after another and each in natural order: one box, or a DMDA's for each rank."""

    firsts: np.ndarray
    origins: np.ndarray
    sizes: np.ndarray


@kernel
def box_of(firsts: np.ndarray, index: int) -> int:
    """Return the box that holds a global index, by bisection."""
    low = 0
    high = len(firsts)
    while high - low > 1:
        middle = (low + high) // 2
        if firsts[middle] <= index:
            low = middle
        else:
            high = middle
    return low


@kernel
def locate(numbering: Numbering, index: int) -> Triple:
    """Return the grid point of a global index."""
    firsts, origins, sizes = numbering
    box = box_of(firsts, index)
    rest, x = divmod(index - firsts[box], sizes[box, 0])
    z, y = divmod(rest, sizes[box, 1])
    return x + origins[box, 0], y + origins[box, 1], z + origins[box, 2]


@inlined
def filtered(scaled: Any, a: Any, fields: np.ndarray, state: int, width: Width) -> Any:
    """Return the output of a one-pole filter, given its input times ``b``, and advance its state."""
    out = add(scaled, load(fields, state, width))
    store(fields, state, sub(mul(a, out), scaled))
    return out
