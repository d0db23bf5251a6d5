"""The fine one of two grids: five or seven points without their matrix, in single precision."""

import math

import numpy as np

from ...linalg.execution import Execution
from ...linalg.partition import Partition
from ...linalg.patch import Patch
from ...linalg.simd import aligned_zeros, vector_width
from ...linalg.vector_kernels import from_parts, to_parts
from ...linalg.wavefront import LineTables, Wavefront
from . import two_grid_kernels
from .line_kernels import Terms
from .lines import Star
from .two_grid_kernels import box_squares

_REAL = np.dtype(np.float32)


class FineGrid:
    """Holds a right-hand side, a solution and its residual for ``K - mass``. Each is two rows of the ``patch``."""

    def __init__(self, partition: Partition, patch: Patch, star: Star, terms: Terms, execution: Execution) -> None:
        self._partition = partition
        self._lanes = vector_width(_REAL)
        self.patch = patch
        self._operator = self._create_operator(star)
        self._fields = aligned_zeros(two_grid_kernels.FIELD_ROWS, patch.length, _REAL)
        self._latest = 0  # The iterate that holds the solution.

        lines = {axis: line for axis, line in enumerate(star.lines) if line is not None}
        diagonal = partition.outer(np.add, {k: line.couplings[:, 1] for k, line in lines.items()}, np.complex64)
        diagonal -= terms.mass
        self._bands = None
        if partition.ranks.any(len(terms.bands)):
            self._bands = aligned_zeros(terms.bands.shape[1], patch.length, _REAL)
            for row, (band, values) in enumerate(zip(self._bands, terms.bands.T, strict=True)):
                band[patch.places] = values
                axis, side = divmod(row, 2)
                if axis in lines:
                    couplings = partition.outer(np.add, {axis: lines[axis].couplings[:, 2 * side]}, np.complex64)
                    diagonal -= (values - 1) * couplings
            patch.exchange(self._bands)
        self.store(diagonal, self._rows(two_grid_kernels.DIAGONAL_ROW))
        patch.exchange(self._rows(two_grid_kernels.DIAGONAL_ROW))

        rows = len(self._fields) + (0 if self._bands is None else len(self._bands))
        patch.share_among(execution.threads)
        self._wavefront = Wavefront(patch, rows * _REAL.itemsize, execution)
        self.threads = self._wavefront.threads

    def _create_operator(self, star: Star) -> two_grid_kernels.Operator:
        """Couplings to a point beyond the ends need no table, since it is zero. That point needs one, to stay so."""
        tables = LineTables(self.patch, two_grid_kernels.TABLE_ROWS, _REAL)
        weights = np.zeros(3, _REAL)
        for axis, line in enumerate(star.lines):
            if line is None:
                continue
            weights[axis] = line.weights[0]
            lower, _, upper = line.couplings.T
            tables.store(axis, 0, np.array([lower.real, lower.imag, upper.real, upper.imag]))
            is_usual = np.isin([lower, upper], (0, line.weights[0])).all(axis=0) & (lower + upper != 0)
            tables.flag(axis, axis, ~is_usual, padding=True)
        return two_grid_kernels.Operator(tables.flags, tuple(weights), tables.tables)

    def _rows(self, first: int) -> np.ndarray:
        return self._fields[first : first + 2]

    @property
    def source(self) -> np.ndarray:
        return self._rows(two_grid_kernels.SOURCE_ROW)

    @property
    def solution(self) -> np.ndarray:
        return self._rows(2 * self._latest)

    @property
    def residual(self) -> np.ndarray:
        """It is up to date after `start` and `smooth`."""
        return self._rows(2 - 2 * self._latest)

    def store(self, values: np.ndarray, rows: np.ndarray, scale: float = 1) -> None:
        """Copy complex values of the own points, times a scale, into two rows."""
        to_parts(values, np.broadcast_to(1.0, len(values)), scale, self.patch.places, *rows)

    def read(self, rows: np.ndarray, scale: float, values: np.ndarray) -> None:
        """The reverse of `store`."""
        from_parts(*rows, self.patch.places, complex(scale), 1j * scale, values)

    def start(self) -> None:
        """Start from zero, for the source that has been stored."""
        self.patch.exchange(self.source)
        self.solution[:] = 0
        self.residual[:] = self.source

    def smooth(self, steps: np.ndarray) -> None:
        """Take Richardson steps of these complex sizes, and find the residual."""
        first = self._latest
        factors = np.zeros((first + len(steps) + 1, 3), _REAL)
        factors[first:-1] = np.transpose([np.ones(len(steps)), steps.real, steps.imag])
        factors[-1] = (0, 1, 0)
        front = self._wavefront
        arguments = (front.strides, front.jumps, factors, self._fields, self._operator, self._bands)
        front.run(
            range(first, len(factors)),
            lambda step: self.patch.exchange(self._rows(2 * (step % 2))),
            lambda tasks: two_grid_kernels.richardson_steps(tasks, *arguments, self._lanes),
        )
        self._latest = (first + len(steps)) % 2

    def residual_norm(self) -> float:
        """Return it, and leave zeros at other ranks' points in the own box."""
        self.residual[:, self.patch.strangers] = 0
        low, high = (corner - self.patch.corner for corner in self._partition.own_box())
        total = sum(box_squares(self.patch.as_grid(row), low, high) for row in self.residual)
        return math.sqrt(self._partition.ranks.sum(total))
