"""Kaczmarz's projections, and the passes of conjugate gradients on them.

A field has a row for each unknown, with the real and the imaginary part of each right-hand side side by side. So a
batch fills the lanes of a vector, though each projection has to wait for the one before. The rows of the matrix have
unit norm, and their values come as a real view. Sums are in double precision, with one for each lane.
"""

from typing import Any

import numpy as np

from ...linalg.jit import inlined, kernel
from ...linalg.row_kernels import Csr, entries_in, magnitude, squared
from ...linalg.simd import Width, add, fma, load, mul, splat, store, sub, times_i, widen


@kernel
def store_unit_rows(rows: Csr, columns: np.ndarray, values: np.ndarray, norms: np.ndarray, squares: np.ndarray) -> None:
    """Scale the ``columns``, store the rows as ``values`` over their ``norms``, and sum each column's ``squares``."""
    for i in range(len(norms)):
        size = 0.0
        for k in entries_in(rows, i):
            size += magnitude(rows.values[k]) * columns[rows.columns[k]]
        reciprocal = 1 / size
        total = 0.0
        for k in entries_in(rows, i):
            total += squared(rows.values[k] * (columns[rows.columns[k]] * reciprocal))
        norms[i] = size * np.sqrt(total) if size > 0 else 1
        reciprocal = 1 / norms[i]
        for k in entries_in(rows, i):
            value = values[k] = rows.values[k] * (columns[rows.columns[k]] * reciprocal)
            squares[rows.columns[k]] += squared(value)


@inlined
def _add_entry(rows: Csr, k: Any, x: np.ndarray, real: Any, imag: Any, width: Width) -> tuple:
    """Add an unknown times the real and the imaginary part of an entry to two sums."""
    known = load(x, rows.columns[k] * len(width), width)
    by_real = fma(splat(rows.values[k + k], width), known, real)
    return by_real, fma(splat(rows.values[k + k + np.uint64(1)], width), known, imag)


@inlined
def _row_times(rows: Csr, i: int, x: np.ndarray, zero: Any, width: Width) -> Any:
    """Four partial sums hide the latency of the additions, which the next projection has to wait for."""
    real = imag = odd_real = odd_imag = zero
    k = np.uint64(rows.starts[i])
    stop = np.uint64(rows.starts[i + 1])
    while k + np.uint64(1) < stop:
        real, imag = _add_entry(rows, k, x, real, imag, width)
        odd_real, odd_imag = _add_entry(rows, k + np.uint64(1), x, odd_real, odd_imag, width)
        k += np.uint64(2)
    if k < stop:
        real, imag = _add_entry(rows, k, x, real, imag, width)
    return add(add(real, odd_real), times_i(add(imag, odd_imag)))


@kernel
def sweep(rows: Csr, relaxation: Any, f: np.ndarray, x: np.ndarray, width: Width) -> None:
    """Project ``x`` towards each equation in turn, forwards and then backwards. An empty ``f`` stands for zeros."""
    count = len(rows.starts) - 1
    zero = splat(relaxation - relaxation, width)
    for visit in range(2 * count):
        i = visit if visit < count else 2 * count - 1 - visit
        wanted = load(f, i * len(width), width) if len(f) else zero
        step = mul(splat(relaxation, width), sub(wanted, _row_times(rows, i, x, zero, width)))
        rotated = sub(zero, times_i(step))
        for k in entries_in(rows, i):
            at = rows.columns[k] * len(width)
            moved = fma(splat(rows.values[k + k], width), step, load(x, at, width))
            store(x, at, fma(splat(rows.values[k + k + np.uint64(1)], width), rotated, moved))


@kernel
def residual_squares(
    rows: Csr, f: np.ndarray, x: np.ndarray, weights: np.ndarray, sums: np.ndarray, width: Width
) -> None:
    """Add to each row of ``sums`` the squares of the residual, times those of a row of ``weights``."""
    zero = splat(rows.values.dtype.type(0), width)
    for i in range(len(rows.starts) - 1):
        residual = widen(sub(load(f, i * len(width), width), _row_times(rows, i, x, zero, width)))
        for norm in range(len(weights)):
            term = mul(splat(weights[norm, i], width), residual)
            store(sums, norm * len(width), fma(term, term, load(sums, norm * len(width), width)))


@kernel
def finish_product(copies: np.ndarray, p: np.ndarray, swept: np.ndarray, sums: np.ndarray, width: Width) -> None:
    """``swept <- p - swept / copies``, and ``sums <- p^H diag(copies) swept``."""
    total = splat(0.0, width)
    for i in range(len(copies)):
        at = i * len(width)
        direction = load(p, at, width)
        image = sub(direction, mul(splat(copies.dtype.type(1) / copies[i], width), load(swept, at, width)))
        store(swept, at, image)
        total = fma(widen(mul(splat(copies[i], width), direction)), widen(image), total)
    store(sums, 0, total)


@kernel
def descend(
    copies: np.ndarray,
    alphas: np.ndarray,
    p: np.ndarray,
    image: np.ndarray,
    x: np.ndarray,
    r: np.ndarray,
    sums: np.ndarray,
    width: Width,
) -> None:
    """``x += alpha p``, ``r -= alpha image``, and ``sums <- r^H diag(copies) r``."""
    alpha = load(alphas, 0, width)
    total = splat(0.0, width)
    for i in range(len(copies)):
        at = i * len(width)
        store(x, at, fma(alpha, load(p, at, width), load(x, at, width)))
        new = sub(load(r, at, width), mul(alpha, load(image, at, width)))
        store(r, at, new)
        total = fma(widen(mul(splat(copies[i], width), new)), widen(new), total)
    store(sums, 0, total)


@kernel
def redirect(count: int, betas: np.ndarray, r: np.ndarray, p: np.ndarray, swept: np.ndarray, width: Width) -> None:
    """``p <- r + beta p``, and ``swept <- p`` for the next sweep."""
    beta = load(betas, 0, width)
    for i in range(count):
        at = i * len(width)
        direction = fma(beta, load(p, at, width), load(r, at, width))
        store(p, at, direction)
        store(swept, at, direction)
