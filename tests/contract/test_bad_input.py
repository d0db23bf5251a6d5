"""Each fault is answered by name, on every rank."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, finite_differences_pml, to_petsc
from support import EACH_ROUTE, FLAGS, apply_pc, create_ksp, gathered, neumann, noise, refused, said, shell_of, solve

import petsc_fci
from petsc_fci.runtime import PETSc

pytestmark = [pytest.mark.parallel, EACH_ROUTE]
MATRIX = finite_differences((20, 20))


@pytest.mark.parametrize(
    "options, words",
    [
        ("-pc_fci_nodes 0", "-pc_fci_nodes must be an integer from 1 to 64"),
        ("-pc_fci_nodes 65", "-pc_fci_nodes"),
        ("-pc_fci_nodes 2.5", "-pc_fci_nodes"),
        ("-pc_fci_nodes", "-pc_fci_nodes"),
        ("-pc_fci_node 2", "did you mean -pc_fci_nodes"),
        ("-pc_fci_contour elipse", "ellipse, circle"),
        ("-pc_fci_aspect 0", "-pc_fci_aspect"),
        ("-pc_fci_separation -1", "-pc_fci_separation"),
        ("-pc_fci_separation nan", "-pc_fci_separation"),
        ("-pc_fci_separation 0 -pc_fci_nodes 4", "-pc_fci_separation"),
        ("-pc_fci_separation 0 -fci_shifted_ksp_poly_type taylor", "inside the spectrum"),
        ("-pc_fci_separation 1e-7 -fci_shifted_ksp_poly_type richardson", "-pc_fci_separation"),
        ("-pc_fci_rho1 0.5", "-pc_fci_rho1"),
        ("-pc_fci_precision half", "-pc_fci_precision"),
        ("-pc_fci_monitor maybe", "-pc_fci_monitor"),
        ("-pc_fci_contour custom", "-pc_fci_shifts"),
        ("-pc_fci_contour custom -pc_fci_shifts 1i,2i -pc_fci_weights 1", "-pc_fci_weights"),
        ("-pc_fci_contour custom -pc_fci_shifts 2-0.1i -pc_fci_weights 1", "inside the spectrum"),
        ("-pc_fci_contour custom -pc_fci_shifts 2 -pc_fci_weights 1", "inside the spectrum"),
        ("-pc_fci_contour circle -pc_fci_shifts 1i", "custom"),
        ("-fci_shifted_ksp_poly_type leap", "-fci_shifted_ksp_poly_type"),
        ("-fci_shifted_ksp_poly_type taylor -fci_shifted_ksp_poly_degree 99", "limit of 16"),
        ("-fci_shifted_ksp_poly_delta 50", "-fci_shifted_ksp_poly_delta"),
        ("-fci_shifted_ksp_poly_type leapfrog -pc_fci_form doubled", "direct form"),
        ("-fci_shifted_ksp_poly_type born", "create_fourier_matrix"),
        ("-fci_inner_pc_type python -fci_inner_pc_python_type petsc_fci.InverseLaplacian", "create_fourier_matrix"),
        ("-fci_rho1_eps_max_it 1 -fci_rho1_eps_tol 1e-14", "-pc_fci_rho1"),
    ],
)
def test_options(options, words, capfd):
    with refused(words):
        solve(MATRIX, f"{FLAGS} {options}")
    assert words in said(capfd)


def let_go(*things):
    """Free these objects, and those that only a traceback holds."""
    gc.collect()
    for thing in things:
        thing.destroy()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


@pytest.mark.parametrize("kind", ["gmres", "fgmres", "preonly"])
def test_a_refused_solve_can_be_repeated_and_keeps_nothing_alive(kind):
    mat = to_petsc(MATRIX)
    ksp, b, x = create_ksp(mat, f"{FLAGS} -ksp_type {kind} -pc_fci_contour custom"), *mat.createVecs()
    b.set(1)
    for _ in range(1 if kind == "fgmres" else 4):  # After any PC's error, PETSc leaves a vector of FGMRES locked.
        with refused("-pc_fci_shifts"):
            ksp.solve(b, x)
    let_go(ksp)
    assert mat.getRefCount() == 1


def test_an_error_of_the_host_keeps_nothing_alive():
    def monitor(ksp, iteration, norm):
        assert iteration == 0

    mat = to_petsc(MATRIX)
    (fixed, _), b, x = apply_pc(mat, FLAGS, np.ones(MATRIX.shape[0])), *mat.createVecs()
    ksp = create_ksp(mat, f"{FLAGS} -ksp_type fgmres")
    pc = ksp.getPC()
    ksp.setMonitor(monitor)
    b.set(1)
    with pytest.raises((AssertionError, PETSc.Error)):
        ksp.solve(b, x)
    let_go(ksp)
    pc.apply(b, x)  # With its KSP gone, it is a fixed map again.
    assert np.allclose(gathered(x), fixed)
    let_go(pc)
    assert mat.getRefCount() == 1


def test_parts_that_the_matrix_cannot_serve():
    with refused("assembled"):
        solve(shell_of(MATRIX), f"{FLAGS} -fci_shifted_pc_type ilu")
    with refused("PML"):
        solve(finite_differences_pml((20, 20), True), f"{FLAGS} -fci_shifted_ksp_poly_type leapfrog")
    with refused("shape"):
        petsc_fci.create_fourier_matrix([np.zeros(4)] * 2, np.zeros((4, 5)))
    with refused("even"):
        petsc_fci.create_fourier_matrix([np.arange(4.0)] * 2, np.zeros((4, 4)))


@pytest.mark.parametrize("wrap", [sp.csr_matrix, shell_of])
@pytest.mark.parametrize("value", [np.nan, np.inf, complex(0, np.nan)])
@pytest.mark.parametrize("entry", [(399, 399), (399, 398)])
def test_a_matrix_that_is_not_finite(entry, value, wrap):
    matrix = MATRIX.tolil()
    matrix[entry] = value
    with refused("NaN or Inf"):
        solve(wrap(matrix))


def test_zero_and_oblong_matrices():
    for zero in (0 * MATRIX, shell_of(0 * MATRIX), sp.csr_matrix((5, 5))):
        with refused("zero"):
            solve(zero)
    with refused("singular", "row 399"):
        solve(sp.diags(np.arange(400) < 399, dtype=float) @ MATRIX)
    oblong = PETSc.Mat().createAIJ((4, 6), nnz=1)
    oblong.assemble()
    with refused("square"):
        create_ksp(oblong, FLAGS).getPC().setUp()


@pytest.mark.parametrize("outer", ["gmres", "fgmres", "bcgs", "richardson"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_right_hand_side_that_is_not_finite(value, outer, capfd):
    b = noise(400)
    b[-1] = value
    assert solve(MATRIX, f"{FLAGS} -ksp_type {outer}", b).reason < 0
    assert "right-hand side contains NaN or Inf" in said(capfd)


@pytest.mark.parametrize("outer", ["gmres", "fgmres", "richardson", "preonly"])
def test_a_zero_right_hand_side_gives_zero(outer):
    result = solve(MATRIX, f"{FLAGS} -ksp_type {outer}", np.zeros(400))
    assert result.reason > 0
    assert not result.x.any()


@pytest.mark.parametrize("outer", ["gmres", "fgmres", "bcgs", "gcr", "richardson"])
@pytest.mark.parametrize("resonant", [False, True])
def test_a_singular_system_diverges(resonant, outer, capfd):
    matrix = neumann(16) - resonant * (2 - 2 * np.cos(3 * np.pi / 16)) * sp.identity(256)
    result = solve(matrix, f"{FLAGS} -ksp_type {outer}")
    assert result.reason < 0
    assert result.statistics["applications"] < 1500
    assert "singular" in said(capfd)


def test_an_unreachable_tolerance_is_not_reported_as_met():
    result = solve(MATRIX, f"{FLAGS} -ksp_rtol 1e-18")
    assert result.reason < 0
    assert result.residual < 1e-13
