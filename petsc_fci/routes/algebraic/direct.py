"""The direct route: the host's own factorisation. Its cost is known in advance, so it is the floor under the others."""

from functools import partial

from ...hooks import show
from ...linalg.execution import Block
from ...linalg.factors import NoFactors, best_package, has_single_precision
from ...options_table import Settings
from ...runtime import Viewer, event
from ...spectrum.analysis import Analysis
from ..factorisation import DirectInverse, predict_factors
from ..route import Candidate, Prediction, Route, RouteContext, Unsuitable, WorkBudget, product_time, require_entries

KEY = "direct"

# The digits that one solve gains, where the condition is typical of a mesh.
_SINGLE_DIGITS = 2.5
_DOUBLE_DIGITS = 8
_OUTER_WORK = 6  # The host's product, and the passes over vectors, that go with each solve.
_BLOCK = 16


def candidates(analysis: Analysis, settings: Settings) -> list[Candidate]:
    require_entries(analysis.matrix)
    if best_package(analysis.matrix.ranks) is None:
        raise Unsuitable("on several ranks it needs a PETSc with MUMPS or SuperLU_DIST")
    found = [_candidate(analysis, single=False)]
    if settings["precision"] != "double" and has_single_precision():
        found.append(_candidate(analysis, single=True))
    return found


def _candidate(analysis: Analysis, single: bool) -> Candidate:
    cost = predict_factors(analysis.dissection, analysis.matrix.total_nonzeros, analysis.operator, single)
    unit = product_time(analysis.matrix)
    solve = cost.solve / unit + _OUTER_WORK
    digits = _SINGLE_DIGITS if single else _DOUBLE_DIGITS
    prediction = Prediction(cost.setup / unit, solve / digits, cost.memory, once=cost.symbolic / unit)
    variant = "single precision" if single else "double precision"
    reason = f"a factorisation takes only the work of about {prediction.setup:.2g} products"
    return Candidate(KEY, variant, reason, prediction, partial(DirectRoute, single, solve), floor=True)


class DirectRoute(Route):
    """A transpose is solved with the factors of the forward route."""

    width = _BLOCK
    bounded = False
    has_factors = True

    def __init__(self, single: bool, solve_work: float, context: RouteContext) -> None:
        super().__init__(context)
        self.other_work = solve_work
        self._effort = context.effort
        self.inverse: DirectInverse
        self._transposed = isinstance(context.forward, DirectRoute)
        if isinstance(context.forward, DirectRoute):
            self.inverse = context.forward.inverse
            return
        analysis = context.analysis
        operator = analysis.operator if context.mode.flexible else analysis.operator.frozen()
        prefix = context.settings.prefix + "fci_direct_"
        dissection = context.original.dissection
        try:
            with event("FCIFactorise"):
                single = single and context.execution.single
                self.inverse = DirectInverse(operator, analysis.symmetry, dissection, single, prefix, context.shelf)
        except NoFactors as failure:
            raise Unsuitable(str(failure)) from None
        self._effort.factorisations += 1

    def apply(self, block: Block, budget: WorkBudget) -> str:
        self.inverse.solve(block, self._transposed)
        self._effort.factor_solves += len(block)
        return ""

    def view(self, viewer: Viewer) -> None:
        show(viewer, [f"factorisation: {self.inverse.describe()}"])

    def destroy(self) -> None:
        if not self._transposed:
            self.inverse.destroy()
