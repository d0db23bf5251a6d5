"""The Born route: the convergent Born series, for a matrix whose derivatives the FFT diagonalises."""

from ...options_table import Settings
from ...polynomials.inverses import BornInverse
from ...polynomials.shifted import Shifted
from ...polynomials.tuning import Recipe, born_steps
from ...spectrum.analysis import Analysis
from ..route import Candidate, CostModel, PolynomialRoute, RouteContext, Unsuitable

KEY = "born"

_COST = CostModel(setup=2, work_per_digit_and_extent=0.5, bytes_per_row=32)  # Four fields in single precision.


def candidates(analysis: Analysis, settings: Settings) -> list[Candidate]:
    if analysis.matrix.fourier is None:
        raise Unsuitable("it needs a matrix from petsc_fci.create_fourier_matrix")
    if analysis.obstacle:
        raise Unsuitable(str(analysis.obstacle))
    return [Candidate(KEY, "", "the FFT diagonalises the derivatives", _COST.predict(analysis), BornRoute)]


class BornRoute(PolynomialRoute):
    def _create_inverse(self, context: RouteContext) -> BornInverse:
        box = context.analysis.box
        system = Shifted(context.analysis.operator, 0j, box)
        steps = born_steps(system, box, Recipe("born", context.execution))
        return BornInverse(system, context.execution, box, steps)
