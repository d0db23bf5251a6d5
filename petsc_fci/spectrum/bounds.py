"""Where rho1 and rho2 come from: the user, a proof, or SLEPc."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..options_database import first_option
from .conventions import DISCS, Findings
from .operator import Obstacle, Operator, breaks_theory

if TYPE_CHECKING:  # The estimates are imported only where a proof will not do.
    from .eps import Estimator

_ESTIMATE_BELOW = 10_000  # Unknowns. On larger problems an estimate cannot improve much on sharp proven bounds.
_TINY = 3  # Unknowns. Fewer are not worth an estimate.
_SHELL_DAMPING = 0.2  # A shell's imaginary part has derivatives if its row sums are below this share of its norm.
_ONE_SIDED = 0.02  # The share of rho2 by which the margins may take a semidefinite imaginary part across zero.
_UNDAMPED = 1e-9  # A normalised imaginary part below this is rounding.
_RHO2_BASIS = 8  # The height need not be known closely.
_RHO2_MARGIN = 1.1  # Wide, since the basis is small.
_CAUTIOUS_RHO2_MARGIN = 1.5  # After a polynomial has grown.
_BRIEF_BASIS = 4  # Where sharp proven bounds clip the estimate, more vectors would only cost time and memory.
_GIVEN = "given"


class _Effort(NamedTuple):
    """The size of the basis for rho1, a factor for its margins, and whether a sliced copy is worth making."""

    basis: int
    caution: float
    sliced: bool


_USUAL = _Effort(basis=24, caution=1, sliced=True)
_CAUTIOUS = _Effort(basis=48, caution=5, sliced=True)  # After a polynomial has grown.
_BRIEF = _Effort(basis=_BRIEF_BASIS, caution=5, sliced=False)  # So short a cycle may fall far short of the ends.


@dataclass(frozen=True)
class Known:
    """What the user has said about the matrix.

    Attributes
    ----------
    close, slepc
        Whether the route in use wants close bounds, and whether SLEPc has been asked for. With either, SLEPc
        estimates each bound that is not given.
    needs_bounds
        Whether a route is about to be built that rests on them.
    """

    scaling: str = "auto"
    scale: float | None = None
    rho1: float | None = None
    rho2: float | None = None
    close: bool = False
    slepc: bool = False
    needs_bounds: bool = True

    @property
    def row_scaling(self) -> str:
        """The scaling to apply. A given scale is one for all rows."""
        return "none" if self.scale and self.scaling == "auto" else self.scaling


class Range(NamedTuple):
    """The ends of one part of the spectrum, a phrase that says where they come from, and whether they are no guess."""

    low: float
    high: float
    source: str
    proven: bool


class BoundsRule:
    """Chooses the source of each bound, and takes the bound from it. ``cautious`` widens the margins."""

    def __init__(self, found: Findings, known: Known, prefix: str, cautious: bool) -> None:
        self._found = found
        self._known = known
        self._prefix = prefix
        self._cautious = cautious
        self._demanded_by = first_option(f"{prefix}fci_rho1_", f"{prefix}fci_rho2_")
        if known.slepc:
            self._demanded_by = f"-{prefix}pc_fci_bounds slepc"
        self._must_estimate = known.close or self._demanded_by is not None
        # Outside the theory the bounds are of no use, unless they have been asked for.
        unused = breaks_theory(found.obstacle) or (not known.needs_bounds and found.enclosure is not None)
        self._rough_will_do = unused and not self._must_estimate

    @property
    def is_rough(self) -> bool:
        """Whether a route that needs bounds would have had others."""
        is_as_good = self._proof_is_as_good and self._found.operator.exact_damping
        return self._rough_will_do and not is_as_good

    def _estimator(self, name: str, basis: int) -> "Estimator":
        from .eps import Estimator

        return Estimator(
            prefix=f"{self._prefix}fci_{name}_",
            remedy=f"-{self._prefix}pc_fci_{name}",
            basis=basis,
            demanded_by=self._demanded_by,
            refined=basis > _BRIEF_BASIS,  # What a brief cycle finds outside the spectrum is clipped.
        )

    def real_range(self) -> Range:
        """Return the range of the real part of the operator, as it was found."""
        operator = self._found.operator
        unit = None
        if self._known.scale is not None:
            unit = self._known.scale * operator.ranks.max(np.abs(operator.left))
        if self._known.rho1 is not None:
            return self._given_real_range(self._known.rho1, unit)
        found = self._proven_real_range() or self._estimated_real_range()
        return found if unit is None else found._replace(low=-unit)

    def _given_real_range(self, rho1: float, unit: float | None) -> Range:
        if unit is None and self._found.enclosure is not None:
            low, high = self._found.enclosure
            unit = -low if self._found.sharp and low < 0 else high / (rho1 - 1)
        unit = unit or 1.0
        return Range(-unit, unit * (rho1 - 1), _GIVEN, proven=False)

    @property
    def _proof_is_as_good(self) -> bool:
        matrix = self._found.operator.matrix
        return self._found.sharp and (matrix.size >= _ESTIMATE_BELOW or matrix.spectral is not None)

    def _proven_real_range(self) -> Range | None:
        """Return the proven bounds, if they may stand in for an estimate."""
        found = self._found
        if found.enclosure is None or self._must_estimate:
            return None
        is_tiny = found.operator.matrix.size < _TINY
        if self._rough_will_do or is_tiny or self._proof_is_as_good or (found.sharp and self._cautious):
            return Range(*found.enclosure, f"from {found.proof}", proven=True)
        return None

    def _effort(self) -> _Effort:
        if self._cautious:
            return _CAUTIOUS
        if self._proof_is_as_good and self._demanded_by is None:
            return _BRIEF
        return _USUAL

    def _estimated_real_range(self) -> Range:
        from .estimates import real_interval

        found = self._found
        effort = self._effort()
        ends = real_interval(found.operator, self._estimator("rho1", effort.basis), found.free, effort.sliced)
        source = f"by {ends.summary}"
        if found.enclosure is None and -ends.low > ends.high:  # A shell may be negated, and the margins differ.
            wide = ends.negated().widened(effort.caution).negated()
        else:
            wide = ends.widened(effort.caution)
        if found.enclosure is None:
            return Range(wide.low, wide.high, source, proven=False)
        clipped = (max(wide.low, found.enclosure[0]), min(wide.high, found.enclosure[1]))
        if clipped == found.enclosure:
            return Range(*clipped, f"{source}, clipped to {found.proof}", proven=True)
        return Range(*clipped, source, proven=False)

    def imaginary_range(self, operator: Operator) -> tuple[Range, Obstacle | None]:
        """Return the range of the imaginary part of the normalised operator, and any obstacle to the theory."""
        ends, obstacle = self._imaginary_ends(operator)
        rho2 = max(-ends.low, ends.high)
        is_indefinite = min(-ends.low, ends.high) > max(_ONE_SIDED * rho2, _UNDAMPED)
        if not breaks_theory(obstacle):
            if is_indefinite:
                obstacle = Obstacle.INDEFINITE
            else:
                ends = _to_one_side(ends, rho2)
        if self._known.rho2 is not None:
            ends = _to_one_side(ends, self._known.rho2)._replace(source=_GIVEN, proven=False)
        return ends, obstacle

    def _imaginary_ends(self, operator: Operator) -> tuple[Range, Obstacle | None]:
        ranks = operator.ranks
        obstacle = self._found.obstacle
        diagonal = Range(-ranks.max(operator.damping), -ranks.min(operator.damping), "from the diagonal", proven=True)
        if operator.losses is not None and obstacle is None and not self._must_estimate:
            low = min(diagonal.low, -ranks.max(operator.losses))
            high = max(diagonal.high, -ranks.min(operator.losses))
            return Range(low, high, f"from {DISCS}", proven=True), obstacle
        diagonal_will_do = self._rough_will_do or (operator.exact_damping and not self._must_estimate)
        if self._known.rho2 is not None or diagonal_will_do:
            return diagonal, obstacle

        from .estimates import imag_interval

        is_brief = operator.exact_damping and self._demanded_by is None
        estimator = self._estimator("rho2", _BRIEF_BASIS if is_brief else _RHO2_BASIS)
        ends = imag_interval(operator, estimator, self._found.free)
        source = f"by {ends.summary}"
        if operator.exact_damping:  # The diagonal bounds the ends from inside and from outside.
            return diagonal._replace(source=f"{source}, and set to the ends of the diagonal"), obstacle
        lumped = max(-diagonal.low, diagonal.high)
        if not operator.matrix.entries and lumped < _SHELL_DAMPING * max(-ends.low, ends.high):
            obstacle = Obstacle.DERIVATIVES
        margin = _CAUTIOUS_RHO2_MARGIN if self._cautious else _RHO2_MARGIN
        low = min(margin * ends.low, diagonal.low, 0)
        high = max(margin * ends.high, diagonal.high, 0)
        return Range(low, high, source, proven=False), obstacle


def _to_one_side(ends: Range, height: float) -> Range:
    """Return a range of this height that starts at zero, on the side where most of the given one lies."""
    if -ends.low >= ends.high:
        return ends._replace(low=-height, high=0.0)
    return ends._replace(low=0.0, high=height)
