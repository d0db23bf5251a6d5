"""The two-grid route, and the wide stars that its coarse level shares with the wave route."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, finite_differences_pml, layers, stretched_grid, to_petsc
from support import FLAGS, WORLD, PETSc, all_but_the_first, error_of, held, noise, refused, solve

from petsc_fci.driver.problems.stretched import StretchedProblem
from petsc_fci.linalg.execution import Execution
from petsc_fci.linalg.host import HostMatrix
from petsc_fci.linalg.matrix import ProductCounter
from petsc_fci.linalg.partition import Partition
from petsc_fci.linalg.patch import Patch
from petsc_fci.routes.grids.layers import read_axes
from petsc_fci.routes.grids.levels import FineGrid
from petsc_fci.routes.grids.line_coefficients import seven_point_line
from petsc_fci.routes.grids.lines import find_star
from petsc_fci.routes.grids.stencil import find_stencil
from petsc_fci.routes.grids.two_grid_coefficients import coarsen
from petsc_fci.spectrum.operator import Operator

pytestmark = pytest.mark.parallel
OPTIONS = f"{FLAGS} -ksp_rtol 1e-6"
BOX = (33, 29, 35)
PLANE = (97, 84)


def second_difference(length, ends, kh):
    """Return it, and the damping of any sponges."""
    matrix = sp.diags([-1, 2, -1], [-1, 0, 1], (length, length), "lil", complex)
    damping = np.zeros(length)
    for last, inwards, end in zip((0, -1), (1, -1), ends, strict=True):
        if end == "periodic":
            matrix[last, -1 - last] = -1
        elif end == "sponge":
            damping[last::inwards][:10] = 1.2 * np.linspace(1, 0, 10) ** 2
        elif end.startswith("mirrored"):
            matrix[last, last + inwards] = -2
            matrix[last, last] -= 2j * kh * end.endswith("impedance")
        else:
            matrix[last, last] += {"soft": 0, "halfway": 1, "hard": -1, "impedance": -1 - 1j * kh}[end]
    return matrix, damping


def box(shape, ends, ppw=10, sizes=(1, 1, 1)):
    """Return a mildly layered medium. ``ends`` has two words for each axis."""
    k, stiffness, dampings = 2 * np.pi / ppw, 0, []
    for axis, (length, words, size) in enumerate(zip(shape, ends, sizes, strict=False)):
        line, damping = second_difference(length, words.split(), k * size)
        stiffness += reduce(sp.kron, [line / size**2 if a == axis else sp.identity(n) for a, n in enumerate(shape)])
        dampings.append(damping)
    mass = k**2 * (np.sqrt(1500 / layers(shape)) + 1j * reduce(np.maximum.outer, dampings))
    matrix = sp.csr_matrix(stiffness - sp.diags(mass.ravel()))
    matrix.eliminate_zeros()
    return matrix


SPONGE = "sponge sponge"


def with_dirichlet_rows(keep_columns):
    matrix = box(BOX, ["soft sponge", SPONGE, SPONGE])
    free = sp.diags(np.pad(np.ones(np.subtract(BOX, 2)), 1).ravel())
    matrix = sp.csr_matrix(free @ (matrix if keep_columns else matrix @ free) + sp.identity(free.shape[0]) - free)
    matrix.eliminate_zeros()
    return matrix


def with_density(density, shape=BOX):
    """Return a sponge in which the density is a function of the layers' speed."""
    rho, stiffness = density(layers(shape)), 0
    for axis, length in enumerate(shape):
        step = sp.diags([-1.0, 1.0], [-1, 0], (length + 1, length))
        gradient = reduce(sp.kron, [step if a == axis else sp.identity(n) for a, n in enumerate(shape)])
        buoyancy = (abs(gradient) @ np.ones(rho.size)) / (abs(gradient) @ rho.ravel())
        stiffness += gradient.T @ sp.diags(buoyancy) @ gradient
    mass = 2 * len(shape) - box(shape, [SPONGE] * 3).diagonal()
    return sp.csr_matrix(stiffness - sp.diags(mass / rho.ravel()))


def gardner(speed):
    return 310 * speed**0.25


KINDS = {  # The matrix, and a ceiling on the cycles.
    "sponge": (lambda: finite_differences(BOX, width=10), 7),
    "fine": (lambda: box(BOX, [SPONGE] * 3, ppw=18), 8),
    "divided PML": (lambda: finite_differences_pml(BOX, symmetric=False), 9),
    "multiplied PML": (lambda: finite_differences_pml(BOX, symmetric=True), 10),
    "free surface": (lambda: stretched_grid(BOX, [(0, 8), (8, 8), (8, 8)], kappa=2), 10),
    "walls": (lambda: box(BOX, ["hard sponge", "sponge halfway", "mirrored sponge"]), 9),
    "impedance": (lambda: box(BOX, ["impedance impedance"] * 3), 12),
    "mirrored impedance": (lambda: box(BOX, ["mirrored-impedance mirrored-impedance"] * 3), 12),
    "periodic": (lambda: box(BOX, [SPONGE, "periodic periodic", "periodic periodic"]), 14),
    "unequal": (lambda: box(BOX, [SPONGE] * 3, ppw=9, sizes=(0.6, 1, 0.8)), 9),
    "Dirichlet rows": (lambda: with_dirichlet_rows(keep_columns=False), 9),
    "Dirichlet columns": (lambda: with_dirichlet_rows(keep_columns=True), 12),
    "density": (lambda: with_density(gardner), 9),
    "density, divided": (lambda: sp.diags(gardner(layers(BOX)).ravel()) @ with_density(gardner), 9),
    "2D": (lambda: box(PLANE, ["soft sponge", SPONGE]), 14),
    "2D PML": (lambda: stretched_grid(PLANE, [(10, 10), (0, 0)], phases=(0, 1)), 16),
    "other convention": (lambda: -3j * finite_differences_pml(BOX, symmetric=False).conj(), 9),
}


def shot(size):
    return np.eye(1, size, size // 2 + 3)[0] + 0.01 * noise(size)


def by_two_grids(matrix, most, options="", **others):
    size = matrix.getSize()[0] if isinstance(matrix, PETSc.Mat) else matrix.shape[0]
    result = solve(matrix, f"{OPTIONS} -pc_fci_route two_grid {options}", others.pop("b", shot(size)), **others)
    assert result.reached(1e-6)
    assert result.route == "two_grid"
    assert result.statistics["coarse_solves"] == result.statistics["smoothings"] <= most
    return result


@pytest.mark.splits
@pytest.mark.parametrize("kind", KINDS)
def test_kinds(kind):
    build, most = KINDS[kind]
    by_two_grids(build(), most)


@pytest.mark.parametrize("kind", ["divided PML", "density, divided", "walls"])
def test_transposes(kind):
    build, most = KINDS[kind]
    by_two_grids(build(), most + 3, transpose=True)


@pytest.mark.real
def test_real_blocks():
    matrix = held(finite_differences(BOX, width=10))
    by_two_grids(matrix, 8, b=shot(matrix.shape[0]).real)


def test_threads_change_nothing():
    matrix = finite_differences((60 * WORLD.size, 20, 20), width=6)
    one, two = (by_two_grids(matrix, 12, f"-pc_fci_threads {threads}") for threads in (1, 2))
    assert "threads: 2" in two.view
    assert error_of(two.x, one.x) < 1e-12


@pytest.mark.splits
@pytest.mark.parametrize("cut", range(3))
def test_boxes_of_a_dmda(cut):
    ranks = np.roll([2, 2, 1] if WORLD.size == 4 else [WORLD.size, 1, 1], cut).tolist()
    da = PETSc.DMDA().create(sizes=BOX[::-1], proc_sizes=ranks)
    order = np.argsort(da.getAO().app2petsc(np.arange(np.prod(BOX), dtype=PETSc.IntType)))
    matrix = stretched_grid(BOX, [(8, 8), (0, 0), (8, 8)], phases=(0, 1, 0))[order][:, order]
    by_two_grids(to_petsc(matrix, local=da.createGlobalVec().getLocalSize()), 12)


@pytest.mark.splits
def test_a_rank_may_have_no_rows():
    matrix = finite_differences_pml(BOX, symmetric=False)
    by_two_grids(to_petsc(matrix, local=all_but_the_first(matrix.shape[0])), 9)


def test_the_cycles_do_not_grow_with_the_grid():
    small, large = (by_two_grids(finite_differences((n,) * 3, width=12), 7) for n in (32, 64))
    assert large.statistics["coarse_solves"] <= small.statistics["coarse_solves"] + 1
    assert large.applications <= small.applications <= 2


@pytest.mark.parametrize(
    "build, route",
    [
        (lambda: finite_differences((64, 64, 64)), "two_grid"),
        (lambda: finite_differences((64, 64, 64), ppw=5), "wave"),
        (lambda: with_density(lambda speed: np.where(speed % 1000, 1.0, 8), (64, 64, 64)), "wave"),
    ],
)
def test_the_choice(build, route):
    result = solve(build(), f"{FLAGS} -ksp_rtol 1e-4")
    assert result.reached(1e-4)
    assert result.route == route


def with_obstacle():
    free = np.ones(BOX)
    free[8:11, 8:11, 8:11] = 0
    return sp.diags(free.ravel()) @ finite_differences(BOX) + sp.diags(1 - free.ravel())


@pytest.mark.parametrize(
    "build, words",
    [
        (lambda: finite_differences(BOX, ppw=4), "too few points"),
        (lambda: box(BOX, ["soft soft"] * 3, ppw=1e6), "no waves"),
        (lambda: stretched_grid(BOX, [(8, 8)] * 3, average=1 / 12), "no five- or seven-point"),
        (lambda: stretched_grid(BOX, [(8, 8), (0, 0), (8, 8)], phases=(0, 1j, 0)), "Bloch"),
        (with_obstacle, "Dirichlet rows inside"),
    ],
)
def test_what_does_not_suit_is_refused_by_name(build, words):
    with refused("two_grid", words):
        solve(build(), f"{OPTIONS} -pc_fci_route two_grid")


def fine_grid_of(kind):
    matrix = HostMatrix(to_petsc(KINDS[kind][0]()), ProductCounter())
    stencil = find_stencil(Operator(matrix))
    star = find_star(stencil, read_axes(matrix, stencil))
    terms = star.terms(matrix, np.ones(1, complex), True)
    partition = Partition(WORLD, matrix.ranges, star.stencil.grid.numbering, star.stencil.grid.phases)
    return FineGrid(partition, Patch.in_order(partition, 1), star, terms, Execution(single=True)), matrix, terms


@pytest.mark.splits
@pytest.mark.parametrize("kind", ["multiplied PML", "mirrored impedance", "periodic", "density", "2D PML"])
def test_the_fine_grid_is_the_matrix(kind):
    fine, matrix, terms = fine_grid_of(kind)
    f, steps = noise(matrix.local_size, WORLD.rank), np.array([0.1, 0.2 - 0.1j, 0.15j])
    fine.store(f, fine.source)
    fine.start()
    fine.smooth(steps)

    x, found = np.zeros_like(f), np.empty_like(f)
    for step in steps:
        x += step * (f - terms.before * matrix.times(x))
    for rows, wanted in ((fine.solution, x), (fine.residual, f - terms.before * matrix.times(x))):
        fine.read(rows, 1, found)
        assert error_of(found, wanted) < 1e-5


def test_long_smoothing_leaves_the_padding_at_zero():
    fine, matrix, _ = fine_grid_of("divided PML")
    fine.store(noise(matrix.local_size), fine.source)
    fine.start()
    fine.smooth(np.full(40, 0.1 + 0j))
    assert not fine.patch.as_grid(fine.solution[0])[:, :, BOX[2] :].any()


@pytest.mark.parametrize("ends", ["soft soft", "halfway hard", "mirrored soft", "periodic periodic"])
@pytest.mark.parametrize("ratio", [1.7, 2, 3.3])
def test_a_coarse_line_has_the_fine_one_s_modes(ends, ratio):
    fine = second_difference(60, ends.split(), 0)[0].toarray()
    rows = np.stack([np.diag(np.roll(fine, -move, axis=1)) for move in (-1, 0, 1)], axis=1)
    mass = (2 * np.sin(np.pi / (4 * ratio))) ** 2
    coarse = coarsen(seven_point_line(rows, np.array([-1.0, 2, -1]), "periodic" in ends), ratio, mass)
    count = len(coarse.potential)
    operator = sum(np.roll(np.diag(band), move - 3, axis=1) for move, band in enumerate(coarse.line.couplings.T))
    values, modes = np.linalg.eig(fine.real)
    waves = (values.real < mass) & (values.real > 1e-9)
    restricted = coarse.restriction.T @ modes[:, waves]
    assert count <= 60 / ratio + 2
    assert error_of(coarse.interpolation @ restricted, modes[:, waves]) < 0.01
    assert error_of(operator @ restricted, restricted * values[waves]) < 0.01


def wide_star(shape, free_surface=False):
    speed = layers(shape)
    widths = [(0 if free_surface else 10, 10)] + [(10, 10)] * (len(shape) - 1)
    return StretchedProblem(shape, 6, lambda rows: 1500 / speed[rows], None, widths, free_surface).matrix(WORLD.comm)


@pytest.mark.splits
@pytest.mark.parametrize(
    "shape, free_surface, transpose", [((34, 33, 35), True, False), ((34, 33, 35), False, True), (PLANE, False, False)]
)
def test_wide_stars_have_a_filtered_pml(shape, free_surface, transpose):
    result = solve(wide_star(shape, free_surface), f"{OPTIONS} -pc_fci_route wave", transpose=transpose)
    assert result.reached(1e-6)
    assert "wide star" in result.view
    assert "filtered PML" in result.view
    assert result.applications <= 7
    assert "left behind" not in result.view
