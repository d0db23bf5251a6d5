"""The host's operator as an `Equation` on arrays, null spaces included."""

from functools import cached_property, partial

import numpy as np

from ..linalg.layouts import Layout, Space
from ..runtime import Mat, NullSpace
from .ladder import Ladder
from .solve import Equation, unchanged


class HostEquation:
    """What a solve multiplies by: the KSP's operator, which need not be the matrix that FCI is built from."""

    def __init__(self, ladder: Ladder, layout: Layout, amat: Mat, pmat: Mat) -> None:
        self.ladder, self.layout, self._amat, self._same = ladder, layout, amat, amat.handle == pmat.handle
        self.matrix = layout.multiplier(amat, ladder.statistics.residual_counter)

    def is_for(self, amat: Mat, pmat: Mat) -> bool:
        return amat.handle == self._amat.handle and self._same == (amat.handle == pmat.handle)

    @cached_property
    def is_complex_linear(self) -> bool:
        """Whether the operator pairs up as the preconditioning matrix does. If not, FCI cannot solve with it."""
        return self._same or self.layout.suits(self._amat)

    def destroy(self) -> None:
        self.matrix.destroy()

    def _remove(self, null_space: NullSpace, space: Space, transposed: bool, values: np.ndarray) -> None:
        vec = self._amat.createVecRight()
        self.layout.write([values], vec, space, transposed)
        null_space.remove(vec)
        values[:] = self.layout.read(vec, space, transposed)[0]
        vec.destroy()

    def __call__(self, transposed: bool) -> Equation:
        amat = self._amat
        nulls = [null if null.handle else None for null in (amat.getNullSpace(), amat.getTransposeNullSpace())]
        same = (transposed or any(nulls)) and self._same and self.ladder.analysis.operator.symmetric
        if same and not self.layout.paired:  # One null space then serves both sides.
            nulls = [nulls[0] or nulls[1], nulls[1] or nulls[0]]
        sides = zip(nulls, (Space.UNKNOWNS, Space.EQUATIONS), strict=True)
        removals = [partial(self._remove, null, space, transposed) if null else unchanged for null, space in sides]
        differenced = not (self._same or self.matrix.entries or self.matrix.fourier)
        # A symmetric shell need not have a transposed product.
        return Equation(
            self.matrix, transposed and not same, removals[transposed], removals[not transposed], differenced
        )
