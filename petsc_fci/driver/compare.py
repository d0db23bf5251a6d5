"""FCI beside PETSc's stock solvers, set-up included, to the same true residual."""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import product
from time import perf_counter

from ..analysis.normalised import Known, analyse
from ..analysis.pairing import PairingHints, find_layout
from ..engines.shifted import diagonal_rows
from ..linalg.aij import has_entries
from ..linalg.collectives import Collectives
from ..linalg.matrix import ProductCounter, to_aij
from ..linalg.paired import Paired, Pairing
from ..plugin.fci import FCI
from ..runtime import IS_REAL, KSP, Mat, PETSc, Vec
from .solve import relative_residual

_SHIFT = 0.5  # Of the shifted Laplacian, in units of the largest squared wavenumber.


@dataclass
class Run:
    solver: str
    seconds: float
    iterations: int
    relative_residual: float
    converged: bool


def timed(name: str, ksp: KSP, b: Vec, rtol: float, seconds: float = math.inf) -> Run:
    """Solve from zero with a KSP that works on the true residual, for at most so long, and destroy it."""
    ranks, x, target, start = Collectives(b.getComm()), b.duplicate(), rtol * b.norm(), perf_counter()

    def test(ksp: KSP, its: int, norm: float) -> int:
        if norm <= target:
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        hopeless = ranks.any(perf_counter() - start > seconds) or not norm < math.inf
        return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT if hopeless else 0

    ksp.setTolerances(rtol=rtol, max_it=100_000)
    if seconds < math.inf:
        ksp.setConvergenceTest(test)
    try:
        ksp.solve(b, x)
    except PETSc.Error:  # ILU needs every diagonal entry, for one.
        x.set(math.nan)
    elapsed, residual = ranks.max(perf_counter() - start), relative_residual(ksp.getOperators()[0], b, x)
    run = Run(name, elapsed, ksp.getIterationNumber(), residual, residual <= 1.001 * rtol)
    ksp.destroy()
    x.destroy()
    return run


def fci_solver(mat: Mat, kind: str = "fgmres") -> KSP:
    ksp = PETSc.KSP().create(mat.getComm())
    ksp.setOperators(mat)
    ksp.setType(kind)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(FCI())
    return ksp


def _shifted_laplacian(mat: Mat) -> Mat | None:
    """Return the matrix with damping added to its diagonal, in the host's own scaling and time convention.

    A real PETSc has such a matrix only if its unknowns are interleaved pairs.
    """
    layout = find_layout(mat, PairingHints("auto" if IS_REAL else "plain"), ProductCounter())
    matrix = layout.matrix(mat, ProductCounter())
    layout.destroy()
    if IS_REAL and not (isinstance(layout, Paired) and layout.skew and layout.pairing is Pairing.interleaved):
        return None
    analysis = analyse(matrix, Known(precise=False), "compare_")
    damping = diagonal_rows(matrix, -1j * analysis.box.side * _SHIFT / (analysis.left * analysis.right))
    shifted = to_aij(matrix.csr() + damping, mat.getComm())
    matrix.destroy()
    return shifted


def stock_runs(
    mat: Mat, b: Vec, rtol: float, seconds: float, slack: float = math.inf, only: Container[str] | None = None
) -> Iterator[Run]:
    """Run GMRES(30) and BiCGStab with ILU(0), with ILU(0) of a shifted Laplacian, and with no preconditioner.

    Each gets so many seconds, and no more than ``slack`` times the best so far. Forming the shifted matrix is free.
    """
    shifted = _shifted_laplacian(mat) if has_entries(mat) else None
    pmats = ({"ILU(0)": mat} if has_entries(mat) else {}) | ({"shifted ILU(0)": shifted} if shifted else {})
    for (label, pmat), kind in product({**pmats, "no preconditioner": None}.items(), ("bcgs", "gmres")):
        name = f"{'BiCGStab' if kind == 'bcgs' else 'GMRES(30)'}, {label}"
        if only is not None and name not in only:
            continue
        ksp = PETSc.KSP().create(mat.getComm())
        ksp.setOperators(mat, pmat or mat)
        ksp.setType(kind)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.getPC().setType("none" if pmat is None else "bjacobi" if mat.getComm().getSize() > 1 else "ilu")
        run = timed(name, ksp, b, rtol, seconds)
        if run.converged:
            seconds = min(seconds, slack * run.seconds)
        yield run
    if shifted:
        shifted.destroy()


def compare(mat: Mat, b: Vec, rtol: float) -> list[Run]:
    """Print and return the comparison. A stock solver is stopped at five times FCI's time, or after five seconds."""

    def show(run: Run) -> Run:
        note = "" if run.converged else "  not converged"
        line = f"{run.solver:<30}{run.seconds:>9.3f}{run.iterations:>12}{run.relative_residual:>15.2e}{note}"
        PETSc.Sys.Print(line, comm=mat.getComm())
        return run

    PETSc.Sys.Print(f"{'solver':<30}{'seconds':>9}{'iterations':>12}{'true residual':>15}", comm=mat.getComm())
    ours = show(timed("FGMRES, FCI", fci_solver(mat), b, rtol))
    return [ours, *map(show, stock_runs(mat, b, rtol, max(5, 5 * ours.seconds)))]
