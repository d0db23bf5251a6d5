"""What is known of a matrix that is a curl of a curl on a Yee grid."""

import numpy as np

from ...linalg.matrix import Matrix
from .grid import YeeGrid, find_yee_grid

_SAMPLE = 2000  # About how many of a rank's edges describe the medium.
_GAINING = 1e-3  # An imaginary part on the wrong side counts beyond this share of the whole.


def _gains(values: np.ndarray) -> bool:
    return bool((values.imag < -_GAINING * np.abs(values)).any())


class Yee:
    """The grid of ``diag(left) A``. Its terms are large, so one route takes them, and the next finds them anew.

    Attributes
    ----------
    shape, side
        As in `YeeGrid`.
    masses
        For a sample of all ranks' edges, the mass over the bound on the curl of the curl.
    is_passive
        Whether that sample has neither gain nor a negative ``mu``.
    """

    def __init__(self, matrix: Matrix, left: np.ndarray, free: np.ndarray | bool, grid: YeeGrid) -> None:
        self._matrix = matrix
        self._left = left
        self._free = free
        self._spare: YeeGrid | None = grid
        self.shape = grid.shape
        self.side = grid.side

        sample = slice(None, None, matrix.local_size // _SAMPLE | 1)
        mass = grid.terms.mass[sample]
        bound = grid.terms.bound[sample]
        self.masses = np.concatenate(matrix.ranks.gather(mass[bound > 0] / bound[bound > 0]))
        weights = np.ones(1) if grid.weights is None else 1 + grid.weights[sample]
        has_gain = _gains(self.side * mass) or _gains(-self.side * weights)
        self.is_passive = not matrix.ranks.any(has_gain or (weights.real < -_GAINING).any())

    def rescale(self, left: np.ndarray, factor: float) -> None:
        """Become the grid for another ``left``, which is this factor times the last."""
        self._left = left
        if self._spare is not None:
            self._spare.terms.before[:] /= factor

    def take(self) -> YeeGrid | None:
        """Return the grid. It is gone only if the host has changed the entries meanwhile."""
        grid, self._spare = self._spare, None
        return grid or find_yee_grid(self._matrix, self._left, self._free)
