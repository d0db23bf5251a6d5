"""The wave route for a matrix whose imaginary part is a damping term, or a viscosity as it stands."""

from ..polynomials.inverses import LeapfrogInverse
from ..polynomials.shifted import Shifted
from ..polynomials.tuning import Recipe, leapfrog_steps
from .route import PolynomialRoute, RouteContext


class DampedWave(PolynomialRoute):
    def _create_inverse(self, context: RouteContext) -> LeapfrogInverse:
        analysis = context.analysis
        system = Shifted(analysis.operator, 0j, analysis.box)
        recipe = Recipe("leapfrog", context.execution, definite=analysis.definite)
        steps = leapfrog_steps(system, analysis.box, recipe)
        return LeapfrogInverse(system, context.execution, analysis.box, steps)
