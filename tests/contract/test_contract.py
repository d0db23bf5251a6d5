"""What PETSc and its hosts expect of any preconditioner."""

import gc
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, finite_differences_pml, finite_elements, to_dense, to_petsc, to_vec
from support import (
    EACH_ROUTE,
    FLAGS,
    WORLD,
    apply_pc,
    create_ksp,
    error_of,
    gathered,
    noise,
    refused,
    set_options,
    shell_of,
    solve,
    view,
)

import petsc_fci
from petsc_fci.runtime import PETSc

pytestmark = [pytest.mark.parallel, EACH_ROUTE]
MATRIX = finite_differences((30, 28))
SIZE = 840
UNEVEN = sp.diags(np.random.default_rng(0).uniform(1, 30, SIZE)) @ MATRIX
TIGHT = f"{FLAGS} -ksp_rtol 1e-9"


def vectors(mat):
    return to_vec(mat, noise(mat.getSize()[0])), mat.createVecRight()


@pytest.mark.parametrize("outer", ["gmres", "fgmres"])
@pytest.mark.parametrize("options", ["", "-pc_fci_nodes 2 -pc_fci_form doubled"])
@pytest.mark.parametrize("matrix", [MATRIX, UNEVEN], ids=["symmetric", "uneven"])
def test_transposed_solves_are_as_quick(matrix, options, outer):
    forward, backward = (solve(matrix, f"{TIGHT} -ksp_type {outer} {options}", transpose=t) for t in (False, True))
    assert backward.reached(1e-9)
    assert backward.statistics["products"] <= 1.3 * forward.statistics["products"] + 2


@pytest.mark.parametrize(
    "matrix", [MATRIX, UNEVEN, finite_differences_pml((30, 28), False)], ids=["fd", "uneven", "pml"]
)
def test_the_transpose_is_exact(matrix):
    mat, f, g = to_petsc(matrix), noise(SIZE, 1), noise(SIZE, 2)
    assert g @ apply_pc(mat, FLAGS, f)[0] == pytest.approx(f @ apply_pc(mat, FLAGS, g, transpose=True)[0], rel=1e-9)


@pytest.mark.parametrize("outer", ["gmres", "fgmres"])
def test_a_converged_guess_of_a_transposed_solve_stays(outer):
    mat = to_petsc(UNEVEN)
    b, x = vectors(mat)
    create_ksp(mat, TIGHT).solveTranspose(b, x)
    create_ksp(mat, f"{FLAGS} -ksp_type {outer} -ksp_initial_guess_nonzero").solveTranspose(b, x)
    assert error_of(UNEVEN.T @ gathered(x), noise(SIZE)) <= 1e-9


def test_a_hosts_own_convergence_test_decides():
    mat = to_petsc(MATRIX)
    ksp = create_ksp(mat, f"{FLAGS} -ksp_rtol 1e-30")
    ksp.setConvergenceTest(lambda _, its, norm: PETSc.KSP.ConvergedReason.CONVERGED_RTOL * (its == 2))
    ksp.solve(*vectors(mat))
    assert ksp.getConvergedReason() > 0
    assert ksp.getPC().getPythonContext().getStatistics()["applications"] == 3


@pytest.mark.routes("auto", "iterative")
def test_a_symmetric_shell_needs_no_transpose():
    shell, f = shell_of(MATRIX), noise(SIZE)
    assert error_of(apply_pc(shell, FLAGS, f, transpose=True)[0], apply_pc(shell, FLAGS, f)[0]) < 1e-12


def test_sets_up_again_only_when_the_matrix_changes():
    mat = to_petsc(MATRIX)
    b, x = vectors(mat)
    ksp = create_ksp(mat, f"{TIGHT} -ksp_type fgmres")
    context = ksp.getPC().getPythonContext()
    for setups in (1, 1, 2, 2):
        if setups > context.getStatistics()["setups"] > 0:
            mat.shift(-1.5)
        ksp.solve(b, x)
        assert context.getStatistics()["setups"] == setups
        assert (b - mat * x).norm() <= 1e-9 * b.norm()
        assert "solves to the KSP's tolerance" in view(ksp)
    ksp.reset()
    ksp.setOperators(other := to_petsc(finite_differences((9, 9, 9))))
    ksp.solve(*vectors(other))
    assert ksp.getConvergedReason() > 0


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux")
@pytest.mark.parametrize("fresh", [False, True], ids=["frequencies", "solvers"])
@pytest.mark.slow
def test_memory_stays_flat(fresh):
    mat = to_petsc(finite_differences((60, 60)))
    b, x = vectors(mat)
    options, sizes = f"{FLAGS} -ksp_type fgmres -ksp_rtol 0.1", []
    ksp = create_ksp(mat, options)
    gc.disable()  # Nothing large may wait for the collector.
    try:
        for _ in range(200):
            mat.shift(-1e-4)
            if fresh:
                ksp.destroy()
                ksp = create_ksp(mat, options)
            ksp.solve(b, x)
            sizes.append(int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE"))
    finally:
        gc.enable()
    assert WORLD.max(sizes[-1] - sizes[40]) < 160 * 3600 * 16 / 2  # Half a vector for each round.


def test_a_separate_pmat():
    result = solve(MATRIX, TIGHT, pmat=to_petsc(MATRIX - 0.1j * sp.identity(SIZE)))
    assert result.reached(1e-9)
    assert solve(shell_of(MATRIX), TIGHT, pmat=to_petsc(MATRIX)).reached(1e-9)


def test_two_instances_keep_to_their_prefixes_and_leave_the_host_alone():
    mat = to_petsc(UNEVEN)
    (b, x), before, state = vectors(mat), mat.getValuesCSR()[2].copy(), mat.stateGet()
    options = " ".join(f"-{p}pc_type python -{p}pc_python_type petsc_fci.FCI" for p in ("a_", "b_"))
    options += " -a_pc_fci_nodes 2 -a_fci_shifted_ksp_poly_type taylor -b_fci_shifted_ksp_poly_degree 51"
    first, second = (create_ksp(mat, options, prefix=prefix) for prefix in ("a_", "b_"))
    database = PETSc.Options().getAll()
    for ksp in (first, second, first):
        settings = ksp.getType(), ksp.getTolerances()
        ksp.solve(b, x)
        assert (b - mat * x).norm() <= 1e-5 * b.norm()
        assert settings == (ksp.getType(), ksp.getTolerances())
    assert "taylor" in view(first)
    assert "leapfrog, q = 51" in view(second)
    assert PETSc.Options().getAll() == database
    assert mat.stateGet() == state
    assert np.array_equal(mat.getValuesCSR()[2], before)


def test_options_may_be_removed_before_the_solve():
    mat = to_petsc(MATRIX)
    ksp = create_ksp(mat, f"{FLAGS} -fci_shifted_ksp_poly_type taylor -fci_inner_pc_type jacobi")
    set_options("")
    ksp.solve(*vectors(mat))
    assert "taylor" in view(ksp)
    assert "jacobi" in view(ksp)
    assert not any("fci" in name for name in PETSc.Options().getAll())


def test_inside_block_jacobi_and_fieldsplit():
    nested = (
        "-{0}pc_type python -{0}pc_python_type petsc_fci.FCI -{0}ksp_type preonly -ksp_rtol 1e-10 -ksp_pc_side right "
    )
    assert solve(MATRIX, "-pc_type bjacobi -pc_bjacobi_blocks 2 " + nested.format("sub_")).reached(1e-10)
    pair = sp.kron(MATRIX, np.diag([1, 2])) + 0.01 * sp.kron(sp.identity(SIZE), [[0, 1], [1, 0]])
    split = (
        "-pc_type fieldsplit -pc_fieldsplit_block_size 2 "
        + nested.format("fieldsplit_0_")
        + nested.format("fieldsplit_1_")
    )
    result = solve(pair, split)
    assert result.reached(1e-10)
    assert result.view.count("fixed and linear") == 2


def test_on_a_sub_communicator():
    matrix = finite_differences((20 + WORLD.rank, 22))
    assert solve(to_petsc(matrix, PETSc.COMM_SELF), TIGHT).reached(1e-9)


@pytest.mark.splits
@pytest.mark.parametrize("options", ["", "-pc_fci_nodes 2 -pc_fci_form doubled"])
@pytest.mark.parametrize(
    "matrix", [MATRIX, UNEVEN, finite_differences_pml((30, 28), True)], ids=["fd", "uneven", "pml"]
)
def test_a_rank_without_rows(matrix, options):
    mat = to_petsc(matrix, local=SIZE * (WORLD.rank == WORLD.size - 1))
    assert solve(mat, f"{FLAGS} -ksp_type fgmres {options}").reached(1e-5)


@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense", "nest"])
def test_other_matrix_types(kind):
    if kind == "nest":
        blocks = [[to_petsc(MATRIX), None], [None, to_petsc(2 * MATRIX)]]
        mat = PETSc.Mat().createNest(blocks)
    else:
        mat = to_petsc(MATRIX)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat = mat.convert(kind)
    assert solve(mat, TIGHT).reached(1e-9)
    assert kind in mat.getType()


@pytest.mark.parametrize("memory", [1, 2**31])
@pytest.mark.parametrize("options", [TIGHT, "-pc_type bjacobi -ksp_pc_side right -ksp_rtol 1e-9"])
@pytest.mark.parametrize("boundary", ["impedance", "pml"])
def test_solve_many(boundary, options, memory):
    matrix = finite_elements(8, 2, 2, 2, boundary)[0]
    mat, values = to_petsc(matrix), noise(289 * 19).reshape(289, 19) * np.logspace(-20, 20, 19)
    values[:, 4] = 0
    sources, fields = to_dense(mat, values), to_dense(mat, values + 1)
    ksp = create_ksp(mat, options)
    assert (petsc_fci.solve_many(ksp, sources, fields, memory=memory) > 0).all()
    assert ksp.getConvergedReason() > 0
    found = np.array([gathered(fields.getColumnVector(k)) for k in range(19)]).T
    assert (np.linalg.norm(matrix @ found - values, axis=0) <= 1.01e-9 * np.linalg.norm(values, axis=0)).all()


@pytest.mark.routes("iterative")
def test_solve_many_reports_each_failure():
    mat, values = to_petsc(MATRIX), noise(SIZE * 3).reshape(SIZE, 3)
    values[5, 1] = np.nan
    sources, fields = to_dense(mat, values), to_dense(mat, np.zeros_like(values))
    ksp = create_ksp(mat, FLAGS)
    assert (petsc_fci.solve_many(ksp, sources, fields) > 0).tolist() == [True, False, True]
    assert ksp.getConvergedReason() < 0
    assert (petsc_fci.solve_many(create_ksp(mat, f"{TIGHT} -ksp_max_it 1"), sources, fields) < 0).all()
    for arguments, word in (((mat, fields), "dense"), ((sources, sources), "two Mats")):
        with refused(word):
            petsc_fci.solve_many(ksp, *arguments)
