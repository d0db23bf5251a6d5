"""Matrices that take the samples along an axis to other positions, and their action on an array."""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np
import scipy.sparse as sp

# Kaiser's window that interpolates to 0.2% from four points per wavelength.
_INTERPOLATION_RADIUS = 4
_INTERPOLATION_BETA = 6.3

# The window for filtering a medium. It is wider, so that its spectrum falls more sharply.
_FILTER_RADIUS = 6
_FILTER_BETA = 4.5

# A kernel is integrated by the midpoint rule, with at least so many points in half a step and in a sample's spacing.
_POINTS_PER_HALF_STEP = 4
_POINTS_PER_SAMPLE = 4


class Kernel(Enum):
    """The tent interpolates, or averages over two steps, and the box over one.

    Both weaken reflections, which the sinc does not: it keeps all of the medium that a wave on the grid can scatter
    from.
    """

    TENT = auto()
    BOX = auto()
    SINC = auto()


def reached_samples(matrix: np.ndarray) -> np.ndarray:
    """Return the indices of the columns that are not zero."""
    return np.flatnonzero(matrix.any(axis=0))


def _reached_span(matrix: np.ndarray) -> slice:
    reached = reached_samples(matrix)
    return slice(reached[0], reached[-1] + 1) if len(reached) else slice(0)


def contract(array: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply one matrix along each axis, reading only the part of the array that they reach."""
    spans = tuple(_reached_span(matrix) for matrix in matrices)
    array = array[spans]
    for matrix, span in zip(matrices, spans, strict=True):
        array = np.tensordot(array, matrix[:, span], (0, 1))
    return array


def windowed_sinc(
    x: np.ndarray, radius: float = _INTERPOLATION_RADIUS, beta: float = _INTERPOLATION_BETA
) -> np.ndarray:
    """Return the sinc under Kaiser's window."""
    near = np.abs(x) < radius
    window = np.i0(beta * np.sqrt(1 - (x[near] / radius) ** 2))
    weights = np.zeros(x.shape)
    weights[near] = np.sinc(x[near]) * window / np.i0(beta)
    return weights


def _quadrature(kernel: Kernel, step: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the points, in steps from its centre, and the weights that integrate against the box or the sinc."""
    per_half_step = max(_POINTS_PER_HALF_STEP, _POINTS_PER_SAMPLE / 2 * step / spacing)
    per_step = 2 * int(np.ceil(per_half_step))
    width = 2 * _FILTER_RADIUS if kernel is Kernel.SINC else 1
    offsets = (np.arange(per_step * width) + 0.5) / per_step - width / 2
    weights = windowed_sinc(offsets, _FILTER_RADIUS, _FILTER_BETA) if kernel is Kernel.SINC else np.ones(per_step)
    return offsets, weights / weights.sum()


def averaging(
    positions: np.ndarray, step: float, count: int, spacing: float, mirrored: bool, kernel: Kernel
) -> np.ndarray:
    """Return the matrix from an axis's samples to positions a ``step`` apart. The medium goes on beyond its ends."""
    end = (count - 1) * spacing

    def folded(points: np.ndarray) -> np.ndarray:
        return np.clip(np.abs(points) if mirrored else points, 0, end)

    if kernel is Kernel.TENT:
        distances = np.abs(folded(positions)[:, None] - spacing * np.arange(count))
        tent = np.maximum(1 - distances / max(spacing, step), 0)
        return tent / tent.sum(axis=1, keepdims=True)

    # Each quadrature point interpolates linearly between the two samples around it.
    offsets, weights = _quadrature(kernel, step, spacing)
    points = folded(positions[:, None] + step * offsets) / spacing
    below = np.minimum(points.astype(int), count - 2)
    above = below + 1
    shares = np.array([above - points, points - below]) * weights
    rows = np.indices(points.shape)[0]
    coordinates = (np.ravel([rows, rows]), np.ravel([below, above]))
    return sp.coo_matrix((shares.ravel(), coordinates), (len(positions), count)).toarray()
