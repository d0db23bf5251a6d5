"""The one flexible solve. It applies a route, minimises the residual, and changes the route as the choice advises.

Systems run in step, so that they share each application.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..linalg.execution import Block
from ..linalg.matrix import Matrix
from ..linalg.memory import room_for
from ..linalg.pattern import Pattern
from ..options_table import Settings
from ..routes.costs import FEWEST_DIRECTIONS, USUAL_DIGITS, VECTOR_BYTES
from ..routes.problem import Supplies
from ..routes.route import FLEXIBLE, Candidate
from .attempt import RouteAttempt
from .choice import Situation, Verdict, factorisation_repays
from .iteration import End, Equation, Iteration, Monitor, Result, System, Weighing
from .preconditioner import Preconditioner
from .reuse import Reuse
from .shortlist import Shortlist, study
from .statistics import Sample, Statistics

_DIRECTIONS = 40  # Kept for one system. Several share them, but keep at least half as many each.
_WIDE_DIRECTIONS = 240  # A coarse space misplaces each resonance a little, and a restart would forget them all.
_SINGLE_RTOL = 5e-6  # A basis in single precision reaches this in one cycle.
_USABLE_MEMORY = 0.8
_WORK_VECTORS = 4  # For each system, beside its basis.
_SLACK = 10  # How far the weighed residual may lag behind the tolerance.
_ANALYSIS_WORK = 60  # A few passes over the entries.

_COARSE_RTOL = 0.03  # A cycle gains less than a digit, so a closer coarse solution would be wasted.
_MOST_COARSE_STEPS = 5000  # In one coarse solve. The cycle goes on with what it has, and is judged by what it gains.


@dataclass(frozen=True)
class Limits:
    """The most ``directions`` to keep for a system. The options and the free memory may allow fewer."""

    directions: int | None = None


class Solver:
    """Flexible GMRES on the routes for one matrix.

    Attributes
    ----------
    is_outdated
        Whether the host's matrix has changed since the set-up. The solver then builds nothing and reads no entries: it
        only weighs residuals, and preconditions with any factors that it has.
    setup_work
        What it would take to set up the route of the latest solve again, for other values.
    """

    def __init__(self, shortlist: Shortlist, statistics: Statistics, reuse: Reuse) -> None:
        self.preconditioner = Preconditioner(shortlist, FLEXIBLE, statistics, reuse)
        self.is_outdated = False
        self.setup_work = 0.0
        self._reuse = reuse
        self._statistics = statistics
        self._matrix = shortlist.problem.matrix
        self._settings = shortlist.problem.settings
        self._latest_width = 1
        self._solved_directions: set[bool] = set()
        self._weighings: dict[bool, Weighing | None] = {}
        reuse.renewal.restart()

    def weighing(self, transposed: bool) -> Weighing | None:
        """Return what makes the equations of a direction count alike, if they are far from it."""
        if transposed not in self._weighings:
            analysis = self.preconditioner.facing(transposed)
            slack = _SLACK if analysis.penalties is None else 1  # Beside penalties, the plain residual says nothing.
            self._weighings[transposed] = None if analysis.weights is None else Weighing(analysis.weights, slack)
        return self._weighings[transposed]

    @property
    def is_evenly_scaled(self) -> bool:
        return not self.knows(False) or self.weighing(False) is None

    def knows(self, transposed: bool) -> bool:
        """Return whether the solver can weigh the residuals of a direction."""
        return not self.is_outdated or transposed in self._solved_directions

    @property
    def keeps_factors(self) -> bool:
        """Whether it has factors that are worth trying on a changed matrix."""
        routes = self.preconditioner.routes
        return bool(routes) and all(route.has_factors for route in routes) and not self._reuse.renewal.is_due

    def serves(self, transposed: bool) -> bool:
        """Return whether the solver can iterate in a direction."""
        if not self.is_outdated:
            return True
        return self.knows(transposed) and self.keeps_factors and self.preconditioner.is_built(transposed)

    def outdate(self) -> None:
        """Take in that the host's matrix has changed."""
        self.is_outdated = True
        if not self.keeps_factors:
            self.preconditioner.destroy()

    def width(self, transposed: bool) -> int:
        """Return how many right-hand sides should share a pass over the matrix."""
        return self._latest_width if self.is_outdated else self.preconditioner.route(transposed).width

    def expect(self, solves: int, transposed: bool) -> None:
        """Prepare for some solves in a batch, and factorise if that repays itself."""
        self._reuse.demand.announce(solves, together=True)
        if self._factorisation_repays(transposed):
            self._leave(transposed, Verdict.DEARER)

    def outlook(self, solves: int) -> tuple[Candidate, Candidate | None]:
        """Take in that some solves will come in turn. Return their first route, and any factorisation behind it."""
        self._reuse.demand.announce(solves, together=False)
        factorisation = self._factorisation(transposed=False)
        if factorisation is not None and self._factorisation_repays(transposed=False):
            return factorisation, None
        return self.preconditioner.ranking(False).current, factorisation

    def _factorisation(self, transposed: bool) -> Candidate | None:
        return self.preconditioner.ranking(transposed).factorisation(USUAL_DIGITS * self._reuse.demand.likely)

    def _factorisation_repays(self, transposed: bool) -> bool:
        demand = self._reuse.demand
        if demand.likely == 1 or self.is_outdated:
            return False
        factorisation = self._factorisation(transposed)
        if factorisation is None:
            return False
        work = demand.work_of_each(self.preconditioner.ranking(transposed).current, bool(self.preconditioner.routes))
        return factorisation_repays(factorisation.prediction, work, demand.likely)

    def _leave(self, transposed: bool, verdict: Verdict, rate: float = 0.0) -> bool:
        self._reuse.demand.latest_work = None
        successor = self._factorisation(transposed) if verdict is Verdict.DEARER else None
        return self.preconditioner.leave(transposed, verdict, rate, successor)

    def _attempt(self, transposed: bool, monitor: Monitor, spent: float) -> RouteAttempt:
        self.preconditioner.route(transposed)  # Building may rule out the first candidate.
        ranking = self.preconditioner.ranking(transposed)
        demand = self._reuse.demand
        factorisation = self._factorisation(transposed)
        untried = ranking.next_untried()
        situation = Situation(
            extent=self.preconditioner.problem.engines.extent,
            alone=ranking.alone,
            visits=ranking.visits,
            untried=untried.prediction if untried else None,
            best_other_rate=ranking.best_other_rate(),
            factorisation=demand.shared(factorisation.prediction) if factorisation else math.inf,
            is_factorised=ranking.current.is_factorisation,
            spent=spent,
            trial=ranking.current.trial,
            renewal=self._reuse.renewal.alternative(demand.announced) if self.is_outdated else None,
        )
        return RouteAttempt(self.preconditioner, transposed, monitor, situation, demand.share(ranking.current))

    def _hand_over(self, attempt: RouteAttempt, transposed: bool, iterations: Sequence[Iteration]) -> bool:
        """Act on the verdict of an attempt, with wider bounds or another route. Return False if none is left."""
        assert attempt.verdict is not None
        if self.is_outdated:
            return False
        if attempt.verdict is Verdict.GREW and self.preconditioner.widen_bounds(transposed):
            return True
        return self._leave(transposed, attempt.verdict, attempt.expected_rate(iterations))

    def solve(self, equation: Equation, systems: Sequence[System], limits: Limits, monitor: Monitor) -> Result:
        """Iterate until every system has ended, no route is left, or the monitor says stop.

        Each system is left with its best solution. The monitor is called after each application, and during a long one.
        """
        transposed = equation.transposed
        preconditioner = self.preconditioner
        self.expect(len(systems), transposed)
        attempt = self._attempt(transposed, monitor, spent=0)
        iterations = self._start(equation, systems, limits)
        history = [self._sample(iterations)]

        interruption = None
        is_widened = False
        while interruption is None and any(each.end is None for each in iterations):
            if attempt.verdict is not None:
                setup = preconditioner.ranking(transposed).current.prediction.setup / len(systems)
                if self._hand_over(attempt, transposed, iterations):
                    attempt = self._attempt(transposed, monitor, attempt.spent + setup)
                else:
                    interruption = End.STALLED
            elif attempt.has_factors and not is_widened:
                is_widened = True
                directions = self._directions(systems, limits, _WIDE_DIRECTIONS, single=False)
                for each in iterations:
                    each.widen_basis(directions)
            else:
                self._step(attempt, transposed, iterations, history)
                interruption = End.STOPPED if attempt.stopped else None

        end = _finish(iterations, interruption)
        self._record(transposed, len(systems), attempt.work, end)
        return Result(end, history, attempt.spent)

    def _step(
        self, attempt: RouteAttempt, transposed: bool, iterations: Sequence[Iteration], history: list[Sample]
    ) -> None:
        """Apply the route once, and minimise the residuals over what it gives."""
        active = attempt.next_systems(iterations)
        corrections = [each.correction for each in active]
        budget = attempt.budget(active, iterations)
        if not self.preconditioner.apply(attempt.sources(active), corrections, transposed, budget):
            attempt.record_growth()
            return
        gains = [each.absorb() for each in active]
        history.append(self._sample(iterations))
        self.preconditioner.print_monitor(f"FCI: relative residual {history[-1].relative_residual:.3e}")
        attempt.record(gains, iterations)

    def _sample(self, iterations: Sequence[Iteration]) -> Sample:
        return self._statistics.sample(max(each.norm / (each.size or 1) for each in iterations))

    def _record(self, transposed: bool, solves: int, work: float, end: End) -> None:
        """Take in some solves, each of which has taken this work on its last route."""
        reuse = self._reuse
        ranking = self.preconditioner.ranking(transposed)
        routes = self.preconditioner.routes
        if end is End.CONVERGED:
            ranking.mark_best()
        self._solved_directions.add(transposed)
        self._latest_width = routes[-1].width if routes else 1
        prediction = ranking.current.prediction
        self.setup_work = _ANALYSIS_WORK + prediction.setup - prediction.once

        reuse.demand.record(solves, work)
        reuse.has_factors = any(route.has_factors for route in routes)
        if work and self.is_outdated:
            reuse.renewal.record_outdated(solves, work, finished=end in (End.CONVERGED, End.STOPPED))
        elif work:
            reuse.renewal.record_fresh(solves, work, self.setup_work)

    def _start(self, equation: Equation, systems: Sequence[System], limits: Limits) -> list[Iteration]:
        penalties = self.preconditioner.problem.analysis.penalties
        if penalties is not None:
            for system in systems:
                if not system.guess:
                    system.x[:] = 0
                penalties.solve(system.b, system.x, equation.transposed)
            systems = [replace(system, guess=True) for system in systems]

        # A basis in single precision halves the memory and the traffic, and costs a restart for every five digits.
        is_tight = "restart" in self._settings or len(systems) > 1 or self._room(systems, _DIRECTIONS) < 2 * _DIRECTIONS
        is_loose = systems[0].target > _SINGLE_RTOL * self._matrix.ranks.norm(systems[0].b)
        single = (is_tight or is_loose) and self._settings["precision"] != "double" and penalties is None
        directions = self._directions(systems, limits, _DIRECTIONS, single)
        weighing = self.weighing(equation.transposed)
        return [Iteration(equation, system, weighing, directions, single) for system in systems]

    def _room(self, systems: Sequence[System], directions: int) -> float:
        """Return how many vectors in double precision fit for each system. Each direction would take two."""
        ranks = self._matrix.ranks
        vector_bytes = VECTOR_BYTES * len(systems) * ranks.max(self._matrix.local_size)
        return _USABLE_MEMORY * room_for(ranks, 2 * directions * vector_bytes) / vector_bytes - _WORK_VECTORS

    def _directions(self, systems: Sequence[System], limits: Limits, usual: int, single: bool) -> int:
        if "restart" in self._settings:
            return self._settings["restart"]
        wanted = limits.directions or max(usual // len(systems), _DIRECTIONS // 2)
        fitting = self._room(systems, wanted) / (1 if single else 2)
        return int(min(wanted, max(fitting, FEWEST_DIRECTIONS)))


def _finish(iterations: Sequence[Iteration], interruption: End | None) -> End:
    """Bring every solution up to date, and return the worst end."""
    for each in iterations:
        if each.end is None:
            each.end_cycle()
    ends = {each.end or interruption or End.STOPPED for each in iterations}
    return max(ends, key=list(End).index)


class NestedSolver:
    """Solves a coarse level roughly, on the routes that ``settings`` allow, where it cannot be factorised."""

    def __init__(self, settings: Settings, matrix: Matrix) -> None:
        self._matrix = matrix
        self._statistics = Statistics(matrix.counter)
        self._reuse = Reuse()
        with self._statistics.setting_up():
            shortlist = Shortlist(study(matrix, settings, Supplies(), Pattern()))
        self._solver = Solver(shortlist, self._statistics, self._reuse)

    def solve(self, block: Block) -> None:
        """Turn right-hand sides into solutions, in place."""
        systems = [System(f.copy(), f, _COARSE_RTOL * self._matrix.ranks.norm(f)) for f in block]
        limit = self._statistics.steps + _MOST_COARSE_STEPS * len(block)
        self._solver.solve(Equation(self._matrix), systems, Limits(), lambda progress: progress.products < limit)

    def describe(self) -> str:
        key = self._solver.preconditioner.latest_candidate.key
        return f"it cannot be factorised in the memory that is free, so the {key} route solves it roughly"

    def destroy(self) -> None:
        self._solver.preconditioner.destroy()
        self._reuse.destroy()
