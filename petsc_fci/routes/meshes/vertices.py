"""Find the linear elements inside those of a higher order, from the matrix alone.

An unknown on an edge, on a face or in a cell touches only cells that a vertex beside it touches too, so its row's
pattern lies inside that vertex's: the vertex *covers* it. This needs the explicit zeros, which assemblers keep.
"""

import numpy as np

from ...linalg.graph_kernels import SIGNATURE_WORDS, mark_covered, sign_rows
from ...linalg.matrix import Matrix

_MOST_VERTICES = 0.45  # As a share of the rows. Quadratic elements have a quarter in 2D, and less in 3D.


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
