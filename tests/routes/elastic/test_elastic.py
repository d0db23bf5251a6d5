"""Elastic waves on a staggered grid: what is found in the matrix, and the time steps on it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from elasticity import Elastic
from gallery import to_petsc
from scipy.sparse.linalg import splu
from support import FLAGS, WORLD, PETSc, all_but_the_first, error_of, held, noise, on_matrix_of, processes, solve

from petsc_fci.linalg.host import HostMatrix
from petsc_fci.linalg.matrix import ProductCounter

pytestmark = pytest.mark.parallel
RTOL = 1e-6
OPTIONS = f"{FLAGS} -ksp_rtol {RTOL} -pc_fci_route wave"

BOX = Elastic((12, 14, 15), layer=4)
SECTION = Elastic((40, 60), layer=8)
slow = pytest.mark.slow

KINDS = {  # The problem, and what the view must say of it.
    "stretched": (BOX, "elastic grid 16 x 15 x 13, order 2"),
    "multiplied": (replace(BOX, form="multiplied"), "filtered PML"),
    "sponge": (replace(BOX, form="sponge"), "steps a pass;"),
    "sea": (replace(BOX, sea=True), "filtered PML"),
    "buried": (replace(BOX, shape=(14, 14, 15), surface=False, faces="around"), "filtered PML"),
    "lossless": (replace(BOX, loss=False, faces="after"), "filtered PML"),
    "lossy shear": (replace(BOX, shear_loss=2, faces="between"), "filtered PML"),
    "VTI": (replace(BOX, thomsen=(0.2, 0.1, 0.1)), "filtered PML"),
    "sea under a lid": (replace(BOX, sea=True, faces="after"), "filtered PML"),
    "2D": (SECTION, "elastic grid 60 x 40, order 2"),
    "2D sea": (replace(SECTION, sea=True, form="multiplied"), "filtered PML"),
    "2D, fourth order": (replace(SECTION, order=4, ppw=6, sea=True), "order 4"),
    "fourth order": (replace(BOX, order=4, ppw=6, sea=True, form="multiplied"), "order 4"),
}


@cache
def system(problem):
    return problem.problem()


def by_steps(matrix, b, options="", transpose=False, most=10):
    """Solve, and require that time steps did it in few applications, as only a faithful model of the matrix can."""
    result = solve(matrix, f"{OPTIONS} {options}", b, transpose)
    assert result.reached(RTOL)
    assert "kernel: elastic grid" in result.view
    assert result.applications <= most
    assert "left behind" not in result.view
    return result


@pytest.mark.splits
@pytest.mark.parametrize("kind", [pytest.param(kind, marks=[slow] * ("fourth" in kind)) for kind in KINDS])
def test_kinds(kind):
    problem, words = KINDS[kind]
    assert words in by_steps(*system(problem)).view


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("kind", ["sea", "2D sea"])
def test_the_field_is_that_of_lu(kind, transpose):
    matrix, load = system(KINDS[kind][0])
    matrix = sp.diags(1 + np.arange(len(load)) % 3.0) @ matrix
    exact = splu(matrix.tocsc()).solve(load, "T" if transpose else "N")
    assert error_of(by_steps(matrix, load, transpose=transpose).x, exact) < 30 * RTOL


@pytest.mark.splits
def test_a_periodic_axis_guides_waves_that_ring_longer():
    by_steps(*system(replace(BOX, periodic=True)), most=25)


@slow
def test_the_default_steps_a_grid_whose_factors_cost_more():
    result = solve(Elastic((24, 25, 26), sea=True).matrix())
    assert result.reached(1e-5)
    assert "kernel: elastic grid" in result.view


@pytest.mark.splits
@pytest.mark.parametrize("seed", range(8))
def test_any_numbering_scaling_and_time_convention(seed):
    random = np.random.default_rng(seed)
    faces = random.choice(["before", "after", "around", "between"])
    problem = replace(SECTION if seed % 4 == 3 else BOX, faces=faces, sea=seed % 3 == 1)
    dimension = len(problem.shape)
    order = problem.numbering(seed % 2 == 0, random.permutation(dimension), random.permutation(dimension))
    rows = 1e9 * np.exp(0.3 * noise(len(order), seed))
    matrix = sp.csr_matrix(sp.diags(rows) @ problem.matrix())[order][:, order]
    by_steps(matrix.conj() if seed % 3 == 0 else matrix, problem.forces()[order, 0], most=14)


@slow
def test_double_precision_is_honoured():
    assert "precision: double" in by_steps(*system(SECTION), "-pc_fci_precision double").view


def test_threads_take_the_same_steps(monkeypatch):
    monkeypatch.setattr("petsc_fci.linalg.patch.WAVEFRONT_BYTES", 0)
    monkeypatch.setattr("petsc_fci.linalg.wavefront._POINTS_A_THREAD", 100)
    matrix, load = system(replace(BOX, shape=(24 * WORLD.size, 14, 15)))
    one, two = (by_steps(matrix, load, f"-pc_fci_threads {threads}") for threads in (1, 2))
    assert "threads: 2" in two.view
    assert one.statistics["products"] == two.statistics["products"]
    assert error_of(two.x, one.x) < RTOL


def test_walls_may_be_dirichlet_rows():
    *positions, _ = BOX.points()[:, BOX.numbering(by_cell=True)]
    is_fixed = (positions[0] >= 2 * BOX.shape[0] - 3) | (positions[2] <= 0)
    matrix, load = system(BOX)
    by_steps(sp.diags(1.0 * ~is_fixed) @ matrix + sp.diags(1.0 * is_fixed), load, most=12)


@pytest.mark.splits
def test_a_rank_may_have_no_rows():
    matrix, load = system(BOX)
    by_steps(to_petsc(matrix, local=all_but_the_first(len(load))), load)


@pytest.mark.real
def test_real_blocks():
    matrix = held(system(BOX)[0])
    by_steps(matrix, noise(matrix.shape[0]).real)


@pytest.mark.splits
@pytest.mark.parametrize("cut", range(3))
def test_boxes_of_a_dmda(cut):
    da = PETSc.DMDA().create(dof=3, sizes=BOX.shape[::-1], proc_sizes=processes(cut), stencil_width=1)
    natural = np.argsort(BOX.numbering(by_cell=True, components=(2, 1, 0))).astype(PETSc.IntType)
    indices = da.getAO().app2petsc(natural)
    mat = on_matrix_of(da, BOX.matrix(), indices)
    boxes = HostMatrix(mat, ProductCounter()).host_boxes()
    assert np.array_equal((boxes.origins + boxes.sizes).max(axis=0), 2 * np.array(BOX.shape[::-1]))
    by_steps(mat, BOX.forces()[np.argsort(indices), 0])


@slow
@pytest.mark.parametrize("changes", [{"ratio": 4}, {"thomsen": (0.05, 0.3, 0), "loss": False}], ids=["vp/vs", "cusps"])
def test_the_last_resort_takes_over_where_the_steps_crawl(changes):
    matrix, load = system(replace(SECTION, **changes))
    result = solve(matrix, f"{OPTIONS},krylov", load)
    assert result.reached(RTOL)
    assert "elastic steps (it was slow)" in result.view
    assert error_of(result.x, splu(matrix.tocsc()).solve(load)) < 100 * RTOL


def test_a_shuffled_grid_is_left_to_another_route():
    matrix, load = system(BOX)
    order = np.random.default_rng(0).permutation(len(load))
    result = solve(matrix[order][:, order], f"{OPTIONS},krylov", load[order])
    assert result.reached(RTOL)
    assert "elastic grid" not in result.view
