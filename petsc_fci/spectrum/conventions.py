"""What a look at the entries tells: the host's sign and row scaling, its constrained rows, and its damping."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..linalg.matrix import Matrix, SpectralShell
from ..linalg.pattern import Pattern
from ..linalg.row_kernels import magnitude
from .operator import Obstacle, Operator
from .survey import Coupling, RowSurvey, survey_matrix
from .survey_kernels import RowSums, disc_range, mark_pinned

_EVEN = 1.5  # Rows whose sizes differ by less than this factor are scaled together, as in the paper.

DISCS = "Gershgorin's discs"

_PINNED = 1e-8  # A row whose other entries are this small beside its diagonal is a Dirichlet condition.
_DIAGONAL = 1e-12  # What rounding may leave of a shell's imaginary product, once its diagonal is taken away.
_NEGLIGIBLE = 1e-9  # An entry of the wrong sign that is this small beside the largest does not count.
_FEW_ROWS = 0.25  # Bloch phases touch only the faces. On more than this share of the rows they loosen the discs.
_MASS_LIKE = 0.8  # The entries of a mass matrix add up to more than its trace, and those of a stiffness to nothing.
_STIFFNESS_LIKE = -1e-6  # Nothing, but for rounding. In a symmetric PML mass and stiffness absorb with opposite signs.


def row_factors(
    ranks: Collectives, survey: RowSurvey, free: np.ndarray | bool, scaling: str
) -> tuple[np.ndarray, bool]:
    """Return factors that make the stiffness positive and the rows about equally large, and whether their sizes vary.

    Only the ``free`` rows count.
    """
    sums = survey.sums
    sizes = np.abs(sums.diagonal.real)
    sizes += sums.real_abs
    if isinstance(free, np.ndarray):
        sizes[~free] = ranks.max(sizes[free])
    if survey.rotated or _wants_own_sizes(ranks, sums, sizes, scaling):
        signs = _own_signs(ranks, survey, sizes, free)
        return signs / np.where(sizes > 0, sizes, 1), True
    signs = _shared_signs(ranks, sums, free, scaling)
    return signs / (ranks.max(sizes) or 1), False


def _wants_own_sizes(ranks: Collectives, sums: RowSums, sizes: np.ndarray, scaling: str) -> bool:
    smallest = ranks.min(sizes)
    if not smallest > 0:
        return False
    if scaling == "auto":
        return ranks.max(sizes) > _EVEN * smallest and ranks.any(sums.real_abs)
    return scaling == "rows"


def _own_signs(ranks: Collectives, survey: RowSurvey, sizes: np.ndarray, free: np.ndarray | bool) -> np.ndarray:
    """A stiffness matrix has a diagonal that opposes the rest of its row. That gives each row's sign, if it holds."""
    diagonal = survey.sums.diagonal.real
    others = survey.sums.real
    if survey.rotated or ranks.all((diagonal * others <= 0) | np.logical_not(free)):
        is_positive = np.where(others != 0, others < 0, diagonal > 0)
        return np.where(is_positive, 1.0, -1.0)
    return _sign_of_trace(ranks, diagonal / sizes, free)


def _shared_signs(ranks: Collectives, sums: RowSums, free: np.ndarray | bool, scaling: str) -> np.ndarray:
    """Return one sign for rows of one size, unless they are those of a stiffness and some have been negated."""
    diagonal = sums.diagonal.real
    is_stiffness = scaling == "auto" and ranks.all(diagonal * sums.real < 0)
    if is_stiffness and ranks.min(diagonal) < 0 < ranks.max(diagonal):
        return np.sign(diagonal)
    return _sign_of_trace(ranks, diagonal, free)


def _sign_of_trace(ranks: Collectives, diagonal: np.ndarray, free: np.ndarray | bool) -> np.ndarray:
    trace = ranks.sum(np.sum(diagonal, where=free))
    return np.full(1, 1.0 if trace >= 0 else -1.0)


class Penalties(NamedTuple):
    """Dirichlet rows that keep their other entries: their local indices, their diagonal, and a copy of their entries.

    The copy also has their columns, for the transpose.
    """

    rows: np.ndarray
    pivots: np.ndarray
    entries: Matrix

    def solve(self, f: np.ndarray, y: np.ndarray, transposed: bool) -> None:
        """Solve these rows of ``A y = f`` exactly. Their unknowns are far below a route's error, but they count."""
        y[self.rows] = 0
        y[self.rows] = (f[self.rows] - self.entries.times(y, transposed)[self.rows]) / self.pivots


@dataclass(frozen=True)
class Findings:
    """The scaled operator, and facts about it.

    Attributes
    ----------
    enclosure
        Proven bounds on the real part, if there are any, and ``sharp`` if an estimate could not improve them much.
    free
        Which rows are equations and not Dirichlet conditions.
    penalties
        None if no rank has any.
    obstacle
        Why the imaginary part is not a damping term, if it is not.
    proof
        Where the enclosure comes from, as a phrase for a view.
    """

    operator: Operator
    enclosure: tuple[float, float] | None = None
    sharp: bool = False
    by_rows: bool = False
    free: np.ndarray | bool = True
    penalties: Penalties | None = None
    obstacle: Obstacle | None = None
    proof: str = DISCS


def inspect(matrix: Matrix, scaling: str, pattern: Pattern | None = None) -> Findings:
    """Check the matrix, scale its rows and find its damping. With ``scaling`` empty the rows stay as they are.

    A ``pattern`` must be known to be that of the matrix.
    """
    if not matrix.size:
        raise FCIError("the matrix is empty")
    if matrix.spectral is not None:
        return _inspect_spectral(matrix, matrix.spectral)
    if not matrix.entries:
        return _inspect_shell(matrix)
    found = _inspect_rows(matrix, scaling)
    return replace(found, operator=replace(found.operator, pattern=pattern or Pattern()))


def inspect_briefly(matrix: Matrix, pattern: Pattern) -> Findings:
    """Check a matrix with entries, and scale each row by its size. A factorisation needs no more."""
    ranks = matrix.ranks
    sizes = matrix.row_sizes()
    _require_usable(ranks, sizes)
    _refuse_zero_row(ranks.min(matrix.first + np.flatnonzero(sizes == 0)))
    diagonal = matrix.diagonal()
    left = np.where(diagonal.real < 0, -1, 1) / sizes
    centres = left * diagonal
    radii = 1 - magnitude(centres)
    operator = Operator(matrix, left.astype(complex), -centres.imag, pattern=pattern)
    return Findings(operator, (ranks.min(centres.real - radii), ranks.max(centres.real + radii)), by_rows=True)


def _refuse_zero_row(row: float) -> None:
    """The row is infinite if there is none."""
    if np.isfinite(row):
        raise FCIError(f"the matrix is singular: row {row:.0f} is zero")


def _require_usable(ranks: Collectives, sizes: np.ndarray) -> None:
    top = ranks.max(sizes)
    if not np.isfinite(top):
        raise FCIError("the matrix contains NaN or Inf")
    if top == 0:
        raise FCIError("the matrix is zero")


def _inspect_spectral(matrix: Matrix, shell: SpectralShell) -> Findings:
    ranks = matrix.ranks
    potential = shell.potential.ravel()
    low, high = shell.symbol_range()
    low -= ranks.max(potential.real)
    high -= ranks.min(potential.real)
    _require_usable(ranks, np.abs([low, high, ranks.largest(potential)]))
    operator = Operator(matrix, damping=potential.imag, exact_damping=True)
    return Findings(operator, (low, high), sharp=True, proof="the symbol")


def _inspect_shell(matrix: Matrix) -> Findings:
    ranks = matrix.ranks
    probe = matrix.noise(5)
    image = matrix.times(probe)
    _require_usable(ranks, np.abs(image))
    damping = -matrix.times(np.ones(matrix.local_size)).imag
    misfit = ranks.max(np.abs(image.imag + damping * probe))
    exact = misfit <= _DIAGONAL * ranks.max(np.abs(image))
    return Findings(Operator(matrix, damping=damping, exact_damping=exact))


def _inspect_rows(matrix: Matrix, scaling: str) -> Findings:
    ranks = matrix.ranks
    survey = survey_matrix(matrix, scaling)
    coupling = survey.coupling

    # Scale the equations, and bound their spectrum.
    pinned = _pinned_rows(matrix, survey)
    has_pinned = scaling not in ("", "none") and ranks.any(pinned) and not ranks.all(pinned)
    free = ~pinned if has_pinned else True
    factor = np.ones(1)
    by_rows = False
    if scaling:
        factor, by_rows = row_factors(ranks, survey, free, scaling)
    if has_pinned:
        factor = np.where(pinned, 0.0, factor)
    enclosure, sharp = _gershgorin(matrix, survey, factor)

    # Move the eigenvalue of the Dirichlet rows to the middle of the spectrum.
    left = survey.phases * factor
    penalties = None
    if has_pinned:
        middle = enclosure[1] / 2
        left[pinned] = np.broadcast_to(survey.phases, len(pinned))[pinned] * middle / survey.sums.diagonal[pinned]
        penalties = _penalties(matrix, survey, pinned)

    # Pick out the damping.
    damping = survey.sums.diagonal.imag * -factor
    exact = coupling.hermitian or not coupling.present
    operator = Operator(matrix, left, damping, exact, hermitian=coupling.opposite_signs)
    obstacle = None
    if not exact:
        operator, obstacle = _with_lumped_damping(operator, coupling, factor)
    elif scaling and not sharp and not coupling.present and _is_first_order(operator, free):
        obstacle = Obstacle.FIRST_ORDER
    return Findings(operator, enclosure, sharp, by_rows, free, penalties, obstacle)


def _pinned_rows(matrix: Matrix, survey: RowSurvey) -> np.ndarray:
    """Return which rows are Dirichlet conditions, by the sizes of their entries. Refuse a row that is zero."""
    ranks = matrix.ranks
    pinned = np.empty(matrix.local_size, bool)
    largest, first_zero = mark_pinned(survey.sums, survey.coupling.sizes, _PINNED, pinned)
    _require_usable(ranks, np.array([largest]))
    _refuse_zero_row(ranks.min(matrix.first + first_zero))
    return pinned


def _penalties(matrix: Matrix, survey: RowSurvey, pinned: np.ndarray) -> Penalties | None:
    with_neighbours = pinned & (survey.sums.real_abs + survey.coupling.sizes > 0)
    if not matrix.ranks.any(with_neighbours):
        return None
    pivots = (survey.sums.diagonal / survey.phases)[with_neighbours]
    return Penalties(np.flatnonzero(with_neighbours), pivots, matrix.part(with_neighbours, with_neighbours))


def _gershgorin(matrix: Matrix, survey: RowSurvey, factor: np.ndarray) -> tuple[tuple[float, float], bool]:
    """Return the range of the discs of the scaled rows, and whether it is sharp.

    It is if no entry off the diagonal is positive, and few are Hermitian.
    """
    ranks = matrix.ranks
    low, high, positive_entries = disc_range(survey.sums, factor)
    low = ranks.min(low)
    high = ranks.max(high)
    positive_entries = ranks.max(positive_entries)
    sharp = positive_entries <= _NEGLIGIBLE * (high - low)
    if sharp and survey.coupling.opposite_signs:
        complex_rows = int(ranks.sum(survey.coupling.sizes > 0))
        sharp = survey.coupling.hermitian and complex_rows < _FEW_ROWS * matrix.size
    return (low, high), sharp


def _is_first_order(operator: Operator, free: np.ndarray | bool) -> bool:
    """Return whether it takes factors of both signs to make the free rows symmetric."""
    if operator.symmetric:
        return False
    symmetry = operator.matrix_symmetry
    if not symmetry.exact:
        return False
    factors = (symmetry.factors / operator.left).real[free]
    return operator.ranks.min(factors) < 0 < operator.ranks.max(factors)


def _with_lumped_damping(
    operator: Operator, coupling: Coupling, factor: np.ndarray
) -> tuple[Operator, Obstacle | None]:
    """Scale the diagonal of the damping so that it absorbs as much as the whole matrix does, and say what it is."""
    if coupling.indefinite:
        return operator, Obstacle.DERIVATIVES
    ranks = operator.ranks
    diagonal = operator.damping
    trace = ranks.sum(diagonal)
    losses = None
    if not coupling.opposite_signs:
        losses = np.sign(trace) * (np.abs(diagonal) + coupling.sizes * np.abs(factor))
    ratio = 1 - ranks.sum(coupling.sums * factor) / trace if trace else 0  # Of the sum of all entries to the trace.
    operator = replace(operator, damping=diagonal * max(ratio, 1), losses=losses)
    if ratio >= _MASS_LIKE:
        return operator, None

    lesser_side = min(-ranks.min(diagonal), ranks.max(diagonal))
    has_one_sign = lesser_side <= _NEGLIGIBLE * ranks.max(np.abs(diagonal))
    if ratio > _STIFFNESS_LIKE and has_one_sign and losses is not None and operator.symmetric:
        return operator, Obstacle.LOSSY
    return operator, Obstacle.DERIVATIVES
