"""Loops around one KSP: starts from earlier solutions, factors that are kept, and that neither does harm."""

import numpy as np
import pytest
import scipy.sparse as sp
from elements import acoustics, constrained, inlet
from gallery import finite_differences, finite_elements, to_dense, to_petsc, to_vec
from scipy.sparse.linalg import spsolve
from support import (
    FLAGS,
    IS_REAL,
    TOGETHER,
    WORLD,
    BothWays,
    PETSc,
    create_ksp,
    error_of,
    gathered,
    held,
    neumann,
    noise,
    refused,
    route_in,
    scalars,
    shell_of,
    statistics,
    view,
)

import petsc_fci
from petsc_fci.linalg.basis import Span
from petsc_fci.linalg.factors import SparseFactors, best_package
from petsc_fci.linalg.matrix import ProductCounter, StoredMatrix
from petsc_fci.routes.meshes import found_spaces
from petsc_fci.solve.earlier import oversolve
from petsc_fci.solve.iteration import End, Progress, Result, System
from petsc_fci.solve.recycler import Renewal

pytestmark = [pytest.mark.parallel, pytest.mark.real]
needs_factors = pytest.mark.skipif(best_package(WORLD) is None, reason="no factorisation on several ranks")

RTOL = 1e-6
OPTIONS = f"{FLAGS} -ksp_rtol {RTOL}"
WAVE = f"{OPTIONS} -pc_fci_route wave"
GRID = finite_differences((30, 26), width=5)
SIZE = GRID.shape[0]
IDENTITY = sp.identity(SIZE)
LOAD = scalars(held(GRID).shape[0])


def held_vector(values):
    return np.r_[values.real, values.imag] if IS_REAL else values


def sweep(count, step=0.002, matrix=GRID):
    return [held(matrix - step * k * IDENTITY) for k in range(count)]


def run(matrices, options, loads=None, in_place=True, transposed=(False,), prepare=None):
    """Solve each system in some directions, check its residual, and return the KSP."""
    mat = to_petsc(matrices[0])
    ksp = create_ksp(mat, options)
    if prepare:
        prepare(ksp)
    x = mat.createVecRight()
    for k, matrix in enumerate(matrices):
        if k and matrix is not matrices[k - 1]:
            new = to_petsc(matrix)
            new.copy(mat) if in_place else ksp.setOperators(new)
            new.destroy()
        load = LOAD if loads is None else loads[k]
        for direction in transposed:
            (ksp.solveTranspose if direction else ksp.solve)(to_vec(mat, load), x)
            assert ksp.getConvergedReason() > 0
            assert error_of((matrix.T if direction else matrix) @ gathered(x), load) <= 1.001 * RTOL
    return ksp


def work(ksp):
    return statistics(ksp)["products"] + statistics(ksp)["setup_products"]


@pytest.mark.splits
@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("outer", ["", "-ksp_type preonly -pc_fci_exact", "-ksp_initial_guess_nonzero -ksp_type bcgs"])
def test_most_frequencies_need_no_solve_and_no_set_up(outer, in_place):
    ksp = run(sweep(30), f"{WAVE} {outer}", in_place=in_place)
    found = statistics(ksp)
    assert found["fitted_solves"] >= 12
    assert found["setups"] == 30 - found["fitted_solves"]
    assert f"and {found['fitted_solves']} solves altogether" in view(ksp)
    assert route_in(view(ksp)) == "wave"


def test_it_saves_work_and_can_be_turned_off_or_bounded():
    matrices = sweep(30)
    off, bounded, usual = (run(matrices, f"{WAVE} {more}") for more in ("-pc_fci_history 0", "-pc_fci_history 5", ""))
    assert statistics(off)["kept_solutions"] == statistics(off)["fitted_digits"] == 0
    assert 0 < statistics(bounded)["kept_solutions"] <= 5 < statistics(usual)["kept_solutions"]
    assert work(usual) < 0.5 * work(off)
    assert work(bounded) < work(off)
    with refused("-pc_fci_history"):
        run(matrices, f"{WAVE} -pc_fci_history -1")


def test_a_single_solve_keeps_nothing():
    assert statistics(run(sweep(1), WAVE))["kept_solutions"] == 0


def angles(count):
    along = np.indices((30, 26)).reshape(2, -1).T
    waves = [np.exp(0.6j * along @ [np.cos(angle), np.sin(angle)]) for angle in 0.01 * np.arange(count)]
    return [held_vector(wave) for wave in waves]


def test_a_sweep_of_angles():
    found = statistics(run(sweep(1) * 30, WAVE, angles(30)))
    assert found["setups"] == 1
    assert found["fitted_solves"] >= 12


def test_batches_start_from_earlier_batches():
    matrix, loads = held(GRID), np.transpose(angles(64))
    mat = to_petsc(matrix)
    ksp, fields = create_ksp(mat, f"{OPTIONS} -pc_fci_kernel csr {TOGETHER}"), to_dense(mat, 0 * loads)
    assert (petsc_fci.solve_many(ksp, to_dense(mat, loads), fields) > 0).all()
    for k in range(64):
        assert error_of(matrix @ gathered(fields.getColumnVector(k)), loads[:, k]) <= 1.001 * RTOL
    assert statistics(ksp)["fitted_digits"] > 32


def test_each_direction_has_a_basis_of_its_own():
    skewed = sp.diags(np.linspace(1, 1.4, SIZE)) @ GRID
    found = statistics(run(sweep(25, matrix=skewed), WAVE, transposed=(False, True)))
    assert found["fitted_solves"] >= 20


@pytest.mark.parametrize("route", ["wave", pytest.param("direct", marks=needs_factors)])
@pytest.mark.parametrize("what", ["sources", "matrices"])
def test_unrelated_systems_cost_hardly_more(route, what):
    generator = np.random.default_rng(1)
    matrices = sweep(1) * 30
    if what == "matrices":
        matrices = [held(GRID - sp.diags(generator.uniform(-0.6, 0.6) + generator.random(SIZE))) for _ in range(30)]
    loads = [scalars(len(LOAD), seed) for seed in range(30)]
    options = f"{OPTIONS} -pc_fci_route {route}"
    on, off = (statistics(run(matrices, f"{options} {more}", loads)) for more in ("", "-pc_fci_history 0"))
    assert on["kept_solutions"] < 15
    assert on["kept_setups"] <= 3
    assert on["applications"] <= off["applications"] + 12
    assert on["products"] <= 1.03 * off["products"] + 60


def test_the_basis_takes_only_free_memory(monkeypatch):
    pair = 32 * WORLD.max(len(range(*to_petsc(held(GRID)).getOwnershipRange())) * SIZE / len(LOAD))
    for free, most in ((0, 0), (17 * pair, 4)):
        own = free if WORLD.rank == 0 else 1e12
        monkeypatch.setattr("petsc_fci.solve.earlier.room_for", lambda ranks, wanted, own=own: ranks.min(own))
        assert most - 1 <= statistics(run(sweep(12), WAVE))["kept_solutions"] <= most


def test_a_shell_that_changes_unannounced_is_seen():
    matrices = sweep(20)
    shell = shell_of(matrices[0], BothWays)
    ksp, x = create_ksp(shell, OPTIONS, to_petsc(matrices[0])), shell.createVecRight()
    for matrix in matrices:
        shell.getPythonContext().mat = to_petsc(matrix)
        ksp.solve(to_vec(shell, LOAD), x)
        assert error_of(matrix @ gathered(x), LOAD) <= 1.001 * RTOL
    assert statistics(ksp)["fitted_solves"] >= 5


def test_a_fit_does_not_hide_behind_new_penalty_rows():
    """The earlier solutions meet the penalty rows, beside which no other equation shows in the residual."""
    fixed = np.arange(26)
    load = np.where(np.arange(SIZE) < 26, 1.0, 0)
    soft = [constrained(GRID - shift * IDENTITY, fixed, "rows") for shift in (0, 0.002, 0.004, 0.006)]
    hard = constrained(GRID - 0.3 * IDENTITY, fixed, "rows") + sp.diags(1e14 * load)
    as_held = held_vector(load + 0j)
    ksp = run([held(matrix) for matrix in soft], OPTIONS, [as_held] * 4)
    mat = to_petsc(held(hard))
    x = mat.createVecRight()
    ksp.setOperators(mat)
    ksp.solve(to_vec(mat, 1e14 * as_held), x)
    assert error_of(gathered(x), spsolve(held(hard).tocsc(), 1e14 * as_held)) < 1e-3


def test_a_bad_matrix_in_a_sweep_is_refused_and_the_sweep_goes_on():
    matrices = sweep(12)
    ksp = run(matrices[:-1], WAVE)
    mat = ksp.getOperators()[0]
    b, x = to_vec(mat, LOAD), mat.createVecRight()
    ksp.setOperators(to_petsc(matrices[0] * np.nan))
    with refused("NaN"):
        ksp.solve(b, x)
    ksp.setOperators(to_petsc(matrices[-1]))
    ksp.solve(b, x)
    assert error_of(matrices[-1] @ gathered(x), LOAD) <= 1.001 * RTOL


def test_monitors_see_a_solve_end_at_its_tolerance():
    seen = []

    def watch(ksp):
        ksp.setMonitor(lambda _, its, norm: seen.append((its, norm / np.linalg.norm(LOAD))))

    run(sweep(15), f"{WAVE} -ksp_max_it 10", prepare=watch)
    is_last = [after == 0 for after, _ in seen[1:]] + [True]
    assert [norm <= RTOL for _, norm in seen] == is_last
    assert min(norm for _, norm in seen) < 0.02 * RTOL


def test_a_null_space_stays_out_of_the_fits():
    load = scalars(196).real - scalars(196).real.mean()
    ksp = create_ksp(to_petsc(neumann(14)), f"{OPTIONS} -pc_fci_layout plain")
    constants = PETSc.NullSpace().create(constant=True)
    for k in range(10):
        matrix = neumann(14) + 0.01 * k * neumann(14) @ neumann(14)
        mat = to_petsc(matrix)
        mat.setNullSpace(constants)
        mat.setTransposeNullSpace(constants)
        ksp.setOperators(mat)
        x = mat.createVecRight()
        ksp.solve(to_vec(mat, load + 1), x)
        assert error_of(matrix @ gathered(x), load) <= 2 * RTOL
        assert abs(x.sum()) < 1e-8
    assert statistics(ksp)["fitted_digits"] > 10


@needs_factors
@pytest.mark.parametrize("route", ["wave", "direct"])
def test_a_fixed_map_is_that_of_the_latest_matrix(route):
    matrices, options = sweep(12), f"{OPTIONS} -pc_fci_route {route}"
    images = []
    for ksp in (run(matrices, options), create_ksp(to_petsc(matrices[-1]), options)):
        y = ksp.getOperators()[0].createVecRight()
        ksp.getPC().apply(to_vec(ksp.getOperators()[0], LOAD), y)
        images.append(gathered(y))
    assert error_of(*images) < 1e-10


def ducts(wavenumbers, how="rows"):
    matrices = []
    for wavenumber in wavenumbers:
        matrix, basis = acoustics((7, 4, 4), wavenumber)
        matrices.append(held(constrained(matrix, inlet(basis), how)))
    return matrices


@needs_factors
@pytest.mark.splits
@pytest.mark.parametrize("in_place", [True, False])
def test_factors_are_kept_while_they_pay(in_place):
    matrices = ducts([*np.linspace(5, 5.02, 6), 25, 25.001], "kept")
    loads = [scalars(matrices[0].shape[0], seed) for seed in range(8)]
    options = f"{OPTIONS} -pc_fci_route direct"
    ksp = run(matrices[:6], options, loads, in_place, transposed=(False,))
    assert statistics(ksp)["factorisations"] <= 2
    assert "set up for an earlier matrix" in view(ksp)
    found = statistics(run(matrices, options, loads, in_place, transposed=(False, True)))
    assert found["setups"] == 8
    assert found["factorisations"] == 8 - found["kept_setups"] > 1
    assert statistics(run(matrices, f"{options} -pc_fci_history 0", loads, in_place))["factorisations"] == 8


@needs_factors
@pytest.mark.parametrize("in_place", [True, False])
def test_a_kept_coarse_space_may_grow_slow_before_any_factorisation_has_been_analysed(in_place):
    """The duct is too large to be factorised at once, and each matrix makes the first one's cycles slower."""
    matrices = [held(acoustics((9, 8, 8), wavenumber)[0]) for wavenumber in np.linspace(8, 9, 8)]
    loads = [scalars(matrices[0].shape[0], seed) for seed in range(8)]
    assert statistics(run(matrices, OPTIONS, loads, in_place))["setups"] == 8


@needs_factors
@pytest.mark.parametrize("route", ["direct", "coarse"])
def test_what_depends_on_the_pattern_is_done_once(route, monkeypatch):
    calls = []
    for owner, name in ((SparseFactors, "__init__"), (found_spaces, "vertex_space")):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=original, name=name: calls.append((name, a[-1])) or f(*a))
    matrices = [held(acoustics((7, 4, 4), wavenumber)[0]) for wavenumber in (4, 5, 6)]
    options = f"{OPTIONS} -pc_fci_route {route} -pc_fci_history 0"
    ksp = run(matrices, options, [scalars(matrices[0].shape[0])] * 3)
    names = [name for name, last in calls if name == "vertex_space" or last != "fci_probe_"]
    assert statistics(ksp)["factorisations"] == 3
    assert route_in(view(ksp)) == route
    assert names == ["vertex_space", "__init__"][route == "direct" :]


@needs_factors
@pytest.mark.parametrize("history", ["", "-pc_fci_history 0"])
def test_the_pattern_may_change_in_a_sweep(history):
    order = np.random.default_rng(0).permutation(SIZE)
    matrices = sweep(4) + sweep(3, matrix=GRID[order][:, order]) + sweep(3)
    ksp = run(matrices, f"{OPTIONS} -pc_fci_route direct {history}", in_place=False)
    assert statistics(ksp)["factorisations"] >= 3


@pytest.mark.splits
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("count", [2, 8, 11])
def test_block_products(count, transposed):
    matrix = sp.csr_matrix(sp.random(53, 53, 0.2, random_state=count) * (1 + 2j) + sp.identity(53))
    ranges = 53 * np.arange(WORLD.size + 1) ** 2 // WORLD.size**2
    own = slice(*ranges[WORLD.rank : WORLD.rank + 2])
    stored = StoredMatrix.from_csr(WORLD, ranges, ProductCounter(), matrix[own])
    stored.multiplies_blocks = True
    xs = noise(53 * count).reshape(count, 53)
    ys = np.empty_like(xs[:, own].copy())
    stored.mult_block(xs[:, own].copy(), ys, transposed)
    assert np.allclose(ys, (xs @ (matrix if transposed else matrix.T))[:, own])
    assert stored.counter.products == count


@pytest.mark.parametrize("seed", range(4))
def test_a_span_holds_its_latest_vectors_and_fits_by_least_squares(seed):
    own = slice(WORLD.rank, None, WORLD.size)
    vectors = noise(40 * 15, seed).reshape(15, 40)
    span = Span(WORLD, len(vectors[0, own]), capacity=8)
    for count, vector in enumerate(vectors, 1):
        span.add(vector[own].copy())
        if len(span) < 8:
            span.add(2 * vector[own])  # It is not new.
        diagonal = noise(40, count // 3) * np.logspace(0, 3, 40)
        span.map_by(lambda xs, ys, diagonal=diagonal: np.multiply(xs, diagonal[own], out=ys))
        latest = vectors[count - len(span) : count].T
        b = noise(40, 99)
        expected = latest @ np.linalg.lstsq(diagonal[:, None] * latest, b, rcond=None)[0]
        assert min(count, 7) <= len(span) <= 8
        assert np.allclose(span.fit(b[own].copy()), expected[own], atol=1e-10)


def test_a_set_up_is_renewed_once_a_solve_is_dearer_than_the_average():
    renewal = Renewal()
    renewal.record_fresh(1, 100, setup=3000)
    due = []
    for work in (200, 400, 600, 800):
        renewal.next_matrix()
        renewal.record_outdated(1, work, finished=True)
        due.append(renewal.is_due)
    assert due == [False, False, False, True]


def test_an_oversolve_is_stopped_by_its_work_and_not_by_its_products():
    system = System(np.ones(1), np.zeros(1), target=1.0)
    stops = []

    def iterate(systems, monitor):
        if systems[0].guess:
            return Result(End.CONVERGED, [], 0, [], [])
        stops.append(next(k for k in range(1000) if not monitor(Progress(norm=0.5, products=10 * k, work=k))))
        return Result(End.STOPPED, [], stops[0], [], [])

    assert oversolve(iterate, [system], lambda progress: True, depth=100, patience=50).end is End.CONVERGED
    assert stops == [50]


@needs_factors
def test_kept_factors_do_not_keep_the_old_matrix():
    first, *others = (to_petsc(matrix) for matrix in ducts(np.linspace(5, 5.01, 3), "penalty"))
    ksp, x = create_ksp(first, f"{OPTIONS} -pc_fci_route direct"), first.createVecRight()
    for seed, mat in enumerate([first, *others]):
        ksp.setOperators(mat)
        ksp.solve(to_vec(mat, scalars(mat.getSize()[0], seed)), x)
        assert ksp.getConvergedReason() > 0
    assert statistics(ksp)["kept_setups"] >= 1
    assert first.getRefCount() == 1


@pytest.mark.parallel
@pytest.mark.parametrize("promised", [0, 500])
def test_a_host_that_promises_many_solves_gets_factors_at_once_for_each_matrix(promised):
    mat = to_petsc(held(finite_elements(12, 3, 2, 3)[0]))
    ksp, x = create_ksp(mat, OPTIONS), mat.createVecRight()
    ksp.getPC().getPythonContext().setSolves(promised)
    for seed in range(2):
        mat.shift(0.01 * seed)
        ksp.solve(to_vec(mat, scalars(mat.getSize()[0], seed)), x)
        assert ksp.getConvergedReason() > 0
        assert statistics(ksp)["factorisations"] == (seed + 1) * bool(promised)
        assert "left behind" not in view(ksp)
