"""Options that choose a route without naming it."""

from ..options_database import first_option, names_under
from ..options_table import Settings

CONTOUR = "contour"  # This route runs only if it is named, or if one of its options is given.
DIRECT = "direct"  # This route needs nothing to be known of the matrix.

SHAPE_OPTIONS = ("form", "contour", "nodes", "aspect", "separation", "shifts", "weights")
_ITERATION_OPTIONS = ("kernel", "rho1", "rho2", "scale", "bounds")


def child_options(settings: Settings, child: str) -> list[str]:
    """Return the options that are given for a sub-solver."""
    prefix = f"{settings.prefix}fci_{child}_"
    return [f"-{prefix}{name}" for name in names_under(prefix)]


def contour_options(settings: Settings) -> list[str]:
    """Return the options of the contour route, and of its sub-solvers, that are given."""
    names = [name for name in SHAPE_OPTIONS if name in settings]
    if settings["inner"] == "on":
        names.append("inner")
    if settings["step"] == "optimal":
        names.append("step")
    return [*map(settings.flag, names), *child_options(settings, "shifted"), *child_options(settings, "inner")]


def tunes_an_iteration(settings: Settings) -> bool:
    """Return whether an option is given that a factorisation would have no use for."""
    estimators = first_option(f"{settings.prefix}fci_rho1_", f"{settings.prefix}fci_rho2_")
    return estimators is not None or any(name in settings for name in _ITERATION_OPTIONS)
