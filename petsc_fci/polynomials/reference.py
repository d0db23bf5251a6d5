"""The recurrences on PETSc's products. They serve any matrix, and the kernels are tested against them."""

from collections.abc import Callable

import numpy as np

from ..linalg.execution import Block
from .leapfrog_coefficients import Leapfrog
from .shifted import Shifted

NAME = "PETSc Mat and Vec calls"
_COST = 5.0  # Of a step, in the units of `Engine`.


class ReferenceWave:
    """The leapfrog recurrence."""

    name = NAME
    width = 1
    cost = _COST
    threads = 1

    def __init__(self, system: Shifted, leapfrog: Leapfrog) -> None:
        self._system = system
        recurrence = leapfrog.recurrence(system.operator.damping, system.shift)
        self._source_scale = recurrence.source_scale
        self._memory = recurrence.memory
        self._centre = recurrence.centre - system.shift - 1j * recurrence.damping

    def run(self, source: np.ndarray, block: Block) -> None:
        for f in block:
            u, v, term = np.zeros((3, len(f)), complex)
            for weight in source:
                # u+ = gain (centre u - B u + c f) - memory u-, in place.
                new = self._system.times(u)
                np.multiply(self._centre, u, out=term)
                np.subtract(term, new, out=new)
                new += np.multiply(weight, f, out=term)
                new *= self._source_scale
                new -= np.multiply(self._memory, v, out=term)
                v = u
                u = new
            f[:] = u


class ReferenceHorner:
    """Horner's rule for a Richardson cycle, on the system itself or on the one that ``solve`` preconditions."""

    name = NAME
    width = 1
    cost = _COST
    threads = 1

    def __init__(self, solve: Callable[[np.ndarray], None] | None = None) -> None:
        self._solve = solve

    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None:
        for f in block:
            y, term = np.zeros((2, len(f)), complex)
            for k in reversed(range(len(steps))):
                # y <- y + solve(weights[k] f - steps[k] B y). At first y is zero, and needs no product.
                np.multiply(weights[k], f, out=term)
                if k < len(steps) - 1:
                    product = system.times(y)
                    product *= steps[k]
                    term -= product
                if self._solve is not None:
                    self._solve(term)
                y += term
            f[:] = y
