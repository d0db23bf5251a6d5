"""A medium in physical units, and its values on another grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Model:
    """Speeds in m/s, depth first, the metres between samples, and any density and quality factor on the same grid.

    Between samples, the coefficients of the wave equation vary linearly.
    """

    speed: np.ndarray
    spacing: tuple[float, ...]
    density: np.ndarray | None = None
    quality: np.ndarray | float | None = None

    @property
    def axes(self) -> list[np.ndarray]:
        return [step * np.arange(length) for step, length in zip(self.spacing, self.speed.shape, strict=True)]

    @property
    def lengths(self) -> np.ndarray:
        return np.array([axis[-1] for axis in self.axes])

    def slowness(self, slowest: float, planes: np.ndarray) -> np.ndarray:
        """Return ``(k / k_max)**2`` at some depths. A wave loses ``pi / Q`` of its logarithm in each wavelength."""
        values = (slowest / self.speed[planes]) ** 2
        if self.quality is None:
            return values
        return (
            values * (1 + 0.5j / (self.quality[planes] if isinstance(self.quality, np.ndarray) else self.quality)) ** 2
        )


def contract(array: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply one matrix along each axis, reading only the part of the array that they reach."""
    reached = [np.flatnonzero(matrix.any(axis=0)) for matrix in matrices]
    spans = tuple(slice(at[0], at[-1] + 1) if len(at) else slice(0) for at in reached)
    array = array[spans]
    for matrix, span in zip(matrices, spans, strict=True):
        array = np.tensordot(array, matrix[:, span], (0, 1))
    return array


def windowed_sinc(x: np.ndarray, radius: float = 4, shape: float = 6.3) -> np.ndarray:
    """Return Kaiser's. By default it interpolates to 0.2% from four points per wavelength."""
    near, weights = np.abs(x) < radius, np.zeros(x.shape)
    weights[near] = np.sinc(x[near]) * np.i0(shape * np.sqrt(1 - (x[near] / radius) ** 2)) / np.i0(shape)
    return weights


def averaging(
    positions: np.ndarray, step: float, count: int, spacing: float, mirrored: bool, kernel: str
) -> np.ndarray:
    """Return the matrix from an axis's samples to positions a ``step`` apart. The medium goes on beyond its ends.

    The ``tent`` interpolates, or averages over two steps, and the ``box`` over one. Both weaken reflections, which
    the ``sinc`` does not: it keeps all of the medium that a wave on the grid can scatter from.
    """
    end = (count - 1) * spacing

    def folded(points: np.ndarray) -> np.ndarray:
        return np.clip(np.abs(points) if mirrored else points, 0, end)

    if kernel == "tent":
        tent = np.maximum(1 - np.abs(folded(positions)[:, None] - spacing * np.arange(count)) / max(spacing, step), 0)
        return tent / tent.sum(axis=1, keepdims=True)
    each = 2 * int(np.ceil(max(4, 2 * step / spacing)))
    offsets = (np.arange(each * (12 if kernel == "sinc" else 1)) + 0.5) / each - (6 if kernel == "sinc" else 0.5)
    weights = windowed_sinc(offsets, 6, 4.5) if kernel == "sinc" else np.ones(each)
    at = folded(positions[:, None] + step * offsets) / spacing
    below, rows = np.minimum(at.astype(int), count - 2), np.indices(at.shape)[0]
    shares = np.array([below + 1 - at, at - below]) * (weights / weights.sum())
    entries = shares.ravel(), (np.tile(rows.ravel(), 2), np.ravel([below, below + 1]))
    return sp.coo_matrix(entries, (len(positions), count)).toarray()
