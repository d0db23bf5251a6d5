"""Vectors in the layout of the sparse kernels."""

from typing import Any

import numpy as np

from ..kernels.simd import aligned_zeros
from ..linalg.halo import Halo
from ..linalg.matrix import Matrix
from .execution import Block, Execution

BLOCK = 16  # The most right-hand sides that share a pass over the matrix.


class Fields:
    """Three fields with a row for each local unknown and each ghost, kept from one application to the next."""

    def __init__(self, matrix: Matrix, execution: Execution, ghosts: np.ndarray) -> None:
        self.matrix, self.execution = matrix, execution
        self.length = matrix.local_size + len(ghosts)
        self.halo = Halo(
            matrix.ranks, matrix.ranges, ghosts.astype(np.int64), np.arange(matrix.local_size, self.length)
        )
        self._fields: list[np.ndarray] = []

    def load(self, fs: Block, blocks: int, gain: Any) -> tuple[list[np.ndarray], list[float], tuple]:
        """Return the source and two zero iterates, the scale of each right-hand side, and the vector width."""
        columns = 1 if len(fs) == 1 else 4 if len(fs) <= 4 else 8 if len(fs) <= 8 else BLOCK
        shape = (self.length, 2 * columns * blocks)
        if not self._fields or self._fields[0].shape != shape:
            self._fields = []
            store = aligned_zeros(3, shape[0] * shape[1], self.execution.real)
            self._fields = [row[: shape[0] * shape[1]].reshape(shape) for row in store]
        for field in self._fields:
            field.fill(0)
        scales = [self.execution.gauge(self.matrix.ranks, f) for f in fs]
        for column, (f, scale) in enumerate(zip(fs, scales, strict=True)):
            self._column(self._fields[0], column, blocks)[...] = f.reshape(blocks, -1) * scale * gain
        return self._fields, scales, (0,) * (2 * columns)

    def store(self, field: np.ndarray, scales: list[float], blocks: int, ys: Block) -> None:
        for column, (y, scale) in enumerate(zip(ys, scales, strict=True)):
            out = y.reshape(blocks, -1)
            out[...] = self._column(field, column, blocks)
            out *= 1 / scale if scale else 0

    def _column(self, field: np.ndarray, column: int, blocks: int) -> np.ndarray:
        pairs = field[: self.matrix.local_size].view(self.execution.complex)
        return pairs[:, column :: pairs.shape[1] // blocks].T

    def pairs(self, values: Any) -> list[tuple]:
        """Return complex scalars as the kernels take them."""
        return [
            tuple(pair) for pair in np.asarray(values, self.execution.complex).view(self.execution.real).reshape(-1, 2)
        ]
