"""Leapfrog steps for a stencil on a padded grid, several for each trip through memory.

``fields`` has three rows, each of interleaved real and imaginary parts: the iterate at even steps, that at odd steps,
and the source. A step overwrites the iterate before last. ``coefficients`` is as `grid.fill` leaves it, and zero on
the padding, so lines run together and need no boundary case.
"""

from typing import Any

import numpy as np
from numba import njit

from .simd import Width, add, fma, kernel, load, load_twice, mul, splat, store, sub, times_i


@njit(inline="always")
def _span(
    start: int, stop: int, parity: int, fields: np.ndarray, coefficients: np.ndarray, jumps: tuple, weights: tuple,
    cosine: Any, sine: Any, floor: Any, width: Width,
) -> None:  # fmt: skip
    """Take one step on a contiguous run of points."""
    row, bands = coefficients.shape[1], len(jumps)
    u, v, f = parity * fields.shape[1], (1 - parity) * fields.shape[1], 2 * fields.shape[1]
    constant, is_complex = weights[0] != 0, len(coefficients) > 2 + bands
    cos, sin, tiny = splat(cosine, width), splat(sine, width), splat(floor, width)
    for i in range(start, stop, len(width) // 2):
        source, centre = load(fields, f + 2 * i, width), load(fields, u + 2 * i, width)
        new = fma(load_twice(coefficients, row + i, width), centre, fma(cos, source, fma(sin, times_i(source), tiny)))
        new = sub(new, mul(load_twice(coefficients, i, width), load(fields, v + 2 * i, width)))
        total = tiny
        if constant:
            for band in range(bands):
                total = fma(splat(weights[band], width), load(fields, u + 2 * (i + jumps[band]), width), total)
            store(fields, v + 2 * i, fma(load_twice(coefficients, 2 * row + i, width), total, new))
            continue
        if is_complex:
            total = mul(load_twice(coefficients, (2 + bands) * row + i, width), centre)
        for band in range(bands):
            neighbour = load(fields, u + 2 * (i + jumps[band]), width)
            new = fma(load_twice(coefficients, (2 + band) * row + i, width), neighbour, new)
            if is_complex:
                total = fma(load_twice(coefficients, (3 + bands + band) * row + i, width), neighbour, total)
        store(fields, v + 2 * i, add(new, times_i(total)))


@kernel
def wave_steps(
    planes: tuple[int, int, int, int], lines: tuple[int, int], tile: int, reach: tuple[int, int],
    strides: tuple[int, int], parity: int, sources: np.ndarray, floor: Any, fields: np.ndarray,
    coefficients: np.ndarray, jumps: tuple, weights: tuple, width: Width,
) -> None:  # fmt: skip
    """Take a step for each row of ``sources``, starting from the iterate of this parity.

    With ``planes = (low, low_slope, high, high_slope)``, step ``t`` covers the planes from ``low + t low_slope`` up
    to ``high + t high_slope``. Tiles of ``tile`` lines move along z as a wavefront, each step trailing the one before
    by the stencil's reach in y and z, so that what a step needs is both up to date and still in cache.
    ``weights`` are those of a constant stencil, or zeros for bands.
    """
    steps = len(sources)
    low, low_slope, high, high_slope = planes
    for top in range(lines[0], lines[1] + reach[0] * (steps - 1), tile):
        for front in range(low, high + (high_slope + reach[1]) * (steps - 1)):
            for t in range(steps):
                z = front - t * reach[1]
                if low + t * low_slope <= z < high + t * high_slope:
                    start = z * strides[1] + max(top - t * reach[0], lines[0]) * strides[0]
                    stop = z * strides[1] + min(top + tile - t * reach[0], lines[1]) * strides[0]
                    _span(
                        start, stop, (parity + t) & 1, fields, coefficients, jumps, weights,
                        sources[t, 0], sources[t, 1], floor, width,
                    )  # fmt: skip
