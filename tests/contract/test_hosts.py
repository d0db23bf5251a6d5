"""Hosts that call KSPSetFromOptions again and again, keep databases of their own, fork, or have unusual matrices."""

import ctypes
import multiprocessing

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, to_dense, to_petsc, to_vec
from support import (
    FLAGS,
    POLYNOMIAL,
    WORLD,
    create_ksp,
    error_of,
    gathered,
    held,
    refused,
    route_in,
    scalars,
    set_options,
    solve,
    statistics,
    view,
)

from petsc_fci import FCI, create_fourier_matrix, solve_many
from petsc_fci.options_database import unused
from petsc_fci.runtime import PETSc, call
from petsc_fci.solve.solver import Solver

pytestmark = [pytest.mark.real, pytest.mark.parallel]
serial = pytest.mark.skipif(WORLD.size > 1, reason="for one rank")

GRID = finite_differences((18, 17, 16), width=4)
MATRIX = held(GRID)
SMALL = held(finite_differences((14, 13)))
DAMPED = held(finite_differences((14, 13)) - 0.5j * sp.identity(182))


def residual_of(ksp, seed=0):
    mat = ksp.getOperators()[0]
    b, x = to_vec(mat, scalars(mat.getSize()[0], seed)), mat.createVecRight()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    return (b - mat * x).norm() / b.norm()


def test_settings_and_set_up_survive_set_from_options():
    ksp = create_ksp(to_petsc(MATRIX), FLAGS)
    first = ksp.getPC().getPythonContext()
    first.setRoute("krylov")
    for seed in range(3):
        ksp.setFromOptions()
        assert residual_of(ksp, seed) <= 1e-5
    assert route_in(view(ksp)) == "krylov"
    assert statistics(ksp)["setups"] == 1
    first.setRoute("wave")
    assert residual_of(ksp) <= 1e-5
    assert route_in(view(ksp)) == "wave"
    assert first.getStatistics() == statistics(ksp)


def test_the_history_of_a_sweep_survives_set_from_options():
    mat = to_petsc(MATRIX)
    ksp = create_ksp(mat, FLAGS)
    for _ in range(5):
        mat.shift(-1e-9)
        ksp.setFromOptions()
        assert residual_of(ksp) <= 1e-5
    assert statistics(ksp)["fitted_solves"] > 0


def test_a_changed_option_takes_effect_at_set_from_options():
    ksp = create_ksp(to_petsc(SMALL), f"{FLAGS} -fci_shifted_ksp_poly_degree 31")
    residual_of(ksp)
    PETSc.Options()["fci_shifted_ksp_poly_degree"] = 37
    ksp.setFromOptions()
    residual_of(ksp)
    assert "q = 37" in view(ksp)


def test_a_context_that_the_host_attaches_starts_afresh():
    ksp = create_ksp(to_petsc(SMALL), f"{FLAGS} -pc_fci_route krylov")
    residual_of(ksp)
    old = ksp.getPC().getPythonContext()
    set_options("")
    ksp.getPC().setPythonContext(FCI())
    residual_of(ksp)
    assert route_in(view(ksp)) != "krylov"
    assert old.backend.latest is None


def test_the_other_types_survive_set_from_options_too():
    ksp = create_ksp(to_petsc(DAMPED), f"{POLYNOMIAL} -pc_type none")
    ksp.getPythonContext().setDegree(7)
    ksp.setFromOptions()
    assert residual_of(ksp) <= 1e-5
    assert "q = 7" in view(ksp)

    mat = create_fourier_matrix([np.fft.fftfreq(8) ** 2] * 2, np.full((8, 8), 0.2 + 0.1j))
    ksp = create_ksp(mat, "-ksp_pc_side right -pc_type python -pc_python_type petsc_fci.InverseLaplacian")
    for _ in range(2):
        assert residual_of(ksp) <= 1e-5
        ksp.setFromOptions()
    ksp.destroy()


def test_a_solver_with_its_own_database_reads_no_other():
    database = ctypes.c_void_p()
    call("PetscOptionsCreate", ctypes.addressof(database))
    own = f"{FLAGS} -ksp_type preonly -ksp_rtol 1e-9 -fci_shifted_ksp_poly_degree 37"
    call("PetscOptionsInsertString", database.value, own.encode())
    set_options("-pc_fci_route krylov -ksp_rtol 0.1 -fci_shifted_ksp_poly_degree 5")
    ksp = PETSc.KSP().create()
    for thing in (ksp, ksp.getPC()):
        call("PetscObjectSetOptions", thing.handle, database)
    ksp.setOperators(to_petsc(SMALL))
    ksp.setFromOptions()
    assert residual_of(ksp) <= 1e-9
    assert "q = 37" in view(ksp)
    ksp.destroy()
    call("PetscOptionsDestroy", ctypes.addressof(database))


@pytest.mark.parametrize("value", [b"caf\xe9.msh", b"all but -pc_fci_colour blue"])
def test_the_values_of_the_hosts_options_are_left_alone(value):
    mat = to_petsc(SMALL)
    set_options(f"{FLAGS} -fci_direct_misspelt 1")
    call("PetscOptionsSetValue", 0, b"-mesh", value)
    try:
        ksp = PETSc.KSP().create()
        ksp.setOperators(mat)
        ksp.setFromOptions()
        assert residual_of(ksp) <= 1e-5
        assert {"mesh", "fci_direct_misspelt"} <= set(unused())
    finally:
        call("PetscOptionsClearValue", 0, b"-mesh")


@pytest.mark.parametrize("options", [FLAGS, f"{POLYNOMIAL} -pc_type none"])
@pytest.mark.parametrize("in_nest", [False, True])
def test_a_matrix_that_is_not_assembled_is_refused(options, in_nest):
    mat = to_petsc(DAMPED)
    whole = PETSc.Mat().createNest([[mat]]) if in_nest else mat
    ksp = create_ksp(whole, options)
    x, b = mat.createVecs()
    b.set(1)
    if WORLD.rank == 0:
        mat.setValue(0, 0, 1, addv=True)
    with refused("not assembled"):
        ksp.setUp()
        ksp.solve(b, x)


def _solve_on_threads():
    options = f"{FLAGS} -pc_fci_route wave -pc_fci_kernel csr -pc_fci_threads 2"
    assert solve(held(finite_differences((34, 34, 34))), options).reached(1e-5)


@serial
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_has_threads_of_its_own():
    _solve_on_threads()
    child = multiprocessing.get_context("fork").Process(target=_solve_on_threads)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


class Picky:
    """A shell that takes only vectors which have the block size of the host's."""

    def __init__(self, mat):
        self.mat = mat

    def mult(self, _, x, y):
        assert x.getBlockSize() == y.getBlockSize() == 2
        self.mat.mult(x, y)


@pytest.mark.parametrize("options", [FLAGS, f"{FLAGS} -ksp_type preonly", f"{POLYNOMIAL} -pc_type none"])
@pytest.mark.parametrize("has_pmat", [False, True])
def test_a_shell_gets_only_duplicates_of_the_hosts_vectors(options, has_pmat):
    mat = to_petsc(DAMPED, local=2 * len(range(WORLD.rank, DAMPED.shape[0] // 2, WORLD.size)))
    shell = PETSc.Mat().createPython(mat.getSizes(), Picky(mat))
    shell.setUp()
    b = PETSc.Vec().createMPI(mat.getSizes()[0], bsize=2)
    b.setArray(scalars(b.getLocalSize()))
    ksp, x = create_ksp(shell, options, mat if has_pmat else None), b.duplicate()
    ksp.solve(b, x)
    assert (b - mat * x).norm() <= 1e-5 * b.norm()
    ksp.destroy()


@pytest.mark.parametrize("kind", ["baij", "dense"])
def test_a_copy_may_be_of_a_subtype_of_aij(kind):
    mat = to_petsc(SMALL).convert(kind)
    assert solve(mat, f"{FLAGS} -mat_seqaij_type seqaijperm").reached(1e-5)


def unassembled_form(mat):
    numbering = PETSc.LGMap().create(np.arange(mat.getSize()[0], dtype=PETSc.IntType))
    mat.setLGMap(numbering, numbering)
    return mat.convert("is", PETSc.Mat())


@pytest.mark.parametrize("wrap", [unassembled_form, PETSc.Mat.createTranspose], ids=["is", "transpose"])
def test_entries_are_found_behind_other_types(wrap):
    mat = to_petsc(MATRIX)
    wrapped = wrap(mat) if wrap is unassembled_form else wrap(PETSc.Mat(), mat)
    result = solve(wrapped, f"{FLAGS} -pc_fci_route krylov")  # That route needs them.
    assert result.reached(1e-5)


def test_a_change_behind_a_transpose_is_followed():
    mat = to_petsc(SMALL)
    ksp = create_ksp(PETSc.Mat().createTranspose(mat), f"{FLAGS} -pc_fci_history 0")
    for setups in (1, 2):
        assert residual_of(ksp) <= 1e-5
        assert statistics(ksp)["setups"] == setups
        mat.shift(-0.7)


@serial
@pytest.mark.parametrize("package, name", [("superlu", "superlu"), ("suitesparse", "umfpack"), ("mpi", "petsc")])
def test_a_chosen_package_need_not_have_a_symmetric_form(package, name):
    if not PETSc.Sys.hasExternalPackage(package):
        pytest.skip(f"needs {package}")
    result = solve(finite_differences((14, 13)).real, f"{FLAGS} -fci_direct_pc_factor_mat_solver_type {name}")
    assert result.reached(1e-5)
    assert f"LU by {name}" in result.view


def test_a_tolerance_that_is_met_is_not_reported_as_the_limit():
    result = solve(SMALL, f"{FLAGS} -ksp_converged_maxits")
    assert result.reason == PETSc.KSP.ConvergedReason.CONVERGED_RTOL


def test_a_batch_is_no_wider_than_the_free_memory_allows(monkeypatch):
    widths = []
    solve_systems = Solver.solve

    def counting(self, equation, systems, *others, **named):
        widths.append(len(systems))
        return solve_systems(self, equation, systems, *others, **named)

    mat, loads = to_petsc(MATRIX), scalars(16 * MATRIX.shape[0]).reshape(-1, 16)
    monkeypatch.setattr(Solver, "solve", counting)
    monkeypatch.setattr("petsc_fci.solve.solver.room_for", lambda ranks, wanted: 80 * 16 * GRID.shape[0] / ranks.size)
    ksp, fields = create_ksp(mat, f"{FLAGS} -pc_fci_route direct"), to_dense(mat, 0 * loads)
    assert (solve_many(ksp, to_dense(mat, loads), fields) > 0).all()
    assert max(widths) == 4
    assert error_of(MATRIX @ gathered(fields.getColumnVector(15)), loads[:, 15]) <= 1e-5
