"""An inverse by the host's factorisation: the scaling that goes before it, and what it should cost."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import RankFailure
from ..linalg.dissection import Dissection
from ..linalg.execution import Block, Execution, inverse_scale
from ..linalg.factors import (
    USUAL_THRESHOLD,
    FactorMethod,
    NoFactors,
    SymbolicFactorCache,
    best_package,
    has_single_precision,
    suits_quick_ordering,
)
from ..linalg.memory import room_for
from ..linalg.sparse import row_of_each_entry
from ..options_database import given
from ..runtime import IS_REAL
from ..spectrum.analysis import Analysis
from ..spectrum.operator import Operator, by_diagonal
from ..spectrum.symmetry import Symmetry
from .costs import TABLE, USUAL_DIGITS, product_time
from .problem import Problem

_SYMBOLIC_SHARE = 0.6  # Of the times for the matrix's entries and rows.
_DISSECTING_TIME = 15_000  # For each row. The fit cannot tell this part of the analysis from the numeric phase.

# The time of all ranks together grows with these powers of their number, beside that of time steps.
_SERIAL_ANALYSIS = 0.7  # One rank orders the matrix.
_NUMERIC_LOSS = 0.15
_SOLVE_LOSS = 0.3  # A solve is mostly messages.

# In a real PETSc, the time and the size of the factors over those in a complex one.
_REAL_FORM_TIME = 1.6
_REAL_FORM_SIZE = 2  # The real form of a complex matrix has four real entries for each complex one.
_REAL_MATRIX_TIME = 0.45
_REAL_MATRIX_SIZE = 0.5  # A real matrix has one.

# With more operations for each row, blocks of low rank save time. Their cost and their size then grow more slowly.
_LOW_RANK_OPERATIONS = 5e5
_LOW_RANK_POWER = 0.55
_LOW_RANK_SIZE = 0.5  # Factors that may take more than this share of the free memory are compressed too.

_WORKSPACE = 1.55  # The peak memory of a factorisation, over that of its factors.
_COPY_BYTES = 70  # For each entry of the matrix: the scaled copy, the Mat, and the package's own.
_DENSE_ROW = 10  # Times the root of the size. Minimum fill takes quadratic time with such a row.
_FEW_SOLVES = 8  # From this many on, their further corrections cost more than pivoting does.
_SMALL_PIVOT = 1e-3  # Of the largest. With a smaller one the matrix is taken for a saddle point.
_STRICT_THRESHOLD = 0.3  # Of pivoting. It leaves a tenth of the usual one's residual, and takes no longer.
# Low-rank blocks leave a residual of some five times what they drop. Less than the first is lost in rounding.
_LEAST_DROPPED = 1e-6
_MOST_DROPPED = 1e-5
_DROPPED_OVER_TOLERANCE = 0.05
_SADDLE_THRESHOLD = 1e-6  # The usual one would delay most of its small pivots, and can double the work.


class FactorCost(NamedTuple):
    """Of the factorisation and of one solve, in the time of one entry of a sliced product, and the bytes.

    ``symbolic`` is the part of the set-up that the next matrix of the same pattern is spared. ``reading`` is the part
    of a solve that goes to reading the factors, which the right-hand sides of a block share.
    """

    setup: float
    symbolic: float
    solve: float
    reading: float
    memory: float


def _has_small_pivots(operator: Operator, factors: np.ndarray) -> bool:
    """Return whether a diagonal entry is small, once it is multiplied by its factor. Zero leaves it out."""
    pivots = (operator.matrix.diagonal() * operator.left * factors)[factors != 0]
    sizes = np.abs(pivots.real if IS_REAL else pivots)
    return operator.ranks.min(sizes) < _SMALL_PIVOT * operator.ranks.max(sizes)


def is_saddle_point(analysis: Analysis) -> bool:
    """Return whether some diagonal entries stay small, however the matrix is scaled."""
    rows, columns = _scaling(analysis.operator, analysis.symmetry)
    return _has_small_pivots(analysis.operator, rows * columns)


def _scaling(operator: Operator, symmetry: Symmetry) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors of the rows and of the columns. They are zero where a row holds only its diagonal."""
    scaling = by_diagonal(operator, symmetry)
    rows = scaling.rows if scaling.weights is None else scaling.rows * scaling.weights
    return np.where(symmetry.diagonal_only, 0, rows), np.where(symmetry.diagonal_only, 0, scaling.columns)


def _is_heavy(dissection: Dissection) -> bool:
    return dissection.operations > _LOW_RANK_OPERATIONS * dissection.rows


def _low_rank_threshold(digits: float) -> float:
    """Return the largest with which most solves to some digits need no correction."""
    threshold = np.clip(_DROPPED_OVER_TOLERANCE * 10**-digits, _LEAST_DROPPED, _MOST_DROPPED)
    return float(f"{threshold:.0e}")  # With one digit, like tolerances share a symbolic analysis.


def time_terms(dissection: Dissection, entries: float, single: bool) -> dict[str, float]:
    """Return what each of the table's constants for a factorisation multiplies, given the entries of the matrix."""
    operations = dissection.operations
    if single and _is_heavy(dissection):
        operations *= (_LOW_RANK_OPERATIONS * dissection.rows / operations) ** _LOW_RANK_POWER
    return {
        "per_operation": operations,
        "per_factor_entry": dissection.entries,
        "per_row": dissection.rows,
        "per_matrix_entry": entries,
    }


def predict_factors(dissection: Dissection, entries: float, operator: Operator, single: bool) -> FactorCost:
    """Return the cost for a matrix with a given number of entries, of the same kind as an operator."""
    constants = TABLE["factorisation"]
    ranks = operator.ranks

    times = {name: constants[name] * amount for name, amount in time_terms(dissection, entries, single).items()}
    handling = times["per_row"] + times["per_matrix_entry"]
    arithmetic = (times["per_operation"] + times["per_factor_entry"]) * (1 if single else constants["double"])
    symbolic = _SYMBOLIC_SHARE * handling
    if not suits_quick_ordering(dissection.operations, dissection.rows):
        symbolic += _DISSECTING_TIME * dissection.rows
    numeric = handling + arithmetic - symbolic
    reading = constants["solve_per_factor_entry"] * dissection.entries * (1 if single else constants["double_solve"])
    solve = reading + constants["solve_per_row"] * dissection.rows

    time_scale, size_scale = _scales_of_scalars(operator)
    symbolic *= time_scale * ranks.size**_SERIAL_ANALYSIS
    numeric *= time_scale * ranks.size**_NUMERIC_LOSS
    reading *= time_scale * ranks.size**_SOLVE_LOSS
    solve *= time_scale * ranks.size**_SOLVE_LOSS

    factor_bytes = size_scale * np.dtype(np.complex64 if single else complex).itemsize * dissection.entries
    if operator.hermitian or best_package(ranks) != "mumps":  # Most others turn out to be symmetric.
        factor_bytes *= 2
    memory = _WORKSPACE * factor_bytes + _COPY_BYTES * entries
    return FactorCost(symbolic + numeric, symbolic, solve, reading, memory)


def stock_lu_work(problem: Problem) -> float:
    """Return the work of the LU that the host would run in FCI's place. It makes no use of a symmetry."""
    operator = problem.analysis.operator
    cost = predict_factors(problem.structure.dissection, problem.matrix.total_nonzeros, operator, single=False)
    time = cost.setup * (TABLE["factorisation"]["lu_over_symmetric"] if operator.symmetric else 1)
    return time / product_time(problem.matrix)


def _scales_of_scalars(operator: Operator) -> tuple[float, float]:
    """Return the time and the size of the factors in this PETSc, over those in a complex one."""
    if not IS_REAL:
        return 1, 1
    is_real = operator.exact_damping and not operator.hermitian and not operator.ranks.any(operator.damping)
    if is_real:
        return _REAL_MATRIX_TIME, _REAL_MATRIX_SIZE
    return _REAL_FORM_TIME, _REAL_FORM_SIZE


class DirectInverse:
    """The inverse of an operator with entries, which is first scaled to a unit diagonal and, if it can be, to symmetry.

    Rows that hold only their diagonal are solved apart, since their columns need not be symmetric. The ``dissection``
    chooses the ordering. The number of ``solves`` to come and their ``digits`` choose how to pivot and to compress. The
    factors come from the ``cache``, and go back to it. Solves do not touch the matrix, so the inverse may
    outlive it.

    At first the matrix is only analysed, and ``dissection`` has the figures of the package's symbolic analysis. Then
    call `factorise`.
    """

    def __init__(
        self,
        operator: Operator,
        symmetry: Symmetry,
        dissection: Dissection,
        single: bool,
        prefix: str,
        cache: SymbolicFactorCache,
        solves: int = 1,
        digits: float = USUAL_DIGITS,
    ) -> None:
        ranks = operator.ranks
        package = given(prefix, "pc_factor_mat_solver_type") or best_package(ranks)
        assert package is not None
        self._ranks = ranks
        self._execution = Execution(single=single and package == "mumps" and has_single_precision())

        self._diagonal_only = symmetry.diagonal_only
        self._diagonal_only_rows = np.flatnonzero(symmetry.diagonal_only)
        self._diagonal_only_pivots = (operator.matrix.diagonal() * operator.left)[self._diagonal_only]
        self._left = operator.left
        self._diagonal_only_columns = None
        if ranks.any(self._diagonal_only) and not operator.symmetric:
            self._diagonal_only_columns = operator.matrix.part(np.zeros_like(self._diagonal_only), self._diagonal_only)
        self._rows, self._columns = _scaling(operator, symmetry)

        rows = self._scaled_rows(operator)
        has_dense_row = ranks.max(np.diff(rows.indptr)) > _DENSE_ROW * operator.matrix.size**0.5
        is_light = suits_quick_ordering(dissection.operations, dissection.rows)
        full_bytes = predict_factors(dissection, operator.matrix.total_nonzeros, operator, single).memory / ranks.size
        is_cramped = full_bytes > _LOW_RANK_SIZE * room_for(ranks, full_bytes)
        is_symmetric = symmetry.exact and package == "mumps"  # The others have no symmetric form that pivots.
        is_low_rank = self._execution.single and (_is_heavy(dissection) or is_cramped)
        method = FactorMethod(
            package,
            symmetric=is_symmetric,
            single=self._execution.single,
            quick=is_light and not has_dense_row,
            pivot_threshold=self._pivot_threshold(operator, solves, may_skip=is_symmetric and not is_light),
            low_rank=_low_rank_threshold(digits) if is_low_rank else 0,
        )
        self._cache = cache
        self._factors = cache.analysed(ranks, rows, method, prefix)
        self.dissection = dissection
        if self._factors.counts is not None:
            entries, operations = self._factors.counts
            self.dissection = dissection._replace(entries=entries, operations=operations)

    def _pivot_threshold(self, operator: Operator, solves: int, may_skip: bool) -> float:
        """In single precision, growth of the pivots sets the residual that one solve leaves.

        Strict pivoting gains a digit, and so can spare each of many solves a correction. To skip pivoting in a heavy
        LDL^T saves a fifth, and costs each solve a digit.
        """
        single = self._execution.single
        if _has_small_pivots(operator, self._rows * self._columns):
            return USUAL_THRESHOLD if single else _SADDLE_THRESHOLD
        if single and solves >= _FEW_SOLVES:
            return _STRICT_THRESHOLD
        return 0 if single and may_skip else USUAL_THRESHOLD

    def factorise(self) -> None:
        """Run the numeric phase, or free the inverse and raise `NoFactors`."""
        try:
            self._factors.factorise()
        except (NoFactors, RankFailure):
            self._factors.destroy()
            raise

    @property
    def solves_transposed(self) -> bool:
        return self._factors.solves_transposed

    def _scaled_rows(self, operator: Operator) -> sp.csr_matrix:
        matrix = operator.matrix
        names = matrix.global_columns()
        with matrix.merged_rows() as (starts, columns, values):
            values = values * matrix.extended(self._columns)[columns]
            values *= np.repeat(self._rows * operator.left, np.diff(starts))
            if self._diagonal_only.any():
                rows = row_of_each_entry(starts)
                values[self._diagonal_only[rows] & (columns == rows)] = 1
            names = names.astype(columns.dtype)
            scaled = sp.csr_matrix((values, names[columns], starts.copy()), (matrix.local_size, matrix.size))
        scaled.sort_indices()
        return scaled

    def describe(self) -> str:
        return f"{self._factors.summary}, in {'single' if self._execution.single else 'double'} precision"

    def solve(self, block: Block, transposed: bool = False) -> None:
        """Turn right-hand sides into solutions, in place."""
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        diagonal_only_values = [f[self._diagonal_only_rows] / self._diagonal_only_pivots for f in block]
        range_scales = []
        for f, known in zip(block, diagonal_only_values, strict=True):
            if self._diagonal_only_columns is not None and not transposed:
                f -= self._left * self._diagonal_only_columns.times(self._at_diagonal_only_rows(known))
            f *= before
            range_scales.append(self._execution.range_scale(self._ranks, f))
            if range_scales[-1] != 1:
                f *= range_scales[-1]

        self._factors.solve(block, transposed)

        for y, known, range_scale in zip(block, diagonal_only_values, range_scales, strict=True):
            y *= after if range_scale == 1 else after * inverse_scale(range_scale)
            if self._diagonal_only_columns is not None and transposed:
                image = self._diagonal_only_columns.times(self._left * y, transposed=True)
                known -= image[self._diagonal_only] / self._diagonal_only_pivots
            y[self._diagonal_only_rows] = known

    def _at_diagonal_only_rows(self, values: np.ndarray) -> np.ndarray:
        field = np.zeros(len(self._diagonal_only), complex)
        field[self._diagonal_only] = values
        return field

    def destroy(self) -> None:
        self._cache.put(self._factors)
