"""From the host's Vecs to better ones: by earlier solutions, by an earlier factorisation, or by a new set-up."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.layouts import Space
from ..linalg.paired import Paired
from ..runtime import PC, Vec
from ..solve.attempt import Monitor, Progress
from ..solve.deeper import solve_deeper
from ..solve.earlier import EarlierSolutions, Fit
from ..solve.iteration import End, Equation, System
from ..solve.solver import Limits, Result, solve
from .backend import NEARLY_PAIRED, Backend, is_built_from
from .host_system import HostSystem
from .spaces import GRADIENT_ADVICE, misses_gradient
from .watchers import IterationCounter, Tolerance

_DEEPER_PATIENCE = 3  # Times the work that going deeper should take.

_MARGIN = 0.99  # So that a solution is still within its tolerance when the host's operator judges it.


@dataclass(frozen=True)
class Column:
    """``A x = b``, to be solved until the norm of its residual is ``target``. With ``guess`` it starts from ``x``."""

    b: Vec
    x: Vec
    target: float
    guess: bool


class ColumnSolver:
    """Solves consistent systems with the KSP's operator, in one direction, and leaves the solutions unjudged."""

    def __init__(self, backend: Backend, pc: PC, transposed: bool, limits: Limits) -> None:
        self._backend = backend
        self._pc = pc
        self._limits = limits
        self.host = HostSystem(pc, transposed, backend.statistics.residual_counter)

    @property
    def _earlier(self) -> EarlierSolutions:
        return self._backend.earlier_solutions(self.host.transposed)

    def solve(self, columns: Sequence[Column], monitor: Monitor) -> End:
        """Solve new systems from what earlier ones have left, and leave something to later ones."""
        backend = self._backend
        columns, fit = self._fitted(columns)
        if fit.suffices:
            self._earlier.record_fit(backend.current.selector, fit, len(columns))
            backend.statistics.fitted_solves += len(columns)
            return End.CONVERGED
        result = self._iterate(columns, monitor, fit.depth)
        selector = backend.current.selector
        is_new = not selector.is_outdated and selector.demand.done <= len(columns)
        self._earlier.record_solve(fit, len(columns), result, selector.setup_work if is_new else 0)
        if result.end is End.CONVERGED:
            self._earlier.keep(selector.matrix, self._solutions(columns))
        return result.end

    def improve(self, columns: Sequence[Column], monitor: Monitor) -> End:
        """Go on with systems that `solve` or the KSP has begun."""
        return self._iterate(columns, monitor, depth=1).end

    def _fitted(self, columns: Sequence[Column]) -> tuple[Sequence[Column], Fit]:
        if not self._earlier:
            return columns, Fit()
        statistics = self._backend.statistics
        with self._on_arrays(columns) as (equation, systems):
            started, fit = self._earlier.start(self._backend.current.selector, equation, systems)
            for system, start in zip(systems, started, strict=True):
                system.x[:] = start.x if start.guess else 0
        statistics.fitted_digits += len(columns) * fit.gain / math.log(10)
        if not any(column.guess for column in columns):
            statistics.history.append(statistics.sample(1.0))
        return [replace(column, guess=True) for column in columns], fit

    def _iterate(self, columns: Sequence[Column], monitor: Monitor, depth: float) -> Result:
        backend = self._backend
        backend.prepare(self._pc, self.host.transposed)
        result = self._on_route(columns, monitor, depth)
        if result.end in (End.STALLED, End.ROUNDING) and backend.current.selector.is_outdated:
            backend.renew(self._pc)
            result = self._on_route([replace(column, guess=True) for column in columns], monitor, depth)
        if misses_gradient(backend.current.selector):
            backend.say_once(self._pc, "gradient", GRADIENT_ADVICE)
        return result

    def _on_route(self, columns: Sequence[Column], monitor: Monitor, depth: float) -> Result:
        selector = self._backend.current.selector
        with self._on_arrays(columns) as (equation, systems):
            if depth > 1:
                patience = _DEEPER_PATIENCE * len(systems) * math.log(depth) * self._earlier.work_per_gain
                result = solve_deeper(selector, equation, systems, self._limits, monitor, depth, patience)
            else:
                result = solve(selector, equation, systems, self._limits, monitor)
        self._backend.statistics.history += result.history
        return result

    @contextmanager
    def _on_arrays(self, columns: Sequence[Column]) -> Iterator[tuple[Equation, list[System]]]:
        """Lend the systems in the layout of the preconditioner, and then write their solutions back."""
        layout = self._backend.current.layout
        transposed = self.host.transposed
        systems = [self._systems(column) for column in columns]
        with self.host.equation(layout, self._is_complex_linear()) as equation:
            yield equation, [system for parts in systems for system in parts]
        for column, parts in zip(columns, systems, strict=True):
            layout.write([system.x for system in parts], column.x, Space.of_solution(transposed), transposed)

    def _systems(self, column: Column) -> list[System]:
        layout = self._backend.current.layout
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
            yield from self._backend.current.layout.read(column.x, Space.of_solution(transposed), transposed)

    def _is_complex_linear(self) -> bool:
        preconditioner = self._backend.current
        layout = preconditioner.layout
        if not isinstance(layout, Paired) or is_built_from(preconditioner, self.host.mat):
            return True
        return not layout.misfits(self.host.mat, self._backend.statistics.residual_counter, NEARLY_PAIRED)


@contextmanager
def starts_for(
    solver: ColumnSolver,
    bs: Sequence[Vec],
    guesses: Sequence[Vec] | None,
    tolerance: Tolerance,
    iterations: IterationCounter,
) -> Iterator[list[Vec | None]]:
    """Lend a solution for each finite right-hand side. They are only starts, from which each is solved and judged."""

    def within_limit(progress: Progress) -> bool:
        if iterations.is_due(progress):
            iterations.advance(progress.products)
        return not iterations.spent

    with ExitStack() as stack:
        starts: list[Vec | None] = []
        columns = []
        for k, b in enumerate(bs):
            rhs = stack.enter_context(solver.host.consistent(b))
            x = b.duplicate() if guesses is None else guesses[k].copy()
            stack.callback(x.destroy)
            size = rhs.norm()
            solvable = size > 0 and math.isfinite(size + x.norm())
            starts.append(x if solvable else None)
            if solvable:
                columns.append(Column(rhs, x, _MARGIN * tolerance.target(size), guesses is not None))
        if columns:
            solver.solve(columns, within_limit)
        yield starts
