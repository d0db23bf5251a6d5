"""Vectors in the layout of the sparse kernels."""

import numpy as np

from ..linalg.execution import Block, Execution, undo_gauge
from ..linalg.halo import Halo
from ..linalg.matrix import Matrix
from ..linalg.simd import Width, aligned_zeros, width_of

BLOCK = 16  # The most right-hand sides that share a pass over the matrix.
_COLUMN_COUNTS = (1, 4, 8, BLOCK)  # A block is padded to one of these, since each is compiled separately.


class Fields:
    """Three fields with a row for each local unknown and each ghost, kept from one application to the next."""

    def __init__(self, matrix: Matrix, execution: Execution, ghosts: np.ndarray) -> None:
        self.matrix = matrix
        self._execution = execution
        self._length = matrix.local_size + len(ghosts)
        ghost_places = np.arange(matrix.local_size, self._length)
        self.halo = Halo(matrix.ranks, matrix.ranges, ghosts.astype(np.int64), ghost_places)
        self._fields: list[np.ndarray] = []

    def load(self, fs: Block, blocks: int, gain: np.ndarray | float) -> tuple[list[np.ndarray], list[float], Width]:
        """Return the source and two zero iterates, the scale of each right-hand side, and the vector width."""
        columns = min(count for count in _COLUMN_COUNTS if count >= len(fs))
        self._reserve(2 * columns * blocks)
        for field in self._fields:
            field.fill(0)
        scales = [self._execution.gauge(self.matrix.ranks, f) for f in fs]
        for column, (f, scale) in enumerate(zip(fs, scales, strict=True)):
            self._column(self._fields[0], column, blocks)[...] = f.reshape(blocks, -1) * scale * gain
        return self._fields, scales, width_of(2 * columns)

    def store(self, field: np.ndarray, scales: list[float], blocks: int, ys: Block) -> None:
        """Copy the columns of a field out, each divided by its scale."""
        for column, (y, scale) in enumerate(zip(ys, scales, strict=True)):
            out = y.reshape(blocks, -1)
            out[...] = self._column(field, column, blocks)
            out *= undo_gauge(scale)

    def pairs(self, values: np.ndarray) -> list[tuple]:
        """Return complex scalars as the kernels take them."""
        parts = np.ascontiguousarray(values, self._execution.complex).view(self._execution.real)
        return [tuple(pair) for pair in parts.reshape(-1, 2)]

    def _reserve(self, row_length: int) -> None:
        shape = (self._length, row_length)
        if self._fields and self._fields[0].shape == shape:
            return
        self._fields = []  # Free the old ones first.
        size = self._length * row_length
        storage = aligned_zeros(3, size, self._execution.real)
        self._fields = [row[:size].reshape(shape) for row in storage]

    def _column(self, field: np.ndarray, column: int, blocks: int) -> np.ndarray:
        """Return a view of one right-hand side's own entries, with a row for each block."""
        entries = field[: self.matrix.local_size].view(self._execution.complex)
        columns = entries.shape[1] // blocks
        return entries[:, column::columns].T
