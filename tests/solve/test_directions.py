"""Sources that share the directions which a route gets wrong."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, finite_elements, to_dense, to_petsc, to_vec
from scipy.sparse.linalg import splu
from support import (
    FLAGS,
    TOGETHER,
    WORLD,
    MultOnly,
    create_ksp,
    error_of,
    gathered,
    noise,
    shell_of,
    solve,
    statistics,
    view,
)

from petsc_fci import solve_many
from petsc_fci.linalg.host import HostMatrix
from petsc_fci.linalg.matrix import ProductCounter
from petsc_fci.solve.directions import SlowDirections
from petsc_fci.solve.iteration import Equation, System, started

pytestmark = pytest.mark.parallel
RTOL = 1e-6
COARSE = f"{FLAGS} -ksp_rtol {RTOL} -pc_fci_route coarse {TOGETHER}"
AFRESH = "-pc_fci_history 0"
SOURCES = 8


@cache
def cavity():
    """Return a ringing room of quadratic elements, some point sources, and their fields by LU."""
    matrix = sp.csr_matrix(finite_elements(40, 2, 2, 6.3, "hard", loss=0.005)[0])
    loads = np.zeros((matrix.shape[0], SOURCES), complex)
    loads[np.random.default_rng(0).choice(len(loads), SOURCES), range(SOURCES)] = 1
    return matrix, loads, splu(matrix.tocsc()).solve(loads)


def in_turn(ksp, mat, loads, fields, transposed=False):
    """Return the applications for each source."""
    x, counts = mat.createVecRight(), []
    for load, field in zip(loads.T, fields.T, strict=True):
        before = statistics(ksp)["applications"]
        (ksp.solveTranspose if transposed else ksp.solve)(to_vec(mat, load), x)
        assert ksp.getConvergedReason() > 0
        assert error_of(gathered(x), field) < 100 * RTOL
        counts.append(statistics(ksp)["applications"] - before)
    return counts


def test_sources_in_turn_learn_from_the_first_and_so_do_their_adjoints():
    matrix, loads, fields = cavity()
    mat = to_petsc(matrix)
    ksp = create_ksp(mat, COARSE)
    first, *_, last = in_turn(ksp, mat, loads[:, :4], fields[:, :4])
    assert last < first / 2
    assert max(in_turn(ksp, mat, loads[:, 4:], fields[:, 4:], transposed=True)) < first / 2
    assert f"{statistics(ksp)['kept_directions']} slow directions" in view(ksp)


def test_the_sources_of_a_batch_learn_from_one_another():
    matrix, loads, fields = cavity()
    mat = to_petsc(matrix)
    cycles = []
    for options in ("", AFRESH):
        ksp, block = create_ksp(mat, f"{COARSE} {options}"), to_dense(mat, loads)
        solutions = block.duplicate()
        assert solve_many(ksp, block, solutions).min() > 0
        assert error_of(np.concatenate(WORLD.gather(solutions.getDenseArray())), fields) < 100 * RTOL
        cycles.append(statistics(ksp)["coarse_solves"])
    assert cycles[0] < cycles[1] / 2
    assert not statistics(ksp)["kept_directions"]


def test_a_restart_forgets_nothing_that_matters():
    matrix, loads, fields = cavity()
    whole, restarted = (solve(matrix, f"{COARSE} {each}", loads[:, 0]) for each in ("", "-pc_fci_restart 8"))
    assert error_of(restarted.x, fields[:, 0]) < 100 * RTOL
    assert restarted.applications < 1.5 * whole.applications


def test_an_open_domain_keeps_none():
    mat = to_petsc(finite_differences((18, 17, 16), width=5))
    ksp, block = create_ksp(mat, f"{FLAGS} -pc_fci_route wave"), to_dense(mat, noise(4 * 4896).reshape(-1, 4))
    assert solve_many(ksp, block, block.duplicate()).min() > 0
    assert not statistics(ksp)["kept_directions"]


@pytest.mark.parametrize("is_announced", [True, False], ids=["assembled", "shell"])
def test_those_of_another_matrix_are_forgotten(is_announced):
    matrix, loads, fields = cavity()
    pmat = to_petsc(matrix)
    mat = pmat if is_announced else shell_of(matrix, MultOnly)
    ksp = create_ksp(mat, COARSE, pmat)
    first, _ = in_turn(ksp, mat, loads[:, :2], fields[:, :2])
    (mat if is_announced else mat.getPythonContext().mat).scale(-2)
    later = in_turn(ksp, mat, loads[:, 2:5], fields[:, 2:5] / -2)
    assert max(later) < 1.5 * first
    assert later[-1] < first / 2


def test_they_take_only_the_memory_that_the_basis_leaves(monkeypatch):
    matrix, loads, _ = cavity()
    vectors = 60
    room = vectors * 16 * WORLD.max(to_petsc(matrix).getLocalSize()[0])
    monkeypatch.setattr("petsc_fci.solve.solver.room_for", lambda *_: room)
    result = solve(matrix, COARSE, loads[:, 0])
    assert result.reached(RTOL)
    assert 0 < result.statistics["kept_directions"] < vectors / 3


@pytest.mark.parametrize("seed", range(3))
def test_a_correction_gains_the_least_squares_fit_of_the_directions(seed):
    size, count = 60, 7
    dense = noise(size * size, seed).reshape(size, size)
    directions = noise(count * size, seed + 10).reshape(count, size)
    directions[-1] = directions[0] - 2 * directions[1]
    f, y = noise(size, seed + 20), noise(size, seed + 30)
    matrix = HostMatrix(to_petsc(sp.csr_matrix(dense)), ProductCounter())
    own = slice(matrix.first, matrix.first + matrix.local_size)
    equation = Equation(matrix)
    [iteration] = started(equation, [System(f[own].copy(), y[own].copy(), target=np.inf)])

    kept = SlowDirections()
    kept.make_room(count)
    for direction in directions:
        iteration.slow_direction = direction[own].copy()
        kept.note(0, [iteration])
    kept.share(equation, [iteration])
    improved = y[own].copy()
    kept.improve(equation, [f[own]], [improved])
    assert len(kept) == count - 1
    expected = y + directions.T @ np.linalg.lstsq(dense @ directions.T, f - dense @ y, rcond=1e-10)[0]
    assert error_of(np.concatenate(WORLD.gather(improved)), expected) < 1e-4
