"""The kernels for meshes: which rows cover which, and a leapfrog step on a matrix in sliced ELLPACK format."""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.jit import inlined, kernel
from ...linalg.row_kernels import Csr, entries_in
from ...linalg.simd import Width, add, fma, load, mul, splat, store, sub
from ...linalg.sliced_kernels import ROWS, SLICE, Sliced, add_slice

# A row's signature has one bit set for each of its columns. If it lacks a bit of another's, it lacks a column.
SIGNATURE_WORDS = 8
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing spreads consecutive columns evenly.
_WORD_SHIFT = np.uint64(61)
_BIT_SHIFT = np.uint64(55)
_LAST_BIT = np.uint64(63)

_ROWS_AT_ONCE = 4  # As many as `_block_rows` returns. The sums of more would not stay in the registers of AVX2.


@kernel
def sign_rows(graph: Csr, names: np.ndarray, signatures: np.ndarray) -> None:
    """Fill in each row's signature, given the global index of each column."""
    for i in range(len(signatures)):
        for k in entries_in(graph, i):
            mixed = np.uint64(names[np.uint32(graph.columns[k])]) * _GOLDEN
            signatures[i, mixed >> _WORD_SHIFT] |= np.uint64(1) << ((mixed >> _BIT_SHIFT) & _LAST_BIT)


@inlined
def holds(signatures: np.ndarray, outer: int, inner: int) -> bool:
    missing = np.uint64(0)
    for word in range(SIGNATURE_WORDS):
        missing |= signatures[inner, word] & ~signatures[outer, word]
    return missing == 0


@kernel
def mark_covered(graph: Csr, lengths: np.ndarray, signatures: np.ndarray, covered: np.ndarray) -> None:
    """Mark the rows whose pattern lies strictly inside that of a neighbour."""
    for i in range(len(covered)):
        for k in entries_in(graph, i):
            j = np.uint32(graph.columns[k])
            if lengths[j] > lengths[i] and holds(signatures, j, i):
                covered[i] = True
                break


@kernel
def find_nodes(graph: Csr, names: np.ndarray, signatures: np.ndarray, nodes: np.ndarray) -> None:
    """Fill in, of the rows with the same pattern as each: the first, how many come before it, and how many they are."""
    for i in range(nodes.shape[1]):
        first = names[i]
        before = 0
        size = 1
        for k in entries_in(graph, i):
            j = np.uint32(graph.columns[k])
            if signatures[j, 0] == signatures[i, 0] and j != i and holds(signatures, j, i) & holds(signatures, i, j):
                first = min(first, names[j])
                before += names[j] < names[i]
                size += 1
        nodes[0, i] = first
        nodes[1, i] = before
        nodes[2, i] = size


@kernel
def list_covers(graph: Csr, signatures: np.ndarray, is_vertex: np.ndarray, found: np.ndarray) -> int:
    """Count the entries that join another row to a vertex that covers it, and list as many as fit."""
    count = 0
    for i in range(len(graph.starts) - 1):
        if is_vertex[i]:
            continue
        for k in entries_in(graph, i):
            j = np.uint32(graph.columns[k])
            if is_vertex[j] and holds(signatures, j, i):
                if count < found.shape[1]:
                    found[0, count] = i
                    found[1, count] = k
                count += 1
    return count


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
def _add_entry(matrix: Sliced, base: int, k: int, value: Any, x: np.ndarray, total: Any, width: Width) -> Any:
    return fma(splat(value, width), load(x, (base + matrix.columns[np.uint64(k)]) * len(width), width), total)


@inlined
def _block_rows(
    matrix: Sliced, s: int, lane: int, values: np.ndarray, offset: int, x: np.ndarray, zero: Any, width: Width
) -> tuple:
    """Return four rows of a slice, from a lane on, times a block. Side by side they hide the latency of the loads."""
    a = b = c = d = zero
    base = np.int64(matrix.bases[s])
    for k in range(np.int64(matrix.starts[s]) + lane, np.int64(matrix.starts[s + 1]), SLICE):
        a = _add_entry(matrix, base, k, values[np.uint64(k + offset)], x, a, width)
        b = _add_entry(matrix, base, k + 1, values[np.uint64(k + offset + 1)], x, b, width)
        c = _add_entry(matrix, base, k + 2, values[np.uint64(k + offset + 2)], x, c, width)
        d = _add_entry(matrix, base, k + 3, values[np.uint64(k + offset + 3)], x, d, width)
    return a, b, c, d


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
        for lane in range(0, SLICE, _ROWS_AT_ONCE):
            # The source, and the real part.
            products = _block_rows(matrix, s, lane, matrix.real, 0, u, tiny, width)
            for row in range(_ROWS_AT_ONCE):
                i = np.uint64(s * SLICE + lane + row)
                at = (s * SLICE + lane + row) * len(width)
                new = fma(sin, load(f, f.shape[1] + at, width), tiny)
                new = fma(cos, load(f, at, width), new)
                new = fma(splat(terms.centre[i], width), load(u, at, width), new)
                new = sub(new, mul(splat(terms.memory[i], width), load(v, at, width)))
                store(v, at, fma(splat(terms.factor[i], width), products[row], new))
            if not terms.lossy[s]:
                continue

            # The imaginary part, which acts on this step and on the next.
            products = (tiny, tiny, tiny, tiny)
            if matrix.imag_starts[s] != matrix.imag_starts[s + 1]:
                offset = np.int64(matrix.imag_starts[s]) - np.int64(matrix.starts[s])
                products = _block_rows(matrix, s, lane, matrix.imag, offset, u, tiny, width)
            for row in range(_ROWS_AT_ONCE):
                i = np.uint64(s * SLICE + lane + row)
                at = (s * SLICE + lane + row) * len(width)
                loss = mul(splat(terms.twist[i], width), load(u, at, width))
                loss = fma(splat(terms.factor[i], width), products[row], loss)
                new = add(load(v, at, width), load(delayed, at, width))
                store(v, at, fma(splat(terms.viscosity[0], width), loss, new))
                store(delayed, at, mul(splat(terms.viscosity[1], width), loss))
