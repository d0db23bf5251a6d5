"""How many right-hand sides a matrix is asked to serve, which decides whether a factorisation repays itself."""

from dataclasses import dataclass

from ..routes.route import Candidate, Prediction
from .choice import USUAL_DIGITS

_BATCH = 6  # So many right-hand sides fill most of the lanes of a kernel.


@dataclass
class Demand:
    """The solves that are ``done``, those that are ``announced``, and the work of the latest on the route in use."""

    done: int = 0
    announced: int = 0
    in_batches: bool = False
    latest_work: float | None = None

    @property
    def likely(self) -> int:
        """The solves to come: those announced, or as many again as have been."""
        return max(self.announced, self.done, 1)

    def announce(self, solves: int, together: bool) -> None:
        self.announced = max(self.announced, solves)
        self.in_batches = together and solves >= _BATCH

    def record(self, solves: int, work: float) -> None:
        """Take in some solves, each of which took this work. One that started from its answer does not count."""
        if work:
            self.done += solves
            self.announced = max(self.announced - solves, 0)
            self.latest_work = work

    def share(self, candidate: Candidate) -> float:
        """Return the share of a route's usual work that each of the announced solves should take."""
        return candidate.batch_share if self.in_batches else 1

    def work_of_each(self, candidate: Candidate, is_built: bool) -> float:
        """Return what each of the likely solves should take on the route in use."""
        if self.latest_work is not None:
            return self.latest_work
        prediction = candidate.prediction
        setup = 0 if is_built else prediction.setup
        return USUAL_DIGITS * prediction.work_per_digit * self.share(candidate) + setup / self.likely

    def shared(self, prediction: Prediction) -> float:
        """Return the work of one solve on another route, whose set-up the announced ones share."""
        return USUAL_DIGITS * prediction.work_per_digit + prediction.setup / max(self.announced, 1)
