"""Algorithm 1 of Liu, Xi, Saad and de Hoop."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ...hooks import show, show_child
from ...linalg.execution import Block
from ...runtime import Viewer
from ...spectrum.rectangle import Contour
from ..polynomial import engines_for
from ..route import Route, RouteContext, WorkBudget
from .inner import InnerSolve
from .nodes import ShiftedSolves
from .plan import Plan, make_plan

_CORRECTION_GROWTH = 1e3  # The step and the inner solve invert the modes inside the contour, which no bound covers.


class ContourRoute(Route):
    contour: Contour

    def apply(self, block: Block, budget: WorkBudget) -> str:
        if self._optimal or self._inner:
            return "; ".join([self._algorithm_1(f) for f in block])
        self.shifted.integrate(block)  # With no need of a residual, a block shares the passes.
        if self._d != 1:
            for w in block:
                w *= self._d
        return f"d = {self._d:.4g}"

    def _algorithm_1(self, f: np.ndarray) -> str:
        """Replace ``f`` by an approximation of ``A^-1 f``."""
        ranks = self._ranks

        # 1. The part outside the contour: w = sum over j of (sigma_j / z_j) (A - z_j)^-1 f.
        w = f.copy()
        self.shifted.integrate([w])
        if not ranks.largest(w) / self.shifted.growth_bound <= ranks.largest(f):  # It grew, which the step would hide.
            f[:] = np.inf
            return "the shifted solves grew"

        # 2. The step d that minimises |f - d A w|.
        Aw = self._times(w)
        d = self._d
        if self._optimal:
            size = ranks.norm(Aw)
            d = ranks.dot(Aw, f) / size / size if size else d

        # 3. The part inside: a few iterations on A v = f - d A w.
        v, iterations = self._inner.solve(f - d * Aw) if self._inner else (0, 0)

        f[:] = d * w + v
        return f"d = {d:.4g}, inner solve {iterations} iterations"

    def __init__(self, context: RouteContext) -> None:
        plan = make_plan(context.analysis, engines_for(context.problem.structure), context.settings)
        self.contour = plan.contour
        self._d = plan.contour.fixed_step()
        self._optimal = _optimises_step(context, plan)
        operator = context.analysis.operator
        self._ranks = operator.ranks
        if plan.foreign or (self._optimal and not plan.inner):  # These read the entries at every application.
            operator = operator.frozen()
        forward = context.forward.shifted if isinstance(context.forward, ContourRoute) else None
        with ExitStack() as stack:
            self.shifted: ShiftedSolves = ShiftedSolves(context, operator, plan, forward, stack)
            self._inner = InnerSolve(context, operator, stack) if plan.inner else None
            self._cleanup = stack.pop_all()
        self._times = self._inner.times if self._inner else operator.times
        self.width = self.shifted.width
        self.bounded = plan.kind != "arnoldi"
        self.growth_bound = self.shifted.growth_bound
        if self._optimal or self._inner:
            self.growth_bound *= _CORRECTION_GROWTH
        self.nonlinear = self._nonlinear_option(context)

    def _nonlinear_option(self, context: RouteContext) -> str:
        if context.settings["step"] == "optimal":
            return f"{context.settings.flag('step')} optimal"
        if self.shifted.nonlinear or self._inner is None:
            return self.shifted.nonlinear
        return self._inner.nonlinear

    def view(self, viewer: Viewer) -> None:
        step = "minimises the residual" if self._optimal else f"fixed at {self._d:.4g}"
        show(viewer, [*self.contour.describe(), f"step d: {step}"])
        for node in self.shifted.nodes:
            shifts = ", ".join(f"{z:.4g}" for z in node.shifts)
            show_child(viewer, f"shifted solver for z = {shifts}", node.ksp)
        inner = self._inner
        show_child(viewer, inner.title if inner else "inner solver", inner.ksp if inner else None)

    def polynomials(self) -> list[dict[str, Any]]:
        by_shift = {shift: node.parameters() for node in self.shifted.nodes for shift in node.shifts}
        return [dict(by_shift[complex(z)]) for z in self.contour.nodes]

    def destroy(self) -> None:
        self._cleanup.close()


def _optimises_step(context: RouteContext, plan: Plan) -> bool:
    """A single shifted solve needs no step, since the outer solver scales it anyway."""
    if "step" in context.settings:
        return context.settings["step"] == "optimal"
    return context.mode.flexible and (len(plan.contour.nodes) > 1 or plan.inner)
