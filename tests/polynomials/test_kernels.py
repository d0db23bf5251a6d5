"""Every compiled kernel against the PETSc-only path."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, finite_differences_pml, finite_elements, to_dense, to_petsc, to_vec
from scipy.sparse.csgraph import breadth_first_order
from support import FLAGS, TOGETHER, WORLD, apply_pc, create_ksp, error_of, gathered, noise, solve

from petsc_fci import solve_many
from petsc_fci.driver.problems.helmholtz import Helmholtz
from petsc_fci.linalg.execution import Execution
from petsc_fci.linalg.host import HostMatrix
from petsc_fci.linalg.matrix import ProductCounter
from petsc_fci.linalg.vector_kernels import pack_halves
from petsc_fci.polynomials.shifted import Doubled, Shifted
from petsc_fci.routes.meshes.wave import SlicedWave
from petsc_fci.routes.recurrences import KrylovEngine
from petsc_fci.runtime import PETSc
from petsc_fci.spectrum.operator import Operator, Scaling

pytestmark = pytest.mark.parallel
FIXED = f"{FLAGS} -fci_shifted_ksp_poly_degree 37"


def check(mat, options, kernel):
    f = noise(mat.getSize()[0])
    reference, text = apply_pc(mat, f"{options} -pc_fci_kernel petsc", f)
    assert "precision: double" in text
    assert kernel not in text
    for precision, error in (("double", 1e-12), ("single", 3e-5)):
        found, text = apply_pc(mat, f"{options} -pc_fci_precision {precision}", f)
        assert kernel in text
        assert f"precision: {precision}" in text
        assert error_of(found, reference) < error


def box_stencil(shape):
    """Return trilinear elements with a lumped mass: 9 or 27 points."""
    masses = [sp.diags([1, 3, 1], [-1, 0, 1], (n, n), dtype=float) / 5 for n in shape]
    total = 0
    for axis, n in enumerate(shape):
        term = sp.identity(1)
        for k, mass in enumerate(masses):
            term = sp.kron(term, sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) if k == axis else mass)
        total += term
    return total - 0.4 * sp.diags(Helmholtz.paper("fd", shape).potential(slice(None)).ravel())


def wide_stencil(shape):
    first, second = (sp.diags([1, -16, 30, -16, 1], range(-2, 3), (n, n), dtype=float) / 12 for n in shape)
    return sp.kronsum(second, first) - sp.diags(Helmholtz.paper("fd", shape).potential(slice(None)).ravel())


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


CASES = {
    "constant stencil, 7 points": lambda: finite_differences((41, 9, 13)),
    "constant stencil, 5 points": lambda: finite_differences((147, 21)),
    "constant stencil, 27 points": lambda: box_stencil((19, 7, 11)),
    "constant stencil, 9 points": lambda: wide_stencil((75, 23)),
    "real bands, 7 points": lambda: finite_differences((35, 11, 9), density=3),
    "complex bands, 7 points": lambda: finite_elements(36, 2, 1, 3)[0],
    "CSR, real": lambda: shuffled(finite_differences((11, 9, 7))),
    "CSR, complex": lambda: finite_elements(7, 2, 2, 2, loss=0.05)[0],
}


@cache
def matrix_of(case):
    """Return the matrix of a case, which tests share and must not change."""
    return CASES[case]()


@cache
def banded_elements():
    matrix = finite_elements(40, 2, 2, 8)[0]
    order = breadth_first_order(abs(matrix), 0)[0]  # The band of Cuthill and McKee depends on how NumPy sorts ties.
    return matrix[order][:, order]


@pytest.mark.parametrize("kernel", CASES)
def test_leapfrog(kernel):
    check(to_petsc(matrix_of(kernel)), FIXED, kernel)


@pytest.mark.parametrize("kernel", CASES)
def test_one_real_field_settles_to_the_solution(kernel):
    matrix = matrix_of(kernel)
    matrix = matrix - 0.02j * sp.diags(abs(matrix.diagonal()))
    options = f"{FLAGS} -ksp_type fgmres -ksp_max_it 1 -ksp_rtol 1e-9 -fci_shifted_ksp_poly_degree 1500"
    result = solve(matrix, options)
    assert "one real field" in result.view
    assert result.residual < 5e-3


THREADED = {  # Long enough for three threads on one rank.
    "constant stencil": lambda: finite_differences((301, 11)),
    "real bands": lambda: finite_differences((200, 7, 6), density=2),
    "CSR": lambda: matrix_of("CSR, real"),
}


@pytest.mark.parametrize("kernel", THREADED)
def test_threads_change_nothing(kernel):
    mat = to_petsc(THREADED[kernel]())
    f = noise(mat.getSize()[0])
    alone, _ = apply_pc(mat, FIXED, f)
    threaded, text = apply_pc(mat, f"{FIXED} -pc_fci_threads 3", f)
    assert kernel in text
    assert np.array_equal(alone, threaded)
    assert "threads: 3" in text or WORLD.size > 1


@pytest.mark.parametrize(
    "case, options",
    [("CSR, real", "-pc_fci_kernel petsc"), ("constant stencil, 27 points", "")],
    ids=["reference", "short grid"],
)
def test_the_view_gives_the_threads_that_are_used(case, options):
    if WORLD.size > 1 and "stencil" in case:
        pytest.skip("with few steps a pass, a short grid has room for threads")
    mat = to_petsc(matrix_of(case))
    _, text = apply_pc(mat, f"{FIXED} -pc_fci_threads 3 {options}", noise(mat.getSize()[0]))
    assert "threads: 1" in text
    assert "threads: 3" not in text


def test_the_krylov_engine_runs_on_one_thread():
    operator = Operator(HostMatrix(to_petsc(matrix_of("CSR, real")), ProductCounter()))
    ones = np.ones(operator.matrix.local_size)
    engine = KrylovEngine(operator, Scaling(ones, ones), None, Execution(single=True, threads=3))
    assert engine.execution == Execution(single=True, threads=1)


@pytest.mark.parametrize("form", [Shifted, Doubled])
def test_shifted_rows_take_no_memory_for_other_ranks_columns(form):
    class MiddleRank:
        """Two unsorted rows of a matrix so large that no array of its size could be allocated."""

        size = 2**58
        first = size // 2
        local_size = 2
        ranges = np.array([0, first, first + local_size, size])

        def csr(self):
            columns = self.first + np.array([0, -7, 9, 1])
            return sp.csr_matrix((np.full(4, 2 + 1j), columns, [0, 2, 4]), (self.local_size, self.size))

    rows = form(Operator(MiddleRank()), 1j).csr()
    assert rows.shape == (2 * form.blocks, MiddleRank.size * form.blocks)


def test_tiles_cover_the_grid(monkeypatch):
    monkeypatch.setattr("petsc_fci.linalg.patch.WAVEFRONT_BYTES", 1)
    check(to_petsc(box_stencil((19, 23, 7))), FIXED, "27 points")


@pytest.mark.parametrize("sources, caches", [(1, [180_000, 450_000]), (5, [600_000]), (11, [900_000])])
def test_a_wavefront_of_slices_changes_nothing(monkeypatch, sources, caches):
    mat = to_petsc(banded_elements())
    values = np.stack([noise(mat.getSize()[0], seed) for seed in range(sources)], axis=1)
    stages = SlicedWave._stages
    depths = []

    def watched(*arguments):
        found = stages(*arguments)
        depths.append(found[-1].step)
        return found

    def solution(cache_bytes):
        monkeypatch.setattr("petsc_fci.routes.meshes.wave.WAVEFRONT_BYTES", cache_bytes)
        depths.clear()
        ksp = create_ksp(mat, f"{FLAGS} -ksp_rtol 0.3 -pc_fci_route wave {TOGETHER}")
        x = to_dense(mat, 0 * values)
        solve_many(ksp, to_dense(mat, values), x)
        ksp.destroy()
        return x.getDenseArray().copy()

    monkeypatch.setattr(SlicedWave, "_stages", watched)
    wanted = solution(2**40)
    assert depths
    assert not any(depths)
    for cache_bytes in caches:
        assert np.array_equal(solution(cache_bytes), wanted)
        assert any(depths) == (WORLD.size == 1)


@pytest.mark.parametrize("entry, kernel", [((9001, 9002), "real bands"), ((9001, 17), "CSR")])
def test_one_odd_entry_is_not_missed(entry, kernel):
    matrix = finite_differences((31, 29, 27)).tolil()
    matrix[entry] = matrix[entry[::-1]] = -1.9
    check(to_petsc(matrix), FIXED, kernel)


def test_a_line_length_with_small_factors_is_found():
    assert "grid 21 x 389" in apply_pc(to_petsc(finite_differences((389, 21))), FIXED, noise(389 * 21))[1]


@pytest.mark.splits
@pytest.mark.parametrize("shape, axis", [((37, 11, 9), 0), ((9, 35, 7), 1), ((9, 7, 39), 2), ((41, 19), 0)])
def test_dmda_ordering(shape, axis):
    ranks = [WORLD.size if k == axis else 1 for k in range(len(shape))]
    if WORLD.size == 4:
        ranks[axis] = ranks[axis - 1] = 2
    grid = PETSc.DMDA().create(sizes=shape, proc_sizes=ranks, stencil_width=1)
    order = grid.getAO().petsc2app(np.arange(np.prod(shape), dtype=PETSc.IntType))
    matrix = finite_differences(shape[::-1])[order][:, order]
    check(to_petsc(matrix, local=grid.createGlobalVec().getLocalSize()), FIXED, "constant stencil")


@pytest.mark.parametrize("form", ["direct", "doubled"])
@pytest.mark.parametrize("kind", ["taylor", "richardson"])
@pytest.mark.parametrize("case", ["CSR, real", "CSR, complex"])
def test_cycles(case, form, kind):
    options = f"{FLAGS} -pc_fci_form {form} -pc_fci_nodes 3 -pc_fci_inner off -fci_shifted_ksp_poly_type {kind}"
    check(to_petsc(matrix_of(case)), f"{options} -fci_shifted_ksp_max_it 9", "CSR")


@pytest.mark.parametrize("shape", [(15, 9, 11), (33, 14)])
def test_born(shape):
    check(Helmholtz.paper("spectral", shape).matrix(PETSc.COMM_WORLD), FIXED, "fused")


def test_ilu():  # The polynomial is fitted in single precision on one side, so the two differ at that level.
    mat = to_petsc(finite_differences_pml((15, 13, 11), True, width=3))
    options = f"{FLAGS} -fci_shifted_ksp_poly_degree 5"
    f = noise(mat.getSize()[0])
    wanted, _ = apply_pc(mat, f"{options} -pc_fci_kernel petsc", f)
    found, text = apply_pc(mat, f"{options} -pc_fci_threads 3", f)
    assert "fused with ILU(0); threads: 1" in text
    assert error_of(found, wanted) < 1e-4


@pytest.mark.parametrize("columns", [3, 19])
@pytest.mark.parametrize("case", ["CSR, complex", "constant stencil, 5 points"])
def test_block_application(case, columns):
    mat = to_petsc(matrix_of(case))
    values = noise(mat.getSize()[0] * columns).reshape(-1, columns) * np.logspace(-50, 50, columns)
    block = to_dense(mat, values)
    images = block.duplicate()
    ksp = create_ksp(mat, f"{FIXED} -pc_fci_precision single")
    ksp.getPC().matApply(block, images)
    *wanted, _ = apply_pc(mat, f"{FIXED} -pc_fci_kernel petsc", *values.T)
    assert max(error_of(gathered(images.getColumnVector(k)), wanted[k]) for k in range(columns)) < 3e-5


def test_no_denormals_ahead_of_the_wavefront():
    matrix, point = finite_differences((400, 9)), np.eye(1, 3600)[0]
    for kernel in ("auto", "csr"):
        field, _ = apply_pc(
            to_petsc(matrix),
            f"{FLAGS} -pc_fci_precision single -pc_fci_kernel {kernel} -fci_shifted_ksp_poly_degree 150",
            point,
        )
        assert np.abs(field).min() > 1e-30
        assert np.abs(field[-500:]).max() < 1e-15


@pytest.mark.parametrize("shape", [(7, 5, 6), (9, 4), (2, 2)])
def test_assembled_stencil_is_the_finite_difference_operator(shape):
    mat, f = Helmholtz.paper("fd", shape).matrix(PETSc.COMM_WORLD), noise(np.prod(shape))
    assert error_of(gathered(mat * to_vec(mat, f)), finite_differences(shape) @ f) < 1e-14


def test_source_halves_are_packed_to_three_digits():
    real, imag = (noise(4000) * np.geomspace(1e-25, 1, 4000)).view(float).reshape(-1, 2).T.astype(np.float32).copy()
    packed = np.empty(4000, np.uint32)
    pack_halves(real.view(np.uint32), imag.view(np.uint32), packed)
    assert packed.view(np.float32) == pytest.approx(real, rel=2**-8, abs=0)
    assert (packed << 16).view(np.float32) == pytest.approx(imag, rel=2**-8, abs=0)
