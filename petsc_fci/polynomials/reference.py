"""The recurrences on PETSc's Mat and Vec calls. They serve any matrix, and the kernels are tested against them."""

from collections.abc import Callable, Sequence

import numpy as np

from ..numerics.leapfrog import Leapfrog
from ..operators.shifted import Shifted
from ..runtime import Vec

NAME = "PETSc Mat and Vec calls"


class ReferenceWave:
    """The leapfrog recurrence."""

    name, block = NAME, 1

    def __init__(self, system: Shifted, leapfrog: Leapfrog) -> None:
        self._system = system
        gain, memory, damping = leapfrog.rows(system.operator.damping + system.shift.imag)
        self._gain, self._memory, self._centre = (
            system.operator.own(system.operator.mat.createVecRight()) for _ in range(3)
        )
        self._gain.array_w[:], self._memory.array_w[:] = gain, memory
        self._centre.array_w[:] = leapfrog.centre - 1j * damping

    def run(self, source: np.ndarray, fs: Sequence[Vec], ys: Sequence[Vec]) -> None:
        u, v, product, new = (self._system.operator.work(f"wave {k}") for k in range(4))
        for f, y in zip(fs, ys, strict=True):
            u.set(0)
            v.set(0)
            for weight in source:
                self._system.mult(None, u, product)
                new.pointwiseMult(self._centre, u)
                new.maxpy([-1, weight], [product, f])
                new.pointwiseMult(self._gain, new)
                v.pointwiseMult(self._memory, v)
                v.aypx(-1, new)
                u, v = v, u
            u.copy(y)


class ReferenceHorner:
    """Horner's rule for a Richardson cycle, on the system itself or on the one that ``solve`` preconditions."""

    name, block = NAME, 1

    def __init__(self, solve: Callable[[Vec, Vec], None] | None) -> None:
        self._solve = solve

    def run(
        self, system: Shifted, steps: np.ndarray, weights: np.ndarray, fs: Sequence[Vec], ys: Sequence[Vec]
    ) -> None:
        product, update = fs[0].duplicate(), fs[0].duplicate()
        for f, y in zip(fs, ys, strict=True):
            y.set(0)
            for k in reversed(range(len(steps))):
                if k < len(steps) - 1:
                    system.mult(None, y, product)
                    product.axpby(weights[k], -steps[k], f)
                else:
                    product.axpby(weights[k], 0, f)
                if self._solve is not None:
                    self._solve(product, update)
                y.axpy(1, product if self._solve is None else update)
        product.destroy()
        update.destroy()
