"""Systems in real form. These tests run in a real PETSc, and in a complex one."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, finite_elements, real_form, stretched_grid, to_dense, to_petsc, to_vec
from scipy.sparse.linalg import spsolve
from scipy.special import hankel1
from support import (
    FLAGS,
    POLYNOMIAL,
    WORLD,
    MultOnly,
    apply_pc,
    create_ksp,
    drive,
    error_of,
    gathered,
    is_marked_iterative,
    preset,
    refused,
    solve,
    view,
)  # fmt: skip

import petsc_fci
from petsc_fci.runtime import IS_REAL, PETSc

pytestmark = [pytest.mark.real, pytest.mark.parallel, pytest.mark.routes("auto", "iterative")]
OPTIONS = f"{FLAGS} -ksp_rtol 1e-8"
GRID = finite_differences((15, 14, 12))
SIZE = GRID.shape[0]


def reals(size, seed=0):
    return np.random.default_rng(seed).standard_normal(size)


def arranged(matrix, layout):
    """Return a blocked matrix in another layout, and this rank's share of its rows."""
    points = np.arange(matrix.shape[0]).reshape(2, -1)
    shares = np.array_split(points, WORLD.size, axis=1)
    order = {"blocked": points, "interleaved": points.T, "local": np.concatenate([s.ravel() for s in shares])}[layout]
    return matrix[order.ravel()][:, order.ravel()], shares[WORLD.rank].size if layout == "local" else None


def solved(matrix, options=OPTIONS, local=None, **more):
    return solve(to_petsc(matrix, local=local), options, reals(matrix.shape[0]), **more)


@pytest.mark.splits
@pytest.mark.parametrize("layout", ["interleaved", "blocked", "local"])
@pytest.mark.parametrize("form", ["skew", "symmetric", "swapped", "conjugate"])
def test_forms_and_layouts_reach_the_same_kernel(form, layout):
    matrix, local = arranged(real_form(GRID, form), layout)
    result = solved(matrix, local=local)
    assert result.reached(1e-8)
    assert f"{SIZE} complex unknowns" in result.view
    assert result.route == ("wave" if is_marked_iterative() else "direct")
    if is_marked_iterative():
        assert "constant stencil, 7 points" in result.view
        assert "one real field" in result.view
    assert result.statistics["products"] <= 650


@pytest.mark.parametrize(
    "outer", ["fgmres", "bcgs", "gmres -ksp_pc_side right", "gmres -ksp_knoll", "preonly -pc_fci_exact"]
)
@pytest.mark.parametrize("transpose", [False, True])
def test_callers_and_directions(outer, transpose):
    drifting = GRID + 0.1 * (sp.eye(SIZE, k=1) - sp.eye(SIZE, k=-1))
    assert solved(real_form(drifting, "swapped"), f"{OPTIONS} -ksp_type {outer}", transpose=transpose).reached(1e-8)


def test_the_fixed_map_is_linear_with_an_exact_transpose():
    mat, f, g = to_petsc(real_form(GRID, "symmetric")), reals(2 * SIZE), reals(2 * SIZE, 1)
    assert g @ apply_pc(mat, FLAGS, f)[0] == pytest.approx(f @ apply_pc(mat, FLAGS, g, transpose=True)[0], rel=1e-9)


@pytest.mark.skipif(IS_REAL, reason="needs complex scalars")
def test_a_complex_right_hand_side_of_a_real_form():
    assert solve(real_form(GRID, "symmetric"), OPTIONS).reached(1e-8)


@pytest.mark.parametrize("form", ["skew", "symmetric", "swapped"])
@pytest.mark.routes("iterative")
def test_dirichlet_rows_and_explicit_zeros(form):
    matrix, fixed = real_form(finite_elements(12, 2, 2, 3)[0], form), np.tile(np.arange(625) < 13, 2) * 1.0
    matrix = sp.csr_matrix(sp.diags(1 - fixed) @ matrix + sp.diags(fixed) + 1e-200 * sp.eye(1250, k=7))
    matrix.data[np.abs(matrix.data) < 1e-100] = 0
    result = solved(matrix)
    assert result.reached(1e-8)
    assert "625 complex unknowns" in result.view
    assert "route: wave" in result.view


def test_a_pml_in_real_form():
    result = solved(real_form(stretched_grid((20, 19, 18), [(5, 5)] * 3, True), "symmetric"))
    assert result.reached(1e-8)
    assert "filtered PML" in result.view


@pytest.mark.parametrize("imaginary", ["assembled", "diagonal", "absent"])
def test_a_nest(imaginary):
    real, imag = to_petsc(GRID.real), [to_petsc(sign * GRID.imag) for sign in (-1, 1)]
    if imaginary == "diagonal":
        imag = [PETSc.Mat().create() for _ in range(2)]
        for block, sign in zip(imag, (0.1, -0.1), strict=True):
            block.setSizes(real.getSizes())
            block.setType("constantdiagonal")
            block.setUp()
            block.shift(sign)
            block.assemble()
    imag = [None, None] if imaginary == "absent" else imag
    result = solve(PETSc.Mat().createNest([[real, imag[0]], [imag[1], real]]), OPTIONS, reals(2 * SIZE))
    assert result.reached(1e-8)
    assert "two fields" in result.view
    named = solve(
        PETSc.Mat().createNest([[real, imag[0]], [imag[1], real]]), f"{OPTIONS} -pc_fci_route wave", reals(2 * SIZE)
    )
    assert named.reached(1e-8)
    assert "stencil" in named.view


@pytest.mark.parametrize("source", ["setter", "composed"])
def test_a_mixed_space_with_any_numbering(source):
    order = np.random.default_rng(0).permutation(2 * SIZE)
    matrix, fields = real_form(GRID, "skew")[order][:, order], np.argsort(order).reshape(2, -1)
    mat = to_petsc(matrix)
    sets = [
        PETSc.IS().createGeneral(np.array_split(field, WORLD.size)[WORLD.rank].astype(PETSc.IntType))
        for field in fields
    ]
    ksp, x = create_ksp(mat, f"{OPTIONS} -pc_fci_route wave"), mat.createVecRight()
    if source == "setter":
        ksp.getPC().getPythonContext().setFields(*sets)
    else:
        mat.compose("fci_real", sets[0])
        mat.compose("fci_imag", sets[1])
    ksp.solve(to_vec(mat, reals(2 * SIZE)), x)
    assert error_of(matrix @ gathered(x), reals(2 * SIZE)) <= 1e-8
    assert "constant stencil" in view(ksp)


def test_the_fields_of_a_dm():
    grid = PETSc.DMDA().create(sizes=(SIZE,), dof=2)
    mat = to_petsc(arranged(real_form(GRID, "skew"), "interleaved")[0], local=grid.createGlobalVec().getLocalSize())
    ksp = create_ksp(mat, f"{OPTIONS} -pc_fci_layout fields")
    ksp.getPC().setDM(grid)
    ksp.solve(to_vec(mat, reals(2 * SIZE)), mat.createVecRight())
    assert ksp.getConvergedReason() > 0
    assert "two fields" in view(ksp)


def test_a_shell_with_its_layout_given():
    mat = to_petsc(real_form(finite_differences((20, 18)), "symmetric"))
    shell = PETSc.Mat().createPython(mat.getSizes(), MultOnly(mat))
    shell.setUp()
    result = solve(shell, f"{OPTIONS} -pc_fci_layout blocked", reals(720))
    assert result.reached(1e-8)
    assert "symmetric form" in result.view


@pytest.mark.parametrize("outer", ["gmres", "fgmres"])
def test_a_real_system_is_solved_as_it_is(outer):
    result = solved(finite_differences((25, 24), width=0).real, f"{OPTIONS} -ksp_type {outer}")
    assert result.reached(1e-8)
    assert "complex unknowns" not in result.view


def test_a_matrix_that_pairs_up_only_in_part():
    matrix = real_form(finite_differences((14, 13)), "skew").tolil()
    matrix[5, 5] += 1
    assert solved(matrix).reached(1e-8)
    with refused("-pc_fci_layout blocked", "1 of 182 pairs"):
        solved(matrix, f"{OPTIONS} -pc_fci_layout blocked")
    with refused("-pc_fci_layout fields", "index sets"):
        solved(matrix, f"{OPTIONS} -pc_fci_layout fields")
    near = solved(matrix, f"{OPTIONS} -ksp_type fgmres", pmat=to_petsc(real_form(finite_differences((14, 13)), "skew")))
    assert near.reached(1e-8)
    assert "182 complex unknowns" in near.view


@pytest.mark.parametrize(
    "options", [preset("paper_fd"), "-pc_fci_nodes 4", "-fci_shifted_ksp_poly_type taylor -fci_rho1_eps_ncv 20"]
)
def test_the_papers_method(options):
    result = solved(real_form(finite_differences((24, 22)), "symmetric"), f"{OPTIONS} {options}")
    assert result.reached(1e-8)
    assert "route: contour" in result.view


@pytest.mark.skipif(not IS_REAL, reason="needs real scalars")
def test_a_stock_pc_cannot_take_a_complex_shift():
    with refused("-fci_shifted_pc_type bjacobi", "complex"):
        solved(real_form(GRID, "skew"), f"{OPTIONS} -fci_shifted_pc_type bjacobi")


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("options", ["", "-pc_type jacobi"])
def test_polynomial(options, transpose):
    line = finite_differences((13, 11), 5)
    matrix = line.real + 3 * sp.identity(143) if options else real_form(line - 0.7j * sp.identity(143), "symmetric")
    assert solved(matrix, f"{POLYNOMIAL} -ksp_rtol 1e-9 {options}", transpose=transpose).reached(1e-9)


def test_solve_many():
    matrix = real_form(finite_elements(10, 2, 2, 2)[0], "symmetric")
    mat, values = to_petsc(matrix), reals((882, 5))
    fields = to_dense(mat, values)
    assert (petsc_fci.solve_many(create_ksp(mat, OPTIONS), to_dense(mat, values), fields) > 0).all()
    assert error_of(matrix @ np.array([gathered(fields.getColumnVector(k)) for k in range(5)]).T, values) <= 1e-8


@pytest.mark.skipif(WORLD.size > 1, reason="writes files")
@pytest.mark.parametrize("options", ["-problem fd", "-problem spectral", "-problem spectral -preset paper_spectral"])
def test_the_driver_on_a_model(options, tmp_path):
    np.save(tmp_path / "model.npy", np.full((12, 14), 2000.0))
    survey = f"-spacing 25 -frequency 10 -sources 60,70 -receivers 220,250 -report {tmp_path}/r.json"
    assert drive(f"-velocity {tmp_path}/model.npy {survey} {options} -ppw {20 if 'fd' in options else 4}") == 0
    assert complex(*json.loads((tmp_path / "r.json").read_text())["solves"][0]["receivers"][0]) == pytest.approx(
        0.25j * hankel1(0, np.pi / 100 * np.hypot(160, 180)), rel=0.05
    )


@pytest.mark.skipif(WORLD.size > 1, reason="writes files")
@pytest.mark.parametrize("matrix", [GRID, real_form(GRID, "skew")], ids=["complex", "real"])
def test_the_driver_on_a_matrix(matrix, tmp_path):
    sp.save_npz(tmp_path / "a.npz", matrix)
    np.save(tmp_path / "b.npy", b := reals(matrix.shape[0]))
    assert drive(f"-matrix {tmp_path}/a.npz -rhs {tmp_path}/b.npy -ksp_rtol 1e-9 -output {tmp_path}/x.npy") == 0
    assert error_of(np.load(tmp_path / "x.npy"), spsolve(matrix.tocsc(), b)) < 1e-6
