"""The line that says what a solve is about to take, once FCI has seen the matrix and knows its route."""

from ..plugin.fci import backend_of
from ..routes.costs import USUAL_DIGITS
from ..routes.route import Candidate
from ..runtime import KSP
from .jobs import Job, Operands

# A solve stores only the directions that it needs, however many would fit.
_USUAL_DIRECTIONS = 4
_DIRECTIONS = {"coarse": 25, "contour": 15}
_VECTORS_HELD = 12  # The right-hand side, the solution and the KSP's work space are there already.
_LEAN_VECTORS_HELD = 2
_NEAR_FACTORISATION = 3  # A factorisation that takes less than so many times the predicted work may well be needed.
_NOTABLY_MORE = 1.3


def describe_memory(job: Job, operands: Operands, ksp: KSP, plots: bool) -> str:
    """Return the peak to expect, for a KSP that is set up. Refuse a route that is known not to fit."""
    unknowns = operands.mat.getSize()[0] // operands.span
    budget = operands.budget

    def peak(directions: int, route_bytes: float) -> float:
        vectors = budget.vectors(directions) - (_LEAN_VECTORS_HELD if budget.tight else _VECTORS_HELD)
        return job.memory.expected_gibibytes(unknowns, vectors, route_bytes, plots)

    def peak_on(route: Candidate) -> float:
        return peak(_DIRECTIONS.get(route.key, _USUAL_DIRECTIONS), route.prediction.memory)

    backend = backend_of(ksp.getPC())
    if backend is None or backend.latest is None:
        directions = budget.restart if "gmres" in ksp.getType() else 0
        return f"up to {peak(directions, 0):.2g} GiB"
    route, factorisation = backend.for_solver(ksp.getPC()).outlook(job.rhs_count)
    job.memory.require(route.prediction.memory, f"the {route.key} route")
    likely = peak_on(route)
    text = f"up to {likely:.2g} GiB"
    affordable = _NEAR_FACTORISATION * route.prediction.work(USUAL_DIGITS)
    if (
        factorisation is not None
        and not route.is_factorisation
        and factorisation.prediction.work(USUAL_DIGITS) < affordable
    ):
        worst = peak_on(factorisation)
        if worst > _NOTABLY_MORE * likely:
            text += f", or {worst:.2g} GiB if it has to factorise"
    return text
