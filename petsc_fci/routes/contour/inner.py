"""The inner problem of the contour route, on a KSP under ``-fci_inner_``."""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp

from ...analysis.operator import Operator
from ...engines.shifted import Shifted, create_shell, diagonal_rows
from ...errors import FCIError
from ...hooks import child_ksp
from ...linalg.fourier import fourier_context
from ...linalg.matrix import FourierMatrix, to_aij
from ...options_table import given
from ...plugin.laplacian import InverseLaplacian
from ...polynomials.fitted import apply_pc
from ...polynomials.tuning import REDUCTION
from ...runtime import SPAN, Mat, PETSc, Vec, as_scalars, event
from ..route import Site
from .nodes import is_linear, solve_with


class _InHostUnits:
    """The context of the operator with its scaling undone, to suit a Laplacian that the host supplies."""

    def __init__(self, operator: Operator, left: np.ndarray, right: np.ndarray) -> None:
        self._operator, self._left, self._right = operator, left, right

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        y.setArray(as_scalars(self._operator.times(x.array_r.view(complex) / self._right) / self._left))


class InnerSolve:
    """GMRES with the inverse Laplacian or, where the map has to be linear, that preconditioner alone."""

    def __init__(self, site: Site, operator: Operator, stack: ExitStack) -> None:
        analysis, prefix = site.analysis, site.settings.prefix + "fci_inner_"
        self._left, self._right, self._size = analysis.left, analysis.right, operator.matrix.size
        self.ksp = ksp = child_ksp(operator.ranks.comm, prefix, site.tab_level)
        stack.callback(ksp.destroy)
        shell = create_shell(operator.matrix, _InHostUnits(operator, self._left, self._right))
        stack.callback(shell.destroy)
        laplacian = self._laplacian(site, operator, shell, stack)
        ksp.setOperators(shell, laplacian)
        ksp.setType("gmres")
        ksp.setGMRESRestart(20)
        ksp.setTolerances(rtol=REDUCTION, max_it=20)
        pc, fourier = ksp.getPC(), fourier_context(laplacian)
        pc.setType("python" if fourier else "bjacobi" if laplacian.getType().endswith("aij") else "none")
        if fourier:
            pc.setPythonContext(InverseLaplacian())
        chosen = given(prefix, "ksp_type")
        if chosen in (None, "gmres"):
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setFromOptions()
        ksp.setUp()
        self._iterates = site.mode.flexible or chosen is not None
        self.nonlinear = f"-{prefix}ksp_type {chosen}" if chosen and not is_linear(ksp) else ""

    def _laplacian(self, site: Site, operator: Operator, shell: Mat, stack: ExitStack) -> Mat:
        """Return the host's Laplacian, or else ``Re A + 2``: the stiffness, made definite by one mass term."""
        laplacian, matrix = site.laplacian, site.analysis.matrix
        if laplacian is None and not matrix.entries:
            return matrix.mat if isinstance(matrix, FourierMatrix) else shell
        if laplacian is None:
            left, right = (np.broadcast_to(1 / part, matrix.local_size) for part in (self._left, self._right))
            rows = sp.diags(left, shape=(len(left),) * 2) @ (Shifted(operator).csr().real + diagonal_rows(matrix, 2))
            laplacian, scale = to_aij(rows, matrix.ranks.comm), shell.createVecRight()
            scale.setArray(right if SPAN == 1 else np.abs(right).repeat(2))
            laplacian.diagonalScale(None, scale)
            scale.destroy()
        elif matrix.ranks.any(laplacian.getSizes() != shell.getSizes()):
            raise FCIError(f"the Laplacian has sizes {laplacian.getSizes()}, the matrix {shell.getSizes()}")
        elif site.analysis.flipped and laplacian.getType() != "python":
            laplacian = laplacian.transpose(PETSc.Mat())
        else:
            return laplacian
        stack.callback(laplacian.destroy)
        return laplacian

    def solve(self, f: np.ndarray) -> tuple[np.ndarray, int]:
        """Return ``v`` and the iterations. It overwrites ``f``."""
        if not self._iterates and self.ksp.getPC().getType() == "none":
            return np.zeros_like(f), 0
        f /= self._left
        with event("FCIInner"):
            if self._iterates:
                solve_with(self.ksp, f)
            else:
                apply_pc(self.ksp.getPC(), False, self._size, f)
        return f / self._right, self.ksp.getIterationNumber() if self._iterates else 1
