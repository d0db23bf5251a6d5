"""Passes over the vectors of a Krylov solve. Complex vectors arrive as real views; sums are always in double."""

import math

import numpy as np

from .jit import kernel, reduction

_PIECE = 2048  # Entries of one vector that stay in the first-level cache while a basis streams past.
_MODULUS = 0x7FFFFFFFFFFFFFFF  # All bits of a double but its sign.


@reduction
def squares(x: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * x[i]
    return total


@kernel
def _largest_bits(x: np.ndarray) -> int:
    top = 0
    for i in range(len(x)):
        top = max(top, x[i] & _MODULUS)
    return top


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
def dots(basis: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """``out[j] <- basis[j]^H x`` for all entries but the last, which gets ``x^H x``. It must start as zeros."""
    for start in range(0, len(x), _PIECE):
        piece = x[start : start + _PIECE]
        for j in range(len(out) - 1):
            out[j] += _dot(basis[j, start : start + _PIECE], piece)
        out[-1] += squares(piece)


@kernel
def accumulate(basis: np.ndarray, weights: np.ndarray, x: np.ndarray) -> float:
    """``x += sum(weights[j] basis[j])``. Return the new ``x^H x``."""
    total = 0.0
    for start in range(0, len(x), _PIECE):
        piece = x[start : start + _PIECE]
        for j in range(len(weights)):
            _axpy(weights[j].real, weights[j].imag, basis[j, start : start + _PIECE], piece)
        total += squares(piece)
    return total


@kernel
def store_rounded(x: np.ndarray, factor: float, out: np.ndarray) -> None:
    """``out <- factor x`` in the precision of ``out``, and ``x <- out``."""
    for i in range(len(x)):
        out[i] = x[i] * factor
        x[i] = out[i]
