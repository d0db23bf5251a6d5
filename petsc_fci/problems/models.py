"""Wavespeed models that need no file."""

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
        profiles.append(np.convolve((0.1 <= offset) & (offset <= 0.3), gaussian / gaussian.sum())[4:-4])
    profiles[0] = profiles[0][rows]
    return 1 - 0.75 * reduce(np.multiply.outer, profiles)


def layers(shape: Sequence[int]) -> np.ndarray:
    """Return speeds in m/s for six gently dipping layers, from 1500 at the top to 4000. Depth is the first axis."""
    depth, *across = np.ix_(*(np.linspace(0, 1, length) for length in shape))
    level = depth + sum(0.04 * np.sin(2 * np.pi * position) for position in across)
    return 1500.0 + 500 * np.clip(np.floor(6 * level), 0, 5)


def salt_dome(shape: Sequence[int]) -> np.ndarray:
    """Return speeds in m/s for a synthetic salt dome: water at 1500, sediments that stiffen with depth, salt at 4500."""
    depth, *across = np.ix_(*(np.linspace(0, 1, length, dtype=np.float32) for length in shape))
    radius = np.sqrt(sum(((position - 0.5) * (1 + 0.25 * k)) ** 2 for k, position in enumerate(across)))
    uplift = depth + 0.12 * depth * np.exp(-((radius / 0.3) ** 2))
    speed = np.where(depth < 0.06, 1500, 1650 + 1900 * np.floor(14 * uplift) / 14).astype(np.float32)
    cap = (radius / 0.27) ** 2 + ((depth - 0.36 - 0.15 * (across[0] - 0.5)) / 0.13) ** 2 < 1
    stem = (depth > 0.36) & (radius < 0.07 + 0.5 * (depth - 0.55) ** 2)
    speed[cap | stem | (depth > 0.93)] = 4500
    return speed
