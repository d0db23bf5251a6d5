"""The direct route: the host's own factorisation. Its cost is known, and bounds what other routes may spend."""

from functools import partial

from ...hooks import show
from ...linalg.execution import Block
from ...linalg.factors import NoFactors, best_package, has_single_precision
from ...runtime import Viewer, event
from ..costs import Prediction, product_time
from ..factorisation import DirectInverse, predict_factors
from ..problem import Problem
from ..route import Candidate, Route, RouteContext, Unsuitable, WorkBudget, require_entries

KEY = "direct"

# The digits that one solve gains, where the condition is typical of a mesh.
_SINGLE_DIGITS = 2.5
_DOUBLE_DIGITS = 8
_OUTER_WORK = 6  # The host's product, and the passes over vectors, that go with each solve.
_BLOCK = 16


def candidates(problem: Problem) -> list[Candidate]:
    require_entries(problem.matrix)
    if best_package(problem.matrix.ranks) is None:
        raise Unsuitable("on several ranks it needs a PETSc with MUMPS or SuperLU_DIST")
    found = [_candidate(problem, single=False)]
    if problem.settings["precision"] != "double" and has_single_precision():
        found.append(_candidate(problem, single=True))
    return found


def _candidate(problem: Problem, single: bool) -> Candidate:
    analysis = problem.analysis
    cost = predict_factors(problem.structure.dissection, analysis.matrix.total_nonzeros, analysis.operator, single)
    unit = product_time(analysis.matrix)
    solve = cost.solve / unit + _OUTER_WORK
    digits = _SINGLE_DIGITS if single else _DOUBLE_DIGITS
    prediction = Prediction(cost.setup / unit, solve / digits, cost.memory, once=cost.symbolic / unit)
    variant = "single precision" if single else "double precision"
    reason = f"a factorisation takes only the work of about {prediction.setup:.2g} products"
    return Candidate(KEY, variant, reason, prediction, partial(DirectRoute, single, solve), is_factorisation=True)


class DirectRoute(Route):
    """A transpose is solved with the factors of the forward route, if their package can do that."""

    width = _BLOCK
    bounded = False
    has_factors = True

    def __init__(self, single: bool, solve_work: float, context: RouteContext) -> None:
        self.other_work = solve_work
        self._effort = context.effort
        self.inverse: DirectInverse
        self._transposed = False
        if isinstance(context.forward, DirectRoute) and context.forward.inverse.solves_transposed:
            self._transposed = True
            self.inverse = context.forward.inverse
            return
        analysis = context.analysis
        operator = analysis.operator if context.mode.flexible else analysis.operator.frozen()
        prefix = context.settings.prefix + "fci_direct_"
        dissection = context.problem.structure.dissection
        try:
            with event("FCIFactorise"):
                single = single and context.execution.single
                self.inverse = DirectInverse(
                    operator, analysis.symmetry, dissection, single, prefix, context.factor_cache
                )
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
