"""The wave route for a grid with a PML, in its filtered or its viscous form."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...hooks import show
from ...linalg.execution import Block, Execution
from ...linalg.simd import vector_width
from ...polynomials.leapfrog_coefficients import Leapfrog, drive
from ...polynomials.tuning import crossing_steps
from ...runtime import Viewer, event
from ...spectrum.analysis import Analysis
from ..route import Route, RouteContext, Unsuitable, WorkBudget
from .absorbing import create_filters, viscous_bands
from .layers import without_layers
from .wave import Bands, StencilWave

_GAIN_PER_STEP = 300.0  # Ten times that of plain leapfrog, since the rows of a layer are scaled on the way in.
_SYMMETRISER_GAIN = 1e6  # The factors that make a PML symmetric span orders of magnitude.


class _Form(NamedTuple):
    """An engine, its frequency, and the factors that turn the operator's rows into the engine's."""

    engine: StencilWave
    theta: float
    row_factors: np.ndarray


class _LayeredWave(Route):
    """In time the operator is not quite that of the matrix, so the transpose goes by way of the symmetriser."""

    bounded = False

    def __init__(self, context: RouteContext) -> None:
        super().__init__(context)
        analysis = context.original
        self._after = context.symmetriser()
        with event("FCIKernelSetUp"):
            self._engine, self._theta, self._before = self._create(analysis, context.execution)
        self._execution = replace(context.execution, threads=self._engine.threads)
        self._degree = crossing_steps(analysis.operator, self._theta)
        self.cost = self._engine.cost
        self.gain = _GAIN_PER_STEP * self._degree
        if self._after is not None:
            self._before = self._before / self._after
            self.gain *= _SYMMETRISER_GAIN

    @abstractmethod
    def _create(self, analysis: Analysis, execution: Execution) -> _Form: ...

    def apply(self, block: Block, budget: WorkBudget) -> str:
        with event("FCIShifted"), event("FCIPolynomial"):
            for f in block:
                f *= self._before
                self._engine.run(drive(self._theta, self._degree, budget.length), [f])
                if self._after is not None:
                    f *= self._after
        return ""

    def view(self, viewer: Viewer) -> None:
        polynomial = f"polynomial: leapfrog, q = {self._degree}, theta = {self._theta:.4g}"
        show(viewer, [polynomial, self._execution.describe(self._engine.name)])


class FilteredWave(_LayeredWave):
    def _create(self, analysis: Analysis, execution: Execution) -> _Form:
        operator = analysis.operator
        layers = analysis.layers
        assert operator.stencil is not None and layers is not None
        unstretched = without_layers(operator.matrix, operator.stencil, layers)
        if unstretched is None:
            raise Unsuitable("some couplings do not follow the stretching of the PML")
        plain, factors, box = unstretched
        leapfrog = Leapfrog.on(box)
        bands = Bands.store(plain, leapfrog.recurrence(plain.damping), execution.real)
        if bands is None or bands.stencil.is_complex:
            raise Unsuitable("without its PML the matrix is no real stencil")
        filters = create_filters(bands, layers, leapfrog.theta, len(vector_width(execution.real)))
        engine = StencilWave(operator, bands, leapfrog.theta, leapfrog.mass, execution, True, filters)
        return _Form(engine, leapfrog.theta, factors / operator.left)


class ViscousWave(_LayeredWave):
    def _create(self, analysis: Analysis, execution: Execution) -> _Form:
        operator = analysis.operator
        unturned = replace(operator, left=np.abs(operator.left) + 0j)  # So that neighbours share a phase.
        viscous = viscous_bands(unturned, execution.real)
        if viscous is None:
            raise Unsuitable("the rows show no stencil with a frequency that leapfrog can follow")
        bands, theta, factors = viscous
        engine = StencilWave(operator, bands, theta, 1, execution, True)
        return _Form(engine, theta, factors * unturned.left / operator.left)
