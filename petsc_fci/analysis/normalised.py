"""All that is known of a matrix, once it is in the paper's form: the real part of its spectrum starts at -1."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.matrix import Matrix
from ..numerics.rectangle import Rectangle
from .bounds import Estimator
from .conventions import DERIVATIVES, LOSSY, Findings, Penalties, inspect
from .layers import Layers, find_layers
from .operator import Operator
from .symmetry import Symmetry, lone_rows

_ESTIMATE_BELOW = 10_000  # Unknowns. On larger problems sharp proven bounds replace the estimate.
_UNEVEN = 1e3  # Rows whose sizes differ by more than this are weighed, or the small ones would not be solved for.
_MAX_RHO1 = 1e4  # A definite operator has no lower end to normalise by.


@dataclass(frozen=True)
class Known:
    """What the user has said about the matrix. ``precise`` asks for estimates even outside the theory."""

    scaling: str = "auto"
    scale: float | None = None
    rho1: float | None = None
    rho2: float | None = None
    precise: bool = True


@dataclass(frozen=True, eq=False)
class Analysis:
    """A matrix ``A``, and the normalised operator ``diag(left) A diag(right)`` that stands for it.

    Attributes
    ----------
    box, sources, proven
        What encloses the operator's spectrum, where its width and its height come from, and whether neither is a guess.
    definite
        Whether the real part is positive, so that there are no waves.
    obstacle
        Why the operator is outside the contour theory, or empty.
    flipped
        Whether ``A`` is the transpose of ``matrix``.
    """

    matrix: Matrix
    operator: Operator
    left: np.ndarray
    right: np.ndarray
    box: Rectangle
    sources: tuple[str, str]
    proven: bool
    definite: bool
    by_rows: bool
    penalties: Penalties | None
    obstacle: str
    flipped: bool = False

    @property
    def lossy(self) -> bool:
        """Whether the only obstacle is to leapfrog on a complex field, which needs a nearly diagonal damping."""
        return self.obstacle == LOSSY

    def transposed(self) -> "Analysis":
        """Return the analysis of the transposed matrix."""
        return self if self.operator.symmetric else self._transposed

    @cached_property
    def _transposed(self) -> "Analysis":
        return replace(self, operator=self.operator.transposed(), left=self.right, right=self.left, flipped=True)

    @cached_property
    def layers(self) -> Layers | None:
        """The stretching of a PML on a grid, if it can be recovered."""
        return find_layers(self.operator.matrix, self.operator.stencil) if self.obstacle else None

    @cached_property
    def symmetry(self) -> Symmetry:
        """The factors of the rows that make the operator symmetric, or nearly so. It must have entries."""
        operator = self.operator
        if operator.symmetric:
            return Symmetry(
                np.broadcast_to(1 / operator.left, operator.matrix.local_size), True, lone_rows(operator.matrix)
            )
        return operator.matrix.symmetry._replace(factors=operator.matrix.symmetry.factors / operator.left)

    @cached_property
    def weights(self) -> np.ndarray | None:
        """What makes the equations of ``A`` count alike, if they are far from it.

        The size of a row says little if the unknowns have different units too, so the symmetry is asked first.
        """
        ranks, sizes = self.matrix.ranks, np.abs(self.left)
        if self.flipped and self.penalties is not None:  # A penalty is as large in its column as in its row.
            sizes, rows = np.array(np.broadcast_to(sizes, self.matrix.local_size)), self.penalties.rows
            sizes[rows] *= np.abs(self.right[rows]) / ranks.max(np.abs(self.right))
        elif self.penalties is None and ranks.max(sizes) > _UNEVEN * ranks.min(sizes):
            diagonal, (factors, _, lone) = np.abs(self.operator.matrix.diagonal() * self.operator.left), self.symmetry
            if ranks.all(diagonal > 0) and not ranks.all(lone):
                pivots = np.sqrt(np.abs(factors) * diagonal)
                sizes = sizes * np.where(lone, ranks.max(pivots[~lone]), pivots) / diagonal
        top = ranks.max(sizes)
        return sizes / top if top > _UNEVEN * ranks.min(sizes) else None

    def describe(self) -> list[str]:
        """Return lines for a viewer."""
        box, scale = self.box, 1 / self.matrix.ranks.max(np.abs(self.left))
        return [
            f"normalised {'each row by its size' if self.by_rows else f'by {scale:.6g}'}; spectrum in {box}",
            f"rho1 = {box.width:.6g} ({self.sources[0]})",
            f"rho2 = {max(-box.im_min, box.im_max):.6g} ({self.sources[1]})",
            *([f"outside the contour theory: {self.obstacle}"] if self.obstacle and not self.lossy else []),
        ]


def analyse(matrix: Matrix, known: Known, prefix: str, cautious: bool = False) -> Analysis:
    """Scale a matrix and bound its spectrum. If ``cautious``, trust no bound that is given, and widen the margins."""
    if cautious:
        known = replace(known, scale=None, rho1=None, rho2=None)
    found = inspect(matrix, "none" if known.scale and known.scaling == "auto" else known.scaling)
    operator, rough = (
        found.operator,
        found.enclosure is not None and found.obstacle not in ("", LOSSY) and not known.precise,
    )
    low, high, source = _real_range(found, known, prefix, cautious, rough)
    size = max(abs(low), abs(high)) or matrix.ranks.max(np.abs(operator.damping)) or 1.0
    sign = -1 if -low > high and (not matrix.entries or low < high <= 0) else 1
    low, high = sorted((sign * low, sign * high))
    unit = max(-low, size / _MAX_RHO1)
    operator = operator.scaled(sign / unit)
    im_min, im_max, other_source, obstacle = _imaginary_range(
        replace(found, operator=operator), known, prefix, cautious, rough
    )
    return Analysis(
        matrix, operator, operator.left, np.ones(1, complex), Rectangle(-1, max(high / unit, 0), im_min, im_max),
        sources=(source, other_source), proven=source.startswith("from") and other_source.startswith("from"),
        definite=low >= 0, by_rows=found.by_rows, penalties=found.penalties, obstacle=obstacle,
    )  # fmt: skip


def _real_range(found: Findings, known: Known, prefix: str, cautious: bool, rough: bool) -> tuple[float, float, str]:
    estimator = Estimator(f"{prefix}fci_rho1_", f"-{prefix}pc_fci_rho1", 48 if cautious else 24)
    operator, matrix, proven = found.operator, found.operator.matrix, found.enclosure
    unit = None if known.scale is None else known.scale * operator.ranks.max(np.abs(operator.left))
    if known.rho1 is not None:
        if unit is None and proven is not None:
            unit = -proven[0] if found.sharp and proven[0] < 0 else proven[1] / (known.rho1 - 1)
        unit = unit or 1.0
        return -unit, unit * (known.rho1 - 1), "given"
    large = matrix.size >= _ESTIMATE_BELOW or matrix.fourier is not None
    if proven is not None and (
        rough or matrix.size < 3 or (found.sharp and (cautious or large and not estimator.requested))
    ):
        low, high = proven
        source = "from the symbol" if matrix.fourier else "from Gershgorin's discs"
    else:
        low, high = estimator.interval(operator, "real", found.free)
        negated = proven is None and -low > high
        low, high = estimator.widened(-high if negated else low, -low if negated else high, 1 + 4 * cautious)
        low, high = (-high, -low) if negated else (low, high)
        if proven is not None:
            low, high = max(low, proven[0]), min(high, proven[1])
        source = f"by {estimator.summary}"
    return low if unit is None else -unit, high, source


def _imaginary_range(
    found: Findings, known: Known, prefix: str, cautious: bool, rough: bool
) -> tuple[float, float, str, str]:
    """Return the range, where it comes from, and any obstacle to the theory."""
    operator, obstacle = found.operator, found.obstacle
    estimator = Estimator(f"{prefix}fci_rho2_", f"-{prefix}pc_fci_rho2", 8)
    low, high, source = (
        -operator.ranks.max(operator.damping),
        -operator.ranks.min(operator.damping),
        "from the diagonal",
    )
    lumped = max(-low, high)
    if operator.losses is not None and not (known.precise or obstacle or estimator.requested):
        low, high = min(low, -operator.ranks.max(operator.losses)), max(high, -operator.ranks.min(operator.losses))
        source = "from Gershgorin's discs"
    elif known.rho2 is None and not rough and (estimator.requested or not operator.exact_damping):
        ends = estimator.interval(operator, "imag", found.free)
        margin = 1.1 + 0.4 * cautious
        if not operator.exact_damping:
            low, high = min(low, 0), max(high, 0)
            if not operator.matrix.entries and lumped < 0.2 * max(-ends[0], ends[1]):
                obstacle = DERIVATIVES
        low, high, source = min(margin * ends[0], low), max(margin * ends[1], high), f"by {estimator.summary or 'EPS'}"
    rho2 = max(-low, high)
    if min(-low, high) > max(0.02 * rho2, 1e-9):
        obstacle = (
            obstacle if obstacle not in ("", LOSSY) else "the imaginary part is indefinite, as with a PML or with gain"
        )
    elif obstacle in ("", LOSSY):
        low, high = (-rho2, 0.0) if -low >= high else (0.0, rho2)
    if known.rho2 is not None:
        low, high, source = (-known.rho2, 0.0, "given") if -low >= high else (0.0, known.rho2, "given")
    return low, high, source, obstacle
