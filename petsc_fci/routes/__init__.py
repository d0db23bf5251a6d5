"""The methods. Each is a folder that exports a `METHOD`, and a name in the line below. None imports another."""

from importlib import import_module

from ..linalg.tall import Spaces
from ..polynomials.tuning import Engines
from ..spectrum.conventions import Findings
from .problem import Structure
from .route import Method

# The first to recognise a matrix has it, so the most special come first.
_NAMES = ("contour", "fourier", "maxwell", "grids", "meshes", "algebraic")

METHODS: tuple[Method, ...] = tuple(import_module(f".{name}", __name__).METHOD for name in _NAMES)
OFFERS = tuple(offer for method in METHODS for offer in method.offers)
ROUTE_KEYS = tuple(dict.fromkeys(offer.key for offer in OFFERS))


def recognise(found: Findings, spaces: Spaces) -> Structure:
    """Return what the first method to recognise a matrix has found."""
    for method in METHODS:
        structure = method.recognise(found, spaces) if method.recognise else None
        if structure is not None:
            return structure
    return Structure(found)


def engines_for(structure: Structure) -> Engines:
    waves = [method.wave_engine for method in METHODS if method.wave_engine]
    series = [method.series for method in METHODS if method.series and structure.matrix.spectral]
    return Engines(structure.extent, structure.is_stencil, waves, next(iter(series), None))
