"""Who is told of each iteration of FCI's own solve, and says when it is over."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..runtime import KSP, PETSc, Vec, ask
from .iterations import IterationCounter
from .outer_ksp import OuterKSP

Reason = PETSc.KSP.ConvergedReason
ITERATING = 0


@dataclass(frozen=True)
class Tolerance:
    """When a residual is small enough.

    Attributes
    ----------
    rtol_at_rounding
        One that will do if rounding allows no more, for a caller who has asked for all that can be had.
    inverse_iteration
        Whether the caller wants only the direction of a solution that a singular matrix blows up.
    """

    rtol: float
    atol: float = 0.0
    rtol_at_rounding: float = 0.0
    inverse_iteration: bool = False

    def target(self, size: float) -> float:
        """Return the largest residual norm for a right-hand side of this norm."""
        return max(self.rtol * size, self.atol)


class Watcher:
    """With no KSP to ask, the tolerance decides."""

    def __init__(self, tolerance: Tolerance, iterations: IterationCounter) -> None:
        self.tolerance = tolerance
        self.iterations = iterations
        self.size = 0.0

    def start(self, size: float, first: float) -> int:
        """Take the norms of the right-hand side and of the first residual, and return any reason to stop."""
        self.size = size or first
        return self.test(first)

    def show(self, norm: float) -> None:
        """Pass on the norm of the latest iteration."""

    def test(self, norm: float) -> int:
        """Return the reason to stop at this norm, or `ITERATING`. It may be asked again in one iteration."""
        return Reason.CONVERGED_RTOL if norm <= self.tolerance.target(self.size) else ITERATING


class PreonlyWatcher(Watcher):
    """The KSP tests nothing, so the tolerance decides. But its monitors look on, and a host's test may give up."""

    def __init__(self, tolerance: Tolerance, iterations: IterationCounter, ksp: KSP, outer: OuterKSP) -> None:
        super().__init__(tolerance, iterations)
        self._ksp = ksp
        self._outer = outer

    def show(self, norm: float) -> None:
        self._ksp.monitor(self.iterations.count, norm)

    def test(self, norm: float) -> int:
        reason = super().test(norm)
        if reason == ITERATING and self._outer.own_test:
            return min(self._ksp.callConvergenceTest(self.iterations.count, norm), ITERATING)
        return reason


class KSPWatcher(Watcher):
    """The KSP's monitors and its convergence test see true residuals, as if it took the iterations itself.

    ``held_back`` is what the KSP has taken out of its solution vector, to add it whenever it builds the solution.
    """

    def __init__(self, iterations: IterationCounter, ksp: KSP, outer: OuterKSP, held_back: Vec | None = None) -> None:
        blinded = outer.own_test and outer.keeps_residual  # Such a test may be looking at the first residual for ever.
        super().__init__(Tolerance(outer.rtol, outer.atol, outer.rtol if blinded else 0.0), iterations)
        self._ksp = ksp
        self._outer = outer
        self._held_back = held_back

    @contextmanager
    def _as_the_ksp_has_it(self) -> Iterator[None]:
        if self._held_back is None:
            yield
            return
        x = self._ksp.getSolution()
        whole = x.copy()
        x.axpy(-1, self._held_back)
        try:
            yield
        finally:
            whole.copy(x)
            whole.destroy()

    def show(self, norm: float) -> None:
        self._ksp.setIterationNumber(self.iterations.count)
        self._ksp.setResidualNorm(norm)
        self._ksp.logConvergenceHistory(norm)
        with self._as_the_ksp_has_it():
            self._ksp.monitor(self.iterations.count, norm)

    def test(self, norm: float) -> int:
        count = self.iterations.count
        if count and norm <= self.tolerance.target(self.size):  # More iterations could only run into rounding.
            count = max(count, ask("KSPGetMinimumIterations", self._ksp))
        self._ksp.setResidualNorm(norm)
        with self._as_the_ksp_has_it():
            reason = self._ksp.callConvergenceTest(count, norm)
        if reason == Reason.DIVERGED_DTOL and norm >= self._outer.dtol * self.size:
            return ITERATING  # A minimised residual does not diverge. It is that of a bad guess.
        return reason
