"""Callers that show FCI little of who they are, or of what they want."""

import ctypes

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, to_dense, to_petsc, to_vec
from support import (
    EACH_ROUTE,
    FLAGS,
    create_ksp,
    error_of,
    gathered,
    held,
    neumann,
    prefixed,
    said,
    scalars,
    statistics,
    view,
)

from petsc_fci import solve_many
from petsc_fci.runtime import PETSc, call

pytestmark = [pytest.mark.real, pytest.mark.parallel, EACH_ROUTE]

GRID = finite_differences((14, 13), width=3)
DRIFTING = held(GRID + 0.2 * (sp.eye(182, k=1) - sp.eye(182, k=-1)))
SIZE = DRIFTING.shape[0]


@pytest.mark.parametrize("outer", ["gmres", "fgmres", "lgmres", "bcgs"])
@pytest.mark.parametrize("transposed", [False, True])
def test_an_exact_guess_stands_in_either_direction(outer, transposed):
    mat, wanted = to_petsc(DRIFTING), scalars(SIZE)
    x, b = to_vec(mat, wanted), mat.createVecLeft()
    (mat.multTranspose if transposed else mat.mult)(x, b)
    ksp = create_ksp(mat, f"{FLAGS} -ksp_type {outer} -ksp_pc_side right -ksp_initial_guess_nonzero -ksp_rtol 1e-8")
    (ksp.solveTranspose if transposed else ksp.solve)(b, x)
    assert ksp.getConvergedReason() > 0
    assert error_of(gathered(x), wanted) < 1e-12


@pytest.mark.routes("auto", "direct")
@pytest.mark.parametrize("prefix, tab_level", [("elast_", 0), ("elast_", 1), ("st_", 0), ("my_st_", 0)])
def test_a_prefix_does_not_excuse_a_singular_system(prefix, tab_level, capfd):
    mat = to_petsc(neumann(8) + 1e-15 * sp.identity(64))
    options = f"{FLAGS} -ksp_type preonly -pc_fci_exact -ksp_error_if_not_converged -ksp_max_it 12"
    ksp = create_ksp(mat, prefixed(prefix, options), prefix=prefix)
    ksp.setTabLevel(tab_level)
    with pytest.raises(PETSc.Error):
        ksp.solve(to_vec(mat, scalars(64).real + 1), mat.createVecRight())
    assert "not converged" in said(capfd)


def block_residual(matrix, fields, loads):
    found = np.transpose([gathered(fields.getColumnVector(k)) for k in range(loads.shape[1])])
    return (np.linalg.norm(matrix @ found - loads, axis=0) / np.linalg.norm(loads, axis=0)).max()


@pytest.mark.parametrize("in_code", [False, True])
def test_richardson_on_a_block_meets_its_tolerance(in_code):
    matrix = held(sp.diags(10 ** np.random.default_rng(0).uniform(-3, 3, 182)) @ GRID)
    mat, loads = to_petsc(matrix), scalars(3 * SIZE).reshape(SIZE, 3)
    ksp = create_ksp(mat, FLAGS if in_code else f"{FLAGS} -ksp_type richardson -ksp_rtol 1e-4")
    if in_code:
        ksp.setType("richardson")
        ksp.setTolerances(1e-4)
    block, fields = to_dense(mat, loads), to_dense(mat, 0 * loads)
    call("KSPMatSolve", ksp.handle, ctypes.c_void_p(block.handle), ctypes.c_void_p(fields.handle))
    assert ksp.getConvergedReason() > 0
    assert block_residual(matrix, fields, loads) <= 1.001e-4


@pytest.mark.parametrize("columns", [1, 3])
def test_solve_many_under_preonly_meets_the_tolerance(columns, capfd):
    mat, loads = to_petsc(DRIFTING), scalars(columns * SIZE).reshape(SIZE, columns)
    ksp, fields = create_ksp(mat, f"{FLAGS} -ksp_type preonly -ksp_rtol 1e-7"), to_dense(mat, 0 * loads)
    assert (solve_many(ksp, to_dense(mat, loads), fields) > 0).all()
    assert block_residual(DRIFTING, fields, loads) <= 1.001e-7
    assert not said(capfd)


@pytest.mark.parametrize("own_test", [False, True])
def test_a_test_that_waits_for_an_iteration_only_delays_the_verdict(own_test):
    mat = to_petsc(DRIFTING)
    ksp = create_ksp(mat, f"{FLAGS} -ksp_rtol 1e-8 -ksp_check_norm_iteration 40")
    if own_test:
        if not hasattr(ksp, "addConvergenceTest"):
            pytest.skip("needs a recent petsc4py")
        ksp.addConvergenceTest(lambda *_: 0)
    b, x = to_vec(mat, scalars(SIZE)), mat.createVecRight()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert (b - mat * x).norm() <= 1.001e-8 * b.norm()


@pytest.mark.parametrize("own_pmat", [False, True])
def test_looking_builds_and_discards_nothing(own_pmat):
    def work_of_solves(looks):
        mat = to_petsc(held(GRID))
        pmat = to_petsc(held(GRID - 0.1j * sp.identity(182))) if own_pmat else None
        ksp, x = create_ksp(mat, f"{FLAGS} -pc_fci_history 0", pmat), mat.createVecRight()
        ksp.setUp()
        work = []
        for seed in range(3):
            if looks:
                before = statistics(ksp)
                view(ksp)
                assert statistics(ksp) == before
                ksp.getPC().apply(to_vec(mat, scalars(SIZE)), x)
            before = statistics(ksp)
            ksp.solve(to_vec(mat, scalars(SIZE, seed)), x)
            work.append([statistics(ksp)[key] - before[key] for key in ("products", "factorisations")])
        return work

    assert work_of_solves(looks=True) == work_of_solves(looks=False)
