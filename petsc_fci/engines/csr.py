"""The recurrences on the compiled CSR kernels."""

from typing import Any

import numpy as np

from ..analysis.operator import Operator
from ..kernels import csr
from ..kernels.rows import Csr, split
from ..kernels.simd import FLOOR
from ..numerics.leapfrog import Leapfrog
from .execution import Block, Execution
from .fields import BLOCK, Fields
from .shifted import Shifted


class _Sparse(Fields):
    """``diag(scale) A + diag(shift)`` in the kernels' format, with the fields that go with it."""

    def __init__(self, operator: Operator, execution: Execution, scale: np.ndarray, shift: np.ndarray) -> None:
        count = operator.matrix.local_size
        scale, shift = (np.broadcast_to(array, count).astype(complex) for array in (scale * operator.left, shift))
        empty = np.zeros(0, np.uint32), np.zeros(0, execution.real)
        parts = [Csr(np.zeros(count + 1, np.uint32), *empty) for _ in range(2)]
        with operator.matrix.rows() as rows:
            split(rows, scale, shift, *parts, False)
            self.real, self.imag = (
                Csr(s, np.empty(s[-1], np.uint32), np.empty(s[-1], execution.real)) for s, _, _ in parts
            )
            split(rows, scale, shift, self.real, self.imag, True)
            ghosts = rows.ghosts.copy()
        super().__init__(operator.matrix, execution, ghosts)
        cuts = np.searchsorted(self.real.starts, np.linspace(0, self.real.starts[-1], execution.threads + 1)[1:-1])
        self._ranges = list(zip([0, *cuts.tolist()], [*cuts.tolist(), count], strict=True))

    @property
    def name(self) -> str:
        mostly_real = self.matrix.ranks.sum(len(self.imag.values)) <= self.matrix.ranks.sum(len(self.real.values)) / 4
        return f"CSR, {'real' if mostly_real else 'complex'} coefficients"

    def step(self, kernel: Any, *arguments: Any) -> None:
        """Run a kernel on all rows. Its last three arguments are the old iterate, the new one and the width."""
        self.halo.exchange(arguments[-3].T)
        self.execution.each(lambda rows: kernel(*rows, self.real, self.imag, *arguments), self._ranges)


class CsrWave:
    """The leapfrog recurrence."""

    width, cost = BLOCK, 1.5

    def __init__(self, system: Shifted, leapfrog: Leapfrog, execution: Execution) -> None:
        self._gain, memory, centre, damping, self._unit = leapfrog.recurrence(system.operator.damping, system.shift)
        self._matrix = _Sparse(system.operator, execution, -self._gain, self._gain * (centre - 1j * damping))
        self._memory = memory.astype(execution.real)
        self._gain *= self._unit
        self.name = self._matrix.name

    def run(self, source: np.ndarray, block: Block) -> None:
        matrix = self._matrix
        (f, u, v), scales, width = matrix.load(block, 1, self._gain)
        for weight in matrix.pairs(source):
            matrix.step(csr.wave_step, self._memory, weight, FLOOR[f.dtype], f, u, v, width)
            u, v = v, u
        matrix.store(u, [scale * self._unit for scale in scales], 1, block)
        matrix.matrix.count(len(source) * len(block), 4)


class CsrHorner:
    """Horner's rule for a Richardson cycle. One instance serves every shift of an operator."""

    width, cost = BLOCK, 1.5

    def __init__(self, operator: Operator, size: float, execution: Execution) -> None:
        self._unit = 1 / size
        self._matrix = _Sparse(operator, execution, np.full(1, self._unit), np.zeros(1))
        self.name = self._matrix.name

    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None:
        matrix, doubled = self._matrix, system.blocks == 2
        (f, y, out), scales, width = matrix.load(block, system.blocks, 1.0)
        size = float(np.abs(weights).max()) or 1.0
        np.multiply(f.view(matrix.execution.complex), weights[-1] / size, out=y.view(matrix.execution.complex))
        kernel, unit = (csr.doubled_step, (f.dtype.type(self._unit),)) if doubled else (csr.horner_step, ())
        scalars = (1 + steps * (system.shift + doubled), -steps / self._unit, weights / size)
        for keep, step, weight in zip(*(matrix.pairs(values[-2::-1].copy()) for values in scalars), strict=True):
            matrix.step(kernel, keep, step, *unit, weight, FLOOR[f.dtype], f, y, out, width)
            y, out = out, y
        matrix.store(y, [scale / size for scale in scales], system.blocks, block)
        matrix.matrix.count((len(steps) - 1) * len(block), 4)
