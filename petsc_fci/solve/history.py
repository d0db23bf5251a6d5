"""The record of one route in one solve. A *gain* is the natural logarithm of a reduction of the residual."""

from dataclasses import dataclass, field

import numpy as np

_LEAST_GAIN = 1e-9  # Keeps a rate positive, so that it can be divided by.


@dataclass
class RouteHistory:
    """The total gain against the total products.

    Attributes
    ----------
    cost
        The work of one product.
    iterates
        Whether the route is an iteration, which reports points of its own during an application.
    """

    cost: float = 1.0
    iterates: bool = False
    products: list[int] = field(default_factory=lambda: [0])
    gains: list[float] = field(default_factory=lambda: [0.0])
    applications: int = 0
    _settled: int = 0  # The last point that the solve has confirmed.

    @property
    def work(self) -> float:
        return self.products[-1] * self.cost

    def note(self, gain: float, products: int) -> None:
        """Add what the route itself makes of the application that is under way."""
        self.products.append(self.products[self._settled] + products)
        self.gains.append(self.gains[self._settled] + gain)

    def record(self, gain: float, products: int) -> None:
        """Add what a whole application has really gained, which also caps what the route made of it."""
        total = self.gains[self._settled] + gain
        claims = slice(self._settled + 1, None)
        self.gains[claims] = [min(claim, total) for claim in self.gains[claims]]
        self.gains.append(total)
        self.products.append(max(self.products[self._settled] + max(products, 1), self.products[-1]))
        self._settled = len(self.gains) - 1
        self.applications += 1

    def recent_gain(self) -> float:
        """Return the gain over the later half of the work. The first half takes the easy part of any residual."""
        return self.gains[-1] - float(np.interp(self.products[-1] / 2, self.products, self.gains))

    def recent_rate(self) -> float:
        """Return the gain for each unit of work, over its later half."""
        return max(self.recent_gain(), _LEAST_GAIN) / (max(self.products[-1] / 2, 1) * self.cost)

    def mean_rate(self) -> float:
        return max(self.gains[-1], _LEAST_GAIN) / (max(self.products[-1], 1) * self.cost)
