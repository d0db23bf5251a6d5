"""A leapfrog step of one real field, on a matrix in sliced ELLPACK format."""

from typing import Any, NamedTuple

import numpy as np

from .jit import inlined, kernel
from .simd import Width, add, fma, load, mul, splat, store, sub
from .sliced import ROWS, SLICE, Sliced, add_slice


class WaveTerms(NamedTuple):
    """By row, the terms of ``u+ = (centre + i twist + factor A) u - memory u- + c f``, with ``A`` off the diagonal.

    ``lossy`` says which slices have anything imaginary, and ``viscosity`` what stands for ``i``.
    """

    centre: np.ndarray
    twist: np.ndarray
    factor: np.ndarray
    memory: np.ndarray
    lossy: np.ndarray
    viscosity: tuple


@kernel
def wave_step(
    first: int,
    last: int,
    matrix: Sliced,
    terms: WaveTerms,
    source: tuple,
    floor: Any,
    f: np.ndarray,
    delayed: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
) -> None:
    """Step one real field on some slices, overwriting ``v = u-``. The rows of ``f`` are its two parts."""
    tiny = splat(floor, ROWS)
    cos = splat(source[0], ROWS)
    sin = splat(-source[1], ROWS)
    for s in range(first, last):
        at = s * SLICE
        own = load(u, at, ROWS)
        factor = load(terms.factor, at, ROWS)

        # The source, and the real part.
        new = fma(sin, load(f, f.shape[1] + at, ROWS), tiny)
        new = fma(cos, load(f, at, ROWS), new)
        new = fma(load(terms.centre, at, ROWS), own, new)
        new = sub(new, mul(load(terms.memory, at, ROWS), load(v, at, ROWS)))
        new = fma(factor, add_slice(matrix, s, matrix.real, 0, u, tiny), new)

        # The imaginary part, which acts on this step and on the next.
        if terms.lossy[s]:
            loss = mul(load(terms.twist, at, ROWS), own)
            if matrix.imag_starts[s] != matrix.imag_starts[s + 1]:
                offset = np.int64(matrix.imag_starts[s]) - np.int64(matrix.starts[s])
                loss = fma(factor, add_slice(matrix, s, matrix.imag, offset, u, tiny), loss)
            new = add(new, load(delayed, at, ROWS))
            new = fma(splat(terms.viscosity[0], ROWS), loss, new)
            store(delayed, at, mul(splat(terms.viscosity[1], ROWS), loss))

        store(v, at, new)


@inlined
def _block_row(
    matrix: Sliced, s: int, lane: int, values: np.ndarray, offset: int, x: np.ndarray, zero: Any, width: Width
) -> Any:
    """Return one row of a slice times a block. Two partial sums take turns, to hide the latency of the additions."""
    even = odd = zero
    base = np.int64(matrix.bases[s])
    k = np.int64(matrix.starts[s]) + lane
    stop = np.int64(matrix.starts[s + 1])
    while k < stop:
        near = load(x, (base + matrix.columns[np.uint64(k)]) * len(width), width)
        total = fma(splat(values[np.uint64(k + offset)], width), near, even)
        even = odd
        odd = total
        k += SLICE
    return add(even, odd)


@kernel
def block_wave_step(
    first: int,
    last: int,
    matrix: Sliced,
    terms: WaveTerms,
    source: tuple,
    floor: Any,
    f: np.ndarray,
    delayed: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    width: Width,
) -> None:
    """`wave_step` for fields that fill a vector with their right-hand sides, so that these share each entry."""
    tiny = splat(floor, width)
    cos = splat(source[0], width)
    sin = splat(-source[1], width)
    for s in range(first, last):
        for lane in range(SLICE):
            i = np.uint64(s * SLICE + lane)
            at = (s * SLICE + lane) * len(width)
            own = load(u, at, width)
            factor = splat(terms.factor[i], width)

            # The source, and the real part.
            new = fma(sin, load(f, f.shape[1] + at, width), tiny)
            new = fma(cos, load(f, at, width), new)
            new = fma(splat(terms.centre[i], width), own, new)
            new = sub(new, mul(splat(terms.memory[i], width), load(v, at, width)))
            new = fma(factor, _block_row(matrix, s, lane, matrix.real, 0, u, tiny, width), new)

            # The imaginary part, which acts on this step and on the next.
            if terms.lossy[s]:
                loss = mul(splat(terms.twist[i], width), own)
                if matrix.imag_starts[s] != matrix.imag_starts[s + 1]:
                    offset = np.int64(matrix.imag_starts[s]) - np.int64(matrix.starts[s])
                    loss = fma(factor, _block_row(matrix, s, lane, matrix.imag, offset, u, tiny, width), loss)
                new = add(new, load(delayed, at, width))
                new = fma(splat(terms.viscosity[0], width), loss, new)
                store(delayed, at, mul(splat(terms.viscosity[1], width), loss))

            store(v, at, new)
