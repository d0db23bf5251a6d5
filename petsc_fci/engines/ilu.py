"""ILU(0) on compiled kernels, and a Richardson cycle on the matrix that it preconditions."""

import numpy as np

from ..kernels import ilu
from ..kernels.rows import Csr
from ..kernels.simd import FLOOR
from ..linalg.matrix import Matrix
from .execution import Block, Execution
from .fields import BLOCK, Fields
from .shifted import Shifted


class Factors:
    """ILU(0) of a rank's diagonal block of ``diag(left) A - shift + lift``, whose rows must be of a size near 1.

    ``matrix`` is that of the product, without the lift. Given ``places``, it is left out, and `solve` takes fields in
    which the rows are there.
    """

    def __init__(
        self, matrix: Matrix, left: np.ndarray, shift: complex, lift: complex, execution: Execution,
        places: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        size, diagonals = matrix.local_size, np.empty(matrix.local_size, np.int64)

        def pairs(values: np.ndarray) -> np.ndarray:
            return values.astype(execution.complex).view(execution.real).reshape(-1, 2)

        with matrix.rows() as rows:
            room, self.ghosts = len(rows.own.values) + len(rows.far.values) + size, rows.ghosts.copy()
            work = Csr(np.zeros(size + 1, np.uint32), np.empty(room, np.uint32), np.empty(room, complex))
            ilu.merge(rows, left, shift, diagonals, work)
        self.matrix = work._replace(values=pairs(work.values[: work.starts[-1]])) if places is None else None
        work.values[diagonals] += lift
        ilu.factor_ilu(work, diagonals, np.full(size + len(self.ghosts), -1, np.int32))
        pivots, below = work.values[diagonals], int((diagonals - work.starts[:-1]).sum())
        self.parts, self.pivots, self._places = [], pairs(pivots), places
        for lower, count in ((True, below), (False, int(work.starts[-1]) - below - size)):
            part = Csr(np.zeros(size + 1, np.uint32), np.empty(count, np.uint32), np.empty((count, 2), execution.real))
            ilu.copy_part(work, pivots, lower, part)
            self.parts.append(
                part if places is None else part._replace(columns=places[part.columns[: part.starts[-1]]])
            )

    def solve(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """``y <- (L U)^-1 x``, on real views."""
        ilu.substitute(*self.parts, self.pivots, self._places, FLOOR[x.dtype], x, y)
        return y


class IluHorner:
    """Horner's rule with the `Factors` of a normalised operator. It runs on one thread."""

    name, width, cost = "CSR, complex coefficients, fused with ILU(0)", BLOCK, 4.0

    def __init__(self, system: Shifted, lift: complex, execution: Execution) -> None:
        operator = system.operator
        self._factors = Factors(operator.matrix, operator.left, system.shift, lift, execution)
        self._fields = Fields(operator.matrix, execution, self._factors.ghosts)

    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None:
        fields, factors = self._fields, self._factors
        (f, y, work), scales, width = fields.load(block, 1, 1.0)
        backwards = fields.pairs(np.append(0, -steps[-2::-1])), fields.pairs(weights[::-1].copy())
        for step, weight in zip(*backwards, strict=True):
            fields.halo.exchange(y.T)
            ilu.ilu_step(
                factors.matrix, *factors.parts, factors.pivots, step, weight, FLOOR[f.dtype], f, y, work, width
            )
        fields.store(y, scales, 1, block)
        system.operator.matrix.count((len(steps) - 1) * len(block), 16)
