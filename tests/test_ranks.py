"""The marked tests again, on several ranks."""

import os
import sys

import pytest
from support import run

pytestmark = pytest.mark.launcher

STRIDE = os.environ.get("TEST_STRIDE", "16")  # One case in so many runs again. All of them take a quarter of an hour.


@pytest.mark.real
@pytest.mark.parametrize(
    "ranks, marker",
    [(2, "parallel or splits"), *(pytest.param(ranks, "splits", marks=pytest.mark.slow) for ranks in (3, 4))],
)
def test_on_several_ranks(ranks, marker):
    pytest_run = ("-m", "mpi4py", "-m", "pytest", "-xq", "-m", marker, "-p", "no:cacheprovider")
    done = run(sys.executable, *pytest_run, f"--stride={STRIDE}", ranks=ranks, timeout=2400)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-2000:]


@pytest.mark.parametrize("options, estimator", [("", "by Arnoldi"), ("-fci_rho1_eps_ncv 20", "by EPS")])
def test_a_program_ends_when_only_one_rank_has_solved(options, estimator):
    program = f"""
from support import *
from gallery import finite_differences
if WORLD.rank == 1:
    result = solve(to_petsc(finite_differences((20, 20)), PETSc.COMM_SELF), FLAGS + " -pc_fci_route wave {options}")
    print(result.reached(1e-5), result.view)
"""
    done = run(sys.executable, "-c", program, ranks=2, timeout=60, PYTHONPATH="tests:benchmarks:.")
    assert done.returncode == 0, done.stderr
    assert "True" in done.stdout, done.stderr
    assert estimator in done.stdout, done.stderr
