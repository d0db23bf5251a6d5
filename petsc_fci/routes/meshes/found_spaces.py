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
from .elements import Elements, Mesh, elements_of
from .fitted_spaces import edge_spaces, linear_space, nodal_space
from .gradient import find_gradient
from .levels import pinned_rows
from .spaces import quadratic_part, vertex_space

_LARGEST_COARSE_SHARE = 0.5  # Of the unknowns. Beyond it, the coarse factors cost nearly as much as the whole ones.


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


def spaces_of(problem: Problem, finder: Finder | None) -> Spaces:
    """Return the host's spaces if there is no ``finder``. One that is fitted to waves is kept for about an octave."""
    if finder is None:
        return problem.supplies.spaces
    analysis = problem.analysis
    ranks = analysis.matrix.ranks
    pinned = pinned_rows(analysis)
    elements = elements_of(problem)
    follows_waves = finder in (fitted_nodes, fitted_roots) and elements.phase > 0
    conditions = elements.kind, zlib.crc32(pinned.data), follows_waves and math.floor(math.log2(elements.phase))

    def find() -> Spaces:
        symmetriser = analysis.symmetry.factors
        turn = np.exp(-1j * np.angle(ranks.sum(symmetriser / np.abs(symmetriser))))
        factors = turn * symmetriser * analysis.left
        spaces = finder(Evidence(analysis.matrix, factors, pinned, elements, analysis.operator.hermitian))
        width = spaces.coarse.clear_of(pinned).width if spaces.coarse else 0
        if width > _LARGEST_COARSE_SHARE * analysis.matrix.size and "route" not in problem.settings:
            raise Unsuitable("the space that the matrix shows is hardly coarser than the whole")
        return spaces

    try:
        return problem.structure.pattern.remembered_under(ranks, finder.__name__, conditions, find)
    except Unsuitable:
        if isinstance(problem.structure, Mesh):
            problem.structure.lacks_spaces = True
        raise
