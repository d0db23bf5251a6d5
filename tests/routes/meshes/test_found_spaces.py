"""The spaces that the coarse route finds in the bare matrix of edge elements, high orders and linear elements."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from elements import assembled, constrained, in_real_blocks, maxwell, mesh_of, renumbered
from gallery import to_petsc, to_vec
from scipy.sparse.csgraph import reverse_cuthill_mckee
from simplices import Simplices, lagrange, nedelec
from skfem.helpers import curl, ddot, div, dot, grad, sym_grad
from support import (
    FLAGS,
    IS_REAL,
    WORLD,
    PETSc,
    create_ksp,
    error_of,
    gathered,
    refused,
    said,
    scalars,
    solve,
    statistics,
)

from petsc_fci.driver.problems.specimens import scrambled
from petsc_fci.linalg.matrix import ProductCounter, StoredMatrix
from petsc_fci.routes.costs import TABLE
from petsc_fci.routes.meshes import found_spaces
from petsc_fci.routes.meshes.gradient import find_gradient

pytestmark = [pytest.mark.real, pytest.mark.parallel]
COARSE = f"{FLAGS} -pc_fci_route coarse -ksp_rtol 1e-7"
LOSSY = 1 + 0.05j
BETWEEN_LOOKS = 8  # The iterations of a short recurrence, before it looks at the residual again.


def native(matrix):
    return in_real_blocks(matrix) if IS_REAL else matrix


def tetrahedra(*cells):
    mesh = mesh_of(*cells)
    return Simplices(mesh.p.T, mesh.t.T)


def metal_box(how="kept"):
    matrix, basis, _ = maxwell()
    return constrained(matrix, basis.get_dofs().all(), how)


def in_other_units(matrix, sizes):
    entries = matrix.tocoo(copy=True)
    entries.data *= np.conj(sizes[entries.row]) * sizes[entries.col]
    return entries.tocsr()


def edge_lengths():
    mesh = maxwell()[1].mesh
    return np.linalg.norm(np.subtract(*mesh.p.T[mesh.edges]), axis=1)


def bricks(element, cells, volume):
    basis = skfem.Basis(skfem.MeshHex.init_tensor(*(np.linspace(0, 1, n + 1) ** 1.1 for n in cells)), element)
    return assembled(basis, volume)


def sound(p, q, w):
    return dot(grad(p), grad(q)) - 30 * LOSSY * p * q


def shear(u, v, w):
    return div(u) * div(v) + 2 * ddot(sym_grad(u), sym_grad(v)) - 20 * LOSSY * dot(u, v)


# Each with words from its view, and the most smoothings that it may take on one rank.
PROBLEMS = {
    "edges": (lambda: maxwell()[0], "stars", 95),
    "edges, Dirichlet rows kept": (metal_box, "stars", 60),
    "edges, Dirichlet rows removed": (lambda: metal_box("removed"), "stars", 60),
    "edges, scaled by their lengths": (lambda: in_other_units(maxwell()[0], edge_lengths()), "stars", 85),
    "edges, eddy currents": (lambda: nedelec(tetrahedra(7, 6, 5), 1).at(-3j), "stars", 60),
    "edges of second order": (lambda: nedelec(tetrahedra(6, 5, 4), 2).at(12 * LOSSY), "first-order edges", 35),
    "cubic": (lambda: lagrange(tetrahedra(6, 5, 4), 3).at(90 * LOSSY), "fitted nodes", 20),
    "quartic": (lambda: lagrange(tetrahedra(4, 4, 3), 4).at(60 * LOSSY), "fitted nodes", 25),
    "linear": (lambda: scrambled(lagrange(tetrahedra(20, 14, 12), 1).at(25 * LOSSY)), "fitted roots", 30),
    "serendipity": (lambda: bricks(skfem.ElementHexS2(), (7, 6, 5), sound), "coarse space", 15),
    "a serendipity solid": (lambda: bricks(skfem.ElementVector(skfem.ElementHexS2()), (4, 4, 3), shear), "space", 30),
}


@cache
def problem(name):
    """The rows are in an order that gives each rank a slab, as a partitioner would."""
    matrix = PROBLEMS[name][0]()
    pattern = sp.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr))
    return native(renumbered(matrix, reverse_cuthill_mckee(pattern, symmetric_mode=True)))


@pytest.mark.splits
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_space_is_found_and_serves_on_any_ranks(name):
    _, words, most = PROBLEMS[name]
    result = solve(problem(name), COARSE)
    assert result.reached(1e-7)
    assert words in result.view
    alone = solve(to_petsc(problem(name), PETSc.COMM_SELF), COARSE) if WORLD.size > 1 else result
    assert alone.statistics["smoothings"] <= most
    assert result.statistics["smoothings"] <= 1.5 * alone.statistics["smoothings"] + BETWEEN_LOOKS


@pytest.mark.splits
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("turns", ["signs", "phases"])
def test_the_stars_are_the_gradient_in_any_order_and_orientation(seed, turns):
    """Phases are what Bloch's conditions do to a matrix. The first rank has no rows if there are others."""
    _, basis, gradient = maxwell()
    forms = nedelec(tetrahedra(7, 6, 5), 1)
    random = np.random.default_rng(seed)
    order = random.permutation(basis.N)
    signs = random.choice([-1.0, 1.0], basis.N) if turns == "signs" else np.exp(6j * random.random(basis.N))
    entries, stiffness = (renumbered(in_other_units(forms.at(shift), signs), order) for shift in (5, 0))
    ranges = basis.N * np.maximum(np.arange(WORLD.size + 1) - (WORLD.size > 1), 0) // max(WORLD.size - 1, 1)
    own = entries[ranges[WORLD.rank] : ranges[WORLD.rank + 1]]
    matrix = StoredMatrix.from_csr(WORLD, ranges, ProductCounter(), own)
    ones = np.ones(matrix.local_size)

    found = sp.vstack(WORLD.gather(find_gradient(matrix, ones, ones == 0, is_hermitian=True).rows), "csc")
    assert np.count_nonzero(np.diff(found.indptr)) >= 0.95 * gradient.shape[1]
    assert abs(stiffness @ found).max() < 1e-9 * abs(stiffness).max()


@pytest.mark.parametrize("name", ["edges", "edges of second order", "cubic"])
def test_a_transpose_uses_the_same_spaces(name):
    result = solve(problem(name), COARSE, transpose=True)
    assert result.reached(1e-7)
    assert result.statistics["smoothings"] <= 1.5 * PROBLEMS[name][2]


def test_a_sweep_searches_once(monkeypatch):
    searches = []
    monkeypatch.setattr(found_spaces, "find_gradient", lambda *given: searches.append(1) or find_gradient(*given))
    forms = nedelec(tetrahedra(7, 6, 5), 1)
    mat = to_petsc(native(forms.at(10 * LOSSY)))
    ksp, x = create_ksp(mat, COARSE), mat.createVecRight()
    for seed, shift in enumerate((10, 14, 19)):
        matrix = native(forms.at(shift * LOSSY))
        to_petsc(matrix).copy(mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        b = scalars(matrix.shape[0], seed)
        ksp.solve(to_vec(mat, b), x)
        assert error_of(matrix @ gathered(x), b) <= 1e-7
    assert len(searches) == 1


def bloch_cell(cells, shift, angle):
    """Return edge elements in a bar whose last face is its first, times a phase. The rows run along the bar."""
    mesh = mesh_of(*cells)
    basis = skfem.Basis(mesh, skfem.ElementTetN0())
    matrix = assembled(basis, lambda e, v, w: dot(curl(e), curl(v)) - shift * dot(e, v))
    centres = mesh.p[:, mesh.edges].mean(axis=1).T.round(9)
    is_image = centres[:, 0] == 1
    centres[:, 0] = (centres[:, 0] % 1 + 0.2) % 1  # The seam then lies inside the first rows.
    _, places = np.unique(centres, axis=0, return_inverse=True)
    fold = sp.csr_matrix((np.exp(1j * angle * is_image), (np.arange(basis.N), places.ravel())))
    return native(sp.csr_matrix(fold.conj().T @ matrix @ fold).sorted_indices())


@pytest.mark.parametrize("shift, angles", [(10, (0.3, 1.5)), (0.01, (0.3, 0.35))])
def test_a_sweep_of_phases_keeps_no_stale_gradient(shift, angles):
    def smoothings(angles):
        mats = [to_petsc(bloch_cell((7, 6, 5), shift * LOSSY, angle)) for angle in angles]
        ksp = create_ksp(mats[0], COARSE)
        for mat in mats:
            ksp.setOperators(mat)
            before = statistics(ksp)["smoothings"]
            ksp.solve(to_vec(mat, scalars(mat.getSize()[0])), mat.createVecRight())
            assert ksp.getConvergedReason() > 0
        return statistics(ksp)["smoothings"] - before

    assert smoothings(angles) <= 1.2 * smoothings(angles[1:])


@pytest.mark.splits
def test_phases_may_lie_on_one_rank_alone():
    assert solve(bloch_cell((24, 3, 3), 30, 1.0), COARSE).reached(1e-7)


def test_a_space_that_is_found_but_too_large_asks_for_none(capfd, monkeypatch):
    monkeypatch.setattr("petsc_fci.routes.meshes.found_spaces._SLOW_OPERATIONS", 100)
    monkeypatch.setattr("petsc_fci.solve.shortlist.SMALL_ROWS", 100)
    monkeypatch.setattr(found_spaces, "_LARGEST_COARSE_SHARE", 0.01)
    monkeypatch.setitem(TABLE, "cycle, edges", TABLE["cycle, edges"] | {"setup": 0, "work_per_digit": 0.01})
    result = solve(problem("edges of second order"))
    assert "hardly coarser" in result.view
    assert "setDiscreteGradient" not in said(capfd)


def starless():
    """Return the pattern and the sizes of edge elements, with signs that no gradient fits."""
    matrix = maxwell()[0].copy()
    matrix.data = np.abs(matrix.data) * np.where(matrix.data.imag == 0, 1, 1 - 0.1j)
    return native(matrix)


def test_a_search_that_finds_nothing_names_the_remedy():
    with refused("setDiscreteGradient"):
        solve(starless(), COARSE)


def test_a_factorisation_then_follows_and_the_remedy_is_named_once(capfd, monkeypatch):
    monkeypatch.setattr("petsc_fci.routes.meshes.found_spaces._SLOW_OPERATIONS", 100)
    monkeypatch.setattr("petsc_fci.solve.shortlist.SMALL_ROWS", 100)
    mat = to_petsc(starless())
    ksp = create_ksp(mat, FLAGS)
    monkeypatch.setitem(TABLE, "gradients", TABLE["gradients"] | {"setup": 0, "work_per_digit": 0.01})
    for seed in range(2):
        ksp.solve(to_vec(mat, scalars(mat.getSize()[0], seed)), mat.createVecRight())
        assert ksp.getConvergedReason() > 0
    assert said(capfd).count("setDiscreteGradient") == 1
