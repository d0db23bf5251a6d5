"""What a look at the entries tells: the host's sign and row scaling, its constrained rows, and its damping."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import FCIError
from ..kernels.rows import Rows, RowSums, mirror_signs, off_diagonal_imag, row_phases, row_sums
from ..linalg.collectives import Collectives
from ..linalg.matrix import Matrix
from .operator import Operator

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


def _require_usable(ranks: Collectives, sizes: np.ndarray) -> None:
    top = ranks.max(sizes)
    if not np.isfinite(top):
        raise FCIError("the matrix contains NaN or Inf")
    if top == 0:
        raise FCIError("the matrix is zero")


def _inspect_fourier(matrix: Matrix) -> Findings:
    assert matrix.fourier is not None
    symbols, potential, ranks = matrix.fourier.symbols, matrix.fourier.potential.ravel(), matrix.ranks
    low = sum(symbol.min() for symbol in symbols) - ranks.max(potential.real)
    high = sum(symbol.max() for symbol in symbols) - ranks.min(potential.real)
    _require_usable(ranks, np.abs([low, high, ranks.largest(potential)]))
    return Findings(Operator(matrix, damping=potential.imag, exact_damping=True), (low, high), sharp=True)


def _inspect_shell(matrix: Matrix) -> Findings:
    ranks, probe = matrix.ranks, matrix.noise(5)
    image = matrix.times(probe)
    _require_usable(ranks, np.abs(image))
    damping = -matrix.times(np.ones(matrix.local_size)).imag
    exact = ranks.max(np.abs(image.imag + damping * probe)) <= 1e-12 * ranks.max(np.abs(image))
    return Findings(Operator(matrix, damping=damping, exact_damping=exact))


def _common_phase(ranks: Collectives, phases: np.ndarray) -> complex:
    """Return the phase that makes most rows real, up to sign, or 1 if they have none in common."""
    squares = np.nan_to_num(phases) ** 2
    median = complex(np.median(squares.real), np.median(squares.imag)) if len(squares) else 0j
    _, square = max(ranks.gather((len(squares), median)), key=lambda vote: vote[0])
    return complex(np.sqrt(square)) if abs(abs(square) - 1) < 1e-9 and abs(square - 1) > 1e-12 else 1


def _pinned_rows(matrix: Matrix, pivots: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which rows are Dirichlet conditions, by the sizes of their entries. Refuse a row that is zero."""
    ranks, sizes = matrix.ranks, pivots + others
    _require_usable(ranks, sizes)
    if ranks.min(sizes) == 0:
        row = ranks.min(np.flatnonzero(sizes == 0) + matrix.first)
        raise FCIError(f"the matrix is singular: row {row:.0f} is zero")
    return others <= _PINNED * pivots


def _inspect_rows(matrix: Matrix, rows: Rows, scaling: str) -> Findings:
    ranks, count = matrix.ranks, matrix.local_size
    sums = RowSums(np.empty(count, complex), np.empty(count), np.empty(count))
    phases = np.ones(1, complex)
    coupled, turned = ranks.any(row_sums(rows, phases, sums)), False
    if coupled and scaling:
        each = np.empty(count, complex)
        row_phases(rows, each)
        turned = ranks.all(each != 0) and scaling != "none"
        phases = np.where(np.isnan(each), 1, each) if turned else np.array([_common_phase(ranks, each)], complex)
        if turned or phases[0] != 1:
            coupled = ranks.any(row_sums(rows, phases, sums))
    diagonal, others, spread = sums
    imag, imag_abs, excess = imaginary = np.zeros((3, count if coupled else 1))
    same = opposite = indefinite = 0
    if coupled:
        off_diagonal_imag(rows, phases, imaginary)
        sample, counts = np.flatnonzero(imag_abs > 1e-12 * spread), np.zeros(3, np.int64)
        mirror_signs(rows, matrix.far_mirror(), phases[0], sample[:: len(sample) // 2000 | 1].copy(), counts)
        same, opposite, indefinite = ranks.total(counts)
    if opposite:  # A Hermitian imaginary part moves eigenvalues along the real axis.
        spread += excess
    if hermitian := bool(opposite and not same):
        others[imag_abs > 0] = -np.sign(diagonal.real[imag_abs > 0]) * spread[imag_abs > 0]
    pinned = _pinned_rows(matrix, np.abs(diagonal), spread + imag_abs)
    if not scaling or scaling == "none" or ranks.all(pinned):
        pinned[:] = False
    has_pinned = ranks.any(pinned)
    free = ~pinned if has_pinned else True
    factor, by_rows = _row_factors(ranks, sums, free, scaling, turned) if scaling else (np.ones(1), False)
    if has_pinned:
        factor = np.where(pinned, 0.0, factor)
    centres, radii = diagonal.real * factor, spread * np.abs(factor)
    low, high = ranks.min(centres - radii), ranks.max(centres + radii)
    sharp = ranks.max(others * factor + radii) <= 1e-9 * (high - low)  # No positive entry off the diagonal.
    sharp &= not opposite or (hermitian and 4 * ranks.sum(imag_abs > 0) < matrix.size)
    left, penalties = phases * factor, None
    if has_pinned:  # Their eigenvalue goes to the middle of the spectrum.
        left[pinned] = np.broadcast_to(phases, count)[pinned] * (high / 2) / diagonal[pinned]
        if ranks.any(with_neighbours := pinned & (spread + imag_abs > 0)):
            penalties = Penalties(np.flatnonzero(with_neighbours), (diagonal / phases)[with_neighbours])
    operator = Operator(matrix, left, diagonal.imag * -factor, hermitian or not coupled, hermitian=bool(opposite))
    found = Findings(operator, (low, high), sharp, by_rows, free, penalties)
    if not (sharp or opposite or coupled or not scaling or operator.symmetric):
        factors = matrix.symmetry.factors / left
        if matrix.symmetry.exact and ranks.min(factors.real[~pinned]) < 0 < ranks.max(factors.real[~pinned]):
            return replace(
                found, obstacle="its rows are symmetric only with opposite signs, as in a first-order system"
            )
    if operator.exact_damping:
        return found
    if indefinite:
        return replace(found, obstacle=DERIVATIVES)
    if not opposite:
        losses = np.sign(ranks.sum(operator.damping)) * (np.abs(operator.damping) + imag_abs * np.abs(factor))
        found = replace(found, operator=replace(operator, losses=losses))
    return _lump_damping(found, -imag * factor)


def _row_factors(
    ranks: Collectives, sums: RowSums, free: np.ndarray | bool, scaling: str, turned: bool
) -> tuple[np.ndarray, bool]:
    """Return real factors that make the stiffness positive and the rows about equally large, and if they vary."""
    diagonal, others, spread = sums.diagonal.real, sums.real, sums.real_abs
    sizes = np.abs(diagonal)
    sizes += spread
    if isinstance(free, np.ndarray):
        sizes[~free] = ranks.max(sizes[free])
    uneven = ranks.max(sizes) > _EVEN * ranks.min(sizes) > 0 and ranks.any(spread)
    by_rows = turned or (scaling == "rows" and ranks.min(sizes) > 0) or (scaling == "auto" and uneven)
    # A stiffness matrix has a diagonal that opposes the rest of its row. That gives each row's sign, if it holds.
    if by_rows and (turned or ranks.all((diagonal * others <= 0) | ~np.asarray(free))):
        factor = np.where(np.where(others != 0, others < 0, diagonal > 0), 1.0, -1.0)
    else:
        trace = ranks.sum(np.sum(diagonal / sizes if by_rows else diagonal, where=free))
        factor = np.full(1, 1.0 if trace >= 0 else -1.0)
    if by_rows:
        return factor / np.where(sizes > 0, sizes, 1), True
    if scaling == "auto" and ranks.all(diagonal * others < 0) and ranks.min(diagonal) < 0 < ranks.max(diagonal):
        factor = np.sign(diagonal)
    return factor / (ranks.max(sizes) or 1), False


def _lump_damping(found: Findings, others: np.ndarray) -> Findings:
    """Scale the diagonal of the damping so that it absorbs as much as the whole matrix does."""
    ranks, diagonal = found.operator.ranks, found.operator.damping
    trace = ranks.sum(diagonal)
    ratio = 1 + ranks.sum(others) / trace if trace else 0
    # The entries of a mass matrix add up to more than its trace, and those of a stiffness to nothing.
    # In a symmetric PML the mass and the stiffness absorb with opposite signs.
    found = replace(found, operator=replace(found.operator, damping=diagonal * max(ratio, 1)))
    if ratio >= 0.8:
        return found
    one_sign = min(-ranks.min(diagonal), ranks.max(diagonal)) <= 1e-9 * ranks.max(np.abs(diagonal))
    lossy = ratio > -1e-6 and one_sign and found.operator.losses is not None and found.operator.symmetric
    return replace(found, obstacle=LOSSY if lossy else DERIVATIVES)
