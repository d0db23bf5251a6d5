"""What experience says of the routes for one matrix, and so which to use."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..routes.costs import Prediction
from ..routes.route import Candidate
from .choice import Goal, Rates, best_iteration, cheapest_factorisation, choose, expected


@dataclass
class Lessons:
    """The rates of the routes that have been tried, and the last to have finished a solve."""

    rates: Rates = field(default_factory=dict)
    winner: tuple[str, str] | None = None


class RouteRanking:
    """The ``candidates`` for one direction, and the ``current`` one. The ``lessons`` may outlive the matrix."""

    def __init__(self, candidates: Sequence[Candidate], lessons: Lessons, goal: Goal) -> None:
        self._candidates = list(candidates)
        self._lessons = lessons
        self._visits: Counter[tuple[str, str]] = Counter()
        self.alone = len(candidates) == 1
        self.current: Candidate = candidates[0]
        self.start(goal)

    def start(self, goal: Goal) -> None:
        """Choose the first route for a goal."""
        winners = [each for each in self._candidates if each.identity == self._lessons.winner]
        current = winners[0] if winners else choose(self._candidates, self._lessons.rates, goal)
        self.current = current or self.current

    @property
    def visits(self) -> int:
        """How often the current route has been left for being slow."""
        return self._visits[self.current.identity]

    def _others(self) -> list[Candidate]:
        return [each for each in self._candidates if each is not self.current]

    def rival(self, goal: Goal) -> Prediction | None:
        """Return what is expected of the next iteration that deserves a trial."""
        found = best_iteration(self._others(), self._lessons.rates, goal)
        return None if found is None else expected(found, self._lessons.rates)

    def factorisation(self, goal: Goal) -> Candidate | None:
        """Return the cheapest other factorisation, if any may be taken for speed."""
        return cheapest_factorisation(self._others(), goal)

    def leave(
        self, goal: Goal, rate: float | None, successor: Candidate | None = None, is_stalled: bool = False
    ) -> bool:
        """Move on from a route that is expected to keep a rate, or for good without one. Return False if none is left.

        There is no way back to a factorisation, and one in another precision is the first to follow it.
        """
        others = self._others()
        if self.current.is_factorisation:
            successor = successor or self.factorisation(goal)
        if rate is None or self.current.is_factorisation:
            self._candidates = others
            self._lessons.rates.pop(self.current.identity, None)
        else:
            self._lessons.rates[self.current.identity] = rate
            self._visits[self.current.identity] += 1
        self._lessons.winner = None
        if is_stalled:  # The iterations that were left for being slower than this one have no chance either.
            self._candidates = others = [each for each in others if each.identity not in self._lessons.rates]
        following = successor if successor in others else choose(others, self._lessons.rates, goal)
        self.current = following or self.current
        return following is not None

    def mark_best(self) -> None:
        """Make the current route the one to start from next time: it has finished a solve."""
        self._lessons.winner = self.current.identity
