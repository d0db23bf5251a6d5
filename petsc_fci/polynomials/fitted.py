"""The ``arnoldi`` polynomial, which needs no bounds and so can act on a preconditioned operator."""

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..analysis.operator import Operator
from ..engines.execution import Execution
from ..engines.ilu import IluHorner
from ..engines.reference import ReferenceHorner
from ..engines.shifted import Shifted
from ..linalg.basis import arnoldi
from ..linalg.matrix import to_aij
from ..numerics import cycles
from ..options_table import names_under
from ..runtime import IS_REAL, PC, PETSc, as_scalars
from .inverses import CycleInverse, HornerEngine, PolynomialInverse

_ONE_STEP = cycles.Cycle(np.ones(1, complex), np.inf)


def mass_term(operator: Operator) -> tuple[float, int]:
    """Return the size of the mass term, and 1 or -1 for a spectrum below or above the real axis.

    A typical row adds up to its mass term, and most absorbing rows show the time convention.
    """
    ranks, sums = operator.ranks, operator.times(np.ones(operator.matrix.local_size))
    mass = ranks.max(np.median(np.abs(sums)) if len(sums) else 0)
    return mass, -1 if ranks.sum(np.sign(sums.imag[np.abs(sums.imag) > 1e-3 * mass])) > 0 else 1


@dataclass(frozen=True)
class Factorisation:
    """ILU of each rank's block with this level of ``fill``, after ``lift`` is added to the diagonal.

    Options of a PC under ``prefix`` can change it.
    """

    fill: int
    lift: complex
    prefix: str

    @classmethod
    def of(cls, operator: Operator, fill: int, lift: complex, prefix: str) -> "Factorisation":
        """Take ``lift`` in units of the mass term, for a spectrum below the real axis."""
        mass, side = mass_term(operator)
        return cls(fill, mass * (lift if side > 0 else lift.conjugate()), prefix)

    def create_pc(self, system: Shifted) -> PC:
        comm = system.operator.ranks.comm
        mat = to_aij(replace(system, shift=system.shift - self.lift).csr(), comm)
        pc = block = PETSc.PC().create(comm)
        pc.setOptionsPrefix(self.prefix)
        pc.setOperators(mat)
        mat.destroy()
        if comm.getSize() > 1:
            pc.setType("asm")
            pc.setASMOverlap(self.fill)
            pc.setUp()
            block = pc.getASMSubKSP()[0].getPC()
        block.setType("ilu")
        block.setFactorLevels(self.fill)
        block.setFactorShift(shift_type=PETSc.Mat.FactorShiftType.NONZERO)
        block.setFromOptions()
        return pc


def apply_pc(pc: PC, transposed: bool, size: int, values: np.ndarray) -> None:
    """Apply a PC in place to a vector of this global size. A real one of just that size takes each part in turn."""
    x, y = pc.getOperators()[1].createVecs()
    try:
        solve = pc.applyTranspose if transposed else pc.apply
        for part in (values.real, values.imag) if IS_REAL and x.getSize() == size else (as_scalars(values),):
            x.setArray(part)
            solve(x, y)
            part[:] = y.array_r
    finally:
        x.destroy()
        y.destroy()


class FittedInverse(CycleInverse):
    """The residual polynomial that GMRES finds for a random vector, frozen, so that it is a linear map.

    It acts on the operator preconditioned by a PC, a factorisation or nothing. ``goal`` is a cycle to adopt, or the
    degree and the reduction at which to stop.
    """

    def __init__(
        self, system: Shifted, execution: Execution, preconditioner: PC | Factorisation | None,
        goal: cycles.Cycle | tuple[int, float],
    ) -> None:  # fmt: skip
        self._pc, self._lift, self._owned, self._transposed = preconditioner, None, None, False
        if isinstance(preconditioner, Factorisation):
            if preconditioner.fill or execution.kernel == "petsc" or names_under(preconditioner.prefix + "pc_"):
                self._pc = self._owned = preconditioner.create_pc(system)
            else:
                self._pc, self._lift = None, preconditioner.lift
        super().__init__("arnoldi", system, execution if self._pc is None else Execution(kernel="petsc"), _ONE_STEP)
        self.cycle = goal if isinstance(goal, cycles.Cycle) else self._fit(*goal)
        self.degree, self.gain = self.cycle.degree, 1e300

    def _fit(self, degree: int, reduction: float) -> cycles.Cycle:
        system, matrix = self.system, self.system.operator.matrix

        def product(x: np.ndarray) -> np.ndarray:
            y = system.times(x)
            self._run([y], 1, 1)  # So far a sweep is the preconditioner alone.
            return y

        start = np.concatenate([matrix.noise(6 + block) for block in range(system.blocks)])
        with suppress(
            np.linalg.LinAlgError, ValueError, IndexError
        ):  # The preconditioner failed, as a solve will show.
            for hessenberg in arnoldi(matrix.ranks, product, start, degree):
                if not cycles.arnoldi_reduction(hessenberg) > reduction:
                    break
            return cycles.harmonic_ritz(hessenberg)
        return _ONE_STEP

    def _create(self) -> HornerEngine:
        if self._pc is not None:
            return ReferenceHorner(
                partial(apply_pc, self._pc, self._transposed, self.system.blocks * self.system.operator.matrix.size)
            )
        return super()._create() if self._lift is None else IluHorner(self.system, self._lift, self.execution)

    def transposed(self) -> PolynomialInverse:
        twin = copy.copy(self)
        twin._transposed, twin._owned = True, None
        return PolynomialInverse.transposed(twin)

    def destroy(self) -> None:
        if self._owned is not None:
            self._owned.destroy()
