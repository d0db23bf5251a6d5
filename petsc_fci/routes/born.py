"""The Born route: the convergent Born series, for a matrix whose derivatives the FFT diagonalises."""

from collections.abc import Iterator

from ..analysis.normalised import Analysis
from ..engines.shifted import Shifted
from ..options_table import Settings
from ..polynomials.inverses import BornInverse
from ..polynomials.tuning import Recipe, born_steps
from .route import Offer, Site, SweepRoute


class BornRoute(SweepRoute):
    name = "Born"

    @classmethod
    def offers(cls, analysis: Analysis, settings: Settings) -> Iterator[Offer]:
        if not analysis.obstacle and analysis.matrix.fourier is not None:
            yield Offer(1, "the FFT diagonalises the derivatives", cls)

    def __init__(self, site: Site) -> None:
        box, execution = site.analysis.box, site.execution
        system = Shifted(site.analysis.operator, 0j, box)
        steps = born_steps(system, box, Recipe("born", execution))
        super().__init__(site, lambda: BornInverse(system, execution, box, steps))
