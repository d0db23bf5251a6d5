"""A solve that reports convergence has the field that LU gives, however small its residual is long before that."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from elements import assembled, constrained, inlet, mesh_of
from gallery import finite_differences, to_dense, to_petsc, to_vec
from scipy.sparse.linalg import splu
from skfem.helpers import curl, ddot, div, dot, sym_grad
from support import FLAGS, ITERATIVE, WORLD, create_ksp, error_of, gathered, held, said, solve, statistics

from petsc_fci import solve_many
from petsc_fci.runtime import IS_REAL

pytestmark = [pytest.mark.real, pytest.mark.parallel]

PROMISED = 1e-3  # At the default tolerance.
SHAPE = (18, 17, 16)
GRID = sp.csr_matrix(finite_differences(SHAPE, width=4))
FACE = np.arange(GRID.shape[0]) < SHAPE[1] * SHAPE[2]


def native(values):
    """Return a complex vector as this PETSc holds it, to go with `held`."""
    return np.concatenate([values.real, values.imag]) if IS_REAL else values + 0j


def by_lu(matrix, b):
    """Return the solution by SuperLU on rows of one size, refined with residuals in extended precision."""
    rows = sp.diags(1 / abs(matrix).max(axis=1).toarray().ravel())
    factors = splu(sp.csc_matrix(rows @ matrix, dtype=complex), "MMD_AT_PLUS_A", 0.01)
    extended = sp.csr_matrix(matrix, dtype=np.clongdouble)
    x = np.zeros(len(b), complex)
    for _ in range(4):
        x += factors.solve(rows @ (b - extended @ x).astype(complex))
    return x


def solved(matrix, b, options="", transpose=False):
    """Return the result, and its error. The transpose of a real form is that of the adjoint."""
    facing = matrix if not transpose else matrix.conj().T if IS_REAL else matrix.T
    result = solve(held(matrix), f"{FLAGS} {options}", native(b), transpose)
    return result, error_of(result.x, native(by_lu(sp.csr_matrix(facing), b)))


def assert_right(matrix, b, options="", transpose=False):
    result, error = solved(matrix, b, options, transpose)
    assert result.reason > 0
    assert error <= PROMISED
    return result


def penalised(penalty):
    """Return the grid, with one face held at 1."""
    return GRID + sp.diags(float(penalty) * FACE), float(penalty) * FACE


@cache
def ground_and_air(loss, air):
    """Return edge elements in a conductor below a poor one, and a current in the conductor."""
    basis = skfem.Basis(mesh_of(10, 9, 9), skfem.ElementTetN0())

    def volume(e, v, w):
        return dot(curl(e), curl(v)) - 1j * loss * np.where(w.x[2] < 0.45, 1, air) * dot(e, v)

    matrix = constrained(assembled(basis, volume), basis.get_dofs().all(), "kept")
    centres = basis.mesh.p[:, basis.mesh.edges].mean(axis=1)
    wire = np.argmin(np.linalg.norm(centres.T - (0.5, 0.4, 0.25), axis=1))
    return matrix, np.eye(1, basis.N, wire)[0]


@cache
def solid(cells, bulk, inertia):
    """Return a block with a shear modulus of 1 on quadratic elements, and its unknowns at one end."""
    basis = skfem.Basis(mesh_of(*cells), skfem.ElementVector(skfem.ElementTetP2()), intorder=3)

    def volume(u, v, w):
        return bulk * div(u) * div(v) + (2 - 0.2j) * ddot(sym_grad(u), sym_grad(v)) - inertia * dot(u, v)

    return assembled(basis, volume), inlet(basis)


def tissue():
    """Return a nearly incompressible block, and the load by which its end is pushed."""
    matrix, end = solid((6, 5, 5), 1e6, 60)
    is_free = ~np.isin(np.arange(matrix.shape[0]), end)
    push = np.zeros(matrix.shape[0])
    push[end] = np.cos(np.arange(len(end)) * 0.01)
    return matrix[is_free][:, is_free], -(matrix @ push)[is_free]


@pytest.mark.routes("auto", "iterative")
@pytest.mark.parametrize("penalty", [1e2, 1e3, 1e4, 1e6, 1e8, 1e12, 1e40])
def test_a_penalty_of_any_size_does_not_hide_the_field(penalty):
    assert_right(*penalised(penalty))


@pytest.mark.parametrize("penalty", [30, 300])
def test_a_penalty_on_one_unknown_does_not_hide_the_field(penalty):
    matrix = finite_differences((30, 30, 30))
    held_point = penalty * np.eye(1, matrix.shape[0], 11_665)[0]
    result = solve(held(matrix + sp.diags(held_point)), FLAGS, native(held_point))
    closely = solve(held(matrix + sp.diags(held_point)), f"{FLAGS} -ksp_rtol 1e-12", native(held_point))
    assert closely.reached(1e-12)
    assert error_of(result.x, closely.x) <= PROMISED


@pytest.mark.parametrize("outer", ["preonly", "fgmres -ksp_max_it 8", "gmres -ksp_max_it 8", "bcgs"])
def test_every_kind_of_caller_gets_the_field(outer):
    assert_right(*penalised(1e7), f"-ksp_type {outer}")


def test_a_large_mass_does_not_hide_the_structure():
    matrix, end = solid((14, 3, 3), 2, 1)
    mass = np.isin(np.arange(matrix.shape[0]), end) * 1e7
    assert_right(matrix - sp.diags(mass), mass)


@pytest.mark.parametrize("route", ["auto", "direct", "coarse"])
@pytest.mark.parametrize("loss, air", [(2, 1e-7), (20, 1e-5)])
def test_the_field_in_the_air_is_right_by_factors_that_are_computed_once(loss, air, route):
    if route == "coarse" and WORLD.size > 1:
        pytest.skip("the rows are no compact pieces")
    result = assert_right(*ground_and_air(loss, air), f"-pc_fci_route {route}")
    assert result.statistics["factorisations"] <= 1


def test_an_insulator_makes_a_singular_system_that_is_solved_all_the_same():
    matrix, b = ground_and_air(2, 0)
    assert solve(held(matrix), FLAGS, native(b)).reached(1e-5)


@pytest.mark.parametrize("options", ["", "-pc_fci_route direct -pc_fci_precision single"])
def test_shear_waves_in_tissue_are_right(options):
    assert_right(*tissue(), options)


@pytest.mark.slow
def test_an_iteration_that_cannot_get_there_fails_and_says_why(capfd, monkeypatch):
    """Given long enough the iterations reach this field, so they are made to stall on its plateau."""
    monkeypatch.setattr("petsc_fci.solve.policy.STALL_PRODUCTS", 500)
    monkeypatch.setattr("petsc_fci.solve.policy.STALL_PRODUCTS_PER_EXTENT", 0)
    result, error = solved(*ground_and_air(2, 1e-9), f"-pc_fci_route {ITERATIVE}")
    assert error > PROMISED
    assert result.reason < 0
    assert "so ill-conditioned that the error may be" in said(capfd)


def test_a_residual_that_only_rounding_keeps_above_the_tolerance_is_no_failure():
    matrix = constrained(sp.csr_matrix(1e12 * GRID), np.flatnonzero(FACE), "rows")
    result, error = solved(matrix, 1.0 * FACE)
    assert result.reason > 0
    assert result.residual > 1e-5
    assert error < 1e-12


def test_a_guess_with_a_small_residual_is_not_taken_for_the_field():
    matrix, b = penalised(1e9)
    mat = to_petsc(held(matrix))
    ksp, x = create_ksp(mat, f"{FLAGS} -ksp_initial_guess_nonzero"), to_vec(mat, native(1.0 * FACE))
    ksp.solve(to_vec(mat, native(b)), x)
    assert error_of(gathered(x), native(by_lu(matrix, b))) <= PROMISED
    ksp.solve(to_vec(mat, native(b)), x)
    assert ksp.getConvergedReason() > 0
    assert ksp.getIterationNumber() == 0


@pytest.mark.routes("iterative", "direct")
def test_every_column_of_a_batch_is_right():
    columns = 5
    matrix, b = penalised(1e6)
    loads = [b * np.exp(0.01j * k * np.arange(len(b))) for k in range(columns)]
    mat, block = to_petsc(held(matrix)), np.transpose([native(each) for each in loads])
    fields = to_dense(mat, 0 * block)
    assert (solve_many(create_ksp(mat, FLAGS), to_dense(mat, block), fields) > 0).all()
    assert error_of(gathered(fields.getColumnVector(columns - 1)), native(by_lu(matrix, loads[-1]))) <= PROMISED


@pytest.mark.parametrize("reuse", [False, True])
def test_a_sweep_follows_the_conditioning_of_each_matrix(reuse):
    ksp = create_ksp(to_petsc(held(GRID)), FLAGS)
    for step, penalty in enumerate([1, 1, 1e2, 1e5, 1e5, 1e5, 1e8, 1e8]):
        matrix, b = penalised(penalty)
        matrix = matrix - 1e-4 * step * sp.identity(len(b))
        mat = to_petsc(held(matrix))
        ksp.setOperators(mat)
        x = mat.createVecRight()
        ksp.solve(to_vec(mat, native(b)), x)
        ksp.getPC().setReusePreconditioner(reuse and penalty == 1e5 and step < 5)
        assert ksp.getConvergedReason() > 0
        assert step < 3 or error_of(gathered(x), native(by_lu(matrix, b))) <= PROMISED
    assert statistics(ksp)["fitted_digits"] > 0


@pytest.mark.parametrize("route", ["wave", "krylov"])
def test_the_estimate_is_shown_and_is_near_the_error(route):
    result, error = solved(*penalised(1e4), f"-pc_fci_route {route}")
    estimate = result.statistics["estimated_error"]
    assert f"estimated relative error of the latest solution: {estimate:.1e}" in result.view
    assert error / 10 < estimate <= PROMISED
    assert estimate < 100 * error


def draw_system(rng):
    """Return a grid of some contrast or edge elements at some frequency, perhaps with penalties, in any units."""
    if rng.random() < 0.6:
        matrix = finite_differences(SHAPE, ppw=10 ** rng.uniform(0.9, 3), width=4, density=10 ** rng.uniform(0, 3))
        penalties = 10 ** rng.uniform(0, 14) * FACE * (rng.random() < 0.6)
        b = penalties + np.eye(1, len(FACE), rng.integers(len(FACE)))[0]
        matrix = matrix + sp.diags(penalties)
    else:
        matrix, b = ground_and_air(rng.choice([2, 20]), rng.choice([1e-7, 1e-5]))
    rows, columns = (10 ** (rng.choice([0, 1, 4]) * rng.uniform(-1, 1, len(b))) for _ in range(2))
    return matrix, b, rows, columns


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 24))])
def test_converged_always_means_the_field_of_lu(seed):
    rng = np.random.default_rng(seed)
    matrix, b, rows, columns = draw_system(rng)
    transpose = rng.random() < 0.3
    scaled = sp.csr_matrix(sp.diags(rows) @ matrix @ sp.diags(columns))
    assert len(b) > 4000
    assert_right(scaled, b * (columns if transpose else rows), transpose=transpose)
