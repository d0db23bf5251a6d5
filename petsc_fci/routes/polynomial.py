"""What the routes that apply a polynomial share."""

from abc import abstractmethod

from ..hooks import show
from ..linalg.execution import Block
from ..polynomials.inverses import PolynomialInverse
from ..polynomials.tuning import Engines, Recipe
from ..runtime import Viewer, event
from . import methods
from .problem import Structure
from .route import Route, RouteContext, WorkBudget


def engines_for(structure: Structure) -> Engines:
    waves = [method.wave_engine for method in methods() if method.wave_engine]
    series = [method.series for method in methods() if method.series and structure.matrix.spectral]
    return Engines(structure.extent, structure.is_stencil, waves, next(iter(series), None))


def recipe_for(context: RouteContext, kind: str) -> Recipe:
    engines = engines_for(context.problem.structure)
    return Recipe(kind, context.execution, engines, definite=context.analysis.definite)


class PolynomialRoute(Route):
    """A route that is one polynomial of the unshifted operator: a contour that has shrunk to the origin."""

    def __init__(self, context: RouteContext) -> None:
        forward = context.forward
        self.inverse: PolynomialInverse
        if isinstance(forward, PolynomialRoute):
            self.inverse = forward.inverse.transposed()
        else:
            self.inverse = self._create_inverse(context)
        self.width = self.inverse.engine.width
        self.cost = self.inverse.engine.cost
        self.growth_bound = self.inverse.growth_bound

    @abstractmethod
    def _create_inverse(self, context: RouteContext) -> PolynomialInverse: ...

    def apply(self, block: Block, budget: WorkBudget) -> str:
        with event("FCIShifted"):
            self.inverse.apply(block, 1, budget.length)
        return ""

    def view(self, viewer: Viewer) -> None:
        show(viewer, self.inverse.summary())

    def destroy(self) -> None:
        self.inverse.destroy()
