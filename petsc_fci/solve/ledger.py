"""Whether a gamble on the likeness of successive systems pays."""

from dataclasses import dataclass

_ALLOWANCE = 0.015  # The share of all work that one gamble may lose.
_OVERDRAFT = 0.25  # Of the dearest solve.


@dataclass
class Ledger:
    """The ``balance`` is what it may still lose, in work.

    That is never more than the work of the dearest solve, or an old gain would hide a new loss for a long time.
    """

    balance: float = 0.0
    _dearest: float = 0.0

    @property
    def is_overdrawn(self) -> bool:
        """Whether it has lost more than even a promising start may."""
        return self.balance < -_OVERDRAFT * self._dearest

    def record(self, work: float, saving: float) -> None:
        """Take in the work of a solve, and how much less that was for the gamble. A loss is negative."""
        self._dearest = max(self._dearest, work)
        self.balance = min(self.balance + _ALLOWANCE * work + saving, self._dearest)
