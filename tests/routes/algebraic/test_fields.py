"""Maxwell's equations, coupled fields and lossy materials, and the choice of a route for them."""

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import bricks, finite_elements, first_order, to_dense, to_petsc, to_vec
from maxwell import Maxwell
from support import FLAGS, TOGETHER, WORLD, create_ksp, error_of, gathered, neumann, noise, solve, view

import petsc_fci
from petsc_fci.linalg.execution import Execution
from petsc_fci.linalg.host import HostMatrix
from petsc_fci.linalg.matrix import ProductCounter
from petsc_fci.routes.recurrences import KrylovEngine
from petsc_fci.routes.route import WorkBudget
from petsc_fci.spectrum.operator import Operator, Scaling

pytestmark = pytest.mark.parallel
OPTIONS = f"{FLAGS} -ksp_rtol 1e-7 -pc_fci_route wave,krylov"

KINDS = {  # The problem, the route that solves it, what else the view must name, and a ceiling on the products.
    "stretched": (lambda: Maxwell.cube(14).problem(), "krylov", "BiCGStab", 900),
    "symmetrised": (lambda: Maxwell.cube(14, "symmetrised").problem(), "krylov", "BiCGStab", 900),
    "uniaxial": (lambda: Maxwell.cube(14, "uniaxial").problem(), "krylov", "COCR", 1500),
    "sponge": (lambda: Maxwell.cube(14, "sponge").problem(), "wave", "sliced CSR", 3000),
    "first order": (lambda: first_order(12), "krylov", "first-order system", 3500),
    "elastic": (lambda: bricks((10, 10, 10), "elastic"), "krylov", "COCR with ILU(0)", 900),
    "plate": (lambda: bricks((12, 10, 10), "plate"), "krylov", "COCR", 5000),
    "duct": (lambda: bricks((90, 6, 5), "impedance"), "wave", "viscous bands", 6000),
    "flow": (lambda: bricks((90, 6, 5), "flow"), "wave", "complex bands", 6000),
}


@pytest.fixture(autouse=True)
def without_yee_grids(monkeypatch):
    """Here they stand for any curl of a curl, as on a mesh."""
    monkeypatch.setattr("petsc_fci.routes.maxwell.find_yee_grid", lambda *_: None)


@pytest.mark.parametrize("kind", KINDS)
def test_kinds(kind):
    build, route, words, ceiling = KINDS[kind]
    matrix, load = build()
    named = solve(matrix, f"{OPTIONS} -pc_fci_route {route}", load)
    assert named.reached(1e-7)
    assert named.route == route
    assert words in named.view
    free = solve(matrix, OPTIONS, load)
    assert free.reached(1e-7)
    assert free.statistics["products"] <= ceiling * WORLD.size


@pytest.mark.parametrize("kind", ["stretched", "plate"])
def test_transposed(kind):
    matrix, load = KINDS[kind][0]()
    result = solve(matrix, f"{OPTIONS} -pc_fci_route krylov", load, transpose=True)
    assert result.reached(1e-7)
    assert result.route == "krylov"


@pytest.mark.parametrize("kind", ["porous", "port"])
def test_losses_are_not_taken_for_a_pml(kind):
    matrix, load = bricks((14, 12, 11), kind)
    ksp = create_ksp(to_petsc(matrix), f"{FLAGS} -ksp_type fgmres -ksp_max_it 1 -pc_fci_route wave")
    ksp.solve(to_vec(ksp.getOperators()[0], load), ksp.getOperators()[0].createVecRight())
    assert "route: wave, because the damping is not diagonal" in view(ksp)
    assert "PML" not in view(ksp)
    assert solve(matrix, OPTIONS, load).reached(1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_units_and_numbering_change_little(seed):
    (matrix, load), rng = Maxwell.cube(10, "uniaxial").problem(), np.random.default_rng(seed)
    load = load[::-1].copy()  # On the first component, whose rows these seeds keep clear of the others' rounding.
    rows, columns = 10.0 ** rng.integers(-6, 7, (2, 3)).repeat(len(load) // 3, axis=1)
    order = np.arange(len(load)).reshape(3, -1).T.ravel()
    clean, changed = solve(matrix, OPTIONS, load), sp.csr_matrix(sp.diags(rows) @ matrix @ sp.diags(columns))
    result = solve(changed[order][:, order], OPTIONS, (rows * load)[order])
    assert result.reached(1e-7)
    assert error_of(columns[order] * result.x, clean.x[order]) < 1e-4


def test_dirichlet_rows_with_full_columns_keep_the_symmetric_method():
    matrix, _ = finite_elements(14, 2, 3, 4, "pml")
    fixed = 1.0 * (np.arange(matrix.shape[0]) < 15)
    result = solve(sp.diags(1 - fixed) @ matrix + sp.diags(fixed), OPTIONS)
    assert result.reached(1e-7)
    assert "COCR" in result.view


def test_the_winner_is_kept_for_the_next_source_and_frequency(capfd):
    matrix, load = bricks((12, 10, 10), "plate")
    mat = to_petsc(matrix)
    ksp, b, x = create_ksp(mat, f"{OPTIONS} -pc_fci_monitor"), to_vec(mat, load), mat.createVecRight()
    ksp.solve(b, x)
    assert "routes left behind: wave (it was slow)" in view(ksp)
    for factor in (1, 1.01):
        mat.scale(factor)
        context = ksp.getPC().getPythonContext()
        before = context.getStatistics()["applications"]
        ksp.solve(b, x)
        assert context.getStatistics()["applications"] - before <= 3
        assert (b - mat * x).norm() <= 1e-7 * b.norm()


def test_a_halted_recurrence_in_single_precision_ends_by_itself():
    mat, f = to_petsc(neumann(16)), noise(256)
    f += 1e-4 - f.mean()  # This much is outside the range, and stands for rounding.
    operator, seen = Operator(HostMatrix(mat, ProductCounter())), []
    scaling = Scaling(np.full(operator.matrix.local_size, 0.25), *np.ones((2, operator.matrix.local_size)))

    def go_on(gain, products):
        seen.append((gain, products))
        return products < 5000

    engine = KrylovEngine(operator, scaling, None, Execution(single=True))
    engine.run(f[slice(*mat.getOwnershipRange())].copy(), WorkBudget(go_on=go_on))
    gain, products = seen[-1]
    assert gain > 8
    assert products < 200


@pytest.mark.parametrize("columns", [2, 7, 16])
def test_a_block_of_sources_on_a_reordered_mesh(columns, monkeypatch):
    monkeypatch.setattr("petsc_fci.linalg.sliced._SHORT", 64)
    monkeypatch.setattr("petsc_fci.spectrum.estimates._SLICED_FROM", 100)
    matrix = finite_elements(12, 2, 2, 3)[0]
    mat, values = to_petsc(matrix), noise(625 * columns).reshape(625, columns)
    ksp, fields = create_ksp(mat, f"{OPTIONS} {TOGETHER}"), to_dense(mat, values)
    assert (petsc_fci.solve_many(ksp, to_dense(mat, values), fields) > 0).all()
    found = np.array([gathered(fields.getColumnVector(k)) for k in range(columns)]).T
    assert error_of(matrix @ found, values) <= 1e-7
    assert "by EPS" in view(ksp)
    assert "one real field" in view(ksp)
    assert ksp.getPC().getPythonContext().getStatistics()["applications"] <= 2 * solve(matrix, OPTIONS).applications
