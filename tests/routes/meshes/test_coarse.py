"""The coarse route: the spaces that it finds or is given, and what it gains from them."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from elements import (
    acoustics,
    constrained,
    hierarchical,
    in_real_blocks,
    inlet,
    linear_inside,
    maxwell,
    renumbered,
    solid,
    to_tall,
)
from gallery import bricks, to_dense, to_petsc, to_vec
from support import (
    FLAGS,
    IS_REAL,
    TOGETHER,
    WORLD,
    PETSc,
    Result,
    create_ksp,
    error_of,
    gathered,
    refused,
    scalars,
    solve,
    statistics,
    view,
)

import petsc_fci
from petsc_fci.linalg.matrix import ProductCounter, StoredMatrix
from petsc_fci.routes.meshes.elements import ElementKind, classify, find_vertices
from petsc_fci.routes.meshes.spaces import quadratic_interpolation

pytestmark = [pytest.mark.real, pytest.mark.parallel]
COARSE = f"{FLAGS} -pc_fci_route coarse -ksp_rtol 1e-7"


def native(matrix):
    return in_real_blocks(matrix) if IS_REAL else matrix


def stored(matrix):
    ranges = matrix.shape[0] * np.arange(WORLD.size + 1) // WORLD.size
    rows = matrix[ranges[WORLD.rank] : ranges[WORLD.rank + 1]]
    return StoredMatrix.from_csr(WORLD, ranges, ProductCounter(), rows)


def shuffled(matrix):
    return renumbered(matrix, np.random.default_rng(1).permutation(matrix.shape[0]))


def by_fields(matrix):
    return renumbered(matrix, np.argsort(np.arange(matrix.shape[0]) % 3, kind="stable"))


def fixed(problem, how, change=lambda matrix, basis: matrix):
    matrix, basis = problem
    return constrained(change(matrix, basis), inlet(basis), how)


def solved(matrix, options=COARSE, gradient=None, coarse=None, comm=None, transpose=False):
    mat = to_petsc(matrix, comm)
    ksp, b, x = create_ksp(mat, options), scalars(matrix.shape[0]), mat.createVecRight()
    context = ksp.getPC().getPythonContext()
    for setter, space in ((context.setDiscreteGradient, gradient), (context.setCoarseSpace, coarse)):
        if space is not None:
            setter(tall := to_tall(space, mat.getComm()))
            tall.destroy()
    (ksp.solveTranspose if transpose else ksp.solve)(to_vec(mat, b), x)
    error = error_of((matrix.T if transpose else matrix) @ gathered(x), b)
    result = Result(gathered(x), error, ksp.getConvergedReason(), ksp.getIterationNumber(), statistics(ksp), view(ksp))
    ksp.destroy()
    return result


def coarse_size(result):
    return int(re.search(r"coarse space: (\d+)", result.view)[1])


# Each with the most cycles that it may take. With no coarse space, any of them takes hundreds.
PROBLEMS = {
    "acoustics": (lambda: acoustics()[0], 25),
    "triangles": (lambda: acoustics((24, 14), 9.0)[0], 25),
    "Dirichlet rows kept": (lambda: fixed(acoustics(), "kept"), 25),
    "Dirichlet rows removed": (lambda: fixed(acoustics(), "removed"), 25),
    "Dirichlet columns full": (lambda: fixed(acoustics(), "rows"), 25),
    "penalties": (lambda: fixed(acoustics(), "penalty"), 25),
    "any numbering": (lambda: shuffled(fixed(acoustics(), "kept")), 35),
    "a PML": (lambda: acoustics(layer=3.0)[0], 55),
    "a PML in the other convention": (lambda: acoustics(layer=3.0)[0].conj(), 55),
    "hierarchical": (lambda: fixed(acoustics(), "removed", hierarchical), 30),
    "a solid": (lambda: fixed(solid(), "kept"), 50),
    "a solid, field by field": (lambda: by_fields(fixed(solid(), "removed")), 60),
    "a solid in any numbering": (lambda: shuffled(fixed(solid(), "kept")), 60),
    "a hierarchical solid": (lambda: fixed(solid(), "removed", hierarchical), 70),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_vertices_are_a_coarse_space(name):
    build, most = PROBLEMS[name]
    matrix = build()
    result = solved(native(matrix))
    assert result.reached(1e-7)
    assert result.route == "coarse"
    assert result.statistics["coarse_solves"] == result.applications <= most
    assert coarse_size(result) < (0.7 if name == "a solid in any numbering" else 0.45) * matrix.shape[0]


@pytest.mark.parametrize("name", ["acoustics", "Dirichlet columns full", "a solid"])
def test_a_transpose_in_other_units(name):
    build, most = PROBLEMS[name]
    matrix = build()
    matrix.data = matrix.data * np.repeat(np.exp(np.sin(np.arange(matrix.shape[0]))), np.diff(matrix.indptr))
    result = solved(native(matrix), transpose=True)
    assert result.reached(1e-7)
    assert result.route == "coarse"
    assert result.applications <= 1.5 * most


@pytest.mark.splits
@pytest.mark.parametrize("problem", [acoustics, solid])
def test_the_interpolation_reproduces_linear_fields(problem):
    entries, basis = problem()
    matrix = stored(entries)
    ones = np.ones(matrix.local_size)
    rows = quadratic_interpolation(matrix, find_vertices(matrix), ones + 0j, ones > 0)
    interpolation = sp.vstack(WORLD.gather(rows))
    field = np.array([1, 2, 3]) @ basis.doflocs + np.arange(basis.N) % len(basis.nodal_dofs)
    assert interpolation @ field == pytest.approx(field)
    assert len(np.unique(interpolation.tocsr().indices)) < 1.5 * basis.nodal_dofs.size


@pytest.mark.parametrize(
    "build, kind",
    [
        (lambda: acoustics()[0], ElementKind.QUADRATIC),
        (lambda: hierarchical(*solid()), ElementKind.HIERARCHICAL),
        (lambda: maxwell()[0], ElementKind.EDGES),
        (lambda: bricks((9, 8, 7), "impedance")[0], ElementKind.LINEAR),
    ],
)
def test_elements_are_told_apart(build, kind):
    matrix = stored(build())
    assert classify(matrix, find_vertices(matrix)).kind is kind


@pytest.mark.splits
def test_ranks_cost_few_cycles():
    matrix = native(fixed(acoustics(), "kept"))
    assert solved(matrix).applications <= 1.5 * solved(matrix, comm=PETSc.COMM_SELF).applications


def test_it_is_chosen_where_the_mesh_is_fine_for_its_waves():
    assert solved(native(acoustics((16, 12, 10), 3.0)[0]), FLAGS).route == "coarse"


@pytest.mark.parametrize("how", ["kept", "removed"])
def test_a_space_of_the_hosts_serves_any_element(how):
    matrix, basis = acoustics()
    free = np.setdiff1d(np.arange(basis.N), inlet(basis) if how == "removed" else [])
    matrix = fixed(acoustics(), how)
    matrix.eliminate_zeros()
    result = solved(native(matrix), coarse=linear_inside(basis)[free])
    assert result.reached(1e-7)
    assert "supplied a coarse space" in result.view
    assert result.applications <= 25
    assert coarse_size(result) == basis.mesh.nvertices - (6 * 5 if how == "kept" else 0)


@pytest.mark.splits
@pytest.mark.parametrize("conjugate", [False, True])
def test_edge_elements_with_their_gradient(conjugate):
    matrix, basis, gradient = maxwell()
    matrix = constrained(matrix.conj() if conjugate else matrix, basis.get_dofs().all(), "kept")
    result = solved(native(matrix), gradient=gradient)
    assert result.reached(1e-7)
    assert result.route == "coarse"
    assert f"{6 * 5 * 4} gradients" in result.view
    assert result.statistics["smoothings"] < 70


def test_spaces_may_be_composed_and_a_real_form_may_have_its_own():
    matrix, basis, gradient = maxwell()
    mat = to_petsc(in_real_blocks(matrix))
    mat.compose("fci_discrete_gradient", to_tall(sp.kron(gradient, np.eye(2))))
    result = solve(mat, COARSE, scalars(2 * basis.N).real)
    assert result.reached(1e-7)
    assert f"{basis.mesh.nvertices} gradients" in result.view


@pytest.mark.parametrize(
    "spaces, words",
    [
        ({"gradient": sp.identity(7)}, "setDiscreteGradient has 7 rows"),
        ({"coarse": np.full((7, 1), np.nan)}, "setCoarseSpace contains NaN"),
        ({"coarse": sp.csr_matrix((maxwell()[1].N, 3))}, "every column of the coarse space is empty"),
    ],
)
def test_spaces_that_do_not_fit_are_refused(spaces, words):
    with refused(words):
        solved(native(maxwell()[0]), **spaces)


def test_another_route_solves_a_coarse_level_that_cannot_be_factorised(monkeypatch):
    monkeypatch.setattr("petsc_fci.routes.meshes.cycle.free_bytes", lambda ranks: 1000)
    result = solved(native(acoustics()[0]))
    assert result.reached(1e-7)
    assert "cannot be factorised" in result.view
    assert result.applications <= 30
    assert result.statistics["factorisations"] == 0 < result.statistics["coarse_products"]


def test_a_block_shares_each_cycle():
    matrix = native(acoustics()[0])
    mat, values = to_petsc(matrix), scalars(5 * matrix.shape[0]).reshape(-1, 5)
    ksp, fields = create_ksp(mat, f"{COARSE} {TOGETHER}"), to_dense(mat, 0 * values)
    assert (petsc_fci.solve_many(ksp, to_dense(mat, values), fields) > 0).all()
    found = np.array([gathered(fields.getColumnVector(k)) for k in range(5)]).T
    assert error_of(matrix @ found, values) <= 1e-7
    assert statistics(ksp)["applications"] <= 25


def test_a_flexible_ksps_limit_is_not_used_up_by_cycles():
    result = solved(native(fixed(solid(), "kept")), f"{COARSE} -ksp_type fgmres -ksp_max_it 20")
    assert result.reached(1e-7)
    assert result.applications > 20
