"""The ways to approximate an inverse. A new one is a module or a folder here, and a line in `ROUTES`."""

from collections.abc import Callable

from ..options_table import Settings
from ..spectrum.analysis import Analysis
from . import contour, wave_choice
from .algebraic import direct, factorised, krylov
from .fourier import route as born
from .grids import two_grid
from .meshes import route as coarse
from .route import Candidate

# By key, the function that lists the forms of a route that suit a matrix, or raises `Unsuitable`.
ROUTES: dict[str, Callable[[Analysis, Settings], list[Candidate]]] = {
    route.KEY: route.candidates for route in (contour, wave_choice, two_grid, born, coarse, krylov, direct, factorised)
}
