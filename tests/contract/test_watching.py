"""The KSP's limit, monitors and convergence test reach FCI's own solve."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, to_dense, to_petsc, to_vec
from maxwell import Maxwell
from support import EACH_ROUTE, FLAGS, create_ksp, held, neumann, noise, said, scalars, shell_of, solve, statistics

import petsc_fci
from petsc_fci.plugin import interception
from petsc_fci.plugin.watchers import IterationCounter
from petsc_fci.runtime import PETSc
from petsc_fci.solve.iteration import Progress

pytestmark = [pytest.mark.real, pytest.mark.parallel, EACH_ROUTE]
Reason = PETSc.KSP.ConvergedReason

GRID = held(finite_differences((20, 19)))
CUBE = finite_differences((10, 10, 10), width=0)
HOPELESS = held(CUBE - sp.diags(CUBE.diagonal() + 1.5 * noise(1000, 3)))  # Its spectrum surrounds zero.
OUTERS = ["gmres", "gmres -ksp_pc_side right", "fgmres", "bcgs -ksp_pc_side right", "tfqmr"]


def prepared(matrix, options):
    mat = matrix if isinstance(matrix, PETSc.Mat) else to_petsc(matrix)
    return create_ksp(mat, f"{FLAGS} {options}"), to_vec(mat, scalars(mat.getSize()[0])), mat.createVecRight()


@pytest.mark.parametrize("guess", [False, True])
@pytest.mark.parametrize("outer", OUTERS)
def test_monitors_see_each_iteration_and_can_build_its_solution(outer, guess):
    ksp, b, x = prepared(GRID, f"-ksp_type {outer} -ksp_rtol 1e-9 -ksp_initial_guess_nonzero {guess}")
    x.set(1)
    seen = []
    ksp.setMonitor(lambda ksp, its, norm: seen.append((its, norm, ksp.buildResidual().norm())))
    ksp.setConvergenceHistory()
    ksp.solve(b, x)
    its, norms, true_norms = np.array(seen).T
    assert its.tolist() == list(range(statistics(ksp)["applications"] + 1))
    assert its[-1] == ksp.getIterationNumber() > 0
    assert norms == pytest.approx(true_norms, rel=1e-3)
    assert norms[1:] == pytest.approx(ksp.getConvergenceHistory()[1 - len(norms) :])  # An older tfqmr omits the first.
    assert ksp.getConvergedReason() > 0
    assert interception.has_test(ksp, "KSPConvergedDefault")


@pytest.mark.parametrize("outer", [*OUTERS, "preonly -pc_fci_exact"])
@pytest.mark.routes("iterative")
def test_a_hosts_test_stops_the_work(outer):
    ksp, b, x = prepared(HOPELESS, f"-ksp_type {outer}")
    ksp.setConvergenceTest(lambda _, its, norm: Reason.DIVERGED_DTOL if its == 3 else 0)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() == (Reason.DIVERGED_PCSETUP_FAILED if "preonly" in outer else Reason.DIVERGED_DTOL)
    assert statistics(ksp)["products"] < 1000


@pytest.mark.parametrize("outer", ["gcr", "cg"])
def test_a_test_that_reads_a_residual_which_the_ksp_keeps_is_still_met(outer, capfd):
    ksp, b, x = prepared(GRID, f"-ksp_type {outer} -ksp_monitor_true_residual")
    ksp.setConvergenceTest(lambda ksp, *_: Reason.CONVERGED_RTOL if ksp.buildResidual().norm() < 1e-9 else 0)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert (b - ksp.getOperators()[0] * x).norm() < 1e-9
    assert "The first column has the true one" in said(capfd)


def test_a_route_that_iterates_is_interrupted_to_report():
    ksp, b, x = prepared(held(Maxwell.cube(10, "uniaxial").matrix()), "-pc_fci_route krylov -ksp_rtol 1e-10")
    ksp.setConvergenceTest(lambda _, its, norm: Reason.CONVERGED_RTOL if norm < 1e-2 * b.norm() else 0)
    ksp.solve(b, x)
    relative = (b - ksp.getOperators()[0] * x).norm() / b.norm()
    assert ksp.getConvergedReason() > 0
    assert 1e-6 < relative < 1e-2
    assert ksp.getIterationNumber() > statistics(ksp)["applications"]


@pytest.mark.parametrize("wrap", [to_petsc, shell_of])
@pytest.mark.parametrize("outer", ["gmres", "fgmres", "bcgs"])
@pytest.mark.routes("iterative")
def test_the_limit_bounds_the_work(outer, wrap):
    result = solve(wrap(HOPELESS), f"{FLAGS} -ksp_type {outer} -ksp_max_it 10", scalars(HOPELESS.shape[0]))
    assert (result.reason, result.iterations) == (Reason.DIVERGED_MAX_IT, 10)
    assert result.statistics["products"] < 12_000
    assert result.residual < 1


@pytest.mark.routes("iterative")
def test_the_limit_bounds_a_batch_and_an_exact_application(capfd):
    ksp, b, x = prepared(HOPELESS, "-ksp_type preonly -pc_fci_exact -ksp_max_it 10")
    ksp.solve(b, x)
    assert ksp.getConvergedReason() < 0
    assert statistics(ksp)["products"] < 8000
    assert "limit of 10" in said(capfd)
    ksp, _, _ = prepared(neumann(12), "-ksp_max_it 10 -pc_fci_kernel csr -pc_fci_route factorised")
    values = scalars(3 * 144).reshape(144, 3) + 1
    reasons = petsc_fci.solve_many(ksp, *(to_dense(ksp.getOperators()[0], values) for _ in range(2)))
    assert (reasons < 0).all()
    assert statistics(ksp)["products"] < 30_000


def test_fifty_iterations_allow_a_solve_of_many_applications():
    options = f"{FLAGS} -ksp_max_it 50 -ksp_rtol 1e-9 -fci_shifted_ksp_poly_degree 2 -pc_fci_restart 10"
    result = solve(GRID, options, scalars(GRID.shape[0]))
    assert result.reached(1e-9)
    assert result.iterations <= 50 < result.applications


def test_a_flexible_ksp_counts_every_application():
    options = f"{FLAGS} -ksp_type fgmres -ksp_max_it 40 -ksp_rtol 1e-12 -fci_shifted_ksp_poly_degree 2"
    result = solve(finite_differences((20, 19), width=0).real, options, scalars(380))
    assert result.reason == Reason.DIVERGED_MAX_IT
    assert result.applications == 40


@pytest.mark.parametrize("limit, least, most", [(10, 2_000, 10_000), (50, 300_000, 2_000_000)])
def test_the_products_that_a_limit_allows(limit, least, most):
    counter, products = IterationCounter(limit, 0), 0
    while not counter.spent:
        products += 8
        if counter.is_due(Progress(1.0, products)):
            counter.advance(products)
    assert least < products < most


def test_an_error_in_a_monitor_is_raised_and_the_ksp_can_solve_again():
    class Enough(Exception):
        pass

    def monitor(_, its, norm):
        if its == 1:
            raise Enough

    ksp, b, x = prepared(GRID, "-ksp_rtol 1e-9")
    ksp.setMonitor(monitor)
    with pytest.raises((Enough, PETSc.Error)):
        ksp.solve(b, x)
    ksp.monitorCancel()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert (b - ksp.getOperators()[0] * x).norm() <= 1e-9 * b.norm()


def test_a_solve_that_never_tests_leaves_the_hosts_test_in_place():
    ksp, b, x = prepared(GRID, "")
    ksp.solve(0 * b, x)
    assert ksp.getConvergedReason() > 0
    assert interception.has_test(ksp, "KSPConvergedDefault")


def test_without_the_functions_for_it_the_ksp_iterates_itself(monkeypatch):
    monkeypatch.setattr(interception, "AVAILABLE", False)
    result = solve(GRID, f"{FLAGS} -ksp_pc_side right", scalars(GRID.shape[0]))
    assert result.reached(1e-5)
    assert "fixed and linear" in result.view


CYCLE = sp.eye(1000, k=1) + sp.eye(1000, k=-999)  # No polynomial of low degree is small on the unit circle.
SHUFFLE = np.random.default_rng(0).permutation(1000)


@pytest.mark.routes("iterative")
def test_a_hopeless_system_is_given_up_with_what_was_tried(capfd):
    """The constants are a null vector on both sides, and the load has a part along them."""
    matrix = sp.csr_matrix(CYCLE - sp.identity(1000))
    result = solve(matrix[SHUFFLE][:, SHUFFLE], f"{FLAGS} -ksp_rtol 1e-8", np.eye(1, 1000)[0])
    assert result.reason == Reason.DIVERGED_PCSETUP_FAILED
    assert result.applications < 2500
    assert result.statistics["products"] < 100_000
    assert re.search(r"Routes tried: .*krylov.*fci_shifted_pc_type", said(capfd))
