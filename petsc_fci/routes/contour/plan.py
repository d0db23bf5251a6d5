"""Choose the form and the nodes of the contour route, from the spectrum and from what the user asked for."""

import math
from dataclasses import dataclass

import numpy as np

from ...analysis.normalised import Analysis
from ...analysis.operator import Operator
from ...errors import FCIError
from ...numerics import contours
from ...numerics.rectangle import Rectangle
from ...options_table import Settings, given, names_under
from ...polynomials.tuning import REDUCTION, tuned_cycle

_METHOD_OPTIONS = ("form", "contour", "nodes", "aspect", "separation", "shifts", "weights")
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

    contour: contours.Contour
    kind: str
    factorises: bool = False
    foreign: bool = False
    inner: bool = False


def is_asked_for(settings: Settings) -> bool:
    """Return whether any option of the contour route, or of its sub-solvers, is given."""
    children = names_under(settings.prefix + "fci_shifted_") + names_under(settings.prefix + "fci_inner_")
    own = (
        settings["inner"] == "on" or settings["step"] == "optimal" or any(name in settings for name in _METHOD_OPTIONS)
    )
    return own or bool(children)


def make_plan(analysis: Analysis, settings: Settings) -> Plan:
    prefix, operator, obstacle = settings.prefix + "fci_shifted_", analysis.operator, analysis.obstacle
    foreign = given(prefix, "ksp_type") not in (None, "python") or given(prefix, "pc_type") not in (None, "none")
    inner = settings["inner"] == "on" or bool(names_under(settings.prefix + "fci_inner_"))
    kind = (given(prefix, "ksp_poly_type") or "").lower()
    if obstacle and not (kind or foreign or inner or any(name in settings for name in _METHOD_OPTIONS)):
        return Plan(contours.Contour.unshifted(analysis.box), "arnoldi", factorises=analysis.matrix.entries)
    if obstacle and kind in ("leapfrog", "born") and not foreign:
        raise FCIError(f"-{prefix}ksp_poly_type {kind} is unstable here because {obstacle}; leave it out")
    if not kind:
        if settings["form"] == "doubled" or obstacle or given(prefix, "ksp_poly_delta") is not None:
            kind = "taylor"
        else:
            kind = "leapfrog" if analysis.matrix.fourier is None else "born"
    shape, count = _shape(settings)
    separation, cyclic = settings["separation"], kind in ("taylor", "richardson") and not foreign
    if separation is None:
        unshifted = count == 1 and kind in ("leapfrog", "born") and not foreign
        separation = 0 if unshifted else min(0.8, 64 / operator.extent)
    doubled = settings["form"] == "doubled"
    if settings["form"] == "auto" and cyclic and not obstacle and shape != "custom":
        doubled = separation > 0 and _doubled_is_cheaper(operator, analysis.box, kind, separation)
    box = analysis.box.doubled() if doubled else analysis.box
    rule = _quadrature(shape, count, separation, box, settings)
    for node in rule.nodes:
        on_edge = node == 0 == min(-box.im_min, box.im_max)
        if node in box and (cyclic or not on_edge):
            culprit = settings.flag("shifts" if shape == "custom" else "separation")
            raise FCIError(f"the node {node:.4g} is inside the spectrum's rectangle {box}: change {culprit}")
    inner = settings["inner"] != "off" and (inner or count > 1)
    return Plan(contours.Contour(shape, *rule, box, doubled), kind, foreign=foreign, inner=inner)


def _shape(settings: Settings) -> tuple[str, int]:
    shape, count, shifts = settings["contour"], settings["nodes"], settings["shifts"]
    if shape == "custom" or shifts or settings["weights"]:
        flags = f"{settings.flag('shifts')} and {settings.flag('weights')}"
        if shape not in (None, "custom"):
            raise FCIError(f"{flags} go with {settings.flag('contour')} custom, not {shape}")
        if not shifts or len(settings["weights"] or (1,)) != len(shifts) or count not in (None, len(shifts)):
            raise FCIError(f"a custom contour needs {flags}, with one entry for each node")
        if len(shifts) > 1 and (0 in shifts or not any(settings["weights"])):
            raise FCIError(f"{flags}: no node of a contour may be 0, and some weight must differ from 0")
        return "custom", len(shifts)
    count = count or (6 if shape or "aspect" in settings else 1)
    return "single shift" if count == 1 else shape or "ellipse", count


def _quadrature(shape: str, count: int, separation: float, box: Rectangle, settings: Settings) -> contours.Rule:
    """Place the nodes. For a spectrum above the real axis they are the mirror image of the paper's."""
    if shape == "custom":
        nodes = np.array(settings["shifts"])
        return contours.Rule(nodes, np.array(settings["weights"] or (1 + 0j,)), np.append(nodes, nodes[0]))
    if count == 1:
        rule = contours.single_shift(separation)
    elif separation == 0:
        raise FCIError(f"{settings.flag('separation')} must be positive for a contour of several nodes")
    else:
        aspect = 1 if shape == "circle" else settings["aspect"] or 0.1
        rule = (contours.rectangle if shape == "rectangle" else contours.ellipse)(count, aspect, separation, box.height)
    top = 1j * (box.im_max if box.side > 0 else -box.im_min)
    parts = rule.nodes + top, rule.weights, rule.outline + top
    return contours.Rule(*(part if box.side > 0 else part.conj() for part in parts))


def predicted_products(kind: str, box: Rectangle, node: complex, reduction: float = REDUCTION) -> float:
    """Return the products that the bound ``nu`` allows a shifted solve."""
    cycle = tuned_cycle(kind, box.shifted(node))
    return cycle.degree * cycle.sweeps(reduction)


def _doubled_is_cheaper(operator: Operator, box: Rectangle, kind: str, separation: float) -> bool:
    """Compare the forms at shifts that do the same: ``z + 1 = (s + 1)**2``."""
    node = 1j * box.side * separation
    direct = predicted_products(kind, box, node, 1e-2)
    doubled = predicted_products(kind, box.doubled(), np.sqrt(1 + node) - 1, 1e-2)
    twice = not operator.exact_damping and not operator.matrix.entries
    return math.isfinite(doubled) and doubled * _DOUBLED_OVERHEAD * (1 + twice) < direct
