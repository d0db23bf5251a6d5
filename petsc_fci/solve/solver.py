"""The one flexible solve. It applies a route, minimises the residual, and changes the route as the choice advises.

Systems run in step, so that they share each application.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.memory import free_bytes
from .application import apply_route, print_monitor, solve_penalty_rows
from .attempt import Monitor, RouteTurn
from .iteration import End, Equation, Iteration, System, Weighing
from .preconditioner import RouteSelector
from .statistics import Sample

_DIRECTIONS = 40  # Kept for one system. Several share them, but keep at least half as many each.
_WIDE_DIRECTIONS = 240  # A coarse space misplaces each resonance a little, and a restart would forget them all.
_FEWEST_DIRECTIONS = 3
_SINGLE_RTOL = 5e-6  # A basis in single precision reaches this in one cycle.

_SMALL = 2**14  # Unknowns in all systems. For fewer, it is not worth asking what memory is free.
_USABLE_MEMORY = 0.8
_WORK_VECTORS = 4  # For each system, beside its basis.

_SLACK = 10  # How far the weighed residual may lag behind the tolerance.


@dataclass(frozen=True)
class Limits:
    """The most ``directions`` to keep for a system. The options and the free memory may allow fewer."""

    directions: int | None = None


@dataclass(frozen=True)
class Result:
    """The worst end among the systems, the largest relative residual after each application, and each one's work."""

    end: End
    history: list[Sample]
    work: float


def solve(
    selector: RouteSelector, equation: Equation, systems: Sequence[System], limits: Limits, monitor: Monitor
) -> Result:
    """Iterate until every system has ended, no route is left, or the monitor says stop.

    Each system is left with its best solution. The monitor is called after each application, and during a long one.
    """
    transposed = equation.transposed
    selector.expect(len(systems), transposed)
    turn = RouteTurn(selector, transposed, monitor)
    iterations = _start(selector, equation, systems, limits)
    history = [selector.statistics.sample(_worst_relative_residual(iterations))]
    interruption = None
    widened = False
    while interruption is None and any(each.end is None for each in iterations):
        if turn.verdict is not None:
            setup = selector.ranking(transposed).current.prediction.setup / len(systems)
            if turn.hand_over(iterations):
                turn = RouteTurn(selector, transposed, monitor, turn.spent + setup)
            else:
                interruption = End.STALLED
            continue
        if turn.has_factors and not widened:
            widened = True
            directions = _directions(selector, systems, limits, _WIDE_DIRECTIONS, _room(selector, systems) / 2)
            for each in iterations:
                each.widen_basis(directions)
            continue
        active = turn.next_systems(iterations)
        corrections = [each.correction for each in active]
        if apply_route(selector, turn.sources(active), corrections, transposed, turn.budget(active, iterations)):
            gains = [each.absorb() for each in active]
            history.append(selector.statistics.sample(_worst_relative_residual(iterations)))
            print_monitor(selector, f"FCI: relative residual {history[-1][0]:.3e}")
            turn.record(gains, iterations)
        else:
            turn.record_growth()
        if turn.stopped:
            interruption = End.STOPPED
    end = _finish(selector, transposed, iterations, interruption)
    selector.record(len(systems), turn.work, finished=end in (End.CONVERGED, End.STOPPED))
    return Result(end, history, turn.work)


def excess_of(selector: RouteSelector, equation: Equation, system: System) -> float:
    """Return how many times too large `solve` would find the residual that a system starts from."""
    return Iteration(equation, system, _weighing(selector, equation), restart=0, single=False).excess


def _weighing(selector: RouteSelector, equation: Equation) -> Weighing | None:
    weights = selector.facing(equation.transposed).weights
    has_penalties = selector.analysis.penalties is not None
    slack = 1 if has_penalties else _SLACK  # Beside penalties, the plain residual says nothing.
    return None if weights is None else Weighing(weights, slack)


def _start(selector: RouteSelector, equation: Equation, systems: Sequence[System], limits: Limits) -> list[Iteration]:
    weighing = _weighing(selector, equation)
    if selector.analysis.penalties is not None:
        for system in systems:
            if not system.guess:
                system.x[:] = 0
            solve_penalty_rows(selector, system.b, system.x, equation.transposed)
        systems = [System(system.b, system.x, system.target, guess=True) for system in systems]
    directions, single = _basis(selector, systems, limits)
    return [Iteration(equation, system, weighing, directions, single) for system in systems]


def _finish(
    selector: RouteSelector, transposed: bool, iterations: Sequence[Iteration], interruption: End | None
) -> End:
    """Bring every solution up to date, and return the worst end."""
    for each in iterations:
        if each.end is None:
            each.end_cycle()
    ends = {each.end or interruption or End.STOPPED for each in iterations}
    if ends == {End.CONVERGED}:
        selector.ranking(transposed).mark_best()
    return max(ends, key=list(End).index)


def _basis(selector: RouteSelector, systems: Sequence[System], limits: Limits) -> tuple[int, bool]:
    """Return how many directions to keep for each system, and whether in single precision.

    That halves the memory and the traffic, and costs a restart for every five digits.
    """
    settings = selector.settings
    room = _room(selector, systems)
    tight = "restart" in settings or len(systems) > 1 or room < 2 * _DIRECTIONS
    loose = systems[0].target > _SINGLE_RTOL * selector.matrix.ranks.norm(systems[0].b)
    single = (tight or loose) and settings["precision"] != "double" and selector.analysis.penalties is None
    return _directions(selector, systems, limits, _DIRECTIONS, room if single else room / 2), single


def _room(selector: RouteSelector, systems: Sequence[System]) -> float:
    """Return how many vectors in double precision fit for each system. A direction takes two."""
    matrix = selector.matrix
    if matrix.size * len(systems) <= _SMALL:
        return math.inf
    vector_bytes = np.dtype(complex).itemsize * len(systems) * max(matrix.local_size, 1)
    return matrix.ranks.min(_USABLE_MEMORY * free_bytes(matrix.ranks) / vector_bytes) - _WORK_VECTORS


def _directions(selector: RouteSelector, systems: Sequence[System], limits: Limits, usual: int, fitting: float) -> int:
    if "restart" in selector.settings:
        return selector.settings["restart"]
    wanted = limits.directions or max(usual // len(systems), _DIRECTIONS // 2)
    return int(min(wanted, max(fitting, _FEWEST_DIRECTIONS)))


def _worst_relative_residual(iterations: Sequence[Iteration]) -> float:
    return max(each.norm / (each.size or 1) for each in iterations)
