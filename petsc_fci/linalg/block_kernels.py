"""A product with several vectors at once, on a matrix as the host stores it."""

import numpy as np

from .jit import kernel
from .row_kernels import Rows
from .simd import add, fma, load, splat, store, times_i, width_of

LANES = 8  # Complex vectors that share each entry. The sums of more would not stay in the registers of AVX2.
_WIDTH = width_of(2 * LANES)


@kernel
def interleave(xs: np.ndarray, field: np.ndarray) -> None:
    """Copy each of up to `LANES` vectors into a column of the field."""
    for i in range(xs.shape[1]):
        for lane in range(len(xs)):
            field[i, lane] = xs[lane, i]


@kernel
def multiply_block(rows: Rows, field: np.ndarray, sums: np.ndarray, ys: np.ndarray) -> None:
    """``ys[k] <- A field[:, k]``, for the real view of a field with its ghosts. ``sums`` has room for one row of it."""
    own, far, _ = rows
    size = ys.shape[1]
    zero = splat(0.0, _WIDTH)
    for i in range(size):
        real = imag = zero
        for block, first in ((own, 0), (far, size)):
            for k in range(np.uint64(block.starts[i]), np.uint64(block.starts[i + 1])):
                known = load(field, (first + block.columns[k]) * len(_WIDTH), _WIDTH)
                real = fma(splat(block.values[k].real, _WIDTH), known, real)
                imag = fma(splat(block.values[k].imag, _WIDTH), known, imag)
        store(sums, 0, add(real, times_i(imag)))
        for lane in range(len(ys)):
            ys[lane, i] = complex(sums[2 * lane], sums[2 * lane + 1])
