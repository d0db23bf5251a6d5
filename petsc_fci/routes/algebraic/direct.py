"""The direct route: the host's own factorisation. Its cost is known, and bounds what other routes may spend."""

from dataclasses import replace
from functools import partial

from ...hooks import show
from ...linalg.dissection import Dissection
from ...linalg.execution import Block
from ...linalg.factors import NoFactors, best_package, has_single_precision
from ...linalg.memory import room_for
from ...runtime import Viewer, event
from ..costs import Prediction, product_time
from ..factorisation import DirectInverse, is_saddle_point, predict_factors
from ..options import DIRECT
from ..problem import Problem, Unexamined
from ..route import Candidate, Route, RouteContext, Underestimated, Unsuitable, WorkBudget, require_entries

# The digits that one solve gains, where the condition is typical of a mesh.
_SINGLE_DIGITS = 3.5
_DOUBLE_DIGITS = 11
# Single precision loses a soft mode with a smaller eigenvalue. A few global modes would only cost a few iterations.
_LOST_IN_SINGLE = 1e-6
# The choice is made again if the analysis predicts this many times the estimated work.
_MAX_ANALYSED_OVER_ESTIMATED = 1.5
OUTER_WORK = 6  # The host's product, and the passes over vectors, that go with each solve.
_BLOCK = 32  # Right-hand sides in one solve. More save nothing.
# What each right-hand side of such a block takes, as a share of the same work for one alone.
_BATCH_READING = 0.1  # Reading the factors.
_BATCH_REST = 0.5  # The passes over vectors.


def candidates(problem: Problem) -> list[Candidate]:
    require_entries(problem.matrix)
    if best_package(problem.matrix.ranks) is None:
        raise Unsuitable("on several ranks it needs a PETSc with MUMPS or SuperLU_DIST")
    precision = problem.settings["precision"]
    double = _candidate(problem, single=False)
    is_small = isinstance(problem.structure, Unexamined) and precision == "auto"
    if precision == "double" or is_small or not has_single_precision():
        return [double]
    return [_candidate(problem, single=True), replace(double, reserve=precision == "single")]


def _predict(problem: Problem, dissection: Dissection, single: bool) -> Prediction:
    cost = predict_factors(dissection, problem.matrix.total_nonzeros, problem.analysis.operator, single)
    unit = product_time(problem.matrix)
    digits = _SINGLE_DIGITS if single else _DOUBLE_DIGITS
    alone = cost.solve + OUTER_WORK * unit
    in_batch = _BATCH_READING * cost.reading + _BATCH_REST * (alone - cost.reading)
    return Prediction(
        cost.setup / unit,
        alone / unit / digits,
        cost.memory,
        once=cost.symbolic / unit,
        digits_at_once=digits,
        batch_share=in_batch / alone,
    )


def _candidate(problem: Problem, single: bool) -> Candidate:
    prediction = _predict(problem, problem.structure.dissection, single)
    variant = "single precision" if single else "double precision"
    reason = f"a factorisation takes only the work of about {prediction.setup:.2g} products"
    if isinstance(problem.structure, Unexamined):
        reason = "the matrix is small"
    build = partial(DirectRoute, single)
    return Candidate(DIRECT, variant, reason, prediction, build, is_factorisation=True, is_exact=not single)


def _objection_to_single(context: RouteContext) -> str:
    """Return why factors in single precision would be of no use, unless the user has asked for them."""
    problem = context.problem
    if "precision" in context.settings:
        return ""
    if problem.conditioning.least_eigenvalue < _LOST_IN_SINGLE:
        return "single precision would lose a term of the equations"
    ranks = problem.matrix.ranks
    double_bytes = _predict(problem, problem.structure.dissection, single=False).memory / ranks.size
    if is_saddle_point(context.analysis) and double_bytes < room_for(ranks, double_bytes):
        return "the pivots of a saddle point need double precision"
    return ""


def _analysed(context: RouteContext, single: bool) -> DirectInverse:
    """A symbolic analysis below the estimate changes nothing in the method, so that it can be reused."""
    analysis = context.analysis
    structure = context.problem.structure
    estimate = max(structure.dissection, structure.estimate_dissection(), key=lambda each: each.operations)
    prefix = context.settings.prefix + "fci_direct_"
    return DirectInverse(
        analysis.operator,
        analysis.symmetry,
        estimate,
        single,
        prefix,
        context.factor_cache,
        context.solves,
        context.digits,
    )


def _factorised(context: RouteContext, single: bool) -> DirectInverse:
    """Analyse the matrix, and factorise it unless the analysis shows that the choice was made on a wrong figure."""
    problem = context.problem
    structure = problem.structure
    if single and (objection := _objection_to_single(context)):
        raise Unsuitable(objection)

    inverse = _analysed(context, single)
    estimated, counted = (_predict(problem, each, single).setup for each in (structure.dissection, inverse.dissection))
    may_reconsider = structure.pattern.symbolic is None and not isinstance(structure, Unexamined)
    if may_reconsider and counted > _MAX_ANALYSED_OVER_ESTIMATED * estimated:
        inverse.destroy()  # Its analysis stays in the cache.
        raise Underestimated(inverse.dissection)
    inverse.factorise()
    return inverse


class DirectRoute(Route):
    """A transpose is solved with the factors of the forward route, if their package can do that."""

    width = _BLOCK
    bounded = False
    has_factors = True

    def __init__(self, single: bool, context: RouteContext) -> None:
        self._effort = context.effort
        self._transposed = False
        self.inverse: DirectInverse
        if isinstance(context.forward, DirectRoute) and context.forward.inverse.solves_transposed:
            self._transposed = True
            self.inverse = context.forward.inverse
        else:
            try:
                with event("FCIFactorise"):
                    self.inverse = _factorised(context, single and context.execution.single)
            except NoFactors as failure:
                raise Unsuitable(str(failure)) from None
            self._effort.add(factorisations=1)
        prediction = _predict(context.problem, self.inverse.dissection, single)
        self.other_work = prediction.work_per_digit * prediction.digits_at_once

    def apply(self, block: Block, budget: WorkBudget) -> str:
        self.inverse.solve(block, self._transposed)
        self._effort.add(factor_solves=len(block))
        return ""

    def view(self, viewer: Viewer) -> None:
        show(viewer, [f"factorisation: {self.inverse.describe()}"])

    def destroy(self) -> None:
        if not self._transposed:
            self.inverse.destroy()
