"""How the progress of FCI's own solve is counted in the iterations of a KSP.

At first every application of a route is one iteration. Hosts set their limit for one that takes thousands of times
less work than a hard solve, so later iterations grow, and fifty are enough for any solve that makes progress.
"""

import math

from ..solve.attempt import Progress
from .outer_ksp import FEW_ITERATIONS

_PLAIN_ITERATIONS = 20  # They take one application each, if the limit leaves room for the growing ones.
_GROWING_ITERATIONS = 30
_GROWTH = 1.3  # Of the products so far, in one iteration.

# Products in an iteration. A route that iterates by itself is interrupted to report.
_PLAIN_STINT = 50
_LEAST_STINT = 200
_LONGEST_STINT = 50_000


class IterationCounter:
    """Counts up to ``limit``, from the routes' running total of ``products``.

    With ``each_application``, as under a flexible KSP, no application of a polynomial goes uncounted. A limit of a few
    iterations is meant for a smoother, and says nothing of a solve: that then counts as one iteration.
    """

    def __init__(self, limit: float, products: int, each_application: bool = False) -> None:
        self.count = 0
        self._limit = limit
        self._each_application = each_application
        self._plain = min(_PLAIN_ITERATIONS, limit - _GROWING_ITERATIONS)
        self._first = products
        self._latest = products

    @classmethod
    def unlimited(cls, products: int) -> "IterationCounter":
        return cls(math.inf, products)

    @property
    def spent(self) -> bool:
        return self.count >= self._limit >= FEW_ITERATIONS

    def is_due(self, progress: Progress) -> bool:
        """Return whether an iteration ends here."""
        if progress.converged:
            return True
        if self._limit < FEW_ITERATIONS:
            return False
        between_applications = progress.solutions is not None
        done = progress.products - self._latest
        is_whole = self._each_application and not (progress.brief and done < _LEAST_STINT)
        if between_applications and (is_whole or self.count < self._plain):
            return True
        return done >= self._stint()

    def _stint(self) -> float:
        if self.count < self._plain:
            return _PLAIN_STINT
        return min(max((_GROWTH - 1) * (self._latest - self._first), _LEAST_STINT), _LONGEST_STINT)

    def advance(self, products: int) -> None:
        self.count += 1
        self._latest = products
