"""The discrete gradient of first-order edge elements, from the matrix alone.

The gradient of a hat function lives on the *star* of edges at a vertex, and the stiffness annihilates it. A star is
grown from one edge, by adding the edge whose row has the most left to cancel. It is accepted only if it also has the
pattern of a star of tetrahedra, since a few wrong ones would spoil the smoother.
"""

import numpy as np
import scipy.sparse as sp

from ...linalg.matrix import Matrix
from ...linalg.overlap import Overlap
from ...linalg.row_kernels import Csr
from ...linalg.sparse import row_of_each_entry, sample_rows
from ...linalg.tall import TallMatrix
from ..route import Unsuitable
from .space_kernels import MOST_EDGES, NO_STAR, Growth, Stars, grow_stars, weigh_by_stars

_LAYERS = 3  # No two edges of a usual star are further apart.
_TRIAL_SEEDS = 200
_LEAST_FOUND = 0.3  # Of the trial's seeds, which must lead to a star. Those between Dirichlet vertices have none.
_LEAST_COVERED = 0.7  # Of the free edges, which must lie in a star at the end.
_REAL = 1e-8  # With a unit diagonal, an imaginary part below this is rounding.

_UNIT_SPREAD = 0.5  # Unit entries are right if their misfits spread no more than this share of the first guess's.
_SWEEPS = 40  # They find the sizes of the entries otherwise.


def find_gradient(matrix: Matrix, factors: np.ndarray, pinned: np.ndarray, is_hermitian: bool) -> TallMatrix:
    """Return the gradient. ``factors`` make the matrix symmetric, unless its stiffness ``is_hermitian``."""
    overlap = Overlap(matrix, factors, _LAYERS)
    ranks = matrix.ranks
    is_free = overlap.extended(~pinned)
    search = _StarSearch(overlap, is_free, is_hermitian)
    own_edges = overlap.own.start + np.flatnonzero(~pinned)

    trial = own_edges[sample_rows(len(own_edges), _TRIAL_SEEDS)]
    search.grow(trial)
    if ranks.sum(search.stars.ends[trial, 0] != NO_STAR) < _LEAST_FOUND * ranks.sum(len(trial)):
        raise Unsuitable("the edges form no stars of tetrahedra, so it needs setDiscreteGradient")
    search.grow_all(own_edges)
    if ranks.size > 1:  # A star that is this rank's may grow only from an edge of another's.
        search.grow_all(np.unique(overlap.block[search.lacking_an_end(own_edges)].indices).astype(np.int64))

    signs = overlap.as_space(search.own_stars())
    if ranks.sum(np.diff(signs.rows.indptr) > 0) < _LEAST_COVERED * ranks.sum(~pinned):
        raise Unsuitable("too few of the edges lie in a star of tetrahedra, so it needs setDiscreteGradient")
    return signs.scaled(_sizes(overlap, search.values[0], signs))


class _StarSearch:
    """The stars that have been found so far.

    Attributes
    ----------
    values
        Stiffness matrices with a unit diagonal, to be tried in turn. The real part of the matrix leaves out any losses.
        In a PML, that of the matrix rotated by the phases of its diagonal is better.
    """

    def __init__(self, overlap: Overlap, is_free: np.ndarray, is_hermitian: bool) -> None:
        self._overlap = overlap
        ranks = overlap.ranks
        block = overlap.block
        diagonal = np.where(is_free, block.diagonal(), 1)
        rows = row_of_each_entry(block.indptr)

        def scaled(pivots: np.ndarray) -> np.ndarray:
            roots = np.where(pivots != 0, pivots, np.inf) ** -0.5 * is_free
            values = block.data * roots[rows] * roots[block.indices]
            return values if is_hermitian and ranks.max(np.abs(values.imag)) > _REAL else values.real.copy()

        self.values = [scaled(np.abs(diagonal.real))]
        if not is_hermitian and ranks.any(diagonal.imag):
            self.values.append(scaled(diagonal))
        dtype = self.values[0].dtype
        size = overlap.size
        self.stars = Stars(np.full((size, 2), NO_STAR), np.zeros((size, 2), dtype))
        self._growth = Growth(
            residuals=np.zeros(size, dtype),
            links=np.zeros(size, np.int32),
            is_member=np.zeros(size, bool),
            near=np.zeros(size, np.int64),
            edges=np.zeros(MOST_EDGES, np.int64),
            signs=np.zeros(MOST_EDGES, dtype),
            met=np.zeros(2 * size, np.int64),
        )
        self._is_open = is_free.copy()
        self._count = 0

    def grow(self, seeds: np.ndarray, values: int = 0, is_retry: bool = False) -> bool:
        """Return whether any star has been added."""
        before = self._count
        graph = self._overlap.graph(self.values[values])
        self._count = grow_stars(graph, seeds, is_retry, self._is_open, self.stars, self._growth, before)
        return self._count > before

    def grow_all(self, seeds: np.ndarray) -> None:
        self.grow(seeds)
        for values in range(len(self.values)):
            self.grow(seeds, values)
            self.grow(seeds, values, is_retry=True)

    def lacking_an_end(self, edges: np.ndarray) -> np.ndarray:
        return edges[self._is_open[edges]]

    def own_stars(self) -> sp.coo_matrix:
        """Return the stars whose first edge is this rank's, as columns that are named after own edges."""
        overlap = self._overlap
        edges, end = np.nonzero(self.stars.ends != NO_STAR)
        stars = self.stars.ends[edges, end]
        _, firsts, star = np.unique(stars, return_index=True, return_inverse=True)
        is_own = (edges[firsts] >= overlap.own.start) & (edges[firsts] < overlap.own.stop)
        # A mesh has far fewer vertices than edges, but a few scattered rows on a rank may not.
        is_own &= np.cumsum(is_own) <= overlap.matrix.local_size
        names = overlap.own.start + np.cumsum(is_own) - 1
        kept = is_own[star]
        entries = self.stars.signs[edges, end][kept], (edges[kept], names[star[kept]])
        return sp.coo_matrix(entries, (overlap.size, overlap.size))


def _sizes(overlap: Overlap, values: np.ndarray, signs: TallMatrix) -> np.ndarray:
    """Return the size of each edge's entries. They are ones, unless the basis is scaled, as by the edges' lengths."""
    ranks = overlap.ranks
    own = overlap.own
    rows = signs.rows
    ends = np.full((rows.shape[0], 2), NO_STAR)
    own_signs = np.zeros((rows.shape[0], 2), values.dtype)
    edges = row_of_each_entry(rows.indptr)
    end = np.minimum(np.arange(rows.nnz) - rows.indptr[edges], 1)
    ends[edges, end] = rows.indices
    own_signs[edges, end] = rows.data if np.iscomplexobj(values) else rows.data.real

    # The sizes, on the scale of a unit diagonal, are what these energies annihilate.
    weights = np.zeros(len(values))
    graph: Csr = overlap.graph(values)
    weigh_by_stars(graph, Stars(overlap.extended(ends), overlap.extended(own_signs)), weights)
    energies = sp.csr_matrix((weights, graph.columns, graph.starts), overlap.block.shape)
    pivots = np.maximum(energies.diagonal(), 1)
    roots = np.sqrt(np.abs(overlap.block.diagonal().real))
    roots[roots == 0] = 1

    def spread(sizes: np.ndarray) -> float:
        misfits = (energies @ sizes / (pivots * sizes))[own][ends[:, 0] != NO_STAR]
        return ranks.typical(np.abs(misfits - ranks.typical(misfits)))

    sizes = np.ones(overlap.size)
    if spread(roots) < _UNIT_SPREAD * spread(sizes):
        return sizes[own]
    for _ in range(_SWEEPS):
        sizes -= energies @ sizes / (2 * pivots)
        overlap.update(sizes)
    return (sizes / roots)[own]
