"""The preconditioner's options, under every outer solver."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, finite_elements, to_petsc, to_vec
from scipy.sparse.linalg import spsolve
from support import FLAGS, apply_pc, create_ksp, error_of, noise, preset, refused, shell_of, solve, view

from petsc_fci.driver.problems.helmholtz import Helmholtz
from petsc_fci.runtime import PETSc

pytestmark = [pytest.mark.parallel, pytest.mark.routes("iterative")]
MATRIX = finite_differences((17, 15, 13))
FLAT = finite_differences((31, 28), 6)
TAYLOR = "-fci_shifted_ksp_poly_type taylor"


def fourier(shape=(20, 18, 16)):
    return Helmholtz.paper("spectral", shape).matrix(PETSc.COMM_WORLD)


@pytest.mark.parametrize("outer", ["gmres", "fgmres", "gcr", "bcgs", "richardson", "bicg", "tfqmr", "lgmres"])
@pytest.mark.parametrize("rtol", [1e-5, 1e-11])
@pytest.mark.routes("auto", "iterative")
def test_right_under_every_outer_solver(outer, rtol):
    result = solve(MATRIX, f"{FLAGS} -ksp_type {outer} -ksp_rtol {rtol}")
    assert result.reached(rtol)
    assert result.applications <= 30
    assert error_of(result.x, spsolve(MATRIX.tocsc(), noise(MATRIX.shape[0]))) < 30 * rtol
    assert solve(fourier(), f"{FLAGS} -ksp_type {outer} -ksp_rtol {rtol}").reached(rtol)


@pytest.mark.parametrize(
    "options",
    [
        "-pc_fci_contour ellipse",
        "-pc_fci_contour circle -pc_fci_nodes 4",
        "-pc_fci_contour rectangle -pc_fci_nodes 5",
        f"-pc_fci_nodes 2 {TAYLOR}",
        f"-pc_fci_nodes 7 -pc_fci_aspect 0.3 -pc_fci_separation 0.5 {TAYLOR} -pc_fci_form direct",
        "-pc_fci_nodes 6 -pc_fci_form doubled",
        "-pc_fci_nodes 1 -pc_fci_separation 0.3",
        "-pc_fci_contour custom -pc_fci_shifts 0.5i,-0.2-4i -pc_fci_weights 0.1i,-0.1i",
        "-fci_shifted_ksp_poly_type richardson",
        "-fci_shifted_pc_type bjacobi",
        "-fci_shifted_ksp_type preonly -fci_shifted_pc_type bjacobi -pc_fci_nodes 2",
        "-fci_shifted_pc_type bjacobi -pc_fci_form doubled",
        "-fci_inner_pc_type gamg",
    ],
)
@pytest.mark.parametrize("outer", ["gmres", "fgmres"])
def test_components(options, outer):
    result = solve(FLAT, f"{FLAGS} -ksp_type {outer} -ksp_rtol 1e-10 -pc_fci_verify false {options}")
    assert result.reason > 0
    assert result.residual < 1e-8
    assert result.iterations <= 150
    assert "outside the contour theory" not in result.view


@pytest.mark.parametrize("options", ["", "-pc_fci_nodes 4", f"-pc_fci_nodes 4 {TAYLOR} -pc_fci_form doubled"])
def test_the_other_time_convention_mirrors_the_contour(options):
    clean, mirrored = (
        solve(m, f"{FLAGS} -ksp_type fgmres {options}", b)
        for m, b in ((FLAT, noise(868)), (FLAT.conj(), noise(868).conj()))
    )
    assert clean.iterations == mirrored.iterations
    assert error_of(mirrored.x.conj(), clean.x) < 1e-4


@pytest.mark.parametrize("options", ["", "-pc_fci_nodes 3", "-fci_shifted_ksp_poly_type leapfrog", TAYLOR])
def test_polynomials_on_a_fourier_matrix(options):
    assert solve(fourier((26, 24)), f"{FLAGS} -ksp_type fgmres -ksp_rtol 1e-9 {options}").reached(1e-9)


@pytest.mark.parametrize("name, shape", [("fd", (30, 34)), ("fd", (9, 8, 10)), ("spectral", (30, 34))])
def test_presets_hold_at_any_size(name, shape):
    result = solve(Helmholtz.paper(name, shape).matrix(PETSc.COMM_WORLD), f"{preset('paper_' + name)} -ksp_rtol 1e-9")
    assert result.reached(1e-9)
    assert "taylor" in result.view


@pytest.mark.parametrize("options", ["", TAYLOR, "-pc_fci_form doubled -pc_fci_nodes 2 -ksp_type fgmres"])
@pytest.mark.parametrize(
    "matrix", [FLAT, -1e6 * FLAT.conj(), finite_elements(8, 2, 2, 2)[0]], ids=["fd", "turned", "fe"]
)
def test_shells_only_multiply(matrix, options):
    shell = shell_of(matrix)
    result = solve(shell, f"{FLAGS} -ksp_rtol 1e-9 {options}")
    assert result.reached(1e-9)
    assert "outside" not in result.view
    counted = result.statistics["products"] + result.statistics["setup_products"]
    assert 0 < shell.getPythonContext().products - counted <= 2 * result.iterations + 10


@pytest.mark.parametrize(
    "options",
    [
        "-pc_fci_step optimal",
        "-fci_inner_ksp_type gmres",
        "-fci_shifted_ksp_type bcgs",
        "-fci_shifted_ksp_norm_type unpreconditioned",
        "-pc_fci_precision single",
    ],
)
def test_a_nonlinear_part_is_refused_where_the_map_must_be_fixed(options):
    mat = to_petsc(FLAT)
    b, x = to_vec(mat, noise(868)), mat.createVecRight()
    ksp = create_ksp(mat, f"{FLAGS} -ksp_rtol 1e-9 {options}")
    ksp.setTolerances(max_it=3)
    for outer in ("gmres", "bcgs", "preonly"):
        ksp.setType(outer)
        ksp.getPC().getPythonContext().setExact(False if outer == "preonly" else "auto")
        with refused(options, "-ksp_type fgmres"):
            ksp.solve(b, x)
    for outer in ("fgmres", "gmres"):
        assert solve(mat, f"{FLAGS} -ksp_rtol 1e-9 {options} -ksp_type {outer}").reached(1e-9)


@pytest.mark.parametrize(
    "options", ["", "-pc_fci_nodes 4", "-fci_inner_pc_type jacobi", "-fci_shifted_pc_type bjacobi"]
)
def test_is_linear_unless_told_otherwise(options):
    f, g = noise(868, 1), noise(868, 2)
    first, second, both, _ = apply_pc(to_petsc(FLAT), f"{FLAGS} {options}", f, g, f + 3j * g)
    assert error_of(both, first + 3j * second) < 1e-12
    alone = solve(FLAT, f"{FLAGS} {options} -ksp_type preonly -pc_fci_exact false", f)
    assert error_of(alone.x, first) < 1e-12


def test_a_loose_preconditioned_norm_is_caught():
    uneven = sp.diags(np.logspace(0, 6, 868)) @ FLAT
    assert solve(uneven, f"{FLAGS} -pc_fci_verify false").residual > 1e-4
    assert solve(uneven).reached(1e-5)


@pytest.mark.parametrize("matrix", [finite_differences((9, 8, 7)), finite_elements(9, 2, 2, 2)[0]], ids=["fd", "fe"])
@pytest.mark.parametrize("wrap", [to_petsc, shell_of])
def test_estimated_bounds_enclose_the_spectrum_closely(matrix, wrap):
    text = apply_pc(wrap(matrix), f"{FLAGS} -pc_fci_scaling none", noise(matrix.shape[0]))[1]
    scale, rho1, rho2 = (
        float(re.search(rf"{name} ([-+.e\d]+)", text)[1]) for name in ("normalised by", "rho1 =", "rho2 =")
    )
    real, imag = (np.linalg.eigvalsh(part / scale) for part in (matrix.toarray().real, -matrix.toarray().imag))
    assert "by EPS" in text
    assert -1.00001 <= real[0] < -0.6
    assert real[-1] <= (rho1 - 1) * 1.00001 < 1.1 * real[-1]
    assert imag[-1] <= rho2 * 1.00001 < 1.7 * imag[-1]


def test_known_bounds_skip_the_estimate():
    result = solve(MATRIX, f"{FLAGS} -pc_fci_rho1 26 -pc_fci_rho2 7")
    assert result.reached(1e-5)
    assert result.statistics["setup_products"] == 0
    assert "rho1 = 26 (given)" in result.view


def test_sharing_saves_products():
    shared, apart = (
        solve(FLAT, f"{FLAGS} -ksp_type fgmres -pc_fci_nodes 8 {TAYLOR} -pc_fci_inner off -pc_fci_share {s}")
        for s in (1, 0)
    )
    assert shared.reached(1e-5)
    assert shared.statistics["products"] < 0.75 * apart.statistics["products"]
    assert shared.view.count("shifted solver") <= 3
    assert apart.view.count("shifted solver") == 8


def test_view_shows_what_was_chosen():
    text = solve(FLAT, f"{FLAGS} -ksp_type fgmres -pc_fci_nodes 2 {TAYLOR}").view
    wanted = (
        "rho1 =|rho2 =|z = |sigma =|q =|delta =|nu =|form:|precision: single|kernel: CSR|(fci_shifted_)|(fci_inner_)"
    )
    assert [word for word in wanted.split("|") if word not in text] == []


@pytest.mark.routes("auto")
def test_setters_act_at_the_next_solve():
    mat = to_petsc(FLAT)
    b, x = to_vec(mat, noise(868)), mat.createVecRight()
    ksp = create_ksp(mat, f"{FLAGS} -ksp_type fgmres")
    ksp.solve(b, x)
    context = ksp.getPC().getPythonContext()
    context.setContour("circle")
    context.setNodes(4)
    context.setLaplacian(to_petsc(FLAT.real + 2 * np.eye(868)))
    ksp.solve(b, x)
    assert "circle, nodes J = 4" in view(ksp)
    assert (b - mat * x).norm() <= 1e-5 * b.norm()
    with refused("-pc_fci_aspect"):
        context.setAspect(-1)
