"""What experience says of the routes for one matrix, and so which to use."""

from collections import Counter
from dataclasses import dataclass, field

from ..routes.route import Offer


@dataclass
class Standing:
    """``rates`` has the gain for work of each route that has been tried, by its reason. It may outlive the matrix.

    ``out`` holds those that have failed, and ``visits`` counts how often each has been left for being slow.
    """

    offers: list[Offer]
    rates: dict[str, float] = field(default_factory=dict)
    out: set[str] = field(default_factory=set)
    visits: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.current = max(self.offers, key=lambda offer: self.rates.get(offer.reason, 0))

    def _others(self) -> list[Offer]:
        return [offer for offer in self.offers if offer.reason not in self.out and offer is not self.current]

    def untried(self) -> list[Offer]:
        """Return the routes that deserve a trial. Those in reserve wait until the others have failed."""
        return [offer for offer in self._others() if offer.reason not in self.rates and not offer.reserve]

    def best_other_rate(self) -> float:
        return max((self.rates.get(offer.reason, 0) for offer in self._others()), default=0)

    def leave(self, rate: float | None) -> bool:
        """Move on from a route that has this rate, or has failed. Return False if no other is left."""
        if rate is None:
            self.out.add(self.current.reason)
            self.rates.pop(self.current.reason, None)
        else:
            self.rates[self.current.reason] = rate
            self.visits[self.current.reason] += 1
        if not self._others():
            return False
        self.current = (self.untried() or [max(self._others(), key=lambda offer: self.rates.get(offer.reason, 0))])[0]
        return True

    def crown(self) -> None:
        """Make the current route the one to start from next time: it has finished a solve."""
        self.rates[self.current.reason] = max(
            self.rates.get(self.current.reason, 0), self.best_other_rate() * 1.01, 1e-300
        )
