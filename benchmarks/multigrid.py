"""A peer for grids: PETSc's geometric multigrid on a shifted Laplacian. `python multigrid.py KIND N` tunes it."""

import sys
from functools import reduce
from itertools import product
from typing import NamedTuple

import gallery
import numpy as np
import scipy.sparse as sp
from problems import build

from petsc_fci.driver.compare import Run, timed
from petsc_fci.runtime import Mat, PETSc, Vec

SMOOTHERS = {
    "Jacobi": "ksp_type richardson,ksp_richardson_scale 0.8,pc_type jacobi,ksp_max_it 1",
    "SOR": "ksp_type richardson,pc_type sor,ksp_max_it 1",
    "GMRES": "ksp_type gmres,pc_type jacobi,ksp_max_it 2",
}


class Choice(NamedTuple):
    """The imaginary shift in units of the mass term, the levels, the smoother, and the coarsest level's iterations."""

    shift: float
    levels: int
    smoother: str
    coarse: int


TUNED = Choice(0.5, 3, "Jacobi", 30)


def _interpolation(fine: int) -> sp.csr_matrix:
    """Return linear interpolation from the odd points of a line."""
    return sp.diags([0.5, 1, 0.5], [-1, 0, 1], (fine, fine)).tocsr()[:, 1::2]


def multigrid(mat: Mat, b: Vec, n: int, rtol: float, seconds: float, choice: Choice = TUNED) -> Run:
    """Solve on an n³ grid by FGMRES(10). Forming the shifted matrix and the interpolations is free."""
    ones = b.duplicate()
    ones.set(1)
    mass = np.pad(-(mat * ones).array.reshape(n, n, n)[1:-1, 1:-1, 1:-1], 1, "edge").ravel()
    shifted = mat.copy()
    shifted.setDiagonal(gallery.to_vec(mat, -1j * choice.shift * mass), PETSc.InsertMode.ADD_VALUES)
    options = [f"mg_levels_{option}" for option in SMOOTHERS[choice.smoother].split(",")]
    options += ["pc_mg_galerkin pmat", "pc_use_amat false", "mg_coarse_ksp_type gmres", "mg_coarse_pc_type ilu"]
    options += [f"mg_coarse_ksp_max_it {choice.coarse}", "mg_coarse_ksp_rtol 0.1", "ksp_gmres_restart 10"]
    for option in options:
        PETSc.Options("peer_").setValue(*option.split())
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("peer_")
    ksp.setOperators(mat, shifted)
    ksp.setType("fgmres")
    pc = ksp.getPC()
    pc.setType("mg")
    pc.setMGLevels(choice.levels)
    for level in reversed(range(1, choice.levels)):
        rows, n = reduce(sp.kron, [_interpolation(n)] * 3).tocsr(), n // 2
        rows.eliminate_zeros()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(complex)
        pc.setMGInterpolation(level, PETSc.Mat().createAIJ(rows.shape, csr=csr))
    ksp.setFromOptions()
    run = timed("FGMRES, multigrid", ksp, b, rtol, seconds)
    for option in options:
        PETSc.Options("peer_").delValue(option.split()[0])
    shifted.destroy()
    return run


if __name__ == "__main__":
    size, best = int(sys.argv[2]), 30.0
    problem = build(sys.argv[1], size)
    for values in product((0.5, 0.2, 0.05), (3, 2, 4), SMOOTHERS, (10, 30)):
        result = multigrid(*problem, size, 1e-4, 1.3 * best, Choice(*values))
        if result.converged:
            best = min(best, result.seconds)
            print(Choice(*values), f"{result.seconds:.2f} s, {result.iterations} iterations", flush=True)
