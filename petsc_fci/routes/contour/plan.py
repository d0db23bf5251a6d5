"""Choose the form and the nodes of the contour route, from the spectrum and from what the user asked for."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import FCIError
from ...hooks import warn
from ...options_database import given
from ...options_table import Settings
from ...polynomials.cycle_coefficients import MAX_TAYLOR_DEGREE
from ...polynomials.tuning import REDUCTION, Engines, tuned_cycle, warn_of_short_leapfrog
from ...spectrum.analysis import Analysis
from ...spectrum.operator import Operator
from ...spectrum.rectangle import Contour, Rectangle
from ..options import SHAPE_OPTIONS, child_options
from . import coefficients

_CYCLES = ("taylor", "richardson")  # Polynomials that need a gap between the node and the spectrum.
_WAVES = ("leapfrog", "born")  # Polynomials for which the damping is gap enough.

# The paper's contour: six nodes on a thin ellipse, 0.8 from the spectrum up to 80 points a side, and then 64 / N.
_NODES = 6
_ASPECT = 0.1
_SEPARATION = 0.8
_SEPARATION_TIMES_EXTENT = 64

_COMPARED_REDUCTION = 1e-2  # At this reduction the paper compares the two forms.
_DOUBLED_OVERHEAD = 1.1  # A doubled step also updates a second block.


@dataclass(frozen=True)
class Plan:
    """The nodes, and how their systems are solved.

    Attributes
    ----------
    kind
        The default polynomial, which acts on ILU(0) if it ``factorises``.
    foreign
        Whether the options name a KSP or a PC for the nodes.
    inner
        Whether there is an inner solve.
    """

    contour: Contour
    kind: str
    factorises: bool = False
    foreign: bool = False
    inner: bool = False


def make_plan(analysis: Analysis, engines: Engines, settings: Settings) -> Plan:
    prefix = settings.prefix + "fci_shifted_"
    foreign = given(prefix, "ksp_type") not in (None, "python") or given(prefix, "pc_type") not in (None, "none")
    inner_asked = settings["inner"] == "on" or bool(child_options(settings, "inner"))
    kind = (given(prefix, "ksp_poly_type") or "").lower()
    shaped = any(name in settings for name in SHAPE_OPTIONS)
    if analysis.obstacle and not (kind or foreign or inner_asked or shaped):
        return Plan(Contour.unshifted(analysis.box), "arnoldi", factorises=analysis.matrix.entries)
    if analysis.obstacle and kind in _WAVES and not foreign:
        raise FCIError(f"-{prefix}ksp_poly_type {kind} is unstable here because {analysis.obstacle}; leave it out")
    degree_text = given(prefix, "ksp_poly_degree") or ""
    degree = int(degree_text) if degree_text.isdecimal() and not foreign else 0
    degree_flag = f"-{prefix}ksp_poly_degree"
    comm = analysis.matrix.ranks.comm
    if not kind:
        kind = _default_polynomial(analysis, engines, settings)
        if degree and shaped and kind in _WAVES:
            objection = _objection_to_taylor(degree, settings)
            if objection:
                warn(comm, f"{degree_flag} {degree} gives the {kind} polynomial, and not Taylor's, {objection}")
            else:
                kind = "taylor"
    if degree and kind == "leapfrog":
        warn_of_short_leapfrog(comm, analysis.box, degree, degree_flag)
    contour = _contour(analysis, engines.extent, settings, None if foreign else kind)
    inner = settings["inner"] != "off" and (inner_asked or len(contour.nodes) > 1)
    return Plan(contour, kind, foreign=foreign, inner=inner)


def _default_polynomial(analysis: Analysis, engines: Engines, settings: Settings) -> str:
    has_delta = given(settings.prefix + "fci_shifted_", "ksp_poly_delta") is not None
    if settings["form"] == "doubled" or analysis.obstacle or has_delta:
        return "taylor"
    return "leapfrog" if engines.series is None else "born"


def _objection_to_taylor(degree: int, settings: Settings) -> str:
    """Whoever chooses a contour and its q means the paper's polynomial. Return why they cannot have it, if so."""
    if degree > MAX_TAYLOR_DEGREE:
        return f"whose degree is at most {MAX_TAYLOR_DEGREE}"
    if settings["separation"] == 0 or any(shift.imag == 0 for shift in settings["shifts"] or ()):
        return "which needs a gap between each node and the spectrum"
    return ""


def _contour(analysis: Analysis, extent: float, settings: Settings, kind: str | None) -> Contour:
    """Return the contour for a kind of polynomial, or for another solver."""
    shape, count = _shape(settings)
    separation = settings["separation"]
    if separation is None and count == 1 and kind in _WAVES:
        separation = 0
    elif separation is None:
        separation = min(_SEPARATION, _SEPARATION_TIMES_EXTENT / extent)

    doubled = settings["form"] == "doubled"
    open_form = settings["form"] == "auto" and shape != "custom" and not analysis.obstacle
    if open_form and kind in _CYCLES and separation > 0:
        doubled = _doubled_is_cheaper(analysis.operator, analysis.box, kind, separation)
    box = analysis.box.doubled() if doubled else analysis.box

    rule = _custom_rule(settings) if shape == "custom" else _quadrature(shape, count, separation, box, settings)
    for node in rule.nodes:
        on_edge = node == 0 and min(-box.im_min, box.im_max) == 0
        if node in box and (kind in _CYCLES or not on_edge):
            culprit = settings.flag("shifts" if shape == "custom" else "separation")
            raise FCIError(f"the node {node:.4g} is inside the spectrum's rectangle {box}: change {culprit}")
    return Contour(shape, *rule, box, doubled)


def _shape(settings: Settings) -> tuple[str, int]:
    """Return the shape of the contour, and its number of nodes."""
    shape = settings["contour"]
    if shape == "custom" or settings["shifts"] or settings["weights"]:
        _check_custom(settings)
        return "custom", len(settings["shifts"])
    count = settings["nodes"]
    if count is None:
        count = _NODES if shape or "aspect" in settings else 1
    if count == 1:
        return "single shift", 1
    return shape or "ellipse", count


def _check_custom(settings: Settings) -> None:
    shifts = settings["shifts"]
    weights = settings["weights"] or (1,)
    flags = f"{settings.flag('shifts')} and {settings.flag('weights')}"
    if settings["contour"] not in (None, "custom"):
        raise FCIError(f"{flags} go with {settings.flag('contour')} custom, not {settings['contour']}")
    if not shifts or len(weights) != len(shifts) or settings["nodes"] not in (None, len(shifts)):
        raise FCIError(f"a custom contour needs {flags}, with one entry for each node")
    if len(shifts) > 1 and (0 in shifts or not any(weights)):
        raise FCIError(f"{flags}: no node of a contour may be 0, and some weight must differ from 0")


def _custom_rule(settings: Settings) -> coefficients.Rule:
    nodes = np.array(settings["shifts"])
    weights = np.array(settings["weights"] or (1 + 0j,))
    return coefficients.Rule(nodes, weights, np.append(nodes, nodes[0]))


def _quadrature(shape: str, count: int, separation: float, box: Rectangle, settings: Settings) -> coefficients.Rule:
    """Place the nodes. For a spectrum above the real axis they are the mirror image of the paper's."""
    if count == 1:
        rule = coefficients.single_shift(separation)
    elif separation == 0:
        raise FCIError(f"{settings.flag('separation')} must be positive for a contour of several nodes")
    else:
        aspect = 1 if shape == "circle" else settings["aspect"] or _ASPECT
        place = coefficients.rectangle if shape == "rectangle" else coefficients.ellipse
        rule = place(count, aspect, separation, box.height)
    top = 1j * (box.im_max if box.side > 0 else -box.im_min)
    rule = coefficients.Rule(rule.nodes + top, rule.weights, rule.outline + top)
    return rule if box.side > 0 else coefficients.Rule(*(part.conj() for part in rule))


def predicted_products(kind: str, box: Rectangle, node: complex, reduction: float = REDUCTION) -> float:
    """Return the products that the bound ``nu`` allows a shifted solve."""
    cycle = tuned_cycle(kind, box.shifted(node))
    return cycle.degree * cycle.sweeps(reduction)


def _doubled_is_cheaper(operator: Operator, box: Rectangle, kind: str, separation: float) -> bool:
    """Compare the forms at shifts that do the same: ``z + 1 = (s + 1)**2``."""
    node = 1j * box.side * separation
    direct = predicted_products(kind, box, node, _COMPARED_REDUCTION)
    doubled = predicted_products(kind, box.doubled(), np.sqrt(1 + node) - 1, _COMPARED_REDUCTION)
    if not (operator.exact_damping or operator.matrix.entries):
        doubled *= 2  # A shell gives its real and its imaginary part in two products.
    return math.isfinite(doubled) and doubled * _DOUBLED_OVERHEAD < direct
