"""Leapfrog on the compiled stencil kernel, for one right-hand side or for a group of them."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from ...linalg.execution import Block, Execution
from ...linalg.patch import Exchange
from ...linalg.simd import FLOOR, aligned_zeros, vector_width
from ...linalg.vector_kernels import from_parts, pack_halves, to_parts
from ...linalg.wavefront import Wavefront, threads_for
from ...polynomials.leapfrog_coefficients import Leapfrog, drive_factors, phasor_weights
from ...polynomials.shifted import Shifted
from ...polynomials.time_stepper import TimeStepper
from ...spectrum.operator import Operator
from .band_kernels import BANDS, COMPLEX, CONSTANT, VISCOUS
from .bands import Bands
from .stencil import find_stencil
from .stencil_kernels import ITERATES, Filters, Group, wave_steps

_NAMES = {CONSTANT: "constant stencil", BANDS: "real bands", COMPLEX: "complex bands", VISCOUS: "viscous bands"}
_FLOPS = 2  # For each entry and each part of the field.

# The cost of a step of one real field, in the units of `Engine`.
_CONSTANT_COST = 0.1
_BANDS_COST = 0.2
_ABSORBING_FACTOR = 2  # For filters or imaginary bands.

_GROUP = 4  # Right-hand sides that share each coefficient. The sums of more would not stay in the registers of AVX2.
_SMALLEST_GROUP = 3  # Fewer are quicker one by one.
BATCH = 2 * _GROUP  # They fill the lanes of a product with the matrix.

_BUSY_ROWS = 4  # The most of each part that count towards a wavefront's size: a PML's states are seldom touched.


def _state_count(bands: Bands, filters: Filters | None) -> int:
    """Return the rows that each part of the field has beside its iterates."""
    if filters is not None:
        return int(filters.states[-1])
    return 1 if bands.form == VISCOUS else 0


def _complex_pairs(states: int) -> list[tuple[int, int]]:
    """Return the rows of a complex field that are the real and the imaginary part of one quantity."""
    iterates = [(row, ITERATES + row) for row in range(ITERATES)]
    first = 2 * ITERATES
    return iterates + [(row, row + states) for row in range(first, first + states)]


def _describe(bands: Bands, filters: Filters | None, parts: int) -> str:
    stencil = bands.stencil
    words = [
        _NAMES[bands.form],
        f"{len(stencil.slots) + 1} points",
        str(stencil.grid),
        f"{bands.patch.steps} steps a pass",
    ]
    if stencil.grid.phases.any():
        words.append("periodic")
    if filters is not None:
        words.append("filtered PML")
    if parts == 1:
        words.append("one real field")
    return ", ".join(words)


class _Workspace(NamedTuple):
    """The fields and the sources of a group, and the order of its steps."""

    fields: np.ndarray
    source: np.ndarray
    group: Group
    wavefront: Wavefront


class StencilWave(TimeStepper[_Workspace]):
    """Leapfrog steps on a grid. With ``real`` it steps one real field, wherever nothing couples the two parts."""

    def __init__(
        self,
        operator: Operator,
        bands: Bands,
        theta: float,
        unit: float,
        execution: Execution,
        real: bool,
        filters: Filters | None = None,
    ) -> None:
        super().__init__(operator.ranks, execution)
        self._matrix = operator.matrix
        self._theta = theta
        self._unit = unit
        self._filters = filters
        self._patch = bands.patch
        self._rearrangement = bands.rearrangement
        self._source_scale = bands.source_scale
        self._form = bands.form
        self._coefficients = bands.for_kernel()
        self._coefficient_bytes = bands.coefficients.itemsize * len(bands.coefficients) // (1 + bands.is_halved)

        coupled = bands.form == COMPLEX or bands.stencil.is_bloch
        self._parts = 1 if real and not coupled else 2
        self._packed = real and execution.single
        states = _state_count(bands, filters)
        self._rows = self._parts * (ITERATES + states)  # Of each member's fields.
        self._pairs = [] if self._parts == 1 else _complex_pairs(states)
        self._workspaces: dict[int, _Workspace] = {}  # By their members.

        self.width = BATCH if self._parts == 1 and bands.form != CONSTANT else 1
        self.name = _describe(bands, filters, self._parts)
        self.threads = threads_for(self._patch, execution)
        self.cost = self._parts * (_CONSTANT_COST if bands.form == CONSTANT else _BANDS_COST)
        if filters is not None or bands.form >= COMPLEX:
            self.cost *= _ABSORBING_FACTOR

    def _workspace(self, members: int) -> _Workspace:
        if members not in self._workspaces:
            dtype = self.execution.real
            source_rows = 1 if self._packed else 2
            fields = aligned_zeros(members * self._rows, self._patch.length, dtype)
            source = aligned_zeros(members * source_rows, self._patch.length, dtype)
            width = vector_width(dtype)
            group = Group(fields.size // members, source.size // members, width, members * width)
            busy_rows = members * (min(self._rows, _BUSY_ROWS * self._parts) + source_rows)
            wavefront = Wavefront(self._patch, busy_rows * dtype.itemsize + self._coefficient_bytes, self.execution)
            self._workspaces[members] = _Workspace(fields, source, group, wavefront)
        return self._workspaces[members]

    def _group_size(self, waiting: int) -> int:
        return _GROUP if self.width > 1 and waiting >= _SMALLEST_GROUP else 1

    def _in_own_form(self, group: Block) -> AbstractContextManager[Block]:
        return self._rearrangement.in_boxes(group)

    def _load(self, group: Block, scales: Sequence[float]) -> _Workspace:
        """Members that have no right-hand side of their own repeat their last one, which does no harm."""
        members = self._group_size(len(group))
        workspace = self._workspace(members)
        by_member = zip(
            group, scales, np.split(workspace.fields, members), np.split(workspace.source, members), strict=False
        )
        for f, scale, fields, source in by_member:
            parts = fields[:2] if self._packed else source  # The fields serve as work space.
            to_parts(f, self._source_scale, scale, self._patch.places, *parts)
            self._patch.exchange_waves(parts, [(0, 1)])
            if self._packed:
                pack_halves(*parts.view(np.uint32), source[0].view(np.uint32))
        workspace.fields[:] = 0
        return workspace

    def _read(self, workspace: _Workspace, steps: int, factors: Sequence[float], group: Block) -> None:
        """A solution is in the two parts of the last iterate, or in that iterate and the one before."""
        last = steps % ITERATES
        other = 1 - last if self._parts == 1 else ITERATES + last
        a, b = phasor_weights(self._theta) if self._parts == 1 else (1, 1j)
        for y, factor, fields in zip(
            group, factors, np.split(workspace.fields, self._group_size(len(group))), strict=False
        ):
            weight = complex(factor / self._unit)
            from_parts((fields[last], fields[other]), self._patch.places, a * weight, b * weight, y)
        self._matrix.count(len(group) * steps, _FLOPS * self._parts)

    def _step(self, source: np.ndarray, workspace: _Workspace) -> None:
        fields = workspace.fields
        drive = drive_factors(source, self._parts, fields.dtype)

        # The kernel is compiled for the lengths of these tuples.
        form = (0,) * self._form
        packed = (0,) if self._packed else ()

        wavefront = workspace.wavefront
        arguments = (wavefront.strides, drive, FLOOR[fields.dtype], fields, workspace.source, self._coefficients)
        exchanges = [[self._exchange(fields, latest)] for latest in range(ITERATES)]
        wavefront.run(
            range(len(source)), exchanges, wave_steps, *arguments, form, self._filters, packed, workspace.group
        )

    def _exchange(self, fields: np.ndarray, latest: int) -> Exchange:
        """Return the update of the ghosts for a pass that starts from this iterate."""
        if self._patch.steps > 1:
            return self._patch.wave_exchange(fields, self._pairs)
        if self._parts == 1:  # No ghost is stepped, so only the latest iterate is read there.
            return self._patch.wave_exchange(fields[latest :: self._rows])
        return self._patch.wave_exchange(fields[latest : 2 * ITERATES : ITERATES], [(0, 1)])


def stencil_wave(system: Shifted, leapfrog: Leapfrog, execution: Execution, real: bool) -> StencilWave | None:
    """Return the engine for a system that is a stencil."""
    operator = system.operator
    if execution.kernel != "auto" or find_stencil(operator) is None:
        return None
    viscous = real and operator.reciprocal
    recurrence = leapfrog.recurrence(operator.majorant if viscous else operator.damping, system.shift)
    bands = Bands.store(operator, recurrence, execution.real)
    if bands is None:
        return None
    del recurrence  # Its arrays would lie beside the fields, at the peak of the memory.
    if viscous and bands.form == COMPLEX:
        bands = bands.as_viscous(leapfrog.theta)
    return StencilWave(operator, bands, leapfrog.theta, leapfrog.mass, execution, real)
