"""Dirichlet rows, for routes whose engines hold those unknowns at zero."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..spectrum.analysis import Analysis


class FixedRows:
    """The rows that are not ``free``. What their values do to the others is left to the next application."""

    def __init__(self, analysis: Analysis, free: np.ndarray | bool) -> None:
        self.rows = np.flatnonzero(np.logical_not(free))
        self._pivots = np.zeros(0)
        if analysis.matrix.ranks.any(len(self.rows)):
            self._pivots = (analysis.matrix.diagonal() * analysis.left)[self.rows]

    @contextmanager
    def solved(self, f: np.ndarray) -> Iterator[None]:
        """Solve for them, around something that turns the rest of a right-hand side into a solution."""
        values = f[self.rows] / self._pivots
        yield
        f[self.rows] = values
