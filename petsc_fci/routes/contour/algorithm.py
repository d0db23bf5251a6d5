"""The contour route: Algorithm 1 of Liu, Xi, Saad and de Hoop."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from ...analysis.normalised import Analysis
from ...engines.execution import Block
from ...hooks import show, show_child
from ...options_table import Settings
from ...runtime import Viewer
from ..route import Offer, Pace, Route, Site
from .inner import InnerSolve
from .nodes import ShiftedSolves
from .plan import is_asked_for, make_plan


class ContourRoute(Route):
    name = "contour"

    def apply(self, block: Block, pace: Pace) -> str:
        if not (self._optimal or self._inner):  # Then it needs no residual, and a block shares the passes.
            self._shifted.integrate(block)
            for w in block if self._d != 1 else ():
                w *= self._d
            return f"d = {self._d:.4g}"
        return "; ".join([self._algorithm_1(f) for f in block])

    def _algorithm_1(self, f: np.ndarray) -> str:
        """Replace ``f`` by an approximation of ``A^-1 f``."""
        A, ranks = self._operator, self._operator.ranks

        # 1. The part outside the contour: w = sum over j of (sigma_j / z_j) (A - z_j)^-1 f.
        w = f.copy()
        self._shifted.integrate([w])
        if not ranks.largest(w) / self._shifted.gain <= ranks.largest(f):  # It grew, which the step would hide.
            f[:] = np.inf
            return "the shifted solves grew"

        # 2. The step d that minimises |f - d A w|.
        Aw, d = A.times(w), self._d
        if self._optimal and (size := ranks.norm(Aw)):
            d = ranks.dot(Aw, f) / size / size

        # 3. The part inside: a few iterations on A v = f - d A w.
        v, iterations = self._inner.solve(f - d * Aw) if self._inner else (0, 0)

        f[:] = d * w + v
        return f"d = {d:.4g}, inner solve {iterations} iterations"

    @classmethod
    def offers(cls, analysis: Analysis, settings: Settings) -> Iterator[Offer]:
        if is_asked_for(settings):
            yield Offer(0, "its options were given", cls, asked=True)

    def __init__(self, site: Site) -> None:
        settings, plan = site.settings, make_plan(site.analysis, site.settings)
        self.contour, self._d = plan.contour, plan.contour.fixed_step()
        several = len(plan.contour.nodes) > 1
        self._optimal = (
            settings["step"] == "optimal" if "step" in settings else site.mode.flexible and (several or plan.inner)
        )
        operator = site.analysis.operator
        self._operator = operator.frozen() if self._optimal or plan.inner or plan.foreign else operator
        forward = site.forward._shifted if isinstance(site.forward, ContourRoute) else None
        with ExitStack() as stack:
            self._shifted: ShiftedSolves = ShiftedSolves(site, self._operator, plan, forward, stack)
            self._inner = InnerSolve(site, self._operator, stack) if plan.inner else None
            self._cleanup = stack.pop_all()
        self.width, self.gain, self.bounded = self._shifted.width, self._shifted.gain, plan.kind != "arnoldi"
        step = f"{settings.flag('step')} optimal" if settings["step"] == "optimal" else ""
        self.nonlinear = step or self._shifted.nonlinear or (self._inner.nonlinear if self._inner else "")
        if self._optimal or self._inner:
            self.gain *= 1e3

    def view(self, viewer: Viewer) -> None:
        show(viewer, self.contour.describe())
        show(viewer, [f"step d: {'minimises the residual' if self._optimal else f'fixed at {self._d:.4g}'}"])
        for node in self._shifted.nodes:
            show_child(viewer, "shifted solver for z = " + ", ".join(f"{z:.4g}" for z in node.shifts), node.ksp)
        show_child(viewer, "inner solver", self._inner.ksp if self._inner else None)

    def destroy(self) -> None:
        self._cleanup.close()
