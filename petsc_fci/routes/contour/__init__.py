"""The paper's method: a quadrature along a contour, its shifted solves, and the inner problem."""

from ..problem import Problem
from ..route import Candidate, Method, Offer
from .algorithm import ContourRoute
from .plan import chosen_options

_KEY = "contour"


def _candidates(problem: Problem) -> list[Candidate]:
    settings = problem.settings
    reason = "its options were given" if chosen_options(settings) else f"{settings.flag('route')} names it"
    return [Candidate(_KEY, "", reason, problem.predict("contour"), ContourRoute)]


METHOD = Method((Offer(_KEY, _candidates, chosen_options=chosen_options),))
