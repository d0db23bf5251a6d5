"""A Richardson cycle on the ILU(0)-preconditioned matrix, on compiled kernels."""

import numpy as np

from ..kernels import ilu
from ..kernels.rows import Csr
from ..kernels.simd import FLOOR
from ..operators.shifted import Shifted
from .execution import Block, Execution
from .fields import BLOCK, Fields


class IluHorner:
    """Horner's rule with ILU(0) of each rank's diagonal block, for a normalised operator. It runs on one thread.

    ``lift`` is added to the diagonal of the matrix that is factored.
    """

    name, width = "CSR, complex coefficients, fused with ILU(0)", BLOCK

    def __init__(self, system: Shifted, lift: complex, execution: Execution) -> None:
        operator, size = system.operator, system.operator.matrix.local_size
        diagonals = np.empty(size, np.int64)

        def pairs(values: np.ndarray) -> np.ndarray:
            return values.astype(execution.complex).view(execution.real).reshape(-1, 2)

        with operator.matrix.rows() as rows:
            room = len(rows.own.values) + len(rows.far.values) + size
            work = Csr(np.zeros(size + 1, np.uint32), np.empty(room, np.uint32), np.empty(room, complex))
            ilu.merge(rows, operator.left, system.shift, diagonals, work)
            self._fields = Fields(operator.matrix, execution, rows.ghosts)
        self._matrix = work._replace(values=pairs(work.values[: work.starts[-1]]))
        work.values[diagonals] += lift
        ilu.factor_ilu(work, diagonals, np.full(self._fields.length, -1))
        pivots, below = work.values[diagonals], int((diagonals - work.starts[:-1]).sum())
        self._factors = []
        for lower, count in ((True, below), (False, int(work.starts[-1]) - below - size)):
            part = Csr(np.zeros(size + 1, np.uint32), np.empty(count, np.uint32), np.empty((count, 2), execution.real))
            ilu.copy_part(work, pivots, lower, part)
            self._factors.append(part)
        self._pivots = pairs(pivots)

    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None:
        fields = self._fields
        (f, y, work), scales, width = fields.load(block, 1, 1.0)
        backwards = fields.pairs(np.append(0, -steps[-2::-1])), fields.pairs(weights[::-1].copy())
        for step, weight in zip(*backwards, strict=True):
            fields.halo.exchange(y.T)
            ilu.ilu_step(self._matrix, *self._factors, self._pivots, step, weight, FLOOR[f.dtype], f, y, work, width)
        fields.store(y, scales, 1, block)
        system.operator.matrix.count((len(steps) - 1) * len(block), 16)
