"""Coefficients that depend on one axis alone, as the kernels on a patch read them."""

import numpy as np

from .patch import Patch
from .simd import aligned_zeros, vector_width


class LineTables:
    """``tables`` is by axis, row and index of the patch, and zero on its padding. Along y and z a value fills a vector.

    ``flags`` has bits for each vector of points in an array from `aligned_zeros`.
    """

    def __init__(self, patch: Patch, rows: int, dtype: np.dtype) -> None:
        self._patch = patch
        self._lanes = len(vector_width(dtype))
        nz, ny, line = patch.shape
        self.tables = aligned_zeros(3 * rows, max(line, self._lanes * max(ny, nz)), dtype).reshape(3, rows, -1)
        self.flags = np.zeros(aligned_zeros(0, patch.length, dtype).shape[1] // self._lanes, np.uint16)

    def store(self, axis: int, first_row: int, values: np.ndarray) -> None:
        """Take some rows, with a value for each point of the grid along an axis."""
        points, present = self._patch.positions(axis)
        values = np.repeat(values[:, points] * present, self._lanes if axis else 1, axis=1)
        self.tables[axis, first_row : first_row + len(values), : values.shape[1]] = values

    def flag(self, axis: int, bit: int, marked: np.ndarray, padding: bool = False) -> None:
        """Set a bit for all vectors that have a point which is marked along an axis, or if asked any ``padding``."""
        points, present = self._patch.positions(axis)
        marked = np.where(present, marked[points], padding)
        if axis == 0:
            marked = marked.reshape(-1, self._lanes).any(axis=1)
        nz, ny, line = self._patch.shape
        by_place = self.flags[: self._patch.length // self._lanes].reshape(nz, ny, line // self._lanes)
        by_place.swapaxes(0, 2 - axis)[marked] |= 1 << bit
