"""Matrices that are laid out like a given one: Python shells, and diagonals."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime import SPAN, Mat
from .creation import create_python_matrix
from .matrix import Matrix


def create_shell(matrix: Matrix, context: object, blocks: int = 1) -> Mat:
    """Return a Python matrix, laid out like ``blocks`` copies of a matrix on each rank."""
    sizes = (SPAN * blocks * matrix.local_size, SPAN * blocks * matrix.size)
    return create_python_matrix(sizes, context, matrix.ranks.comm)


def diagonal_rows(matrix: Matrix, values: Any) -> sp.csr_matrix:
    """Return this rank's rows of a diagonal matrix, in SciPy's format."""
    count = matrix.local_size
    diagonal = np.broadcast_to(values, count).astype(complex)
    columns = matrix.first + np.arange(count)
    return sp.csr_matrix((diagonal, columns, np.arange(count + 1)), (count, matrix.size))
