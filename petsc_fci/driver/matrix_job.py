"""An exported matrix, with its right-hand sides."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..linalg.collectives import Collectives
from ..options_table import Settings
from ..runtime import IS_REAL, Mat, Vec, as_scalars
from .files.matrices import read_matrix, read_rhs
from .jobs import Job, Operands
from .memory import Size
from .problems.exported import distribute

_ROUTE_BYTES_PER_ENTRY = 16  # The kernels keep a copy.


def _has_imaginary_part(values: np.ndarray) -> bool:
    return np.iscomplexobj(values) and bool(values.imag.any())


class MatrixJob(Job):
    """Every rank reads the whole matrix, and keeps it until it is distributed."""

    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        super().__init__(settings, ranks)
        with ranks.agreement():
            matrix = read_matrix(Path(settings["matrix"]), settings["variable"], self._limit, settings["scalars"])
            self._size = matrix.shape[0]
            self._rhs = self._right_hand_sides()
        self.shape = (self._size,)
        self.rhs_count = len(self._rhs)
        entries_per_row = matrix.nnz / self._size
        size = Size(self._size, entries_per_row, _ROUTE_BYTES_PER_ENTRY * entries_per_row)
        self._affordable = self.memory.with_history(self.memory.afford(size), size, self.rhs_count)
        is_complex = _has_imaginary_part(matrix.data) or _has_imaginary_part(self._rhs)
        self._matrix: Any = matrix.astype(complex, copy=False) if is_complex else matrix.real.astype(float)

    def _right_hand_sides(self) -> np.ndarray:
        settings = self._settings
        if "rhs" not in settings:
            return np.random.default_rng(0).standard_normal((1, self._size))
        return read_rhs(Path(settings["rhs"]), settings["rhs_variable"], self._size, self._limit, settings["scalars"])

    def operands(self) -> Iterator[Operands]:
        title = f"{self._settings['matrix']}, {self._matrix.nnz} entries"
        if "rhs" not in self._settings:
            title += ", random right-hand side"
        mat = distribute(self._matrix, self._ranks.comm)
        self._matrix = None  # Frees its memory for the solve.
        yield Operands(mat, title, self._affordable, span=mat.getSize()[0] // self._size)

    def rhs(self, mat: Mat, index: int) -> Vec:
        b = mat.createVecLeft()
        is_real_system = IS_REAL and b.getSize() == self._size
        values = self._rhs[index].real if is_real_system else as_scalars(self._rhs[index])
        start, stop = b.getOwnershipRange()
        b.setArray(values[start:stop])
        return b
