"""The routes for one matrix, in the order to try them, and the one in use."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from .. import routes
from ..analysis.normalised import Analysis, Known, analyse
from ..engines.execution import Block
from ..hooks import show, warn
from ..linalg.matrix import Matrix, ProductCounter
from ..options_table import Settings, restored
from ..routes.contour.plan import is_asked_for
from ..routes.route import Mode, Pace, Route, Site, Unsuitable
from ..runtime import Mat, PETSc, Viewer, event
from .standing import Standing


@dataclass
class Statistics:
    """Totals over the life of a preconditioner."""

    counter: ProductCounter = field(default_factory=ProductCounter)
    residual_counter: ProductCounter = field(default_factory=ProductCounter)
    setups: int = 0
    setup_products: int = 0
    setup_seconds: float = 0.0
    applications: int = 0
    history: list[tuple[float, float, int]] = field(default_factory=list)  # Of the latest solve.
    rates: dict[str, float] = field(default_factory=dict)  # Those of the routes, for the next matrix.

    @property
    def products(self) -> int:
        """Those of the routes' applications."""
        return self.counter.products - self.setup_products

    def note(self, residual: float) -> None:
        self.history.append((residual, perf_counter(), self.counter.products + self.residual_counter.products))


class Ladder:
    """An analysis, and its routes. Only the one in use is built, for the latest mode, since its data is large."""

    def __init__(
        self, matrix: Matrix, settings: Settings, statistics: Statistics, laplacian: Mat | None, tab_level: int
    ) -> None:
        self.matrix, self.settings, self.statistics = matrix, settings, statistics
        self._laplacian, self.tab_level = laplacian, tab_level
        self._cautious, self.mode = False, Mode()
        self._built: dict[bool, Route] = {}  # By whether it is for the transpose.
        self._standings: dict[tuple[bool, bool], Standing] = {}
        self.tried: list[str] = []
        self.used = self._latest = False
        self._analyse()

    @contextmanager
    def _setting_up(self) -> Iterator[None]:
        statistics, start, products = self.statistics, perf_counter(), self.statistics.counter.products
        with event("FCISetUp"), restored(self.settings.children):
            yield
        statistics.setup_seconds += perf_counter() - start
        statistics.setup_products += statistics.counter.products - products

    def _analyse(self) -> None:
        settings = self.settings
        with self._setting_up():
            known = Known(
                settings["scaling"], settings["scale"], settings["rho1"], settings["rho2"], is_asked_for(settings)
            )
            self.analysis = analyse(self.matrix, known, settings.prefix, self._cautious)
            self.offers = routes.offers(self.analysis, settings)
        self._checked = self.analysis.proven
        self._standings.clear()

    def facing(self, transposed: bool) -> Analysis:
        return self.analysis.transposed() if transposed else self.analysis

    def standing(self, transposed: bool) -> Standing:
        """Return the standing for the latest mode. A fixed map and its transpose share one."""
        flexible = self.mode.flexible
        key = flexible, flexible and self.facing(transposed).flipped
        if key not in self._standings:
            offers = [offer for offer in self.offers if flexible or not offer.varies]
            self._standings[key] = Standing(offers, self.statistics.rates if key == (True, False) else {})
        return self._standings[key]

    def route(self, mode: Mode, transposed: bool = False) -> Route:
        """Return the route in use, and build it if need be."""
        if mode != self.mode:
            self.discard()
            self.mode = mode
        analysis, standing = self.facing(transposed), self.standing(transposed)
        while analysis.flipped not in self._built:
            twins = (
                analysis.flipped and not standing.current.varies and standing.current is self.standing(False).current
            )
            site = Site(
                analysis,
                self.settings,
                mode,
                self._laplacian,
                self.tab_level,
                self.route(mode) if twins else None,
                self.analysis,
            )
            try:
                with self._setting_up():
                    self._built[analysis.flipped] = standing.current.build(site)
            except Unsuitable:
                standing.leave(None)
            self.analysis.operator.spare.clear()
        self._latest = transposed
        return self._built[analysis.flipped]

    def apply(self, fs: Block, ys: Block, mode: Mode, transposed: bool, pace: Pace) -> bool:
        """Approximate ``A^-1 f`` for each finite ``f``. Return False if the route grew, which it must not."""
        route, analysis, ranks = self.route(mode, transposed), self.facing(transposed), self.matrix.ranks
        products = self.statistics.counter.products
        with event("FCIApply"):
            sizes = [ranks.largest(np.multiply(f, analysis.left, out=y)) for f, y in zip(fs, ys, strict=True)]
            remark = route.apply(ys, pace)
            stable = all(ranks.largest(y) / route.gain <= 30 * size for y, size in zip(ys, sizes, strict=True))
            for f, y in zip(fs, ys, strict=True):
                if analysis.right.shape != (1,) or analysis.right[0] != 1:
                    y *= analysis.right
                self.pin(f, y, transposed)
            if stable and route.bounded and not self._checked and len(route.contour.nodes) == 1:
                misfit = analysis.left * (fs[0] - self.matrix.times(ys[0], analysis.flipped))
                stable, self._checked = ranks.largest(misfit) <= 30 * sizes[0], True
        self.used = True
        self.statistics.applications += 1
        line = f"{route.name} route, {self.statistics.counter.products - products} products"
        self.monitor(f"FCI {self.statistics.applications}: {line}{', ' * bool(remark)}{remark}")
        return stable

    def pin(self, f: np.ndarray, y: np.ndarray, transposed: bool) -> None:
        """Solve penalty rows exactly: their unknowns are far below a route's rounding error, but they count."""
        if self.analysis.penalties is not None:
            rows, pivots = self.analysis.penalties
            y[rows] = 0
            y[rows] = (f[rows] - self.matrix.times(y, self.facing(transposed).flipped)[rows]) / pivots

    def monitor(self, text: str) -> None:
        if self.settings["monitor"]:
            PETSc.Sys.Print(f"{'  ' * self.tab_level}  {text}", comm=self.matrix.ranks.comm)

    def widen(self, transposed: bool) -> bool:
        """Answer a route that grew with wider bounds. Return False if they are not to blame."""
        if self._cautious or not self.route(self.mode, transposed).bounded:
            return False
        warn(self.matrix.ranks.comm, "the polynomial grew, so the bounds were too tight; estimating them again")
        self.discard()
        self._cautious = True
        self._analyse()
        return True

    def leave(self, transposed: bool, why: str, rate: float | None = None) -> bool:
        """Leave the route in use, which has this rate or has failed. Return False, and start over, if none is left."""
        note = f"{self.route(self.mode, transposed).name} ({why})"
        self.tried += [note] * (note not in self.tried)
        self.discard()
        if not (left := self.standing(transposed).leave(rate)):
            self._standings.clear()
        return left

    def view(self, viewer: Viewer) -> None:
        route, offer = self.route(self.mode, self._latest), self.standing(self._latest).current
        left = [f"routes left behind: {', '.join(self.tried)}"] if self.tried else []
        show(viewer, [*self.analysis.describe(), f"route: {route.name}, because {offer.reason}", *left])
        route.view(viewer)

    def discard(self) -> None:
        """Free the routes that are built."""
        while self._built:
            self._built.popitem()[1].destroy()
