"""The routes for one matrix, and the one in use."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import FCIError
from ..hooks import show, warn
from ..linalg.matrix import Matrix
from ..options_table import Settings, restored
from ..routes import contour
from ..routes.registry import ROUTES
from ..routes.route import Candidate, Route, RouteContext, RouteMode, Supplies, Unsuitable
from ..runtime import Viewer
from ..spectrum.analysis import Analysis, analyse
from ..spectrum.bounds import Known
from ..spectrum.contours import Contour
from .choice import USUAL_DIGITS, Situation, Verdict, floor_repays
from .reuse import Demand, Experience
from .shortlist import RouteRanking, Shortlist, allowed_routes, may_need_bounds
from .statistics import Statistics

_ANALYSIS_WORK = 60  # A few passes over the entries.


class RouteSelector:
    """Analyses a matrix, and builds the route that the choice calls for.

    Only the route in use is kept, for the latest `mode`, since its data is large.

    Attributes
    ----------
    bounds_confirmed
        Whether the bounds are proven, or an application has borne them out.
    is_outdated
        Whether the host's matrix has changed since the analysis. No other route is then built.
    left_behind
        By the identity of a candidate, its name and why it was last left.
    """

    def __init__(
        self,
        matrix: Matrix,
        settings: Settings,
        statistics: Statistics,
        experience: Experience,
        supplies: Supplies,
    ) -> None:
        self.matrix = matrix
        self.settings = settings
        self.statistics = statistics
        self.tab_level = supplies.tab_level
        self.mode = RouteMode()
        self.applied = False
        self.is_outdated = False
        self.demand = Demand()
        self.left_behind: dict[tuple[str, str], str] = {}
        self._experience = experience
        self._supplies = supplies
        self._cautious = False
        self._built: dict[bool, Route] = {}  # By whether it is for a transpose that differs from the matrix.
        self._rankings: dict[tuple[bool, bool], RouteRanking] = {}
        self._transposed = False  # The direction of the latest use.
        experience.meet(matrix)
        self._analyse()

    @contextmanager
    def _setting_up(self) -> Iterator[None]:
        with self.statistics.setting_up(), restored(self.settings.children):
            yield

    def _analyse(self) -> None:
        settings = self.settings
        experience = self._experience
        with self._setting_up():
            known = Known(
                settings["scaling"],
                settings["scale"],
                settings["rho1"],
                settings["rho2"],
                contour=contour.KEY in allowed_routes(settings),
                slepc=settings["bounds"] == "slepc",
                needs_bounds=may_need_bounds(settings, self._supplies.spaces) and not experience.has_factors,
                spaces=self._supplies.spaces,
            )
            self.analysis = analyse(self.matrix, known, settings.prefix, self._cautious, experience.pattern)
            experience.pattern = self.analysis.pattern
            self._shortlist = Shortlist(self.analysis, settings, experience.setups)
        self.bounds_confirmed = self.analysis.proven
        self._rankings.clear()

    def facing(self, transposed: bool) -> Analysis:
        """Return the analysis for one direction."""
        return self.analysis.transposed() if transposed else self.analysis

    @property
    def contour(self) -> Contour:
        """That of the route in use. Most have shrunk theirs to the origin."""
        for route in self._built.values():
            return route.contour
        return Contour.unshifted(self.analysis.box)

    def set_mode(self, mode: RouteMode) -> None:
        if mode != self.mode:
            self.discard()
            self.mode = mode

    def ranking(self, transposed: bool) -> RouteRanking:
        """Return the ranking for the current mode. A fixed map and its transpose share one."""
        flexible = self.mode.flexible
        flipped = flexible and self.facing(transposed).flipped
        if (flexible, flipped) not in self._rankings:
            rates = self._experience.rates if flexible else {}
            if flipped:  # It starts from the forward winner, and may find another.
                rates = dict(rates)
            self._rankings[flexible, flipped] = RouteRanking(self._shortlist.usable(self.mode, flipped), rates)
        return self._rankings[flexible, flipped]

    def expect(self, solves: int, transposed: bool) -> None:
        """Prepare for some solves in a batch, and go to the floor if that repays itself."""
        self.demand.announce(solves, together=True)
        if self._floor_repays(transposed):
            self.leave(transposed, Verdict.DEARER)

    def _floor_repays(self, transposed: bool) -> bool:
        demand = self.demand
        floor = self._floor(transposed)
        if floor is None or demand.likely == 1 or self.is_outdated:
            return False
        work = demand.work_of_each(self.ranking(transposed).current, bool(self._built))
        return floor_repays(floor.prediction, work, demand.likely)

    def outlook(self, solves: int) -> tuple[Candidate, Candidate | None]:
        """Take in that some solves will come in turn. Return the route that they will start on, and any floor."""
        self.demand.announce(solves, together=False)
        floor = self._floor(transposed=False)
        if floor is not None and self._floor_repays(transposed=False):
            return floor, None
        return self.ranking(False).current, floor

    def record(self, solves: int, work: float, finished: bool) -> None:
        """Take in some solves, each of which has taken this work."""
        self.demand.record(solves, work)
        self._experience.has_factors = any(route.has_factors for route in self._built.values())
        if work and self.is_outdated:
            self._experience.renewal.record_outdated(solves, work, finished)
        elif work:
            self._experience.renewal.record_fresh(solves, work, self.setup_work)

    @property
    def setup_work(self) -> float:
        """What it would take to set up the route in use again, for other values."""
        prediction = self.ranking(self._transposed).current.prediction
        return _ANALYSIS_WORK + prediction.setup - prediction.once

    def outdate(self) -> None:
        """Take in that the host's matrix has changed."""
        self.is_outdated = True
        self.demand = Demand()
        self._experience.renewal.next_matrix()

    @property
    def has_solver(self) -> bool:
        """Whether a route is built for FCI's own solve."""
        return self.mode.flexible and bool(self._built)

    def lasts(self, transposed: bool | None = None) -> bool:
        """Return whether the route for a direction, or else the latest, is worth trying on a changed matrix."""
        route = self._built.get(self.facing(self._transposed if transposed is None else transposed).flipped)
        return route is not None and route.has_factors and not self._experience.renewal.is_due

    def _floor(self, transposed: bool) -> Candidate | None:
        return self.ranking(transposed).floor(USUAL_DIGITS * self.demand.likely)

    def situation(self, transposed: bool, spent: float) -> Situation:
        ranking = self.ranking(transposed)
        floor = self._floor(transposed)
        untried = ranking.next_untried()
        return Situation(
            extent=self.analysis.operator.extent,
            alone=ranking.alone,
            visits=ranking.visits,
            untried=untried.prediction if untried else None,
            best_other_rate=ranking.best_other_rate(),
            floor=self.demand.shared(floor.prediction) if floor else math.inf,
            on_floor=ranking.current.floor,
            spent=spent,
            trial=ranking.current.trial,
            renewal=self._experience.renewal.alternative(self.demand.announced) if self.is_outdated else None,
        )

    def route(self, transposed: bool = False) -> Route:
        """Return the route in use, and build it if need be."""
        while not self._build(transposed):
            self._rankings.clear()  # Each time the shortlist is shorter, and an empty one is an error.
        self._transposed = transposed
        return self._built[self.facing(transposed).flipped]

    def width(self, transposed: bool) -> int:
        """Return how many right-hand sides should share a pass over the matrix."""
        return self.route(self._transposed if self.is_outdated else transposed).width

    def _build(self, transposed: bool) -> bool:
        """Build the current route, or the next that suits. Return False if the ranking runs out."""
        flipped = self.facing(transposed).flipped
        ranking = self.ranking(transposed)
        while flipped not in self._built:
            candidate = ranking.current
            context = self._context(candidate, transposed)
            try:
                with self._setting_up():
                    self._built[flipped] = candidate.build(context)
            except Unsuitable as objection:
                self._shortlist.strike(candidate, flipped and self.mode.flexible, objection)
                if not ranking.leave_failed():
                    return False
            finally:
                self.analysis.operator.spare.clear()
                self._experience.shelf.clear()
        return True

    def _context(self, candidate: Candidate, transposed: bool) -> RouteContext:
        analysis = self.facing(transposed)
        twinned = analysis.flipped and not candidate.varies and candidate is self.ranking(False).current
        forward = self.route() if twinned else None
        effort = self.statistics.effort
        shelf = self._experience.shelf
        return RouteContext(analysis, self.analysis, self.settings, self.mode, self._supplies, effort, shelf, forward)

    def widen_bounds(self, transposed: bool) -> bool:
        """Answer a route that grew with wider bounds. Return False if they are not to blame."""
        if self._cautious or not self.route(transposed).bounded:
            return False
        warn(self.matrix.ranks.comm, "the polynomial grew, so the bounds were too tight; estimating them again")
        self.discard()
        self._cautious = True
        self._analyse()
        return True

    def leave(self, transposed: bool, verdict: Verdict, rate: float = 0.0) -> bool:
        """Change the route. A slow one is expected to keep ``rate``. Return False, and start over, if none is left."""
        ranking = self.ranking(transposed)
        if self._built:
            self.left_behind[ranking.current.identity] = f"{ranking.current} ({verdict.value})"
        self.discard()
        self.demand.latest_work = None
        floor = self._floor(transposed)
        if verdict is Verdict.DEARER and floor is not None:
            for direction in (False, True):  # One factorisation serves both.
                if (True, direction) in self._rankings:
                    self._rankings[True, direction].leave_for(floor)
            moved = True
        else:
            moved = ranking.leave_slow(rate) if verdict is Verdict.SLOW else ranking.leave_failed()
        if moved and self._build(transposed):
            return True
        self._rankings.clear()
        return False

    def describe_left_behind(self) -> str:
        return ", ".join(self.left_behind.values())

    def view(self, viewer: Viewer) -> None:
        """Print the analysis, the route and why the others were not taken."""
        show(viewer, self.analysis.describe())
        flipped = self.facing(self._transposed).flipped
        left = [f"routes left behind: {self.describe_left_behind()}"] if self.left_behind else []
        if left and flipped not in self._built:
            show(viewer, ["route: none is left", *left])
            return
        try:
            route = self.route(self._transposed)
        except FCIError as error:  # The solve to come may allow more than a fixed map.
            show(viewer, [f"route: none so far, because {error}"])
            return
        current = self.ranking(self._transposed).current
        show(viewer, [f"route: {current.key}, because {current.reason}", *left])
        tried = {current.key, *(key for key, _ in self.left_behind)}
        for key in ROUTES:
            if key not in tried:
                show(viewer, [f"not taken: {key}, because {self._shortlist.objection(key, self.mode, flipped)}"])
        route.view(viewer)

    def discard(self) -> None:
        """Free the routes that are built."""
        if self._built:
            self.retire()
            self._experience.shelf.clear()

    def retire(self) -> None:
        """Free them but for any factors, which stay on the shelf for the next matrix."""
        while self._built:
            self._built.popitem()[1].destroy()
