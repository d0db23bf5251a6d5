"""The options of `FCI` and of `Polynomial`."""

from ..options_table import (
    COMPLEX,
    FLAG,
    NOT_NEGATIVE,
    POSITIVE,
    REAL,
    Kind,
    Option,
    Settings,
    choice,
    integer,
    real,
    several,
)
from ..polynomials.leapfrog_coefficients import MAX_STEPS
from ..routes import ROUTE_KEYS
from ..solve.shortlist import AUTO

POLYNOMIALS = ("taylor", "richardson", "leapfrog", "born", "arnoldi")

_COARSE_ROUTES = ("coarse", "wave", "krylov", "factorised")
_MOST_THREADS = 1024  # These limits only catch slips.
_MOST_NODES = 64
_MOST_DIRECTIONS = 1000
_MOST_GROUPS = 10**6
_MOST_SOLVES = 10**9


def _is_rectangle(corners: tuple) -> bool:
    re_min, re_max, im_min, im_max = corners  # Another count raises ValueError, as a Kind expects.
    return re_min <= re_max and im_min <= im_max


def _auto_or_flag(raw: object) -> str | bool:
    return "auto" if str(raw).lower() == "auto" else FLAG.convert(raw)


def _is_route_list(keys: tuple) -> bool:
    return keys == AUTO or (bool(keys) and set(keys) <= set(ROUTE_KEYS))


_POINTS = several(
    COMPLEX, f"1 to {_MOST_NODES} complex numbers such as 0.8i,-0.2+2i", lambda z: 0 < len(z) <= _MOST_NODES
)
_CORNERS = several(REAL, "re_min,re_max,im_min,im_max, in that order", _is_rectangle)
_OR_AUTO = Kind("auto, true or false", _auto_or_flag)
_ROUTES = several(
    choice(*AUTO, *ROUTE_KEYS), f"auto, or a list such as wave,krylov of {', '.join(ROUTE_KEYS)}", _is_route_list
)
_EXECUTION = (
    Option(
        "layout",
        choice("auto", "plain", "interleaved", "blocked", "local", "fields"),
        "auto",
        "how a real system pairs up into a complex one",
    ),
    Option("precision", choice("auto", "single", "double"), "auto", "precision of the compiled polynomial"),
    Option("kernel", choice("auto", "csr", "petsc"), "auto", "any compiled kernel, the CSR one, or PETSc calls only"),
    Option("threads", integer(1, _MOST_THREADS), 1, "threads that each rank runs the kernels on"),
)

FCI_OPTIONS = (
    Option("route", _ROUTES, AUTO, "the routes to choose among"),
    Option("contour", choice("ellipse", "circle", "rectangle", "custom"), None, "shape of the contour"),
    Option("nodes", integer(1, _MOST_NODES), None, "quadrature nodes J; 1 is the single shift"),
    Option("aspect", POSITIVE, None, "width of the contour over its height, t"),
    Option("separation", NOT_NEGATIVE, None, "distance from the nodes to the spectrum, epsilon"),
    Option("shifts", _POINTS, None, "nodes of a custom contour"),
    Option("weights", _POINTS, None, "quadrature weights of a custom contour"),
    Option("form", choice("auto", "direct", "doubled"), "auto", "solve the shifted systems on A or on iC - I"),
    Option("rho1", real("a number above 1", lambda x: x > 1), None, "known width of the normalised spectrum"),
    Option("rho2", NOT_NEGATIVE, None, "known height of the normalised spectrum"),
    Option("scale", POSITIVE, None, "known factor that divides the matrix so that its spectrum starts at -1"),
    Option("bounds", choice("auto", "slepc"), "auto", "let proven bounds stand in, or have SLEPc estimate both"),
    Option("scaling", choice("auto", "rows", "none"), "auto", "scale each row by its own size"),
    Option("step", choice("auto", "optimal", "fixed"), "auto", "minimise the residual over the step d, or fix d"),
    Option("inner", choice("auto", "on", "off"), "auto", "solve the inner problem"),
    Option("share", FLAG, True, "let nodes on one side of the spectrum share one polynomial's products"),
    *_EXECUTION,
    Option("exact", _OR_AUTO, "auto", "make each application a solve to the KSP's tolerance"),
    Option("rtol", POSITIVE, None, "tolerance of a solve whose KSP cannot be seen, as under KSPMatSolve in C"),
    Option(
        "restart",
        integer(1, _MOST_DIRECTIONS),
        None,
        "directions that FCI's own solve keeps; by default as memory allows",
    ),
    Option(
        "history",
        integer(0, _MOST_DIRECTIONS),
        None,
        "earlier solutions to start from; 0 also keeps no slow directions, and no factors of an earlier matrix",
    ),
    Option("solves", integer(0, _MOST_SOLVES), 0, "solves that each matrix will get, in both directions together"),
    Option(
        "groups", integer(1, _MOST_GROUPS), None, "groups of ranks that share out many sources; by default what pays"
    ),
    Option("verify", FLAG, True, "answer for the true residual, and not only for the norm that the KSP tests"),
    Option("monitor", FLAG, False, "print a line for each application"),
)

POLYNOMIAL_OPTIONS = (
    Option("type", choice(*POLYNOMIALS), None, "the polynomial"),
    Option("degree", integer(1, MAX_STEPS), None, "products in one sweep, q"),
    Option("delta", real("a number other than 0", bool), None, "time step of the Taylor polynomial"),
    Option("rectangle", _CORNERS, None, "encloses the spectrum of the operator"),
    *_EXECUTION,
)


def fci_settings() -> Settings:
    return Settings("FCI preconditioner", "pc_fci_", FCI_OPTIONS)


def coarse_settings(outer: Settings) -> Settings:
    """Return the settings for a coarse level that cannot be factorised."""
    settings = fci_settings()
    settings.take_prefix(outer.prefix + "fci_coarse_")
    settings.set("route", [key for key in _COARSE_ROUTES if key in ROUTE_KEYS])
    for name in ("precision", "kernel", "threads"):
        settings.set(name, outer[name])
    return settings


def polynomial_settings() -> Settings:
    return Settings("Polynomial solver", "ksp_poly_", POLYNOMIAL_OPTIONS)
