"""The ``arnoldi`` polynomial, which needs no bounds and so can act on a preconditioned operator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..numerics import cycles
from ..operators.shifted import Shifted
from ..runtime import PC, Mat, Vec
from .execution import Execution
from .ilu import IluHorner
from .reference import ReferenceHorner
from .sweeps import CycleSweep, Sweep

_ONE_STEP = cycles.Cycle(np.ones(1, complex), np.inf)


class FittedSweep(CycleSweep):
    """The residual polynomial that GMRES finds for a random vector, frozen, so that it is a linear map.

    It acts on the operator preconditioned by ``pc`` or, given a ``lift``, by the compiled ILU(0) of the operator
    plus that constant.
    """

    def __init__(self, system: Shifted, pc: PC | None, lift: complex | None) -> None:
        super().__init__("arnoldi", system, _ONE_STEP)
        self._pc, self._lift, self._transpose = pc, lift if pc is None else None, False

    def adopt(self, cycle: cycles.Cycle) -> None:
        self.cycle, self.degree = cycle, cycle.degree

    def fit(self, mat: Mat, degree: int, reduction: float) -> cycles.Cycle:
        """Run Arnoldi up to a degree or a reduction. Call it before `adopt`, while a sweep is the preconditioner."""
        basis, product = [mat.createVecRight()], mat.createVecRight()
        basis[0].array_w[:] = np.random.default_rng([6, self.system.operator.team.rank]).standard_normal(
            product.getLocalSize()
        )
        basis[0].normalize()
        hessenberg = np.zeros((degree + 1, degree), complex)
        for k in range(degree):
            basis.append(product.duplicate())
            self.system.mult(None, basis[k], product)
            self._precondition(product, basis[-1])
            for j in range(k + 1):
                hessenberg[j, k] = basis[-1].dot(basis[j])
                basis[-1].axpy(-hessenberg[j, k], basis[j])
            hessenberg[k + 1, k] = basis[-1].norm()
            done = hessenberg[: k + 2, : k + 1]
            if not np.isfinite(done).all() or not done[-1, -1] or cycles.arnoldi_reduction(done) <= reduction:
                break
            basis[-1].scale(1 / done[-1, -1])
        for vec in (product, *basis):
            vec.destroy()
        try:
            return cycles.harmonic_ritz(done)
        except (
            np.linalg.LinAlgError,
            ValueError,
            IndexError,
        ):  # The preconditioner failed, and the solve will show it.
            return _ONE_STEP

    def _precondition(self, x: Vec, y: Vec) -> None:
        if self._lift is not None:
            self.apply([x], [y], Execution(single=True))
        elif self._pc is not None:
            self._pc.apply(x, y)
        else:
            x.copy(y)

    def transposed(self) -> Sweep:
        twin = super().transposed()
        assert isinstance(twin, FittedSweep)
        twin._transpose = True
        return twin

    def compiled(self, execution: Execution) -> bool:
        return self._pc is None and super().compiled(execution)

    def _create(self, execution: Execution) -> Any:
        if self._pc is not None:
            solve: Callable[[Vec, Vec], None] = self._pc.applyTranspose if self._transpose else self._pc.apply
            return ReferenceHorner(solve)
        return super()._create(execution) if self._lift is None else IluHorner(self.system, self._lift, execution)
