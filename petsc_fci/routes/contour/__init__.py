"""The paper's method: a quadrature along a contour, its shifted solves, and the inner problem."""

from ..costs import CostModel
from ..problem import Problem
from ..route import Candidate, Method, Offer
from .algorithm import ContourRoute
from .plan import chosen_options

_KEY = "contour"
_COST = CostModel(setup=60, work_per_digit_and_extent=3, bytes_per_row=500, bytes_per_entry=60)  # With an inner GMRES.


def _candidates(problem: Problem) -> list[Candidate]:
    settings = problem.settings
    reason = "its options were given" if chosen_options(settings) else f"{settings.flag('route')} names it"
    return [Candidate(_KEY, "", reason, problem.predict(_COST), ContourRoute)]


METHOD = Method((Offer(_KEY, _candidates, needs_bounds=True, chosen_options=chosen_options),))
