"""The paper's method: a quadrature along a contour, its shifted solves, and the inner problem."""

from ..options import CONTOUR, contour_options
from ..problem import Problem
from ..route import Candidate, Method
from .algorithm import ContourRoute


def _candidates(problem: Problem) -> list[Candidate]:
    settings = problem.settings
    reason = "its options were given" if contour_options(settings) else f"{settings.flag('route')} names it"
    return [Candidate(CONTOUR, "", reason, problem.predict("contour"), ContourRoute)]


METHOD = Method({CONTOUR: _candidates})
