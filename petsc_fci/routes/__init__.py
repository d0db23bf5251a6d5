"""The ways to approximate an inverse. A new one is a module here, and a line in `ROUTES`."""

from ..analysis.normalised import Analysis
from ..options_table import Settings
from .born import BornRoute
from .contour.algorithm import ContourRoute
from .factorised import FactorisedRoute
from .krylov import KrylovRoute
from .layered import LayeredRoute
from .route import Offer, Route
from .wave import WaveRoute

ROUTES: tuple[type[Route], ...] = (
    ContourRoute,
    WaveRoute,
    BornRoute,
    LayeredRoute,
    KrylovRoute,
    FactorisedRoute,
)


def offers(analysis: Analysis, settings: Settings) -> list[Offer]:
    """Return the routes for a matrix, in the order to try them."""
    found = [offer for route in ROUTES for offer in route.offers(analysis, settings)]
    return [offer for offer in found if offer.asked] or sorted(found, key=lambda offer: offer.cost)
