"""Find the row scaling that makes a matrix symmetric, as undoing a PML's stretching or a change of units does."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..kernels.rows import spread_ratios

if TYPE_CHECKING:
    from ..linalg.matrix import Matrix

_UNITS = 100.0  # Mirrored entries that differ by more than this factor are in different units.


class Symmetry(NamedTuple):
    """``diag(factors) A`` is symmetric if ``exact``, and otherwise has mirrored entries of like size.

    Rows that are ``lone`` hold only their diagonal, and their columns do not count.
    """

    factors: np.ndarray
    exact: bool
    lone: np.ndarray


def _spread(matrix: "Matrix", mirrored: np.ndarray, pivots: np.ndarray, least: float) -> np.ndarray:
    """Each pair of entries fixes ``d[j] / d[i] = a[i, j] / a[j, i]``, so ``d`` spreads from one row of each connected
    part, first over a rank and then to its neighbours. A ratio within a factor ``least`` of 1 is taken for 1."""
    ranks, count = matrix.ranks, matrix.local_size
    d, queue = np.zeros(count, complex), np.empty(count, np.int64)
    with matrix.rows() as rows:
        while any(unknown := ranks.gather(int(count - np.count_nonzero(d)))):
            reached = spread_ratios(rows, mirrored, pivots, matrix.ghost_values(d), least, d, queue, False)
            if not ranks.any(reached) and ranks.rank == np.flatnonzero(unknown)[0]:
                spread_ratios(rows, mirrored, pivots, np.zeros(len(rows.ghosts), complex), least, d, queue, True)
    return d


def lone_rows(matrix: "Matrix") -> np.ndarray:
    """Return which rows hold only their diagonal."""
    diagonal = matrix.diagonal()
    return matrix.row_sizes() == np.abs(diagonal.real) + np.abs(diagonal.imag)


def find_symmetry(matrix: "Matrix") -> Symmetry:
    """A random test, in which all rows weigh the same, has the last word."""
    ranks, mirrored, diagonal = matrix.ranks, matrix.far_mirror(), matrix.diagonal()
    sizes, pivots = matrix.row_sizes(), np.append(np.abs(diagonal), matrix.ghost_values(np.abs(diagonal)))
    d, lone = _spread(matrix, mirrored, pivots, 1.0), lone_rows(matrix)
    weight = ~lone / np.sqrt(np.abs(d) * np.where(diagonal != 0, np.abs(diagonal), sizes))
    x, y = matrix.noise(1) * weight, matrix.noise(2) * weight
    forward, backward = d * y * matrix.times(x), d * x * matrix.times(y)
    if abs(ranks.sum(forward - backward)) <= 1e-9 * ranks.norm(forward):
        return Symmetry(d, True, lone)
    d = np.abs(_spread(matrix, mirrored, pivots, _UNITS)) + 0j
    return Symmetry(d if ranks.max(np.abs(np.log10(d.real))) < 60 else np.ones(len(d), complex), False, lone)
