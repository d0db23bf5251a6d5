"""A leapfrog recurrence's coefficients on a rank's part of a grid."""

from dataclasses import dataclass, replace

import numpy as np

from ...linalg.grid_kernels import SLOTS
from ...linalg.patch import Partition, Patch
from ...linalg.simd import aligned_zeros, vector_width
from ...polynomials.leapfrog_coefficients import Recurrence, viscosity
from ...spectrum.operator import Operator
from .band_kernels import BANDS, COMPLEX, CONSTANT, DIAGONAL_ROW, VISCOUS, imag_diagonal_row, row_count
from .fill_kernels import Layout, fill
from .stencil import Stencil, examine

_SHORTEST_LINE = 5  # Points along x. Shorter lines would be mostly padding.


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
        stencil = operator.stencil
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
    partition = Partition.of(operator.matrix, stencil)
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
