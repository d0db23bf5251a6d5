"""The inner problem of the contour route, on a KSP under ``-fci_inner_``."""

from contextlib import ExitStack

import numpy as np

from ...errors import FCIError
from ...hooks import child_ksp
from ...linalg.creation import to_aij
from ...linalg.host import SpectralMatrix, spectral_context
from ...linalg.matrix import create_shell, diagonal_rows
from ...options_database import given
from ...polynomials.fitted import apply_pc
from ...polynomials.shifted import Shifted
from ...polynomials.tuning import REDUCTION
from ...runtime import IS_REAL, PC, Mat, PETSc, Vec, as_scalars, event
from ...spectrum.operator import Operator
from ..route import RouteContext
from .nodes import is_linear, solve_with

_STEPS = 20  # One cycle of GMRES, as in the paper.
_DEFINITE_SHIFT = 2  # The normalised real part starts at -1, so this leaves the stiffness plus one mass term.


class _InHostUnits:
    """The context of the operator with its scaling undone, to suit a Laplacian that the host supplies."""

    def __init__(self, operator: Operator, left: np.ndarray, right: np.ndarray) -> None:
        self._operator = operator
        self._left = left
        self._right = right

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        image = self._operator.times(x.array_r.view(complex) / self._right)
        y.setArray(as_scalars(image / self._left))


def _set_default_type(pc: PC, laplacian: Mat) -> None:
    spectral = spectral_context(laplacian)
    if spectral is not None:
        pc.setType("python")
        pc.setPythonType(spectral.inverse_laplacian)
    elif laplacian.getType().endswith("aij"):
        pc.setType("bjacobi")
    else:
        pc.setType("none")


class InnerSolve:
    """GMRES with the inverse Laplacian or, where the map has to be linear, that preconditioner alone."""

    def __init__(self, context: RouteContext, operator: Operator, stack: ExitStack) -> None:
        prefix = context.settings.prefix + "fci_inner_"
        self._left = context.analysis.left
        self._right = context.analysis.right
        self._size = operator.matrix.size
        self.ksp = ksp = child_ksp(operator.ranks.comm, prefix, context.problem.supplies.tab_level)
        stack.callback(ksp.destroy)
        shell = create_shell(operator.matrix, _InHostUnits(operator, self._left, self._right))
        stack.callback(shell.destroy)
        laplacian = self._laplacian(context, operator, shell, stack)
        ksp.setOperators(shell, laplacian)
        ksp.setType("gmres")
        ksp.setGMRESRestart(_STEPS)
        ksp.setTolerances(rtol=REDUCTION, max_it=_STEPS)
        _set_default_type(ksp.getPC(), laplacian)
        chosen = given(prefix, "ksp_type")
        if chosen in (None, "gmres"):
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setFromOptions()
        ksp.setUp()
        self._iterates = context.mode.flexible or chosen is not None
        self.nonlinear = f"-{prefix}ksp_type {chosen}" if chosen and not is_linear(ksp) else ""

    def _laplacian(self, context: RouteContext, operator: Operator, shell: Mat, stack: ExitStack) -> Mat:
        """Return the host's Laplacian, or else what the matrix gives. ``stack`` frees one that is made here."""
        laplacian = context.problem.supplies.laplacian
        matrix = context.analysis.matrix
        if laplacian is None and not matrix.entries:
            return matrix.mat if isinstance(matrix, SpectralMatrix) else shell
        if laplacian is None:
            laplacian = self._definite_real_part(operator)
        elif matrix.ranks.any(laplacian.getSizes() != shell.getSizes()):
            raise FCIError(f"the Laplacian has sizes {laplacian.getSizes()}, the matrix {shell.getSizes()}")
        elif context.analysis.flipped and laplacian.getType() != "python":
            laplacian = laplacian.transpose(PETSc.Mat())
        else:
            return laplacian
        stack.callback(laplacian.destroy)
        return laplacian

    def _definite_real_part(self, operator: Operator) -> Mat:
        """Return the shifted real part of the operator, in the host's units."""
        matrix = operator.matrix
        rows = Shifted(operator).csr().real + diagonal_rows(matrix, _DEFINITE_SHIFT)
        rows.data *= np.repeat(np.broadcast_to(1 / self._left, matrix.local_size), np.diff(rows.indptr))
        laplacian = to_aij(rows, matrix.ranks.comm)
        columns = np.broadcast_to(1 / self._right, matrix.local_size)
        scale = laplacian.createVecRight()
        scale.setArray(np.abs(columns).repeat(2) if IS_REAL else columns)
        laplacian.diagonalScale(None, scale)
        scale.destroy()
        return laplacian

    def solve(self, f: np.ndarray) -> tuple[np.ndarray, int]:
        """Return ``v`` and the iterations. It overwrites ``f``."""
        if not self._iterates and self.ksp.getPC().getType() == "none":
            return np.zeros_like(f), 0
        f /= self._left
        with event("FCIInner"):
            if self._iterates:
                solve_with(self.ksp, f)
                iterations = self.ksp.getIterationNumber()
            else:
                apply_pc(self.ksp.getPC(), False, self._size, f)
                iterations = 1
        return f / self._right, iterations
