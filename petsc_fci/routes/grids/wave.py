"""Leapfrog on the compiled stencil kernel: its coefficients on a rank's part of the grid, and its steps."""

from dataclasses import dataclass, replace

import numpy as np

from ...linalg.execution import Block, Execution, undo_gauge
from ...linalg.patch import Patch
from ...linalg.simd import FLOOR, aligned_zeros, vector_width
from ...linalg.vector_kernels import from_parts, pack_halves, to_parts
from ...linalg.wavefront import Wavefront
from ...polynomials.leapfrog_coefficients import Leapfrog, Recurrence, drive_factors, phasor_weights, viscosity
from ...polynomials.shifted import Shifted
from ...spectrum.operator import Operator
from .band_kernels import (
    BANDS,
    COMPLEX,
    CONSTANT,
    DIAGONAL_ROW,
    VISCOUS,
    Coefficients,
    Layout,
    fill,
    imag_diagonal_row,
    row_count,
)
from .row_kernels import SLOTS
from .stencil import Stencil, examine, find_stencil
from .stencil_kernels import ITERATES, Filters, wave_steps

_SHORTEST_LINE = 5  # Points along x. Shorter lines would be mostly padding.

_NAMES = {CONSTANT: "constant stencil", BANDS: "real bands", COMPLEX: "complex bands", VISCOUS: "viscous bands"}
_UNROLLED = (4, 6)  # The bands of the five- and the seven-point stencil. Each count is compiled separately.
_FLOPS = 2  # For each entry and each part of the field.

# The cost of a step of one real field, in the units of `Engine`.
_CONSTANT_COST = 0.1
_BANDS_COST = 0.2
_ABSORBING_FACTOR = 2  # For filters or imaginary bands.

_BUSY_ROWS = 4  # The most of each part that count towards a wavefront's size: a PML's states are seldom touched.


@dataclass(frozen=True)
class Bands:
    """A recurrence's coefficients on a patch, in one of the kernel's forms. ``gain`` scales each own row's source."""

    stencil: Stencil
    patch: Patch
    form: int
    coefficients: np.ndarray
    gain: np.ndarray

    @classmethod
    def store(
        cls, operator: Operator, recurrence: Recurrence, dtype: np.dtype, least: int = CONSTANT
    ) -> "Bands | None":
        """Return the leanest form that holds every entry, or None if the matrix is no stencil after all."""
        # First go by the stencil that a sample of the rows showed.
        stencil = find_stencil(operator)
        if stencil is None or stencil.shape[0] < _SHORTEST_LINE:
            return None
        forms = _real_forms(stencil, least)
        if stencil.is_complex:
            forms.append(COMPLEX)
        bands = _first_fit(operator, stencil, recurrence, forms, dtype)
        if bands is not None:
            return bands

        # The sample missed something, so look at every row.
        with operator.matrix.rows() as rows:
            stencil = examine(operator.matrix, operator.left, rows, stencil.numbering, 1)
        if stencil is None:
            return None
        return _first_fit(operator, stencil, recurrence, [*_real_forms(stencil, least), COMPLEX], dtype)

    @property
    def real_rows(self) -> np.ndarray:
        """The real diagonal and the real bands."""
        return self.coefficients[DIAGONAL_ROW : imag_diagonal_row(len(self.stencil.slots))]

    @property
    def imag_rows(self) -> np.ndarray:
        """The imaginary diagonal and the imaginary bands."""
        return self.coefficients[imag_diagonal_row(len(self.stencil.slots)) :]

    def as_viscous(self, theta: float) -> "Bands":
        """Turn complex bands, in place, into those for a real field."""
        now, late = viscosity(theta)
        for real, imag in zip(self.real_rows, self.imag_rows, strict=True):
            real += now * imag
            imag *= late
        return replace(self, form=VISCOUS)


def _real_forms(stencil: Stencil, least: int) -> list[int]:
    """Return the forms without an imaginary part that may hold a stencil, the leanest first."""
    forms = []
    if stencil.weights is not None:
        forms.append(CONSTANT)
    if not stencil.is_complex:
        forms.append(BANDS)
    return [form for form in forms if form >= least]


def _first_fit(
    operator: Operator, stencil: Stencil, recurrence: Recurrence, forms: list[int], dtype: np.dtype
) -> Bands | None:
    partition = stencil.partition(operator.matrix)
    patch = Patch(partition, np.abs(stencil.moves).max(axis=0), len(vector_width(dtype)))
    for form in forms:
        coefficients = _fill(operator, stencil, patch, recurrence, form, dtype)
        if coefficients is not None:
            patch.connect()
            patch.exchange(coefficients)
            gain = (recurrence.gain * recurrence.unit).astype(dtype)
            return Bands(stencil, patch, form, coefficients, gain)
    return None


def _layout(stencil: Stencil, patch: Patch, form: int, rank: int) -> Layout:
    band_of_slot = np.full(SLOTS, -1)
    band_of_slot[stencil.slots] = np.arange(len(stencil.slots))
    sizes = stencil.numbering.sizes
    nx, ny, _ = sizes[min(rank, len(sizes) - 1)]  # One box may hold the rows of all ranks.
    return Layout(
        numbering=stencil.numbering,
        shape=stencil.shape,
        phases=stencil.phases,
        moves=stencil.moves,
        reach=tuple(patch.reach.tolist()),
        jumps=stencil.moves @ [1, nx, nx * ny],
        band_of_slot=band_of_slot,
        weights=stencil.weights if form == CONSTANT and stencil.weights is not None else np.zeros(0),
        corner=tuple(patch.corner.tolist()),
        strides=tuple(patch.strides.tolist()),
    )


def _fill(
    operator: Operator, stencil: Stencil, patch: Patch, recurrence: Recurrence, form: int, dtype: np.dtype
) -> np.ndarray | None:
    """Return the coefficients in one form, or None if an entry on any rank does not fit it."""
    matrix = operator.matrix
    layout = _layout(stencil, patch, form, operator.ranks.rank)
    gain, memory, centre, damping, _ = recurrence
    coefficients = aligned_zeros(row_count(form, len(stencil.slots)), patch.length, dtype)
    with matrix.rows() as rows:
        fits = fill(
            rows, operator.left, matrix.first, layout, gain, memory, centre, damping, patch.places, coefficients
        )
    return coefficients if operator.ranks.all(fits) else None


def _interleaved(coefficients: np.ndarray, lanes: int) -> np.ndarray:
    """Return a copy that has all the rows of one vector of points together."""
    vectors = coefficients.reshape(len(coefficients), -1, lanes).swapaxes(0, 1)
    storage = aligned_zeros(1, vectors.size, coefficients.dtype)[0, : vectors.size]
    storage.reshape(vectors.shape)[:] = vectors
    return storage.reshape(len(vectors), -1)


def _for_kernel(bands: Bands, lanes: int) -> Coefficients:
    stencil = bands.stencil
    lossy = np.zeros(0, bool)
    if bands.form >= COMPLEX:
        lossy = bands.imag_rows.any(axis=0).reshape(-1, lanes).any(axis=1)

    if bands.form == CONSTANT:
        assert stencil.weights is not None
        values = bands.coefficients
        weights = stencil.weights.astype(values.dtype)
    else:
        values = _interleaved(bands.coefficients, lanes)
        weights = np.zeros(len(stencil.slots), values.dtype)

    jumps = stencil.moves @ bands.patch.strides
    if len(jumps) in _UNROLLED:
        return Coefficients(values, tuple(jumps.tolist()), tuple(weights), lossy)
    return Coefficients(values, jumps, weights, lossy)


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
    size = " x ".join(str(length) for length in stencil.shape if length > 1)
    words = [
        _NAMES[bands.form],
        f"{len(stencil.slots) + 1} points",
        f"grid {size}",
        f"{bands.patch.steps} steps a pass",
    ]
    if stencil.phases.any():
        words.append("periodic")
    if filters is not None:
        words.append("filtered PML")
    if parts == 1:
        words.append("one real field")
    return ", ".join(words)


class StencilWave:
    """Leapfrog steps on a grid. With ``real`` it steps one real field, wherever nothing couples the two parts."""

    width = 1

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
        self._operator = operator
        self._execution = execution
        self._theta = theta
        self._unit = unit
        self._filters = filters
        self._patch = bands.patch
        self._gain = bands.gain
        self._lanes = vector_width(execution.real)

        # The fields and the source.
        coupled = bands.form == COMPLEX or bands.stencil.is_bloch
        self._parts = 1 if real and not coupled else 2
        self._packed = real and execution.single
        states = _state_count(bands, filters)
        self._fields = aligned_zeros(self._parts * (ITERATES + states), self._patch.length, execution.real)
        self._source = aligned_zeros(1 if self._packed else 2, self._patch.length, execution.real)
        self._pairs = [] if self._parts == 1 else _complex_pairs(states)

        # The coefficients, and the division of the work.
        self._form = bands.form
        self._coefficients = _for_kernel(bands, len(self._lanes))
        rows = min(len(self._fields), _BUSY_ROWS * self._parts) + len(self._source) + len(bands.coefficients)
        self._wavefront = Wavefront(self._patch, rows * execution.real.itemsize, execution)

        self.name = _describe(bands, filters, self._parts)
        self.threads = self._wavefront.threads
        self.cost = self._parts * (_CONSTANT_COST if bands.form == CONSTANT else _BANDS_COST)
        if filters is not None or bands.form >= COMPLEX:
            self.cost *= _ABSORBING_FACTOR

    def run(self, source: np.ndarray, block: Block) -> None:
        for f in block:
            scale = self._execution.gauge(self._operator.ranks, f)
            self._load(f, scale)
            self._advance(source)
            self._store(len(source) % ITERATES, scale, f)
            self._operator.matrix.count(len(source), _FLOPS * self._parts)

    def _load(self, f: np.ndarray, scale: float) -> None:
        """Make a right-hand side the source, and put the fields at rest."""
        parts = self._fields[:2] if self._packed else self._source  # The fields are free to serve as work space.
        to_parts(f, self._gain, scale, self._patch.places, *parts)
        self._patch.exchange_waves(parts, [(0, 1)])
        if self._packed:
            pack_halves(*parts.view(np.uint32), self._source[0].view(np.uint32))
        self._fields[:] = 0

    def _store(self, last: int, scale: float, y: np.ndarray) -> None:
        """Read the solution from the last iterate: from its two parts, or from it and the one before."""
        if self._parts == 1:
            other = 1 - last
            a, b = phasor_weights(self._theta)
        else:
            other = ITERATES + last
            a, b = 1, 1j
        factor = complex(undo_gauge(scale) / self._unit)
        from_parts(self._fields[last], self._fields[other], self._patch.places, a * factor, b * factor, y)

    def _advance(self, source: np.ndarray) -> None:
        """Take a step for each entry of the source."""
        drive = drive_factors(source, self._parts, self._fields.dtype)
        floor = FLOOR[self._fields.dtype]

        # The kernel is compiled for the lengths of these tuples.
        form = (0,) * self._form
        packed = (0,) if self._packed else ()

        def take_steps(tasks: np.ndarray) -> None:
            wave_steps(
                tasks,
                self._wavefront.strides,
                drive,
                floor,
                self._fields,
                self._source,
                self._coefficients,
                form,
                self._filters,
                packed,
                self._lanes,
            )

        self._wavefront.run(range(len(source)), self._exchange, take_steps)

    def _exchange(self, step: int) -> None:
        """Update the ghosts for the pass that starts with this step."""
        if self._patch.steps == 1:  # No ghost is stepped, so only the latest iterate is read there.
            latest = self._fields[step % ITERATES : ITERATES * self._parts : ITERATES]
            self._patch.exchange_waves(latest, [] if self._parts == 1 else [(0, 1)])
        elif step > 0:
            self._patch.exchange_waves(self._fields, self._pairs)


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
