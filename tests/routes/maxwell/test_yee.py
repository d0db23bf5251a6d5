"""Maxwell's equations on a Yee grid: what is found in the matrix, and FDTD on it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import to_petsc, to_vec
from maxwell import Axis, Maxwell, ball, uniform, waveguide, wrapped
from support import (
    FLAGS,
    WORLD,
    PETSc,
    all_but_the_first,
    apply_pc,
    create_ksp,
    error_of,
    held,
    noise,
    on_matrix_of,
    processes,
    solve,
    view,
)

from petsc_fci.linalg.execution import Execution
from petsc_fci.linalg.host import HostMatrix
from petsc_fci.linalg.matrix import ProductCounter
from petsc_fci.polynomials import fdtd_coefficients
from petsc_fci.routes.maxwell.fdtd import YeeWave
from petsc_fci.routes.maxwell.grid import find_yee_grid

pytestmark = pytest.mark.parallel
OPTIONS = f"{FLAGS} -ksp_rtol 1e-7 -pc_fci_route wave"

OPEN = Axis(13, 4)
BOX = [Axis(14, 4), OPEN, Axis(12, 4)]


def with_ends(*ends):
    return [replace(axis, ends=each) for axis, each in zip(BOX, ends, strict=True)]


def lattice(first, second, ends="forward"):
    return [Axis(5, 0, ends, first), Axis(20, 6), Axis(6, 0, ends, second)]


def sheet(component, at):
    return (at[0] == 0.5) & (component != 0)


def block(component, at):
    return np.max([np.abs(each - 0.55) for each in at], axis=0) < 0.1


KINDS = {  # The problem, and what the view must say of it.
    "stretched": (Maxwell(BOX), "Yee grid 12 x 13 x 14"),
    "symmetrised": (Maxwell(BOX, "symmetrised"), "filtered PML"),
    "uniaxial": (Maxwell(BOX, "uniaxial"), "filtered PML"),
    "sponge": (Maxwell(BOX, "sponge"), "one real field"),
    "metal": (Maxwell(BOX, eps=ball(-12 + 1.2j), wavelength=30), "one real field"),
    "graded": (Maxwell([Axis(14, 4, grading=0.5), Axis(13, 4, size=0.7), Axis(12, 4, grading=0.3)]), "PML, one real"),
    "kept walls": (Maxwell(with_ends("kept", "kept", "kept"), "uniaxial"), "Yee grid 13 x 14 x 15"),
    "open ends": (Maxwell(with_ends("backward", "kept", "forward")), "filtered PML"),
    "whole vectors": (Maxwell([OPEN, OPEN, Axis(16, 4, "forward")]), "Yee grid 16 x"),
    "wrapped": (wrapped(12), "periodic, filtered PML"),
    "antiperiodic": (Maxwell(lattice(1, -1), eps=ball(2)), "periodic, filtered PML, one real field"),
    "Bloch": (Maxwell(lattice(np.exp(0.5j), np.exp(-0.7j)), eps=ball(2)), "periodic, filtered PML;"),
    "Bloch backward": (Maxwell(lattice(np.exp(0.5j), 1, "backward"), "uniaxial"), "periodic, filtered PML;"),
    "anisotropic": (Maxwell(BOX, eps=ball([2, 3, 1.5 + 0.2j]), mu=uniform(1.2)), "PML, one real"),
    "magnetic": (Maxwell(BOX, mu=ball([2, 0.5, 1.5])), "varying mu"),
    "lossy magnetic": (Maxwell(BOX, "uniaxial", mu=ball(2 + 1j, 0.2)), "varying mu"),
    "conductor": (Maxwell(BOX, conductor=block), "filtered PML"),
    "two halves": (Maxwell(BOX, conductor=sheet), "filtered PML"),
}


def by_fdtd(matrix, b=None, options="", transpose=False, most=8):
    """Solve, and require that FDTD did it in few applications, as only a faithful model of the matrix can."""
    result = solve(matrix, f"{OPTIONS} {options}", b, transpose)
    assert result.reached(1e-7)
    assert result.route == "wave"
    assert "FDTD" in result.view
    assert result.applications <= most
    assert "left behind" not in result.view
    return result


def host(matrix):
    return HostMatrix(to_petsc(matrix), ProductCounter())


def grid_of(matrix):
    return find_yee_grid(host(matrix), np.ones(1, complex), True)


@pytest.mark.splits
@pytest.mark.parametrize("kind", KINDS)
def test_kinds(kind):
    problem, words = KINDS[kind]
    assert words in by_fdtd(problem.matrix()).view


def test_double_precision_is_honoured():
    assert "precision: double" in by_fdtd(Maxwell(BOX).matrix(), options="-pc_fci_precision double").view


def test_a_route_that_is_built_again_finds_the_grid_again():
    mat = to_petsc(Maxwell(BOX).matrix())
    ksp, b, x = create_ksp(mat, OPTIONS), to_vec(mat, noise(mat.getSize()[0])), mat.createVecRight()
    for solver, product in ((ksp.solve, mat.mult), (ksp.solveTranspose, mat.multTranspose)):
        solver(b, x)
        product(x, image := b.duplicate())
        assert (b - image).norm() <= 1e-7 * b.norm()
        assert "FDTD" in view(ksp)


@pytest.mark.parametrize("kind", ["Bloch", "stretched", "kept walls", "magnetic"])
def test_transposes(kind):
    matrix = KINDS[kind][0].matrix()
    by_fdtd(sp.diags(1 + np.arange(matrix.shape[0]) % 3.0) @ matrix, transpose=True)


@pytest.mark.splits
@pytest.mark.parametrize("seed", range(12))
def test_any_numbering_scaling_and_time_convention(seed):
    rng = np.random.default_rng(seed)
    ends = rng.choice(["removed", "kept", "forward", "backward"], 3)
    phases = [rng.choice([0, 1, 1j]) * each.endswith("ward") for each in ends]
    axes = [Axis(rng.integers(9, 13), 3, each, phase) for each, phase in zip(ends, phases, strict=True)]
    problem = Maxwell(axes, rng.choice(["stretched", "uniaxial"]), mu=ball(rng.choice([1, 2])))
    order = problem.order(seed % 2 == 0, rng.permutation(3), rng.permutation(3))
    rows, columns = np.exp(noise(len(order), seed)), np.exp(noise(len(order), seed + 100))
    matrix = sp.csr_matrix(sp.diags(1e9 * rows) @ problem.matrix() @ sp.diags(columns))[order][:, order]
    by_fdtd(matrix.conj() if seed % 3 == 0 else matrix, most=12)


@pytest.mark.parametrize("form", ["stretched", "symmetrised", "uniaxial"])
def test_the_medium_is_recovered(form):
    axes = [Axis(14, 4, size=0.5), OPEN, Axis(12, 3, size=2)]
    problem = Maxwell(axes, form, eps=ball(3 + 1j))
    matrix = host(problem.matrix())
    grid = find_yee_grid(matrix, np.ones(1, complex), True)
    own = slice(matrix.first, matrix.first + matrix.local_size)
    assert np.array_equal(grid.points[:, :3], problem.points()[2::-1].T[own])
    assert grid.weights is None

    unit = grid.grid.stretching[1, OPEN.cells]  # The matrix does not know its unit of length.
    for axis, lengths in zip(axes[::-1], grid.grid.stretching / unit, strict=True):
        positions = np.arange(1, 2 * axis.cells)
        assert np.allclose(lengths[positions], axis.lengths(positions, 2 * np.pi / 15, True), rtol=1e-3)
    eps = grid.terms.mass * unit**2 / (2 * np.pi / 15) ** 2
    assert np.minimum(np.abs(eps - 1), np.abs(eps - 3 - 1j)).max() < 1e-2


@pytest.mark.parametrize("kind, threads", [("lossy magnetic", 2), ("Bloch", 1), ("metal", 1)])
def test_steps_in_passes_equal_steps_one_by_one(kind, threads, monkeypatch):
    problem = KINDS[kind][0]
    matrix = host(replace(problem, axes=[replace(problem.axes[0], cells=22 * WORLD.size), *problem.axes[1:]]).matrix())
    grid = find_yee_grid(matrix, np.ones(1, complex), True)
    fields = []
    for steps in (1, 3):
        monkeypatch.setattr("petsc_fci.linalg.patch.STEPS_A_PASS", steps)
        monkeypatch.setattr("petsc_fci.linalg.patch.WAVEFRONT_BYTES", 0)
        monkeypatch.setattr("petsc_fci.linalg.cells._cells_a_layer", lambda *_: (1, 1, 1))
        engine = YeeWave(matrix, grid, 0.2, Execution(single=True, threads=threads if steps > 1 else 1))
        assert f"{steps} steps a pass" in engine.name
        fields.append(noise(matrix.local_size, WORLD.rank))
        engine.run(fdtd_coefficients.current(0.2, 130, 1), fields[-1:])
    assert engine.threads == threads
    assert error_of(*fields) < 1e-4


@pytest.mark.parametrize("kind", ["magnetic", "metal", "graded"])
def test_the_steady_state_is_the_solution(kind):
    matrix, load = KINDS[kind][0].problem()
    distributed = host(matrix)
    grid = find_yee_grid(distributed, np.ones(1, complex), True)
    y = load[distributed.first :][: distributed.local_size].copy()
    YeeWave(distributed, grid, 0.15, Execution(single=True)).run(fdtd_coefficients.current(0.15, 3000, 1), [y])
    assert error_of(matrix @ np.concatenate(WORLD.gather(y)), load) < 1e-4


@pytest.mark.parametrize("length", [0.1, 1, 2.5, 20])
def test_a_drive_of_any_length_leaves_only_the_steady_charge(length):
    assert fdtd_coefficients.current(0.3, 200, length).sum() == pytest.approx(-1 / (2 - 2 * np.cos(0.3)))


def test_steps_grow_no_faster_than_the_cells():
    cubes = (Maxwell([Axis(n, 6)] * 3, wavelength=8, eps=uniform(1)) for n in (18, 36))
    small, large = (by_fdtd(*cube.problem()).statistics["products"] for cube in cubes)
    assert large <= 2 * small


def test_dirichlet_rows_may_keep_their_columns_or_be_penalties():
    problem = Maxwell(BOX, conductor=block)
    whole, fixed = Maxwell(BOX).matrix(), 1.0 * problem.fixed()
    by_fdtd(sp.diags(1 - fixed) @ whole + sp.diags(fixed), most=10)
    by_fdtd(whole + sp.diags(1e30 * fixed), problem.dipole())


@pytest.mark.splits
def test_a_rank_may_have_no_rows():
    problem = Maxwell(BOX, mu=ball(2), conductor=sheet)
    matrix = problem.matrix()
    by_fdtd(to_petsc(matrix, local=all_but_the_first(matrix.shape[0])))


def test_a_resonant_guide_stays_with_fdtd():
    by_fdtd(*waveguide(16).problem(), most=40)


@pytest.mark.real
def test_real_blocks():
    matrix = held(Maxwell(BOX).matrix())
    assert "Yee grid" in by_fdtd(matrix, noise(matrix.shape[0]).real).view


def spoilt(kind):
    matrix = Maxwell(BOX).matrix()
    size = matrix.shape[0]
    if kind == "one entry":
        matrix.data[matrix.indptr[size // 2]] *= 1.01
    elif kind == "one more entry":
        matrix += sp.csr_matrix(([0.1], ([size // 2 + 5], [7])), matrix.shape)
    elif kind == "every entry":
        matrix.data *= 1 + 0.01 * noise(matrix.nnz)
    else:
        order = np.random.default_rng(0).permutation(size)
        matrix = matrix[order][:, order]
    return matrix


@pytest.mark.parametrize("kind", ["one entry", "one more entry", "every entry", "shuffled"])
def test_what_does_not_fit_is_declined(kind):
    assert grid_of(spoilt(kind)) is None
    result = solve(spoilt(kind), f"{OPTIONS},krylov", Maxwell(BOX).dipole())
    assert result.reached(1e-7)
    assert result.route == "krylov"


@pytest.mark.parametrize("eps", [-5, 1e-8 + 3j])
def test_without_waves_there_is_no_fdtd(eps):
    result = solve(Maxwell([Axis(9)] * 3, eps=uniform(eps)).matrix(), OPTIONS)
    assert result.reached(1e-7)
    assert "FDTD" not in result.view


def test_a_negative_mu_is_left_to_another_route():
    matrix, load = Maxwell(BOX, mu=ball(-3 + 0.3j, 0.25)).problem()
    result = solve(matrix, f"{OPTIONS},krylov", load)
    assert result.reached(1e-7)
    assert result.route == "krylov"
    assert "wave with FDTD (it was slow)" in result.view


def test_a_fixed_map_keeps_to_a_linear_route():
    mat = to_petsc(Maxwell(BOX, "sponge").matrix())
    f = noise(mat.getSize()[0])
    y, turned, text = apply_pc(mat, f"{FLAGS} -ksp_type preonly", f, 1j * f)
    assert error_of(turned, 1j * y) < 1e-10
    assert "route: wave" in text
    assert "FDTD" not in text


@pytest.mark.splits
@pytest.mark.parametrize("cut", range(3))
def test_boxes_of_a_dmda(cut):
    problem = Maxwell([Axis(14, 4, "forward"), Axis(12, 0, "forward", 1j), Axis(13, 4, "forward")], mu=ball(2))
    da = PETSc.DMDA().create(dof=3, sizes=(13, 12, 14), proc_sizes=processes(cut), stencil_width=1)
    natural = np.argsort(problem.order(by_cell=True, components=(2, 1, 0))).astype(PETSc.IntType)
    by_fdtd(on_matrix_of(da, problem.matrix(), da.getAO().app2petsc(natural)), most=12)


@pytest.mark.splits
@pytest.mark.parametrize("cut", range(3))
def test_boxes_of_a_dmstag(cut):
    problem = Maxwell(with_ends("kept", "kept", "kept"))
    none, box = PETSc.DM.BoundaryType.NONE, PETSc.DMStag.StencilType.BOX
    stag = PETSc.DMStag().create(3, (0, 1, 0, 0), (12, 13, 14), (none,) * 3, box, 1, processes(cut), setUp=True)

    # Ask the DMStag which index each edge of each of its own cells has.
    where = PETSc.DMStag.StencilLocation
    slots = [stag.getLocationSlot(each, 0) for each in (where.DOWN_LEFT, where.BACK_LEFT, where.BACK_DOWN)]
    corner, ghosted = stag.getGhostCorners()
    table = stag.getLGMap().getIndices().reshape(*ghosted[::-1], 3)
    points = problem.points()
    local = (points[:3].T >> 1) - corner[::-1]
    here = ((local >= 0) & (local < ghosted[::-1])).all(axis=1)
    indices = np.full(points.shape[1], -1)
    indices[here] = table[(*local[here].T, np.take(slots, points[3, here]))]
    by_fdtd(on_matrix_of(stag, problem.matrix(), np.max(WORLD.gather(indices), axis=0)))
