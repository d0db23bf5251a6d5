"""What kind of finite elements a matrix is made of, going by what it does to a constant field.

An unknown on an edge, on a face or in a cell touches only cells that a vertex beside it touches too, so its row's
pattern lies inside that vertex's: the vertex *covers* it. This needs the explicit zeros, which assemblers keep.
"""

import math
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...linalg.matrix import Matrix
from ...linalg.row_kernels import Csr
from ...linalg.sparse import row_of_each_entry
from ...linalg.tall import Spaces
from ...spectrum.conventions import Findings
from ...spectrum.operator import breaks_theory
from ..problem import Problem, Structure
from .kernels import SIGNATURE_WORDS, mark_covered, sign_rows

_MOST_VERTICES = 0.45  # As a share of the rows. Quadratic elements have a quarter in 2D, and less in 3D.

_SAMPLE = 2000  # About how many of a rank's rows are summed.
_STIFF = 0.02  # A field is no constant if it leaves more than this share of a row, with the sign of a stiffness.
_VERTEX_ROW = 0.15  # Or this, at the vertices of a nodal basis, whose mass has that sign.
_HARDLY_STIFF = 0.002  # Or this, where this many rows are uncovered as with edge elements.
_EDGE_SHARE = 0.3
_STAGGERED_ROW = 15  # Entries. Edge elements have some rows with more,
_SOLID_ROW = 33  # and hardly any with more than this.
_FEW = 0.05  # A share of the rows, such as those of a port.
# The couplings that have the sign of the diagonal, over that: about 0 for a Laplacian, and 1 for a curl of a curl.
_EDGE_COUPLING = 0.45
_SCALAR_COUPLING = 0.25  # A solid has more.
QUADRATIC_SHARE = 0.075  # Of vertices among the rows, in 3D: about 1/8 at second order, and 1/27 at third.

# The square of the wavenumber times the size of a cell, over the share that the mass term has of a row.
_LINEAR_MASS = 12
_QUADRATIC_MASS = 46


def row_signatures(matrix: Matrix) -> np.ndarray:
    """Return what stands for the pattern of each of this rank's rows, and then of its ghosts."""
    names = matrix.global_columns()
    signatures = np.zeros((matrix.local_size, SIGNATURE_WORDS), np.uint64)
    with matrix.merged_rows() as graph:
        sign_rows(graph, names, signatures)
    if matrix.ranks.size == 1:
        return signatures
    words = [matrix.extended(word) for word in signatures.view(np.int64).T]
    return np.stack(words, axis=1).view(np.uint64)


def find_vertices(matrix: Matrix) -> np.ndarray | None:
    """Mark the rows that no other covers. Return None if they are so many that the elements are of first order."""
    signatures = row_signatures(matrix)
    covered = np.zeros(matrix.local_size, bool)
    with matrix.merged_rows() as graph:
        lengths = np.diff(graph.starts).astype(np.int64)
        mark_covered(graph, matrix.extended(lengths), signatures, covered)
    coupled = lengths > 1
    if matrix.ranks.sum(coupled & ~covered) >= _MOST_VERTICES * matrix.ranks.sum(coupled):
        return None
    return ~covered


class ElementKind(Enum):
    """The value is a clause for views."""

    LINEAR = "the elements seem to be of first order"
    QUADRATIC = "the elements are nodal and quadratic"
    HIGH_NODAL = "the elements are nodal, and above second order"
    HIERARCHICAL = "the elements have a hierarchical basis"
    EDGES = "these seem to be edge elements"
    HIGH_EDGES = "these seem to be edge elements above first order"
    OTHER = "the matrix seems to be of no nodal elements"

    @property
    def on_edges(self) -> bool:
        return self in (ElementKind.EDGES, ElementKind.HIGH_EDGES)


@dataclass(frozen=True)
class Elements:
    """``vertices`` marks those rows, above first order. ``phase`` is the radians of a wave across a cell, if known.

    ``is_scalar`` says of linear elements that their stiffness is a Laplacian's.
    """

    kind: ElementKind
    vertices: np.ndarray | None = None
    phase: float = 0.0
    is_scalar: bool = False


def classify(matrix: Matrix, vertices: np.ndarray | None) -> Elements:
    """A constant is ones everywhere in a nodal basis, and ones at the vertices in a hierarchical one."""
    everywhere = np.ones(matrix.local_size, bool)
    with matrix.merged_rows() as graph:
        if vertices is None:
            return _first_order(matrix, graph)
        nodal = _remainder(matrix, graph, ~vertices, everywhere)
        nodal_at_vertices = _remainder(matrix, graph, vertices, everywhere)
        hierarchical = _remainder(matrix, graph, vertices, vertices)
    share = matrix.ranks.sum(vertices) / matrix.size
    allowed = _STIFF if share < _EDGE_SHARE else _HARDLY_STIFF
    if hierarchical < allowed:
        return Elements(ElementKind.HIERARCHICAL, vertices, _phase(hierarchical, _LINEAR_MASS))
    if nodal < allowed and nodal_at_vertices < _VERTEX_ROW:
        kind = ElementKind.QUADRATIC if share > QUADRATIC_SHARE else ElementKind.HIGH_NODAL
        return Elements(kind, vertices, _phase(nodal, _QUADRATIC_MASS))
    return Elements(ElementKind.HIGH_EDGES if share > _EDGE_SHARE else ElementKind.OTHER, vertices)


def _first_order(matrix: Matrix, graph: Csr) -> Elements:
    ranks = matrix.ranks
    everywhere = np.ones(matrix.local_size, bool)
    _, sample, diagonal = _sample(matrix, graph, everywhere)
    scaled = sp.diags(1 / np.where(diagonal == 0, np.inf, diagonal)) @ sample
    like_diagonal = np.asarray(scaled.real.maximum(0).sum(axis=1)).ravel() - 1
    coupling = ranks.typical(like_diagonal[np.ravel((scaled != 0).sum(axis=1)) > 1])

    lengths = np.diff(graph.starts)
    has_edge_rows = ranks.sum(lengths > _STAGGERED_ROW) > _FEW * matrix.size > ranks.sum(lengths > _SOLID_ROW)
    if has_edge_rows and coupling > _EDGE_COUPLING:
        return Elements(ElementKind.EDGES)
    remainder = _remainder(matrix, graph, everywhere, everywhere)
    if remainder < _STIFF:  # A constant is a field with no energy, on a staggered grid too.
        return Elements(
            ElementKind.LINEAR, phase=_phase(remainder, _LINEAR_MASS), is_scalar=coupling < _SCALAR_COUPLING
        )
    return Elements(ElementKind.OTHER)


def _sample(matrix: Matrix, graph: Csr, rows: np.ndarray) -> tuple[np.ndarray, sp.csr_matrix, np.ndarray]:
    """Return some of the marked rows: their indices, their entries and their diagonal."""
    chosen = np.flatnonzero(rows)
    chosen = chosen[:: len(chosen) // _SAMPLE | 1]
    shape = (matrix.local_size, len(matrix.extended(rows)))
    sample = sp.csr_matrix((graph.values, graph.columns, graph.starts), shape)[chosen]
    owners = row_of_each_entry(sample.indptr)
    diagonal = np.zeros(len(chosen), complex)
    on_diagonal = sample.indices == chosen[owners]
    diagonal[owners[on_diagonal]] = sample.data[on_diagonal]
    return chosen, sample, diagonal


def _phase(remainder: float, factor: float) -> float:
    return float(np.sqrt(factor * max(-remainder, 0)))


def _remainder(matrix: Matrix, graph: Csr, rows: np.ndarray, field: np.ndarray) -> float:
    """Return what is left of the terms in a typical one of some rows, times a field of ones and zeros.

    It is a share of their size, and positive if it has the sign of the diagonal. A mass term makes it negative.
    """
    chosen, sample, diagonal = _sample(matrix, graph, rows)
    values = matrix.extended(field.astype(float))
    sizes = abs(sample) @ values
    coupled = sizes > np.abs(diagonal) * values[chosen]
    sums = (sample @ values) * np.exp(-1j * np.angle(diagonal))
    return matrix.ranks.typical(sums.real[coupled] / sizes[coupled])


# A wave dies away over this length, for each radian in a cell, if the mean damping is as large as the spectrum.
_DECAY_STEPS = 0.1
_MOST_RINGING = 6  # The outer iteration resolves the modes that ring longest.

_KRYLOV_SLOWNESS = {
    ElementKind.EDGES: 5,
    ElementKind.HIGH_EDGES: 50,
    ElementKind.HIGH_NODAL: 2.4,
    ElementKind.HIERARCHICAL: 2.4,
}


class Mesh(Structure):
    """A matrix with entries that lies on no grid, and so is taken for finite elements."""

    def __init__(self, found: Findings, spaces: Spaces) -> None:
        super().__init__(found)
        self._spaces = spaces

    @cached_property
    def elements(self) -> Elements:
        if self._spaces.gradient is not None:
            return Elements(ElementKind.EDGES if self._spaces.coarse is None else ElementKind.HIGH_EDGES)
        return classify(self.matrix, self.pattern.remembered(find_vertices, self.matrix))

    @cached_property
    def ringing(self) -> float:
        found = self.found
        if not self.elements.phase or found.enclosure is None or breaks_theory(found.obstacle):
            return 1
        damping = abs(self.matrix.ranks.sum(found.operator.damping)) / self.matrix.size
        decay = _DECAY_STEPS * found.enclosure[1] * self.elements.phase / damping if damping else math.inf
        return min(max(decay / self.length, 1), _MOST_RINGING)

    @property
    def krylov_slowness(self) -> float:
        return _KRYLOV_SLOWNESS.get(self.elements.kind, 1)


def elements_of(problem: Problem) -> Elements:
    """Return what a matrix is made of. One on a grid counts as linear elements."""
    return problem.structure.elements if isinstance(problem.structure, Mesh) else Elements(ElementKind.LINEAR)
