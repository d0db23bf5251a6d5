"""The one flexible solve. It applies a route, minimises the residual, and changes the route as its policy advises.

Systems run in step, so that they share each application.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg.execution import Block
from ..linalg.matrix import Matrix
from ..linalg.memory import room_for
from ..linalg.pattern import Pattern
from ..options_table import Settings
from ..routes.costs import ANALYSIS_WORK, FEWEST_DIRECTIONS, VECTOR_BYTES
from ..routes.problem import Supplies
from ..routes.route import FLEXIBLE
from .attempt import RouteAttempt, needed_log_reduction
from .directions import MOST_DIRECTIONS, ROW_BYTES
from .iteration import End, Equation, Iteration, Monitor, Result, System, in_step, started
from .policy import SolveTerms, Verdict
from .preconditioner import Preconditioner
from .recycler import Recycler
from .shortlist import Study
from .statistics import Sample, Statistics

_DIRECTIONS = 40  # Kept for one system. Several share them, but keep at least half as many each.
# A coarse space misplaces each resonance a little. A first system finds them sooner in one basis than across restarts.
_WIDE_DIRECTIONS = 240
_BASIS_SHARE_WITH_FACTORS = 0.4  # Of the memory. Slow directions take less room, and outlast a restart.
_SINGLE_RTOL = 5e-6  # A basis in single precision reaches this in one cycle.
_USABLE_MEMORY = 0.8
_WORK_VECTORS = 4  # For each system, beside its basis.
BATCH_BYTES = 2**31  # The usual limit on a batch's work space.
_BATCH_MEMORY = 0.5  # Nor does it take more than this share of what is free.
_BATCH_VECTORS = 28  # For each system of a batch: the basis in single precision, copies and kernel fields.
_BATCH_VECTORS_WITH_FACTORS = 8  # A factorisation needs no basis.

_COARSE_RTOL = 0.03  # A cycle gains less than a digit, so a closer coarse solution would be wasted.
_MOST_COARSE_STEPS = 5000  # In one coarse solve. The cycle goes on with what it has, and is judged by what it gains.


class Limits(NamedTuple):
    """What the KSP allows: the most ``directions`` to keep for a system, if it says, and two of the `Terms`."""

    directions: int | None = None
    is_own_matrix: bool = True
    keeps_route: bool = False


class Solver:
    """Flexible GMRES on the routes for one matrix, in one direction.

    Attributes
    ----------
    is_outdated
        Whether the host's matrix has changed since the set-up. The solver then builds nothing and reads no entries: it
        only preconditions with any factors that it has.
    setup_work
        What it would take to set up the route of the latest solve again, for other values.
    """

    def __init__(self, preconditioner: Preconditioner, recycler: Recycler) -> None:
        self.preconditioner = preconditioner
        self.policy = preconditioner.policy
        self.is_outdated = False
        self.setup_work = 0.0
        self._recycler = recycler
        self._statistics = preconditioner.statistics
        self._matrix = preconditioner.problem.matrix
        self._settings = preconditioner.problem.settings
        self._latest_width = 1
        direction = recycler.transpose if preconditioner.analysis.flipped else recycler.forward
        self._slow_directions = direction.slow_directions

    @classmethod
    def of(cls, study: Study, statistics: Statistics, recycler: Recycler) -> "Solver":
        """Return the solver of a new set-up, for the matrix itself."""
        policy = recycler.next_policy(study)
        return cls(Preconditioner(study, FLEXIBLE, statistics, recycler.factor_cache(FLEXIBLE), policy), recycler)

    @property
    def keeps_factors(self) -> bool:
        """Whether it has factors that are worth trying on a changed matrix."""
        route = self.preconditioner.built
        return route is not None and route.has_factors and not self._recycler.renewal.is_due

    def outdate(self) -> None:
        """Take in that the host's matrix has changed."""
        self.is_outdated = True
        if not self.keeps_factors:
            self.preconditioner.destroy()

    def expect(self, solves: int, digits: float) -> None:
        """Take in that some solves are to come together."""
        if self.is_outdated:
            self._recycler.demand.announce(solves, together=True)
        else:
            self.policy.first(solves, digits)

    def batch_width(self, solves: int, digits: float, memory: float = BATCH_BYTES) -> int:
        """`expect` some solves, and return how many should share a pass, within ``memory`` bytes."""
        self.expect(solves, digits)
        width = self._latest_width if self.is_outdated else self.preconditioner.route().width
        vectors = _BATCH_VECTORS_WITH_FACTORS if self.policy.current.is_factorisation else _BATCH_VECTORS
        column_bytes = vectors * VECTOR_BYTES * np.diff(self._matrix.ranges).max()
        room = _BATCH_MEMORY * room_for(self._matrix.ranks, width * column_bytes)
        fitting = int(max(min(memory, room) // column_bytes, 1))
        return min(width, 1 << fitting.bit_length() - 1)  # Kernels take their columns in powers of two.

    def solve(self, equation: Equation, systems: Sequence[System], monitor: Monitor, limits: Limits) -> Result:
        """Iterate until every system has ended, no route is left, or the monitor says stop.

        Each system is left with its best solution. The monitor is called after each application, and during a long one.
        """
        iterations = self._start(equation, systems)
        history = [self._sample(iterations)]
        self._slow_directions.begin_solve(equation)
        if not limits.keeps_route:
            self.expect(len(systems), needed_log_reduction(iterations) / math.log(10))
        renewal = self._recycler.renewal.alternative(self._recycler.demand.announced) if self.is_outdated else None
        terms = SolveTerms(len(systems), limits.is_own_matrix, limits.keeps_route, renewal)
        attempt = self._attempt(equation, iterations, terms, monitor)

        interruption = None
        has_basis = False
        work = 0.0
        while interruption is None and any(each.end is None for each in iterations):
            if attempt.verdict is not None:
                if not self._hand_over(attempt, iterations):
                    interruption = End.STALLED
                    break
                work += attempt.history.work
                has_factors = attempt.has_factors
                attempt = self._attempt(equation, iterations, terms, monitor)
                has_basis &= attempt.has_factors == has_factors
            elif not (has_basis or attempt.refines):
                has_basis = True
                basis = self._share_memory(equation, systems, limits, attempt.has_factors)
                in_step(equation, [each.use_basis(*basis) for each in iterations])
            else:
                history += self._step(attempt, equation, iterations)
                interruption = End.STOPPED if attempt.stopped else None

        end = _finish(equation, iterations, interruption)
        self._slow_directions.end_solve()
        self._record(len(systems), attempt.history.work, end)
        norms = [each.norm for each in iterations]
        return Result(end, history, work + attempt.history.work, norms, [each.accuracy.error for each in iterations])

    def _attempt(
        self, equation: Equation, iterations: Sequence[Iteration], terms: SolveTerms, monitor: Monitor
    ) -> RouteAttempt:
        attempt = RouteAttempt(self.preconditioner, equation, monitor, terms)
        if attempt.refines:
            self._slow_directions.forget()  # Factors need the memory more.
            in_step(equation, [each.prepare_for_factors() for each in iterations])
        return attempt

    def _hand_over(self, attempt: RouteAttempt, iterations: Sequence[Iteration]) -> bool:
        """Act on the verdict of an attempt, with wider bounds or another route. Return False if none is left."""
        assert attempt.verdict is not None
        if self.is_outdated:
            return False
        if attempt.verdict is Verdict.GREW and self.preconditioner.widen_bounds():
            return True
        self.preconditioner.discard()
        return (
            self.policy.leave(attempt.verdict, attempt.history, needed_log_reduction(iterations))
            and self.preconditioner.build()
        )

    def _step(self, attempt: RouteAttempt, equation: Equation, iterations: Sequence[Iteration]) -> list[Sample]:
        """Apply the route once, and minimise the residuals over its corrections. Return a sample unless it grew."""
        slow_directions = self._slow_directions
        shared_log_reduction = slow_directions.share(equation, iterations)
        active = attempt.next_systems(iterations)
        if not active:
            return [self._sample(iterations)]
        sources = attempt.sources(active)
        corrections = [each.correction for each in active]
        if not self.preconditioner.apply(sources, corrections, attempt.budget(active, iterations)):
            attempt.record_growth()
            return []
        slow_directions.improve(equation, sources, corrections)

        log_reductions = in_step(equation, (each.refine() if attempt.refines else each.absorb() for each in active))
        slow_directions.note(float(np.mean(log_reductions)), active)
        sample = self._sample(iterations)
        self.preconditioner.print_monitor(f"FCI: relative residual {sample.relative_residual:.3e}")
        attempt.record([each + shared_log_reduction for each in log_reductions], iterations)
        return [sample]

    def _sample(self, iterations: Sequence[Iteration]) -> Sample:
        return self._statistics.sample(max(each.norm / (each.size or 1) for each in iterations))

    def _record(self, solves: int, work: float, end: End) -> None:
        """Take in some solves, each of which has taken this work on its last route."""
        route = self.preconditioner.built
        renewal = self._recycler.renewal
        self.policy.finish(work, end.is_solved)
        self._latest_width = route.width if route else 1
        prediction = self.policy.current.prediction
        self.setup_work = ANALYSIS_WORK + prediction.setup - prediction.once
        if work and self.is_outdated:
            renewal.record_outdated(solves, work, finished=end.is_solved or end is End.STOPPED)
        elif work:
            renewal.record_fresh(solves, work, self.setup_work)

    def _start(self, equation: Equation, systems: Sequence[System]) -> list[Iteration]:
        analysis = self.preconditioner.analysis
        if analysis.penalties is not None:
            for system in systems:
                if not system.guess:
                    system.x[:] = 0
                analysis.penalties.solve(system.b, system.x, analysis.flipped)
            systems = [replace(system, guess=True) for system in systems]
        return started(equation, systems)

    def _share_memory(
        self, equation: Equation, systems: Sequence[System], limits: Limits, has_factors: bool
    ) -> tuple[int, bool]:
        """Return how many directions to keep for each system, and whether in single precision.

        That halves the memory and the traffic, and costs a restart for every five digits. But it would spoil the
        corrections of a route with factors. The memory that is left goes to the slow directions.
        """
        settings = self._settings
        ranks = self._matrix.ranks
        usual = _WIDE_DIRECTIONS if has_factors and not self._slow_directions else _DIRECTIONS
        wanted = limits.directions or max(usual // len(systems), _DIRECTIONS // 2)
        vector_bytes = VECTOR_BYTES * len(systems) * ranks.max(self._matrix.local_size)
        room = _USABLE_MEMORY * room_for(ranks, 2 * wanted * vector_bytes) / vector_bytes - _WORK_VECTORS

        is_tight = "restart" in settings or len(systems) > 1 or room < 2 * _DIRECTIONS
        is_loose = systems[0].target > _SINGLE_RTOL * ranks.norm(systems[0].b)
        has_penalties = self.preconditioner.problem.analysis.penalties is not None
        single = (is_tight or is_loose) and not (has_factors or has_penalties or settings["precision"] == "double")
        vectors_a_direction = 1 if single else 2
        fitting = (_BASIS_SHARE_WITH_FACTORS if has_factors else 1) * room / vectors_a_direction
        directions = settings["restart"] or int(min(wanted, max(fitting, FEWEST_DIRECTIONS)))

        spare = (room - vectors_a_direction * directions) * len(systems) * VECTOR_BYTES / ROW_BYTES
        may_keep = settings["history"] != 0 and equation.complex_linear
        self._slow_directions.make_room(int(np.clip(spare, 0, MOST_DIRECTIONS)) if may_keep else 0)
        return directions, single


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
        self._recycler = Recycler()
        with self._statistics.setting_up():
            study = Study(matrix, settings, Supplies(), Pattern())
            study.first_shortlist(FLEXIBLE)
        self._solver = Solver.of(study, self._statistics, self._recycler)

    def solve(self, block: Block) -> None:
        """Turn right-hand sides into solutions, in place."""
        systems = [System(f.copy(), f, _COARSE_RTOL * self._matrix.ranks.norm(f)) for f in block]
        limit = self._statistics.steps + _MOST_COARSE_STEPS * len(block)
        self._solver.solve(Equation(self._matrix), systems, lambda progress: progress.products < limit, Limits())

    def describe(self) -> str:
        key = self._solver.policy.current.key
        return f"it cannot be factorised in the memory that is free, so the {key} route solves it roughly"

    def destroy(self) -> None:
        self._solver.preconditioner.destroy()
        self._recycler.destroy()
