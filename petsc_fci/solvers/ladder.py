"""The routes for one matrix, in the order to try them, and the one in use."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from .. import routes
from ..hooks import show, warn
from ..operators.analysis import Analysis, Known, analyse
from ..operators.matrix import Matrix, Tally
from ..options_table import Settings, restored
from ..polynomials.execution import Block
from ..routes.plan import is_asked_for
from ..routes.route import Mode, Route, Site, Unsuitable
from ..runtime import Mat, PETSc, Viewer, event


@dataclass
class Statistics:
    """Totals over the life of a preconditioner."""

    tally: Tally = field(default_factory=Tally)
    residual_tally: Tally = field(default_factory=Tally)
    setups: int = 0
    setup_products: int = 0
    setup_seconds: float = 0.0
    applications: int = 0
    history: list[tuple[float, float, int]] = field(default_factory=list)  # Of the latest solve.

    def note(self, residual: float) -> None:
        self.history.append((residual, perf_counter(), self.tally.products + self.residual_tally.products))


class Ladder:
    """An analysis, and its routes. Only the one in use is built, for the latest mode, since its data is large."""

    def __init__(
        self, matrix: Matrix, settings: Settings, statistics: Statistics, laplacian: Mat | None, tab_level: int
    ) -> None:
        self.matrix, self.settings, self.statistics = matrix, settings, statistics
        self._laplacian, self.tab_level = laplacian, tab_level
        self._rung, self._cautious, self.mode = 0, False, Mode()
        self._built: dict[bool, Route] = {}  # By whether it is for the transpose.
        self.tried: list[str] = []
        self.used = False
        self._analyse()

    @contextmanager
    def _setting_up(self) -> Iterator[None]:
        statistics, start, products = self.statistics, perf_counter(), self.statistics.tally.products
        with event("FCISetUp"), restored(self.settings.children):
            yield
        statistics.setup_seconds += perf_counter() - start
        statistics.setup_products += statistics.tally.products - products

    def _analyse(self) -> None:
        settings = self.settings
        with self._setting_up():
            known = Known(
                settings["scaling"], settings["scale"], settings["rho1"], settings["rho2"], is_asked_for(settings)
            )
            self.analysis = analyse(self.matrix, known, settings.prefix, self._cautious)
            self.offers = routes.offers(self.analysis, settings)
        self._checked = self.analysis.proven

    def facing(self, transposed: bool) -> Analysis:
        return self.analysis.transposed() if transposed else self.analysis

    def route(self, mode: Mode, transposed: bool = False) -> Route:
        """Return the route in use, and build it if need be."""
        if mode != self.mode:
            self._discard()
            self.mode = mode
        analysis = self.facing(transposed)
        while analysis.flipped not in self._built:
            offer = self.offers[self._rung]
            if offer.varies and not mode.flexible:
                self._rung += 1
                continue
            forward = self.route(mode) if analysis.flipped and not offer.varies else None
            try:
                with self._setting_up():
                    site = Site(analysis, self.settings, mode, self._laplacian, self.tab_level, forward, self.analysis)
                    self._built[analysis.flipped] = offer.build(site)
            except Unsuitable:
                self._discard()
                self._rung += 1
        return self._built[analysis.flipped]

    def apply(self, fs: Block, ys: Block, mode: Mode, transposed: bool, length: float = 1) -> bool:
        """Approximate ``A^-1 f`` for each finite ``f``. Return False if the route grew, which it must not."""
        route, analysis, team = self.route(mode, transposed), self.facing(transposed), self.matrix.team
        products = self.statistics.tally.products
        with event("FCIApply"):
            sizes = [team.largest(np.multiply(f, analysis.left, out=y)) for f, y in zip(fs, ys, strict=True)]
            remark = route.apply(ys, length)
            stable = all(team.largest(y) / route.gain <= 30 * size for y, size in zip(ys, sizes, strict=True))
            for f, y in zip(fs, ys, strict=True):
                if analysis.right.shape != (1,) or analysis.right[0] != 1:
                    y *= analysis.right
                self.pin(f, y, transposed)
            if stable and route.bounded and not self._checked and len(route.contour.nodes) == 1:
                misfit = analysis.left * (fs[0] - self.matrix.times(ys[0], analysis.flipped))
                stable, self._checked = team.largest(misfit) <= 30 * sizes[0], True
        self.used = True
        self.statistics.applications += 1
        line = f"{route.name} route, {self.statistics.tally.products - products} products"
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
            PETSc.Sys.Print(f"{'  ' * self.tab_level}  {text}", comm=self.matrix.team.comm)

    def widen(self) -> bool:
        """Answer a route that grew with wider bounds. Return False if they are not to blame."""
        if self._cautious or not self.route(self.mode).bounded:
            return False
        warn(self.matrix.team.comm, "the polynomial grew, so the bounds were too tight; estimating them again")
        self._discard()
        self._cautious, self._rung = True, 0
        self._analyse()
        return True

    def advance(self, why: str) -> bool:
        """Leave the route in use for the next. Return False if none is left."""
        note = f"{self.route(self.mode).name} ({why})"
        self.tried += [note] * (note not in self.tried)
        if self._rung + 1 == len(self.offers):
            return False
        self._discard()
        self._rung += 1
        return True

    def start_over(self) -> None:
        """Go back to the first route, after none has worked."""
        self._discard()
        self._rung = 0

    def view(self, viewer: Viewer) -> None:
        route = self.route(self.mode)
        left = [f"routes left behind: {', '.join(self.tried)}"] if self.tried else []
        show(
            viewer, [*self.analysis.describe(), f"route: {route.name}, because {self.offers[self._rung].reason}", *left]
        )
        route.view(viewer)

    def _discard(self) -> None:
        while self._built:
            self._built.popitem()[1].destroy()

    def destroy(self) -> None:
        self._discard()
        self.matrix.destroy()
