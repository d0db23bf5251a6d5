"""The storage of a leapfrog recurrence's coefficients on a padded grid, and the copy of sparse rows into it.

Each row has a value for every point, and is zero on the padding, so lines run together and need no boundary case.

    CONSTANT            memory, diagonal, the factor of a constant stencil
    BANDS               memory, diagonal, real bands
    COMPLEX, VISCOUS    memory, diagonal, real bands, imaginary diagonal, imaginary bands
"""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.grid_kernels import Numbering, Triple, box_of, locate
from ...linalg.jit import helper, inlined, kernel
from ...linalg.row_kernels import IMAG_TOLERANCE, ROUNDING, Rows, magnitude, row_factor
from ...linalg.simd import Width, load, store_shared
from ...linalg.threads import Span
from .row_kernels import slot_of

# The forms of the coefficients. The kernel gets a tuple of this length, and so is compiled for one.
CONSTANT = 1
BANDS = 2
COMPLEX = 3
VISCOUS = 4

MEMORY_ROW = 0
DIAGONAL_ROW = 1
FACTOR_ROW = 2
FIRST_BAND_ROW = 2
LOSS_ROW = 2  # Of `Coefficients.terms`.

_CONSTANT_TOLERANCE = 1e-13  # By how much an entry may differ from that of a constant stencil.


@inlined
def imag_diagonal_row(bands: int) -> int:
    """Return the row of the imaginary diagonal, which is the first after the real ones."""
    return FIRST_BAND_ROW + bands


@inlined
def first_imag_band_row(bands: int) -> int:
    return imag_diagonal_row(bands) + 1


def row_count(form: int, bands: int) -> int:
    if form == CONSTANT:
        return FACTOR_ROW + 1
    if form == BANDS:
        return FIRST_BAND_ROW + bands
    return first_imag_band_row(bands) + bands


# What a vector of points holds.
PADDING = 0
LOSSLESS = 1
LOSSY = 2


class Coefficients(NamedTuple):
    """The rows, as the kernel reads them.

    Attributes
    ----------
    terms
        The memory, the diagonal, and then the factor of a constant stencil or the imaginary diagonal.
    real, imag
        The bands, a vector of points at a time, so that they come as one stream. They may be in half precision.
    jumps, weights
        The offsets of the bands, and the weights of a constant stencil. Tuples unroll.
    kinds
        What each vector of points holds.
    """

    terms: np.ndarray
    real: np.ndarray
    imag: np.ndarray
    jumps: tuple | np.ndarray
    weights: tuple | np.ndarray
    kinds: np.ndarray


class BandLayout(NamedTuple):
    """Where a stencil's entries go."""

    numbering: Numbering
    shape: np.ndarray  # of the whole grid
    phases: np.ndarray  # of each axis: the Bloch factor of one period, or 0 if it is not periodic
    moves: np.ndarray  # the displacement of each band
    reach: Triple  # the longest of them along each axis
    jumps: np.ndarray  # each as a difference of indices within this rank's box
    band_of_slot: np.ndarray  # -1 for a slot with no band
    weights: np.ndarray  # of a constant stencil; empty for bands
    corner: Triple  # the grid point at index 0 of the padded arrays
    strides: Triple


@inlined
def _global_entry(rows: Rows, first: int, i: int, entry: int) -> tuple[Any, complex]:
    """Return the global column and the value of a row's entry, counting through its own part and then the far one."""
    own, far, ghosts = rows
    k = own.starts[i] + entry
    if k < own.starts[i + 1]:
        return first + own.columns[k], own.values[k]
    k += far.starts[i] - own.starts[i + 1]
    return np.int64(ghosts[far.columns[k]]), far.values[k]


@inlined
def _next_band(jumps: np.ndarray, band: int, jump: int) -> int:
    """Return the first band from this one on whose jump is no shorter, or else the last."""
    while band < len(jumps) - 1 and jumps[band] < jump:
        band += 1
    return band


@helper
def _unwrapped(value: complex, wrap: Triple, phases: np.ndarray) -> complex:
    """Take the Bloch phases out of an entry. One that wraps around an axis that is not periodic becomes NaN."""
    for axis in range(3):
        if wrap[axis] == 0:
            continue
        if phases[axis] == 0:
            return complex(np.nan, np.nan)
        value *= phases[axis].conjugate() if wrap[axis] > 0 else phases[axis]
    return value


@helper
def _neighbours(point: Triple, moves: np.ndarray, shape: np.ndarray, phases: np.ndarray) -> int:
    """Return how many of a point's neighbours the grid has."""
    count = 0
    for band in range(len(moves)):
        there = True
        for axis in range(3):
            there &= phases[axis] != 0 or 0 <= point[axis] + moves[band, axis] < shape[axis]
        if there:
            count += 1
    return count


@inlined
def _fill_bands(
    rows: Rows,
    first: int,
    i: int,
    scale: complex,
    diagonal: complex,
    layout: BandLayout,
    point: Triple,
    inside: bool,
    is_complex: bool,
    place: int,
    out: np.ndarray,
) -> tuple[bool, complex, float, int]:
    """Store the entries off the diagonal of one row, times ``scale``. A constant stencil's are only checked.

    Return whether they fit, ``diagonal`` with the row's own added, the factor of a constant stencil, and their number.
    """
    jumps = layout.jumps
    weights = layout.weights
    factor = 0.0
    count = 0
    guess = 0
    length = rows.own.starts[i + 1] - rows.own.starts[i] + rows.far.starts[i + 1] - rows.far.starts[i]
    for entry in range(length):
        column, value = _global_entry(rows, first, i, entry)
        value = scale * value
        jump = column - first - i
        if jump == 0:
            diagonal += value
            continue
        if magnitude(value) <= ROUNDING:
            continue

        # Inside the box, sorted columns meet the bands in order. Elsewhere the column has to be located.
        guess = _next_band(jumps, guess, jump)
        band = guess
        if not (inside and jump == jumps[band]):
            slot, wrap = slot_of(layout.numbering, layout.shape, point, column)
            value = _unwrapped(value, wrap, layout.phases)
            band = layout.band_of_slot[slot] if slot >= 0 and value == value else -1
        if band < 0 or (not is_complex and abs(value.imag) > IMAG_TOLERANCE):
            return False, diagonal, factor, count

        if len(weights) == 0:
            out[FIRST_BAND_ROW + band, place] = value.real
            if is_complex:
                out[first_imag_band_row(len(jumps)) + band, place] = value.imag
        elif count == 0:
            factor = value.real / weights[band]
        elif abs(value.real - factor * weights[band]) > _CONSTANT_TOLERANCE:
            return False, diagonal, factor, count
        count += 1
    return True, diagonal, factor, count


@kernel
def fill(
    span: Span,
    rows: Rows,
    left: np.ndarray,
    first: int,
    layout: BandLayout,
    source_scale: np.ndarray,
    memory: np.ndarray,
    centre: complex,
    damping: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Store the leapfrog operator ``source_scale (centre - i damping - diag(left) A)``, and each row's place.

    The form is constant if the layout has weights, and complex if ``out`` has rows for that. Return False if an entry
    does not fit.
    """
    bands = len(layout.moves)
    is_constant = len(layout.weights) > 0
    is_complex = not is_constant and len(out) > imag_diagonal_row(bands)

    firsts, origins, sizes = layout.numbering
    box = box_of(firsts, first)
    x0, y0, z0 = origins[box, 0], origins[box, 1], origins[box, 2]
    x1, y1, z1 = x0 + sizes[box, 0], y0 + sizes[box, 1], z0 + sizes[box, 2]
    reach_x, reach_y, reach_z = layout.reach
    corner_x, corner_y, corner_z = layout.corner
    _, line, plane = layout.strides

    x, y, z = locate(layout.numbering, first + span[0])
    for i in range(span[0], span[1]):
        place = (x - corner_x) + (y - corner_y) * line + (z - corner_z) * plane
        places[i] = place
        inside = x0 + reach_x <= x < x1 - reach_x
        inside &= y0 + reach_y <= y < y1 - reach_y
        inside &= z0 + reach_z <= z < z1 - reach_z

        scale = -source_scale[i] * row_factor(left, i)
        diagonal = source_scale[i] * (centre - 1j * damping[i])
        fits, diagonal, factor, count = _fill_bands(
            rows, first, i, scale, diagonal, layout, (x, y, z), inside, is_complex, place, out
        )
        if is_constant and fits and 0 < count < bands:  # Only neighbours outside the grid may be missing.
            fits = count == _neighbours((x, y, z), layout.moves, layout.shape, layout.phases)
        if not fits or (not is_complex and abs(diagonal.imag) > IMAG_TOLERANCE):
            return False

        out[MEMORY_ROW, place] = memory[i]
        out[DIAGONAL_ROW, place] = diagonal.real
        if is_complex:
            out[imag_diagonal_row(bands), place] = diagonal.imag
        if is_constant:
            out[FACTOR_ROW, place] = factor

        # On to the next point of the box.
        x += 1
        if x == x1:
            x = x0
            y += 1
            if y == y1:
                y = y0
                z += 1
    return True


@kernel
def multiply_rows(entries: np.ndarray, factors: np.ndarray) -> None:
    """Multiply the entries of each point by a complex factor. Both arrays start with the real parts."""
    for band in range(entries.shape[1]):
        for i in range(factors.shape[1]):
            real = entries[0, band, i]
            imag = entries[1, band, i]
            entries[0, band, i] = factors[0, i] * real - factors[1, i] * imag
            entries[1, band, i] = factors[0, i] * imag + factors[1, i] * real


@kernel
def interleave_bands(bands: np.ndarray, out: np.ndarray, width: Width) -> None:
    """Copy bands so that all those of one vector of points are together. Unsigned integers get half precision."""
    for i in range(0, bands.shape[1], len(width)):
        for band in range(len(bands)):
            store_shared(out, i * len(bands) + band * len(width), load(bands, band * bands.shape[1] + i, width))
