"""What the two flags do on matrices that tempt a bad choice. Work is judged by counts, never by the clock."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from catalogue import boundary_integrals, modes, shuffled, tree
from gallery import finite_differences, first_order, to_petsc, to_vec
from maxwell import Maxwell
from support import (
    FLAGS,
    ROOT,
    create_ksp,
    neumann,
    noise,
    prefixed,
    route_in,
    run,
    said,
    set_options,
    solve,
    statistics,
    view,
)

from petsc_fci.linalg.factors import has_single_precision
from petsc_fci.runtime import PETSc, import_slepc

pytestmark = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="the choice is against MUMPS")


def solve_in_turn(ksp, count):
    """Return the worst relative residual of some unrelated sources."""
    mat = ksp.getOperators()[0]
    x = mat.createVecRight()
    residuals = []
    for seed in range(count):
        b = to_vec(mat, noise(mat.getSize()[0], seed))
        ksp.solve(b, x)
        residuals.append((b - mat * x).norm() / b.norm())
    return max(residuals)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tree(12_000),
        lambda: boundary_integrals(300),
        lambda: modes(150, 16),
        lambda: shuffled((finite_differences((70, 80)), noise(5600)), columns=False),
    ],
    ids=["a tree", "a dense matrix", "uncoupled parts", "equations out of order"],
)
def test_little_is_spent_where_a_factorisation_is_cheap(build):
    matrix, load = build()
    result = solve(matrix, f"{FLAGS} -ksp_rtol 1e-8", load)
    assert result.reached(1e-8)
    assert result.statistics["factorisations"] <= 1
    assert result.statistics["products"] < 300


def test_sources_in_turn_on_a_flat_grid_soon_get_one_factorisation():
    ksp = create_ksp(to_petsc(finite_differences((130, 150), width=2)), f"{FLAGS} -ksp_rtol 1e-8")
    assert solve_in_turn(ksp, 4) <= 1e-8
    assert statistics(ksp)["factorisations"] == 1
    assert route_in(view(ksp)) == "direct"


def test_a_term_that_single_precision_loses_is_seen_before_factorising():
    matrix = Maxwell.cube(13, "sponge", wavelength=3e4).matrix()
    result = solve(matrix, f"{FLAGS} -ksp_rtol 1e-6 -pc_fci_route direct")
    assert result.reached(1e-6)
    assert result.statistics["factorisations"] == 1
    assert "in double precision" in result.view


def test_single_precision_holds_for_any_number_of_sources():
    if not has_single_precision():
        pytest.skip("this MUMPS has no single precision")
    options = f"{FLAGS} -ksp_rtol 1e-9 -pc_fci_route direct -pc_fci_precision single"
    ksp = create_ksp(to_petsc(finite_differences((30, 30))), options)
    assert solve_in_turn(ksp, 150) <= 1e-9
    assert statistics(ksp)["factorisations"] == 1
    assert "in single precision" in view(ksp)


def test_shift_and_invert_factorises_once_in_double_precision():
    set_options(f"-st_type sinvert -eps_target 0.11 -eps_nev 4 {prefixed('st_', FLAGS + ' -pc_fci_exact true')}")
    eps = import_slepc().EPS().create()
    eps.setOperators(to_petsc(neumann(90)))
    eps.setFromOptions()
    eps.solve()
    line = 2 - 2 * np.cos(np.pi * np.arange(90) / 90)
    assert np.abs(np.add.outer(line, line) - eps.getEigenvalue(0)).min() < 1e-8
    totals = statistics(eps.getST().getKSP())
    assert totals["factorisations"] == 1
    assert totals["applications"] == totals["factor_solves"]
    assert "in double precision" in view(eps.getST().getKSP())
    eps.destroy()


@pytest.mark.parametrize("reset", [False, True])
def test_a_closed_cavity_does_not_condemn_the_open_domain_after_it(reset):
    shape = (22, 23, 24)
    ksp = create_ksp(to_petsc(finite_differences(shape, ppw=2.9, width=0)), FLAGS)
    assert solve_in_turn(ksp, 1) <= 1e-5
    assert statistics(ksp)["factorisations"] == 1
    if reset:
        ksp.reset()
    ksp.setOperators(to_petsc(finite_differences(shape)))
    assert solve_in_turn(ksp, 1) <= 1e-5
    assert statistics(ksp)["factorisations"] == 1
    assert route_in(view(ksp)) == "wave"


def test_factors_that_the_host_wants_reused_are_given_time():
    ksp = create_ksp(to_petsc(finite_differences((50, 55), ppw=12, width=2)), f"{FLAGS} -ksp_rtol 1e-8")
    solve_in_turn(ksp, 1)
    ksp.getPC().setReusePreconditioner(True)
    ksp.setOperators(to_petsc(finite_differences((50, 55), ppw=11, width=2)))
    assert solve_in_turn(ksp, 1) <= 1e-8
    assert statistics(ksp)["factorisations"] == 1
    assert statistics(ksp)["products"] < 1000


@pytest.mark.parallel
def test_a_singular_matrix_is_given_up_once_double_precision_has_failed(capfd):
    eigenvalue = 2 * (2 - 2 * np.cos(3 * np.pi / 25))
    result = solve(neumann(25) - eigenvalue * sp.identity(625))
    assert result.reason < 0
    assert result.statistics["factorisations"] == 1
    assert result.statistics["products"] < 1000
    assert "singular" in said(capfd)


def test_a_hopeless_iteration_ends_and_says_what_it_has_tried(capfd):
    """The constants are a null vector on both sides, and the load has a part along them."""
    size = 5000
    cycle = sp.eye(size, k=1) + sp.eye(size, k=1 - size)
    matrix = cycle + 0.5 * cycle @ cycle @ cycle - 1.5 * sp.identity(size)
    result = solve(shuffled((matrix, noise(size)), columns=True)[0], f"{FLAGS} -pc_fci_route wave,krylov,factorised")
    assert result.reason < 0
    assert result.statistics["products"] < 100_000
    assert "krylov" in said(capfd)


@pytest.mark.parametrize("build", [lambda: first_order(16), lambda: Maxwell.cube(16, "uniaxial").problem()])
def test_a_staggered_system_is_not_taken_for_edge_elements(build, capfd):
    matrix, load = build()
    result = solve(matrix, FLAGS, load)
    assert result.reached(1e-5)
    assert "setDiscreteGradient" not in result.view + said(capfd)


SMALL_SOLVES = """
import sys
import numpy as np, scipy.sparse as sp
from gallery import finite_differences, finite_elements, to_dense, to_petsc
from support import FLAGS, create_ksp, held, solve
import petsc_fci
grid = finite_differences((12, 12, 12))
for matrix in (grid, sp.diags(np.logspace(0, 6, 12**3)) @ grid, finite_elements(5, 3, 2, 2)[0]):
    for transpose in (False, True):
        assert solve(held(matrix), transpose=transpose).reached(1e-5)
mat = to_petsc(held(grid))
loads = np.eye(mat.getSize()[0], 9)
assert (petsc_fci.solve_many(create_ksp(mat, FLAGS), to_dense(mat, loads), to_dense(mat, 0 * loads)) > 0).all()
needless = [each for each in sys.modules if each.startswith(("numba", "petsc_fci.routes.meshes"))]
assert not needless, needless
"""


@pytest.mark.real
@pytest.mark.launcher
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_small_matrix_needs_neither_numba_nor_another_method(ranks):
    path = f"{ROOT}:{ROOT / 'tests'}:{ROOT / 'benchmarks'}"
    done = run(sys.executable, "-c", SMALL_SOLVES, ranks=ranks, PYTHONPATH=path)
    assert done.returncode == 0, done.stderr
