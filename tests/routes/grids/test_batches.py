"""Many sources on stencils whose coefficients vary, forward and transposed."""

import ctypes

import earth
import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, stretched_grid, to_dense, to_petsc
from support import FLAGS, TOGETHER, WORLD, create_ksp, error_of, gathered, noise, route_in, solve, statistics, view

from petsc_fci import solve_many
from petsc_fci.linalg.factors import has_single_precision
from petsc_fci.runtime import PETSc, call, has_function

pytestmark = pytest.mark.parallel
RTOL = 1e-6
WAVE = f"{FLAGS} -ksp_rtol {RTOL} -pc_fci_route wave {TOGETHER}"
CUBE = (17, 19, 21)


def perturbed(matrix):
    """Return a matrix that no scaling of its rows makes symmetric."""
    matrix = sp.csr_matrix(matrix)
    matrix.data *= 1 + 1e-3 * np.random.default_rng(0).random(matrix.nnz)
    return matrix


def wide_with_density(shape):
    """A star of fourth order, whose rows are scaled by a smooth density, in a sponge."""
    lines = [sp.diags([1, -16, 30, -16, 1], range(-2, 3), (n, n), dtype=float) / 12 for n in shape]
    depth, across = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    sponge = np.maximum(np.maximum(np.abs(depth), np.abs(across)) - 0.6, 0) ** 2
    root = sp.diags(1 + 0.2 * np.sin(3 * depth * across).ravel())
    return root @ (sp.kronsum(*lines[::-1]) - sp.diags(0.8 * (1 + 8j * sponge.ravel()))) @ root


STENCILS = {
    "compact": lambda: earth.acoustic(CUBE, layer=5),
    "compact, 2D": lambda: earth.acoustic((40, 51)),
    "seven points, a PML and a density": lambda: stretched_grid(CUBE, [(5, 5)] * 3, True, density=3),
    "seven points, a sponge and a density": lambda: finite_differences(CUBE, density=2),
    "wide": lambda: wide_with_density((44, 47)),
    "Bloch": lambda: perturbed(
        stretched_grid((30, 11, 12), [(7, 7), (0, 0), (0, 0)], ppw=6, phases=(0, 1, np.exp(0.7j)))
    ),
}


def solved(matrix, loads, options=WAVE, transpose=False):
    """Return the KSP, once every column has been found to meet the tolerance."""
    mat = to_petsc(matrix)
    ksp, fields = create_ksp(mat, options), to_dense(mat, 0 * loads)
    assert (solve_many(ksp, to_dense(mat, loads), fields, transpose=transpose) > 0).all()
    for k, load in enumerate(loads.T):
        image = (matrix.T if transpose else matrix) @ gathered(fields.getColumnVector(k))
        assert error_of(image, load) <= 1.001 * RTOL
    return ksp


def loads_of(matrix, count):
    """Return sources of very different sizes, so that one that leaked into another would show."""
    return noise(matrix.shape[0] * count).reshape(-1, count) * 1e5 ** (np.arange(count) % 3)


@pytest.mark.splits
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", STENCILS)
def test_a_batch_takes_the_steps_of_one_source_for_each(name, transpose):
    matrix = STENCILS[name]()
    alone = solve(matrix, WAVE, transpose=transpose)
    totals = statistics(solved(matrix, loads_of(matrix, 7), transpose=transpose))
    assert totals["products"] < 1.4 * 7 * alone.statistics["products"]
    assert name == "Bloch" or totals["applications"] <= alone.applications + 2  # That needs a complex field.


@pytest.mark.parametrize("count", [2, 5, 11])
def test_any_number_of_sources_on_threads(count):
    matrix = STENCILS["compact, 2D"]()
    ksp = solved(matrix, loads_of(matrix, count), f"{WAVE} -pc_fci_threads 2")
    assert "viscous bands" in view(ksp)


@pytest.mark.splits
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("name", ["compact", "compact, 2D", "Bloch"])
def test_a_transpose_needs_no_symmetry_and_takes_as_many_steps(name, precision):
    matrix = STENCILS[name]()
    forward, backward = (
        solve(matrix, f"{WAVE} -pc_fci_precision {precision}", transpose=each) for each in (False, True)
    )
    assert backward.reached(RTOL)
    assert "viscous bands" in backward.view
    assert backward.statistics["products"] < 1.3 * forward.statistics["products"]


def test_bands_in_half_precision_take_no_more_steps(monkeypatch):
    matrix = STENCILS["compact"]()
    halved = solve(matrix, WAVE)
    monkeypatch.setattr("petsc_fci.linalg.compiler.HAS_HALVES", False)
    assert halved.statistics["products"] < 1.1 * solve(matrix, WAVE).statistics["products"]


@pytest.mark.splits
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
def test_with_factors_a_column_takes_one_solve_and_one_product(sparse, transpose):
    shape = (40, 51)
    matrix = earth.acoustic(shape)
    loads = earth.shots(shape, 37).toarray() if sparse else loads_of(matrix, 37)
    totals = statistics(solved(matrix, loads, f"{FLAGS} -ksp_rtol {RTOL}", transpose))
    assert totals["factorisations"] == 1
    assert totals["factor_solves"] == totals["residual_products"] == 37


@pytest.mark.skipif(not has_single_precision(), reason="the crossing is that of single precision")
@pytest.mark.parametrize("count, route", [(4, "wave"), (300, "direct")])
def test_few_sources_are_stepped_and_many_are_factorised(count, route):
    shape = (26, 26, 26)
    ksp = solved(earth.acoustic(shape), earth.shots(shape, count).toarray(), f"{FLAGS} -ksp_rtol {RTOL}")
    assert route_in(view(ksp)) == route
    if WORLD.size == 1:  # On more ranks, the two cross at more sources.
        assert "left behind" not in view(ksp)


def test_a_column_that_the_host_changes_after_its_batch_is_solved_again():
    matrix = STENCILS["compact, 2D"]()
    mat, loads = to_petsc(matrix), loads_of(matrix, 4)
    ksp, fields = create_ksp(mat, WAVE), to_dense(mat, 0 * loads)
    if not hasattr(ksp, "setPreSolve"):
        pytest.skip("this petsc4py has no KSP.setPreSolve")
    ksp.setPreSolve(lambda _, b, x: b.scale(2))
    assert (solve_many(ksp, to_dense(mat, loads), fields) > 0).all()
    assert error_of(matrix @ gathered(fields.getColumnVector(3)), 2 * loads[:, 3]) <= 1.001 * RTOL


@pytest.mark.parametrize("transpose", [False, True])
def test_mat_solve_gets_batches_too(transpose):
    if transpose and not has_function("PCMatApplyTranspose"):
        pytest.skip("this PETSc applies a transposed PC column by column")
    matrix = STENCILS["compact, 2D"]()
    mat, loads = to_petsc(matrix), loads_of(matrix, 8)
    ksp, fields = create_ksp(mat, f"{WAVE} -ksp_type preonly -pc_fci_exact true"), to_dense(mat, 0 * loads)
    block = to_dense(mat, loads)
    function = "KSPMatSolveTranspose" if transpose else "KSPMatSolve"  # Older petsc4py binds neither.
    call(function, ksp.handle, ctypes.c_void_p(block.handle), ctypes.c_void_p(fields.handle))
    for k, load in enumerate(loads.T):
        assert error_of((matrix.T if transpose else matrix) @ gathered(fields.getColumnVector(k)), load) <= 1.001 * RTOL
    assert statistics(ksp)["applications"] <= solve(matrix, WAVE, transpose=transpose).applications + 2
