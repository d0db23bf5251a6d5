"""The coefficients of leapfrog on a rank's part of a grid: read from the matrix, and laid out for the kernel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...linalg.jit import compiler
from ...linalg.partition import Partition, Rearrangement
from ...linalg.patch import Patch
from ...linalg.simd import aligned_zeros, vector_width
from ...linalg.threads import Span, in_spans
from ...polynomials.leapfrog_coefficients import Recurrence, viscosity
from ...spectrum.operator import Operator
from .band_kernels import (
    BANDS,
    COMPLEX,
    CONSTANT,
    DIAGONAL_ROW,
    FIRST_BAND_ROW,
    LOSS_ROW,
    LOSSLESS,
    LOSSY,
    PADDING,
    VISCOUS,
    BandLayout,
    Coefficients,
    fill,
    imag_diagonal_row,
    interleave_bands,
    row_count,
)
from .row_kernels import SLOTS
from .stencil import Stencil, examine, find_stencil

_SHORTEST_LINE = 5  # Points along x. Shorter lines would be mostly padding.
_UNROLLED = (4, 6)  # The bands of the five- and the seven-point stencil. Each count is compiled separately.
_DROPPED_BITS = 13  # Of a number in single precision, when it is stored in half.


@dataclass(frozen=True)
class Bands:
    """A recurrence's coefficients on a patch, in one of the kernel's forms.

    ``source_scale`` scales the source at each own point. ``is_halved`` says that the bands have been rounded to half
    precision, and ``is_reversed`` that each goes against the move that the stencil has for it.
    """

    stencil: Stencil
    rearrangement: Rearrangement
    patch: Patch
    form: int
    coefficients: np.ndarray
    source_scale: np.ndarray
    is_halved: bool = False
    is_reversed: bool = False

    @classmethod
    def store(
        cls, operator: Operator, recurrence: Recurrence, dtype: np.dtype, least: int = CONSTANT
    ) -> "Bands | None":
        """Return the leanest form that holds every entry, or None if the matrix is no stencil after all."""
        # First go by the stencil that a sample of the rows showed.
        stencil = find_stencil(operator)
        if stencil is None or stencil.grid.shape[0] < _SHORTEST_LINE:
            return None
        forms = _real_forms(stencil, least)
        if stencil.is_complex:
            forms.append(COMPLEX)
        bands = _first_fit(operator, stencil, recurrence, forms, dtype)
        if bands is not None:
            return bands

        # The sample missed something, so look at every row.
        with operator.matrix.rows() as rows:
            stencil = examine(operator.matrix, operator.left, rows, stencil.grid.numbering, 1)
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

    def halved(self) -> "Bands":
        """Round the bands in place, if the kernel can then read half as much. Rows keep their sums, and so the mass."""
        if not compiler.HAS_HALVES or self.coefficients.dtype != np.float32:
            return self
        for rows in (self.real_rows, self.imag_rows):
            in_spans(rows.shape[1], _round_bands, rows)
        return replace(self, is_halved=True)

    def transposed(self) -> "Bands":
        """Give each coupling to the point at its other end, in place. That leaves the recurrence just as stable.

        The ``source_scale`` is left out. It belongs on the solution now.
        """
        jumps = (self.stencil.moves @ self.patch.strides).tolist()
        is_own = np.zeros_like(self.coefficients[0])
        is_own[self.patch.places] = 1
        for rows in (self.real_rows, self.imag_rows):
            for band, jump in zip(rows[1:], jumps, strict=True):
                np.multiply(np.roll(band, jump), is_own, out=band)
        self.patch.exchange(self.coefficients)
        self.patch.conjugate_phases()
        return replace(self, source_scale=np.ones_like(self.source_scale), is_reversed=True)

    def for_kernel(self) -> Coefficients:
        stencil = self.stencil
        dtype = self.coefficients.dtype
        jumps: Any = (-1 if self.is_reversed else 1) * stencil.moves @ self.patch.strides
        weights: Any = np.array(stencil.weights if self.form == CONSTANT else np.zeros(len(jumps)), dtype)
        if len(jumps) in _UNROLLED:
            jumps, weights = tuple(jumps.tolist()), tuple(weights)
        if self.form == CONSTANT:
            return Coefficients(
                self.coefficients, self.coefficients, self.coefficients, jumps, weights, np.zeros(0, np.uint8)
            )

        lanes = len(vector_width(dtype))
        stored = np.uint16 if self.is_halved else dtype
        terms = aligned_zeros(LOSS_ROW + 1, self.patch.length, dtype)
        terms[:FIRST_BAND_ROW] = self.coefficients[:FIRST_BAND_ROW]
        real = imag = _interleaved(self.real_rows[1:], stored)
        kinds = np.where(terms.any(axis=0), LOSSLESS, PADDING).astype(np.uint8)
        if self.form >= COMPLEX:
            terms[LOSS_ROW] = self.imag_rows[0]
            imag = _interleaved(self.imag_rows[1:], stored)
            kinds[self.imag_rows.any(axis=0)] = LOSSY
        return Coefficients(terms, real, imag, jumps, weights, kinds.reshape(-1, lanes).max(axis=1))


def _round_bands(span: Span, rows: np.ndarray) -> None:
    diagonal, *bands = rows[:, slice(*span)]
    for band in bands:
        bits = band.view(np.uint32) + np.uint32(1 << _DROPPED_BITS - 1)
        bits &= ~np.uint32((1 << _DROPPED_BITS) - 1)
        band -= bits.view(np.float32)
        diagonal += band
        band[:] = bits.view(np.float32)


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
    host_patch = _patch_for(stencil, partition, dtype)
    for form in forms:
        coefficients = _fill(operator, stencil, host_patch, recurrence, form, dtype)
        if coefficients is not None:
            break
    else:
        return None

    rearrangement = Rearrangement(partition, int(host_patch.reach.max()))
    patch = host_patch
    if rearrangement.moves:
        patch = _patch_for(stencil, rearrangement.partition, dtype)
        patch.place_in_order()
        host_rows, coefficients = coefficients, aligned_zeros(len(coefficients), patch.length, dtype)
        for row, host_row in zip(coefficients, host_rows, strict=True):
            row[patch.places] = rearrangement.to_boxes(host_row[host_patch.places])
    patch.connect()
    patch.exchange(coefficients)
    source_scale = rearrangement.to_boxes((recurrence.source_scale * recurrence.unit).astype(dtype))
    return Bands(stencil, rearrangement, patch, form, coefficients, source_scale)


def _patch_for(stencil: Stencil, partition: Partition, dtype: np.dtype) -> Patch:
    is_star = np.count_nonzero(stencil.moves, axis=1).max() == 1
    return Patch(partition, np.abs(stencil.moves).max(axis=0), len(vector_width(dtype)), is_star=is_star)


def _layout(stencil: Stencil, patch: Patch, form: int, rank: int) -> BandLayout:
    band_of_slot = np.full(SLOTS, -1)
    band_of_slot[stencil.slots] = np.arange(len(stencil.slots))
    sizes = stencil.grid.numbering.sizes
    nx, ny, _ = sizes[min(rank, len(sizes) - 1)]  # One box may hold the rows of all ranks.
    return BandLayout(
        numbering=stencil.grid.numbering,
        shape=stencil.grid.shape,
        phases=stencil.grid.phases,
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
    source_scale, memory, centre, damping, _ = recurrence
    coefficients = aligned_zeros(row_count(form, len(stencil.slots)), patch.length, dtype)
    terms = source_scale, memory, centre, damping
    with matrix.rows() as rows:
        system = rows, operator.left, matrix.first
        fits = in_spans(matrix.local_size, fill, *system, layout, *terms, patch.places, coefficients)
    return coefficients if operator.ranks.all(fits) else None


def _interleaved(bands: np.ndarray, dtype: Any) -> np.ndarray:
    storage = aligned_zeros(1, bands.size, dtype)
    interleave_bands(bands, storage, vector_width(bands.dtype))
    return storage
