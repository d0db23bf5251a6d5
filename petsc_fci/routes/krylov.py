"""The Krylov route: a short recurrence on the fused kernels, for a matrix that the wave route does not suit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..analysis.normalised import Analysis
from ..analysis.scalings import as_assembled, by_diagonal
from ..engines.execution import Block
from ..engines.krylov import KrylovEngine
from ..hooks import show
from ..options_table import Settings
from ..polynomials.fitted import mass_term
from ..runtime import Viewer, event
from .route import Offer, Pace, Route, Site, Unsuitable

_LONG_ROWS = 18  # Entries. On longer rows ILU(0) usually saves more iterations than it costs.
_MOST_LIFT = (
    0.3  # Of the diagonal. Without it ILU(0) is unstable in a PML; with it, a lossless problem converges worse.
)


class KrylovRoute(Route):
    name, bounded, iterates = "Krylov", False, True

    @classmethod
    def offers(cls, analysis: Analysis, settings: Settings) -> Iterator[Offer]:
        matrix, offer = analysis.matrix, partial(Offer, varies=True)
        if matrix.entries and settings["kernel"] != "petsc":
            long_rows = matrix.ranks.sum(matrix.nonzeros) > _LONG_ROWS * matrix.size
            if absorbing := bool(analysis.obstacle) and not analysis.lossy:
                yield offer(7 if long_rows else 4, "the PML is divided through, and best left so", partial(cls, None))
            yield offer(5, "scaling by the diagonal suits any units and any PML", partial(cls, 0))
            yield offer(4 if long_rows else 6, "ILU(0) pays on long rows and thin cells", partial(cls, 1))
            yield offer(9, "ILU(0) may need the other shift", partial(cls, -1), reserve=not absorbing)

    def __init__(self, sign: int | None, site: Site) -> None:
        """``sign`` is that of the shift of ILU(0), or 0 for the diagonal alone, or None for no preconditioner."""
        super().__init__(site)
        operator, lift, size = site.analysis.operator, None, 0.0
        scaling = as_assembled(operator) if sign is None else by_diagonal(operator, site.analysis.symmetry)
        if scaling is None:
            raise Unsuitable
        if sign:
            lossiness = operator.ranks.sum(np.abs(np.sin(np.angle(scaling.rows)))) / operator.matrix.size
            size = _MOST_LIFT if sign < 0 else min(_MOST_LIFT, 2 * lossiness) * (lossiness > 0.02)
            lift = -1j * sign * size * mass_term(operator)[1]
        # The bilinear form of COCR cancels too much for single precision, in a thick PML and near a resonance,
        # unless a well shifted ILU keeps the iterations few.
        single = site.execution.single and (
            scaling.weights is None or (sign == 1 and size > 0.1) or "precision" in site.settings
        )
        self._execution, self.cost = (
            replace(site.execution, single=single),
            (3 if sign else 1.3) * (1 if single else 1.4),
        )
        with event("FCIKernelSetUp"):
            self._engine = KrylovEngine(operator, scaling, lift, self._execution)
        self._method = (
            f"{self._engine.method} with {'ILU(0)' if sign else 'Jacobi' if sign == 0 else 'no preconditioner'}"
        )

    def apply(self, block: Block, pace: Pace) -> str:
        with event("FCIShifted"), event("FCIPolynomial"):
            for f in block:
                self._engine.run(f, pace.norms(), pace.go_on)
        return self._method

    def view(self, viewer: Viewer) -> None:
        show(viewer, [f"method: {self._method}", self._execution.describe(self._engine.name)])

    def destroy(self) -> None:
        pass
