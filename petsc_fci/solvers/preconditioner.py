"""The preconditioner for one matrix, and the safer versions of it to fall back on."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..operators.normalise import Known, normalise
from ..operators.scaled import Operator, Record, require_square
from ..options_table import Settings, restored
from ..runtime import Mat, Vec, event
from .application import Application, Mode
from .hooks import warn
from .plan import FACTORISATIONS, Plan, Wishes, factorised_plan, make_plan


class Preconditioner:
    """The normalised operator, the plan, and its application to the matrix and to its transpose."""

    def __init__(self, mat: Mat, settings: Settings, record: Record, laplacian: Mat | None, tab_level: int) -> None:
        require_square(mat)
        self._mat, self._settings, self.record = mat, settings, record
        self._laplacian, self._tab_level = laplacian, tab_level
        self._caution, self._effort, self._attempt, self._why = 0, 1, -1, ""
        self._used = False
        self.operator = Operator(mat, record)
        self._build()

    def _build(self) -> None:
        settings = self._settings
        self.operator.destroy()
        self.operator = Operator(self._mat, self.record)
        self._transposed: Application | None = None
        try:
            with event("FCISetUp"), restored(self._settings.children):
                known = Known(settings["scaling"], settings["scale"], settings["rho1"], settings["rho2"])
                known = replace(known, may_factorise=Wishes.read(settings).open, factorises=self._attempt >= 0)
                self.spectrum = normalise(self.operator, known, settings.prefix, self._caution)
                if self._attempt < 0:
                    self.plan: Plan = make_plan(self.operator, self.spectrum, settings)
                    self.plan = replace(self.plan, effort=self.plan.effort * self._effort)
                    if self.plan.reason:
                        self._attempt, self._why = 0, self.plan.reason
                else:
                    self.plan = factorised_plan(self.operator, self.spectrum, self._why, self._attempt)
                self.forward = self._application(None)
        except BaseException:
            self.destroy()
            raise
        self._tried = self.spectrum.proven or len(self.plan.nodes) > 1

    def _application(self, forward: Application | None) -> Application:
        parts = self.operator, self.spectrum, self.plan, self._settings, self._laplacian, self._tab_level
        return Application(*parts, forward)

    def destroy(self) -> None:
        self.operator.destroy()

    def application(self, transposed: bool) -> Application:
        if not transposed or self.operator.symmetric:
            return self.forward
        if self._transposed is None:
            with event("FCISetUp"), restored(self._settings.children):
                self._transposed = self._application(self.forward)
        return self._transposed

    def apply(self, fs: Sequence[Vec], ys: Sequence[Vec], mode: Mode, transposed: bool, may_change: bool) -> bool:
        """Apply the preconditioner to finite vectors, and return False if the polynomial grew.

        If the map ``may_change``, or has never been applied, a polynomial that grows is replaced first.
        """
        may_change |= not self._used
        while True:
            application = self.application(transposed)
            with event("FCIApply"), np.errstate(all="ignore"):
                stable = application.apply(fs, ys, mode) <= self._largest_gain()
                if stable and not self._tried and self.plan.kind != "arnoldi":
                    stable, self._tried = application.misfit(fs[0], ys[0]) <= 30, True
            self._used = True
            if stable or not may_change or not self.stabilise():
                return stable

    def _largest_gain(self) -> float:
        """Return well above what the shifted solves can magnify a vector by if the bounds hold."""
        gain = 0.0
        for node in self.forward.shifted.nodes:
            if node.brief.sweep is None or node.brief.sweep.kind in ("arnoldi", "born"):
                return 1e300
            gain += 30 * node.brief.sweep.degree * node.ksp.getTolerances()[3]
        return gain * max(1, float(np.abs(self.plan.factors).sum()), math.sqrt(self.spectrum.rho1) * self.plan.doubled)

    def stabilise(self) -> bool:
        """Answer a polynomial that grew: widen the bounds, then leave the theory. Return False if nothing is left."""
        if self._caution or self._attempt >= 0:
            return self._factorise("the polynomial grew")
        warn(self._mat.getComm(), "the polynomial grew, so the bounds were too tight; estimating them again")
        self._caution = 1
        self._build()
        return True

    def strengthen(self) -> bool:
        """Answer a stalled solve: lengthen the polynomial, then leave the theory. Return False if nothing is left."""
        if not self.plan.automatic:
            return False
        if self._attempt >= 0 or self._effort > 1:
            return self._factorise("the solve stalled")
        self._effort, self._caution = 6, 1
        self._build()
        return True

    def _factorise(self, why: str) -> bool:
        if self._attempt + 1 >= len(FACTORISATIONS) or not self.plan.automatic:
            return False
        self._attempt, self._why = self._attempt + 1, self._why or why
        self._build()
        return True

    def describe(self, mode: Mode) -> list[str]:
        """Return lines for a viewer."""
        spectrum, plan, forward = self.spectrum, self.plan, self.forward
        scaling = "each row by its size" if spectrum.findings.by_rows else f"by {spectrum.scale:.6g}"
        step = "minimises the residual" if forward.steps_optimally(mode) else f"fixed at {forward.fixed_step:.4g}"
        return [
            f"normalised {scaling}; spectrum in {spectrum.box}",
            f"rho1 = {spectrum.rho1:.6g} ({spectrum.sources[0]})",
            f"rho2 = {spectrum.rho2:.6g} ({spectrum.sources[1]})",
            *([f"outside the contour theory: {plan.reason}"] if plan.reason else []),
            f"form: {'doubled' if plan.doubled else 'direct'}",
            f"contour: {plan.contour}, nodes J = {len(plan.nodes)}",
            *(f"  z = {z:.4g}, sigma = {sigma:.4g}" for z, sigma in zip(plan.nodes, plan.weights, strict=True)),
            f"step d: {step}",
            f"map: {'may vary (flexible outer solver)' if mode.flexible else 'fixed and linear'}",
        ]
