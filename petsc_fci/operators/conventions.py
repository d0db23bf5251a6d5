"""What a look at the entries tells: the host's sign and row scaling, its constrained rows, and its damping."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import FCIError
from ..kernels.rows import Rows, RowSums, mirror_signs, off_diagonal_imag, row_phases, row_sums
from .matrix import Matrix
from .operator import Operator
from .team import Team

DERIVATIVES = "the imaginary part contains derivatives, as in a PML"
LOSSY = "the damping is not diagonal, as in a lossy material or at a port"
_PINNED = 1e-8  # A row whose other entries are this small beside its diagonal is a Dirichlet condition.
_EVEN = 1.5  # Rows whose sizes differ by less than this factor are scaled together, as in the paper.


class Penalties(NamedTuple):
    """Dirichlet rows that keep their other entries: their local indices, and their diagonal."""

    rows: np.ndarray
    pivots: np.ndarray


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
        Why the imaginary part is not a damping term, or empty.
    """

    operator: Operator
    enclosure: tuple[float, float] | None = None
    sharp: bool = False
    by_rows: bool = False
    free: np.ndarray | bool = True
    penalties: Penalties | None = None
    obstacle: str = ""


def inspect(matrix: Matrix, scaling: str) -> Findings:
    """Check the matrix, scale its rows and find its damping. With ``scaling`` empty the rows stay as they are."""
    if matrix.fourier is not None:
        return _inspect_fourier(matrix)
    if not matrix.entries:
        return _inspect_shell(matrix)
    with matrix.rows() as rows:
        return _inspect_rows(matrix, rows, scaling)


def _require_usable(team: Team, sizes: np.ndarray) -> None:
    top = team.max(sizes)
    if not np.isfinite(top):
        raise FCIError("the matrix contains NaN or Inf")
    if top == 0:
        raise FCIError("the matrix is zero")


def _inspect_fourier(matrix: Matrix) -> Findings:
    assert matrix.fourier is not None
    symbols, potential, team = matrix.fourier.symbols, matrix.fourier.potential.ravel(), matrix.team
    low = sum(symbol.min() for symbol in symbols) - team.max(potential.real)
    high = sum(symbol.max() for symbol in symbols) - team.min(potential.real)
    _require_usable(team, np.abs([low, high, team.largest(potential)]))
    return Findings(Operator(matrix, damping=potential.imag, exact_damping=True), (low, high), sharp=True)


def _inspect_shell(matrix: Matrix) -> Findings:
    team, probe = matrix.team, matrix.noise(5)
    image = matrix.times(probe)
    _require_usable(team, np.abs(image))
    damping = -matrix.times(np.ones(matrix.local_size)).imag
    exact = team.max(np.abs(image.imag + damping * probe)) <= 1e-12 * team.max(np.abs(image))
    return Findings(Operator(matrix, damping=damping, exact_damping=exact))


def _common_phase(team: Team, phases: np.ndarray) -> complex:
    """Return the phase that makes most rows real, up to sign, or 1 if they have none in common."""
    squares = np.nan_to_num(phases) ** 2
    median = complex(np.median(squares.real), np.median(squares.imag)) if len(squares) else 0j
    _, square = max(team.gather((len(squares), median)), key=lambda vote: vote[0])
    return complex(np.sqrt(square)) if abs(abs(square) - 1) < 1e-9 and abs(square - 1) > 1e-12 else 1


def _pinned_rows(matrix: Matrix, pivots: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which rows are Dirichlet conditions, by the sizes of their entries. Refuse a row that is zero."""
    team, sizes = matrix.team, pivots + others
    _require_usable(team, sizes)
    if team.min(sizes) == 0:
        row = team.min(np.flatnonzero(sizes == 0) + matrix.first)
        raise FCIError(f"the matrix is singular: row {row:.0f} is zero")
    return others <= _PINNED * pivots


def _inspect_rows(matrix: Matrix, rows: Rows, scaling: str) -> Findings:
    team, count = matrix.team, matrix.local_size
    sums = RowSums(np.empty(count, complex), np.empty(count), np.empty(count))
    phases = np.ones(1, complex)
    coupled, turned = team.any(row_sums(rows, phases, sums)), False
    if coupled and scaling:
        each = np.empty(count, complex)
        row_phases(rows, each)
        turned = team.all(each != 0) and scaling != "none"
        phases = np.where(np.isnan(each), 1, each) if turned else np.array([_common_phase(team, each)], complex)
        if turned or phases[0] != 1:
            coupled = team.any(row_sums(rows, phases, sums))
    diagonal, others, spread = sums
    imag, imag_abs, excess = imaginary = np.zeros((3, count if coupled else 1))
    same = opposite = indefinite = 0
    if coupled:
        off_diagonal_imag(rows, phases, imaginary)
        sample, counts = np.flatnonzero(imag_abs > 1e-12 * spread), np.zeros(3, np.int64)
        mirror_signs(rows, matrix.far_mirror(), phases[0], sample[:: len(sample) // 2000 | 1].copy(), counts)
        same, opposite, indefinite = team.total(counts)
    if opposite:  # A Hermitian imaginary part moves eigenvalues along the real axis.
        spread += excess
    if hermitian := bool(opposite and not same):
        others[imag_abs > 0] = -np.sign(diagonal.real[imag_abs > 0]) * spread[imag_abs > 0]
    pinned = _pinned_rows(matrix, np.abs(diagonal), spread + imag_abs)
    if not scaling or scaling == "none" or team.all(pinned):
        pinned[:] = False
    has_pinned = team.any(pinned)
    free = ~pinned if has_pinned else True
    factor, by_rows = _row_factors(team, sums, free, scaling, turned) if scaling else (np.ones(1), False)
    if has_pinned:
        factor = np.where(pinned, 0.0, factor)
    centres, radii = diagonal.real * factor, spread * np.abs(factor)
    low, high = team.min(centres - radii), team.max(centres + radii)
    sharp = team.max(others * factor + radii) <= 1e-9 * (high - low)  # No positive entry off the diagonal.
    sharp &= not opposite or (hermitian and 4 * team.sum(imag_abs > 0) < matrix.size)
    left, penalties = phases * factor, None
    if has_pinned:  # Their eigenvalue goes to the middle of the spectrum.
        left[pinned] = np.broadcast_to(phases, count)[pinned] * (high / 2) / diagonal[pinned]
        if team.any(with_neighbours := pinned & (spread + imag_abs > 0)):
            penalties = Penalties(np.flatnonzero(with_neighbours), (diagonal / phases)[with_neighbours])
    operator = Operator(matrix, left, diagonal.imag * -factor, hermitian or not coupled, hermitian=bool(opposite))
    found = Findings(operator, (low, high), sharp, by_rows, free, penalties)
    if not (sharp or opposite or coupled or not scaling or operator.symmetric):
        factors = matrix.symmetry.factors / left
        if matrix.symmetry.exact and team.min(factors.real[~pinned]) < 0 < team.max(factors.real[~pinned]):
            return replace(
                found, obstacle="its rows are symmetric only with opposite signs, as in a first-order system"
            )
    if operator.exact_damping:
        return found
    if indefinite:
        return replace(found, obstacle=DERIVATIVES)
    if not opposite:
        losses = np.sign(team.sum(operator.damping)) * (np.abs(operator.damping) + imag_abs * np.abs(factor))
        found = replace(found, operator=replace(operator, losses=losses))
    return _lump_damping(found, -imag * factor)


def _row_factors(
    team: Team, sums: RowSums, free: np.ndarray | bool, scaling: str, turned: bool
) -> tuple[np.ndarray, bool]:
    """Return real factors that make the stiffness positive and the rows about equally large, and if they vary."""
    diagonal, others, spread = sums.diagonal.real, sums.real, sums.real_abs
    sizes = np.abs(diagonal)
    sizes += spread
    if isinstance(free, np.ndarray):
        sizes[~free] = team.max(sizes[free])
    uneven = team.max(sizes) > _EVEN * team.min(sizes) > 0 and team.any(spread)
    by_rows = turned or (scaling == "rows" and team.min(sizes) > 0) or (scaling == "auto" and uneven)
    # A stiffness matrix has a diagonal that opposes the rest of its row. That gives each row's sign, if it holds.
    if by_rows and (turned or team.all((diagonal * others <= 0) | ~np.asarray(free))):
        factor = np.where(np.where(others != 0, others < 0, diagonal > 0), 1.0, -1.0)
    else:
        trace = team.sum(np.sum(diagonal / sizes if by_rows else diagonal, where=free))
        factor = np.full(1, 1.0 if trace >= 0 else -1.0)
    if by_rows:
        return factor / np.where(sizes > 0, sizes, 1), True
    if scaling == "auto" and team.all(diagonal * others < 0) and team.min(diagonal) < 0 < team.max(diagonal):
        factor = np.sign(diagonal)
    return factor / (team.max(sizes) or 1), False


def _lump_damping(found: Findings, others: np.ndarray) -> Findings:
    """Scale the diagonal of the damping so that it absorbs as much as the whole matrix does."""
    team, diagonal = found.operator.team, found.operator.damping
    trace = team.sum(diagonal)
    ratio = 1 + team.sum(others) / trace if trace else 0
    # The entries of a mass matrix add up to more than its trace, and those of a stiffness to nothing.
    # In a symmetric PML the mass and the stiffness absorb with opposite signs.
    found = replace(found, operator=replace(found.operator, damping=diagonal * max(ratio, 1)))
    if ratio >= 0.8:
        return found
    one_sign = min(-team.min(diagonal), team.max(diagonal)) <= 1e-9 * team.max(np.abs(diagonal))
    lossy = ratio > -1e-6 and one_sign and found.operator.losses is not None and found.operator.symmetric
    return replace(found, obstacle=LOSSY if lossy else DERIVATIVES)
