"""How FCI's own solve is counted in iterations, who is told of each, and the tolerance at which it is over.

At first every application of a route is one iteration. Hosts set their limit for one that takes thousands of times
less work than a hard solve, so later iterations grow, and fifty are enough for any solve that makes progress.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..options_table import Settings
from ..runtime import KSP, PETSc, Vec, ask
from ..solve.iteration import Progress
from .outer_ksp import FEW_ITERATIONS, OuterKSP

_PLAIN_ITERATIONS = 20  # They take one application each, if the limit leaves room for the growing ones.
_GROWING_ITERATIONS = 30
_GROWTH = 1.3  # Of the products so far, in one iteration.

# Products in an iteration. A route that iterates by itself is interrupted to report.
_PLAIN_STINT = 50
_LEAST_STINT = 200
_LONGEST_STINT = 50_000

Reason = PETSc.KSP.ConvergedReason
ITERATING = 0

_BARE_RTOL = 1e-8  # For a PCApply with no KSP and no option.
_MARGIN = 0.02  # An iteration around the solves magnifies their errors.
_FULL_RTOL = 1e-14  # As much as a factorisation gives.


class IterationCounter:
    """Counts up to ``limit``, from the routes' running total of ``products``.

    With ``each_application``, as under a flexible KSP, no application of a polynomial goes uncounted. A limit of a few
    iterations is meant for a smoother, and says nothing of a solve: that then counts as one iteration.
    """

    def __init__(self, limit: float, products: int, each_application: bool = False) -> None:
        self.count = 0
        self.limit = limit
        self._each_application = each_application
        self._plain = min(_PLAIN_ITERATIONS, limit - _GROWING_ITERATIONS)
        self._first = products
        self._latest = products

    @classmethod
    def unlimited(cls, products: int) -> "IterationCounter":
        return cls(math.inf, products)

    @property
    def spent(self) -> bool:
        return self.count >= self.limit >= FEW_ITERATIONS

    def is_due(self, progress: Progress) -> bool:
        """Return whether an iteration ends here."""
        if progress.converged:
            return True
        if self.limit < FEW_ITERATIONS:
            return False
        between_applications = progress.solutions is not None
        done = progress.products - self._latest
        is_whole = self._each_application and not (progress.brief and done < _LEAST_STINT)
        if between_applications and (is_whole or self.count < self._plain):
            return True
        return done >= self._stint()

    def _stint(self) -> float:
        if self.count < self._plain:
            return _PLAIN_STINT
        return min(max((_GROWTH - 1) * (self._latest - self._first), _LEAST_STINT), _LONGEST_STINT)

    def advance(self, products: int) -> None:
        self.count += 1
        self._latest = products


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
            count = max(count, self._first_decisive_iteration())
        self._ksp.setResidualNorm(norm)
        with self._as_the_ksp_has_it():
            reason = self._ksp.callConvergenceTest(count, norm)
        if reason == Reason.DIVERGED_DTOL and norm >= self._outer.dtol * self.size:
            return ITERATING  # A minimised residual does not diverge. It is that of a bad guess.
        return reason

    def _first_decisive_iteration(self) -> int:
        """Return an iteration from which the test is sure to decide. PETSc's own waits for two options."""
        if not self._outer.own_test:
            return self._outer.limit - 1  # At the limit itself, it may give that as its reason.
        unchecked = PETSc.Options(self._outer.prefix).getInt("ksp_check_norm_iteration", -1)  # It has no getter.
        return max(ask("KSPGetMinimumIterations", self._ksp), unchecked + 1)


def tolerance_in_iteration(rtol: float) -> Tolerance:
    """Return the tolerance inside an iteration to ``rtol``, which applies the PC to vectors of any scale."""
    return Tolerance(max(_MARGIN * rtol, _FULL_RTOL), rtol_at_rounding=max(rtol, _BARE_RTOL))


def tolerance_under(outer: OuterKSP) -> Tolerance:
    """Return the tolerance of an application that is a solve of its own, under a KSP."""
    if outer.iterative:
        return tolerance_in_iteration(outer.rtol)
    return Tolerance(outer.rtol, outer.atol, inverse_iteration=outer.is_spectral_transform)


def tolerance_of_bare_application(settings: Settings) -> Tolerance:
    """Return the tolerance of a ``PCApply`` that is to be a solve, and has no KSP."""
    with settings.in_force():
        options = PETSc.Options(settings.prefix)
        return Tolerance(settings["rtol"] or options.getReal("ksp_rtol", _BARE_RTOL), options.getReal("ksp_atol", 0.0))


UNKNOWN = Tolerance(_FULL_RTOL, rtol_at_rounding=_BARE_RTOL)  # For a KSP that cannot be seen: whatever it has asked.
