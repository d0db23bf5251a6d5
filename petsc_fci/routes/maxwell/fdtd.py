"""FDTD on a Yee grid: its coefficients, and the steps."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce

import numpy as np

from ...linalg.cells import COMPONENTS, Cells
from ...linalg.collectives import Collectives
from ...linalg.execution import Block, Execution
from ...linalg.grid import Grid
from ...linalg.matrix import Matrix
from ...linalg.patch import Exchange
from ...linalg.simd import FLOOR, vector_width
from ...linalg.vector_kernels import from_parts, to_parts
from ...linalg.wavefront import LineTables, Wavefront
from ...polynomials import fdtd_coefficients
from ...polynomials.fdtd_coefficients import quarter_period
from ...polynomials.leapfrog_coefficients import drive_factors, one_pole, phasor_weights
from ...polynomials.time_stepper import TimeStepper
from . import fdtd_kernels
from .edge_kernels import FACES
from .grid import YeeGrid

BUSY_ROWS = 16  # About how many rows a step touches: most states and materials are needed only here and there.

_FLOPS = 1  # For each entry and each part of the field: differences share much of a product's work.
_COST = 0.1  # Of a step of one real field, in the units of `Engine`.
_E_ROWS = slice(fdtd_kernels.E_ROW, fdtd_kernels.E_ROW + COMPONENTS)


def _needs_gap(ranks: Collectives, grid: Grid) -> bool:
    """Return whether lines would feel one another without padding.

    The upper end reads ``E`` at the next line's first node, and the lower end ``H`` in the last cell of the one before.
    """
    if grid.phases[0]:
        return False  # Both ends are ghosts.
    is_cut = grid.partition_of_cells(ranks, 1).numbering.origins[:, 0].any()
    return bool(is_cut or (grid.stretching[0, 0] != 0 and grid.stretching[0, 2 * grid.shape[0] - 1] != 0))


def create_medium(
    ranks: Collectives, yee: YeeGrid, cells: Cells, theta: float, dtype: np.dtype
) -> tuple[fdtd_kernels.YeeMedium, int]:
    """Return the medium, and how many rows each part of the fields has."""
    lines = LineTables(cells.patch, 2 * fdtd_kernels.FILTER_ROWS, dtype)
    _filter_tables(yee.grid, theta, lines)
    flags = lines.flags
    electric = fdtd_coefficients.electric(yee.terms.mass, yee.terms.bound, theta)
    is_damped = ranks.any(electric.loss)
    is_metallic = ranks.any(electric.drude)

    if yee.weights is not None:
        end = fdtd_kernels.H_MEMORY_ROW
    elif is_metallic:
        end = fdtd_kernels.DRUDE_ROW
    else:
        end = fdtd_kernels.E_MEMORY_ROW if is_damped else fdtd_kernels.E_SCALE_ROW
    materials = cells.zeros(end + COMPONENTS)

    def rows(first: int) -> np.ndarray:
        return materials[first : first + COMPONENTS]

    cells.spread(electric.source_scale, rows(fdtd_kernels.E_SCALE_ROW))
    if is_damped:
        cells.spread(electric.loss, rows(fdtd_kernels.E_MEMORY_ROW))
        mark(flags, fdtd_kernels.DAMPED, rows(fdtd_kernels.E_MEMORY_ROW))
        np.subtract(1, rows(fdtd_kernels.E_MEMORY_ROW), out=rows(fdtd_kernels.E_MEMORY_ROW))
    if is_metallic:
        cells.spread(electric.drude, rows(fdtd_kernels.DRUDE_ROW))
        mark(flags, fdtd_kernels.METALLIC, rows(fdtd_kernels.DRUDE_ROW))
    if yee.weights is not None:
        excess = _on_faces(cells, yee.weights.real) + 1j * _on_faces(cells, yee.weights.imag)
        mark(flags, fdtd_kernels.MAGNETIC, excess)
        rows(fdtd_kernels.H_SCALE_ROW)[:], rows(fdtd_kernels.H_MEMORY_ROW)[:] = fdtd_coefficients.magnetic(
            1 + excess, theta
        )

    counts = [fdtd_kernels.STATES_AN_AXIS if lengths.imag.any() else 0 for lengths in yee.grid.stretching]
    counts.append(COMPONENTS if is_metallic else 0)
    *states, row_count = np.cumsum([fdtd_kernels.FIELD_ROWS, *counts]).tolist()
    return fdtd_kernels.YeeMedium(flags, materials, lines.tables, tuple(states)), row_count


def mark(flags: np.ndarray, flag: int, rows: Iterable[np.ndarray]) -> None:
    """Set a flag for just those vectors of cells in which some row is not zero."""
    nonzero = reduce(np.logical_or, (row != 0 for row in rows))
    present = nonzero.reshape(len(flags), -1).view(np.uint32).any(axis=1)  # Four lanes at a time.
    flags &= ~np.uint16(flag)
    flags[present] |= flag


def _filter_tables(grid: Grid, theta: float, lines: LineTables) -> None:
    """Store the filter of each length, and flag the stretched ones. ``H`` has the cells', and ``E`` the nodes'."""
    for axis, count in enumerate(grid.shape):
        for half, offset in ((fdtd_kernels.H, 1), (fdtd_kernels.E, 0)):
            lengths = grid.stretching[axis, offset::2][:count]
            filters = np.where(lengths != 0, one_pole(np.where(lengths != 0, lengths, 1), theta), 0)
            lines.store(axis, fdtd_kernels.FILTER_ROWS * half, filters)
            lines.flag(axis, 3 * half + axis, lengths.imag != 0)


def _on_faces(cells: Cells, values: np.ndarray) -> np.ndarray:
    """Return by normal and cell a value that each row has for its faces. Maybe only one edge of a face knows it."""
    faces = cells.zeros(COMPONENTS)
    edges = cells.zeros(COMPONENTS)
    for face in range(FACES):
        cells.spread(values[:, face], edges)
        transverse, is_above = divmod(face, 2)
        for component, known in enumerate(edges):
            axis = (component + 1 + transverse) % 3
            normal = (component + 2 - transverse) % 3
            moved = known if is_above else known[cells.patch.strides[axis] :]
            np.copyto(faces[normal, : len(moved)], moved, where=moved != 0)
    cells.patch.exchange(faces)
    return faces


class YeeWave(TimeStepper[np.ndarray]):
    """Steps one real field or, with a Bloch phase, a complex one. The source and the solution are those of the rows."""

    def __init__(self, matrix: Matrix, yee: YeeGrid, theta: float, execution: Execution) -> None:
        super().__init__(matrix.ranks, execution)
        grid = yee.grid
        self._matrix = matrix
        self._theta = theta
        self._before = yee.terms.before
        self._after = yee.terms.after
        gap = int(_needs_gap(matrix.ranks, grid))
        self._cells = Cells(matrix.ranks, grid, yee.points, 1, gap, BUSY_ROWS, execution.real)
        self._patch = self._cells.patch
        self._medium, rows = create_medium(matrix.ranks, yee, self._cells, theta, execution.real)

        self._parts = 2 if grid.phases.imag.any() else 1
        # A real field shows the solution at two moments, and a complex one in its two parts.
        self._lag = quarter_period(theta) if self._parts == 1 else 0
        self._fields = self._cells.zeros(self._parts * rows)
        self._by_part = self._fields.reshape(self._parts, rows, -1)
        self._source = self._cells.buffers(2)
        self._wavefront = Wavefront(
            self._patch, self._parts * BUSY_ROWS * execution.real.itemsize, execution, steps_ghosts=True
        )

        self.name = self._describe(yee)
        self.threads = self._wavefront.threads
        self.cost = self._parts * _COST

    def _describe(self, yee: YeeGrid) -> str:
        grid = yee.grid
        words = [f"Yee {grid}", f"{self._patch.steps} steps a pass"]
        if grid.phases.any():
            words.append("periodic")
        if grid.is_stretched:
            words.append("filtered PML")
        if yee.weights is not None:
            words.append("varying mu")
        if self._parts == 1:
            words.append("one real field")
        return ", ".join(words)

    @contextmanager
    def _in_own_form(self, group: Block) -> Iterator[Block]:
        [f] = group
        f *= self._before
        yield group
        f *= self._after

    def _load(self, group: Block, scales: Sequence[float]) -> np.ndarray:
        """Return room for ``E`` at an earlier moment."""
        [f], [scale] = group, scales
        self._source[:] = 0
        to_parts(f, np.broadcast_to(1.0, len(f)), scale, self._cells.places, *self._source)
        real, imag = map(self._cells.deliver, self._source)
        length = self._cells.length
        for start in range(0, COMPONENTS * length, length):
            self._patch.exchange_waves(self._source[:, start : start + length], [(0, 1)])
        mark(self._medium.flags, fdtd_kernels.DRIVEN, [*real, *imag])
        self._fields[:] = 0
        return np.empty_like(self._by_part[-1, _E_ROWS])

    def _step(self, current: np.ndarray, earlier: np.ndarray) -> None:
        drive = drive_factors(current, self._parts, self._fields.dtype)
        self._advance(drive, range(len(drive) - self._lag))
        earlier[:] = self._by_part[-1, _E_ROWS]
        self._advance(drive, range(len(drive) - self._lag, len(drive)))

    def _read(self, earlier: np.ndarray, steps: int, factors: Sequence[float], group: Block) -> None:
        cells = self._cells
        buffers = self._source  # It has done its work.
        cells.by_component(buffers[0])[:] = self._by_part[0, _E_ROWS]
        cells.by_component(buffers[1])[:] = earlier
        cells.fetch(buffers)
        a, b = phasor_weights(self._lag * self._theta) if self._lag else (1, 1j)
        from_parts(buffers, cells.places, complex(a * factors[0]), complex(b * factors[0]), group[0])
        self._matrix.count(steps, _FLOPS * self._parts)

    def _advance(self, drive: np.ndarray, steps: range) -> None:
        front = self._wavefront
        dtype = self._fields.dtype
        arguments = (front.strides, drive, FLOOR[dtype], self._fields, self._source, self._medium, vector_width(dtype))
        front.run(steps, [self._exchanges()], fdtd_kernels.yee_steps, *arguments)

    def _exchanges(self) -> list[Exchange]:
        """Return the update of the ghosts. With one layer of them, its ``H`` follows from ``E``."""
        patch = self._patch
        rows = self._by_part.shape[1]
        if patch.steps > 1:
            return [patch.wave_exchange(self._fields, [(row, row + rows) for row in range(rows * (self._parts - 1))])]
        if self._parts == 1:
            return [patch.wave_exchange(self._fields[_E_ROWS])]
        return [patch.wave_exchange(self._by_part[:, fdtd_kernels.E_ROW + row], [(0, 1)]) for row in range(COMPONENTS)]
