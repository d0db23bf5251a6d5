"""The recurrences on PETSc's products. They serve any matrix, and the kernels are tested against them."""

from collections.abc import Callable

import numpy as np

from ..numerics.leapfrog import Leapfrog
from .execution import Block
from .shifted import Shifted

NAME = "PETSc Mat and Vec calls"


class ReferenceWave:
    """The leapfrog recurrence."""

    name, width, cost = NAME, 1, 5.0

    def __init__(self, system: Shifted, leapfrog: Leapfrog) -> None:
        self._system = system
        self._gain, self._memory, centre, damping, _ = leapfrog.recurrence(system.operator.damping, system.shift)
        self._centre = centre - system.shift - 1j * damping

    def run(self, source: np.ndarray, block: Block) -> None:
        for f in block:
            u, v, term = np.zeros((3, len(f)), complex)
            for weight in source:
                new = self._system.times(u)
                np.subtract(np.multiply(self._centre, u, out=term), new, out=new)
                new += np.multiply(weight, f, out=term)
                new *= self._gain
                new -= np.multiply(self._memory, v, out=term)
                u, v = new, u
            f[:] = u


class ReferenceHorner:
    """Horner's rule for a Richardson cycle, on the system itself or on the one that ``solve`` preconditions."""

    name, width, cost = NAME, 1, 5.0

    def __init__(self, solve: Callable[[np.ndarray], None] | None = None) -> None:
        self._solve = solve

    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None:
        for f in block:
            y, term = np.zeros((2, len(f)), complex)
            for k in reversed(range(len(steps))):
                np.multiply(weights[k], f, out=term)
                if k < len(steps) - 1:
                    product = system.times(y)
                    product *= steps[k]
                    term -= product
                if self._solve is not None:
                    self._solve(term)
                y += term
            f[:] = y
