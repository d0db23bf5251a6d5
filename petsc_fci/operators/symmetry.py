"""Find the row scaling that makes a matrix symmetric, as undoing a PML's stretching or a change of units does."""

import numpy as np

from ..kernels.rows import spread_ratios
from .matrix import Matrix


def symmetriser(matrix: Matrix) -> np.ndarray | None:
    """Return ``d`` such that ``diag(d) A`` is symmetric, or None if there is none.

    Each pair of entries fixes a ratio, ``d[j] / d[i] = a[i, j] / a[j, i]``, so ``d`` spreads from one row of each
    connected part, first over a rank and then to its neighbours. A random test has the last word.
    """
    team, count = matrix.team, matrix.local_size
    d, queue = np.zeros(count, complex), np.empty(count, np.int64)
    with matrix.rows() as rows:
        mirrored = matrix.far_mirror()
        while (unknown := team.gather(int(count - np.count_nonzero(d)))) != [0] * team.size:
            reached = spread_ratios(rows, mirrored, matrix.ghost_values(d), d, queue, False)
            if not team.any(reached) and team.rank == np.flatnonzero(unknown)[0]:
                spread_ratios(rows, mirrored, np.zeros(len(rows.ghosts), complex), d, queue, True)
    if not team.all(np.isfinite(d)):
        return None
    weight = 1 / np.sqrt(np.abs(d) * matrix.row_sizes())
    x, y = matrix.noise(1) * weight, matrix.noise(2) * weight
    forward, backward = d * y * matrix.times(x), d * x * matrix.times(y)
    return d if abs(team.sum(forward - backward)) <= 1e-9 * team.norm(forward) else None
