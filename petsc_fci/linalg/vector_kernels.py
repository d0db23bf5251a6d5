"""Passes over vectors: the sums of a Krylov solve, and copies between PETSc's arrays and the kernels' fields.

Complex vectors arrive as real views. Sums are always in double precision.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from .jit import inlined, kernel, reduction
from .threads import Span, in_spans

_PIECE = 2048  # Entries of one vector that stay in the first-level cache while a basis streams past.
_MODULUS = 0x7FFFFFFFFFFFFFFF  # All bits of a double but its sign.

# The bits of a single-precision number. Its leading half is a number of the same range, with fewer digits.
_HALF_BITS = 16
_SIGN = 0x80000000
_SINGLE_MODULUS = 0x7FFFFFFF
_LEADING_MODULUS = 0x7FFF0000
_HALF_UNIT = 0x8000  # In the last place of the leading half: adding it rounds to nearest.
_SMALLEST_NORMAL = 0x800000


@reduction
def squares(x: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * x[i]
    return total


@squares.without_numba
def _(x: np.ndarray) -> float:
    return float(x @ x)


@kernel
def _largest_bits(x: np.ndarray) -> int:
    top = 0
    for i in range(len(x)):
        top = max(top, x[i] & _MODULUS)
    return top


@_largest_bits.without_numba
def _(x: np.ndarray) -> int:
    return int((x & _MODULUS).max(initial=0))


def largest(x: np.ndarray) -> float:
    """Return the largest modulus in an array of doubles, or infinity if one is not finite.

    Their bit patterns are ordered like the moduli, with NaN on top, and a maximum of integers vectorises.
    """
    bits = _largest_bits(x.view(np.int64))
    top = float(np.int64(bits).view(float))
    return math.inf if math.isnan(top) else top


@reduction
def _dot(a: np.ndarray, x: np.ndarray) -> complex:
    real = imag = 0.0
    for i in range(len(x) // 2):
        real += a[2 * i] * x[2 * i] + a[2 * i + 1] * x[2 * i + 1]
        imag += a[2 * i] * x[2 * i + 1] - a[2 * i + 1] * x[2 * i]
    return complex(real, imag)


@reduction
def _axpy(real: float, imag: float, a: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x) // 2):
        first = a[2 * i]
        second = a[2 * i + 1]
        x[2 * i] += real * first - imag * second
        x[2 * i + 1] += real * second + imag * first


@kernel
def _dots(span: Span, basis: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for start in range(2 * span[0], 2 * span[1], _PIECE):
        end = min(start + _PIECE, 2 * span[1])
        for j in range(len(out) - 1):
            out[j] += _dot(basis[j, start:end], x[start:end])
        out[-1] += squares(x[start:end])


@_dots.without_numba
def _(span: Span, basis: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    out[:-1] = basis[: len(out) - 1].astype(float).view(complex).conj() @ x.view(complex)
    out[-1] = x @ x


def dots(basis: np.ndarray, count: int, x: np.ndarray) -> np.ndarray:
    """Return ``basis[j]^H x`` for the first vectors of a basis, and then ``x^H x``."""

    def of_span(span: Span) -> np.ndarray:
        sums = np.zeros(count + 1, complex)
        _dots(span, basis, x, sums)
        return sums

    return reduce(np.add, in_spans(len(x) // 2, of_span))


@kernel
def _accumulate(span: Span, basis: np.ndarray, weights: np.ndarray, x: np.ndarray) -> float:
    total = 0.0
    for start in range(2 * span[0], 2 * span[1], _PIECE):
        end = min(start + _PIECE, 2 * span[1])
        for j in range(len(weights)):
            _axpy(weights[j].real, weights[j].imag, basis[j, start:end], x[start:end])
        total += squares(x[start:end])
    return total


@_accumulate.without_numba
def _(span: Span, basis: np.ndarray, weights: np.ndarray, x: np.ndarray) -> float:
    x += (weights @ basis[: len(weights)].astype(float).view(complex)).view(float)
    return float(x @ x)


def accumulate(basis: np.ndarray, weights: np.ndarray, x: np.ndarray) -> float:
    """``x += sum(weights[j] basis[j])``. Return the new ``x^H x``."""
    return sum(in_spans(len(x) // 2, _accumulate, basis, weights, x))


@kernel
def _store_rounded(x: np.ndarray, factor: float, out: np.ndarray) -> None:
    for i in range(len(x)):
        out[i] = x[i] * factor
        x[i] = out[i]


@_store_rounded.without_numba
def _(x: np.ndarray, factor: float, out: np.ndarray) -> None:
    out[:] = x * factor
    x[:] = out


def store_rounded(x: np.ndarray, factor: float, out: np.ndarray) -> None:
    """``out <- factor x`` in the precision of ``out``, and ``x <- out``."""
    in_spans(len(x), lambda span: _store_rounded(x[slice(*span)], factor, out[slice(*span)]))


@kernel
def pack_runs(fields: np.ndarray, buffer: np.ndarray, runs: np.ndarray) -> None:
    """Copy runs of each row into messages, which lie one after another and each hold row after row.

    A run is its place, its length, its start in its message's row, the places of all earlier messages, and those of
    its own.
    """
    for row in range(len(fields)):
        for run in range(len(runs)):
            place, length, start = _run_in_row(runs, run, row, len(fields))
            if length == 1:  # Spares the checks before a vectorised loop.
                buffer[start] = fields[row, place]
                continue
            for k in range(length):
                buffer[start + k] = fields[row, place + k]


@kernel
def unpack_runs(buffer: np.ndarray, fields: np.ndarray, runs: np.ndarray) -> None:
    for row in range(len(fields)):
        for run in range(len(runs)):
            place, length, start = _run_in_row(runs, run, row, len(fields))
            if length == 1:
                fields[row, place] = buffer[start]
                continue
            for k in range(length):
                fields[row, place + k] = buffer[start + k]


@kernel
def add_runs(buffer: np.ndarray, fields: np.ndarray, runs: np.ndarray) -> None:
    for row in range(len(fields)):
        for run in range(len(runs)):
            place, length, start = _run_in_row(runs, run, row, len(fields))
            for k in range(length):
                fields[row, place + k] += buffer[start + k]


@inlined
def _run_in_row(runs: np.ndarray, run: int, row: int, rows: int) -> tuple:
    start = runs[run, 2] + rows * runs[run, 3] + row * runs[run, 4]
    return np.uint64(runs[run, 0]), np.uint64(runs[run, 1]), np.uint64(start)


def _views_of_runs(fields: np.ndarray, buffer: np.ndarray, runs: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each run of each row, in the field and in its message."""
    for row, run in np.ndindex(len(fields), len(runs)):
        place, length, start = _run_in_row(runs, run, row, len(fields))
        yield fields[row, place : place + length], buffer[start : start + length]


@pack_runs.without_numba
def _(fields: np.ndarray, buffer: np.ndarray, runs: np.ndarray) -> None:
    for in_field, in_message in _views_of_runs(fields, buffer, runs):
        in_message[:] = in_field


@unpack_runs.without_numba
def _(buffer: np.ndarray, fields: np.ndarray, runs: np.ndarray) -> None:
    for in_field, in_message in _views_of_runs(fields, buffer, runs):
        in_field[:] = in_message


@kernel
def rotate(real: np.ndarray, imag: np.ndarray, places: np.ndarray, phases: np.ndarray) -> None:
    """Multiply some entries of a complex field, given by its parts."""
    for k in range(len(places)):
        value = complex(real[places[k]], imag[places[k]]) * phases[k]
        real[places[k]] = value.real
        imag[places[k]] = value.imag


@kernel
def _to_parts(
    span: Span, x: np.ndarray, scales: np.ndarray, factor: float, places: np.ndarray, real: np.ndarray, imag: np.ndarray
) -> None:
    for i in range(np.uint64(span[0]), np.uint64(span[1])):
        value = x[i] * factor * scales[i]
        real[places[i]] = value.real
        imag[places[i]] = value.imag


def to_parts(x: np.ndarray, scales: np.ndarray, factor: float, places: np.ndarray, *parts: np.ndarray) -> None:
    """``(real + i imag)[places] <- factor scales x``, given the two ``parts``."""
    in_spans(len(x), _to_parts, x, scales, factor, places, *parts)


@kernel
def pack_halves(real: np.ndarray, imag: np.ndarray, out: np.ndarray) -> None:
    """Round the bits of two arrays of floats into one. Read as a float it is ``real``; its low half is ``imag``."""
    for i in range(len(out)):
        low = (imag[i] + _HALF_UNIT) >> _HALF_BITS
        # The low half stays in the float as trailing digits, so the leading half is rounded to allow for it.
        size = int(real[i] & _SINGLE_MODULUS) + _HALF_UNIT - int(low)
        size = max(size, _SMALLEST_NORMAL)
        out[i] = (real[i] & _SIGN) | (size & _LEADING_MODULUS) | low


@kernel
def _from_parts(
    span: Span, first: np.ndarray, second: np.ndarray, places: np.ndarray, a: complex, b: complex, x: np.ndarray
) -> None:
    for i in range(np.uint64(span[0]), np.uint64(span[1])):
        p = first[places[i]]
        q = second[places[i]]
        x[i] = complex(a.real * p + b.real * q, a.imag * p + b.imag * q)


def from_parts(
    parts: Sequence[np.ndarray] | np.ndarray, places: np.ndarray, a: complex, b: complex, x: np.ndarray
) -> None:
    """``x <- (a first + b second)[places]``, given these two ``parts``."""
    in_spans(len(x), _from_parts, *parts, places, a, b, x)
