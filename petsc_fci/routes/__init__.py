"""The ways to approximate an inverse. A new one is a module or a folder here, and a line in `ROUTES`."""

from collections.abc import Callable

from ..analysis.normalised import Analysis
from ..options_table import Settings
from . import born, coarse, contour, direct, factorised, krylov, two_grid, wave
from .route import Candidate

# By key, the function that lists the forms of a route that suit a matrix, or raises `Unsuitable`.
ROUTES: dict[str, Callable[[Analysis, Settings], list[Candidate]]] = {
    route.KEY: route.candidates for route in (contour, wave, two_grid, born, coarse, krylov, direct, factorised)
}
