"""Passes over the rows that one rank owns, read in place from PETSc's storage.

An unsigned index spares Numba's check for a negative one, which matters in the innermost loops.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .jit import inlined, kernel
from .simd import add, fma, load, splat, store, times_i, width_of
from .threads import Span

# The two parts of a rank's rows, for loops that treat them alike.
OWN = 0
FAR = 1
PARTS = 2

ROUNDING = 1e-15  # In a row whose size is near 1, an entry this small is rounding error.
REAL_ENTRY = 1e-13  # An entry is real if its imaginary part is at most this share of its real part.


LANES = 8  # Complex vectors that share each entry. The sums of more would not stay in the registers of AVX2.
_WIDTH = width_of(2 * LANES)
IMAG_TOLERANCE = 1e-12  # The largest imaginary part that a real form of such a row may drop.


class Csr(NamedTuple):
    """Compressed sparse rows."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def as_scipy(self, width: int) -> sp.csr_matrix:
        """Return the rows in SciPy's format, on the same memory."""
        return sp.csr_matrix((self.values, self.columns, self.starts), (len(self.starts) - 1, width))


class Rows(NamedTuple):
    """A rank's rows. ``own`` has local columns; those of ``far`` index ``ghosts``, which holds global ones."""

    own: Csr
    far: Csr
    ghosts: np.ndarray

    def with_values(self, make: Callable[[np.ndarray], np.ndarray]) -> "Rows":
        """Return a copy of the pattern, with values made from these."""

        def copied(part: Csr) -> Csr:
            return Csr(part.starts.copy(), part.columns.copy(), make(part.values))

        return Rows(copied(self.own), copied(self.far), self.ghosts.copy())


@inlined
def row_factor(factors: np.ndarray, i: int) -> Any:
    """Return the factor of a row, from an array that has one for all rows or one for each."""
    return factors[i if len(factors) > 1 else 0]


@inlined
def magnitude(value: Any) -> Any:
    """Return the modulus to within a factor of ``sqrt(2)``, without a square root."""
    return abs(value.real) + abs(value.imag)


@inlined
def _append(out: Csr, count: int, column: int, value: float, write: bool) -> int:
    """Add an entry after the first ``count``, unless it is rounding error, and return the new count."""
    if not abs(value) > ROUNDING:
        return count
    if write and count < len(out.values):
        out.columns[count] = column
        out.values[count] = value
    return count + 1


@kernel
def split(rows: Rows, scale: np.ndarray, shift: np.ndarray, real: Csr, imag: Csr, write: bool) -> None:
    """Store the real and imaginary parts of ``diag(scale) A + diag(shift)``, whose norm must be near 1.

    Ghost columns follow the local ones, and entries at rounding level are dropped. Without ``write`` only the row
    starts are filled in, so that the caller can allocate the rest.
    """
    size = len(scale)
    reals = imags = 0
    for i in range(size):
        diagonal = shift[i] + 0j
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            first_column = size if part == FAR else 0
            for k in range(csr.starts[i], csr.starts[i + 1]):
                column = first_column + csr.columns[k]
                value = scale[i] * csr.values[k]
                if column == i:
                    diagonal += value
                else:
                    reals = _append(real, reals, column, value.real, write)
                    imags = _append(imag, imags, column, value.imag, write)
        reals = _append(real, reals, i, diagonal.real, write)
        imags = _append(imag, imags, i, diagonal.imag, write)
        real.starts[i + 1] = reals
        imag.starts[i + 1] = imags


@kernel
def multiply(span: Span, rows: Rows, x: np.ndarray, ghosts: np.ndarray, y: np.ndarray) -> None:
    """``y <- A x``, given the entries of ``x`` at the ghosts."""
    own, far, _ = rows
    for i in range(np.uint64(span[0]), np.uint64(span[1])):
        total = 0j
        for k in range(np.uint64(own.starts[i]), np.uint64(own.starts[i + 1])):
            total += own.values[k] * x[np.uint64(own.columns[k])]
        for k in range(far.starts[i], far.starts[i + 1]):
            total += far.values[k] * ghosts[far.columns[k]]
        y[i] = total


@multiply.without_numba
def _(span: Span, rows: Rows, x: np.ndarray, ghosts: np.ndarray, y: np.ndarray) -> None:
    y[:] = rows.own.as_scipy(len(x)) @ x + rows.far.as_scipy(len(ghosts)) @ ghosts


@kernel
def absolute_sums(rows: Rows, scale: np.ndarray, ghost_scale: np.ndarray, out: np.ndarray) -> None:
    """Fill in about the absolute sum of each row, with its columns scaled."""
    for i in range(len(out)):
        total = 0.0
        for csr, factors in ((rows.own, scale), (rows.far, ghost_scale)):
            for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
                total += magnitude(csr.values[k]) * factors[np.uint64(csr.columns[k])]
        out[i] = total


@absolute_sums.without_numba
def _(rows: Rows, scale: np.ndarray, ghost_scale: np.ndarray, out: np.ndarray) -> None:
    sizes = rows.with_values(magnitude)
    out[:] = sizes.own.as_scipy(len(scale)) @ scale + sizes.far.as_scipy(len(ghost_scale)) @ ghost_scale


@kernel
def scale_entries(rows: Rows, left: np.ndarray, scale: np.ndarray, ghost_scale: np.ndarray) -> None:
    """Scale rows and columns in place."""
    for i in range(len(left)):
        for csr, factors in ((rows.own, scale), (rows.far, ghost_scale)):
            for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
                csr.values[k] *= left[i] * factors[np.uint64(csr.columns[k])]


@kernel
def find_diagonal(own: Csr, out: np.ndarray) -> None:
    """Fill in the diagonal entries that there are."""
    for i in range(len(out)):
        for k in range(np.uint64(own.starts[i]), np.uint64(own.starts[i + 1])):
            if own.columns[k] == i:
                out[i] = own.values[k]


@find_diagonal.without_numba
def _(own: Csr, out: np.ndarray) -> None:
    out[:] = own.as_scipy(len(out)).diagonal()


@kernel
def interleave(xs: tuple, field: np.ndarray) -> None:
    """Copy each of `LANES` vectors into a column of the field."""
    for i in range(len(xs[0])):
        for lane in range(LANES):
            field[i, lane] = xs[lane][i]


@kernel
def deinterleave(field: np.ndarray, ys: tuple) -> None:
    for i in range(len(ys[0])):
        for lane in range(LANES):
            ys[lane][i] = field[i, lane]


@kernel
def multiply_block(rows: Rows, field: np.ndarray, sums: np.ndarray, ys: tuple) -> None:
    """``ys[k] <- A field[:, k]``, for the real view of a field with its ghosts. ``sums`` has room for one row of it."""
    own, far, _ = rows
    size = len(ys[0])
    zero = splat(0.0, _WIDTH)
    for i in range(size):
        real = imag = zero
        for block, first in ((own, 0), (far, size)):
            for k in entries_in(block, i):
                known = load(field, (first + block.columns[k]) * len(_WIDTH), _WIDTH)
                real = fma(splat(block.values[k].real, _WIDTH), known, real)
                imag = fma(splat(block.values[k].imag, _WIDTH), known, imag)
        store(sums, 0, add(real, times_i(imag)))
        for lane in range(LANES):
            ys[lane][i] = complex(sums[2 * lane], sums[2 * lane + 1])


@kernel
def add_transposed_block(rows: Rows, xs: tuple, values: np.ndarray, field: np.ndarray) -> None:
    """``field[:, k] += A^T xs[k]``, for the real view of a field with its ghosts. ``values`` has room for one row."""
    own, far, _ = rows
    size = len(xs[0])
    for i in range(size):
        for lane in range(LANES):
            values[2 * lane] = xs[lane][i].real
            values[2 * lane + 1] = xs[lane][i].imag
        known = load(values, 0, _WIDTH)
        rotated = times_i(known)
        for block, first in ((own, 0), (far, size)):
            for k in entries_in(block, i):
                place = (first + block.columns[k]) * len(_WIDTH)
                total = fma(splat(block.values[k].real, _WIDTH), known, load(field, place, _WIDTH))
                store(field, place, fma(splat(block.values[k].imag, _WIDTH), rotated, total))


@inlined
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def reciprocal(value: complex) -> complex:
    """Return ``1 / value`` for one real division. Its square must not overflow."""
    scale = 1 / squared(value)
    return complex(value.real * scale, -value.imag * scale)


@inlined
def entries_in(graph: Csr, i: int) -> range:
    return range(np.uint64(graph.starts[i]), np.uint64(graph.starts[i + 1]))
