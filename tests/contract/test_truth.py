"""A solve that reports convergence has a true residual within its tolerance, whatever the set-up has seen."""

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, real_form, to_petsc, to_vec
from support import (
    EACH_ROUTE,
    FLAGS,
    BothWays,
    MultOnly,
    create_ksp,
    error_of,
    gathered,
    held,
    neumann,
    noise,
    said,
    scalars,
    shell_of,
    solve,
    statistics,
    view,
)

from petsc_fci.plugin.outer_ksp import LINEAR_SOLVERS
from petsc_fci.runtime import IS_REAL, PETSc

pytestmark = [pytest.mark.real, pytest.mark.parallel, EACH_ROUTE]
complex_only = pytest.mark.skipif(IS_REAL, reason="needs complex scalars")
Reason = PETSc.KSP.ConvergedReason

GRID = finite_differences((16, 15))
POINTS = GRID.shape[0]
DRIFT = sp.eye(POINTS, k=1) - sp.eye(POINTS, k=-1)
UNEVEN = sp.diags(np.geomspace(1e-3, 1e3, POINTS)[np.random.default_rng(0).permutation(POINTS)])
LAPLACIAN = sp.csr_matrix(GRID.real + 1.5 * sp.identity(POINTS))
TIGHT = f"{FLAGS} -ksp_rtol 1e-8"


def exists(kind):
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    try:
        ksp.setType(kind)
    except PETSc.Error:
        return False
    return True


def residual(matrix, x, b):
    return error_of(matrix @ gathered(x), b)


@pytest.mark.parametrize("kind", LINEAR_SOLVERS)
def test_every_linear_solver_ends_with_the_true_residual(kind):
    if not exists(kind) or (kind == "pipefgmres" and not IS_REAL):
        pytest.skip("this PETSc lacks it")
    matrix = held(UNEVEN @ (GRID + 0.2 * DRIFT))
    mat, b = to_petsc(matrix), scalars(matrix.shape[0])
    ksp = create_ksp(mat, f"{TIGHT} -ksp_type {kind} -ksp_max_it 50")
    for has_guess in (True, False):
        x = to_vec(mat, scalars(len(b), 1))
        ksp.setInitialGuessNonzero(has_guess)
        ksp.solve(to_vec(mat, b), x)
        assert ksp.getConvergedReason() > 0
        assert residual(matrix, x, b) <= 1e-8
        assert ksp.getResidualNorm() == pytest.approx(np.linalg.norm(b - matrix @ gathered(x)), rel=1e-2, abs=1e-9)
    assert "solves to the KSP's tolerance" in view(ksp)
    ksp.destroy()


def draw_matrix(rng):
    """Return a matrix, and whether it is a real form that no longer pairs up."""
    matrix = GRID + rng.choice([0, 0.15]) * DRIFT - rng.choice([0, 0.1]) * sp.identity(POINTS)
    if rng.random() < 0.3:
        matrix = matrix + sp.diags(1e25 * (np.arange(POINTS) < 15))
    elif rng.random() < 0.3:
        matrix = UNEVEN @ matrix
    matrix = held(matrix)
    if rng.random() < 0.25:
        return matrix + sp.diags(0.3 * (np.arange(matrix.shape[0]) % 37 == 20)), IS_REAL
    return matrix, False


def draw_operators(rng, matrix):
    stand_in = rng.choice(["none", "shifted", "real"])
    pmat = {"none": None, "shifted": GRID - 0.2j * sp.identity(POINTS), "real": LAPLACIAN}[stand_in]
    if pmat is None:
        return to_petsc(matrix), None
    return shell_of(matrix, BothWays) if rng.random() < 0.4 else to_petsc(matrix), to_petsc(held(pmat))


SIDES = {"gmres": "left right", "bcgs": "left right", "tfqmr": "left right", "fgmres": "right", "gcr": "right"}
SIDES |= {"bicg": "left", "lgmres": "left right", "cg": "left", "richardson": "left", "bcgsl": "left right"}


@pytest.mark.parametrize("seed", range(30))
def test_converged_always_means_the_true_residual(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(list(SIDES))
    rtol, limit = rng.choice([1e-3, 1e-6, 1e-9]), int(rng.choice([6, 15, 10_000], p=[0.2, 0.2, 0.6]))
    options = f"-ksp_type {kind} -ksp_pc_side {rng.choice(SIDES[kind].split())} -ksp_rtol {rtol}"
    matrix, unpaired = draw_matrix(rng)
    mat, pmat = draw_operators(rng, matrix)
    ksp = create_ksp(mat, f"{FLAGS} {options}", pmat)
    reused = False
    for round_ in range(3):
        b, transposed = scalars(matrix.shape[0], seed + round_), rng.random() < 0.4
        x = to_vec(mat, rng.choice([1e-3, 1]) * scalars(len(b), 99))
        ksp.setInitialGuessNonzero(bool(rng.random() < 0.4))
        hard = reused or unpaired or mat.getType() == "python"  # It may be hopeless, so failure is an answer.
        ksp.setTolerances(max_it=min(limit, 12) if hard else limit)
        (ksp.solveTranspose if transposed else ksp.solve)(to_vec(mat, b), x)
        if ksp.getConvergedReason() > 0:
            assert residual(matrix.T if transposed else matrix, x, b) <= 1.001 * rtol
        else:
            assert limit < 50 or hard
        reused = bool(rng.random() < 0.5)
        ksp.getPC().setReusePreconditioner(reused)
        if mat.getType() != "python" and rng.random() < 0.4:
            mat.shift(-0.05)
            matrix = matrix - 0.05 * sp.identity(len(b))
        else:
            matrix, unpaired = draw_matrix(rng)
            mat, pmat = draw_operators(rng, matrix)
            ksp.setOperators(mat, pmat)
    ksp.destroy()


@complex_only
@pytest.mark.parametrize("wrap", [to_petsc, shell_of])
def test_a_real_pmat_that_pairs_up_under_a_complex_operator(wrap):
    result = solve(wrap(sp.kron(GRID, np.eye(2))), TIGHT, pmat=to_petsc(sp.kron(LAPLACIAN, np.eye(2))))
    assert result.reached(1e-8)
    assert "complex unknowns" not in result.view


@complex_only
def test_a_reused_real_form_whose_matrix_turns_complex():
    matrix = real_form(GRID, "skew")
    mat, b = to_petsc(matrix), noise(2 * POINTS)
    ksp, x = create_ksp(mat, TIGHT), mat.createVecRight()
    ksp.solve(to_vec(mat, b), x)
    ksp.getPC().setReusePreconditioner(True)
    mat.shift(0.01j)
    ksp.solve(to_vec(mat, b), x)
    assert ksp.getConvergedReason() > 0
    assert residual(matrix + 0.01j * sp.identity(len(b)), x, b) <= 1e-8


def test_a_shell_that_does_not_pair_up_as_its_pmat_does():
    paired = real_form(GRID, "skew")
    matrix = paired + sp.diags(0.2 * (np.arange(2 * POINTS) < POINTS))
    result = solve(shell_of(matrix), TIGHT, noise(2 * POINTS).real, pmat=to_petsc(paired))
    assert result.reached(1e-8)
    assert "complex unknowns" in result.view


@pytest.mark.parametrize("outer", ["gmres", "fgmres", "preonly -pc_fci_exact"])
def test_a_reused_symmetric_set_up_solves_with_the_transpose_of_now(outer):
    mat, drifting = to_petsc(held(GRID)), held(GRID + 0.1 * DRIFT)
    b, x = scalars(drifting.shape[0]), mat.createVecRight()
    ksp = create_ksp(mat, f"{TIGHT} -ksp_type {outer}")
    ksp.solveTranspose(to_vec(mat, b), x)
    ksp.getPC().setReusePreconditioner(True)
    ksp.setOperators(to_petsc(drifting))
    ksp.solveTranspose(to_vec(mat, b), x)
    assert ksp.getConvergedReason() > 0
    assert residual(drifting.T, x, b) <= 1e-8
    assert statistics(ksp)["setups"] == 1


def test_penalty_rows_with_full_columns_are_not_symmetric():
    mat = to_petsc(held(GRID))
    mat.zeroRows(np.flatnonzero(np.arange(mat.getSize()[0]) % POINTS < 15).astype(PETSc.IntType), 1e30)
    assert solve(mat, TIGHT, scalars(mat.getSize()[0]), transpose=True).reached(1e-8)


@complex_only
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("left", [None, "adjoint", "transpose"])
def test_a_complex_null_vector(left, transpose):
    phases = np.exp(0.7j * np.arange(144))
    matrix = sp.csr_matrix(sp.diags(phases) @ neumann(12) @ sp.diags(phases))
    mat = to_petsc(matrix)
    mat.setNullSpace(PETSc.NullSpace().create(vectors=[to_vec(mat, phases.conj() / 12)]))
    if left is not None:
        vector = phases if left == "adjoint" else phases.conj()
        mat.setTransposeNullSpace(PETSc.NullSpace().create(vectors=[to_vec(mat, vector / 12)]))
    assert solve(mat, TIGHT, matrix @ noise(144), transpose).reached(1e-8)


def test_only_the_host_can_make_a_right_hand_side_consistent(capfd):
    mat = to_petsc(neumann(12))
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    assert solve(mat, TIGHT, scalars(144) + 1).reason < 0
    assert "MatSetTransposeNullSpace" in said(capfd)


@pytest.mark.routes("auto", "iterative")
def test_an_exact_shell_gets_no_allowance_for_rounding(capfd):
    resonant = neumann(12) - (2 - 2 * np.cos(np.pi / 12)) * (1 + 1e-9) * sp.identity(144)
    result = solve(shell_of(resonant), f"{FLAGS} -ksp_rtol 1e-11", scalars(144), pmat=to_petsc(resonant))
    assert result.reason < 0
    assert result.residual < 1e-5
    assert "rounding" in said(capfd)


class Rounded(MultOnly):
    def mult(self, mat, x, y):
        super().mult(mat, x, y)
        y.array[:] = y.array_r.astype(np.float32 if IS_REAL else np.complex64)


def test_a_shell_that_is_seen_to_be_inexact_is_solved_as_far_as_it_can_be():
    matrix = held(GRID)
    result = solve(
        shell_of(matrix, Rounded), f"{FLAGS} -ksp_rtol 1e-11", scalars(matrix.shape[0]), pmat=to_petsc(matrix)
    )
    assert result.reason > 0
    assert 1e-11 < result.residual < 1e-6


@pytest.mark.routes("auto", "iterative")
def test_a_ksp_with_few_iterations_does_not_stop_on_its_own_norm(capfd):
    matrix = held(UNEVEN @ GRID)
    options, b = f"{FLAGS} -ksp_max_it 8 -ksp_rtol 1e-3", scalars(matrix.shape[0])
    result = solve(matrix, options, b)
    assert result.reached(1e-3)
    assert result.iterations <= 8
    assert "fixed and linear" in result.view
    assert solve(matrix, f"{options} -pc_fci_exact false", b).residual > 1e-2
    assert "its own norm" in said(capfd)


@pytest.mark.parametrize("stand_in", [LAPLACIAN, GRID.real - GRID.imag, sp.identity(POINTS)])
def test_a_pmat_for_another_method_costs_nothing(stand_in):
    matrix = held(GRID)
    b = scalars(matrix.shape[0])
    alone, beside = solve(matrix, TIGHT, b), solve(matrix, TIGHT, b, pmat=to_petsc(held(stand_in)))
    assert beside.reached(1e-8)
    assert beside.route == alone.route
    assert beside.statistics["setups"] == 1
    assert beside.statistics["products"] == alone.statistics["products"]
    assert "built from the KSP's operator" in beside.view


def test_a_solver_follows_its_operator_and_a_map_its_pmat():
    mat, pmat = to_petsc(held(GRID)), to_petsc(held(LAPLACIAN))
    ksp, b, x = create_ksp(mat, TIGHT, pmat), to_vec(mat, scalars(mat.getSize()[0])), mat.createVecRight()
    for setups in (1, 2):
        mat.shift(-0.2)
        ksp.solve(b, x)
        ksp.solve(b, x)
        assert statistics(ksp)["setups"] == setups
        assert (b - mat * x).norm() <= 1e-8 * b.norm()
    ksp.getPC().apply(b, x)
    assert (b - pmat * x).norm() < 0.5 * b.norm()
    assert "operator, which has entries" not in view(ksp)


def test_the_pmat_serves_an_operator_with_a_zero_row():
    kept = sp.diags(1.0 * (np.arange(POINTS) != 7))
    matrix = held(kept @ GRID @ kept)
    result = solve(matrix, TIGHT, matrix @ scalars(matrix.shape[0]), pmat=to_petsc(held(GRID)))
    assert result.reached(1e-8)
    assert "operator, which has entries" not in result.view


@pytest.mark.parametrize("matrix", [LAPLACIAN, held(GRID)], ids=["real", "complex"])
@pytest.mark.routes("auto", "iterative")
def test_the_statistics_count_what_a_shell_is_asked_for(matrix):
    shell = shell_of(matrix)
    result = solve(shell, TIGHT, scalars(matrix.shape[0]))
    counted = result.statistics["products"] + result.statistics["setup_products"]
    assert result.reached(1e-8)
    assert shell.getPythonContext().products == counted + 1  # The test's own residual.
