"""Where the factors of one matrix wait for the next, which may have the same pattern."""

import scipy.sparse as sp

from .collectives import Collectives
from .factors import Method, SparseFactors


class Shelf:
    """It owns what it holds. All of its methods are collective."""

    def __init__(self) -> None:
        self._held: SparseFactors | None = None

    def put(self, factors: SparseFactors) -> None:
        """Take over some factors. Large ones are freed: they would make the next seem not to fit."""
        self.clear()
        if factors.leaves_room:
            self._held = factors
        else:
            factors.destroy()

    def factorise(self, ranks: Collectives, rows: sp.csr_matrix, method: Method, prefix: str) -> SparseFactors:
        """Return `SparseFactors` for the caller to own, with the symbolic factorisation of those held if it suits."""
        if self._held is not None and self._held.refactorise(rows, method):
            factors, self._held = self._held, None
            return factors
        self.clear()
        return SparseFactors(ranks, rows, method, prefix)

    def clear(self) -> None:
        if self._held is not None:
            self._held.destroy()
        self._held = None
