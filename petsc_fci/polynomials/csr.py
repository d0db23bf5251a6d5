"""The recurrences on the compiled CSR kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels import csr
from ..kernels.rows import Csr, split
from ..kernels.simd import FLOOR, aligned_zeros
from ..numerics.leapfrog import Leapfrog
from ..operators.aij import local_rows
from ..operators.halo import Halo
from ..operators.scaled import Operator
from ..operators.shifted import Shifted
from ..runtime import Vec
from .execution import Execution

BLOCK = 16  # The most right-hand sides that share a pass over the matrix.


class _Sparse:
    """``diag(scale) A + diag(shift)`` in the kernels' format, with the fields that go with it."""

    def __init__(self, operator: Operator, execution: Execution, scale: np.ndarray, shift: np.ndarray) -> None:
        self.operator, self.execution = operator, execution
        count = operator.local_size
        scale, shift = (np.broadcast_to(array, count).astype(complex) for array in (scale * operator.left, shift))
        empty = np.zeros(0, np.uint32), np.zeros(0, execution.real)
        parts = [Csr(np.zeros(count + 1, np.uint32), *empty) for _ in range(2)]
        with local_rows(operator.entries) as rows:
            split(rows, scale, shift, *parts, False)
            self.real, self.imag = (Csr(s, np.empty(s[-1], np.uint32), np.empty(s[-1], execution.real)) for s, _, _ in parts)
            split(rows, scale, shift, self.real, self.imag, True)
            ghosts = rows.ghosts.astype(np.int64)
        self._length = count + len(ghosts)
        self.halo = Halo(operator.team, operator.mat.getOwnershipRanges(), ghosts, np.arange(count, self._length))
        cuts = np.searchsorted(self.real.starts, np.linspace(0, self.real.starts[-1], execution.threads + 1)[1:-1])
        self._ranges = list(zip([0, *cuts.tolist()], [*cuts.tolist(), count], strict=True))
        self._fields: list[np.ndarray] = []

    @property
    def name(self) -> str:
        mostly_real = self.operator.team.sum(len(self.imag.values)) <= self.operator.team.sum(len(self.real.values)) / 4
        return f"CSR, {'real' if mostly_real else 'complex'} coefficients"

    def load(self, fs: Sequence[Vec], blocks: int, gain: Any) -> tuple[list[np.ndarray], list[float], tuple]:
        """Return the source and two zero iterates, the scale of each right-hand side, and the vector width."""
        columns = 1 if len(fs) == 1 else 4 if len(fs) <= 4 else 8 if len(fs) <= 8 else BLOCK
        shape = (self._length, 2 * columns * blocks)
        if not self._fields or self._fields[0].shape != shape:
            self._fields = []
            store = aligned_zeros(3, shape[0] * shape[1], self.execution.real)
            self._fields = [row[: shape[0] * shape[1]].reshape(shape) for row in store]
        for field in self._fields:
            field.fill(0)
        scales = [self.execution.gauge(self.operator.team, f.array_r) for f in fs]
        for column, (f, scale) in enumerate(zip(fs, scales, strict=True)):
            self._column(self._fields[0], column, blocks)[...] = f.array_r.reshape(blocks, -1) * scale * gain
        return self._fields, scales, (0,) * (2 * columns)

    def store(self, field: np.ndarray, scales: list[float], blocks: int, ys: Sequence[Vec]) -> None:
        for column, (y, scale) in enumerate(zip(ys, scales, strict=True)):
            out = y.array_w.reshape(blocks, -1)
            out[...] = self._column(field, column, blocks)
            out *= 1 / scale if scale else 0

    def _column(self, field: np.ndarray, column: int, blocks: int) -> np.ndarray:
        pairs = field[: self.operator.local_size].view(self.execution.complex)
        return pairs[:, column :: pairs.shape[1] // blocks].T

    def pairs(self, values: Any) -> list[tuple]:
        """Return complex scalars as the kernels take them."""
        return [tuple(pair) for pair in np.asarray(values, self.execution.complex).view(self.execution.real).reshape(-1, 2)]

    def step(self, kernel: Any, *arguments: Any) -> None:
        """Run a kernel on all rows. Its last three arguments are the old iterate, the new one and the width."""
        self.halo.exchange(arguments[-3].T)
        self.execution.each(lambda rows: kernel(*rows, self.real, self.imag, *arguments), self._ranges)


class CsrWave:
    """The leapfrog recurrence."""

    block = BLOCK

    def __init__(self, system: Shifted, leapfrog: Leapfrog, execution: Execution) -> None:
        self._gain, memory, damping = leapfrog.rows(system.operator.damping + system.shift.imag)
        shift = self._gain * (leapfrog.centre + system.shift - 1j * damping)
        self._matrix = _Sparse(system.operator, execution, -self._gain, shift)
        self._memory, self._unit = memory.astype(execution.real), leapfrog.mass
        self._gain *= self._unit
        self.name = self._matrix.name

    def run(self, source: np.ndarray, fs: Sequence[Vec], ys: Sequence[Vec]) -> None:
        matrix = self._matrix
        (f, u, v), scales, width = matrix.load(fs, 1, self._gain)
        for weight in matrix.pairs(source):
            matrix.step(csr.wave_step, self._memory, weight, FLOOR[f.dtype], f, u, v, width)
            u, v = v, u
        matrix.store(u, [scale * self._unit for scale in scales], 1, ys)
        matrix.operator.record.products += len(source) * len(fs)


class CsrHorner:
    """Horner's rule for a Richardson cycle. One instance serves every shift of an operator."""

    block = BLOCK

    def __init__(self, operator: Operator, size: float, execution: Execution) -> None:
        self._unit = 1 / size
        self._matrix = _Sparse(operator, execution, np.full(1, self._unit), np.zeros(1))
        self.name = self._matrix.name

    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, fs: Sequence[Vec], ys: Sequence[Vec]) -> None:
        matrix, doubled = self._matrix, system.blocks == 2
        (f, y, out), scales, width = matrix.load(fs, system.blocks, 1.0)
        size = float(np.abs(weights).max()) or 1.0
        np.multiply(f.view(matrix.execution.complex), weights[-1] / size, out=y.view(matrix.execution.complex))
        kernel, unit = (csr.doubled_step, (f.dtype.type(self._unit),)) if doubled else (csr.horner_step, ())
        scalars = (1 + steps * (system.shift + doubled), -steps / self._unit, weights / size)
        for keep, step, weight in zip(*(matrix.pairs(values[-2::-1].copy()) for values in scalars), strict=True):
            matrix.step(kernel, keep, step, *unit, weight, FLOOR[f.dtype], f, y, out, width)
            y, out = out, y
        matrix.store(y, [scale / size for scale in scales], system.blocks, ys)
        matrix.operator.record.products += (len(steps) - 1) * len(fs)
