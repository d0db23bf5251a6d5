"""The Krylov route: a short recurrence on the fused kernels, for a matrix that the wave route does not suit."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..hooks import show
from ..operators.analysis import Analysis
from ..options_table import Settings
from ..polynomials.execution import Block
from ..polynomials.fitted import mass_term
from ..polynomials.krylov import KrylovEngine
from ..runtime import Viewer, event
from .route import Offer, Pace, Route, Site

_LONG_ROWS = 18  # Entries. On longer rows ILU(0) usually saves more iterations than it costs.
_MOST_LIFT = (
    0.3  # Of the diagonal. Without it ILU(0) is unstable in a PML; with it, a lossless problem converges worse.
)


class KrylovRoute(Route):
    name, bounded, iterates = "Krylov", False, True

    @classmethod
    def offers(cls, analysis: Analysis, settings: Settings) -> Iterator[Offer]:
        matrix = analysis.matrix
        if matrix.entries and settings["kernel"] != "petsc":
            long_rows = matrix.team.sum(matrix.nonzeros) > _LONG_ROWS * matrix.size
            yield Offer(5, "scaling by the diagonal suits any units and any PML", partial(cls, 0), varies=True)
            yield Offer(4 if long_rows else 6, "ILU(0) pays on long rows and thin cells", partial(cls, 1), varies=True)
            yield Offer(9, "ILU(0) may need the other shift", partial(cls, -1), varies=True, reserve=True)

    def __init__(self, sign: int, site: Site) -> None:
        super().__init__(site)
        operator, lift = site.analysis.operator, None
        if sign:
            team, diagonal = operator.team, operator.matrix.diagonal() * operator.left
            lossiness = team.sum(np.abs(np.sin(np.angle(diagonal)))) / operator.matrix.size
            size = _MOST_LIFT if sign < 0 else min(_MOST_LIFT, 2 * lossiness) * (lossiness > 0.02)
            lift = -1j * sign * size * mass_term(operator)[1]
        self._execution, self.cost = site.execution, 3.5 if sign else 1.3
        with event("FCIKernelSetUp"):
            self._engine = KrylovEngine(operator, site.analysis.symmetry, lift, site.execution)

    def apply(self, block: Block, pace: Pace) -> str:
        with event("FCIShifted"), event("FCIPolynomial"):
            for f in block:
                self._engine.run(f, pace.norms(), pace.go_on)
        return self._engine.method

    def view(self, viewer: Viewer) -> None:
        show(viewer, [f"method: {self._engine.method}", self._execution.describe(self._engine.name)])

    def destroy(self) -> None:
        pass
