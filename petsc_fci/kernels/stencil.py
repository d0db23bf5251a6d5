"""Leapfrog steps for a stencil on a padded grid, several for each trip through memory.

``fields`` has six rows: the real and imaginary planes of the iterate at even steps, of that at odd steps, and of the
source. A step overwrites the iterate before last. ``coefficients`` is as `grid.fill` leaves it, and zero on the
padding, so lines run together and need no boundary case.
"""

from typing import Any

import numpy as np
from numba import njit

from .simd import Width, fma, kernel, load, mul, splat, store, sub


@njit(inline="always")
def _span(
    start: int, stop: int, parity: int, fields: np.ndarray, coefficients: np.ndarray, jumps: tuple, weights: tuple,
    cosine: Any, sine: Any, floor: Any, width: Width,
) -> None:  # fmt: skip
    """Take one step on a contiguous run of points."""
    length, bands = fields.shape[1], len(jumps)
    u, v, f = 2 * parity * length, 2 * (1 - parity) * length, 4 * length
    constant, is_complex = weights[0] != 0, len(coefficients) > 2 + bands
    cos, sin, tiny = splat(cosine, width), splat(sine, width), splat(floor, width)
    for i in range(start, stop, len(width)):
        f_re, f_im = load(fields, f + i, width), load(fields, f + length + i, width)
        u_re, u_im = load(fields, u + i, width), load(fields, u + length + i, width)
        memory, diagonal = load(coefficients, i, width), load(coefficients, length + i, width)
        re = sub(fma(cos, f_re, tiny), fma(sin, f_im, mul(memory, load(fields, v + i, width))))
        im = sub(fma(cos, f_im, fma(sin, f_re, tiny)), mul(memory, load(fields, v + length + i, width)))
        re, im = fma(diagonal, u_re, re), fma(diagonal, u_im, im)
        if constant:
            sum_re = sum_im = tiny
            for band in range(bands):
                weight = splat(weights[band], width)
                sum_re = fma(weight, load(fields, u + i + jumps[band], width), sum_re)
                sum_im = fma(weight, load(fields, u + length + i + jumps[band], width), sum_im)
            factor = load(coefficients, 2 * length + i, width)
            re, im = fma(factor, sum_re, re), fma(factor, sum_im, im)
        else:
            for band in range(bands):
                weight = load(coefficients, (2 + band) * length + i, width)
                re = fma(weight, load(fields, u + i + jumps[band], width), re)
                im = fma(weight, load(fields, u + length + i + jumps[band], width), im)
            if is_complex:
                weight = load(coefficients, (2 + bands) * length + i, width)
                re, im = sub(re, mul(weight, u_im)), fma(weight, u_re, im)
                for band in range(bands):
                    weight = load(coefficients, (3 + bands + band) * length + i, width)
                    re = sub(re, mul(weight, load(fields, u + length + i + jumps[band], width)))
                    im = fma(weight, load(fields, u + i + jumps[band], width), im)
        store(fields, v + i, re)
        store(fields, v + length + i, im)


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
