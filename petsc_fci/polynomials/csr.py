"""The recurrences on the compiled CSR kernels, which serve any matrix with entries."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..linalg import ilu_kernels
from ..linalg.execution import Block, Execution, inverse_scale
from ..linalg.halo import Halo
from ..linalg.ilu import ILU_FLOPS, IncompleteFactors
from ..linalg.matrix import Matrix
from ..linalg.row_kernels import Csr, Rows, split
from ..linalg.simd import FLOOR, Width, aligned_zeros, width_of
from ..spectrum.operator import Operator
from . import csr_kernels
from .leapfrog_coefficients import Leapfrog
from .shifted import Doubled, Shifted

BLOCK = 16  # The most right-hand sides that share a pass over the matrix.
_COLUMN_COUNTS = (1, 4, 8, BLOCK)  # A block is padded to one of these, since each is compiled separately.

_COST = 1.5  # Of a step, in the units of `Engine`.
_FLOPS = 4  # For each entry: a real number times a complex one, and their sum.
_MOSTLY_REAL = 0.25  # The imaginary entries, over the real ones, up to which the view calls the coefficients real.


class Fields:
    """Three fields with a row for each local unknown and each ghost, kept from one application to the next."""

    def __init__(self, matrix: Matrix, execution: Execution, ghosts: np.ndarray) -> None:
        self.matrix = matrix
        self._execution = execution
        self._length = matrix.local_size + len(ghosts)
        ghost_places = np.arange(matrix.local_size, self._length)
        self.halo = Halo(matrix.ranks, matrix.ranges, ghosts.astype(np.int64), ghost_places)
        self._fields: list[np.ndarray] = []

    def load(
        self, fs: Block, blocks: int, source_scale: np.ndarray | float
    ) -> tuple[list[np.ndarray], list[float], Width]:
        """Return the source and two zero iterates, the scale of each right-hand side, and the vector width."""
        columns = min(count for count in _COLUMN_COUNTS if count >= len(fs))
        self._reserve(2 * columns * blocks)
        for field in self._fields:
            field.fill(0)
        scales = [self._execution.range_scale(self.matrix.ranks, f) for f in fs]
        for column, (f, scale) in enumerate(zip(fs, scales, strict=True)):
            self._column(self._fields[0], column, blocks)[...] = f.reshape(blocks, -1) * scale * source_scale
        return self._fields, scales, width_of(2 * columns)

    def store(self, field: np.ndarray, scales: list[float], blocks: int, ys: Block) -> None:
        """Copy the columns of a field out, each divided by its scale."""
        for column, (y, scale) in enumerate(zip(ys, scales, strict=True)):
            out = y.reshape(blocks, -1)
            out[...] = self._column(field, column, blocks)
            out *= inverse_scale(scale)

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


def _split(rows: Rows, scale: np.ndarray, shift: np.ndarray, dtype: np.dtype) -> tuple[Csr, Csr]:
    """Return the real and the imaginary part of ``diag(scale) A + diag(shift)``."""

    def allocated(starts: np.ndarray) -> Csr:
        return Csr(starts, np.empty(starts[-1], np.uint32), np.empty(starts[-1], dtype))

    # The first pass only counts the entries of each row.
    real = allocated(np.zeros(len(scale) + 1, np.uint32))
    imag = allocated(np.zeros(len(scale) + 1, np.uint32))
    split(rows, scale, shift, real, imag, False)
    real = allocated(real.starts)
    imag = allocated(imag.starts)
    split(rows, scale, shift, real, imag, True)
    return real, imag


class _Sparse:
    """``diag(scale) A + diag(shift)`` in the kernels' format, with the fields that go with it."""

    def __init__(self, operator: Operator, execution: Execution, scale: np.ndarray, shift: np.ndarray) -> None:
        self._execution = execution
        count = operator.matrix.local_size
        scale = np.broadcast_to(scale * operator.left, count).astype(complex)
        shift = np.broadcast_to(shift, count).astype(complex)
        with operator.matrix.rows() as rows:
            self._real, self._imag = _split(rows, scale, shift, execution.real)
            ghosts = rows.ghosts.copy()
        self.fields = Fields(operator.matrix, execution, ghosts)

        # Each thread gets rows with as many entries.
        shares = np.linspace(0, self._real.starts[-1], execution.threads + 1)
        cuts = np.searchsorted(self._real.starts, shares[1:-1]).tolist()
        self._ranges = list(pairwise([0, *cuts, count]))

        imag_entries = operator.ranks.sum(len(self._imag.values))
        real_entries = operator.ranks.sum(len(self._real.values))
        kind = "real" if imag_entries <= _MOSTLY_REAL * real_entries else "complex"
        self.name = f"CSR, {kind} coefficients"

    def step(
        self, kernel: Callable[..., None], terms: tuple, f: np.ndarray, old: np.ndarray, new: np.ndarray, width: Width
    ) -> None:
        """Run a kernel on all rows. ``terms`` are its arguments between the matrix and the floor."""

        def run(rows: tuple[int, int]) -> None:
            kernel(*rows, self._real, self._imag, *terms, FLOOR[f.dtype], f, old, new, width)

        self.fields.halo.exchange(old.T)
        self._execution.each(run, self._ranges)


class CsrWave:
    """The leapfrog recurrence."""

    width = BLOCK
    cost = _COST

    def __init__(self, system: Shifted, leapfrog: Leapfrog, execution: Execution) -> None:
        self._operator = system.operator
        source_scale, memory, centre, damping, unit = leapfrog.recurrence(system.operator.damping, system.shift)
        self._sparse = _Sparse(system.operator, execution, -source_scale, source_scale * (centre - 1j * damping))
        self._memory = memory.astype(execution.real)
        source_scale *= unit
        self._source_scale = source_scale
        self._unit = unit
        self.name = self._sparse.name
        self.threads = execution.threads

    def run(self, source: np.ndarray, block: Block) -> None:
        fields = self._sparse.fields
        (f, u, v), scales, width = fields.load(block, 1, self._source_scale)
        with self._operator.ranks.allocation_free():
            for weight in fields.pairs(source):
                self._sparse.step(csr_kernels.wave_step, (self._memory, weight), f, u, v, width)
                u, v = v, u
        fields.store(u, [scale * self._unit for scale in scales], 1, block)
        self._operator.matrix.count(len(source) * len(block), _FLOPS)


class CsrHorner:
    """Horner's rule for a Richardson cycle. One instance serves every shift of an operator."""

    width = BLOCK
    cost = _COST

    def __init__(self, operator: Operator, size: float, execution: Execution) -> None:
        self._execution = execution
        self._unit = 1 / size
        self._sparse = _Sparse(operator, execution, np.full(1, self._unit), np.zeros(1))
        self.name = self._sparse.name
        self.threads = execution.threads

    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None:
        fields = self._sparse.fields
        (f, y, out), scales, width = fields.load(block, system.blocks, 1.0)

        # The innermost term needs no product. The weights are brought to a size of 1, for single precision's sake.
        size = float(np.abs(weights).max()) or 1.0
        np.multiply(f.view(self._execution.complex), weights[-1] / size, out=y.view(self._execution.complex))

        # The others, last first: y <- keep y + step M y + weight f.
        doubled = isinstance(system, Doubled)
        shift = system.shift + 1 if doubled else system.shift
        unit = f.dtype.type(self._unit)
        backwards = steps[-2::-1]
        terms = zip(
            fields.pairs(1 + backwards * shift),
            fields.pairs(-backwards / self._unit),
            fields.pairs(weights[-2::-1] / size),
            strict=True,
        )
        with fields.matrix.ranks.allocation_free():
            for keep, step, weight in terms:
                if doubled:
                    self._sparse.step(csr_kernels.doubled_step, (keep, step, unit, weight), f, y, out, width)
                else:
                    self._sparse.step(csr_kernels.horner_step, (keep, step, weight), f, y, out, width)
                y, out = out, y

        fields.store(y, [scale / size for scale in scales], system.blocks, block)
        fields.matrix.count((len(steps) - 1) * len(block), _FLOPS)


class IluHorner:
    """Horner's rule with the `IncompleteFactors` of a normalised operator."""

    name = "CSR, complex coefficients, fused with ILU(0)"
    width = BLOCK
    cost = 4.0
    threads = 1  # Each row of a substitution waits for those before it.

    def __init__(self, system: Shifted, diagonal_shift: complex, execution: Execution) -> None:
        operator = system.operator
        self._factors = IncompleteFactors(operator.matrix, operator.left, system.shift, diagonal_shift, execution)
        self._fields = Fields(operator.matrix, execution, self._factors.ghosts)

    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None:
        fields = self._fields
        factors = self._factors
        (f, y, work), scales, width = fields.load(block, 1, 1.0)
        floor = FLOOR[f.dtype]
        backwards = np.append(0, -steps[-2::-1])  # The innermost term needs no product.
        with fields.matrix.ranks.allocation_free():
            for step, weight in zip(fields.pairs(backwards), fields.pairs(weights[::-1]), strict=True):
                fields.halo.exchange(y.T)
                ilu_kernels.ilu_step(
                    factors.matrix, factors.lower, factors.upper, factors.pivots, step, weight, floor, f, y, work, width
                )
        fields.store(y, scales, 1, block)
        system.operator.matrix.count((len(steps) - 1) * len(block), ILU_FLOPS)
