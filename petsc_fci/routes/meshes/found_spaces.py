"""The spaces of the coarse route: the host's, or those that suit the kind of elements, kept through a sweep."""

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...linalg.matrix import Matrix
from ...linalg.tall import Spaces
from ..problem import Problem
from ..route import Unsuitable
from .elements import Elements, elements_of
from .fitted_spaces import edge_spaces, linear_space, nodal_space
from .gradient import find_gradient
from .levels import pinned_rows
from .spaces import quadratic_part, vertex_space

_LARGEST_COARSE_SHARE = 0.5  # Of the unknowns. Beyond it, the coarse factors cost nearly as much as the whole ones.
# Spaces are found again once an entry of the sketch has changed by this much, as a quarter radian of a Bloch phase
# makes it, or once the alignment has fallen to this share.
_LARGEST_CHANGE = 0.05
_LEAST_ALIGNMENT_SHARE = 0.5

_SLOW_OPERATIONS = 2e4  # For each row. A factorisation with fewer, as in 2D, is as quick as any iteration.
_GRADIENT_ADVICE = (
    "these seem to be edge elements, whose spaces the matrix does not show. They are much faster with their discrete "
    "gradient and, above first order, the embedding of that order: call setDiscreteGradient and setCoarseSpace on the "
    "PC's Python context, or compose them on the preconditioning matrix as fci_discrete_gradient and fci_coarse_space"
)


class Evidence(NamedTuple):
    """What a search goes by. The ``factors`` of the rows make the matrix symmetric, with a positive stiffness."""

    matrix: Matrix
    factors: np.ndarray
    pinned: np.ndarray
    elements: Elements
    is_hermitian: bool


Finder = Callable[[Evidence], Spaces]


def vertices(evidence: Evidence) -> Spaces:
    return Spaces(coarse=vertex_space(evidence.matrix, evidence.elements, evidence.factors, evidence.pinned))


def vertices_and_edges(evidence: Evidence) -> Spaces:
    return Spaces(coarse=quadratic_part(evidence.matrix, evidence.pinned))


def fitted_nodes(evidence: Evidence) -> Spaces:
    return Spaces(coarse=nodal_space(evidence.matrix, evidence.factors, evidence.pinned))


def fitted_roots(evidence: Evidence) -> Spaces:
    return Spaces(coarse=linear_space(evidence.matrix, evidence.factors, evidence.pinned))


def fitted_edges(evidence: Evidence) -> Spaces:
    return edge_spaces(evidence.matrix, evidence.factors, evidence.pinned)


def vertex_stars(evidence: Evidence) -> Spaces:
    return Spaces(gradient=find_gradient(evidence.matrix, evidence.factors, evidence.pinned, evidence.is_hermitian))


class _Kept(NamedTuple):
    """Spaces, and what the matrix was like when they were found. They depend on its values, as on Bloch phases.

    Attributes
    ----------
    conditions
        What must stay exactly the same.
    sketch
        The image of some noise under the rows, each divided by its size and by the phase of its diagonal.
    alignment
        That of a gradient with its image.
    """

    spaces: Spaces
    conditions: tuple
    sketch: np.ndarray
    alignment: float


def spaces_of(problem: Problem, finder: Finder | None) -> Spaces:
    """Return the host's spaces if there is no ``finder``. One that is fitted to waves is kept for about an octave."""
    if finder is None:
        return problem.supplies.spaces
    analysis = problem.analysis
    matrix = analysis.matrix
    ranks = matrix.ranks
    pinned = pinned_rows(analysis)
    elements = elements_of(problem)
    follows_waves = finder in (fitted_nodes, fitted_roots) and elements.phase > 0
    conditions = elements.kind, zlib.crc32(pinned.data), follows_waves and math.floor(math.log2(elements.phase))
    rows = np.exp(-1j * np.angle(matrix.diagonal())) / matrix.row_sizes()
    sketch = rows * matrix.times(matrix.noise(0))

    def holds(kept: _Kept) -> bool:
        if ranks.any(conditions != kept.conditions) or ranks.max(np.abs(sketch - kept.sketch)) > _LARGEST_CHANGE:
            return False
        return _alignment(matrix, rows, kept.spaces) >= _LEAST_ALIGNMENT_SHARE * kept.alignment

    def find() -> _Kept:
        symmetriser = analysis.symmetry.factors
        rotation = np.exp(-1j * np.angle(ranks.sum(symmetriser / np.abs(symmetriser))))
        factors = rotation * symmetriser * analysis.left
        spaces = finder(Evidence(matrix, factors, pinned, elements, analysis.operator.hermitian))
        return _Kept(spaces, conditions, sketch, _alignment(matrix, rows, spaces))

    try:
        spaces = problem.structure.pattern.remembered_while(finder.__name__, holds, find).spaces
    except Unsuitable as objection:
        is_slow = elements.kind.on_edges and problem.structure.dissection.operations > _SLOW_OPERATIONS * matrix.size
        raise Unsuitable(str(objection), _GRADIENT_ADVICE if is_slow else "") from None
    width = spaces.coarse.clear_of(pinned).width if spaces.coarse else 0
    if width > _LARGEST_COARSE_SHARE * matrix.size and "route" not in problem.settings:
        raise Unsuitable("the space that the matrix shows is hardly coarser than the whole")
    return spaces


def _alignment(matrix: Matrix, rows: np.ndarray, spaces: Spaces) -> float:
    """Return the cosine between a random gradient and its image, or 0 if there are no gradients.

    That image is the mass term, which is well aligned at any frequency. A stale gradient leaves some stiffness too,
    which is not, and at low frequency a change that is too small for the sketch is enough for that.
    """
    if spaces.gradient is None:
        return 0.0
    ranks = matrix.ranks
    field = spaces.gradient.times(spaces.gradient.transposed_times(matrix.noise(1).astype(complex)))
    image = rows * matrix.times(field)
    return abs(ranks.dot(field, image)) / (ranks.norm(field) * ranks.norm(image) or 1)
