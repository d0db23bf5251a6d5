"""Searches of a mesh's graph for its spaces: the stars of vertices, what covers what, and the nearest roots."""

from typing import NamedTuple

import numpy as np

from ...linalg.jit import helper, inlined, kernel
from ...linalg.row_kernels import Csr, entries_in
from ...linalg.simd import add, fma, load, mul, splat, store, sub, width_of
from .kernels import holds

MOST_EDGES = 64  # At one vertex.
NO_STAR = -1
_EDGES_OF_A_CELL = 3  # At each of its vertices.
_MOST_LINKS = 4  # Of an edge outside a star to the star's edges: two cells lie on either side of their common face.
_CANCELLED = 0.55  # What a star may leave in a row with a unit diagonal. It is large, since its entries are only signs.

FIELDS = 32
_FIELD_WIDTH = width_of(FIELDS)


class Stars(NamedTuple):
    """For both ends of each edge: the star there or `NO_STAR`, and the edge's sign in it. A star goes by a number."""

    ends: np.ndarray
    signs: np.ndarray


class Growth(NamedTuple):
    """Work space for one star.

    By row: the product of the matrix with the star, the star's edges that the row couples to, and whether it is one.
    Then the rows that couple to any, and the star's edges with their signs. Last, by star, the latest trial that has
    taken one of its edges.
    """

    residuals: np.ndarray
    links: np.ndarray
    is_member: np.ndarray
    near: np.ndarray
    edges: np.ndarray
    signs: np.ndarray
    met: np.ndarray


@inlined
def _add_edge(graph: Csr, edge: int, sign: complex, growth: Growth, near: int) -> int:
    growth.is_member[edge] = True
    for k in entries_in(graph, edge):
        row = np.uint32(graph.columns[k])
        if growth.links[row] == 0:
            growth.near[near] = row
            near += 1
        growth.links[row] += 1
        growth.residuals[row] += np.conj(graph.values[k]) * sign
    return near


@inlined
def _is_whole(growth: Growth, near: int) -> bool:
    for row in growth.near[:near]:
        links = growth.links[row]
        is_left = links > _MOST_LINKS or abs(growth.residuals[row]) > _CANCELLED
        if links < _EDGES_OF_A_CELL or (is_left and not growth.is_member[row]):
            return False
    return True


@inlined
def _next_edge(stars: Stars, growth: Growth, near: int, trial: int, is_open: np.ndarray, skipped: int) -> int:
    """Return the edge that is most in want of cancelling, or -1. Two stars share no more than one."""
    best = -1
    top = 0.0
    for row in growth.near[:near]:
        other = stars.ends[row, 0]
        if growth.is_member[row] or not is_open[row] or row == skipped:
            continue
        if other != NO_STAR and growth.met[other] == trial:
            continue
        score = abs(growth.residuals[row]) * growth.links[row]
        if score > top:
            best = row
            top = score
    return best


@helper
def _grow_star(
    graph: Csr, seed: int, trial: int, is_retry: bool, is_open: np.ndarray, stars: Stars, growth: Growth
) -> int:
    """Return the size of a whole star through an edge, or 0. A retry takes the second best edge for the second."""
    size = near = 0
    edge = seed
    is_whole = False
    growth.signs[0] = 1
    while edge >= 0 and size < MOST_EDGES and not is_whole:
        if size:
            growth.signs[size] = -growth.residuals[edge] / abs(growth.residuals[edge])
        growth.edges[size] = edge
        if stars.ends[edge, 0] != NO_STAR:
            growth.met[stars.ends[edge, 0]] = trial
        near = _add_edge(graph, edge, growth.signs[size], growth, near)
        size += 1
        is_whole = _is_whole(growth, near)
        edge = _next_edge(stars, growth, near, trial, is_open, -1)
        if is_retry and size == 1:
            edge = _next_edge(stars, growth, near, trial, is_open, edge)

    for row in growth.near[:near]:
        growth.residuals[row] = 0
        growth.links[row] = 0
    for member in growth.edges[:size]:
        growth.is_member[member] = False
    return size if is_whole else 0


@kernel
def grow_stars(
    graph: Csr, seeds: np.ndarray, is_retry: bool, is_open: np.ndarray, stars: Stars, growth: Growth, count: int
) -> int:
    """Add the stars through some edges to the ``count`` that are known, and return the new count.

    The graph has the values of a Hermitian matrix with a unit diagonal. An edge ``is_open`` while it lacks an end.
    """
    growth.met.fill(-1)
    for trial, seed in enumerate(seeds):
        size = _grow_star(graph, seed, trial, is_retry, is_open, stars, growth) if is_open[seed] else 0
        for member in range(size):
            edge = growth.edges[member]
            end = int(stars.ends[edge, 0] != NO_STAR)
            stars.ends[edge, end] = count
            stars.signs[edge, end] = growth.signs[member]
            is_open[edge] = end == 0
        count += size > 0
    return count


@kernel
def weigh_by_stars(graph: Csr, stars: Stars, weights: np.ndarray) -> None:
    """Fill in what each entry adds to the energy of the stars that hold both its row and its column."""
    for i in range(len(graph.starts) - 1):
        for k in entries_in(graph, i):
            j = np.uint32(graph.columns[k])
            for own in range(2):
                for other in range(2):
                    if stars.ends[i, own] == stars.ends[j, other] != NO_STAR:
                        weights[k] += (np.conj(stars.signs[i, own]) * graph.values[k] * stars.signs[j, other]).real


@kernel
def find_leaders(graph: Csr, lengths: np.ndarray, signatures: np.ndarray, leaders: np.ndarray) -> None:
    """Fill in the first row that has the same pattern as each. Columns must be sorted."""
    for i in range(len(leaders)):
        leaders[i] = i
        for k in entries_in(graph, i):
            j = np.int64(graph.columns[k])
            if j >= i:
                break
            if lengths[j] == lengths[i] and holds(signatures, j, i) and holds(signatures, i, j):
                leaders[i] = leaders[j]
                break


@kernel
def mark_covers(
    graph: Csr, lengths: np.ndarray, signatures: np.ndarray, leaders: np.ndarray, is_cover: np.ndarray
) -> None:
    """Mark the entries between two leaders whose column has all of its row's pattern, and more."""
    for i in range(len(leaders)):
        if leaders[i] == i:
            for k in entries_in(graph, i):
                j = np.int64(graph.columns[k])
                is_cover[k] = leaders[j] == j and lengths[j] > lengths[i] and holds(signatures, j, i)


@kernel
def copy_submatrices(graph: Csr, sets: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Fill in the dense matrix on each set of rows. ``places`` comes filled with -1, and is left so."""
    for index, rows in enumerate(sets):
        for place, row in enumerate(rows):
            places[row] = place
        for place, row in enumerate(rows):
            for k in entries_in(graph, row):
                other = places[np.uint32(graph.columns[k])]
                if other >= 0:
                    out[index, place, other] = graph.values[k]
        for row in rows:
            places[row] = -1


@kernel
def scale_real_part(graph: Csr, roots: np.ndarray, least: float, out: np.ndarray) -> None:
    """Fill in the real part of ``diag(roots) A diag(roots)``, with zeros for what is below the ``least``."""
    for i in range(len(roots)):
        for k in entries_in(graph, i):
            value = (roots[i] * graph.values[k] * roots[np.uint32(graph.columns[k])]).real
            out[k] = value if abs(value) > least else 0


@kernel
def chebyshev_step(
    graph: Csr, own: tuple[int, int], factors: tuple, latest: np.ndarray, earlier: np.ndarray, total: np.ndarray
) -> None:
    """On a range of rows of `FIELDS` fields: ``earlier <- a A latest + b latest - earlier``; ``total += c earlier``."""
    a, b, c = factors
    zero = splat(np.float32(0), _FIELD_WIDTH)
    for i in range(own[0], own[1]):
        product = other = zero  # Two sums hide the latency of an addition.
        for k in entries_in(graph, i):
            neighbour = load(latest, np.int64(graph.columns[k]) * FIELDS, _FIELD_WIDTH)
            product, other = other, fma(splat(graph.values[k], _FIELD_WIDTH), neighbour, product)
        place = i * FIELDS
        new = mul(splat(b, _FIELD_WIDTH), load(latest, place, _FIELD_WIDTH))
        new = sub(fma(splat(a, _FIELD_WIDTH), add(product, other), new), load(earlier, place, _FIELD_WIDTH))
        store(earlier, place, new)
        store(total, place, fma(splat(c, _FIELD_WIDTH), new, load(total, place, _FIELD_WIDTH)))


@kernel
def choose_roots(graph: Csr, rows: np.ndarray, is_taken: np.ndarray, is_root: np.ndarray) -> None:
    """Mark as many of some rows as have patterns that do not meet."""
    for i in rows:
        is_clear = True
        for k in entries_in(graph, i):
            is_clear &= not is_taken[np.uint32(graph.columns[k])]
        if is_clear:
            is_root[i] = True
            for k in entries_in(graph, i):
                is_taken[np.uint32(graph.columns[k])] = True


@kernel
def find_nearest_roots(
    graph: Csr,
    roots: np.ndarray,
    steps: int,
    work: np.ndarray,
    reached: np.ndarray,
    nearest: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Let a unit spread from each root for some steps. Keep for each row the roots of its largest ``shares``.

    ``work`` has two rows of zeros, and is left so. ``shares`` starts as zeros, and each row of it falls.
    """
    for root in roots:
        reached[0] = root
        count = 1
        work[0, root] = 1
        for step in range(steps):
            before = work[step % 2]
            after = work[1 - step % 2]
            for index in range(count):
                i = reached[index]
                share = before[i] / (graph.starts[i + 1] - graph.starts[i])
                for k in entries_in(graph, i):
                    j = np.uint32(graph.columns[k])
                    if before[j] == 0 and after[j] == 0 and count < len(reached):
                        reached[count] = j
                        count += 1
                    after[j] += share
            for i in reached[:count]:
                before[i] = 0

        arrived = work[steps % 2]
        for i in reached[:count]:
            _insert(root, arrived[i], nearest[i], shares[i])
            arrived[i] = 0


@inlined
def _insert(root: int, share: float, nearest: np.ndarray, shares: np.ndarray) -> None:
    """Put a root in its place in a falling list, whose last drops out."""
    place = len(shares)
    while place > 0 and shares[place - 1] < share:
        place -= 1
        if place + 1 < len(shares):
            shares[place + 1] = shares[place]
            nearest[place + 1] = nearest[place]
    if place < len(shares):
        shares[place] = share
        nearest[place] = root
