"""Edge elements with no coarser space: a short recurrence, with ILU(0) of the matrix and of that on the gradients."""

from dataclasses import replace

import numpy as np

from ...hooks import show
from ...linalg.execution import Block
from ...runtime import Viewer, event
from ...spectrum.scalings import by_diagonal
from ..recurrences import KrylovEngine
from ..route import Route, RouteContext, WorkBudget
from .levels import loss_side, subspace
from .smoother import Smoother

_LIFT = 0.1  # Of the diagonal, and as much again in the direction of the losses. ILU(0) is unstable without it.
_GRADIENT_WEIGHT = 0.6
_ITERATION_WORK = 9


class GradientRoute(Route):
    bounded = False
    iterates = True
    cost = _ITERATION_WORK

    def __init__(self, context: RouteContext) -> None:
        super().__init__(context)
        analysis = context.analysis
        gradient = context.original.known.spaces.gradient
        assert gradient is not None
        self._effort = context.effort
        execution = replace(context.execution, single=False)  # Single precision would lose the mass term of a gradient.
        self._gradients = subspace(context, gradient, "the discrete gradient")
        self._smoother = Smoother(self._gradients.matrix, np.ones(1), execution, lift=0j)
        scaling = by_diagonal(analysis.operator, analysis.symmetry)
        lift = _LIFT * (1 - 1j * loss_side(analysis.operator, analysis.symmetry, self._gradients))
        with event("FCIKernelSetUp"):
            self._engine = KrylovEngine(analysis.operator, scaling, lift, execution, self._correct)

    def _correct(self, residual: np.ndarray) -> np.ndarray:
        self._effort.smoothings += 1
        potential = self._smoother.apply(self._gradients.restrict(residual))
        return self._gradients.prolong(_GRADIENT_WEIGHT * potential)

    def apply(self, block: Block, budget: WorkBudget) -> str:
        with event("FCISmooth"):
            for f in block:
                self._engine.run(f, budget.norms(), budget.go_on)
        return self._engine.method

    def view(self, viewer: Viewer) -> None:
        method = f"method: {self._engine.method} with ILU(0), and ILU(0) on {self._gradients.matrix.size} gradients"
        show(viewer, [method, self._engine.execution.describe(self._engine.name)])
