"""The host's operator as an `Equation` on arrays, null spaces included."""

from functools import partial

import numpy as np

from ..operators.matrix import HostMatrix
from ..runtime import Mat, NullSpace
from .ladder import Ladder
from .solve import Equation, unchanged


def _remove(space: NullSpace, mat: Mat, values: np.ndarray) -> None:
    vec = mat.createVecRight()
    vec.array_w[:] = values
    space.remove(vec)
    values[:] = vec.array_r
    vec.destroy()


class HostEquation:
    """What a solve multiplies by: the KSP's operator, which need not be the matrix that FCI is built from."""

    def __init__(self, ladder: Ladder, amat: Mat, pmat: Mat) -> None:
        self.ladder, self._amat, self._same = ladder, amat, amat.handle == pmat.handle
        self.matrix = HostMatrix(amat, ladder.statistics.residual_tally)

    def is_for(self, amat: Mat, pmat: Mat) -> bool:
        return amat.handle == self._amat.handle and self._same == (amat.handle == pmat.handle)

    def destroy(self) -> None:
        self.matrix.destroy()

    def __call__(self, transposed: bool) -> Equation:
        amat = self._amat
        spaces = [space if space.handle else None for space in (amat.getNullSpace(), amat.getTransposeNullSpace())]
        same = (transposed or any(spaces)) and self._same and self.ladder.analysis.operator.symmetric
        if same:  # A symmetric shell need not have a transposed product, and has one null space for both sides.
            spaces = [spaces[0] or spaces[1], spaces[1] or spaces[0]]
        right, left = [
            partial(_remove, space, amat) if space else unchanged for space in spaces[:: -1 if transposed else 1]
        ]
        differenced = not (self._same or self.matrix.entries or self.matrix.fourier)
        return Equation(self.matrix, transposed and not same, right, left, differenced)
