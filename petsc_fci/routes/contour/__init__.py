"""The contour route: its plan, its shifted solves, its inner solve and Algorithm 1."""

from ...options_table import Settings
from ...spectrum.analysis import Analysis
from ..route import Candidate, CostModel
from .algorithm import ContourRoute
from .plan import chosen_options

KEY = "contour"

_COST = CostModel(setup=60, work_per_digit_and_extent=3, bytes_per_row=500, bytes_per_entry=60)  # With an inner GMRES.


def candidates(analysis: Analysis, settings: Settings) -> list[Candidate]:
    reason = "its options were given" if chosen_options(settings) else f"{settings.flag('route')} names it"
    return [Candidate(KEY, "", reason, _COST.predict(analysis), ContourRoute)]
