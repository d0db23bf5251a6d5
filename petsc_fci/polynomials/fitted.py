"""The ``arnoldi`` polynomial, which needs no bounds and so can act on a preconditioned operator."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..linalg.basis import arnoldi
from ..linalg.creation import to_aij
from ..linalg.execution import UNBOUNDED_GROWTH, Block, Execution
from ..linalg.matrix import diagonal_rows
from ..options_database import names_under
from ..runtime import IS_REAL, PC, PETSc, as_scalars, event
from ..spectrum.operator import Operator
from . import cycle_coefficients
from .csr import IluHorner
from .inverses import HornerEngine, PolynomialInverse, create_horner, describe_cycle
from .reference import ReferenceHorner
from .shifted import Shifted

_KEEPS_DIAGONAL = 1e-30  # SciPy drops zeros, and PETSc's ILU needs every diagonal entry to be there.
_ONE_STEP = cycle_coefficients.Cycle(np.ones(1, complex), np.inf)  # With it, a sweep is the preconditioner alone.
_ABSORBING = 1e-3  # A row absorbs if the imaginary part of its sum is more than this share of the mass term.
_SEED = 6  # Of the vector that the polynomial is fitted to. Any will do that stays the same.


def mass_term(operator: Operator) -> tuple[float, int]:
    """Return the size of the mass term, and 1 or -1 for a spectrum below or above the real axis.

    A typical row adds up to its mass term, and most absorbing rows show the time convention.
    """
    ranks = operator.ranks
    sums = operator.times(np.ones(operator.matrix.local_size))
    mass = ranks.max(np.median(np.abs(sums)) if len(sums) else 0)
    absorbing = np.abs(sums.imag) > _ABSORBING * mass
    votes_above = ranks.sum(np.sign(sums.imag[absorbing]))
    side = -1 if votes_above > 0 else 1
    return mass, side


@dataclass(frozen=True)
class Factorisation:
    """ILU of each rank's block with this level of ``fill``, after ``diagonal_shift`` is added to the diagonal.

    Options of a PC under ``prefix`` can change it.
    """

    fill: int
    diagonal_shift: complex
    prefix: str

    @classmethod
    def of(cls, operator: Operator, fill: int, diagonal_shift: complex, prefix: str) -> "Factorisation":
        """Take ``diagonal_shift`` in units of the mass term, for a spectrum below the real axis."""
        mass, side = mass_term(operator)
        if side < 0:
            diagonal_shift = diagonal_shift.conjugate()
        return cls(fill, mass * diagonal_shift, prefix)

    def needs_petsc(self, execution: Execution) -> bool:
        """Return whether it takes a PC. The compiled kernel is ILU(0), and has no options."""
        return self.fill > 0 or execution.kernel == "petsc" or bool(names_under(self.prefix + "pc_"))

    def create_pc(self, system: Shifted) -> PC:
        comm = system.operator.ranks.comm
        shifted_block = replace(system, shift=system.shift - self.diagonal_shift)
        mat = to_aij(shifted_block.csr() + diagonal_rows(system.operator.matrix, _KEEPS_DIAGONAL), comm)
        pc = PETSc.PC().create(comm)
        pc.setOptionsPrefix(self.prefix)
        pc.setOperators(mat)
        mat.destroy()

        block = pc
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
        by_parts = IS_REAL and x.getSize() == size
        parts = [values.real, values.imag] if by_parts else [as_scalars(values)]
        for part in parts:
            x.setArray(part)
            solve(x, y)
            part[:] = y.array_r
    finally:
        x.destroy()
        y.destroy()


class FittedInverse(PolynomialInverse[HornerEngine]):
    """The residual polynomial that GMRES finds for a random vector, frozen, so that it is a linear map.

    It acts on the operator preconditioned by a PC, a factorisation or nothing. ``goal`` is a cycle to adopt, or the
    degree and the reduction at which to stop.
    """

    def __init__(
        self,
        system: Shifted,
        execution: Execution,
        preconditioner: PC | Factorisation | None,
        goal: cycle_coefficients.Cycle | tuple[int, float],
    ) -> None:
        self._pc: PC | None = None
        self._owns_pc = False
        self._diagonal_shift: complex | None = None  # For the compiled ILU(0), if that takes the place of a PC.
        self._is_transposed = False
        if not isinstance(preconditioner, Factorisation):
            self._pc = preconditioner
        elif preconditioner.needs_petsc(execution):
            self._pc = preconditioner.create_pc(system)
            self._owns_pc = True
        else:
            self._diagonal_shift = preconditioner.diagonal_shift
        if self._pc is not None:
            execution = Execution(kernel="petsc")

        # The fit runs on the engine, so that comes first.
        self.cycle = _ONE_STEP
        super().__init__("arnoldi", system, execution, self.cycle.degree)
        self.cycle = goal if isinstance(goal, cycle_coefficients.Cycle) else self._fit(*goal)
        self.degree = self.cycle.degree
        self.growth_bound = UNBOUNDED_GROWTH

    def _fit(self, degree: int, reduction: float) -> cycle_coefficients.Cycle:
        system = self.system
        matrix = system.operator.matrix

        def preconditioned_product(x: np.ndarray) -> np.ndarray:
            y = system.times(x)
            self.engine.run(system, _ONE_STEP.steps, _ONE_STEP.steps, [y])
            return y

        start = np.concatenate([matrix.noise(_SEED + block) for block in range(system.blocks)])
        try:
            for hessenberg in arnoldi(matrix.ranks, preconditioned_product, start, degree):
                if not cycle_coefficients.arnoldi_reduction(hessenberg) > reduction:
                    break
            return cycle_coefficients.harmonic_ritz(hessenberg)
        except (np.linalg.LinAlgError, ValueError, IndexError):  # The preconditioner failed, as a solve will show.
            return _ONE_STEP

    def _create(self) -> HornerEngine:
        if self._pc is not None:
            size = self.system.blocks * self.system.operator.matrix.size
            return ReferenceHorner(partial(apply_pc, self._pc, self._is_transposed, size))
        if self._diagonal_shift is not None:
            return IluHorner(self.system, self._diagonal_shift, self.execution)
        return create_horner(self.system, self.execution, self.cycle)

    def apply(self, block: Block, sweeps: int = 1, length: float = 1) -> None:
        steps = np.tile(self.cycle.steps, sweeps)
        with event("FCIPolynomial"):
            for batch in self._batches(block):
                self.engine.run(self.system, steps, steps, batch)

    def become_transpose(self) -> None:
        self._is_transposed = True
        self._owns_pc = False  # It is shared with the original, which frees it.
        super().become_transpose()

    def describe(self) -> str:
        return describe_cycle(self.kind, self.cycle)

    def destroy(self) -> None:
        if self._pc is not None and self._owns_pc:
            self._pc.destroy()
