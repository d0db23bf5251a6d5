"""What the sums of the rows say, each in one pass: which are Dirichlet conditions, and where Gershgorin's discs lie."""

import numpy as np

from ..linalg.jit import kernel
from ..linalg.row_kernels import RowSums, magnitude, row_factor


@kernel
def mark_pinned(sums: RowSums, imag_sizes: np.ndarray, share: float, pinned: np.ndarray) -> tuple[float, float]:
    """Mark the rows whose other entries are at most a share of the diagonal.

    Return the largest size of a row, which is infinite if one is not finite, and the first that is zero, or infinity.
    """
    largest = 0.0
    first_zero = np.inf
    for i in range(len(pinned)):
        pivot = magnitude(sums.diagonal[i])
        others = sums.real_abs[i] + row_factor(imag_sizes, i)
        pinned[i] = others <= share * pivot
        size = pivot + others
        largest = max(largest, size if size < np.inf else np.inf)
        if size == 0:
            first_zero = min(first_zero, i)
    return largest, first_zero


@kernel
def disc_range(sums: RowSums, factors: np.ndarray) -> tuple[float, float, float]:
    """Return the ends of the discs of the scaled rows, and twice the most that is positive off a diagonal."""
    low = np.inf
    high = positive = -np.inf
    for i in range(len(sums.real)):
        factor = row_factor(factors, i)
        centre = sums.diagonal[i].real * factor
        radius = sums.real_abs[i] * abs(factor)
        low = min(low, centre - radius)
        high = max(high, centre + radius)
        positive = max(positive, sums.real[i] * factor + radius)
    return low, high, positive
