"""One look at the entries of a matrix: the phase of its rows, their sums, and their imaginary couplings."""

from dataclasses import dataclass, field

import numpy as np

from ..linalg.collectives import Collectives
from ..linalg.matrix import Matrix
from ..linalg.row_kernels import Rows
from ..linalg.threads import in_spans
from .survey_kernels import RowSums, mirror_signs, off_diagonal_imag, row_phases, row_sums

_REAL_ROW = 1e-12  # An imaginary part below this share of the real one is rounding.
_SAME_PHASE = 1e-9  # Medians of the parts of unit numbers stay this near the unit circle if most of them agree.
_SAMPLE = 2000  # About how many rows are asked for their phase, or compared with their columns.
_SAMPLE_ENTRIES = 100_000  # The mirror image of each is searched for, so fewer long rows are sampled.


@dataclass(frozen=True)
class Coupling:
    """The imaginary parts off the diagonal. Without any, each array is a single zero.

    Attributes
    ----------
    sums, sizes
        By row, their sum and their absolute sum.
    excess
        By row, what they add to the absolute sum of the real parts.
    same_signs, opposite_signs
        Whether, in a sample, any shares its sign with its mirror image, and whether any opposes it.
    indefinite
        Whether a pair in the sample outweighs its diagonal, which proves the imaginary part indefinite.
    """

    present: bool = False
    sums: np.ndarray = field(default_factory=lambda: np.zeros(1))
    sizes: np.ndarray = field(default_factory=lambda: np.zeros(1))
    excess: np.ndarray = field(default_factory=lambda: np.zeros(1))
    same_signs: bool = False
    opposite_signs: bool = False
    indefinite: bool = False

    @property
    def hermitian(self) -> bool:
        """Whether they are those of a Hermitian matrix, and so no damping at all."""
        return self.opposite_signs and not self.same_signs


@dataclass(frozen=True)
class RowSurvey:
    """The sums and the coupling of ``diag(phases) A``. If ``rotated`` each row has its own phase, else all have one."""

    phases: np.ndarray
    rotated: bool
    sums: RowSums
    coupling: Coupling


def survey_matrix(matrix: Matrix, scaling: str) -> RowSurvey:
    """Look at the rows, after rotating their phases to be as real as the ``scaling`` allows."""
    ranks = matrix.ranks
    count = matrix.local_size
    sums = RowSums(np.empty(count, complex), np.empty(count), np.empty(count))
    phases = np.ones(1, complex)
    rotated = False
    with matrix.rows() as rows:
        coupled = ranks.any(in_spans(count, row_sums, rows, phases, sums))
        if coupled and scaling:
            phases, rotated = _phases(matrix, rows, may_vary=scaling != "none")
            if rotated or phases[0] != 1:
                coupled = ranks.any(in_spans(count, row_sums, rows, phases, sums))
        coupling = _coupling(matrix, rows, phases, sums) if coupled else Coupling()
    _count_hermitian_as_real(sums, coupling)
    return RowSurvey(phases, rotated, sums, coupling)


def _phases(matrix: Matrix, rows: Rows, may_vary: bool) -> tuple[np.ndarray, bool]:
    """Return the phases that make the rows real off the diagonal, and whether there is one for each."""
    phases = np.empty(matrix.local_size, complex)
    in_spans(matrix.local_size, row_phases, rows, phases)
    if may_vary and matrix.ranks.all(phases != 0):
        phases[np.isnan(phases)] = 1
        return phases, True
    return np.array([_common_phase(matrix.ranks, phases)], complex), False


def _common_phase(ranks: Collectives, phases: np.ndarray) -> complex:
    """Return the phase that makes most rows real, up to sign, or 1 if they have none in common."""
    squares = np.nan_to_num(phases[:: len(phases) // _SAMPLE | 1]) ** 2
    median = complex(np.median(squares.real), np.median(squares.imag)) if len(squares) else 0j
    square = ranks.best(len(phases), median)
    is_common = abs(abs(square) - 1) < _SAME_PHASE
    is_rotated = abs(square - 1) > _REAL_ROW
    return complex(np.sqrt(square)) if is_common and is_rotated else 1


def _coupling(matrix: Matrix, rows: Rows, phases: np.ndarray, real: RowSums) -> Coupling:
    table = np.zeros((3, matrix.local_size))
    in_spans(matrix.local_size, off_diagonal_imag, rows, phases, table)
    sums, sizes, excess = table

    complex_rows = np.flatnonzero(sizes > _REAL_ROW * real.real_abs)
    sampled_rows = min(_SAMPLE, 1 + _SAMPLE_ENTRIES * matrix.local_size // max(matrix.nonzeros, 1))
    sample = complex_rows[:: len(complex_rows) // sampled_rows | 1].copy()
    phase = phases[0] if len(phases) else 1 + 0j  # A rank may have no rows.
    counts = np.zeros(3, np.int64)
    mirror_signs(rows, matrix.sampled_far_mirror(sample), phase, sample, counts)
    same, opposite, indefinite = (bool(count) for count in matrix.ranks.total(counts))
    return Coupling(True, sums, sizes, excess, same, opposite, indefinite)


def _count_hermitian_as_real(sums: RowSums, coupling: Coupling) -> None:
    """Add to the sums a Hermitian imaginary part, which moves eigenvalues along the real axis."""
    if coupling.opposite_signs:
        sums.real_abs[:] += coupling.excess
    if coupling.hermitian:
        rows = coupling.sizes > 0
        sums.real[rows] = -np.sign(sums.diagonal.real[rows]) * sums.real_abs[rows]
