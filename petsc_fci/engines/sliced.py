"""The leapfrog recurrence on one real field, for any sparse matrix whose imaginary part is symmetric."""

from functools import partial
from itertools import product

import numpy as np

from ..kernels import sliced
from ..kernels.pointwise import from_parts, to_parts
from ..kernels.simd import FLOOR, aligned_zeros
from ..linalg.memory import WAVEFRONT_BYTES
from ..numerics.leapfrog import Leapfrog, phasor_weights, viscosity
from .execution import Block, Execution
from .fields import BLOCK
from .shifted import Shifted

_STEPS_A_PASS = 8
_RUN = 4096  # Rows that stay in cache while each right-hand side in turn is copied to or from its lane.

Stage = tuple[int, list[tuple[int, int]]]  # A step of a pass, and ranges of slices that can take it at once.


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
        self._gain = np.broadcast_to(gain, len(matrix.places)) * self._unit
        self.name = f"{matrix.name}, one real field"

    def _stages(self, field_bytes: int) -> list[Stage]:
        """Return the work of one pass over the matrix, in order.

        Cut into blocks as long as its reach, the matrix is block tridiagonal. So each step can trail the one before by
        a block, and find its entries still in cache. Ranks and threads would have to meet after every block.
        """
        matrix, threads, count = self._matrix, self._execution.threads, len(self._matrix.entries.bases)
        total = field_bytes + sum(part.nbytes for part in (*matrix.entries, *self._terms[:4]))
        fitting = count * WAVEFRONT_BYTES // max(total, 1)
        length = max(matrix.reach, fitting // _STEPS_A_PASS, 1)
        if (steps := fitting // length) < 2 or fitting >= count or threads * self._operator.ranks.size > 1:
            return [(0, matrix.ranges(threads))]
        blocks = [(first, min(first + length, count)) for first in range(0, count, length)]
        fronts = range(len(blocks) + steps - 1)
        return [(t, [blocks[front - t]]) for front in fronts for t in range(steps) if 0 <= front - t < len(blocks)]

    def run(self, source: np.ndarray, block: Block) -> None:
        if len(block) == 2:  # Half a vector of right-hand sides would be slower than a whole one of rows.
            for f in block:
                self.run(source, [f])
            return
        matrix, execution, places = self._matrix, self._execution, self._matrix.places
        lanes = 1 if len(block) == 1 else 8 if len(block) <= 8 else BLOCK
        store = aligned_zeros(5, matrix.length * lanes, execution.real)
        real, imag, delayed, *fields = (row[: matrix.length * lanes].reshape(-1, lanes) for row in store)
        scales = [execution.gauge(self._operator.ranks, f) for f in block]
        runs = [slice(first, first + _RUN) for first in range(0, len(places), _RUN)]
        for at, (k, f) in product(runs, enumerate(block)):
            to_parts(f[at], self._gain[at], scales[k], places[at], real[:, k], imag[:, k])
        kernel, width = (sliced.wave_step, ()) if lanes == 1 else (sliced.block_wave_step, ((0,) * lanes,))
        weights, stages = source.astype(execution.complex), self._stages(store.nbytes)

        def step(n: int, part: tuple[int, int]) -> None:
            data = (weights[n].real, weights[n].imag), FLOOR[store.dtype], store[:2], delayed
            kernel(*part, matrix.entries, self._terms, *data, fields[n % 2], fields[1 - n % 2], *width)

        for start in range(0, len(source), stages[-1][0] + 1):
            matrix.halo.exchange(fields[start % 2].T)
            for t, ranges in stages:
                if start + t < len(source):
                    execution.each(partial(step, start + t), ranges)
        u, v = fields[len(source) % 2], fields[1 - len(source) % 2]
        factors = np.outer([scale and 1 / scale / self._unit for scale in scales], phasor_weights(self._theta))
        for at, (k, y) in product(runs, enumerate(block)):
            from_parts(u[:, k], v[:, k], places[at], *factors[k], y[at])
        self._operator.matrix.count(len(source) * len(block), 2)
