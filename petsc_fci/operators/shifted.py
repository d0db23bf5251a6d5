"""The shifted systems, in direct and doubled form."""

from typing import Any

import numpy as np

from ..numerics.rectangle import Rectangle
from ..runtime import Mat, PETSc, Vec
from .scaled import Operator


def create_shell(operator: Operator, context: object, blocks: int = 1) -> Mat:
    """Return a Python matrix, laid out like ``blocks`` copies of the operator on each rank."""
    sizes = (blocks * operator.local_size, blocks * operator.size)
    mat = PETSc.Mat().createPython((sizes, sizes), context, comm=operator.team.comm)
    mat.setUp()
    return mat


def add_to_diagonal(mat: Mat, values: complex | np.ndarray) -> None:
    """Shift a private AIJ matrix, and give it any diagonal entries that its pattern lacks."""
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    diagonal = mat.createVecLeft()
    diagonal.array_w[:] = values
    mat.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    diagonal.destroy()


class Shifted:
    """``A - z``, as the context of a Python matrix. ``box`` encloses its spectrum, if that is known."""

    blocks = 1

    def __init__(self, operator: Operator, shift: complex = 0, box: Rectangle | None = None) -> None:
        self.operator, self.shift, self.box = operator, complex(shift), box
        self.brief: Any = None  # What the owner of the system tells its solver.

    def create_mat(self) -> Mat:
        return create_shell(self.operator, self, self.blocks)

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        self.operator.mult(x, y)
        if self.shift:
            y.axpy(-self.shift, x)

    def assembled(self) -> Mat:
        """Return a new AIJ copy, for a preconditioner to factor."""
        mat = self.operator.assembled()
        add_to_diagonal(mat, -self.shift)
        return mat


class Doubled(Shifted):
    """``iC - I - z``, where ``C = [[0, I], [-(Re A + I), Im A]]``. A rank stores its part of each block in turn.

    Its spectrum is only ``2 sqrt(rho1)`` wide, and with ``z = 0`` it maps ``(iu, u)`` to ``(0, A u)``.
    """

    blocks = 2

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        operator = self.operator
        first, second = x.array_r.reshape(2, -1)
        if operator.exact_damping:
            coupled = operator.times(first) + operator.damping * (1j * first + second)
        else:
            plus, minus = operator.times(first + 1j * second), operator.times((first - 1j * second).conj())
            coupled = (plus + minus.conj()) / 2
        y.array_w[:] = np.concatenate([1j * second, -1j * (coupled + first)])
        y.axpy(-1 - self.shift, x)

    def assembled(self) -> Mat:
        whole = self.operator.assembled()
        stiffness, damping, identity = whole.realPart(PETSc.Mat()), whole.imagPart(PETSc.Mat()), whole
        identity.zeroEntries()
        for block, factor, shift in ((stiffness, -1j, -1j), (damping, 1j, -1 - self.shift), (identity, 1, 1j)):
            block.scale(factor)
            add_to_diagonal(block, shift)
        corner = identity.copy()
        corner.scale(1j * (1 + self.shift))
        blocks = [[corner, identity], [stiffness, damping]]
        nest = PETSc.Mat().createNest(blocks, comm=self.operator.team.comm)
        mat = nest.convert("aij", out=PETSc.Mat())
        for part in (nest, *blocks[0], *blocks[1]):
            part.destroy()
        return mat
