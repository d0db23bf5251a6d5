"""A solve of the host's system, from its Vecs to a converged reason. No other place says that one has converged."""

import math
from dataclasses import dataclass, replace
from functools import partial

from ..linalg.layouts import Space
from ..runtime import PC, Vec
from ..solve.iteration import End, Progress
from ..solve.policy import RoutePolicy
from .backend import Backend
from .columns import Column, ColumnSolver, Start
from .set_up import OPERATOR
from .watchers import ITERATING, Reason, Watcher

_FURTHER = 0.01  # By how much to reduce the residual when the host's test asks for more than its tolerance.
_SAME_NORM = 1 + 1e-6  # Two norms of one residual differ by rounding.
_INEXACT_RTOL = 1e-5  # The most that the errors of a difference quotient can excuse.
_BACKWARD_ERROR = 1e-13  # About that of a factorisation.


class NotConverged(Exception):
    """FCI cannot do what was asked. The PC fails, with this text."""


@dataclass(frozen=True)
class _Answer:
    """What the watcher has said of a norm."""

    reason: int
    norm: float


class HostSolve:
    """Solves with the KSP's operator, in one direction."""

    def __init__(self, backend: Backend, pc: PC, transposed: bool, directions: int | None = None) -> None:
        self._backend = backend
        self._pc = pc
        self.columns = ColumnSolver(backend, pc, transposed, directions)
        self.host = self.columns.host
        self._answer: _Answer | None = None

    def run(self, b: Vec, x: Vec, watcher: Watcher, guess: Vec | None = None, start: Start | None = None) -> int:
        """Solve until the watcher gives a reason, and return that.

        A positive one is given for the true residual, once the estimate of the error is small too. ``guess`` is the
        caller's, and ``start`` a better one that FCI has found. If `NotConverged` is raised, ``x`` holds the best
        solution.
        """
        self._backend.statistics.start_solve()
        with self.host.consistent(b) as rhs:
            reason, column = self._begin(rhs, x, watcher, guess)
            if reason == ITERATING and start is not None:
                column = replace(column, guess=True)
                reason = self._take_start(start, b, column, watcher)
            is_begun = start is not None
            while reason == ITERATING:
                self._answer = None
                monitor = partial(self._report, column, watcher)
                end = self.columns.iterate([column], monitor).end if is_begun else self.columns.solve([column], monitor)
                reason, column = self._conclude(end, column, watcher)
                is_begun = True
            return reason

    def _begin(self, rhs: Vec, x: Vec, watcher: Watcher, guess: Vec | None) -> tuple[int, Column]:
        """Show the watcher the first residual. Return any reason that it gives, and the system to solve."""
        self._answer = None
        size = rhs.norm()
        first = size if guess is None else self.host.residual_norm(rhs, guess)
        if not math.isfinite(size + first):
            x.set(math.inf)
            raise NotConverged("the right-hand side contains NaN or Inf, or its norm overflows")
        if guess is None:
            x.set(0)
        else:
            guess.copy(x)
        reason = watcher.start(size, first)
        column = Column(rhs, x, watcher.tolerance.target(watcher.size), guess is not None)
        guess_may_hide_error = guess is not None and 0 < first <= column.target
        if reason > 0 and guess_may_hide_error and not self.columns.is_solved(column):
            reason = ITERATING
        return reason, column

    def _take_start(self, start: Start, b: Vec, column: Column, watcher: Watcher) -> int:
        """Go on from the solution of a batch, and return a reason if its true residual is still known."""
        start.x.copy(column.x)
        self._backend.statistics.record_error(start.error)
        norm = start.known_norm(self.host.mat, b)
        return ITERATING if norm is None else self._judge(End.CONVERGED, norm, column, watcher)

    def _conclude(self, end: End, column: Column, watcher: Watcher) -> tuple[int, Column]:
        """Judge what the iteration has left. Return any reason, and the system to go on with if there is none."""
        norm = self.host.residual_norm(column.b, column.x)
        reason = self._judge(end, norm, column, watcher)
        if reason != ITERATING:
            return reason, column
        if watcher.iterations.spent:
            return Reason.DIVERGED_MAX_IT, column
        if end is End.STALLED and self._backend.solving.role == OPERATOR:
            self._backend.fall_back(self._pc)
        elif end in (End.STALLED, End.ROUNDING):
            raise NotConverged(self._complaint(end, norm / (watcher.size or 1), norm <= column.target))
        target = _FURTHER * min(column.target, norm) if end.is_solved else column.target
        return ITERATING, Column(column.b, column.x, target, guess=True)

    def _report(self, column: Column, watcher: Watcher, progress: Progress) -> bool:
        """Pass on the progress if an iteration ends with it, and return whether to go on."""
        if not watcher.iterations.is_due(progress):
            return True
        watcher.iterations.advance(progress.products)
        if progress.solutions is not None:
            transposed = self.host.transposed
            layout = self._backend.solving.layout
            layout.write(progress.solutions(), column.x, Space.of_solution(transposed), transposed)
        watcher.show(progress.norm)
        reason = watcher.test(progress.norm)
        if reason > 0 and progress.norm <= column.target and not progress.converged:
            reason = ITERATING  # The norm is an estimate, or the error lags behind it.
        self._answer = _Answer(reason, progress.norm)
        return reason == ITERATING and not watcher.iterations.spent

    def _judge(self, end: End, norm: float, column: Column, watcher: Watcher) -> int:
        """Return the reason for the ``norm`` of a true residual."""
        answer = self._answer
        if answer is None:  # No iteration has ended since the last verdict.
            watcher.iterations.advance(self._backend.statistics.steps)
            watcher.show(norm)
        elif answer.reason < 0 or (answer.reason > 0 and norm <= _SAME_NORM * answer.norm):
            return answer.reason
        lagging = norm <= column.target and not end.is_solved
        reason = ITERATING if lagging else watcher.test(norm)
        if reason != ITERATING:
            return reason
        if norm == 0:
            return Reason.CONVERGED_ATOL
        return Reason.CONVERGED_RTOL if self._is_excused(end, norm, column.x, watcher) else ITERATING

    def _is_excused(self, end: End, norm: float, x: Vec, watcher: Watcher) -> bool:
        """Return whether a residual above the tolerance is all that the caller can have meant."""
        tolerance = watcher.tolerance
        if end is End.ACCURATE:
            return True
        if end in (End.ROUNDING, End.STALLED) and tolerance.inverse_iteration:
            return norm <= _BACKWARD_ERROR * self.host.magnification() * x.norm()
        if end is not End.ROUNDING:
            return False
        if norm <= tolerance.rtol_at_rounding * watcher.size:
            return True
        return norm <= _INEXACT_RTOL * watcher.size and self.host.is_inexact()

    def _complaint(self, end: End, relative_residual: float, meets_target: bool) -> str:
        symptom = f"the true relative residual stays at {relative_residual:.1e}"
        if meets_target:
            symptom += f", but the matrix is so ill-conditioned that the error may be {max(self.columns.errors):.1e}"
        sentences = [f"{symptom}: {end.value}"]
        if end is End.STALLED or self.columns.solver.policy.left_behind:
            sentences.append(advice(self.columns.solver.policy))
        if self.host.lacks_left_null_space:
            setter = "MatSetNullSpace" if self.host.transposed else "MatSetTransposeNullSpace"
            sentences.append(f"A right-hand side is made consistent only with a null space from {setter}")
        return ". ".join(sentences)


def advice(policy: RoutePolicy) -> str:
    """Return what to tell a user when every route has failed."""
    return (
        f"Routes tried: {policy.describe_left_behind()}. "
        "If the matrix is singular, add damping or attach its null space. Otherwise allow a factorisation the memory "
        "that -ksp_view names, or try a preconditioner of your own under "
        f"-{policy.problem.settings.prefix}fci_shifted_pc_type"
    )
