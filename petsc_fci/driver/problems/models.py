"""The paper's wavespeed model."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

# Where the boxes start and end along each axis, as distances from the middle in fractions of the domain.
_BOX_START = 0.1
_BOX_END = 0.3
_BOX_SLOWNESS = 0.25  # Squared, for twice the speed.
_GAUSSIAN_REACH = 4  # Standard deviations, and so grid points, at which the smoothing is cut off.


def eight_boxes(shape: Sequence[int], rows: slice = slice(None)) -> np.ndarray:
    """Return ``(c_min / c)**2`` of the paper's test, for a slice of the first axis.

    The speed doubles in the boxes whose coordinates all lie in 0.2-0.4 or 0.6-0.8 of the domain. The result is
    smoothed by a Gaussian of one grid point.
    """
    gaussian = np.exp(-0.5 * np.arange(-_GAUSSIAN_REACH, _GAUSSIAN_REACH + 1) ** 2)
    gaussian /= gaussian.sum()
    profiles = []
    for length in shape:
        from_middle = np.abs((np.arange(length) + 0.5) / length - 0.5)
        in_box = (from_middle >= _BOX_START) & (from_middle <= _BOX_END)
        smoothed = np.convolve(in_box, gaussian)
        profiles.append(smoothed[_GAUSSIAN_REACH:-_GAUSSIAN_REACH])
    profiles[0] = profiles[0][rows]
    return 1 - (1 - _BOX_SLOWNESS) * reduce(np.multiply.outer, profiles)
