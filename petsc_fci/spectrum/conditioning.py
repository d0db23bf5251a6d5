"""What the entries say of the error behind a residual: how much each equation counts, and how soft the matrix is."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.matrix import Matrix
from .operator import Operator, by_diagonal, symmetry_of
from .soft_modes import SoftMode, find_soft_modes

_UNEVEN = 1e3  # Rows whose sizes differ by less than this factor count alike.
_NO_COUPLING = 1e-14  # Of a row. This is what rounding leaves when the diagonal is taken from its sum.
_CONDITION_PER_CELL = 3  # The condition number of an open domain is at least about this, for each cell along it.
_NULL = 3e-15  # A mode with a smaller residual is a null vector, as far as double precision can tell.


class _Scales(NamedTuple):
    """Factors that give a matrix a unit diagonal, and the share of each row that then lies off it, up to 1."""

    rows: np.ndarray
    columns: np.ndarray
    couplings: np.ndarray
    diagonal_only: np.ndarray


class _Weighting(NamedTuple):
    """The weights of the equations, and the units of the unknowns in which the weighted rows have a size of 1."""

    weights: np.ndarray
    units: np.ndarray


class Conditioning:
    """The scaling and the soft modes of an operator's matrix. Each is found on first use, by all ranks together.

    The operator's factors ``left`` must bring its rows to about one size.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._ranks = operator.ranks
        sizes = np.abs(operator.left)
        self._is_even = not self._ranks.max(sizes) > _UNEVEN * self._ranks.min(sizes)

    @classmethod
    def of(cls, matrix: Matrix) -> "Conditioning":
        """Return that of a matrix whose rows have not been measured yet."""
        if not matrix.entries:
            return cls(Operator(matrix))
        sizes = matrix.row_sizes()
        is_usable = matrix.ranks.all((sizes > 0) & np.isfinite(sizes))
        return cls(Operator(matrix, 1 / sizes.astype(complex)) if is_usable else Operator(matrix))

    def weights(self, transposed: bool) -> np.ndarray | None:
        """Return about the error that a unit residual in each equation causes, or None if they all count alike.

        The error is in the host's own units, so the weights undo any scaling of the equations and of the unknowns.
        """
        if self._is_even:
            return None
        if not transposed:
            return self._forward.weights
        rows, columns, couplings, diagonal_only = self._scales()
        return columns * self._reach(rows, couplings, diagonal_only)

    @cached_property
    def _forward(self) -> _Weighting:
        rows, columns, couplings, diagonal_only = self._scales()
        reach = self._reach(columns, couplings, diagonal_only)
        return _Weighting(rows * reach, columns / reach)

    def _scales(self) -> _Scales:
        operator = self._operator
        symmetry = symmetry_of(operator)
        scaling = by_diagonal(operator, symmetry)
        rows = np.abs(scaling.rows * operator.left)
        diagonal = operator.matrix.diagonal()
        diagonal_sizes = (np.abs(diagonal.real) + np.abs(diagonal.imag)) * scaling.columns
        couplings = rows * (operator.matrix.row_sizes(scaling.columns) - diagonal_sizes)
        return _Scales(rows, scaling.columns, np.clip(couplings - _NO_COUPLING, 0, 1), symmetry.diagonal_only)

    def _reach(self, units: np.ndarray, couplings: np.ndarray, diagonal_only: np.ndarray) -> np.ndarray:
        """Return the error that a unit residual in each scaled equation causes, given the units of the unknowns.

        It moves the equation's own unknown, and all the others as far as it is coupled to them. A penalty or a large
        mass is hardly coupled, which tells it from an unknown in other units.
        """
        ranks = self._ranks
        coupled = units if ranks.all(diagonal_only) else units[~diagonal_only]
        largest = ranks.max(coupled)
        typical = largest * np.sqrt(ranks.sum((coupled / largest) ** 2) / ranks.sum(len(coupled)))
        return np.where(diagonal_only, np.minimum(units, typical), np.maximum(units, couplings * typical))

    @cached_property
    def _modes(self) -> list[SoftMode]:
        matrix = self._operator.matrix
        if not matrix.entries:
            return []
        if self._is_even:
            return find_soft_modes(matrix, np.ones(1))
        modes = find_soft_modes(matrix, matrix.extended(self._forward.units))
        return [mode._replace(row_size=1.0) for mode in modes]  # That is what the weights make of it.

    @cached_property
    def is_singular(self) -> bool:
        """Whether some patch holds a null vector, as the gradients in a perfect insulator are."""
        return self._ranks.any([mode.residual <= _NULL for mode in self._modes])

    @cached_property
    def row_size(self) -> float:
        """The absolute sum of a typical weighted row, or 0 for a matrix without entries."""
        return float(np.nan_to_num(self._ranks.typical(np.array([mode.row_size for mode in self._modes]))))

    @cached_property
    def inverse_norm(self) -> float:
        """About the least that the norm of the weighted matrix's inverse can be, or 0 for a matrix without entries.

        It is what the soft modes show, or else what a wave that crosses the domain would. Null vectors do not count.
        """
        if not self.row_size:
            return 0.0
        of_waves = _CONDITION_PER_CELL * self._operator.matrix.size ** (1 / 3) / self.row_size
        if self.is_singular:
            return of_waves
        return self._ranks.max([of_waves, *(1 / (mode.residual * mode.row_size) for mode in self._modes)])

    @cached_property
    def least_eigenvalue(self) -> float:
        """The least eigenvalue of any patch, over the size of its rows."""
        return self._ranks.min([mode.eigenvalue for mode in self._modes])
