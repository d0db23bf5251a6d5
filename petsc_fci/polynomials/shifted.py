"""The shifted systems, in direct and doubled form."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from ..linalg.matrix import diagonal_rows
from ..runtime import Mat, Vec, as_scalars
from ..spectrum.operator import Operator
from ..spectrum.rectangle import Rectangle


@dataclass(frozen=True, eq=False)
class Shifted:
    """``A - z``. ``box`` encloses its spectrum, if that is known. It can be the context of a Python matrix."""

    operator: Operator
    shift: complex = 0j
    box: Rectangle | None = None
    blocks: ClassVar[int] = 1

    def times(self, x: np.ndarray) -> np.ndarray:
        y = self.operator.times(x)
        if self.shift:
            y -= self.shift * x
        return y

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        image = self.times(x.array_r.view(complex))
        y.setArray(as_scalars(image))

    def csr(self) -> Any:
        """Return this rank's rows in SciPy's format, with global columns in order."""
        matrix = self.operator.matrix
        rows = matrix.csr()
        rows.sort_indices()  # To add rows that are not sorted, SciPy takes work space for every global column.
        left = np.broadcast_to(self.operator.left, matrix.local_size)
        rows.data *= np.repeat(left, np.diff(rows.indptr))
        return rows - diagonal_rows(matrix, self.shift)


class Doubled(Shifted):
    """``iC - I - z``, where ``C = [[0, I], [-(Re A + I), Im A]]``. A rank stores its part of each block in rotation.

    Its spectrum is only ``2 sqrt(rho1)`` wide, and with ``z = 0`` it maps ``(iu, u)`` to ``(0, A u)``.
    """

    blocks = 2

    def times(self, x: np.ndarray) -> np.ndarray:
        operator = self.operator
        first, second = x.reshape(2, -1)
        # coupled = Re(A) first - Im(A) second.
        if operator.exact_damping:
            coupled = operator.times(first) + operator.damping * (1j * first + second)
        else:
            plus = operator.times(first + 1j * second)
            minus = operator.times((first - 1j * second).conj())
            coupled = (plus + minus.conj()) / 2
        return np.concatenate([1j * second, -1j * (coupled + first)]) - (1 + self.shift) * x

    def csr(self) -> Any:
        matrix = self.operator.matrix
        whole = Shifted(self.operator).csr()
        one = diagonal_rows(matrix, 1)
        centre = diagonal_rows(matrix, -1 - self.shift)
        # Every block has sorted, compressed rows, so neither the sums nor the stacking take space for each column.
        rows = sp.bmat([[centre, 1j * one], [-1j * (whole.real + one), 1j * whole.imag + centre]], "csr")

        # Renumber the columns, so that each rank's parts of the two blocks are together.
        block, column = np.divmod(rows.indices, matrix.size)
        owner = np.searchsorted(matrix.ranges, column, side="right") - 1
        return sp.csr_matrix((rows.data, column + matrix.ranges[owner + block], rows.indptr), rows.shape)
