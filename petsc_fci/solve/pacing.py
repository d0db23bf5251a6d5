"""How long each application of a polynomial should be.

The steps of a solve hardly depend on how they are cut up, so few long applications save the work between them.
"""

from ..routes.route import Pace

_LAST_STRETCH = 1.6  # Times the aim. What is needed is attempted at once if it is less than this.
_OVERSHOOT = 0.15  # As a share and as a gain. Falling just short would cost a whole application.
_LEAST_GAIN = 1e-3  # One that is taken for the last application's, if that was less.
_COLLAPSE = 0.02  # An application that gains this share of the one before has been too long.

# Lengths, over a polynomial's usual steps.
_SHORTEST = 0.3
_MOST_GROWTH = 3


class Pacing:
    """The length of the next application, going by the last."""

    def __init__(self, pace: Pace) -> None:
        self._aim = pace.aim
        self._length = 1.0
        self._previous_length = 1.0
        self._longest = pace.longest
        self._gain: float | None = None

    def next_length(self, needed: float) -> float:
        """Return enough to gain what is ``needed``, or else the aim."""
        if self._gain is None:
            return self._length
        wanted = (1 + _OVERSHOOT) * needed + _OVERSHOOT
        if wanted >= _LAST_STRETCH * self._aim:
            wanted = self._aim
        proportional = self._length * wanted / max(self._gain, _LEAST_GAIN)
        ceiling = min(max(_MOST_GROWTH * self._length, 1), self._longest)
        self._previous_length = self._length
        self._length = min(max(proportional, _SHORTEST), ceiling)
        return self._length

    def record(self, gain: float) -> None:
        """Take in what the latest application has gained."""
        if self._gain is not None and gain < _COLLAPSE * self._gain:
            self.shorten()
        self._gain = gain

    def shorten(self) -> bool:
        """Never go beyond the length before the latest again. Return False if that is no shorter."""
        safe = max(self._previous_length, 1)
        if self._length <= safe:
            return False
        self._length = self._longest = safe
        return True
