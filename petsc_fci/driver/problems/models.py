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


def salt_section(shape: tuple[int, int]) -> np.ndarray:
    """Return speeds in m/s: water, sediments in tilted layers, and a lens of salt."""
    depth, x = np.ix_(*(np.linspace(0, 1, length) for length in shape))
    sea_floor, layers = 0.12, 9
    sediments = 1700 + 1800 * np.floor(layers * (depth + 0.15 * (x - 0.5) * depth)) / layers
    in_salt = np.hypot((x - 0.6) / 0.2, (depth - 0.55 - 0.3 * (x - 0.6)) / 0.14) < 1
    return np.where(depth < sea_floor, 1500, np.where(in_salt, 4500, sediments))
