"""The factorised route: a fitted polynomial of the matrix, preconditioned by ILU. It needs no theory."""

from collections.abc import Iterator
from functools import partial

from ..analysis.normalised import Analysis
from ..engines.shifted import Shifted
from ..options_table import Settings
from ..polynomials.fitted import Factorisation, FittedInverse
from ..polynomials.tuning import REDUCTION
from .route import Offer, Site, SweepRoute

# The level of fill, a shift of the factored matrix in units of the mass term, and the polynomial's degree.
# ILU of an unshifted Helmholtz matrix is unstable on coarse grids.
_FACTORS = ((0, -0.5j, 20), (0, 1, 40), (2, -0.5j, 40))


class FactorisedRoute(SweepRoute):
    name, bounded = "factorised", False

    @classmethod
    def offers(cls, analysis: Analysis, settings: Settings) -> Iterator[Offer]:
        for rank, (fill, lift, degree) in enumerate(_FACTORS if analysis.matrix.entries else ()):
            yield Offer(
                10 + rank,
                f"ILU({fill}), shifted by {lift:g} masses, needs only the entries",
                partial(cls, fill, lift, degree),
                reserve=True,
            )
        yield Offer(20, "a polynomial alone needs only products", partial(cls, None, 0, 60), reserve=True)

    def __init__(self, fill: int | None, lift: complex, degree: int, site: Site) -> None:
        operator, prefix = site.analysis.operator, site.settings.prefix + "fci_shifted_"

        def create() -> FittedInverse:
            factors = None if fill is None else Factorisation.of(operator, fill, lift, prefix)
            return FittedInverse(Shifted(operator), site.execution, factors, (degree, REDUCTION / 20))

        super().__init__(site, create)
