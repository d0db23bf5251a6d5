"""The direct route, and its place as the floor under the others."""

import sys

import earth
import numpy as np
import pytest
import scipy.sparse as sp
from elements import acoustics, constrained, inlet, solid
from gallery import bricks, finite_differences, finite_differences_pml, finite_elements, to_dense, to_petsc, to_vec
from support import (
    FLAGS,
    IS_REAL,
    TOGETHER,
    WORLD,
    PETSc,
    apply_pc,
    create_ksp,
    error_of,
    gathered,
    held,
    neumann,
    noise,
    refused,
    route_in,
    run,
    scalars,
    shell_of,
    solve,
    statistics,
    view,
)

import petsc_fci
from petsc_fci.linalg.dissection import dissect
from petsc_fci.linalg.factors import FactorMethod, SparseFactors, best_package, has_single_precision
from petsc_fci.linalg.host import HostMatrix
from petsc_fci.linalg.layouts import slab
from petsc_fci.linalg.matrix import ProductCounter

pytestmark = [pytest.mark.real, pytest.mark.parallel]
DIRECT = f"{FLAGS} -pc_fci_route direct -ksp_rtol 1e-10 -ksp_atol 0"
needs_mumps = pytest.mark.skipif(best_package(WORLD) != "mumps", reason="needs MUMPS")

GRID = finite_differences((13, 12))
SIZE = GRID.shape[0]
CUBE = finite_differences((26, 25, 24))
DRIFT = GRID + 0.3 * sp.eye(SIZE, k=1)
CONSTRAINTS = sp.eye(20, SIZE, 3) - sp.eye(20, SIZE, 40)

# Each with whether a scaling makes it symmetric.
MATRICES = {
    "symmetric": (lambda: GRID, True),
    "a PML that is divided through": (lambda: finite_differences_pml((20, 19), symmetric=False, width=4), True),
    "a plate in water": (lambda: bricks((4, 4, 3), "plate")[0], True),
    "Dirichlet columns full": (lambda: constrained(acoustics()[0], inlet(acoustics()[1]), "rows"), True),
    "penalties": (lambda: constrained(solid()[0], inlet(solid()[1]), "penalty"), True),
    "a saddle point": (lambda: sp.bmat([[GRID, CONSTRAINTS.T], [CONSTRAINTS, None]]), True),
    "tiny units": (lambda: 1e-42 * GRID, True),
    "a drift": (lambda: DRIFT, False),
    "no diagonal": (lambda: (2 + 1j) * sp.eye(50, k=1) + sp.eye(50, k=-49), False),
}


def solved(matrix, options=DIRECT, **arguments):
    matrix = held(matrix)
    return solve(matrix, options, scalars(matrix.shape[0]), **arguments)


@needs_mumps
@pytest.mark.splits
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_one_factorisation_solves_either_way(name, transpose):
    build, symmetric = MATRICES[name]
    matrix = held(build())
    b = (matrix.T if transpose else matrix) @ scalars(matrix.shape[0])
    result = solve(matrix, DIRECT, b, transpose)
    assert result.reached(1e-10)
    assert result.route == "direct"
    assert result.applications <= 5
    assert ("LDL^T by mumps" in result.view) == symmetric
    assert result.statistics["factorisations"] == 1


@needs_mumps
def test_single_precision_is_used_where_the_build_has_it():
    result = solved(finite_differences((24, 23, 22)), f"{DIRECT} -ksp_rtol 1e-6")
    assert result.reached(1e-6)
    assert ("in single precision" in result.view) == has_single_precision()


def test_a_real_matrix_and_options_of_its_own():
    options = f"{DIRECT} -pc_fci_precision double -fci_direct_pc_type lu"
    result = solve(GRID.real, options, scalars(SIZE))
    assert result.reached(1e-10)
    assert result.applications == 1
    assert "factorisation: LU" in result.view


@pytest.mark.parametrize("package", ["superlu_dist", "petsc"])
def test_other_packages(package, monkeypatch):
    if not (WORLD.size == 1 if package == "petsc" else PETSc.Sys.hasExternalPackage(package)):
        pytest.skip("this PETSc lacks it")
    for module in ("algebraic.direct", "factorisation"):
        monkeypatch.setattr(f"petsc_fci.routes.{module}.best_package", lambda ranks: package)
        monkeypatch.setattr(f"petsc_fci.routes.{module}.has_single_precision", lambda: False)
    result = solved(GRID)
    assert result.reached(1e-10)
    assert f"LU by {package}" in result.view


@needs_mumps
def test_double_precision_takes_over_where_single_is_not_enough():
    nearly_singular = sp.kronsum(neumann(7), sp.diags(np.geomspace(1e-10, 1e-8, 400)))
    result = solve(nearly_singular, f"{DIRECT} -ksp_rtol 1e-4", scalars(49 * 400))
    assert result.reached(1e-4)
    assert "in double precision" in result.view
    assert result.applications < 30


@pytest.mark.parametrize(
    "build, routes",
    [
        (lambda: finite_differences((7, 6, 5)), ["direct"]),
        # The smaller factors of a coarse space lose less to several ranks.
        (lambda: finite_elements(40, 2, 2, 4)[0], ["direct"] if WORLD.size == 1 else ["direct", "coarse"]),
        (lambda: bricks((300, 3, 3), "impedance")[0], ["direct"]),
        (lambda: CUBE, ["wave"]),
    ],
    ids=["small", "flat", "thin", "a cube"],
)
def test_it_is_taken_at_once_where_it_is_cheapest(build, routes):
    result = solved(build(), FLAGS)
    assert result.reached(1e-5)
    assert result.route in routes
    assert "left behind" not in result.view


def test_it_takes_over_from_an_iteration_that_would_cost_more():
    cube = finite_differences((20, 19, 18))
    hopeless = cube - sp.diags(cube.diagonal() + 1.5 * noise(cube.shape[0]).real - 1e-3j)
    result = solved(hopeless, FLAGS)
    assert result.reached(1e-5)
    assert result.route == "direct"
    assert "a factorisation was cheaper" in result.view
    assert result.statistics["products"] < 10_000


@pytest.mark.parametrize("announced", [True, False])
def test_many_right_hand_sides_repay_it(announced):
    matrix = held(finite_differences((130, 120), width=3))
    mat, values = to_petsc(matrix), scalars(30 * matrix.shape[0]).reshape(-1, 30)
    ksp, fields = create_ksp(mat, FLAGS), to_dense(mat, 0 * values)
    if announced:
        petsc_fci.solve_many(ksp, to_dense(mat, values), fields)
        found = np.array([gathered(fields.getColumnVector(k)) for k in range(30)]).T
        assert error_of(matrix @ found, values) <= 1e-5
    else:
        for column in values.T:
            ksp.solve(to_vec(mat, column), mat.createVecRight())
    assert route_in(view(ksp)) == "direct"
    assert ("left behind" in view(ksp)) != announced


@pytest.mark.parametrize(
    "options", ["-pc_fci_route wave,krylov", "-pc_fci_kernel csr", "-ksp_type preonly -pc_fci_exact false"]
)
def test_it_is_not_taken_against_a_choice_or_as_a_fixed_map(options):
    result = solved(finite_differences((7, 6, 5)), f"{FLAGS} {options}")
    assert result.statistics["factorisations"] == 0


def test_as_a_fixed_map_on_request_it_is_the_inverse():
    matrix = held(DRIFT)
    b = scalars(matrix.shape[0])
    assert error_of(matrix @ apply_pc(to_petsc(matrix), DIRECT, b)[0], b) < 1e-12
    assert error_of(matrix.T @ apply_pc(to_petsc(matrix), DIRECT, b, transpose=True)[0], b) < 1e-12


@needs_mumps
def test_a_lack_of_memory_on_one_rank_rules_it_out(monkeypatch):
    monkeypatch.setattr("petsc_fci.linalg.factors.free_bytes", lambda ranks: -1 if ranks.rank == 0 else 1e12)
    result = solved(finite_differences((5, 5, 4)), FLAGS)
    assert result.reached(1e-5)
    assert result.statistics["factorisations"] == 0
    assert "which is not free" in result.view
    with refused("direct: its factors would need"):
        solved(GRID)


def test_a_limit_on_the_address_space_counts():
    program = """
import resource
from support import WORLD
from petsc_fci.linalg.memory import free_bytes
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**28, resource.RLIM_INFINITY))
print(free_bytes(WORLD) / 2**28)
"""
    if WORLD.size > 1:
        pytest.skip("it starts a process")
    share = float(run(sys.executable, "-c", program, PYTHONPATH="tests:benchmarks:.").stdout.split()[0])
    assert share == pytest.approx(0.8, abs=0.05)  # The rest is left for vectors that are mapped and never touched.


def test_a_singular_matrix_is_solved_only_if_it_is_consistent():
    matrix = neumann(15)
    assert solve(matrix, FLAGS, matrix @ scalars(225)).reached(1e-5)
    assert solve(matrix, DIRECT, scalars(225) + 1).reason < 0


@pytest.mark.parametrize("option", ["-fci_direct_pc_type sor", "-fci_direct_pc_factor_mat_solver_type none"])
def test_an_option_that_is_no_factorisation_is_refused(option):
    with refused(option.split()[0]):
        solved(GRID, f"{DIRECT} {option}")


def test_a_shell_is_refused():
    with refused("direct: it needs the entries"):
        solve(shell_of(held(GRID)), DIRECT, scalars(SIZE * (1 + IS_REAL)))


@pytest.mark.splits
def test_the_prediction_follows_the_shape_and_not_the_numbering():
    def predicted(shape):
        matrix = finite_differences(shape).real
        slabs = np.array_split(np.arange(matrix.shape[0]), WORLD.size)  # A search crosses ranks only so many times.
        order = np.concatenate([np.random.default_rng(0).permutation(slab) for slab in slabs])
        return dissect(HostMatrix(to_petsc(matrix[order][:, order]), ProductCounter()))

    cube, plate, rod = map(predicted, [(16, 16, 16), (64, 64), (256, 4, 4)])
    assert (cube.depth, plate.depth, rod.depth) == (46, 127, 262)
    assert cube.operations > 5 * max(plate.operations, rod.operations)


@needs_mumps
def test_mumps_gets_more_workspace_for_delayed_pivots(monkeypatch):
    attempts = []
    attempt = SparseFactors._factorise_by_mumps
    monkeypatch.setattr(
        SparseFactors, "_factorise_by_mumps", lambda *arguments: attempts.append(1) or attempt(*arguments)
    )
    has_single_precision()
    state, weight = finite_differences((56, 56), 12, width=0) - 0.01j * sp.identity(3136), 0.01 * sp.identity(3136)
    matrix = held(sp.bmat([[weight, state.conj().T], [state, -weight]]))
    attempts.clear()
    result = solve(matrix, f"{FLAGS} -pc_fci_route direct -ksp_rtol 1e-8", scalars(matrix.shape[0]))
    assert result.reached(1e-8)
    assert IS_REAL or WORLD.size > 1 or len(attempts) > result.statistics["factorisations"]


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="needs SuperLU_DIST")
def test_a_package_without_transposed_solves_factorises_the_transpose():
    matrix = sp.csr_matrix(finite_differences((24, 22)))
    matrix.data *= np.random.default_rng(1).uniform(0.8, 1.2, matrix.nnz)
    options = f"{FLAGS} -pc_fci_route direct -fci_direct_pc_factor_mat_solver_type superlu_dist -ksp_rtol 1e-9"
    result = solve(held(matrix), options, scalars(held(matrix).shape[0]), transpose=True)
    assert result.reached(1e-9)
    assert result.statistics["factor_solves"] <= 3


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="needs SuperLU_DIST")
def test_two_factorisations_by_superlu_dist_share_no_communicator():
    """PETSc would free the process grid of the second twice, which corrupts the heap when the program ends."""
    rows = sp.identity(4 * WORLD.size, complex, "csr")[4 * WORLD.rank : 4 * WORLD.rank + 4]
    both = [SparseFactors(WORLD, rows, FactorMethod("superlu_dist"), "own_") for _ in range(2)]
    comms = [each._mat.getComm().tompi4py() for each in both]
    assert comms[0] != comms[1]
    for each in both:
        each.factorise()
        each.solve([values := np.full(4, 2 + 0j)])
        assert values == pytest.approx(2)
    for each in both:
        each.destroy()


@needs_mumps
def test_low_rank_factors_are_not_expected_to_be_smaller_than_they_may_be():
    """At four points a wavelength they are hardly compressed."""
    matrix = sp.csr_matrix(finite_differences((32, 32, 32), ppw=4)).sorted_indices()
    rows = matrix[slab(matrix.shape[0], WORLD.size, WORLD.rank)]
    full, low_rank = (SparseFactors(WORLD, rows, FactorMethod("mumps", low_rank=each), "") for each in (0, 1e-6))
    assert WORLD.sum(low_rank._need) >= 0.95 * WORLD.sum(full._need)
    full.destroy()
    low_rank.destroy()


@pytest.mark.slow
@pytest.mark.skipif(IS_REAL or not has_single_precision(), reason="needs a complex MUMPS in single precision")
def test_most_columns_of_a_survey_need_no_correction():
    shape, count = (34, 34, 34), 64
    mat = to_petsc(earth.acoustic(shape))
    ksp = create_ksp(mat, f"{FLAGS} -ksp_rtol 1e-4 -pc_fci_route direct -pc_fci_precision single {TOGETHER}")
    block = to_dense(mat, earth.shots(shape, count).toarray())
    assert petsc_fci.solve_many(ksp, block, block.duplicate()).min() > 0
    assert statistics(ksp)["factor_solves"] <= 1.6 * count
