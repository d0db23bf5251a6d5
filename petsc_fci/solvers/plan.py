"""Choose the route, the form and the contour, from the spectrum and from what the user asked for."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import FCIError
from ..numerics import contours
from ..numerics.rectangle import Rectangle
from ..operators.normalise import Spectrum
from ..operators.scaled import Operator
from ..options_table import Settings, given, names_under
from .tuning import extent, tuned_cycle

REDUCTION = 0.2  # Of the residual, in each shifted and inner solve.
_METHOD_OPTIONS = ("form", "contour", "nodes", "aspect", "separation", "shifts", "weights")
_DOUBLED_OVERHEAD = 1.1  # A doubled step also updates a second block.

# The routes outside the theory, in the order they are tried: the level of fill, a shift of the factored matrix in
# units of the mass term, and the polynomial's length. ILU of an unshifted Helmholtz matrix is unstable on coarse grids.
FACTORISATIONS = [(0, -0.5j, 1), (0, 1, 2), (2, -0.5j, 2), (None, 0, 3)]


@dataclass(frozen=True)
class Plan:
    """What an application does.

    Attributes
    ----------
    kind
        The default polynomial of the shifted solves.
    fill, lift
        The level of the incomplete factorisation that the ``arnoldi`` polynomial acts on, or None for none, and what
        is added to the diagonal before it.
    automatic
        Whether the user left every choice open, so that another plan may replace this one if it is slow.
    """

    contour: str
    nodes: np.ndarray
    weights: np.ndarray
    outline: np.ndarray
    doubled: bool
    box: Rectangle
    kind: str
    inner: bool
    automatic: bool
    effort: int = 1
    fill: int | None = None
    lift: complex = 0
    reason: str = ""

    @property
    def factors(self) -> np.ndarray:
        return contours.coefficients(self.nodes, self.weights)


def factorised_plan(operator: Operator, spectrum: Spectrum, reason: str, attempt: int = 0) -> Plan:
    """Return the route for a matrix outside the theory: a fitted polynomial of the ILU-preconditioned matrix."""
    fill, lift, effort = FACTORISATIONS[attempt]
    if operator.entries is None:
        fill, lift = None, 0
    elif lift:  # A typical row adds up to its mass term, and most absorbing rows show the time convention.
        team, sums = operator.team, operator.times(np.ones(operator.local_size))
        mass = team.max(np.median(np.abs(sums)) if len(sums) else 0)
        votes = team.sum(np.sign(sums.imag[np.abs(sums.imag) > 1e-3 * mass]))
        lift = mass * (lift.conjugate() if votes > 0 else lift)
    rule = contours.single_shift(0)
    return Plan("single shift", *rule, False, spectrum.box, "arnoldi", False, True, effort, fill, lift, reason)


@dataclass(frozen=True)
class Wishes:
    """What the options ask of the sub-solvers: a polynomial, another KSP or a PC, an inner solve, or nothing at all."""

    kind: str
    foreign: bool
    inner: bool
    open: bool

    @classmethod
    def read(cls, settings: Settings) -> "Wishes":
        ksp, pc, kind = (
            given(settings.prefix + "fci_shifted_", name) for name in ("ksp_type", "pc_type", "ksp_poly_type")
        )
        foreign = ksp not in (None, "python") or pc not in (None, "none")
        inner = settings["inner"] == "on" or bool(names_under(settings.prefix + "fci_inner_"))
        chosen = kind or foreign or inner or any(name in settings for name in _METHOD_OPTIONS)
        return cls((kind or "").lower(), foreign, inner, not chosen)


def make_plan(operator: Operator, spectrum: Spectrum, settings: Settings) -> Plan:
    prefix, wishes = settings.prefix, Wishes.read(settings)
    kind, foreign = wishes.kind, wishes.foreign
    obstacle = spectrum.findings.obstacle
    if obstacle and wishes.open:
        return factorised_plan(operator, spectrum, obstacle)
    if obstacle and kind in ("leapfrog", "born") and not foreign:
        raise FCIError(f"-{prefix}fci_shifted_ksp_poly_type {kind} is unstable here because {obstacle}; leave it out")
    if not kind:
        tuned_taylor = given(prefix + "fci_shifted_", "ksp_poly_delta") is not None
        if settings["form"] == "doubled" or obstacle or tuned_taylor:
            kind = "taylor"
        else:
            kind = "leapfrog" if operator.fourier is None else "born"
    shape, count = _shape(settings)
    separation = settings["separation"]
    if separation is None:
        unshifted = count == 1 and kind in ("leapfrog", "born") and not foreign
        separation = 0 if unshifted else min(0.8, 64 / extent(operator))
    doubled = settings["form"] == "doubled"
    if (
        settings["form"] == "auto"
        and kind in ("taylor", "richardson")
        and not (foreign or obstacle or shape == "custom")
    ):
        doubled = separation > 0 and _doubled_is_cheaper(operator, spectrum.box, kind, separation)
    box = spectrum.box.doubled() if doubled else spectrum.box
    rule = _quadrature(shape, count, separation, box, settings)
    for node in rule.nodes:
        on_edge = node == 0 == min(-box.im_min, box.im_max)
        if node in box and not (on_edge and (foreign or kind not in ("taylor", "richardson"))):
            culprit = settings.flag("shifts" if shape == "custom" else "separation")
            raise FCIError(f"the node {node:.4g} is inside the spectrum's rectangle {box}: change {culprit}")
    inner = settings["inner"] != "off" and (wishes.inner or count > 1)
    automatic = wishes.open and not names_under(prefix + "fci_shifted_ksp_poly_")
    return Plan(shape, *rule, doubled, box, kind, inner, automatic)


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
    twice = not operator.exact_damping and operator.entries is None
    return math.isfinite(doubled) and doubled * _DOUBLED_OVERHEAD * (1 + twice) < direct
