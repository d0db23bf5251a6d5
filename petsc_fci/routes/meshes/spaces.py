"""The linear elements inside those of a higher order.

A *node* is the unknowns with one pattern, such as the three of a displacement. That on an edge is the mean of the
edge's ends. On the boundary other vertices may cover it too, but of all the nodes that two vertices cover, the one
on their edge has the longest row. A node whose ends are in doubt joins the coarse space: that costs little, and a wrong
end costs much.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linalg.matrix import Matrix
from ...linalg.overlap import Overlap
from ...linalg.sparse import are_greatest, row_of_each_entry, sent_by_owner, summed_at_owners
from ...linalg.tall import TallMatrix
from .elements import ElementKind, Elements, row_signatures
from .entities import Entities, restricted
from .kernels import find_nodes, list_covers

_ENDS = 2
_CELL_VERTICES = 4  # Of a tetrahedron. No more can cover a node.
_USUAL_COVERS = 8  # For each row. The list is made again if there are more.
_MOST_MATCHED = 3  # Components. More, as of coupled fields, must come in the same order at every node.
_IN_ORDER = 0.6  # If this share of the nodes seem to have their components in the same order, all are taken to.
_CLEARLY = 0.25  # Otherwise an order must leave less than this share of the asymmetry that the next best does.
_BRICK_COVERS = 2.5  # Between the mean vertices that cover a node on simplices, 2.2, and on quadrilaterals, 2.7.
_UNBALANCED = 1e-3  # Beyond twice the usual, as a share of a row: its sum is more if it has lost neighbours.

# What the other vertices leave of a constant, at one that is missing, lies in this range of multiples of its diagonal.
_LEAST_GAP = 0.3
_MOST_GAP = 3


class _Covers(NamedTuple):
    """The entries that join an unknown to a vertex that covers it. A node goes by its first unknown."""

    row: np.ndarray
    node: np.ndarray
    component: np.ndarray
    size: np.ndarray
    column: np.ndarray
    vertex: np.ndarray
    vertex_component: np.ndarray
    vertex_size: np.ndarray
    value: np.ndarray
    length: np.ndarray
    near_fixed: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Covers":
        return _Covers(*(field[chosen] for field in self))


def quadratic_interpolation(
    matrix: Matrix, vertices: np.ndarray, factors: np.ndarray, free: np.ndarray
) -> sp.csr_matrix:
    """Return this rank's rows, with columns that are numbered like the matrix's. ``factors`` make that symmetric."""
    ranks = matrix.ranks
    covers = _find_covers(matrix, vertices, factors, free)
    covers = _Covers(*sent_by_owner(ranks, matrix.ranges, covers.node, covers))
    weights = _weights(matrix, covers)
    sizes = {size for found in ranks.gather(np.unique(covers.size).tolist()) for size in found}
    parts = []
    for size in sorted(sizes | {1}):
        chosen = (weights > 0) & (covers.size == size)
        parts.append(_means(matrix, covers.where(chosen), weights[chosen], size))
    rows, columns, weights = (np.concatenate(each) for each in zip(*parts, strict=True))
    names, places = np.unique(rows, return_inverse=True)
    means = sp.csr_matrix((weights, (places, columns)), (len(names), matrix.size))
    means = summed_at_owners(ranks, matrix.ranges, means, names)

    means.data *= np.repeat(free, np.diff(means.indptr))
    means.eliminate_zeros()
    own = np.flatnonzero(np.diff(means.indptr) == 0)
    return means + sp.csr_matrix((np.ones(len(own)), (own, matrix.first + own)), means.shape)


def _find_covers(matrix: Matrix, vertices: np.ndarray, factors: np.ndarray, free: np.ndarray) -> _Covers:
    names = matrix.global_columns()
    is_vertex = matrix.extended(vertices)
    signatures = row_signatures(matrix)
    nodes = np.empty((3, matrix.local_size), np.int64)
    with matrix.merged_rows() as graph:
        find_nodes(graph, names, signatures, nodes)
        found = np.empty((2, _USUAL_COVERS * matrix.local_size), np.int64)
        count = list_covers(graph, signatures, is_vertex, found)
        if count > found.shape[1]:
            found = np.empty((2, count), np.int64)
            list_covers(graph, signatures, is_vertex, found)
        rows, entries = found[:, :count]
        columns = graph.columns[entries]
        values = graph.values[entries] * factors[rows]
        lengths = np.diff(graph.starts)[rows]
    nodes = np.stack([matrix.extended(field) for field in nodes])

    shares = np.abs(matrix.times(free)) / matrix.row_sizes()
    near_fixed = shares > 2 * matrix.ranks.typical(shares[free]) + _UNBALANCED
    fields = [names[rows], *nodes[:, rows], names[columns], *nodes[:, columns], values, lengths, near_fixed[rows]]
    return _Covers(*fields)


def _links(matrix: Matrix, covers: _Covers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A *link* is a node and a vertex. Return each one's first entry, each entry's link, and each link's node."""
    _, first, link = np.unique(covers.node * matrix.size + covers.vertex, return_index=True, return_inverse=True)
    _, node = np.unique(covers.node[first], return_inverse=True)
    return first, link, node


def _weights(matrix: Matrix, covers: _Covers) -> np.ndarray:
    """Return the weight of each entry's vertex in its node."""
    first, link, node = _links(matrix, covers)
    links = covers.where(first)
    counts = np.bincount(node)
    alike = links.size == links.vertex_size  # If not, the vertex is of another field, or has lost a component.
    alike_counts = np.bincount(node, alike)
    on_bricks = matrix.ranks.sum(alike) > _BRICK_COVERS * matrix.ranks.sum(alike_counts > 0)
    if on_bricks:  # A node is the mean of all the vertices that cover it.
        shares = 1 / np.maximum(alike_counts, 1)
        return np.where(alike, shares[node], 0.0)[link]

    has_lost_an_end = (counts[node] == 1) & links.near_fixed
    ends = has_lost_an_end | _are_ends(matrix, links)
    is_doubtful = np.bincount(node, ends & ~alike) > 0
    return np.where(ends & ~is_doubtful[node], 1 / _ENDS, 0.0)[link]


def _are_ends(matrix: Matrix, links: _Covers) -> np.ndarray:
    """Return which links lead to the ends of their node's edge. They are sorted by node, and then by vertex."""
    node, vertex = links.node, links.vertex
    starts = [np.flatnonzero(node[:-gap] == node[gap:]) for gap in range(1, _CELL_VERTICES)]
    one = np.concatenate(starts)
    other = np.concatenate([each + gap for gap, each in enumerate(starts, 1)])
    pairs = vertex[one] * matrix.size + vertex[other]
    longest = are_greatest(matrix.ranks, matrix.ranges, vertex[one], pairs, links.length[one])
    _, group = np.unique(node[one], return_inverse=True)
    certain = longest & (np.bincount(group, longest)[group] == 1)
    ends = np.zeros(len(node), bool)
    ends[one[certain]] = True
    ends[other[certain]] = True
    return ends


def _means(matrix: Matrix, covers: _Covers, weights: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """Return the rows, the columns and the weights, for nodes and vertices with a given number of components."""
    first, link, node = _links(matrix, covers)
    rows, columns = np.full((2, len(first), size), -1)
    rows[link, covers.component] = covers.row
    columns[link, covers.vertex_component] = covers.column
    blocks = np.zeros((len(first), size, size), complex)
    blocks[link, covers.component, covers.vertex_component] = covers.value

    orders, is_clear = _match_components(matrix, blocks)
    columns = np.take_along_axis(columns, orders, axis=1)
    is_doubtful = np.bincount(node, ~is_clear) > 0
    used = ~is_doubtful[node, None] & (rows >= 0) & (columns >= 0)
    return rows[used], columns[used], np.repeat(weights[first], used.sum(axis=1))


def _match_components(matrix: Matrix, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each link, the vertex's component for each of the node's, and whether that is clear.

    In the right order a block of a stiffness matrix is symmetric, but for a term on the boundary.
    """
    count, size, _ = blocks.shape
    as_numbered = np.broadcast_to(np.arange(size), (count, size)), np.ones(count, bool)
    if not 1 < size <= _MOST_MATCHED:
        return as_numbered
    orders = np.array(list(permutations(range(size))))
    upper, lower = np.triu_indices(size, 1)
    asymmetry = np.abs(blocks[:, upper, orders[:, lower]] - blocks[:, lower, orders[:, upper]]).sum(axis=2)
    best = asymmetry.argmin(axis=1)
    if matrix.ranks.sum(best == 0) >= _IN_ORDER * matrix.ranks.sum(count):
        return as_numbered
    least, next_least = np.sort(asymmetry, axis=1).T[:2]
    return orders[best], least < _CLEARLY * next_least


def vertex_space(matrix: Matrix, elements: Elements, factors: np.ndarray, pinned: np.ndarray) -> TallMatrix:
    """Return the linear elements inside quadratic or hierarchical ones. ``factors`` make the matrix symmetric."""
    assert elements.vertices is not None
    if elements.kind is ElementKind.QUADRATIC:
        rows = quadratic_interpolation(matrix, elements.vertices, factors, ~pinned)
    else:
        own = np.flatnonzero(elements.vertices | _missing_vertices(matrix, elements.vertices & ~pinned))
        rows = sp.csr_matrix((np.ones(len(own)), (own, matrix.first + own)), (matrix.local_size, matrix.size))
    return TallMatrix(matrix.ranks, rows, matrix.ranges)


def quadratic_part(matrix: Matrix, pinned: np.ndarray) -> TallMatrix:
    """Return the quadratic elements inside a hierarchical basis: the vertices, and each edge's first unknown.

    With several components, an edge has all the unknowns of one before those of the next.
    """
    overlap = Overlap(matrix, np.ones(1), layers=1)
    entities = Entities(overlap, pinned)
    members = entities.members(entities.is_free)
    sizes = np.diff(members.indptr)
    components = int(matrix.ranks.typical(sizes[entities.is_owned & (entities.depths == 0) & (sizes > 0)]))
    edges = row_of_each_entry(members.indptr)
    is_first = (np.arange(members.nnz) - members.indptr[edges]) % np.maximum(sizes[edges] // components, 1) == 0
    is_kept = entities.depths == 0
    is_kept[members.indices[is_first & (entities.depths[edges] == 1)]] = True
    overlap.update(is_kept)
    return overlap.as_space(restricted(sp.identity(overlap.size, format="csr"), overlap.own, is_kept))


def _missing_vertices(matrix: Matrix, found: np.ndarray) -> np.ndarray:
    """Mark the vertices of a hierarchical basis that have so few cells that another covers them.

    Each would act as a fixed point. That some other rows are marked too does no harm.
    """
    gaps = -(matrix.times(found) / matrix.diagonal()).real
    return (gaps > _LEAST_GAP) & (gaps < _MOST_GAP)
