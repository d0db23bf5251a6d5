"""The smaller spaces in which a matrix can be corrected: those that the host supplies, and the vertices."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...linalg.matrix import Matrix
from ...linalg.tall import TallMatrix
from .elements import Elements, Kind
from .quadratic import quadratic_interpolation

# What the other vertices leave of a constant, at one that is missing, lies in this range of multiples of its diagonal.
_LEAST_GAP = 0.3
_MOST_GAP = 3


@dataclass(frozen=True)
class HostSpaces:
    """The discrete gradient, and the embedding of a coarse space, if the host has given them."""

    gradient: TallMatrix | None = None
    coarse: TallMatrix | None = None


def vertex_space(matrix: Matrix, elements: Elements, factors: np.ndarray, pinned: np.ndarray) -> TallMatrix:
    """Return the linear elements inside quadratic or hierarchical ones. ``factors`` make the matrix symmetric."""
    assert elements.vertices is not None
    if elements.kind is Kind.QUADRATIC:
        rows = quadratic_interpolation(matrix, elements.vertices, factors, ~pinned)
    else:
        own = np.flatnonzero(elements.vertices | _missing_vertices(matrix, elements.vertices & ~pinned))
        rows = sp.csr_matrix((np.ones(len(own)), (own, matrix.first + own)), (matrix.local_size, matrix.size))
    return TallMatrix(matrix.ranks, rows, matrix.ranges)


def _missing_vertices(matrix: Matrix, found: np.ndarray) -> np.ndarray:
    """Mark the vertices of a hierarchical basis that have so few cells that another covers them.

    Each would act as a fixed point. That some other rows are marked too does no harm.
    """
    gaps = -(matrix.times(found) / matrix.diagonal()).real
    return (gaps > _LEAST_GAP) & (gaps < _MOST_GAP)
