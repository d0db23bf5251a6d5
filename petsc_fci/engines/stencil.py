"""The leapfrog recurrence on the compiled stencil kernel."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..analysis.grids import Stencil, examine
from ..analysis.operator import Operator
from ..kernels import stencil as kernels
from ..kernels.grid import SLOTS, Layout, fill
from ..kernels.pointwise import from_parts, pack_halves, to_parts
from ..kernels.simd import FLOOR, aligned_zeros, vector_width
from ..kernels.stencil import BANDS, COMPLEX, CONSTANT, VISCOUS, Filters
from ..linalg.memory import WAVEFRONT_BYTES
from ..numerics.leapfrog import Leapfrog, Recurrence, phasor_weights, viscosity
from .execution import Block, Execution
from .patch import Patch
from .shifted import Shifted

_NAMES = {CONSTANT: "constant stencil", BANDS: "real bands", COMPLEX: "complex bands", VISCOUS: "viscous bands"}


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
        matrix, stencil = operator.matrix, operator.stencil
        for attempt in range(2):  # The first goes by a sample of the rows.
            if stencil is None or stencil.shape[0] < 5:  # Shorter lines would be mostly padding.
                return None
            patch = Patch(matrix, stencil, len(vector_width(dtype)))
            forms = [CONSTANT] * (stencil.weights is not None) + [BANDS] * (not stencil.is_complex)
            for form in [form for form in forms if form >= least] + [COMPLEX] * (stencil.is_complex or attempt):
                if (coefficients := _fill(operator, stencil, patch, recurrence, form, dtype)) is not None:
                    patch.connect()
                    patch.exchange(coefficients)
                    return cls(stencil, patch, form, coefficients, (recurrence.gain * recurrence.unit).astype(dtype))
            with matrix.rows() as rows:
                stencil = examine(matrix, operator.left, rows, stencil.numbering, 1)
        return None

    def as_viscous(self, theta: float) -> "Bands":
        """Turn complex bands, in place, into those for a real field."""
        (now, late), middle = viscosity(theta), 2 + len(self.stencil.slots)
        for real, imag in zip(self.coefficients[1:middle], self.coefficients[middle:], strict=True):
            real += now * imag
            imag *= late
        return replace(self, form=VISCOUS)


def _fill(
    operator: Operator, stencil: Stencil, patch: Patch, recurrence: Recurrence, form: int, dtype: np.dtype
) -> np.ndarray | None:
    bands, numbering, matrix = len(stencil.slots), stencil.numbering, operator.matrix
    band_of_slot = np.full(SLOTS, -1)
    band_of_slot[stencil.slots] = np.arange(bands)
    weights = stencil.weights if form == CONSTANT and stencil.weights is not None else np.zeros(0)
    box = numbering.sizes[min(operator.ranks.rank, len(numbering.sizes) - 1)]
    jumps = stencil.moves @ [1, box[0], box[0] * box[1]]
    layout = Layout(
        numbering, stencil.shape, stencil.phases, stencil.moves, patch.reach, jumps, band_of_slot, weights,
        patch.corner, patch.strides,
    )  # fmt: skip
    coefficients = aligned_zeros({CONSTANT: 3, BANDS: 2 + bands, COMPLEX: 3 + 2 * bands}[form], patch.length, dtype)
    with matrix.rows() as rows:
        terms = recurrence.gain, recurrence.memory, recurrence.centre, recurrence.damping
        fits = fill(rows, operator.left, matrix.first, layout, *terms, patch.places, coefficients)
    return coefficients if operator.ranks.all(fits) else None


class StencilWave:
    """Leapfrog steps on a grid. With ``real`` it steps one real field, wherever nothing couples the two parts."""

    width = 1

    def __init__(
        self, operator: Operator, bands: Bands, theta: float, unit: float, execution: Execution, real: bool,
        filters: Filters | None = None,
    ) -> None:  # fmt: skip
        self._operator, self._execution, self._filters = operator, execution, filters
        self._patch, self._gain, self._rows = bands.patch, bands.gain, len(bands.coefficients)
        stencil, patch, coefficients, dtype = bands.stencil, bands.patch, bands.coefficients, execution.real
        self._theta, self._unit, self._lanes = theta, unit, vector_width(dtype)
        self._parts = 1 if real and bands.form != COMPLEX and not stencil.is_bloch else 2
        self.cost = (
            self._parts * (0.1 if bands.form == CONSTANT else 0.2) * (2 if filters or bands.form >= COMPLEX else 1)
        )
        self._packed = (0,) * (real and execution.single)
        states = int(filters.states[-1]) if filters is not None else bands.form == VISCOUS
        self._fields = aligned_zeros(self._parts * (2 + states), patch.length, dtype)
        self._source = aligned_zeros(1 if self._packed else 2, patch.length, dtype)
        rows = [0, 1, *range(4, 4 + states)], [2, 3, *range(4 + states, 4 + 2 * states)]
        self._pairs = list(zip(*rows, strict=True)) if self._parts == 2 else []
        count, lossy = len(stencil.slots), np.zeros(0, bool)
        if bands.form >= COMPLEX:
            lossy = coefficients[2 + count :].any(axis=0).reshape(-1, len(self._lanes)).any(axis=1)
        weights = stencil.weights if bands.form == CONSTANT and stencil.weights is not None else np.zeros(count)
        if bands.form != CONSTANT:
            vectors = coefficients.reshape(self._rows, -1, len(self._lanes)).swapaxes(0, 1)
            coefficients = aligned_zeros(1, vectors.size, dtype)[0, : vectors.size].reshape(len(vectors), -1)
            coefficients.reshape(vectors.shape)[:] = vectors
        jumps, weights = stencil.moves @ patch.strides, weights.astype(dtype)
        unrolled = (tuple(jumps.tolist()), tuple(weights)) if count in (4, 6) else (jumps, weights)
        self._stencil = kernels.Stencil(coefficients, unrolled[0], unrolled[1], lossy, (0,) * bands.form)
        size = " x ".join(str(length) for length in stencil.shape if length > 1)
        remarks = ["periodic"] * bool(stencil.phases.any()) + ["filtered PML"] * (filters is not None)
        remarks += ["one real field"] * (self._parts == 1)
        self.name = ", ".join(
            [_NAMES[bands.form], f"{count + 1} points", f"grid {size}", f"{patch.steps} steps a pass", *remarks]
        )

    @classmethod
    def create(cls, system: Shifted, leapfrog: Leapfrog, execution: Execution, real: bool) -> "StencilWave | None":
        """Return the engine for a system that is a stencil."""
        operator = system.operator
        viscous = real and operator.reciprocal
        recurrence = leapfrog.recurrence(operator.majorant if viscous else operator.damping, system.shift)
        if (bands := Bands.store(operator, recurrence, execution.real)) is None:
            return None
        del recurrence  # Its arrays would lie beside the fields, at the peak of the memory.
        if viscous and bands.form == COMPLEX:
            bands = bands.as_viscous(leapfrog.theta)
        return cls(operator, bands, leapfrog.theta, leapfrog.mass, execution, real)

    def run(self, source: np.ndarray, block: Block) -> None:
        fields, patch, last = self._fields, self._patch, len(source) % 2
        for f in block:
            scale = self._execution.gauge(self._operator.ranks, f)
            parts = fields[:2] if self._packed else self._source
            to_parts(f, self._gain, scale, patch.places, *parts)
            patch.exchange_waves(parts, [(0, 1)])
            if self._packed:
                pack_halves(*parts.view(np.uint32), self._source[0].view(np.uint32))
            fields[:] = 0
            self._advance(source)
            other, (a, b) = (2 + last, (1, 1j)) if self._parts == 2 else (1 - last, phasor_weights(self._theta))
            factor = complex(scale and 1 / scale / self._unit)
            from_parts(fields[last], fields[other], patch.places, a * factor, b * factor, f)
            self._operator.matrix.count(len(source), 2 * self._parts)

    def _advance(self, source: np.ndarray) -> None:
        patch, fields, threads = self._patch, self._fields, self._execution.threads
        one = np.ones(len(source))
        drive = np.array(
            [[source.real, -source.imag, -one], [source.imag, source.real, one]][: self._parts], fields.dtype
        )
        drive = np.ascontiguousarray(drive.transpose(2, 0, 1))
        _, line, plane = patch.strides.tolist()
        _, reach_y, reach_z = patch.reach.tolist()
        rows = min(len(fields), 4 * self._parts) + len(self._source) + self._rows
        sharing = min(2, self._operator.ranks.size * threads)  # Neighbours use that cache too.
        line_bytes = rows * line * fields.itemsize * (patch.steps + 2) * max(reach_z, 1)
        tile = max(4, WAVEFRONT_BYTES // (sharing * line_bytes))
        geometry = (reach_y, plane // line - reach_y), tile, (reach_y, reach_z), (line, plane)
        data = FLOOR[fields.dtype], fields, self._source, self._stencil, self._filters, self._packed, self._lanes

        def sweep(start: int, planes: tuple[int, int, int, int]) -> None:
            kernels.wave_steps(planes, *geometry, start % 2, drive[start : start + patch.steps], *data)

        stages = patch.stages(threads)
        for start in range(0, len(source), patch.steps):
            if patch.steps == 1:  # No ghost is stepped, so only the latest iterate is read there.
                patch.exchange_waves(fields[start % 2 : 2 * self._parts : 2], [(0, 1)] * (self._parts - 1))
            elif start:
                patch.exchange_waves(fields, self._pairs)
            for stage in stages:
                self._execution.each(partial(sweep, start), stage)
