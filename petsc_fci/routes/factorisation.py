"""An inverse by the host's factorisation: the scaling that goes before it, and what it should cost."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.dissection import Dissection
from ..linalg.execution import Block, Execution, undo_gauge
from ..linalg.factors import QUICK_OPERATIONS, FactorMethod, SymbolicFactorCache, best_package, has_single_precision
from ..linalg.sparse import row_of_each_entry
from ..runtime import IS_REAL
from ..spectrum.operator import Operator, by_diagonal
from ..spectrum.symmetry import Symmetry

# What MUMPS takes for a complex symmetric matrix in single precision, in the time of one entry of a sliced product.
_PER_OPERATION = 0.18
_PER_FACTOR_ENTRY = 70
_PER_ROW = 2500
_PER_MATRIX_ENTRY = 100
_ORDERING_PER_ROW = 20_000  # Nested dissection.
_QUICK_PENALTY = 0.5  # The operations that an ordering by minimum fill adds, as a share.
_SYMBOLIC_SHARE = 0.4  # Of the times for the entries and the rows.
_SOLVE_PER_FACTOR_ENTRY = 6
_SOLVE_PER_ROW = 300

# Factors on those times.
_DOUBLE = 1.5  # With pivoting.
_UNSYMMETRIC = 1.4
_REAL_FORM = 1.6
_REAL = 0.45

_WORKSPACE = 1.55  # The peak memory of a factorisation, over that of its factors.
_COPY_BYTES = 70  # For each entry of the matrix: the scaled copy, the Mat, and the package's own.
_DENSE_ROW = 10  # Times the root of the size. Minimum fill takes quadratic time with such a row.
_SMALL_PIVOT = 1e-3  # Of the largest. A saddle point needs pivoting, and so does the last resort, in double precision.


class FactorCost(NamedTuple):
    """Of the factorisation and of one solve, in the time of one entry of a sliced product, and the bytes.

    ``symbolic`` is the part of the set-up that the next matrix of the same pattern is spared.
    """

    setup: float
    symbolic: float
    solve: float
    memory: float


def _has_small_pivots(operator: Operator, factors: np.ndarray) -> bool:
    """Return whether a diagonal entry is small, once it is multiplied by its factor. Zero leaves it out."""
    pivots = (operator.matrix.diagonal() * operator.left * factors)[factors != 0]
    sizes = np.abs(pivots.real if IS_REAL else pivots)
    return operator.ranks.min(sizes) < _SMALL_PIVOT * operator.ranks.max(sizes)


def predict_factors(dissection: Dissection, entries: float, operator: Operator, single: bool) -> FactorCost:
    """Return the cost for a matrix with so many entries, of the same kind as an operator."""
    operations = _PER_OPERATION * dissection.operations
    ordering = min(_QUICK_PENALTY * operations, _ORDERING_PER_ROW * dissection.rows)
    setup = operations + ordering + _PER_FACTOR_ENTRY * dissection.entries
    setup += _PER_ROW * dissection.rows + _PER_MATRIX_ENTRY * entries
    symbolic_share = (ordering + _SYMBOLIC_SHARE * (setup - operations - ordering)) / setup
    solve = _SOLVE_PER_FACTOR_ENTRY * dissection.entries + _SOLVE_PER_ROW * dissection.rows
    factor_bytes = np.dtype(np.complex64 if single else complex).itemsize * dissection.entries
    if not single:
        setup *= _DOUBLE
        solve *= _DOUBLE
    if operator.hermitian or best_package(operator.ranks) != "mumps":  # Most others turn out to be symmetric.
        setup *= _UNSYMMETRIC
        factor_bytes *= 2
    if IS_REAL:
        is_real = operator.exact_damping and not operator.hermitian and not operator.ranks.any(operator.damping)
        setup *= _REAL if is_real else _REAL_FORM
        solve *= _REAL if is_real else _REAL_FORM
        factor_bytes *= 0.5 if is_real else 2
    memory = _WORKSPACE * factor_bytes + _COPY_BYTES * entries
    return FactorCost(setup, symbolic_share * setup, solve, memory)


class DirectInverse:
    """The inverse of an operator with entries, which is first scaled to a unit diagonal and, if it can be, to symmetry.

    Rows that hold only their diagonal are solved apart, since their columns need not be symmetric. The ``dissection``
    chooses the ordering. The factors come from the ``cache``, and go back to it. Solves do not touch the matrix, so the
    inverse may outlive it.
    """

    def __init__(
        self,
        operator: Operator,
        symmetry: Symmetry,
        dissection: Dissection,
        single: bool,
        prefix: str,
        cache: SymbolicFactorCache,
    ) -> None:
        ranks = operator.ranks
        package = best_package(ranks)
        assert package is not None
        self._ranks = ranks
        self._execution = Execution(single=single and has_single_precision())

        self._lone = symmetry.lone
        self._lone_pivots = (operator.matrix.diagonal() * operator.left)[self._lone]
        self._left = operator.left
        self._lone_columns = None
        if ranks.any(self._lone) and not operator.symmetric:
            self._lone_columns = operator.matrix.part(np.zeros_like(self._lone), self._lone)
        scaling = by_diagonal(operator, symmetry)
        self._columns = np.where(self._lone, 0, scaling.columns)
        row_factors = scaling.rows if scaling.weights is None else scaling.rows * scaling.weights
        self._rows = np.where(self._lone, 0, row_factors)

        rows = self._scaled_rows(operator)
        has_dense_row = ranks.max(np.diff(rows.indptr)) > _DENSE_ROW * operator.matrix.size**0.5
        is_light = dissection.operations < QUICK_OPERATIONS * dissection.rows  # Then further solves would cost more.
        method = FactorMethod(
            package,
            symmetric=symmetry.exact and package == "mumps",  # The others have no symmetric form that pivots.
            single=self._execution.single,
            quick=is_light and not has_dense_row,
            pivoting=is_light or not self._execution.single or _has_small_pivots(operator, self._rows * self._columns),
        )
        self._cache = cache
        self._factors = cache.factorise(ranks, rows, method, prefix)
        self.solves_transposed = self._factors.solves_transposed

    def _scaled_rows(self, operator: Operator) -> sp.csr_matrix:
        matrix = operator.matrix
        names = matrix.global_columns()
        with matrix.merged_rows() as (starts, columns, values):
            values = values * matrix.extended(self._columns)[columns]
            values *= np.repeat(self._rows * operator.left, np.diff(starts))
            if self._lone.any():
                rows = row_of_each_entry(starts)
                values[self._lone[rows] & (columns == rows)] = 1
            names = names.astype(columns.dtype)
            scaled = sp.csr_matrix((values, names[columns], starts.copy()), (matrix.local_size, matrix.size))
        scaled.sort_indices()
        return scaled

    def describe(self) -> str:
        return f"{self._factors.summary}, in {'single' if self._execution.single else 'double'} precision"

    def solve(self, block: Block, transposed: bool = False) -> None:
        """Turn right-hand sides into solutions, in place."""
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        lone_values = [f[self._lone] / self._lone_pivots for f in block]
        gauges = []
        for f, known in zip(block, lone_values, strict=True):
            if self._lone_columns is not None and not transposed:
                f -= self._left * self._lone_columns.times(self._at_lone_rows(known))
            f *= before
            gauges.append(self._execution.gauge(self._ranks, f))
            f *= gauges[-1]

        self._factors.solve(block, transposed)

        for y, known, gauge in zip(block, lone_values, gauges, strict=True):
            y *= after * undo_gauge(gauge)
            if self._lone_columns is not None and transposed:
                image = self._lone_columns.times(self._left * y, transposed=True)
                known -= image[self._lone] / self._lone_pivots
            y[self._lone] = known

    def _at_lone_rows(self, values: np.ndarray) -> np.ndarray:
        field = np.zeros(len(self._lone), complex)
        field[self._lone] = values
        return field

    def destroy(self) -> None:
        self._cache.put(self._factors)
