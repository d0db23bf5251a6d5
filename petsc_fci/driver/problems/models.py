"""The paper's wavespeed model."""

from collections.abc import Sequence
from functools import reduce

import numpy as np


def eight_boxes(shape: Sequence[int], rows: slice = slice(None)) -> np.ndarray:
    """Return ``(c_min / c)**2`` of the paper's test, for a slice of the first axis.

    The speed doubles in the boxes whose coordinates all lie in 0.2-0.4 or 0.6-0.8 of the domain. The result is
    smoothed by a Gaussian of one grid point.
    """
    gaussian = np.exp(-0.5 * np.arange(-4, 5) ** 2)
    profiles = []
    for length in shape:
        offset = np.abs((np.arange(length) + 0.5) / length - 0.5)
        profiles.append(np.convolve((offset >= 0.1) & (offset <= 0.3), gaussian / gaussian.sum())[4:-4])
    profiles[0] = profiles[0][rows]
    return 1 - 0.75 * reduce(np.multiply.outer, profiles)
