"""Leapfrog on an elastic grid: its coefficients, and the steps."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from ...linalg.cells import COMPONENTS, Cells
from ...linalg.execution import Block, Execution
from ...linalg.simd import FLOOR, aligned_zeros, vector_width
from ...linalg.vector_kernels import from_parts, to_parts
from ...linalg.wavefront import LineTables, Wavefront
from ...polynomials.fdtd_coefficients import electric, quarter_period
from ...polynomials.leapfrog_coefficients import drive_factors, one_pole, phasor_weights
from ...polynomials.time_stepper import TimeStepper
from .coefficients import RowTerms
from .kernels import ITERATE_ROWS, SOURCE_ROWS, STATE_ROW, Medium, elastic_steps, state_rows
from .structure import ElasticStructure

_FLUID_SPRING = 0.3  # As a share of the mass.
_BUSY_ROWS = 24  # About how many rows of a field a step touches: a PML's states are needed only here and there.
_FLOPS = 3  # For each entry.
_COST = 0.2  # Of a step, in the units of `Engine`.


def _springs(cells: Cells, terms: RowTerms) -> np.ndarray:
    """Return a stiffness for each row, to be balanced at the driving frequency by more mass.

    Nothing resists a shear in a fluid, so the least error in its rows would let one grow. Hence it gets some stiffness.
    Beside a wall the couplings to that wall must count as stiffness too. They are what the mass lacks there, going by
    the slowest of the nearest whole rows, since too much stiffness does no harm.
    """
    is_known = terms.is_whole & (terms.modulus > 0)
    [buffer] = cells.buffers(1)
    ratios = cells.by_component(buffer)
    cells.spread(np.divide(terms.mass.real, terms.modulus, out=np.zeros(len(is_known)), where=is_known), ratios)
    slowest = ratios.max(axis=0)
    cells.patch.fill_zeros(slowest)
    np.copyto(ratios, slowest, where=ratios == 0)
    cells.fetch(buffer[None])
    masses = np.maximum(buffer[cells.places] * terms.modulus, terms.mass.real)
    return masses * (1 + _FLUID_SPRING * terms.is_fluid) - terms.mass.real


class ElasticWave(TimeStepper[np.ndarray]):
    """Steps one real field. A right-hand side must have been multiplied by the ``source_factors``."""

    cost = _COST

    def __init__(self, elastic: ElasticStructure, theta: float, execution: Execution) -> None:
        super().__init__(elastic.matrix.ranks, execution)
        scheme = elastic.scheme
        self._matrix = elastic.matrix
        self._theta = theta
        self._lag = quarter_period(theta)
        self._coefficient_rows = len(scheme.axes) * (int(scheme.slots.max()) + 3)
        busy_rows = self._coefficient_rows + _BUSY_ROWS
        points = elastic.points[: self._matrix.local_size]
        self._cells = Cells(self._ranks, elastic.grid, points, scheme.reach, scheme.reach, busy_rows, execution.real)
        self._patch = self._cells.patch
        self._wavefront = Wavefront(self._patch, busy_rows * execution.real.itemsize, execution)

        lines = self._filters(elastic)
        coefficients, self.source_factors = self._coefficients(elastic)
        self._medium = Medium(
            coefficients, self._offsets(elastic), lines.flags, lines.tables, scheme.axes, (0,) * scheme.order
        )
        self._field = self._cells.zeros(
            STATE_ROW + elastic.grid.is_stretched * state_rows(len(scheme.axes), scheme.order)
        )

        self.threads = self._wavefront.threads
        words = [f"elastic {elastic.grid}", f"order {scheme.order}", f"{self._patch.steps} steps a pass"]
        self.name = ", ".join(words + ["filtered PML"] * elastic.grid.is_stretched)

    def _coefficients(self, elastic: ElasticStructure) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the `Medium`, and the factors of the sources."""
        dtype = self.execution.real
        terms = elastic.terms(dtype)
        springs = _springs(self._cells, terms)
        scale, loss, drude = electric(terms.mass + springs, terms.bound + springs, self._theta)
        centre = (2 - loss - scale * (drude + springs)) * (scale > 0)
        memory = (1 - loss) * (scale > 0)

        axes = list(elastic.scheme.axes)
        lanes = len(vector_width(dtype))
        size = self._coefficient_rows * self._cells.length
        coefficients = aligned_zeros(1, size, dtype)[0, :size].reshape(
            self._cells.length // lanes, len(axes), -1, lanes
        )
        by_component = self._cells.zeros(COMPONENTS)
        for slot, values in enumerate(chain((column * scale for column in terms.couplings.T), (centre, memory))):
            self._cells.spread(values, by_component)
            coefficients[:, :, slot] = by_component[axes].reshape(len(axes), -1, lanes).swapaxes(0, 1)
        return coefficients, terms.rotations * scale

    def _offsets(self, elastic: ElasticStructure) -> np.ndarray:
        offsets = []
        for component in elastic.scheme.axes:
            moves, components = elastic.scheme.neighbours(component)
            moves[:, component] += 1  # The row itself lies half a cell on.
            offsets.append((moves >> 1) @ self._patch.strides + (components - component) * self._cells.length)
        return np.array(offsets)

    def _filters(self, elastic: ElasticStructure) -> LineTables:
        filters = elastic.layers.stretches.shape[2]
        lines = LineTables(self._patch, 2 * filters, self.execution.real)
        for axis, stretches in enumerate(elastic.layers.stretches):
            by_cell = stretches.reshape(-1, 2 * filters).T
            lines.store(axis, 0, one_pole(by_cell, self._theta)[0])
            lines.flag(axis, axis, (by_cell != 1).any(axis=0))
        return lines

    def _load(self, group: Block, scales: Sequence[float]) -> np.ndarray:
        """Return two buffers of the cells."""
        [f], [scale] = group, scales
        buffers = self._cells.buffers(2)
        to_parts(f, np.broadcast_to(1.0, len(f)), scale, self._cells.places, *buffers)
        self._field[:] = 0
        for row, buffer in zip(SOURCE_ROWS, buffers, strict=True):
            self._field[row : row + COMPONENTS] = self._cells.deliver(buffer)
        self._patch.exchange(self._field[SOURCE_ROWS[0] : STATE_ROW])
        return buffers

    def _step(self, force: np.ndarray, buffers: np.ndarray) -> None:
        """The buffers take the field of a quarter period before the end, and the last one."""
        field = self._field
        drive = drive_factors(force, 1, field.dtype)
        arguments = (self._wavefront.strides, drive, FLOOR[field.dtype], field, self._medium, vector_width(field.dtype))

        # With one step a pass no ghost is stepped, so only the latest iterate is read there.
        iterates = [field[row : row + COMPONENTS] for row in ITERATE_ROWS]
        exchanges = [[self._patch.wave_exchange(field if self._patch.steps > 1 else each)] for each in iterates]
        earlier = len(force) - self._lag
        for buffer, steps in zip(buffers, (range(earlier), range(earlier, len(force))), strict=True):
            self._wavefront.run(steps, exchanges, elastic_steps, *arguments)
            self._cells.by_component(buffer)[:] = iterates[steps.stop % 2]

    def _read(self, buffers: np.ndarray, steps: int, factors: Sequence[float], group: Block) -> None:
        [y], [factor] = group, factors
        of_last, of_earlier = phasor_weights(self._lag * self._theta)
        self._cells.fetch(buffers)
        from_parts(buffers, self._cells.places, complex(of_earlier * factor), complex(of_last * factor), y)
        self._matrix.count(steps, _FLOPS)
