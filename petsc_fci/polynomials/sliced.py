"""The leapfrog recurrence on one real field, for any sparse matrix whose imaginary part is symmetric."""

import numpy as np

from ..kernels import sliced
from ..kernels.simd import FLOOR, aligned_zeros
from ..numerics.leapfrog import Leapfrog, phasor_weights, viscosity
from ..operators.shifted import Shifted
from .execution import Block, Execution
from .fields import BLOCK


class SlicedWave:
    width, cost = BLOCK, 0.6

    def __init__(self, system: Shifted, leapfrog: Leapfrog, execution: Execution) -> None:
        operator, real = system.operator, execution.real
        self._operator, self._execution, self._theta = operator, execution, leapfrog.theta
        self._matrix = matrix = operator.sliced(real)
        gain, memory, centre, damping, self._unit = leapfrog.recurrence(operator.majorant, system.shift)
        ratio = (operator.left / matrix.left).real
        diagonal = gain * (centre - 1j * damping - ratio * matrix.diagonal)
        twist = matrix.spread(np.where(np.abs(diagonal.imag) > 1e-12, diagonal.imag, 0))
        lossy = twist.reshape(-1, sliced.SLICE).any(axis=1) | (np.diff(matrix.entries.imag_starts) > 0)
        rows = matrix.spread(diagonal.real), twist, matrix.spread(-gain * ratio), matrix.spread(memory)
        self._terms = sliced.WaveTerms(*rows, lossy, tuple(map(real.type, viscosity(self._theta))))
        self._gain, self.name = gain * self._unit, f"{matrix.name}, one real field"

    def run(self, source: np.ndarray, block: Block) -> None:
        if len(block) == 2:  # Half a vector of right-hand sides would be slower than a whole one of rows.
            for f in block:
                self.run(source, [f])
            return
        matrix, execution, places = self._matrix, self._execution, self._matrix.places
        lanes = 1 if len(block) == 1 else 8 if len(block) <= 8 else BLOCK
        store = aligned_zeros(5, matrix.length * lanes, execution.real)
        real, imag, delayed, u, v = (row[: matrix.length * lanes].reshape(-1, lanes) for row in store)
        scales = [execution.gauge(self._operator.team, f) for f in block]
        values = np.stack(
            [(f * scale * self._gain).astype(execution.complex) for f, scale in zip(block, scales, strict=True)], axis=1
        )
        real[places, : len(block)], imag[places, : len(block)] = values.real, values.imag
        kernel, width = (sliced.wave_step, ()) if lanes == 1 else (sliced.block_wave_step, ((0,) * lanes,))
        ranges, constants = matrix.ranges(execution.threads), (matrix.entries, self._terms)
        for weight in source.astype(execution.complex):
            matrix.halo.exchange(u.T)
            arguments = *constants, (weight.real, weight.imag), FLOOR[store.dtype], store[:2], delayed, u, v, *width
            execution.each(lambda part, arguments=arguments: kernel(*part, *arguments), ranges)  # type: ignore[misc]
            u, v = v, u
        last, before = phasor_weights(self._theta)
        values = execution.complex(last) * u[places] + execution.complex(before) * v[places]
        for y, column, scale in zip(block, values.T, scales, strict=False):
            np.multiply(column, scale and 1 / scale / self._unit, out=y, dtype=complex)
        self._operator.matrix.count(len(source) * len(block), 2)
