"""FCI under everything that can call it: Krylov methods, nested solvers, SNES, SLEPc and solve_many."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, to_dense, to_petsc, to_vec
from support import (
    EACH_ROUTE,
    FLAGS,
    POLYNOMIAL,
    WORLD,
    apply_pc,
    create_ksp,
    error_of,
    gathered,
    is_marked_iterative,
    neumann,
    noise,
    prefixed,
    route_in,
    run,
    said,
    set_options,
    solve,
    statistics,
    view,
)

import petsc_fci
from petsc_fci.runtime import PETSc, call, import_slepc

pytestmark = [pytest.mark.parallel, EACH_ROUTE]
Reason = PETSc.KSP.ConvergedReason
MATRIX = finite_differences((26, 24))
SIZE = MATRIX.shape[0]
DRIFTING = MATRIX + 0.2 * (sp.eye(SIZE, k=1) - sp.eye(SIZE, k=-1))
UNEVEN = sp.diags(np.geomspace(1e-3, 1e3, SIZE)[np.random.default_rng(0).permutation(SIZE)]) @ MATRIX
NEUMANN = neumann(20)


def solve_from(matrix, options, guess, b=None, transpose=False):
    """Return the KSP and the residual."""
    mat, b = to_petsc(matrix), noise(SIZE) if b is None else b
    ksp, x = create_ksp(mat, f"{FLAGS} -ksp_initial_guess_nonzero {options}"), to_vec(mat, guess)
    (ksp.solveTranspose if transpose else ksp.solve)(to_vec(mat, b), x)
    return ksp, b - (matrix.T if transpose else matrix) @ gathered(x)


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
@pytest.mark.parametrize("start", [0, 1, 1e-3])
def test_any_krylov_method_costs_what_fgmres_costs(start, rtol):
    matrix, products = finite_differences((19, 18, 17)), {}
    exact = solve(matrix, f"{FLAGS} -ksp_rtol 1e-9").x
    guess, b = exact * (start < 1 and start > 0) + start * noise(len(exact), 5), noise(len(exact))
    for outer in ("fgmres", "gmres", "bcgs", "tfqmr", "gmres -ksp_pc_side right", "bcgs -ksp_pc_side right"):
        ksp, residual = solve_from(matrix, f"-ksp_type {outer} -ksp_rtol {rtol}", guess, b)
        assert ksp.getConvergedReason() > 0
        assert np.linalg.norm(residual) <= rtol * np.linalg.norm(b)
        products[outer] = statistics(ksp)["products"]
    assert max(products.values()) <= 1.15 * products["fgmres"]


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("options", ["-ksp_knoll", "-ksp_knoll -ksp_type fgmres"])
def test_the_direction_asked_for_is_solved(options, transpose):
    assert solve(DRIFTING, f"{FLAGS} {options} -ksp_rtol 1e-9 -ksp_max_it 60", transpose=transpose).reached(1e-9)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("outer", ["cgne", "lsqr"])
@pytest.mark.routes("auto", "iterative")
def test_the_normal_equations_are_left_to_their_own_method(outer, transpose):
    """They need a preconditioner for A^H A, which an inverse of A is not. So FCI must claim nothing for them."""
    result = solve(DRIFTING, f"{FLAGS} -ksp_type {outer} -ksp_rtol 1e-9 -ksp_max_it 5", transpose=transpose)
    assert "fixed and linear" in result.view
    assert result.reason < 0


def test_a_guess_with_a_small_error_and_a_large_residual():
    exact = solve(MATRIX, f"{FLAGS} -ksp_rtol 1e-12").x
    guess = exact + 5e-7 * np.abs(exact).mean() * (-1.0) ** np.indices((26, 24)).sum(axis=0).ravel()
    assert error_of(MATRIX @ guess, noise(SIZE)) > 1e-6 > error_of(guess, exact)
    ksp, residual = solve_from(MATRIX, "-ksp_rtol 1e-6", guess)
    assert ksp.getConvergedReason() > 0
    assert np.linalg.norm(residual) <= 1e-6 * np.linalg.norm(noise(SIZE))


def test_an_absolute_tolerance_is_on_the_true_residual():
    result = solve(1e12 * MATRIX, f"{FLAGS} -ksp_rtol 0 -ksp_atol 1e-6")
    norm = result.residual * np.linalg.norm(noise(SIZE))
    assert result.reason > 0
    assert norm <= 1e-6
    assert norm > 1e-9 or not is_marked_iterative()


@pytest.mark.parametrize("outer", ["gmres", "fgmres", "bcgs"])
@pytest.mark.parametrize("in_code", [False, True])
def test_a_tolerance_relative_to_the_first_residual(outer, in_code):
    mat, guess = to_petsc(MATRIX), 1e12 * noise(SIZE, 1)
    option = "" if in_code else "-ksp_converged_use_initial_residual_norm"
    ksp, x = (
        create_ksp(mat, f"{FLAGS} -ksp_type {outer} -ksp_rtol 1e-3 -ksp_initial_guess_nonzero {option}"),
        to_vec(mat, guess),
    )
    if in_code:
        call("KSPConvergedDefaultSetUIRNorm", ksp.handle)
    ksp.solve(to_vec(mat, noise(SIZE)), x)
    assert ksp.getConvergedReason() > 0
    reduction = np.linalg.norm(MATRIX @ gathered(x)) / np.linalg.norm(MATRIX @ guess)
    assert reduction <= 1e-3
    assert reduction > 1e-7 or not is_marked_iterative()


@pytest.mark.parametrize("outer", ["gmres", "fgmres", "bcgs", "preonly -pc_fci_exact"])
@pytest.mark.parametrize("transpose", [False, True])
def test_an_attached_null_space_gives_the_least_squares_solution(outer, transpose):
    mat, constants, b = to_petsc(NEUMANN), PETSc.NullSpace().create(constant=True), noise(400) + 0.3
    mat.setNullSpace(constants)
    mat.setTransposeNullSpace(constants)
    result = solve(mat, f"{FLAGS} -ksp_type {outer} -ksp_rtol 1e-9", b, transpose)
    assert result.reason > 0
    assert error_of(result.x, np.linalg.pinv(NEUMANN.toarray(), 1e-10) @ b) < 1e-6


@pytest.mark.parametrize("inner", ["-ksp_max_it 1", "-ksp_max_it 3 -ksp_rtol 1e-12", "-ksp_max_it 12 -ksp_rtol 1e-30"])
def test_an_inner_ksp_may_use_up_its_iterations(inner):
    options = f"-ksp_type fgmres -ksp_rtol 1e-8 -pc_type ksp {prefixed('ksp_', f'{FLAGS} -ksp_type gmres {inner}')}"
    result = solve(UNEVEN, options)
    assert result.reached(1e-8)
    assert "fixed and linear" in result.view


def test_newton_with_a_differenced_jacobian():
    jacobian, b = to_petsc(MATRIX), noise(SIZE)
    stiffness, load = jacobian.copy(), to_vec(jacobian, b)

    def residual(_, x, f):
        stiffness.mult(x, f)
        f.array[:] += 0.02 * x.array_r**2 - load.array_r

    def linearise(_, x, operator, pmat):
        stiffness.copy(pmat)
        pmat.setDiagonal(0.04 * x, PETSc.InsertMode.ADD_VALUES)
        operator.assemble()

    set_options(f"{FLAGS} -snes_mf_operator -snes_rtol 1e-9 -ksp_rtol 1e-10")
    snes, x = PETSc.SNES().create(), jacobian.createVecRight()
    snes.setFunction(residual, x.duplicate())
    snes.setJacobian(linearise, jacobian)
    snes.setFromOptions()
    snes.solve(None, x)
    assert snes.getConvergedReason() > 0
    assert error_of(MATRIX @ gathered(x) + 0.02 * gathered(x) ** 2, b) < 1e-8
    snes.destroy()


def test_shift_and_invert_finds_true_eigenvalues(capfd):
    matrix = finite_differences((12, 11))
    set_options(f"-st_type sinvert -eps_target 0.2 -eps_nev 2 {prefixed('st_', FLAGS)}")
    eps = import_slepc().EPS().create()
    eps.setOperators(to_petsc(matrix))
    eps.setFromOptions()
    eps.solve()
    assert not said(capfd)
    assert np.abs(np.linalg.eigvals(matrix.toarray()) - eps.getEigenvalue(0)).min() < 1e-7
    eps.destroy()


@pytest.mark.routes("auto", "iterative")
def test_preonly_solves_unless_it_is_nested_or_told_not_to(capfd):
    assert solve(UNEVEN, f"{FLAGS} -ksp_type preonly -ksp_rtol 1e-9").reached(1e-9)
    assert error_of(MATRIX @ apply_pc(to_petsc(MATRIX), f"{FLAGS} -pc_fci_exact", noise(SIZE))[0], noise(SIZE)) <= 1e-8
    assert solve(MATRIX, f"{FLAGS} -ksp_type preonly -pc_fci_exact false").residual > 1e-4
    assert solve(MATRIX, f"{FLAGS} -ksp_type preonly").reached(1e-5)
    nested = solve(MATRIX, f"-pc_type bjacobi -ksp_pc_side right {prefixed('sub_', FLAGS)}")
    assert nested.reached(1e-5)
    assert "fixed and linear" in nested.view
    assert not said(capfd)


def test_failure_is_that_of_a_pc_and_does_not_outlast_the_solve(capfd):
    mat = to_petsc(NEUMANN)
    ksp, x = create_ksp(mat, FLAGS), mat.createVecRight()
    ksp.solve(to_vec(mat, noise(400) + 1), x)
    assert ksp.getConvergedReason() == Reason.DIVERGED_PCSETUP_FAILED
    assert said(capfd).count("not converged") == 1
    ksp.solve(to_vec(mat, NEUMANN @ noise(400)), x)
    assert ksp.getConvergedReason() > 0
    assert error_of(NEUMANN @ gathered(x), NEUMANN @ noise(400)) <= 1e-5


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_test_of_the_hosts_own_may_ask_for_more(side):
    mat = to_petsc(UNEVEN)
    ksp, b, x = (
        create_ksp(mat, f"{FLAGS} -ksp_rtol 1e-3 -ksp_pc_side {side}"),
        to_vec(mat, noise(SIZE)),
        mat.createVecRight(),
    )
    ksp.setConvergenceTest(lambda ksp, *_: Reason.CONVERGED_RTOL * (ksp.buildResidual().norm() < 1e-7 * b.norm()))
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert (b - mat * x).norm() < 1e-7 * b.norm()


@pytest.mark.skipif(not hasattr(PETSc.KSP, "addConvergenceTest"), reason="needs a recent petsc4py")
def test_an_added_test_that_decides_nothing_changes_nothing():
    mat = to_petsc(UNEVEN)
    ksp, b, x = create_ksp(mat, FLAGS), to_vec(mat, noise(SIZE)), mat.createVecRight()
    ksp.addConvergenceTest(lambda *_: 0, prepend=True)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert (b - mat * x).norm() <= 1e-5 * b.norm()


@pytest.mark.parametrize("options", ["", "-pc_fci_kernel petsc", "-pc_fci_nodes 2"])
def test_a_reused_preconditioner_is_frozen(options):
    mat = to_petsc(MATRIX)
    ksp, b = create_ksp(mat, f"{FLAGS} -ksp_type preonly -pc_fci_exact false {options}"), to_vec(mat, noise(SIZE))
    before, after = b.duplicate(), b.duplicate()
    ksp.solve(b, before)
    ksp.getPC().setReusePreconditioner(True)
    mat.shift(-0.2)
    ksp.solve(b, after)
    assert (before - after).norm() == 0
    ksp.setType("gmres")
    ksp.getPC().getPythonContext().setExact("auto")
    ksp.solve(b, after)
    assert (b - mat * after).norm() <= 1e-5 * b.norm()


def test_an_unnumbered_prefix_reaches_every_split():
    splits = prefixed("fieldsplit_", f"{FLAGS} -ksp_type fgmres") + " -fieldsplit_fci_inner_pc_type sor"
    pair = sp.kron(finite_differences((12, 12)), [[1, 0.02], [0.02, 1]])
    result = solve(pair, f"-ksp_type fgmres -pc_type fieldsplit -pc_fieldsplit_block_size 2 {splits}")
    assert result.reached(1e-5)
    assert result.view.count("type: sor") == 2


@pytest.mark.parametrize("kernel", ["auto", "csr"])
def test_kernels_log_their_flops(kernel):
    PETSc.Log.begin()
    before = PETSc.Log.getFlops()
    result = solve(MATRIX, f"{FLAGS} -pc_fci_kernel {kernel}")
    assert WORLD.sum(PETSc.Log.getFlops() - before) > 2 * MATRIX.nnz * result.statistics["products"]


@pytest.mark.skipif(WORLD.size > 1, reason="starts a process")
def test_a_solve_runs_under_fp_trap():
    done = run(sys.executable, "examples/matrix_free.py", *FLAGS.split(), "-fp_trap")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("relative residual") == 2, done.stderr


def many(matrix, options, values, guesses=None, monitor=None):
    """Return the reasons, the solutions and the Mat."""
    mat = to_petsc(matrix)
    ksp, fields = (
        create_ksp(mat, f"{FLAGS} -pc_fci_kernel csr {options}"),
        to_dense(mat, values * 0 if guesses is None else guesses),
    )
    ksp.setMonitor(monitor)
    reasons = petsc_fci.solve_many(ksp, to_dense(mat, values), fields)
    return reasons, np.array([gathered(fields.getColumnVector(k)) for k in range(values.shape[1])]).T, ksp


@pytest.mark.parametrize(
    "options",
    [
        "-ksp_diagonal_scale -ksp_diagonal_scale_fix",
        "-ksp_knoll",
        "-ksp_initial_guess_nonzero",
        "-ksp_guess_type fischer",
        "-ksp_pc_side right -ksp_initial_guess_nonzero",
        "-ksp_type fgmres",
        "-ksp_type preonly -pc_fci_exact",
    ],
)
def test_solve_many_solves_the_callers_system(options):
    values = noise(3 * SIZE).reshape(SIZE, 3)
    reasons, found, ksp = many(MATRIX, f"-ksp_rtol 1e-8 {options}", values, values[::-1])
    assert (reasons > 0).all()
    assert error_of(MATRIX @ found, values) < (1e-7 if "scale" in options else 1e-8)
    assert (
        error_of(gathered(ksp.getOperators()[0] * to_vec(ksp.getOperators()[0], values[:, 0])), MATRIX @ values[:, 0])
        < 1e-13
    )
    if route_in(view(ksp)) == "wave":
        is_batched = "side" in options or "type fg" in options or "exact" in options
        alone = solve(MATRIX, f"{FLAGS} -ksp_rtol 1e-8 -pc_fci_route wave")
        assert statistics(ksp)["applications"] <= alone.applications * (1.5 if is_batched else 4)


def test_solve_many_monitors_reports_and_raises():
    values, norms = noise(2 * SIZE).reshape(SIZE, 2), []
    many(MATRIX, "-ksp_type fgmres", values, monitor=lambda _, its, norm: norms.append(norm))
    assert norms[0] == pytest.approx(np.linalg.norm(values[:, 0]))
    assert len(norms) == 4
    assert norms[1] <= 1e-5 * norms[0]
    with pytest.raises(PETSc.Error):
        many(MATRIX, "-ksp_error_if_not_converged", values * [1, np.nan])


SHIFTED = finite_differences((13, 11), 5) - 0.7j * sp.identity(143)


def test_polynomial_follows_a_change_to_the_pmat_alone():
    mat = to_petsc(SHIFTED)
    pmat, b, x = mat.copy(), to_vec(mat, noise(143)), mat.createVecRight()
    ksp = create_ksp(mat, f"{POLYNOMIAL} -pc_type jacobi -ksp_rtol 1e-9", pmat)
    ksp.solve(b, x)
    iterations = ksp.getIterationNumber()
    pmat.scale(0.05)
    ksp.solve(b, x)
    assert ksp.getIterationNumber() == iterations
    assert (b - mat * x).norm() <= 1e-9 * b.norm()


def test_polynomial_uses_a_factorisation_only_if_it_is_chosen():
    mat = to_petsc(SHIFTED)
    for chosen in (False, True):
        ksp = create_ksp(mat, POLYNOMIAL)
        if chosen:
            ksp.getPC().setType("bjacobi" if WORLD.size > 1 else "ilu")
        ksp.solve(to_vec(mat, noise(143)), mat.createVecRight())
        assert ksp.getConvergedReason() > 0
        assert ("arnoldi" if chosen else "taylor") in view(ksp)
