"""Find the row scaling that makes a matrix symmetric, as undoing a PML's stretching or a change of units does."""

from typing import NamedTuple

import numpy as np

from ..linalg.matrix import Matrix
from ..linalg.sparse import row_of_each_entry
from .survey_kernels import CANCELLED, spread_ratios

_UNITS = 100.0  # Mirrored entries that differ by more than this factor are in different units.
_SYMMETRIC = 1e-11  # What rounding may leave of the asymmetry in a random test.
_SYMMETRISED = 1e-9  # The same with factors for the rows, which gather rounding as they spread.
# Units change by jumps, and a PML's factors span a few decades. Factors that span more than this many decades, beyond
# some of their largest jumps, come from an asymmetry that compounds, as that of upwind differences does.
_MOST_DECADES = 12
_MOST_JUMPS = 3
_SPARE_ROUNDS = 32  # Beyond one for each rank. Parts that take more to join up are too scattered to be worth it.


class Symmetry(NamedTuple):
    """``diag(factors) A`` is symmetric if ``exact``, and otherwise has mirrored entries of like size.

    Rows that are ``diagonal_only`` hold only their diagonal, and their columns do not count.
    """

    factors: np.ndarray
    exact: bool
    diagonal_only: np.ndarray


def is_symmetric(matrix: Matrix, left: np.ndarray, flipped: bool) -> bool:
    """Return whether a matrix equals its transpose, by a random test in which ``left`` makes all rows weigh alike."""
    if matrix.spectral is not None:
        return True
    weight = np.sqrt(np.abs(left))
    x = matrix.noise(1) * weight
    y = matrix.noise(2) * weight
    forward = y * matrix.times(x, flipped)
    backward = x * matrix.times(y, flipped)
    return _have_equal_sums(matrix, forward, backward, _SYMMETRIC)


def diagonal_only_rows(matrix: Matrix) -> np.ndarray:
    """Return which rows hold only their diagonal."""
    return are_diagonal_only(matrix.diagonal(), matrix.row_sizes())


def are_diagonal_only(diagonal: np.ndarray, row_sizes: np.ndarray) -> np.ndarray:
    """Return `diagonal_only_rows`, given a matrix's diagonal and the sizes of its rows."""
    return row_sizes == np.abs(diagonal.real) + np.abs(diagonal.imag)


def find_symmetry(matrix: Matrix) -> Symmetry:
    """Return how near to symmetric a scaling of its rows brings a matrix with entries.

    A random test, in which all rows weigh the same, has the last word.
    """
    mirrored = matrix.far_mirror()
    diagonal = matrix.diagonal()
    sizes = matrix.row_sizes()
    diagonal_only = are_diagonal_only(diagonal, sizes)
    pivots = np.where(diagonal != 0, np.abs(diagonal), sizes)

    factors = _spread(matrix, mirrored, np.abs(diagonal), pivots, 1.0)
    if factors is not None:
        weight = np.where(diagonal_only, 0, 1 / np.sqrt(np.abs(factors) * pivots))
        x = matrix.noise(1) * weight
        y = matrix.noise(2) * weight
        forward = factors * y * matrix.times(x)
        backward = factors * x * matrix.times(y)
        if _have_equal_sums(matrix, forward, backward, _SYMMETRISED):
            return Symmetry(factors, True, diagonal_only)

    units = _spread(matrix, mirrored, np.abs(diagonal), pivots, _UNITS)
    return Symmetry(np.ones(len(diagonal_only), complex) if units is None else np.abs(units) + 0j, False, diagonal_only)


def _have_equal_sums(matrix: Matrix, forward: np.ndarray, backward: np.ndarray, tolerance: float) -> bool:
    difference = matrix.ranks.sum(forward - backward)
    return bool(abs(difference) <= tolerance * matrix.ranks.norm(forward))


def _spread(
    matrix: Matrix, mirrored: np.ndarray, diagonal: np.ndarray, sizes: np.ndarray, least: float
) -> np.ndarray | None:
    """Return factors ``d`` for the rows, or None if they compound. A ratio within a factor ``least`` of 1 counts as 1.

    Each pair of entries fixes ``d[j] / d[i] = a[i, j] / a[j, i]``, so ``d`` spreads from one row of each connected
    part, first within each rank and then between them. ``diagonal`` and ``sizes`` are the moduli of the diagonal
    entries, the latter with a stand-in for those that are zero.
    """
    ranks = matrix.ranks
    count = matrix.local_size
    factors = np.empty(count, complex)
    roots = np.full(count, -1)
    with matrix.rows() as rows:
        steepest = spread_ratios(rows.own, diagonal, least, roots, factors, np.empty(count, np.int64))
    if ranks.size > 1:
        steepest = max(steepest, _join_parts(matrix, mirrored, diagonal, least, roots, factors))

    moduli = np.abs(factors)
    spans = [ranks.max(each) / np.float64(ranks.min(each)) for each in (moduli, moduli * sizes)]
    allowed = _MOST_DECADES + _MOST_JUMPS * np.log10(ranks.max(steepest))
    return factors if np.isfinite(spans).all() and np.log10(min(spans)) <= allowed else None


def _join_parts(
    matrix: Matrix, mirrored: np.ndarray, diagonal: np.ndarray, least: float, roots: np.ndarray, factors: np.ndarray
) -> float:
    """Rescale the factors of each rank's parts, in place, to fit those on other ranks. Return the largest ratio.

    All parts move at once: each takes its scale from the neighbour that leads back to the lowest row.
    """
    with matrix.rows() as (_, far, _):
        rows = row_of_each_entry(far.starts)
        ghosts = far.columns.copy()
        values = far.values.copy()
    is_sound = np.abs(values * mirrored) > CANCELLED * diagonal[rows] * matrix.ghost_values(diagonal)[ghosts]
    rows = rows[is_sound]
    ghosts = ghosts[is_sound]
    ratios = mirrored[is_sound] / values[is_sound]
    jumps = np.maximum(np.abs(ratios), 1 / np.abs(ratios))
    ratios[jumps < least] = 1

    origins = matrix.first + roots
    for _ in range(matrix.ranks.size + _SPARE_ROUNDS):
        offered = matrix.ghost_values(origins)[ghosts]
        links = np.flatnonzero(offered < origins[rows])
        if not matrix.ranks.any(len(links)):
            break
        links = links[np.argsort(-offered[links])]
        best_link = np.full(len(roots), -1)
        best_link[roots[rows[links]]] = links  # Of those for one part, the last stays.
        moved = np.flatnonzero(best_link[roots] >= 0)
        link = best_link[roots[moved]]
        factors[moved] *= matrix.ghost_values(factors)[ghosts[link]] * ratios[link] / factors[rows[link]]
        origins[moved] = offered[link]
    return float(jumps.max(initial=1))
