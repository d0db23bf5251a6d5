"""The routes for one matrix in one mode: building the one in use, applying it, and changing it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import FCIError, OutOfMemory, discard
from ..hooks import show, warn
from ..linalg.execution import Block
from ..routes import ROUTE_KEYS
from ..routes.route import Candidate, Miscounted, Route, RouteContext, RouteMode, Unsuitable, WorkBudget
from ..runtime import PETSc, Viewer, event
from ..spectrum.analysis import Analysis
from ..spectrum.operator import breaks_theory
from .choice import Goal, Verdict
from .ranking import Lessons, RouteRanking
from .reuse import Reuse
from .shortlist import Identity, Shortlist, Study
from .statistics import Statistics

_GROWTH = 30  # Beyond what the bounds allow. An unstable polynomial exceeds this by orders of magnitude.


class Preconditioner:
    """An approximate inverse whose ``mode`` is fixed. Only the route in use is kept, since its data is large.

    Attributes
    ----------
    problem
        What the route in use is built on. Its bounds are as close as any route so far has needed.
    goal
        What the next route is chosen for.
    applied
        Whether any route has been applied yet.
    left_behind
        By the identity of a candidate, its name and why it was last left.
    """

    def __init__(self, study: Study, mode: RouteMode, statistics: Statistics, reuse: Reuse, lessons: Lessons) -> None:
        self.mode = mode
        self.statistics = statistics
        self.applied = False
        self.left_behind: dict[Identity, str] = {}
        self.goal = Goal()
        self._study = study
        with statistics.setting_up(), study.settings.in_force():
            self._shortlist = study.first_shortlist(mode)
        self.problem = self._shortlist.problem
        self._lessons = lessons
        self._factor_cache = reuse.factor_cache(mode)
        self._is_cautious = False
        self._are_bounds_confirmed = False
        self._transposed = False  # The direction of the latest use.
        # These three are by whether they are for a transpose that differs from the matrix.
        self._built: dict[bool, Route] = {}
        self._rankings: dict[bool, RouteRanking] = {}
        self._struck: dict[bool, dict[Identity, str]] = {False: {}, True: {}}

    def facing(self, transposed: bool) -> Analysis:
        """Return the analysis for one direction."""
        return self.problem.analysis.transposed() if transposed else self.problem.analysis

    @property
    def routes(self) -> list[Route]:
        """The routes that are built."""
        return list(self._built.values())

    def is_built(self, transposed: bool) -> bool:
        return self.facing(transposed).flipped in self._built

    @property
    def latest_candidate(self) -> Candidate:
        return self.ranking(self._transposed).current

    def _is_ranked_apart(self, transposed: bool) -> bool:
        """A fixed map and its transpose have to be on one route."""
        return self.mode.flexible and self.facing(transposed).flipped

    def ranking(self, transposed: bool) -> RouteRanking:
        apart = self._is_ranked_apart(transposed)
        if apart not in self._rankings:
            lessons = self._lessons
            if apart:  # A transpose starts from the forward winner, and may find another.
                lessons = Lessons(dict(lessons.rates), lessons.winner)
            if self._shortlist.is_brief and self._struck[apart]:
                with self._setting_up():
                    self._relist(self._study.full)
            candidates = self._shortlist.usable(self.mode, self._struck[apart])
            self._rankings[apart] = RouteRanking(candidates, lessons, self.goal)
        return self._rankings[apart]

    @contextmanager
    def _setting_up(self) -> Iterator[None]:
        problem = self.problem
        with self.statistics.setting_up(), problem.settings.in_force(), problem.matrix.ranks.agreement():
            yield

    def route(self, transposed: bool = False) -> Route:
        """Return the route in use, and build it if need be."""
        while not self._build(transposed):
            self._rankings.clear()  # Each time fewer candidates are left, and none is an error.
        self._transposed = transposed
        return self._built[self.facing(transposed).flipped]

    def _relist(self, shortlist: Shortlist) -> None:
        self._shortlist = shortlist
        self.problem = shortlist.problem
        self._rankings.clear()

    def _build(self, transposed: bool) -> bool:
        """Build the current route, or the next that suits. Return False if the ranking runs out."""
        while not self.is_built(transposed):
            ranking = self.ranking(transposed)
            candidate = ranking.current
            try:
                self._build_candidate(candidate, transposed)
            except Miscounted as finding:
                discard(finding)
                with self._setting_up():
                    self._relist(Shortlist(self.problem))
            except (Unsuitable, OutOfMemory) as objection:
                # Ranks that have stopped at different places no longer know the same things.
                if isinstance(objection, OutOfMemory) and (ranking.alone or self.problem.matrix.ranks.size > 1):
                    raise
                self._struck[self._is_ranked_apart(transposed)][candidate.identity] = str(objection)
                discard(objection)
                if not ranking.leave(self.goal, rate=None):
                    return False
        return True

    def _build_candidate(self, candidate: Candidate, transposed: bool) -> None:
        if candidate.needs_bounds and not self.problem.analysis.is_close:
            self._discard_routes()  # One for the other direction has the scale of the rough bounds.
            with self._setting_up():
                self.problem = self._study.closely_bounded
        context = self._context(candidate, transposed)
        try:
            with self._setting_up():
                self._built[context.analysis.flipped] = candidate.build(context)
        finally:
            self.problem.matrix.spare.clear()
            self._factor_cache.free_values()

    def _context(self, candidate: Candidate, transposed: bool) -> RouteContext:
        analysis = self.facing(transposed)
        is_twin = (
            analysis.flipped and not candidate.varies and candidate.identity == self.ranking(False).current.identity
        )
        forward = self.route() if is_twin else None
        effort = self.statistics.effort
        return RouteContext(self.problem, analysis, self.mode, effort, self._factor_cache, self.goal.solves, forward)

    def apply(self, fs: Block, ys: Block, transposed: bool, budget: WorkBudget) -> bool:
        """Approximate ``A^-1 f`` for each finite ``f``. Return False if the route grew, which it must not."""
        route = self.route(transposed)
        analysis = self.facing(transposed)
        matrix = analysis.matrix
        ranks = matrix.ranks
        statistics = self.statistics
        products = statistics.route_products

        with event("FCIApply"):
            for f, y in zip(fs, ys, strict=True):
                np.multiply(f, analysis.left, out=y)
            sizes = [ranks.largest(y) for y in ys]
            remark = route.apply(ys, budget)
            stable = all(ranks.largest(y) / route.gain <= _GROWTH * size for y, size in zip(ys, sizes, strict=True))

            for f, y in zip(fs, ys, strict=True):
                if analysis.right.shape != (1,) or analysis.right[0] != 1:
                    y *= analysis.right
                if analysis.penalties is not None:
                    analysis.penalties.solve(f, y, transposed)

            # Mild growth shows only in a residual, which the sum over several nodes need not reduce.
            has_one_node = route.contour is None or len(route.contour.nodes) == 1
            if stable and route.bounded and has_one_node and not (analysis.proven or self._are_bounds_confirmed):
                misfit = analysis.left * (fs[0] - matrix.times(ys[0], analysis.flipped))
                stable = ranks.largest(misfit) <= _GROWTH * sizes[0]
                self._are_bounds_confirmed = True

        self.applied = True
        statistics.route = self.latest_candidate.key
        statistics.applications += 1
        statistics.other_work += round(route.other_work) * len(ys)
        words = [f"{self.latest_candidate.key} route", f"{statistics.route_products - products} products", remark]
        self.print_monitor(f"FCI {statistics.applications}: {', '.join(filter(None, words))}")
        return stable

    def apply_stably(self, fs: Block, ys: Block, transposed: bool) -> bool:
        """Apply the route in use once, and replace it for as long as it grows. Return False if none is left."""
        while not self.apply(fs, ys, transposed, WorkBudget()):
            if not (self.widen_bounds(transposed) or self.leave(transposed, Verdict.GREW)):
                return False
        return True

    def print_monitor(self, text: str) -> None:
        """Print a line of ``-pc_fci_monitor``."""
        problem = self.problem
        if problem.settings["monitor"]:
            indent = "  " * (problem.supplies.tab_level + 1)
            PETSc.Sys.Print(indent + text, comm=problem.matrix.ranks.comm)

    def widen_bounds(self, transposed: bool) -> bool:
        """Answer a route that grew with wider bounds. Return False if they are not to blame."""
        if self._is_cautious or not self.route(transposed).bounded:
            return False
        warn(self.problem.matrix.ranks.comm, "the polynomial grew, so the bounds were too tight; estimating them again")
        self._discard_routes()
        self._is_cautious = True
        with self._setting_up():
            self._relist(Shortlist(self._study.cautiously_bounded()))
        self._are_bounds_confirmed = False
        return True

    def leave(
        self, transposed: bool, verdict: Verdict, rate: float | None = None, successor: Candidate | None = None
    ) -> bool:
        """Change the route, to a ``successor`` if one is given. With a ``rate``, the old one may be taken up again.

        Return False, and start over, if none is left. Nothing can help where factors in double precision have failed.
        """
        ranking = self.ranking(transposed)
        is_last = any(route.is_exact for route in self.routes)
        is_stalled = verdict is Verdict.STALLED and not ranking.current.is_factorisation
        if self._built:
            self.left_behind[ranking.current.identity] = f"{ranking.current} ({verdict.value})"
        self._discard_routes()
        if not is_last and ranking.leave(self.goal, rate, successor, is_stalled) and self._build(transposed):
            chosen = self.ranking(transposed).current
            for other in self._rankings.values():  # One factorisation serves both directions.
                if chosen.is_factorisation and other.current is not chosen:
                    other.leave(self.goal, rate, chosen)
            return True
        self._rankings.clear()
        return False

    def describe_left_behind(self) -> str:
        return ", ".join(self.left_behind.values())

    def view(self, viewer: Viewer) -> None:
        """Print the analysis, the route and why the others were not taken. Nothing is built for it."""
        analysis = self.problem.analysis
        show(viewer, analysis.describe())
        if breaks_theory(analysis.obstacle) and not self._shortlist.is_brief:
            show(viewer, [f"outside the contour theory: {analysis.obstacle}"])
        route = self._built.get(self.facing(self._transposed).flipped)
        struck = self._struck[self._is_ranked_apart(self._transposed)]
        left = [f"routes left behind: {self.describe_left_behind()}"] if self.left_behind else []
        if left and route is None:
            show(viewer, ["route: none is left", *left])
            return
        try:
            current = self.latest_candidate
        except FCIError as error:  # The solve to come may allow more than a fixed map.
            show(viewer, [f"route: none so far, because {error}"])
            return

        show(viewer, [f"route: {current.key}, because {current.reason}", *left])
        tried = {current.key, *(key for key, _ in self.left_behind)}
        for key in ROUTE_KEYS:
            if key not in tried:
                show(viewer, [f"not taken: {key}, because {self._shortlist.objection(key, self.mode, struck)}"])
        if route is None:
            show(viewer, ["the route is built when it is first needed"])
        else:
            route.view(viewer)

    def _discard_routes(self) -> None:
        if self._built:
            self.destroy()
            self._factor_cache.free_values()

    def destroy(self) -> None:
        """Free the routes. Any factors stay in the cache for the next matrix."""
        while self._built:
            self._built.popitem()[1].destroy()
