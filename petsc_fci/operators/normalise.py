"""Bring an operator to the paper's form, in which the real part of its spectrum starts at -1."""

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.rectangle import Rectangle
from .bounds import Estimator
from .conventions import Findings, inspect
from .scaled import Operator

_ESTIMATE_BELOW = 10_000  # Unknowns. On larger problems sharp proven bounds replace the estimate.
_MAX_RHO1 = 1e4  # A definite operator has no lower end to normalise by.


@dataclass(frozen=True)
class Known:
    """What the user has said about the operator, and whether it may or will take the route that needs no bounds."""

    scaling: str = "auto"
    scale: float | None = None
    rho1: float | None = None
    rho2: float | None = None
    may_factorise: bool = False
    factorises: bool = False


@dataclass
class Spectrum:
    """A normalised operator's bounds. ``scale`` is what divides it, and ``proven`` that nothing is estimated."""

    box: Rectangle
    definite: bool
    findings: Findings
    sources: tuple[str, str]
    scale: float
    proven: bool

    @property
    def rho1(self) -> float:
        return self.box.width

    @property
    def rho2(self) -> float:
        return max(-self.box.im_min, self.box.im_max)


def normalise(operator: Operator, known: Known, prefix: str, caution: int = 0) -> Spectrum:
    """Scale the operator's rows, and bound its spectrum. With ``caution``, trust nothing given, and widen margins."""
    if caution:
        known = replace(known, scale=None, rho1=None, rho2=None)
    found = inspect(operator, "none" if known.scale and known.scaling == "auto" else known.scaling)
    rough = found.enclosure is not None and (known.factorises or (known.may_factorise and bool(found.obstacle)))
    low, high, source = _real_range(operator, known, found, prefix, caution, rough)
    size = max(abs(low), abs(high)) or operator.team.max(np.abs(operator.damping)) or 1.0
    sign = -1 if -low > high and (operator.entries is None or low < high <= 0) else 1
    low, high = sorted((sign * low, sign * high))
    unit = max(-low, size / _MAX_RHO1)
    operator.left = operator.left * (sign / unit)
    operator.damping *= sign / unit
    im_min, im_max, other_source = _imaginary_range(operator, known, found, prefix, caution, rough)
    operator.release_work()
    box, scale = Rectangle(-1, max(high / unit, 0), im_min, im_max), 1 / operator.team.max(np.abs(operator.left))
    proven = source.startswith("from") and other_source.startswith("from")
    return Spectrum(box, low >= 0, found, (source, other_source), scale, proven)


def _real_range(
    operator: Operator, known: Known, found: Findings, prefix: str, caution: int, rough: bool
) -> tuple[float, float, str]:
    estimator = Estimator(f"{prefix}fci_rho1_", f"-{prefix}pc_fci_rho1", 48 if caution else 24)
    proven = found.enclosure
    unit = None if known.scale is None else known.scale * operator.team.max(np.abs(operator.left))
    if known.rho1 is not None:
        if unit is None and proven is not None:
            unit = -proven[0] if found.sharp and proven[0] < 0 else proven[1] / (known.rho1 - 1)
        unit = unit or 1.0
        return -unit, unit * (known.rho1 - 1), "given"
    large = operator.size >= _ESTIMATE_BELOW or operator.fourier is not None
    if proven is not None and (
        rough or operator.size < 3 or (found.sharp and (caution or large and not estimator.requested))
    ):
        low, high = proven
        source = "from the symbol" if operator.fourier else "from Gershgorin's discs"
    else:
        low, high = estimator.interval(operator, "real", found.free)
        negated = proven is None and -low > high
        low, high = estimator.widened(-high if negated else low, -low if negated else high, 1 + 4 * caution)
        low, high = (-high, -low) if negated else (low, high)
        if proven is not None:
            low, high = max(low, proven[0]), min(high, proven[1])
        source = f"by {estimator.summary}"
    return low if unit is None else -unit, high, source


def _imaginary_range(
    operator: Operator, known: Known, found: Findings, prefix: str, caution: int, rough: bool
) -> tuple[float, float, str]:
    estimator = Estimator(f"{prefix}fci_rho2_", f"-{prefix}pc_fci_rho2", 8)
    low, high, source = -operator.team.max(operator.damping), -operator.team.min(operator.damping), "from the diagonal"
    lumped = max(-low, high)
    if known.rho2 is None and not rough and (estimator.requested or not operator.exact_damping):
        ends = estimator.interval(operator, "imag", found.free)
        margin = 1.1 + 0.4 * caution
        if not operator.exact_damping:
            low, high = min(low, 0), max(high, 0)
            if operator.entries is None and lumped < 0.2 * max(-ends[0], ends[1]):
                found.obstacle = "the imaginary part contains derivatives, as in a PML"
        low, high, source = min(margin * ends[0], low), max(margin * ends[1], high), f"by {estimator.summary or 'EPS'}"
    rho2 = max(-low, high)
    if min(-low, high) > max(0.02 * rho2, 1e-9):
        found.obstacle = found.obstacle or "the imaginary part is indefinite, as with a PML or with gain"
    elif not found.obstacle:
        low, high = (-rho2, 0.0) if -low >= high else (0.0, rho2)
    if known.rho2 is not None:
        return (-known.rho2, 0.0, "given") if -low >= high else (0.0, known.rho2, "given")
    return low, high, source
