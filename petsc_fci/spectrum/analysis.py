"""What holds for any matrix once it is in the paper's form: the real part of its spectrum starts at -1."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.matrix import Matrix
from .bounds import BoundsRule, Known
from .conventions import Findings, Penalties
from .operator import Obstacle, Operator, symmetry_of
from .rectangle import Rectangle
from .symmetry import Symmetry

_MAX_RHO1 = 1e4  # A definite operator has no lower end to normalise by.


@dataclass(frozen=True, eq=False)
class Analysis:
    """A matrix ``A``, and the normalised operator ``diag(left) A diag(right)`` that stands for it.

    Attributes
    ----------
    forward
        The operator of ``matrix`` itself, even if the analysis is of its transpose.
    factor
        The real number by which the operator differs from that of the `Findings`.
    box, sources, proven
        What encloses the operator's spectrum, where its width and its height come from, and whether neither is a guess.
    is_close
        Whether an estimate could not improve that box.
    definite
        Whether the real part is positive, so that there are no waves.
    free
        Which rows are equations and not Dirichlet conditions.
    obstacle
        Why the operator is outside the contour theory, if it is.
    flipped
        Whether ``A`` is the transpose of ``matrix``.
    """

    matrix: Matrix
    factor: float
    forward: Operator
    left: np.ndarray
    right: np.ndarray
    box: Rectangle
    sources: tuple[str, str]
    proven: bool
    is_close: bool
    definite: bool
    by_rows: bool
    free: np.ndarray | bool
    penalties: Penalties | None
    obstacle: Obstacle | None
    flipped: bool = False

    @cached_property
    def operator(self) -> Operator:
        """That of a transpose is a copy of the entries, which few routes need. The first use is collective."""
        return self.forward.transposed() if self.flipped else self.forward

    @property
    def lossy(self) -> bool:
        """Whether the only obstacle is to leapfrog on a complex field, which needs a nearly diagonal damping."""
        return self.obstacle is Obstacle.LOSSY

    def transposed(self) -> "Analysis":
        """Return the analysis of the transposed matrix."""
        return self if self.operator.symmetric else self._transposed

    @cached_property
    def _transposed(self) -> "Analysis":
        return replace(self, left=self.right, right=self.left, flipped=True)

    @cached_property
    def symmetry(self) -> Symmetry:
        return symmetry_of(self.operator)

    @property
    def rho2(self) -> float:
        return max(-self.box.im_min, self.box.im_max)

    def describe(self) -> list[str]:
        """Return lines for a viewer."""
        box = self.box
        scale = 1 / self.matrix.ranks.max(np.abs(self.left))
        how = "each row by its size" if self.by_rows else f"by {scale:.6g}"
        return [
            f"normalised {how}; spectrum in {box}",
            f"rho1 = {box.width:.6g} ({self.sources[0]})",
            f"rho2 = {self.rho2:.6g} ({self.sources[1]})",
        ]


def analyse(found: Findings, known: Known, prefix: str, cautious: bool = False) -> Analysis:
    """Normalise a matrix and bound its spectrum. If ``cautious``, widen the margins."""
    matrix = found.operator.matrix
    rule = BoundsRule(found, known, prefix, cautious)

    # Move the low end of the real part to -1. The sign of a shell shows only in its spectrum.
    real = rule.real_range()
    is_negated = -real.low > real.high and (not matrix.entries or real.low < real.high <= 0)
    sign = -1 if is_negated else 1
    low, high = sorted((sign * real.low, sign * real.high))
    size = max(abs(low), abs(high)) or matrix.ranks.max(np.abs(found.operator.damping)) or 1.0
    unit = max(-low, size / _MAX_RHO1)
    operator = found.operator.scaled(sign / unit)

    imag, obstacle = rule.imaginary_range(operator)
    return Analysis(
        matrix=matrix,
        factor=sign / unit,
        forward=operator,
        left=operator.left,
        right=np.ones(1, complex),
        box=Rectangle(-1, max(high / unit, 0), imag.low, imag.high),
        sources=(real.source, imag.source),
        proven=real.proven and imag.proven,
        is_close=not rule.is_rough,
        definite=low >= 0,
        by_rows=found.by_rows,
        free=found.free,
        penalties=found.penalties,
        obstacle=obstacle,
    )
