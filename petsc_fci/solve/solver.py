"""The one flexible solve. It applies a route, minimises the residual, and changes the route as the choice advises.

Systems run in step, so that they share each application.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.execution import Block
from ..linalg.matrix import Matrix
from ..linalg.memory import room_for
from ..linalg.pattern import Pattern
from ..options_table import Settings
from ..routes.costs import FEWEST_DIRECTIONS, VECTOR_BYTES, product_time
from ..routes.factorisation import stock_lu_time
from ..routes.problem import Supplies
from ..routes.route import FLEXIBLE, Candidate
from .attempt import RouteAttempt, needed_gain
from .choice import BUDGET_OVER_FACTORISATION, Situation, Verdict
from .iteration import End, Equation, Iteration, Monitor, Result, System, in_step, started
from .preconditioner import Preconditioner
from .reuse import Reuse
from .shortlist import Study
from .statistics import Sample, Statistics

_DIRECTIONS = 40  # Kept for one system. Several share them, but keep at least half as many each.
_WIDE_DIRECTIONS = 240  # A coarse space misplaces each resonance a little, and a restart would forget them all.
_SINGLE_RTOL = 5e-6  # A basis in single precision reaches this in one cycle.
_USABLE_MEMORY = 0.8
_WORK_VECTORS = 4  # For each system, beside its basis.
BATCH_BYTES = 2**31  # The usual limit on a batch's work space.
_BATCH_MEMORY = 0.5  # Nor does it take more than this share of what is free.
_BATCH_VECTORS = 28  # For each system of a batch: the basis in single precision, copies and kernel fields.
_BATCH_VECTORS_WITH_FACTORS = 8  # A factorisation needs no basis.
_ANALYSIS_WORK = 60  # A few passes over the entries.

_COARSE_RTOL = 0.03  # A cycle gains less than a digit, so a closer coarse solution would be wasted.
_MOST_COARSE_STEPS = 5000  # In one coarse solve. The cycle goes on with what it has, and is judged by what it gains.


@dataclass(frozen=True)
class Limits:
    """What the KSP allows.

    Attributes
    ----------
    directions
        The most to keep for a system. The options and the free memory may allow fewer.
    is_own_matrix
        Whether the operator is, as it is now, the matrix that was set up. Otherwise factors only precondition it.
    keeps_route
        Whether the host wants the set-up of an earlier matrix reused, for as long as that makes any progress.
    """

    directions: int | None = None
    is_own_matrix: bool = True
    keeps_route: bool = False


class Solver:
    """Flexible GMRES on the routes for one matrix.

    Attributes
    ----------
    is_outdated
        Whether the host's matrix has changed since the set-up. The solver then builds nothing and reads no entries: it
        only preconditions with any factors that it has.
    setup_work
        What it would take to set up the route of the latest solve again, for other values.
    """

    def __init__(self, study: Study, statistics: Statistics, reuse: Reuse) -> None:
        problem = study.first_shortlist(FLEXIBLE).problem
        self.preconditioner = Preconditioner(study, FLEXIBLE, statistics, reuse, reuse.lessons(problem))
        self.is_outdated = False
        self.setup_work = 0.0
        self._reuse = reuse
        self._statistics = statistics
        self._matrix = problem.matrix
        self._settings = problem.settings
        self._latest_width = 1
        self._solved_directions: set[bool] = set()
        reuse.renewal.restart()

    @property
    def keeps_factors(self) -> bool:
        """Whether it has factors that are worth trying on a changed matrix."""
        routes = self.preconditioner.routes
        return bool(routes) and all(route.has_factors for route in routes) and not self._reuse.renewal.is_due

    def serves(self, transposed: bool) -> bool:
        """Return whether the solver can iterate in a direction."""
        if not self.is_outdated:
            return True
        return transposed in self._solved_directions and self.keeps_factors and self.preconditioner.is_built(transposed)

    def outdate(self) -> None:
        """Take in that the host's matrix has changed."""
        self.is_outdated = True
        if not self.keeps_factors:
            self.preconditioner.destroy()

    def batch_width(self, solves: int, digits: float, transposed: bool, memory: float = BATCH_BYTES) -> int:
        """Take in that some solves are to come together. Return how many should share a pass, in so much ``memory``."""
        self.expect(solves, digits, transposed)
        width = self._latest_width if self.is_outdated else self.preconditioner.route(transposed).width
        column_bytes = self.column_bytes(transposed)
        room = _BATCH_MEMORY * room_for(self._matrix.ranks, width * column_bytes)
        fitting = int(max(min(memory, room) // column_bytes, 1))
        return min(width, 1 << fitting.bit_length() - 1)  # Kernels take their columns in powers of two.

    def column_bytes(self, transposed: bool) -> float:
        """Return the work space that each system of a batch takes on a rank."""
        vectors = _BATCH_VECTORS_WITH_FACTORS if self.factorises(transposed) else _BATCH_VECTORS
        return vectors * VECTOR_BYTES * np.diff(self._matrix.ranges).max()

    def factorises(self, transposed: bool) -> bool:
        return self.preconditioner.ranking(transposed and not self.is_outdated).current.is_factorisation

    def expect(self, solves: int, digits: float, transposed: bool) -> None:
        """Take in that some solves are to come. Choose the first route for them, or factorise if that repays itself."""
        demand = self._reuse.demand
        demand.announce(solves, together=True)
        preconditioner = self.preconditioner
        preconditioner.goal = demand.goal(digits)
        if self.is_outdated:
            return
        ranking = preconditioner.ranking(transposed)
        if not preconditioner.routes:
            ranking.start(preconditioner.goal)
            return
        factorisation = ranking.factorisation(preconditioner.goal._replace(solves=max(demand.done, demand.announced)))
        if (
            factorisation is not None
            and demand.done
            and demand.is_repaid_by(factorisation, digits, self._allowance(ranking.current, factorisation))
        ):
            preconditioner.goal = preconditioner.goal._replace(solves=max(demand.done, demand.announced))
            demand.latest_work = None
            preconditioner.leave(transposed, Verdict.DEARER, successor=factorisation)

    def _allowance(self, current: Candidate, factorisation: Candidate) -> float:
        """Return what solves in turn may lose to a factorisation: its set-up, but no more than keeps up with LU."""
        setup = factorisation.prediction.setup
        if current.is_factorisation:
            return setup
        problem = self.preconditioner.problem
        lu = stock_lu_time(problem.structure.dissection, problem.analysis.operator) / product_time(problem.matrix)
        return min(setup, (1 + BUDGET_OVER_FACTORISATION) * lu - setup - current.prediction.setup)

    def outlook(self, solves: int, digits: float) -> tuple[Candidate, Candidate | None]:
        """Take in that some solves will come. Return their first route, and any factorisation behind it."""
        self.expect(solves, digits, transposed=False)
        ranking = self.preconditioner.ranking(False)
        return ranking.current, ranking.factorisation(self.preconditioner.goal)

    def _attempt(
        self, equation: Equation, iterations: Sequence[Iteration], limits: Limits, monitor: Monitor, fruitless: int = 0
    ) -> RouteAttempt:
        transposed = equation.transposed
        preconditioner = self.preconditioner
        preconditioner.route(transposed)  # Building may rule out the first candidate.
        ranking = preconditioner.ranking(transposed)
        current = ranking.current
        goal = preconditioner.goal
        if not (self._reuse.demand.latest_work or current.is_factorisation):  # The route has just been set up.
            setup = current.prediction.setup + (0 if goal.spent else _ANALYSIS_WORK)
            goal = goal._replace(spent=goal.spent + setup / goal.solves)
        extent = preconditioner.problem.structure.extent
        # An outdated solver has no entries left to analyse or to factorise. Its rival is a new set-up.
        is_final = limits.keeps_route or self.is_outdated or preconditioner.route(transposed).is_exact
        factorisation = None if is_final else ranking.factorisation(goal)
        situation = Situation(
            extent=extent,
            keeps_route=limits.keeps_route,
            visits=ranking.visits,
            rival=ranking.rival(goal),
            factorisation=goal.work(factorisation) if factorisation else math.inf,
            is_factorised=current.is_factorisation and limits.is_own_matrix,
            spent=goal.spent,
            stake=min(len(iterations) / goal.solves, 1),
            fruitless=fruitless,
            trial=current.trial,
            renewal=self._reuse.renewal.alternative(goal.solves) if self.is_outdated else None,
        )
        share = current.prediction.step * (current.prediction.batch_share if goal.in_batches else 1)
        if situation.is_factorised:
            in_step(equation, [each.turn_to_factors() for each in iterations])
        return RouteAttempt(preconditioner, equation, monitor, situation, share)

    def _hand_over(self, attempt: RouteAttempt, transposed: bool, iterations: Sequence[Iteration]) -> bool:
        """Act on the verdict of an attempt, with wider bounds or another route. Return False if none is left."""
        assert attempt.verdict is not None
        if self.is_outdated:
            return False
        if attempt.verdict is Verdict.GREW and self.preconditioner.widen_bounds(transposed):
            return True
        preconditioner = self.preconditioner
        digits = needed_gain(iterations) / math.log(10)
        preconditioner.goal = preconditioner.goal._replace(digits=digits, spent=attempt.spent)
        self._reuse.demand.latest_work = None
        may_return = attempt.verdict in (Verdict.SLOW, Verdict.DEARER)
        return preconditioner.leave(transposed, attempt.verdict, attempt.rate if may_return else None)

    def solve(self, equation: Equation, systems: Sequence[System], limits: Limits, monitor: Monitor) -> Result:
        """Iterate until every system has ended, no route is left, or the monitor says stop.

        Each system is left with its best solution. The monitor is called after each application, and during a long one.
        """
        transposed = equation.transposed
        iterations = self._start(equation, systems)
        history = [self._sample(iterations)]
        if not limits.keeps_route:
            self.expect(len(systems), needed_gain(iterations) / math.log(10), transposed)
        attempt = self._attempt(equation, iterations, limits, monitor)

        interruption = None
        has_basis = False
        work = 0.0
        while interruption is None and any(each.end is None for each in iterations):
            if attempt.verdict is not None:
                if not self._hand_over(attempt, transposed, iterations):
                    interruption = End.STALLED
                    break
                work += attempt.work
                has_factors = attempt.has_factors
                attempt = self._attempt(equation, iterations, limits, monitor, attempt.fruitless)
                has_basis &= attempt.has_factors == has_factors
            elif not (has_basis or attempt.refines):
                has_basis = True
                basis = self._basis(systems, limits, attempt.has_factors)
                in_step(equation, [each.use_basis(*basis) for each in iterations])
            else:
                self._step(attempt, equation, iterations, history)
                interruption = End.STOPPED if attempt.stopped else None

        end = _finish(equation, iterations, interruption)
        self._record(transposed, len(systems), attempt.work, end)
        norms = [each.norm for each in iterations]
        return Result(end, history, work + attempt.work, norms, [each.accuracy.error for each in iterations])

    def _step(
        self, attempt: RouteAttempt, equation: Equation, iterations: Sequence[Iteration], history: list[Sample]
    ) -> None:
        """Apply the route once, and minimise the residuals over what it gives."""
        active = attempt.next_systems(iterations)
        corrections = [each.correction for each in active]
        budget = attempt.budget(active, iterations)
        if not self.preconditioner.apply(attempt.sources(active), corrections, equation.transposed, budget):
            attempt.record_growth()
            return
        gains = in_step(equation, (each.refine() if attempt.refines else each.absorb() for each in active))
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
        if end.is_solved:
            ranking.mark_best()
        self._solved_directions.add(transposed)
        self._latest_width = routes[-1].width if routes else 1
        prediction = ranking.current.prediction
        self.setup_work = _ANALYSIS_WORK + prediction.setup - prediction.once

        reuse.demand.record(solves, work)
        if work and self.is_outdated:
            reuse.renewal.record_outdated(solves, work, finished=end.is_solved or end is End.STOPPED)
        elif work:
            reuse.renewal.record_fresh(solves, work, self.setup_work)

    def _start(self, equation: Equation, systems: Sequence[System]) -> list[Iteration]:
        penalties = self.preconditioner.problem.analysis.penalties
        if penalties is not None:
            for system in systems:
                if not system.guess:
                    system.x[:] = 0
                penalties.solve(system.b, system.x, equation.transposed)
            systems = [replace(system, guess=True) for system in systems]
        return started(equation, systems)

    def _basis(self, systems: Sequence[System], limits: Limits, has_factors: bool) -> tuple[int, bool]:
        """Return how many directions to keep for each system, and whether in single precision.

        That halves the memory and the traffic, and costs a restart for every five digits. But it would spoil the
        corrections of a route with factors.
        """
        settings = self._settings
        ranks = self._matrix.ranks
        usual = _WIDE_DIRECTIONS if has_factors else _DIRECTIONS
        wanted = limits.directions or max(usual // len(systems), _DIRECTIONS // 2)
        vector_bytes = VECTOR_BYTES * len(systems) * ranks.max(self._matrix.local_size)
        room = _USABLE_MEMORY * room_for(ranks, 2 * wanted * vector_bytes) / vector_bytes - _WORK_VECTORS

        is_tight = "restart" in settings or len(systems) > 1 or room < 2 * _DIRECTIONS
        is_loose = systems[0].target > _SINGLE_RTOL * ranks.norm(systems[0].b)
        has_penalties = self.preconditioner.problem.analysis.penalties is not None
        single = (is_tight or is_loose) and not (has_factors or has_penalties or settings["precision"] == "double")
        fitting = max(room if single else room / 2, FEWEST_DIRECTIONS)
        return settings["restart"] or int(min(wanted, fitting)), single


def _finish(equation: Equation, iterations: Sequence[Iteration], interruption: End | None) -> End:
    """Bring every solution up to date, and return the worst end."""
    in_step(equation, (each.end_cycle() for each in iterations if each.end is None))
    ends = {each.end or interruption or End.STOPPED for each in iterations}
    return max(ends, key=list(End).index)


class NestedSolver:
    """Solves a coarse level roughly, on the routes that ``settings`` allow, where it cannot be factorised."""

    def __init__(self, settings: Settings, matrix: Matrix) -> None:
        self._matrix = matrix
        self._statistics = Statistics(matrix.counter)
        self._reuse = Reuse()
        with self._statistics.setting_up():
            study = Study(matrix, settings, Supplies(), Pattern())
            study.first_shortlist(FLEXIBLE)
        self._solver = Solver(study, self._statistics, self._reuse)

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
