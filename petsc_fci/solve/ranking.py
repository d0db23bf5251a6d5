"""What experience says of the routes for one matrix, and so which to use."""

from collections import Counter
from collections.abc import Sequence

from ..routes.route import Candidate

Identity = tuple[str, str]
Rates = dict[Identity, float]  # The gain for work of each route that has been tried.

_WINNERS_LEAD = 1.01  # Just enough to be picked first.
_LEAST_RATE = 1e-300  # Marks a winner that was never timed against another.


class RouteRanking:
    """The ``candidates``, in the order to try them, and the ``current`` one. ``rates`` may outlive the matrix."""

    def __init__(self, candidates: Sequence[Candidate], rates: Rates) -> None:
        self._candidates = candidates
        self._rates = rates
        self._failed: set[Identity] = set()
        self._visits: Counter[Identity] = Counter()
        self.current = max(candidates, key=self._rate)

    @property
    def alone(self) -> bool:
        """Whether there never was a choice."""
        return len(self._candidates) == 1

    @property
    def visits(self) -> int:
        """How often the current route has been left for being slow."""
        return self._visits[self.current.identity]

    def _rate(self, candidate: Candidate) -> float:
        return self._rates.get(candidate.identity, 0.0)

    def _others(self) -> list[Candidate]:
        return [each for each in self._candidates if each is not self.current and each.identity not in self._failed]

    def next_untried(self) -> Candidate | None:
        """Return the first route that deserves a trial. Those in reserve wait until the others have failed."""
        untried = (each for each in self._others() if each.identity not in self._rates)
        return next((each for each in untried if not each.reserve and not each.floor), None)

    def floor(self, digits: float) -> Candidate | None:
        """Return the other factorisation that is cheapest for so many digits in all, if any may be taken for speed."""
        floors = [each for each in self._others() if each.floor and not each.reserve]
        return min(floors, key=lambda each: each.prediction.work(digits), default=None)

    def leave_for(self, floor: Candidate) -> None:
        """Move on to a factorisation, unless it has failed. There is no way back from one to another."""
        if floor not in self._others():
            return
        if self.current.floor:
            self._failed.add(self.current.identity)
        self.current = floor

    def best_other_rate(self) -> float:
        return max(map(self._rate, self._others()), default=0.0)

    def leave_slow(self, rate: float) -> bool:
        """Move on from a route that is expected to keep this rate. Return False if no other is left."""
        self._rates[self.current.identity] = rate
        self._visits[self.current.identity] += 1
        return self._move_on()

    def leave_failed(self) -> bool:
        """Move on for good. Return False if no other route is left."""
        self._failed.add(self.current.identity)
        self._rates.pop(self.current.identity, None)
        return self._move_on()

    def _move_on(self) -> bool:
        others = self._others()
        if not others:
            return False
        self.current = self.next_untried() or max(others, key=self._rate)
        return True

    def mark_best(self) -> None:
        """Make the current route the one to start from next time: it has finished a solve."""
        rate = max(self._rate(self.current), _WINNERS_LEAD * self.best_other_rate(), _LEAST_RATE)
        self._rates[self.current.identity] = rate
