"""From the host's Vecs to better ones: by earlier solutions, by an earlier factorisation, or by a new set-up."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import numpy as np

from ..linalg.collectives import Collectives
from ..linalg.creation import scratch_like
from ..linalg.layouts import Native, Space
from ..linalg.paired import Paired
from ..linalg.threads import allowing
from ..runtime import PC, Mat, Vec
from ..solve.earlier import EarlierSolutions, Fit, oversolve
from ..solve.iteration import End, Equation, Monitor, Progress, Result, System, started
from ..solve.solver import Limits, Solver
from .backend import NEARLY_PAIRED, Backend
from .host_system import HostSystem
from .set_up import state_of
from .watchers import IterationCounter, Tolerance

_OVERSOLVE_PATIENCE = 3  # Times the work that solving below the tolerance should take.

_MARGIN = 0.99  # So that a solution is still within its tolerance when the host's operator judges it.


@dataclass(frozen=True)
class Column:
    """``A x = b``, to be solved until the norm of its residual is ``target``. With ``guess`` it starts from ``x``."""

    b: Vec
    x: Vec
    target: float
    guess: bool


@dataclass(frozen=True)
class Start:
    """A solution from a batch.

    If it has converged, ``norm`` is that of its true residual and ``error`` the estimate, for the ``states`` given.
    """

    x: Vec
    norm: float | None = None
    error: float | None = None
    states: tuple = ()

    @classmethod
    def converged(cls, host: HostSystem, b: Vec, x: Vec, error: float | None) -> "Start":
        """Return one that has converged elsewhere, with its residual on the host."""
        return cls(x, host.residual_norm(b, x), error, _states(host.mat, b))

    @property
    def is_converged(self) -> bool:
        return self.norm is not None

    def known_norm(self, mat: Mat, b: Vec) -> float | None:
        """Return the norm, unless the host has changed the system since."""
        return self.norm if Collectives(b.getComm()).all(self.states == _states(mat, b)) else None


def _states(mat: Mat, b: Vec) -> tuple:
    return state_of(mat), b.handle, b.stateGet()


class ColumnSolver:
    """Solves consistent systems with the KSP's operator, in one direction, and leaves the solutions unjudged.

    Attributes
    ----------
    norms
        Those of the true residuals, if the latest solve has converged and has recomputed them on the host's own arrays.
    errors
        The estimates for the systems of the latest solve.
    """

    def __init__(self, backend: Backend, pc: PC, transposed: bool, directions: int | None = None) -> None:
        """``directions`` is the most that the KSP allows a basis, if it says."""
        self._backend = backend
        self.statistics = backend.statistics
        self._pc = pc
        self._directions = directions
        self.norms: list[float] | None = None
        self.errors: Sequence[float] = ()
        self.host = HostSystem(pc, transposed, backend.statistics.residual_counter)

    @property
    def _earlier(self) -> EarlierSolutions:
        recycler = self._backend.recycler
        return (recycler.transpose if self.host.transposed else recycler.forward).solutions

    @property
    def solver(self) -> Solver:
        return self._backend.solving.solver(self.host.transposed)

    def is_solved(self, column: Column) -> bool:
        """Return whether a guess needs no iteration."""
        with self._on_arrays([column], write=False) as (equation, systems):
            iterations = started(equation, systems)
        self._note_errors([each.accuracy.error for each in iterations])
        return all(each.end is End.CONVERGED for each in iterations)

    def _note_errors(self, errors: Sequence[float]) -> None:
        self.errors = errors
        self.statistics.record_error(max(errors))

    def solve(self, columns: Sequence[Column], monitor: Monitor) -> End:
        """Solve new systems from what earlier ones have left, and leave something to later ones."""
        backend = self._backend
        self.norms = None
        if len(columns) > 1 and self.solver.policy.current.is_factorisation:
            return self.iterate(columns, monitor).end  # A fit would take longer than the factors do.
        columns, fit = self._fitted(columns)
        if fit.suffices:
            solver = self.solver
            self._earlier.record_fit(fit, len(columns), solver.setup_work if solver.is_outdated else 0)
            self._note_errors(fit.errors)
            return End.CONVERGED
        result = self.iterate(columns, monitor, fit.depth)
        solver = self.solver
        is_new = not solver.is_outdated and backend.recycler.demand.done <= len(columns)
        self._earlier.record_solve(fit, len(columns), result, solver.setup_work if is_new else 0)
        if result.end.is_solved:
            self._earlier.keep(solver.preconditioner.problem.matrix, self._solutions(columns))
        return result.end

    def _fitted(self, columns: Sequence[Column]) -> tuple[Sequence[Column], Fit]:
        if not self._earlier:
            return columns, Fit()
        statistics = self.statistics
        with self._on_arrays(columns) as (equation, systems):
            starts, fit = self._earlier.start(equation, systems)
            for system, start in zip(systems, starts, strict=True):
                system.x[:] = start.x if start.guess else 0
        statistics.record_fit(len(columns) * fit.log_reduction / math.log(10), len(columns) * fit.suffices)
        if not any(column.guess for column in columns):
            statistics.history.append(statistics.sample(1.0))
        return [replace(column, guess=True) for column in columns], fit

    def iterate(self, columns: Sequence[Column], monitor: Monitor, depth: float = 1) -> Result:
        """Iterate with no regard to earlier solutions, to ``depth`` times below the targets if that comes cheaply.

        If outdated factors fail, a new set-up goes on from what they have found.
        """
        backend = self._backend
        while True:
            solver = backend.for_iterating(self._pc, self.host.transposed)
            limits = Limits(
                self._directions, backend.solving.is_built_from(self.host.mat), backend.is_stale_by_request(self._pc)
            )
            with self._on_arrays(columns) as (equation, systems):
                solve = partial(solver.solve, equation, limits=limits)
                if depth > 1:
                    patience = _OVERSOLVE_PATIENCE * math.log(depth) * self._earlier.work_per_log_reduction
                    result = oversolve(solve, systems, monitor, depth, patience)
                else:
                    result = solve(systems, monitor)
            self._record(solver, result)
            if not (solver.is_outdated and result.end in (End.STALLED, End.ROUNDING)):
                return result
            backend.renew(self._pc)
            columns = [replace(column, guess=True) for column in columns]

    def _record(self, solver: Solver, result: Result) -> None:
        backend = self._backend
        backend.statistics.history.extend(result.history)
        is_known = result.end is End.CONVERGED and isinstance(backend.solving.layout, Native)
        self.norms = result.norms if is_known else None
        self._note_errors(result.errors)
        if solver.policy.advice and "route" not in backend.settings:
            backend.say_once(self._pc, "advice", solver.policy.advice)

    @contextmanager
    def _on_arrays(self, columns: Sequence[Column], write: bool = True) -> Iterator[tuple[Equation, list[System]]]:
        """Lend the systems in the layout of the preconditioner, and then ``write`` their solutions back."""
        layout = self._backend.solving.layout
        transposed = self.host.transposed
        systems = [self._systems(column) for column in columns]
        sensitivity = self._backend.sensitivity(self._pc, transposed)
        threads = allowing(self._backend.settings["threads"])
        with threads, self.host.equation(layout, self._is_complex_linear(), sensitivity) as equation:
            yield equation, [system for parts in systems for system in parts]
        if not write:
            return
        for column, parts in zip(columns, systems, strict=True):
            layout.write([system.x for system in parts], column.x, Space.of_solution(transposed), transposed)

    def _systems(self, column: Column) -> list[System]:
        layout = self._backend.solving.layout
        transposed = self.host.transposed
        bs = layout.read(column.b, Space.of_rhs(transposed), transposed)
        if column.guess:
            xs = [part.copy() for part in self._solutions([column])]
        else:
            xs = [np.empty_like(part) for part in bs]
        loaded = sum(layout.ranks.any(part) for part in bs) if len(bs) > 1 and not column.guess else len(bs)
        target = column.target / math.sqrt(max(loaded, 1))
        return [System(b, x, target, column.guess) for b, x in zip(bs, xs, strict=True)]

    def _solutions(self, columns: Sequence[Column]) -> Iterator[np.ndarray]:
        transposed = self.host.transposed
        for column in columns:
            yield from self._backend.solving.layout.read(column.x, Space.of_solution(transposed), transposed)

    def _is_complex_linear(self) -> bool:
        layout = self._backend.solving.layout
        if not isinstance(layout, Paired) or self._backend.solving.is_built_from(self.host.mat):
            return True
        return not layout.misfits(self.host.mat, self.statistics.residual_counter, NEARLY_PAIRED)


@contextmanager
def starts_for(
    solver: ColumnSolver,
    bs: Sequence[Vec],
    guesses: Sequence[Vec] | None,
    tolerance: Tolerance,
    limit: float,
    show: Callable[[Progress], None] | None = None,
) -> Iterator[list[Start | None]]:
    """Lend a solution for each finite right-hand side. They are only starts, from which each is solved and judged."""
    iterations = IterationCounter(limit, solver.statistics.steps)

    def within_limit(progress: Progress) -> bool:
        if show is not None:
            show(progress)
        if iterations.is_due(progress):
            iterations.advance(progress.products)
        return not iterations.spent

    with ExitStack() as stack:
        columns = {}
        for k, b in enumerate(bs):
            rhs = stack.enter_context(solver.host.consistent(b))
            x = scratch_like(b) if guesses is None else guesses[k].copy()
            stack.callback(x.destroy)
            size = rhs.norm()
            if 0 < size < math.inf and (guesses is None or math.isfinite(x.norm())):
                columns[k] = Column(rhs, x, _MARGIN * tolerance.target(size), guesses is not None)

        starts: list[Start | None] = [None] * len(bs)
        if columns:
            solver.solve(list(columns.values()), within_limit)
            known = zip(solver.norms, solver.errors, strict=True) if solver.norms else repeat((None, None))
            for (k, column), (norm, error) in zip(columns.items(), known, strict=False):
                starts[k] = Start(column.x, norm, error, _states(solver.host.mat, bs[k]))
        yield starts
