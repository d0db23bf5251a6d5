"""Find the row scaling that makes a matrix symmetric, as undoing a PML's stretching or a change of units does."""

from typing import NamedTuple

import numpy as np

from ..linalg.matrix import Matrix
from ..linalg.row_kernels import spread_ratios

_UNITS = 100.0  # Mirrored entries that differ by more than this factor are in different units.
_SYMMETRIC = 1e-11  # What rounding may leave of the asymmetry in a random test.
_SYMMETRISED = 1e-9  # The same with factors for the rows, which gather rounding as they spread.
_MAX_DECADES = 60  # Factors that drift further from 1 come from an asymmetry that compounds, and not from units.


class Symmetry(NamedTuple):
    """``diag(factors) A`` is symmetric if ``exact``, and otherwise has mirrored entries of like size.

    Rows that are ``lone`` hold only their diagonal, and their columns do not count.
    """

    factors: np.ndarray
    exact: bool
    lone: np.ndarray


def is_symmetric(matrix: Matrix, left: np.ndarray, flipped: bool) -> bool:
    """Return whether a matrix equals its transpose, by a random test in which ``left`` makes all rows weigh alike."""
    if matrix.fourier is not None:
        return True
    weight = np.sqrt(np.abs(left))
    x = matrix.noise(1) * weight
    y = matrix.noise(2) * weight
    forward = y * matrix.times(x, flipped)
    backward = x * matrix.times(y, flipped)
    return _have_equal_sums(matrix, forward, backward, _SYMMETRIC)


def lone_rows(matrix: Matrix) -> np.ndarray:
    """Return which rows hold only their diagonal."""
    return are_lone(matrix.diagonal(), matrix.row_sizes())


def are_lone(diagonal: np.ndarray, row_sizes: np.ndarray) -> np.ndarray:
    """Return `lone_rows`, given a matrix's diagonal and the sizes of its rows."""
    return row_sizes == np.abs(diagonal.real) + np.abs(diagonal.imag)


def find_symmetry(matrix: Matrix) -> Symmetry:
    """Return how near to symmetric a scaling of its rows brings a matrix with entries.

    A random test, in which all rows weigh the same, has the last word.
    """
    mirrored = matrix.far_mirror()
    diagonal = matrix.diagonal()
    sizes = matrix.row_sizes()
    lone = are_lone(diagonal, sizes)
    pivots = np.append(np.abs(diagonal), matrix.ghost_values(np.abs(diagonal)))

    factors = _spread(matrix, mirrored, pivots, 1.0)
    weight = np.where(lone, 0, 1 / np.sqrt(np.abs(factors) * np.where(diagonal != 0, np.abs(diagonal), sizes)))
    x = matrix.noise(1) * weight
    y = matrix.noise(2) * weight
    forward = factors * y * matrix.times(x)
    backward = factors * x * matrix.times(y)
    if _have_equal_sums(matrix, forward, backward, _SYMMETRISED):
        return Symmetry(factors, True, lone)

    units = np.abs(_spread(matrix, mirrored, pivots, _UNITS))
    if matrix.ranks.max(np.abs(np.log10(units))) < _MAX_DECADES:
        return Symmetry(units.astype(complex), False, lone)
    return Symmetry(np.ones(len(units), complex), False, lone)


def _have_equal_sums(matrix: Matrix, forward: np.ndarray, backward: np.ndarray, tolerance: float) -> bool:
    difference = matrix.ranks.sum(forward - backward)
    return bool(abs(difference) <= tolerance * matrix.ranks.norm(forward))


def _spread(matrix: Matrix, mirrored: np.ndarray, pivots: np.ndarray, least: float) -> np.ndarray:
    """Return factors ``d`` for the rows. A ratio within a factor ``least`` of 1 is taken for 1.

    Each pair of entries fixes ``d[j] / d[i] = a[i, j] / a[j, i]``, so ``d`` spreads from one row of each connected
    part, first over a rank and then to its neighbours.
    """
    ranks = matrix.ranks
    factors = np.zeros(matrix.local_size, complex)
    queue = np.empty(matrix.local_size, np.int64)
    with matrix.rows() as rows:
        while True:
            unfinished = np.flatnonzero(ranks.gather(not factors.all()))
            if not len(unfinished):
                return factors
            reached = spread_ratios(rows, mirrored, pivots, matrix.ghost_values(factors), least, factors, queue, False)
            if not ranks.any(reached) and ranks.rank == unfinished[0]:
                no_ghosts = np.zeros(len(rows.ghosts), complex)
                spread_ratios(rows, mirrored, pivots, no_ghosts, least, factors, queue, True)
