"""What a look at the entries tells: the host's sign and row scaling, its constrained rows, and its damping."""

from dataclasses import dataclass

import numpy as np

from ..errors import FCIError
from ..kernels.rows import Rows, RowSums, off_diagonal_imag, row_phases, row_sums
from .aij import local_rows
from .scaled import Operator

_PINNED = 1e-8  # A row whose other entries are this small beside its diagonal is a Dirichlet condition.
_EVEN = 1.5  # Rows whose sizes differ by less than this factor are scaled together, as in the paper.


@dataclass
class Findings:
    """Facts about the scaled operator.

    Attributes
    ----------
    enclosure
        Proven bounds on the real part, if there are any, and ``sharp`` if an estimate could not improve them much.
    free
        Which rows are equations and not Dirichlet conditions.
    penalties, pivots
        Local indices of Dirichlet rows that keep their other entries (None if no rank has any), and their diagonal.
    obstacle
        Why the imaginary part is not a damping term, or empty.
    """

    enclosure: tuple[float, float] | None = None
    sharp: bool = False
    by_rows: bool = False
    free: np.ndarray | bool = True
    penalties: np.ndarray | None = None
    pivots: np.ndarray | None = None
    obstacle: str = ""


def inspect(operator: Operator, scaling: str) -> Findings:
    """Check the operator, and set its ``left`` and its damping. With ``scaling`` empty, ``left`` stays 1."""
    if operator.fourier is not None:
        return _inspect_fourier(operator)
    if operator.entries is None:
        return _inspect_shell(operator)
    with local_rows(operator.entries) as rows:
        return _inspect_rows(operator, rows, scaling)


def _require_usable(operator: Operator, sizes: np.ndarray) -> None:
    top = operator.team.max(sizes)
    if not np.isfinite(top):
        raise FCIError("the matrix contains NaN or Inf")
    if top == 0:
        raise FCIError("the matrix is zero")


def _inspect_fourier(operator: Operator) -> Findings:
    assert operator.fourier is not None
    symbols, potential, team = operator.fourier.symbols, operator.fourier.potential.ravel(), operator.team
    low = sum(symbol.min() for symbol in symbols) - team.max(potential.real)
    high = sum(symbol.max() for symbol in symbols) - team.min(potential.real)
    _require_usable(operator, np.abs([low, high, team.max(np.abs(potential.imag))]))
    operator.damping, operator.exact_damping = potential.imag.copy(), True
    return Findings((low, high), sharp=True)


def _inspect_shell(operator: Operator) -> Findings:
    probe = operator.noise(5)
    image = operator.times(probe)
    _require_usable(operator, np.abs(image))
    operator.damping = -operator.times(np.ones(operator.local_size)).imag
    misfit = operator.team.max(np.abs(image.imag + operator.damping * probe))
    operator.exact_damping = misfit <= 1e-12 * operator.team.max(np.abs(image))
    return Findings()


def _common_phase(operator: Operator, phases: np.ndarray) -> complex:
    """Return the phase that makes most rows real, up to sign, or 1 if they have none in common."""
    squares = np.nan_to_num(phases) ** 2
    median = complex(np.median(squares.real), np.median(squares.imag)) if len(squares) else 0j
    _, square = max(operator.team.gather((len(squares), median)), key=lambda vote: vote[0])
    return complex(np.sqrt(square)) if abs(abs(square) - 1) < 1e-9 and abs(square - 1) > 1e-12 else 1


def _inspect_rows(operator: Operator, rows: Rows, scaling: str) -> Findings:
    team, count = operator.team, operator.local_size
    sums = RowSums(np.empty(count, complex), np.empty(count), np.empty(count))
    phases = np.ones(1, complex)
    coupled, turned = team.any(row_sums(rows, phases, sums)), False
    if coupled and scaling:
        each = np.empty(count, complex)
        row_phases(rows, each)
        turned = team.all(each != 0) and scaling != "none"
        phases = np.where(np.isnan(each), 1, each) if turned else np.array([_common_phase(operator, each)], complex)
        if turned or phases[0] != 1:
            coupled = team.any(row_sums(rows, phases, sums))
    diagonal, others, spread = sums
    imag, imag_abs = np.zeros((2, count if coupled else 1))
    if coupled:
        off_diagonal_imag(rows, phases, imag, imag_abs)
    pivot = np.abs(diagonal)
    magnitude = pivot + spread + imag_abs if coupled else pivot + spread
    _require_usable(operator, magnitude)
    if team.min(magnitude) == 0:
        row = team.min(np.flatnonzero(magnitude == 0) + operator.mat.getOwnershipRange()[0])
        raise FCIError(f"the matrix is singular: row {row:.0f} is zero")
    pinned = magnitude <= pivot * (1 + _PINNED)
    if not scaling or scaling == "none" or team.all(pinned):
        pinned[:] = False
    has_pinned = team.any(pinned)
    found = Findings(free=~pinned if has_pinned else True)
    factor = _row_factors(operator, sums, found, scaling, turned) if scaling else np.ones(1)
    if has_pinned:
        factor = np.where(pinned, 0.0, factor)
    centres, radii = diagonal.real * factor, spread * np.abs(factor)
    found.enclosure = low, high = team.min(centres - radii), team.max(centres + radii)
    found.sharp = team.max(others * factor + radii) <= 1e-9 * (high - low)  # No positive entry off the diagonal.
    operator.left = phases * factor
    operator.damping, operator.exact_damping = diagonal.imag * -factor, not coupled
    if has_pinned:  # Their eigenvalue goes to the middle of the spectrum.
        operator.left[pinned] = np.broadcast_to(phases, count)[pinned] * (high / 2) / diagonal[pinned]
        with_neighbours = pinned & (spread + imag_abs > 0)
        found.penalties = np.flatnonzero(with_neighbours) if team.any(with_neighbours) else None
        found.pivots = (diagonal / phases)[with_neighbours]
    if coupled:
        _lump_damping(operator, -imag * factor, found)
    return found


def _row_factors(operator: Operator, sums: RowSums, found: Findings, scaling: str, turned: bool) -> np.ndarray:
    """Return real factors that make the stiffness positive and the rows about equally large."""
    team, free = operator.team, found.free
    diagonal, others, spread = sums.diagonal.real, sums.real, sums.real_abs
    sizes = np.abs(diagonal)
    sizes += spread
    if free is not True:
        sizes[~free] = team.max(sizes[free])
    uneven = team.max(sizes) > _EVEN * team.min(sizes) > 0 and team.any(spread)
    found.by_rows = turned or (scaling == "rows" and team.min(sizes) > 0) or (scaling == "auto" and uneven)
    # A stiffness matrix has a diagonal that opposes the rest of its row. That gives each row's sign, if it holds.
    if found.by_rows and (turned or team.all((diagonal * others <= 0) | ~np.asarray(free))):
        factor = np.where(np.where(others != 0, others < 0, diagonal > 0), 1.0, -1.0)
    else:
        trace = team.sum(np.sum(diagonal / sizes if found.by_rows else diagonal, where=free))
        factor = np.full(1, 1.0 if trace >= 0 else -1.0)
    if not found.by_rows:
        if scaling == "auto" and team.all(diagonal * others < 0) and team.min(diagonal) < 0 < team.max(diagonal):
            factor = np.sign(diagonal)
        return factor / (team.max(sizes) or 1)
    return factor / np.where(sizes > 0, sizes, 1)


def _lump_damping(operator: Operator, others: np.ndarray, found: Findings) -> None:
    """Scale the diagonal of the damping so that it absorbs as much as the whole matrix does."""
    team, diagonal = operator.team, operator.damping
    trace = team.sum(diagonal)
    ratio = 1 + team.sum(others) / trace if trace else 0
    if ratio < 0.8:  # The entries of a mass matrix add up to more than its trace, and those of a stiffness to nothing.
        found.obstacle = "the imaginary part contains derivatives, as in a PML"
    operator.damping = diagonal * max(ratio, 1)
