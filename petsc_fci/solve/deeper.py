"""A solve that goes on past its targets unwatched, so that its solutions are worth more to later ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

from .attempt import Monitor, Progress
from .iteration import End, Equation, System
from .preconditioner import RouteSelector
from .solver import Limits, Result, solve


class _Screen:
    """Hides from a monitor what follows the norm that was ``asked``, and stops that after ``patience`` products."""

    def __init__(self, monitor: Monitor, asked: float, patience: float) -> None:
        self._monitor = monitor
        self._asked = asked
        self._patience = patience
        self._limit = math.inf
        self.withheld: Progress | None = None
        self.was_stopped = False

    def __call__(self, progress: Progress) -> bool:
        if progress.norm > self._asked:
            self.was_stopped = not self._monitor(progress)
            return not self.was_stopped
        self.withheld = progress
        self._limit = min(self._limit, progress.products + self._patience)
        return progress.products < self._limit


def solve_deeper(
    selector: RouteSelector,
    equation: Equation,
    systems: Sequence[System],
    limits: Limits,
    monitor: Monitor,
    depth: float,
    patience: float,
) -> Result:
    """Like `solve`, but try for targets ``depth`` times smaller. The end is that for the targets as they are given."""
    screen = _Screen(monitor, min(system.target for system in systems), patience)
    deeper = [replace(system, target=system.target / depth) for system in systems]
    result = solve(selector, equation, deeper, limits, screen)
    if screen.withheld is None or screen.was_stopped:
        return result
    if result.end is not End.CONVERGED:
        rest = solve(selector, equation, [replace(system, guess=True) for system in systems], limits, monitor)
        if rest.end is not End.CONVERGED or rest.work:
            return Result(rest.end, result.history + rest.history, result.work + rest.work)
    monitor(replace(screen.withheld, converged=True, solutions=lambda: [system.x for system in systems]))
    return replace(result, end=End.CONVERGED)
