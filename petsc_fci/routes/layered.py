"""The wave route for a grid with a PML, in its filtered or its viscous form."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..analysis.layers import without_layers
from ..analysis.normalised import Analysis
from ..engines.absorbing import create_filters, viscous_bands
from ..engines.execution import Block, Execution
from ..engines.stencil import Bands, StencilWave
from ..hooks import show
from ..kernels.simd import vector_width
from ..numerics.leapfrog import Leapfrog, drive
from ..options_table import Settings
from ..polynomials.tuning import crossing_steps
from ..runtime import Viewer, event
from .route import Offer, Pace, Route, Site, Unsuitable

Form = tuple[StencilWave, float, np.ndarray]  # The engine, its frequency, and the factors of the operator's rows.


def _filtered(analysis: Analysis, execution: Execution) -> Form:
    operator, layers = analysis.operator, analysis.layers
    assert operator.stencil is not None and layers is not None
    if (found := without_layers(operator.matrix, operator.stencil, layers)) is None:
        raise Unsuitable
    plain, factors, box = found
    leapfrog = Leapfrog.on(box)
    bands = Bands.store(plain, leapfrog.recurrence(plain.damping), execution.real)
    if bands is None or bands.stencil.is_complex:
        raise Unsuitable
    filters = create_filters(bands, layers, leapfrog.theta, len(vector_width(execution.real)))
    return (
        StencilWave(operator, bands, leapfrog.theta, leapfrog.mass, execution, True, filters),
        leapfrog.theta,
        factors / operator.left,
    )


def _viscous(analysis: Analysis, execution: Execution) -> Form:
    unturned = replace(analysis.operator, left=np.abs(analysis.operator.left) + 0j)  # So that neighbours share a phase.
    if (found := viscous_bands(unturned, execution.real)) is None:
        raise Unsuitable
    bands, theta, factors = found
    return (
        StencilWave(analysis.operator, bands, theta, 1, execution, True),
        theta,
        factors * unturned.left / analysis.operator.left,
    )


class LayeredRoute(Route):
    """In time the operator is not quite that of the matrix, so the transpose goes by way of the symmetriser."""

    name, bounded = "wave", False

    @classmethod
    def offers(cls, analysis: Analysis, settings: Settings) -> Iterator[Offer]:
        if (
            analysis.obstacle
            and not analysis.lossy
            and settings["kernel"] == "auto"
            and analysis.operator.stencil is not None
        ):
            if analysis.layers is not None:
                yield Offer(
                    1,
                    "the stretching of the PML is known, and filters take its place",
                    partial(cls, _filtered),
                    varies=True,
                )
            yield Offer(3, "on a grid, a viscosity takes the place of the PML", partial(cls, _viscous), varies=True)

    def __init__(self, form: Callable[[Analysis, Execution], Form], site: Site) -> None:
        super().__init__(site)
        analysis, self._execution = site.original or site.analysis, site.execution
        self._after: np.ndarray | None = None
        if site.analysis.flipped and not analysis.symmetry.exact:
            raise Unsuitable
        with event("FCIKernelSetUp"):
            self._engine, self._theta, self._before = form(analysis, site.execution)
        if site.analysis.flipped:
            self._before, self._after = self._before / analysis.symmetry.factors, analysis.symmetry.factors
        self._degree = crossing_steps(analysis.operator, self._theta)
        self.cost = self._engine.cost
        self.gain = 300.0 * self._degree * (1e6 if site.analysis.flipped else 1)

    def apply(self, block: Block, pace: Pace) -> str:
        with event("FCIShifted"), event("FCIPolynomial"):
            for f in block:
                f *= self._before
                self._engine.run(drive(self._theta, self._degree, pace.length), [f])
                if self._after is not None:
                    f *= self._after
        return ""

    def view(self, viewer: Viewer) -> None:
        polynomial = f"polynomial: leapfrog, q = {self._degree}, theta = {self._theta:.4g}"
        show(viewer, [polynomial, self._execution.describe(self._engine.name)])

    def destroy(self) -> None:
        pass
