"""How long a factorisation goes on serving the matrices that follow its own.

It is an approximate inverse of each, and takes more solves the further they have moved. The work for a matrix is least
on average if it is renewed as soon as one matrix takes more than that average.
"""

from .ledger import Ledger

_CAUTION = 0.7  # A set-up may take only this share of its prediction.
_AGEING = 1.2  # The next solve takes about so many times the work of the latest.


class Renewal:
    """The work since the latest set-up. All work is for one system, and a set-up is shared among those of a matrix."""

    def __init__(self) -> None:
        self._ledger = Ledger()
        self.restart()

    def restart(self) -> None:
        """Take in a new set-up."""
        self._setup = 0.0
        self._fresh_solve = 0.0  # The latest on the matrix that was set up.
        self._latest_solve = 0.0
        self._total = 0.0
        self._solves = 0
        self._solves_of_matrix = 0
        self._most_solves = 1  # That any one matrix has had.

    def next_matrix(self) -> None:
        self._solves_of_matrix = 0

    def _count(self, solves: int, work: float) -> None:
        self._latest_solve = work
        self._total += solves * work
        self._solves += solves
        self._solves_of_matrix += solves
        self._most_solves = max(self._most_solves, self._solves_of_matrix)

    def record_fresh(self, solves: int, work: float, setup: float) -> None:
        """Take in solves with the matrix that was set up."""
        self._ledger.record(solves * work + (0 if self._solves else setup), saving=0)
        self._setup = _CAUTION * setup
        self._fresh_solve = work
        self._count(solves, work)

    def record_outdated(self, solves: int, work: float, finished: bool) -> None:
        """Take in solves with a later matrix. Work that has not ``finished`` them counts as lost."""
        saving = self.alternative(solves) - work if finished else -work
        self._ledger.record(solves * work, solves * saving)
        self._count(solves, work)

    def alternative(self, solves: int) -> float:
        """Return the work of each of some solves after a new set-up."""
        return self._fresh_solve + self._setup / max(solves, self._most_solves)

    @property
    def is_due(self) -> bool:
        if not self._solves or self._ledger.balance < 0:
            return True
        average = (self._setup + self._total) / self._solves
        return _AGEING * self._latest_solve > min(average, self.alternative(1))
