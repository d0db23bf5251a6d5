"""The wave route: leapfrog steps of a damped wave equation, driven until it is steady."""

from collections.abc import Iterator

from ..analysis.normalised import Analysis
from ..engines.shifted import Shifted
from ..options_table import Settings
from ..polynomials.inverses import LeapfrogInverse
from ..polynomials.tuning import Recipe, leapfrog_steps
from .route import Offer, Site, SweepRoute


class WaveRoute(SweepRoute):
    name = "wave"

    @classmethod
    def offers(cls, analysis: Analysis, settings: Settings) -> Iterator[Offer]:
        if not analysis.obstacle and analysis.matrix.fourier is None:
            yield Offer(1, "the imaginary part is a damping term", cls)
        elif analysis.lossy and not analysis.definite and settings["kernel"] != "petsc":
            yield Offer(1, f"{analysis.obstacle}, and acts as a viscosity", cls, varies=True)

    def __init__(self, site: Site) -> None:
        analysis, execution = site.analysis, site.execution
        system = Shifted(analysis.operator, 0j, analysis.box)
        recipe = Recipe("leapfrog", execution, definite=analysis.definite)
        super().__init__(
            site, lambda: LeapfrogInverse(system, execution, analysis.box, leapfrog_steps(system, analysis.box, recipe))
        )
