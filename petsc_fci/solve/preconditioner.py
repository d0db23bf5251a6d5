"""The route for one matrix, in one mode and one direction: building it and applying it."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import FCIError, OutOfMemory, discard
from ..hooks import show, warn
from ..linalg.execution import Block
from ..linalg.factors import SymbolicFactorCache
from ..linalg.threads import allowing
from ..routes.route import Candidate, Route, RouteContext, RouteMode, Underestimated, Unsuitable, WorkBudget
from ..runtime import PETSc, Viewer, event
from ..spectrum.analysis import Analysis
from ..spectrum.operator import breaks_theory
from .policy import RoutePolicy, Verdict
from .shortlist import Shortlist, Study
from .statistics import Statistics

_MAX_GROWTH_OVER_BOUND = 30  # An unstable polynomial exceeds this by orders of magnitude.


class Preconditioner:
    """An approximate inverse that follows its ``policy``. Only the route in use is kept, since its data is large.

    That of a transpose is made by the ``forward`` one. It shares that one's factors, and starts again whenever that
    one's route changes.

    Attributes
    ----------
    problem
        What the route in use is built on.
    built
        That route, if it has been built.
    """

    def __init__(
        self,
        study: Study,
        mode: RouteMode,
        statistics: Statistics,
        factor_cache: SymbolicFactorCache,
        policy: RoutePolicy,
        forward: "Preconditioner | None" = None,
    ) -> None:
        self.statistics = statistics
        self.policy = policy
        self.problem = policy.problem
        self.built: Route | None = None
        self._study = study
        self._mode = mode
        self._factor_cache = factor_cache
        self._forward: Preconditioner | None = forward and weakref.proxy(forward)
        self._transpose: Preconditioner | None = None
        self._built_for: Candidate | None = None
        self._has_been_applied = False
        self._is_cautious = False
        self._are_bounds_confirmed = False

    def transposed(self) -> "Preconditioner":
        """Return the preconditioner of the transpose, which is this one if the matrix is symmetric."""
        if self.problem.analysis.operator.symmetric:
            return self
        if self._transpose is None:
            policy = self.policy.for_transpose()
            self._transpose = Preconditioner(self._study, self._mode, self.statistics, self._factor_cache, policy, self)
        return self._transpose

    @property
    def analysis(self) -> Analysis:
        """That of the matrix which it inverts."""
        return self.problem.analysis if self._forward is None else self.problem.analysis.transposed()

    @property
    def applied(self) -> bool:
        """Whether it has been applied, in either direction."""
        return self._has_been_applied if self._forward is None else self._forward.applied

    def record_application(self) -> None:
        self._has_been_applied = True

    @contextmanager
    def _setting_up(self) -> Iterator[None]:
        problem = self.problem
        threads = allowing(problem.settings["threads"])
        with self.statistics.setting_up(), problem.settings.in_force(), threads, problem.matrix.ranks.agreement():
            yield

    def route(self) -> Route:
        """Return the policy's route, and build it if need be."""
        while not self.build():
            pass  # The policy has started over. Each time fewer candidates are left, and none is an error.
        assert self.built is not None
        return self.built

    def build(self) -> bool:
        """Build the policy's route, or the next that suits. Return False if the policy runs out of routes."""
        policy = self.policy
        while self.built is None or self._built_for is not policy.current:
            self.discard()
            try:
                self._build_current()
            except Underestimated as finding:
                self.problem.structure.pattern.record_symbolic(finding.dissection)
                discard(finding)
                with self._setting_up():
                    policy.relist(Shortlist(policy.problem))
            except (Unsuitable, OutOfMemory) as objection:
                # Ranks that have stopped at different places no longer know the same things.
                is_final = len(policy.shortlist.candidates) == 1 or self.problem.matrix.ranks.size > 1
                if isinstance(objection, OutOfMemory) and is_final:
                    raise
                text, advice = str(objection), objection.advice if isinstance(objection, Unsuitable) else ""
                discard(objection)
                if not policy.strike(text, advice):
                    return False
        return True

    def _build_current(self) -> None:
        twin = self._twin()
        candidate = self.policy.current
        effort = self.statistics.effort
        try:
            with self._setting_up(), self.problem.matrix.sharing_copies():
                self.problem = self.policy.problem if twin is None else twin.problem
                if candidate.needs_bounds and not self.problem.analysis.is_close:
                    self.problem = self._study.closely_bounded
                forward = None if twin is None else twin.built
                goal = self.policy.solves, self.policy.asked_digits
                context = RouteContext(
                    self.problem, self.analysis, self._mode, effort, self._factor_cache, *goal, forward
                )
                self.built = candidate.build(context)
        finally:
            self._factor_cache.free_values()
        self._built_for = candidate
        self.policy.record_build()

    def _twin(self) -> "Preconditioner | None":
        """For a transpose, build and return the forward preconditioner if the two routes are exact transposes.

        One factorisation serves both directions, whichever has asked for it.
        """
        forward = self._forward
        if forward is None:
            return None
        theirs = forward.policy
        if self.policy.current.is_factorisation:
            theirs.adopt(self.policy.current)
            forward.route()  # If it cannot be built in that precision, it may be in the other.
        if forward.built is not None and theirs.current.is_factorisation:
            self.policy.adopt(theirs.current)
        if self.policy.current.identity == theirs.current.identity and not theirs.current.varies:
            forward.route()
        is_twin = self.policy.current.identity == theirs.current.identity and not theirs.current.varies
        return forward if is_twin else None

    def apply(self, fs: Block, ys: Block, budget: WorkBudget) -> bool:
        """Approximate ``A^-1 f`` for each finite ``f``. Return False if the route grew, which it must not."""
        route = self.route()
        analysis = self.analysis
        matrix = analysis.matrix
        ranks = matrix.ranks
        statistics = self.statistics
        products = statistics.route_products

        with event("FCIApply"):
            for f, y in zip(fs, ys, strict=True):
                np.multiply(f, analysis.left, out=y)
            limits = [_MAX_GROWTH_OVER_BOUND * ranks.largest(y) for y in ys]
            remark = route.apply(ys, budget)
            stable = all(ranks.largest(y) / route.growth_bound <= limit for y, limit in zip(ys, limits, strict=True))

            for f, y in zip(fs, ys, strict=True):
                if analysis.right.shape != (1,) or analysis.right[0] != 1:
                    y *= analysis.right
                if analysis.penalties is not None:
                    analysis.penalties.solve(f, y, analysis.flipped)

            # Mild growth shows only in a residual, which the sum over several nodes need not reduce.
            has_one_node = route.contour is None or len(route.contour.nodes) == 1
            if stable and route.bounded and has_one_node and not (analysis.proven or self._are_bounds_confirmed):
                misfit = analysis.left * (fs[0] - matrix.times(ys[0], analysis.flipped))
                stable = ranks.largest(misfit) <= limits[0]
                self._are_bounds_confirmed = True

        (self._forward or self).record_application()
        statistics.record_application(self.policy.current.key, round(route.other_work) * len(ys))
        words = [f"{statistics.route} route", f"{statistics.route_products - products} products", remark]
        self.print_monitor(f"FCI {statistics.applications}: {', '.join(filter(None, words))}")
        return stable

    def apply_stably(self, fs: Block, ys: Block) -> bool:
        """Apply the route in use once, and replace it for as long as it grows. Return False if none is left."""
        while not self.apply(fs, ys, WorkBudget()):
            if not (self.widen_bounds() or (self.policy.leave(Verdict.GREW) and self.build())):
                self.discard()
                return False
        return True

    def print_monitor(self, text: str) -> None:
        """Print a line of ``-pc_fci_monitor``."""
        problem = self.problem
        if problem.settings["monitor"]:
            indent = "  " * (problem.supplies.tab_level + 1)
            PETSc.Sys.Print(indent + text, comm=problem.matrix.ranks.comm)

    def widen_bounds(self) -> bool:
        """Answer a route that grew with wider bounds. Return False if they are not to blame."""
        if self._is_cautious or not self.route().bounded:
            return False
        warn(self.problem.matrix.ranks.comm, "the polynomial grew, so the bounds were too tight; estimating them again")
        self.discard()
        self._is_cautious = True
        with self._setting_up():
            shortlist = Shortlist(self._study.cautiously_bounded())
        self.policy.relist(shortlist)
        if self._forward is not None:  # This route may be made from that one.
            self._forward.policy.relist(shortlist)
        self._are_bounds_confirmed = False
        return True

    def state(self) -> dict[str, Any]:
        """Return the bounds and the contour, as ``getStatistics`` gives them."""
        state: dict[str, Any] = {}
        if not self.policy.shortlist.is_brief:
            state |= {"rho1": self.problem.analysis.box.width, "rho2": self.problem.analysis.rho2}
        if self.built is not None and (contour := self.built.contour) is not None:
            state["form"] = "doubled" if contour.doubled else "direct"
            state |= {"nodes": contour.nodes.tolist(), "weights": contour.weights.tolist()}
            state["polynomials"] = self.built.polynomials()
        return state

    def view(self, viewer: Viewer) -> None:
        """Print the analysis, the route and why the others were not taken. Nothing is built for it."""
        analysis = self.problem.analysis
        show(viewer, analysis.describe())
        if breaks_theory(analysis.obstacle) and not self.policy.shortlist.is_brief:
            show(viewer, [f"outside the contour theory: {analysis.obstacle}"])
        if self.policy.left_behind and self.built is None:
            show(viewer, ["route: none is left", f"routes left behind: {self.policy.describe_left_behind()}"])
            return
        try:
            show(viewer, self.policy.describe())
        except FCIError as error:  # The solve to come may allow more than a fixed map.
            show(viewer, [f"route: none so far, because {error}"])
            return
        if self.built is None:
            show(viewer, ["the route is built when it is first needed"])
        else:
            self.built.view(viewer)

    def discard(self) -> None:
        """Free the route and its factors."""
        if self.built is not None:
            self.destroy()
            self._factor_cache.free_values()

    def destroy(self) -> None:
        """Free the route, and that of the transpose. Any factors stay in the cache for the next matrix."""
        if self._transpose is not None:
            self._transpose.destroy()
        route, self.built = self.built, None
        if route is not None:
            route.destroy()
