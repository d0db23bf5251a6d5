"""What a route has achieved for its work.

A *log reduction* is the natural logarithm of a reduction of the residual, and a *rate* is one for each unit of work.
"""

import math
from dataclasses import dataclass, field

import numpy as np

_OUTER_PRODUCTS = 10  # The outer iteration costs as much as this, even if the route breaks down at once.
_LEAST_LOG_REDUCTION = 1e-9  # This keeps a rate positive, so that it can be divided by.
HALVING = math.log(2)


@dataclass
class RouteHistory:
    """The total log reduction against the total products.

    Attributes
    ----------
    cost
        The work of one product.
    iterates
        Whether the route is an iteration, which reports samples of its own during an application.
    """

    cost: float = 1.0
    iterates: bool = False
    products: list[int] = field(default_factory=lambda: [0])
    log_reductions: list[float] = field(default_factory=lambda: [0.0])
    applications: int = 0
    _settled: int = 0  # The last sample that the solve has confirmed.

    @property
    def work(self) -> float:
        return self.products[-1] * self.cost

    @property
    def samples(self) -> int:
        return len(self.products) - 1

    def note(self, log_reduction: float, products: int) -> None:
        """Add what the route itself makes of the application that is under way."""
        self.products.append(self.products[self._settled] + products)
        self.log_reductions.append(self.log_reductions[self._settled] + log_reduction)

    def record(self, log_reduction: float, products: int) -> None:
        """Add what a whole application has really achieved, which also caps what the route made of it."""
        total = self.log_reductions[self._settled] + log_reduction
        claims = slice(self._settled + 1, None)
        self.log_reductions[claims] = [min(claim, total) for claim in self.log_reductions[claims]]
        self.log_reductions.append(total)
        self.products.append(max(self.products[self._settled] + max(products, _OUTER_PRODUCTS), self.products[-1]))
        self._settled = self.samples
        self.applications += 1

    @property
    def recent_log_reduction(self) -> float:
        """That of the later half of the work. The first half takes the easy part of any residual."""
        return self.log_reductions[-1] - float(np.interp(self.products[-1] / 2, self.products, self.log_reductions))

    @property
    def rate(self) -> float:
        """The rate to expect. An iteration's residual falls by fits and starts, so its mean rate counts too."""
        doubled = 2 * max(self.recent_log_reduction, _LEAST_LOG_REDUCTION)
        whole = self.log_reductions[-1] if self.iterates else 0
        return max(doubled, whole) / (max(self.products[-1], 2) * self.cost)

    def products_since_halving(self, earlier: int) -> int:
        """Return the products since the residual was twice what it is now, given that count at this route's start."""
        best = np.maximum.accumulate(self.log_reductions)
        halving = np.searchsorted(best, self.log_reductions[-1] - HALVING)
        return self.products[-1] - self.products[halving] + (earlier if halving == 0 else 0)
