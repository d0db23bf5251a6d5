"""The storage of a leapfrog recurrence's coefficients on a padded grid.

Each row has a value for every point, and is zero on the padding, so lines run together and need no boundary case.

    CONSTANT            memory, diagonal, the factor of a constant stencil
    BANDS               memory, diagonal, real bands
    COMPLEX, VISCOUS    memory, diagonal, real bands, imaginary diagonal, imaginary bands
"""

from typing import NamedTuple

import numpy as np

from ...linalg.jit import inlined
from ...linalg.simd import Width

# The forms of the coefficients. The kernel gets a tuple of this length, and so is compiled for one.
CONSTANT = 1
BANDS = 2
COMPLEX = 3
VISCOUS = 4

MEMORY_ROW = 0
DIAGONAL_ROW = 1
FACTOR_ROW = 2
FIRST_BAND_ROW = 2


@inlined
def imag_diagonal_row(bands: int) -> int:
    """Return the row of the imaginary diagonal, which is the first after the real ones."""
    return FIRST_BAND_ROW + bands


@inlined
def first_imag_band_row(bands: int) -> int:
    return imag_diagonal_row(bands) + 1


def row_count(form: int, bands: int) -> int:
    if form == CONSTANT:
        return FACTOR_ROW + 1
    if form == BANDS:
        return FIRST_BAND_ROW + bands
    return first_imag_band_row(bands) + bands


class Coefficients(NamedTuple):
    """The rows, as the kernel reads them. Bands are stored a vector of points at a time, to come as one stream.

    ``jumps`` are the offsets of the bands, and ``weights`` those of a constant stencil. Tuples unroll.
    ``lossy`` says for each vector of points whether its imaginary bands hold anything.
    """

    values: np.ndarray
    jumps: tuple | np.ndarray
    weights: tuple | np.ndarray
    lossy: np.ndarray


@inlined
def value_strides(values: np.ndarray, form: int, width: Width) -> tuple[int, int]:
    """Return how far apart `Coefficients.values` has successive rows, and successive points."""
    if form == CONSTANT:
        return values.shape[1], 1
    return len(width), values.shape[1] // len(width)
