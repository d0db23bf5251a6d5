"""Other people's matrices, with the two flags alone."""

from functools import cache

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from gallery import finite_differences, finite_differences_pml, finite_elements
from scipy.sparse.linalg import spsolve
from support import FLAGS, ITERATIVE, data_file, error_of, noise, shell_of, solve

pytestmark = [pytest.mark.parallel, pytest.mark.routes("auto", "iterative")]
RTOL = 1e-8
TWO_FLAGS = f"{FLAGS} -ksp_rtol {RTOL}"


@cache
def clean(name):
    matrix = finite_differences((38, 35)) if name == "fd" else finite_elements(14, 2, 2, 4)[0]
    return matrix, solve(matrix, f"{TWO_FLAGS} -pc_fci_route {ITERATIVE}").applications


def constrained(matrix, rows, how):
    """Return the matrix with Dirichlet conditions on some rows."""
    fixed = np.isin(np.arange(matrix.shape[0]), rows) * 1.0
    keep = sp.diags(1 - fixed)
    if how == "penalty":
        return matrix + sp.diags(1e30 * fixed)
    return keep @ matrix @ (keep if how == "cleared" else sp.identity(len(fixed))) + sp.diags(fixed)


def reordered(matrix, b, rng):
    order = rng.permutation(len(b))
    return sp.csr_matrix(matrix)[order][:, order], b[order]


def rescaled(matrix, b, rows):
    return sp.diags(rows) @ matrix, rows * b


CONVENTIONS = {
    "tiny": lambda a, b, rng: (1e-14 * a, b),
    "huge": lambda a, b, rng: (1e14 * a, b),
    "tiny source": lambda a, b, rng: (a, 1e-60 * b),
    "huge source": lambda a, b, rng: (a, 1e60 * b),
    "conjugate": lambda a, b, rng: (a.conj(), b),
    "negated": lambda a, b, rng: (-a, b),
    "rotated": lambda a, b, rng: (np.exp(2j * np.pi * rng.random()) * a, b),
    "uneven rows": lambda a, b, rng: rescaled(a, b, 10 ** rng.uniform(-3, 3, len(b))),
    "slightly uneven rows": lambda a, b, rng: rescaled(a, b, rng.uniform(1, 1.2, len(b))),
    "reordered": reordered,
}


def check(matrix, b, applications, transpose=False):
    result = solve(matrix, f"{TWO_FLAGS} -ksp_atol 1e-200", b, transpose)
    assert result.reached(RTOL)
    assert "outside" not in result.view
    assert result.applications <= 1.5 * applications + 2
    return result


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("name", ["fd", "fe"])
def test_conventions(name, convention):
    matrix, applications = clean(name)
    check(*CONVENTIONS[convention](matrix, noise(matrix.shape[0]), np.random.default_rng(0)), applications)


@pytest.mark.parametrize("how", ["rows", "cleared", "penalty"])
@pytest.mark.parametrize("factor", [1, -1e6, 1e-9])
@pytest.mark.parametrize("name", ["fd", "fe"])
def test_dirichlet_rows(name, factor, how):
    matrix, rows = clean(name)[0], np.arange(35 if name == "fd" else 15)
    free = np.setdiff1d(np.arange(matrix.shape[0]), rows)
    b = noise(matrix.shape[0])
    b[rows] = 0
    eliminated = solve(matrix[free][:, free], TWO_FLAGS, b[free])
    result = check(constrained(factor * matrix, rows, how), b, eliminated.applications)
    assert error_of(factor * result.x[free], eliminated.x) < 1e-5
    check(constrained(factor * matrix, rows, how), b, eliminated.applications, transpose=True)


@pytest.mark.parametrize("how", ["rows", "penalty"])
def test_dirichlet_values_drive_the_field(how):
    matrix, b = constrained(clean("fd")[0], range(35), how), np.zeros(38 * 35)
    b[:35] = 1e30 if how == "penalty" else 1
    wanted = spsolve(constrained(clean("fd")[0], range(35), "rows").tocsc(), b / b[0])
    assert error_of(solve(matrix, TWO_FLAGS, b).x, wanted) < 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_random_mixtures_of_conventions(seed):
    rng = np.random.default_rng(seed)
    matrix, applications = clean(["fd", "fe"][seed % 2])
    b = noise(matrix.shape[0], seed)
    if seed % 3 == 0:
        matrix, b[:9] = constrained(matrix, range(9), rng.choice(["rows", "cleared", "penalty"])), 0
    for name in rng.choice(list(CONVENTIONS), 4, replace=False):
        matrix, b = CONVENTIONS[name](matrix, b, rng)
    check(matrix, b, applications)


def test_rows_of_either_sign_and_any_phase():
    matrix, applications = clean("fd")
    rng, b = np.random.default_rng(0), noise(38 * 35)
    check(*rescaled(matrix, b, rng.choice([-1.0, 1.0], len(b))), applications)
    check(*rescaled(matrix, b, np.exp(2j * np.pi * rng.random(len(b)))), applications)


def contrast(x):
    return np.where(x[0] > 0.6, 5.0, 1.0)


KINDS = {
    "P1": lambda: finite_elements(40, 2, 1, 4)[0],
    "P3": lambda: finite_elements(10, 2, 3, 4)[0],
    "P1 3D": lambda: finite_elements(12, 3, 1, 1.5)[0],
    "P2 3D": lambda: finite_elements(6, 3, 2, 2)[0],
    "graded P1": lambda: finite_elements(40, 2, 1, 2, grading=2)[0],
    "graded P3": lambda: finite_elements(10, 2, 3, 2, grading=2)[0],
    "contrast": lambda: finite_elements(20, 2, 2, 5, speed=contrast)[0],
    "lossy": lambda: finite_elements(16, 2, 2, 4, loss=0.1)[0],
    "density": lambda: finite_differences((40, 40), density=5),
    "cavity": lambda: finite_differences((40, 41), width=0),
    "3D cavity": lambda: finite_differences((18, 19, 20), width=0),
    "barely damped cavity": lambda: finite_elements(16, 2, 2, 4.1, "hard", loss=1e-6)[0],
    "zero frequency": lambda: finite_differences((40, 40), 1e9, width=0),
    "definite": lambda: finite_differences((40, 40), width=0) + 3 * sp.identity(1600),
    "negative definite": lambda: -finite_differences((12, 12, 12), 1e9, width=0),
    "pyamg": lambda: scipy.io.loadmat(data_file("helmholtz_2D.mat"))["A"],
    "diagonal": lambda: sp.diags(np.linspace(-1, 8, 200) - 0.1j),
    "one unknown": lambda: sp.csr_matrix([[2 - 1j]]),
    "two unknowns": lambda: sp.csr_matrix([[2 - 1j, -1], [-1, 0.3]]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_problem(kind):
    result = solve(KINDS[kind](), TWO_FLAGS)
    assert result.reached(RTOL)
    assert result.applications <= 80
    assert "outside" not in result.view


OUTSIDE = {
    "symmetric PML": lambda: finite_differences_pml((48, 44), True),
    "plain PML": lambda: finite_differences_pml((48, 44), False),
    "3D PML": lambda: finite_differences_pml((18, 17, 16), False, width=4).conj(),
    "coarse PML": lambda: finite_differences_pml((90, 90), True, ppw=5).conj(),
    "coarse plain PML": lambda: finite_differences_pml((80, 80), False, ppw=4),
    "P1 PML": lambda: finite_elements(40, 2, 1, 3, "pml")[0],
    "P3 PML": lambda: -finite_elements(14, 2, 3, 4, "pml")[0],
    "gain": lambda: finite_differences((30, 30)) + 0.5j * sp.identity(900),
    "viscous": lambda: (1 - 0.1j) * finite_differences((30, 30), width=0) + 0.1j * sp.eye(900, k=1),
}


@pytest.mark.parametrize("kind", OUTSIDE)
@pytest.mark.parametrize("transpose", [False, True])
def test_matrices_outside_the_theory(kind, transpose):
    result = solve(OUTSIDE[kind](), TWO_FLAGS, transpose=transpose)
    ceiling = 80
    assert result.reached(RTOL)
    assert result.applications <= ceiling
    is_examined = "the matrix is small" not in result.view
    assert "outside the contour theory" in result.view or kind == "viscous" or not is_examined


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_pml_in_a_shell(symmetric):
    assert solve(shell_of(finite_differences_pml((26, 26), symmetric, width=5)), TWO_FLAGS).reached(RTOL)


def test_convection_and_a_missing_diagonal():
    matrix = finite_differences((30, 30))
    assert solve(matrix + 3 * (sp.eye(900, k=1) - sp.eye(900, k=-1)), TWO_FLAGS).reached(RTOL)
    hollow = solve(sp.bmat([[None, matrix], [matrix, None]]), TWO_FLAGS)
    assert hollow.reached(RTOL)


@pytest.mark.parametrize("outer", ["gmres", "fgmres", "bcgs"])
@pytest.mark.parametrize("options", ["", "-pc_fci_nodes 2 -fci_shifted_ksp_poly_type taylor -pc_fci_form direct"])
@pytest.mark.parametrize("wrap", [sp.csr_matrix, shell_of])
def test_recovers_from_bounds_that_are_too_tight(wrap, options, outer):
    result = solve(wrap(clean("fd")[0]), f"{TWO_FLAGS} -ksp_type {outer} {options} -pc_fci_rho1 6 -pc_fci_rho2 0.1")
    assert result.reached(RTOL)
    assert "(given)" not in result.view


@pytest.mark.parametrize("outer", ["gmres", "bcgs", "fgmres"])
def test_growth_late_in_a_solve_ends_in_a_true_answer(outer):
    """Only the far corner excites the unstable row, and the first application does not reach it."""
    matrix = sp.block_diag([finite_differences((150, 9), width=0) - 0.02j * sp.identity(1350), [[400]]], "lil")
    matrix[1350, 1349] = 1
    options = f"{TWO_FLAGS} -ksp_type {outer} -pc_fci_rho1 18 -pc_fci_scale 1 -fci_shifted_ksp_poly_degree 60"
    result = solve(matrix, f"{options} -pc_fci_kernel petsc", np.eye(1, 1351)[0])
    assert result.reached(RTOL)
    assert "(given)" not in result.view
