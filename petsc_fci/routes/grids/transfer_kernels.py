"""A sparse matrix applied along the middle axis of a single-precision array, for the transfers between two grids."""

import numpy as np
import scipy.sparse as sp

from ...linalg.jit import inlined, reduction
from ...linalg.row_kernels import Csr

_PIECE = 4096  # Entries of a line. A dozen such pieces stay in the second-level cache.
_GROUP = 4  # Lines that are added up in one pass.


@inlined
def _add_lines(matrix: Csr, row: int, lines: np.ndarray, start: int, out: np.ndarray) -> None:
    """``out += matrix[row] @ lines``, from a ``start`` on. The row's length is a multiple of `_GROUP`."""
    values = matrix.values
    for k in range(matrix.starts[row], matrix.starts[row + 1], _GROUP):
        a, b, c, d = values[k], values[k + 1], values[k + 2], values[k + 3]
        first = lines[matrix.columns[k], start:]
        second = lines[matrix.columns[k + 1], start:]
        third = lines[matrix.columns[k + 2], start:]
        fourth = lines[matrix.columns[k + 3], start:]
        for i in range(len(out)):
            out[i] += a * first[i] + b * second[i] + c * third[i] + d * fourth[i]


@reduction
def add_across(matrix: Csr, source: np.ndarray, out: np.ndarray) -> None:
    """``out[p] += matrix @ source[p]``. Long lines go a piece at a time, which later rows find still in cache."""
    for plane in range(len(source)):
        for start in range(0, source.shape[2], _PIECE):
            for row in range(out.shape[1]):
                _add_lines(matrix, row, source[plane], start, out[plane, row, start : start + _PIECE])


@reduction
def box_squares(grid: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """Return the sum of the squares in a box, whose corners are (x, y, z)."""
    total = 0.0
    for z in range(low[2], high[2]):
        for y in range(low[1], high[1]):
            line = grid[z, y, low[0] : high[0]]
            part = np.float32(0)
            for i in range(len(line)):
                part += line[i] * line[i]
            total += float(part)
    return total


def padded(matrix: sp.csr_matrix) -> Csr:
    """Return a SciPy matrix in single precision, with zeros that fill each row up to whole groups."""
    lengths = np.diff(matrix.indptr)
    starts = np.append(0, np.cumsum(-(-lengths // _GROUP) * _GROUP))
    places = np.arange(matrix.nnz) + np.repeat(starts[:-1] - matrix.indptr[:-1], lengths)
    last = matrix.indices[matrix.indptr[1:][lengths > 0] - 1]
    columns = np.repeat(last, np.diff(starts)[lengths > 0]).astype(np.uint32)
    values = np.zeros(starts[-1], np.float32)
    columns[places] = matrix.indices
    values[places] = matrix.data
    return Csr(starts, columns, values)
