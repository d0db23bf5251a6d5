"""The KSP on its own."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, to_petsc, to_vec
from scipy.sparse.linalg import spsolve
from support import POLYNOMIAL, create_ksp, error_of, gathered, noise, refused, shell_of, solve

import petsc_fci
from petsc_fci.driver.problems.helmholtz import Helmholtz
from petsc_fci.linalg.collectives import Collectives
from petsc_fci.runtime import PETSc

pytestmark = pytest.mark.parallel
SHIFTED = finite_differences((13, 11), 5) - 0.7j * sp.identity(143)
SIZE = SHIFTED.shape[0]


@pytest.mark.parametrize("kind", ["taylor", "richardson", "leapfrog", "arnoldi"])
@pytest.mark.parametrize("variant", [SHIFTED, SHIFTED.conj(), 1e9 * SHIFTED], ids=["below", "above", "scaled"])
def test_solves(kind, variant):
    result = solve(variant, f"{POLYNOMIAL} -ksp_poly_type {kind} -ksp_rtol 1e-11")
    assert result.reached(1e-11)
    assert error_of(result.x, spsolve(variant.tocsc(), noise(SIZE))) < 1e-9


@pytest.mark.parametrize("flip", [1, -1])
def test_born_solves(flip):
    problem = Helmholtz.paper("spectral", (15, 14, 9))
    symbols = [(2.25 * np.fft.fftfreq(n)) ** 2 for n in problem.shape]
    potential = problem.potential(slice(None)) + 0.2j
    mat = petsc_fci.create_fourier_matrix(symbols, potential if flip > 0 else potential.conj())
    assert solve(mat, f"{POLYNOMIAL} -ksp_poly_type born -ksp_rtol 1e-10").reached(1e-10)


@pytest.mark.parametrize("kernel", ["auto", "petsc"])
def test_a_sweep_has_the_taylor_residual_polynomial(kernel):
    q, delta, dense = 3, 0.2, SHIFTED.toarray()
    options = f"-ksp_poly_degree {q} -ksp_poly_delta {delta} -ksp_poly_rectangle -1,5,-4,-0.7 -ksp_poly_kernel {kernel}"
    result = solve(SHIFTED, f"{POLYNOMIAL} {options} -ksp_norm_type none -ksp_max_it 2")

    def series(x):
        return sum(
            np.linalg.matrix_power(-1j * delta * (x - 2 * np.eye(len(x))), j) / math.factorial(j) for j in range(q + 1)
        )

    factor = series(dense) / series(np.zeros((1, 1)))
    assert error_of(noise(SIZE) - dense @ result.x, factor @ factor @ noise(SIZE)) < 1e-12
    assert (result.iterations, result.reason) == (2, PETSc.KSP.ConvergedReason.CONVERGED_ITS)


@pytest.mark.parametrize("wrap", [to_petsc, shell_of])
def test_estimates_a_rectangle_without_symmetry(wrap):
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(noise(3600).reshape(60, 60))[0]
    matrix = basis * (rng.uniform(-1, 3, 60) - 1j * rng.uniform(0.8, 1.5, 60)) @ basis.conj().T
    assert solve(wrap(matrix), f"{POLYNOMIAL} -ksp_rtol 1e-9").reached(1e-9)


def test_solves_beside_the_origin_and_transposed():
    definite = finite_differences((9, 9), 5).real + 3 * sp.identity(81)
    assert solve(definite, POLYNOMIAL).reached(1e-5)
    skewed = SHIFTED + 0.1 * sp.eye(SIZE, k=1)
    assert solve(skewed, POLYNOMIAL, transpose=True).reached(1e-5)
    assert solve(skewed, f"{POLYNOMIAL} -pc_type jacobi", transpose=True).reached(1e-5)


def test_honours_guess_monitor_limit_and_a_changed_matrix():
    mat = to_petsc(SHIFTED)
    b, x, seen = to_vec(mat, noise(SIZE)), mat.createVecRight(), []
    ksp = create_ksp(mat, f"{POLYNOMIAL} -ksp_max_it 3")
    ksp.setMonitor(lambda _, its, norm: seen.append((its, norm)))
    ksp.solve(b, x)
    assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    assert [its for its, _ in seen] == [0, 1, 2, 3]
    assert seen[-1][1] == pytest.approx((b - mat * x).norm())
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(max_it=1000)
    ksp.solve(b, x)
    assert seen[4][1] == pytest.approx(seen[3][1])
    assert ksp.getConvergedReason() > 0
    mat.scale(-50)
    ksp.solve(b, x)
    assert error_of(-50 * SHIFTED @ gathered(x), noise(SIZE)) <= 1e-5


def test_no_norm_means_no_reduction(monkeypatch):
    mat = to_petsc(SHIFTED)
    b, x = to_vec(mat, noise(SIZE)), mat.createVecRight()
    ksp = create_ksp(mat, f"{POLYNOMIAL} -ksp_norm_type none -ksp_max_it 60")
    ksp.solve(b, x)
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("VecNorm", "VecDot", "VecMDot")]
    before = [event.getPerfInfo()["count"] for event in events]
    with monkeypatch.context() as patch:
        patch.setattr(Collectives, "gather", None)
        ksp.solve(b, x)
    assert [event.getPerfInfo()["count"] for event in events] == before
    assert (b - mat * x).norm() < 1e-3 * b.norm()
    assert events[0].getPerfInfo()["count"] > before[0]


def test_a_wrong_rectangle_diverges():
    assert solve(SHIFTED, f"{POLYNOMIAL} -ksp_poly_rectangle -1,0.5,-1,-0.7").reason < 0


@pytest.mark.parametrize(
    "options, words",
    [
        ("-ksp_poly_rectangle -1,1,-1,1", "contains"),
        ("-ksp_poly_rectangle 1,-1,0,1", "-ksp_poly_rectangle"),
        ("-ksp_poly_type tailor", "-ksp_poly_type"),
        ("-ksp_poly_degree 17", "limit of 16"),
        ("-ksp_poly_delta 0", "-ksp_poly_delta"),
        ("-ksp_poly_type born", "create_fourier_matrix"),
    ],
)
def test_refuses(options, words):
    with refused(words):
        solve(SHIFTED, f"{POLYNOMIAL} {options}")
