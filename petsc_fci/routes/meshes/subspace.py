"""A correction in a smaller space, by Galerkin's condition."""

import numpy as np

from ...linalg.matrix import ProductCounter
from ...linalg.tall import TallMatrix
from ...spectrum.operator import Operator


class Subspace:
    """The space ``diag(trial) P`` of an operator, whose equations are tested with ``diag(test) P``.

    ``matrix`` is the operator on that space. Its products go to ``counter``.
    """

    def __init__(
        self, operator: Operator, space: TallMatrix, test: np.ndarray, trial: np.ndarray, counter: ProductCounter
    ) -> None:
        self._left = operator.left
        self._tests = space.scaled(test)
        self._basis = space.scaled(trial)
        self._images = self._basis.under(operator.matrix)
        self.matrix = space.scaled(test * operator.left).against(self._images, counter)

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        return self._tests.transposed_times(residual)

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        return self._basis.times(coefficients)

    def image(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the operator times what `prolong` gives. That is cheaper than a product, and loses no digits."""
        image = self._images.times(coefficients)
        image *= self._left
        return image
