"""The leapfrog recurrence on one real field, for any sparse matrix whose imaginary part is symmetric."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...linalg.execution import Block, Execution
from ...linalg.memory import WAVEFRONT_BYTES
from ...linalg.row_kernels import IMAG_TOLERANCE
from ...linalg.simd import FLOOR, aligned_zeros, width_of
from ...linalg.sliced_kernels import SLICE
from ...linalg.vector_kernels import from_parts, to_parts
from ...polynomials.csr import BLOCK
from ...polynomials.leapfrog_coefficients import Leapfrog, phasor_weights, viscosity
from ...polynomials.shifted import Shifted
from ...polynomials.time_stepper import TimeStepper
from .kernels import WaveTerms, block_wave_step, wave_step

_STEPS_A_PASS = 8  # The most that share one trip through memory.
_RUN = 4096  # Rows that stay in cache while each right-hand side in turn is copied to or from its lane.
_FLOPS = 2  # For each entry.
_FIELDS = 5  # The two parts of the source, the delayed viscosity, and two iterates.
_LANE_COUNTS = (1, 8, BLOCK)  # A block is padded to one of these, since each is compiled separately.
_SMALLEST_BLOCK = 3  # Fewer right-hand sides in a vector would be slower than a whole vector of rows for each.


class Stage(NamedTuple):
    """A step of a pass, and ranges of slices that can take it at once."""

    step: int
    ranges: list[tuple[int, int]]


class _Fields(NamedTuple):
    """The storage of a group, and views of it with a lane for each right-hand side."""

    storage: np.ndarray
    delayed: np.ndarray
    iterates: list[np.ndarray]


class SlicedWave(TimeStepper[_Fields]):
    """Leapfrog steps in sliced ELLPACK format. The imaginary part acts as a viscosity."""

    width = BLOCK
    cost = 0.9

    def __init__(self, system: Shifted, leapfrog: Leapfrog, execution: Execution) -> None:
        operator = system.operator
        super().__init__(operator.ranks, execution)
        matrix = operator.sliced(execution.real)
        self._operator = operator
        self._matrix = matrix
        self._theta = leapfrog.theta

        source_scale, memory, centre, damping, unit = leapfrog.recurrence(operator.majorant, system.shift)
        ratio = (operator.left / matrix.left).real  # The sliced matrix may have been stored at another scale.
        diagonal = source_scale * (centre - 1j * damping - ratio * matrix.diagonal)
        twist = matrix.spread(np.where(np.abs(diagonal.imag) > IMAG_TOLERANCE, diagonal.imag, 0))
        lossy = twist.reshape(-1, SLICE).any(axis=1) | (np.diff(matrix.entries.imag_starts) > 0)
        self._terms = WaveTerms(
            centre=matrix.spread(diagonal.real),
            twist=twist,
            factor=matrix.spread(-source_scale * ratio),
            memory=matrix.spread(memory),
            lossy=lossy,
            viscosity=tuple(map(execution.real.type, viscosity(self._theta))),
        )
        self._source_scale = np.broadcast_to(source_scale, len(matrix.places)) * unit
        self._unit = unit
        self.name = f"{matrix.name}, one real field"
        self.threads = execution.threads

    def _group_size(self, waiting: int) -> int:
        return min(waiting, BLOCK) if waiting >= _SMALLEST_BLOCK else 1

    def _runs(self) -> list[slice]:
        return [slice(first, first + _RUN) for first in range(0, len(self._matrix.places), _RUN)]

    def _load(self, group: Block, scales: Sequence[float]) -> _Fields:
        length = self._matrix.length
        places = self._matrix.places
        lanes = min(count for count in _LANE_COUNTS if count >= len(group))
        storage = aligned_zeros(_FIELDS, length * lanes, self.execution.real)
        real, imag, delayed, *iterates = (row[: length * lanes].reshape(-1, lanes) for row in storage)
        for run in self._runs():
            for lane, f in enumerate(group):
                to_parts(f[run], self._source_scale[run], scales[lane], places[run], real[:, lane], imag[:, lane])
        return _Fields(storage, delayed, iterates)

    def _read(self, fields: _Fields, steps: int, factors: Sequence[float], group: Block) -> None:
        """A solution is in the last two iterates."""
        last = fields.iterates[steps % 2]
        before = fields.iterates[1 - steps % 2]
        weights = np.outer(np.divide(factors, self._unit), phasor_weights(self._theta))
        for run in self._runs():
            for lane, y in enumerate(group):
                a, b = weights[lane]
                from_parts((last[:, lane], before[:, lane]), self._matrix.places[run], a, b, y[run])
        self._operator.matrix.count(steps * len(group), _FLOPS)

    def _step(self, source: np.ndarray, fields: _Fields) -> None:
        storage, delayed, iterates = fields
        f = storage[:2]
        stages = self._stages(storage.nbytes)
        weights = [(weight.real, weight.imag) for weight in source.astype(self.execution.complex)]
        lanes = delayed.shape[1]
        before = (self._matrix.entries, self._terms)
        width = () if lanes == 1 else (width_of(lanes),)
        after = [(FLOOR[f.dtype], f, delayed, u, v, *width) for u, v in (iterates, iterates[::-1])]
        step_kernel = (wave_step if lanes == 1 else block_wave_step).bound(0, 0, *before, weights[0], *after[0])

        def take_step(n: int, slices: tuple[int, int]) -> None:
            step_kernel(*slices, *before, weights[n], *after[n % 2])

        by_lane = [iterate.T for iterate in iterates]
        channel = self._matrix.halo.channel(by_lane[0])
        steps_a_pass = stages[-1].step + 1
        with self._operator.ranks.allocation_free():
            for start in range(0, len(source), steps_a_pass):
                channel.start(by_lane[start % 2])
                channel.finish(by_lane[start % 2])
                for step, ranges in stages:
                    if start + step < len(source):
                        self.execution.each(partial(take_step, start + step), ranges)

    def _stages(self, field_bytes: int) -> list[Stage]:
        """Return the work of one pass over the matrix, in order.

        Cut into blocks as long as its reach, the matrix is block tridiagonal. So each step can trail the one before by
        a block, and find its entries still in cache. Ranks and threads would have to meet after every block.
        """
        matrix = self._matrix
        terms = self._terms
        slices = len(matrix.entries.bases)
        arrays = (*matrix.entries, terms.centre, terms.twist, terms.factor, terms.memory)
        total_bytes = field_bytes + sum(array.nbytes for array in arrays)
        slices_in_cache = slices * WAVEFRONT_BYTES // max(total_bytes, 1)
        block_length = max(matrix.reach, slices_in_cache // _STEPS_A_PASS, 1)
        steps = slices_in_cache // block_length

        alone = self.threads == 1 and self._operator.ranks.size == 1
        if not alone or steps <= 1 or slices_in_cache >= slices:
            return [Stage(0, matrix.ranges(self.threads))]

        blocks = [(first, min(first + block_length, slices)) for first in range(0, slices, block_length)]
        stages = []
        for front in range(len(blocks) + steps - 1):
            for step in range(steps):
                if 0 <= front - step < len(blocks):
                    stages.append(Stage(step, [blocks[front - step]]))
        return stages


def sliced_wave(system: Shifted, leapfrog: Leapfrog, execution: Execution, real: bool) -> SlicedWave | None:
    """Return the engine for a system whose waves one real field can carry."""
    return SlicedWave(system, leapfrog, execution) if real and system.operator.reciprocal else None
