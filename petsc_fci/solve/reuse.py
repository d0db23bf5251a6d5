"""What one matrix leaves to the next of its size, as in a sweep of frequencies."""

from dataclasses import dataclass, field

from ..linalg.matrix import Matrix
from ..linalg.pattern import Pattern
from ..linalg.shelf import Shelf
from .ranking import Rates
from .renewal import Renewal


@dataclass
class Experience:
    """Its owner has to clear the shelf."""

    rates: Rates = field(default_factory=dict)
    pattern: Pattern | None = None
    setups: int = 0  # With that pattern.
    has_factors: bool = False  # Whether the latest solve's route has. The next is then unlikely to need close bounds.
    shelf: Shelf = field(default_factory=Shelf)
    renewal: Renewal = field(default_factory=Renewal)

    def meet(self, matrix: Matrix) -> None:
        """Take in a matrix that is about to be set up."""
        if self.pattern is not None and not self.pattern.fits(matrix):
            self.pattern = None
            self.setups = 0
            self.has_factors = False
        self.setups += 1
        self.renewal.restart()
