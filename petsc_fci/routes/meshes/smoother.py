"""Symmetric Gauss-Seidel or ILU(0) of each rank's block, on complex arrays."""

import numpy as np

from ...linalg.execution import Execution, undo_gauge
from ...linalg.ilu import Factors
from ...linalg.matrix import Matrix


class Smoother:
    """An approximate inverse of ``diag(left) A``, whose diagonal has no zero.

    It is one sweep each way, or with a ``lift``, ILU(0) after that share of the diagonal is added. On several
    ranks it is applied twice, since the first time ignores the entries between them.
    """

    def __init__(self, matrix: Matrix, left: np.ndarray, execution: Execution, lift: complex | None = None) -> None:
        self._matrix = matrix
        self._left = left
        self._ranks = matrix.ranks
        self._execution = execution
        reciprocals = 1 / matrix.diagonal()
        self._rows = reciprocals / left
        places = np.arange(matrix.local_size, dtype=np.uint32)
        self._factors = Factors(matrix, reciprocals, 0j, lift, execution, places)

    def apply(self, residual: np.ndarray) -> np.ndarray:
        correction = self._within_ranks(residual)
        if self._ranks.size > 1:
            correction += self._within_ranks(residual - self._left * self._matrix.times(correction))
        return correction

    def _within_ranks(self, residual: np.ndarray) -> np.ndarray:
        execution = self._execution
        scaled = residual * self._rows
        gauge = execution.gauge(self._ranks, scaled)
        scaled *= gauge
        field = scaled.astype(execution.complex, copy=False).view(execution.real)
        self._factors.solve(field, field)
        return np.multiply(field.view(execution.complex), undo_gauge(gauge), dtype=complex)
