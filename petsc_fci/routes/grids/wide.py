"""The wave route for a star of more than seven points with a PML."""

from dataclasses import replace

import numpy as np

from ...hooks import show
from ...linalg.execution import Block
from ...linalg.patch import Partition
from ...runtime import Viewer, event
from ...spectrum.analysis import Analysis
from ..route import Pace, Route, RouteContext, Unsuitable, WorkBudget
from ..stepping import FixedRows
from .line_coefficients import filtered_line
from .star import StarWave

_EVEN = 1e-6  # A star whose roughness is below this has the same weights throughout.
_COST = 0.1  # Of a step, in the units of `Engine`.
_FLOPS = 2  # For each entry.


def suits_wide_star(analysis: Analysis) -> bool:
    star = analysis.star
    return star is not None and star.reach > 1 and star.roughness < _EVEN


class WideStarWave(Route):
    """The transpose goes by way of the symmetriser."""

    bounded = False
    cost = _COST
    pace = Pace(longest=3)

    def __init__(self, context: RouteContext) -> None:
        super().__init__(context)
        analysis = context.original
        self._matrix = matrix = analysis.matrix
        star = analysis.star
        assert star is not None
        self._after = context.symmetriser()
        lines = [line and filtered_line(line) for line in star.lines]
        if any(line is None and given is not None for line, given in zip(lines, star.lines, strict=True)):
            raise Unsuitable("filters cannot take the place of this PML")
        with event("FCIKernelSetUp"):
            terms = star.terms(matrix, analysis.left, analysis.free)
            if terms is None:
                raise Unsuitable("some couplings do not follow the stretching of the PML")
            self._fixed = FixedRows(analysis, analysis.free)
            terms.mass[self._fixed.rows] = np.nan
            partition = Partition.of(matrix, star.stencil)
            self._engine = StarWave(partition, lines, terms.mass, context.execution)
        if not self._engine.theta:
            raise Unsuitable("the rows show no waves")
        self._before = terms.before if self._after is None else terms.before / self._after
        self._execution = replace(context.execution, single=True, threads=self._engine.threads)

    def apply(self, block: Block, budget: WorkBudget) -> str:
        with event("FCIShifted"), event("FCIPolynomial"):
            for f in block:
                with self._fixed.solved(f):
                    f *= self._before
                    self._matrix.count(self._engine.run(f, budget.length), _FLOPS)
                    if self._after is not None:
                        f *= self._after
        return ""

    def view(self, viewer: Viewer) -> None:
        polynomial = f"polynomial: leapfrog, q = {self._engine.degree}, theta = {self._engine.theta:.4g}"
        show(viewer, [polynomial, self._execution.describe(self._engine.name)])
