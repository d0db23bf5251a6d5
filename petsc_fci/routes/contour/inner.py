"""The inner problem of the contour route, on a KSP under ``-fci_inner_``."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ...errors import FCIError
from ...hooks import child_ksp
from ...linalg.creation import to_aij
from ...linalg.host import HostMatrix, SpectralMatrix, is_aij, spectral_context
from ...linalg.matrix import ProductCounter, create_shell, diagonal_rows
from ...options_database import given, names_under
from ...polynomials.fitted import apply_pc
from ...polynomials.shifted import Shifted
from ...polynomials.tuning import REDUCTION
from ...runtime import IS_REAL, KSP, PC, Mat, PETSc, Vec, as_scalars, ask, event
from ...spectrum.operator import Operator
from ..route import RouteContext
from .inner_gmres import FourierSystem, InnerGMRES, InnerSystem, SparseSystem
from .nodes import is_linear, solve_with

_STEPS = 20  # One cycle of GMRES, as in the paper.
_PLAIN_OPTIONS = {"ksp_type", "ksp_gmres_restart", "ksp_max_it", "ksp_rtol", "pc_type", "pc_python_type"}
_DEFINITE_SHIFT = 2  # The normalised real part starts at -1, so this leaves the stiffness plus one mass term.


class _InHostUnits:
    """The context of the operator with its scaling undone, to suit a Laplacian that the host supplies."""

    def __init__(self, operator: Operator, left: np.ndarray, right: np.ndarray) -> None:
        self._operator = operator
        self._left = left
        self._right = right

    def freeze(self) -> Operator:
        """Take and return a copy that later changes to the host's matrix do not reach."""
        self._operator = self._operator.frozen()
        return self._operator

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


def _own_system(context: RouteContext, operator: Operator, ksp: KSP, laplacian: Mat) -> InnerSystem | None:
    """Return the system for FCI's own GMRES, if that does just what the options ask of the KSP.

    Where the rows are scaled one by one, the two would minimise different norms.
    """
    execution = context.execution
    is_allowed = execution.single and execution.kernel != "petsc" and not IS_REAL
    is_uniform = not context.analysis.by_rows and operator.ranks.all(len(operator.left) == 1)
    is_one_cycle = ksp.getType() == "gmres" and 0 < ksp.max_it <= ask("KSPGMRESGetRestart", ksp)
    is_plain = set(names_under(ksp.getOptionsPrefix())) <= _PLAIN_OPTIONS
    if not (is_allowed and is_uniform and is_one_cycle and is_plain):
        return None
    pc = ksp.getPC()
    shell = operator.matrix.spectral
    if shell is not None and spectral_context(laplacian) is shell:
        inverts_laplacian = pc.getType() == "python" and pc.getPythonType() == shell.inverse_laplacian
        return FourierSystem(operator, shell) if inverts_laplacian else None
    if not (operator.matrix.entries and is_aij(laplacian) and pc.getType() == "bjacobi"):
        return None
    rows = HostMatrix(laplacian, ProductCounter())
    try:
        return SparseSystem(operator, rows)
    finally:
        rows.destroy()


class InnerSolve:
    """GMRES with the inverse Laplacian or, where the map has to be linear, that preconditioner alone.

    ``times`` is the product with the operator that it uses.
    """

    def __init__(self, context: RouteContext, operator: Operator, stack: ExitStack) -> None:
        prefix = context.settings.prefix + "fci_inner_"
        self._left = context.analysis.left
        self._right = context.analysis.right
        self._size = operator.matrix.size
        self.ksp = ksp = child_ksp(operator.ranks.comm, prefix, context.problem.supplies.tab_level)
        stack.callback(ksp.destroy)
        in_host_units = _InHostUnits(operator, self._left, self._right)
        shell = create_shell(operator.matrix, in_host_units)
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
        self._iterates = context.mode.flexible or chosen is not None
        system = _own_system(context, operator, ksp, laplacian) if self._iterates else None
        self._gmres = None if system is None else InnerGMRES(operator.ranks, system, ksp.rtol, ksp.max_it)
        self.times: Callable[[np.ndarray], np.ndarray]
        if self._gmres is None:
            self.times = in_host_units.freeze().times
            ksp.setUp()
        else:
            self.times = self._gmres.times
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

    @property
    def title(self) -> str:
        """That of its KSP in a view."""
        return "inner solver" if self._gmres is None else "inner solver, on FCI's own kernels in single precision"

    def solve(self, f: np.ndarray) -> tuple[np.ndarray, int]:
        """Return ``v`` and the iterations. It overwrites ``f``."""
        if self._gmres is not None:
            with event("FCIInner"):
                return f, self._gmres.solve(f)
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
