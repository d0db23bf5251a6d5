"""Callers that want more than ``A x = b``, that skip ``preSolve``, or whose other ranks FCI cannot see."""

import ctypes
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, to_dense, to_petsc, to_vec
from support import (
    EACH_ROUTE,
    FLAGS,
    POLYNOMIAL,
    WORLD,
    create_ksp,
    error_of,
    gathered,
    held,
    is_marked_iterative,
    neumann,
    prefixed,
    said,
    scalars,
    set_options,
    shell_of,
    solve,
    view,
)

import petsc_fci
from petsc_fci import runtime
from petsc_fci.runtime import IS_REAL, PETSc, call, import_slepc

pytestmark = [pytest.mark.real, pytest.mark.parallel, EACH_ROUTE]
real_only = pytest.mark.skipif(not IS_REAL, reason="needs real scalars")
complex_only = pytest.mark.skipif(IS_REAL, reason="needs complex scalars")

GRID = finite_differences((14, 13))
MATRIX = held(GRID)
SIZE = MATRIX.shape[0]
DEFINITE = sp.csr_matrix(neumann(13) + 0.2 * sp.identity(169))
EXACT = f"{FLAGS} -ksp_type preonly -pc_fci_exact"


@real_only
@pytest.mark.parametrize("kind", ["stcg", "nash", "gltr"])
def test_a_step_stays_in_its_trust_region(kind):
    result = solve(
        DEFINITE, f"{FLAGS} -ksp_type {kind} -ksp_cg_radius 0.3 -ksp_cg_dtype unpreconditioned", scalars(169)
    )
    assert result.reason > 0
    assert "fixed and linear" in result.view
    assert np.linalg.norm(result.x) == pytest.approx(0.3, rel=1e-3)


@real_only
def test_a_trust_region_optimiser_finds_the_minimum():
    mat, load = to_petsc(DEFINITE), scalars(169)
    b, hessian = to_vec(mat, load), mat.copy()

    def objective(_, x, gradient):
        image = mat * x
        gradient.array[:] = image.array_r + x.array_r**3 - b.array_r
        return x.dot(image) / 2 + WORLD.sum(x.array_r**4) / 4 - b.dot(x)

    def curvature(_, x, operator, pmat):
        mat.copy(operator)
        operator.setDiagonal(3 * x * x, PETSc.InsertMode.ADD_VALUES)

    set_options(f"-tao_type ntr -tao_gatol 1e-6 -tao_max_it 60 -tao_max_funcs 500 {prefixed('tao_ntr_', FLAGS)}")
    tao, x = PETSc.TAO().create(), mat.createVecRight()
    tao.setObjectiveGradient(objective, x.duplicate())
    tao.setHessian(curvature, hessian)
    tao.setFromOptions()
    tao.solve(x)
    assert tao.getConvergedReason() > 0
    assert "petsc_fci.FCI" in view(tao.getKSP())
    assert error_of(DEFINITE @ gathered(x) + gathered(x) ** 3, load) < 1e-4
    tao.destroy()


class OneStep:
    """A KSP type that FCI has never met."""

    def solve(self, ksp, b, x):
        ksp.getPC().apply(b, x)
        x.scale(0.5)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH)


def test_an_unknown_type_gets_the_fixed_map_and_keeps_its_answer():
    mat = to_petsc(MATRIX)
    ksp, b, x, y = create_ksp(mat, FLAGS), to_vec(mat, scalars(SIZE)), *mat.createVecs()
    ksp.setTolerances(rtol=1e-9)
    ksp.setType("python")
    ksp.setPythonContext(OneStep())
    ksp.solve(b, x)
    ksp.getPC().apply(b, y)
    assert ksp.getConvergedReason() > 0
    assert (2 * x - y).norm() <= 1e-12 * y.norm()
    ksp.destroy()


@pytest.mark.routes("auto", "iterative")
def test_a_ksp_that_estimates_eigenvalues_sees_the_fixed_map():
    mat = to_petsc(MATRIX)
    ksp = create_ksp(mat, f"{FLAGS} -ksp_rtol 1e-8")
    ksp.setComputeEigenvalues(True)
    ksp.solve(to_vec(mat, scalars(SIZE)), mat.createVecRight())
    values = ksp.computeEigenvalues()
    assert len(values) == ksp.getIterationNumber() > 1
    assert np.abs(values - 1).max() < 1


def mat_solve(ksp, transposed=False):
    """Return the relative residual of each column."""
    mat, values = ksp.getOperators()[0], scalars(3 * SIZE).reshape(SIZE, 3)
    fields = to_dense(mat, 0 * values)
    sources = to_dense(mat, values)
    function = "KSPMatSolveTranspose" if transposed else "KSPMatSolve"  # Older petsc4py binds neither.
    call(function, ksp.handle, ctypes.c_void_p(sources.handle), ctypes.c_void_p(fields.handle))
    found = np.array([gathered(fields.getColumnVector(k)) for k in range(3)]).T
    return np.linalg.norm((MATRIX.T if transposed else MATRIX) @ found - values, axis=0) / np.linalg.norm(
        values, axis=0
    )


@pytest.mark.parametrize("kernel", ["auto", "csr"])
def test_mat_solve_meets_a_tolerance_however_it_is_set(kernel):
    mat = to_petsc(MATRIX)
    ksp = create_ksp(mat, f"{EXACT} -pc_fci_kernel {kernel}")
    ksp.setTolerances(rtol=1e-12)
    assert mat_solve(ksp).max() <= 1e-12
    ksp.solve(to_vec(mat, scalars(SIZE)), mat.createVecRight())
    ksp.setTolerances(rtol=1e-3)  # From now on FCI knows its KSP.
    residual = mat_solve(ksp).max()
    assert residual <= 1e-3
    assert residual > 1e-9 or not is_marked_iterative()
    ksp = create_ksp(mat, f"{EXACT} -pc_fci_kernel {kernel} -ksp_rtol 1e-4")
    residual = mat_solve(ksp).max()
    assert residual <= 1e-4
    assert residual > 1e-10 or not is_marked_iterative()


@pytest.mark.skipif(not hasattr(PETSc.KSP, "matSolveTranspose"), reason="needs a recent petsc4py")
def test_a_transposed_mat_solve():
    ksp = create_ksp(to_petsc(MATRIX), f"{EXACT} -ksp_rtol 1e-10")
    assert mat_solve(ksp, transposed=True).max() <= 1e-10


@pytest.mark.routes("auto", "iterative")
def test_mat_solve_under_preonly_solves_unless_told_not_to(capfd):
    assert mat_solve(create_ksp(to_petsc(MATRIX), f"{FLAGS} -ksp_type preonly")).max() <= 1e-5
    assert mat_solve(create_ksp(to_petsc(MATRIX), f"{FLAGS} -ksp_type preonly -pc_fci_exact false")).min() > 1e-5
    assert not said(capfd)


@pytest.mark.parametrize("is_seen", [True, False])
def test_mat_solve_meets_a_tolerance_that_the_code_has_tightened(is_seen, monkeypatch):
    if not is_seen:  # As in a C host.
        monkeypatch.setattr("petsc_fci.plugin.fci.find_ksp", lambda pc: None)
    ksp = create_ksp(to_petsc(MATRIX), f"{FLAGS} -ksp_type preonly -ksp_rtol 1e-3")
    ksp.setTolerances(rtol=1e-11)
    assert mat_solve(ksp).max() <= 1e-11


@pytest.mark.routes("iterative")
def test_a_ksp_that_cannot_be_seen_may_be_given_a_tolerance(monkeypatch, capfd):
    monkeypatch.setattr("petsc_fci.plugin.fci.find_ksp", lambda pc: None)
    ksp = create_ksp(to_petsc(MATRIX), f"{FLAGS} -ksp_type preonly")
    assert mat_solve(ksp).max() <= 1e-13
    assert said(capfd).count("-pc_fci_rtol") == 1
    ksp.getPC().getPythonContext().setRtol(1e-4)
    assert 1e-9 < mat_solve(ksp).max() <= 1e-4
    assert 1e-9 < mat_solve(create_ksp(to_petsc(MATRIX), f"{FLAGS} -ksp_type preonly -pc_fci_rtol 1e-4")).max() <= 1e-4


@pytest.mark.parametrize("in_code", [False, True])
def test_an_exact_application_honours_an_absolute_tolerance(in_code):
    mat = to_petsc(MATRIX)
    ksp = create_ksp(mat, EXACT if in_code else f"{EXACT} -ksp_rtol 0 -ksp_atol 1e-5")
    if in_code:
        ksp.setTolerances(rtol=0, atol=1e-5)
    b, x = to_vec(mat, scalars(SIZE)), mat.createVecRight()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert (b - mat * x).norm() <= 1e-5
    assert (b - mat * x).norm() > 1e-10 or not is_marked_iterative()


def eigenvalue_error(options):
    set_options(f"-st_type sinvert -eps_target 0.2 {options}")
    eps = import_slepc().EPS().create()
    eps.setOperators(to_petsc(GRID))
    eps.setFromOptions()
    eps.solve()
    value = eps.getEigenvalue(0) if eps.getConverged() else np.inf
    eps.destroy()
    return np.abs(np.linalg.eigvals(GRID.toarray()) - value).min()


@complex_only
@pytest.mark.parametrize("method", ["subspace", "power -eps_power_shift_type rayleigh"])
def test_exact_solves_stand_in_for_lu_in_an_eigensolver(method):
    assert eigenvalue_error(f"-eps_type {method} {prefixed('st_', FLAGS)}") < 1e-7


def test_solve_many_survives_a_function_that_petsc_has_dropped(monkeypatch):
    has_function = runtime.has_function
    monkeypatch.setattr(runtime, "has_function", lambda name: name != "KSPGetDiagonalScale" and has_function(name))
    mat, values = to_petsc(MATRIX), scalars(2 * SIZE).reshape(SIZE, 2)
    fields = to_dense(mat, 0 * values)
    assert (petsc_fci.solve_many(create_ksp(mat, FLAGS), to_dense(mat, values), fields) > 0).all()
    assert error_of(MATRIX @ gathered(fields.getColumnVector(1)), values[:, 1]) <= 1e-5


BLOCK_SOLVERS = {"applied": FLAGS, "solving": f"{FLAGS} -ksp_type gmres", "polynomial": f"{POLYNOMIAL} -pc_type none"}


@pytest.mark.parametrize("solver", BLOCK_SOLVERS)
def test_a_rank_may_have_an_empty_block(solver):
    mat = to_petsc(DEFINITE, local=169 * (WORLD.rank == WORLD.size - 1))
    options = f"-ksp_type fgmres -pc_type bjacobi {prefixed('sub_', BLOCK_SOLVERS[solver])}"
    assert solve(mat, options, scalars(169)).reached(1e-5)


@pytest.mark.parametrize("outer", ["bjacobi", "asm -pc_asm_overlap 0"])
@pytest.mark.parametrize("solver", BLOCK_SOLVERS)
@pytest.mark.parametrize("fault", ["zero", "NaN"])
def test_one_bad_block_ends_the_solve_on_every_rank(fault, solver, outer, capfd):
    matrix = DEFINITE.copy()
    matrix.data[matrix.indptr[-2] :] = 0 if fault == "zero" else np.nan
    result = solve(
        matrix, f"-ksp_pc_side right -pc_type {outer} {prefixed('sub_', BLOCK_SOLVERS[solver])}", scalars(169)
    )
    assert result.reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
    assert fault in said(capfd)


class Token:
    """It lives as long as the Mat that carries it."""


@pytest.mark.parametrize(
    "options",
    [FLAGS, EXACT, f"{FLAGS} -ksp_max_it 2", f"{FLAGS} -pc_fci_nodes 2", f"{POLYNOMIAL} -ksp_poly_type arnoldi"],
)
@pytest.mark.parametrize("operator", ["alone", "assembled", "shell"])
def test_a_sweep_frees_every_matrix(operator, options):
    set_options(f"{options} -ksp_rtol 0.1")
    ksp, tokens = PETSc.KSP().create(), []
    ksp.setFromOptions()
    for shift in (0.3j, 0.4j, 0.5j):
        matrix = held(GRID - shift * sp.identity(GRID.shape[0]))
        mats = [shell_of(matrix) if operator == "shell" else to_petsc(matrix)]
        if operator != "alone":
            mats.append(to_petsc(matrix))
        ksp.setOperators(*mats)
        x, b = mats[0].createVecs()
        b.set(1)
        ksp.solve(b, x)
        assert not any(token() for token in tokens)
        for thing in (*mats, x, b):
            thing.setAttr("token", Token())
            tokens.append(weakref.ref(thing.getAttr("token")))
            thing.destroy()
    ksp.destroy()
    assert not any(token() for token in tokens)
