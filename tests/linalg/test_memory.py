"""What memory a rank may count on."""

import math
import sys

import pytest
from support import FLAGS, WORLD, run

from petsc_fci.linalg import memory

GIB = 2**30
VERSIONS = {
    1: ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("0::/job/step", "job", "memory.max", "memory.current", ""),
}


@pytest.mark.parametrize("version", VERSIONS)
def test_what_other_processes_of_the_job_hold_is_not_free(version, tmp_path, monkeypatch):
    membership, folder, limit, use, prefix = VERSIONS[version]
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / folder / limit).write_text(f"{4 * GIB}\n")
    (tmp_path / folder / use).write_text(f"{7 * GIB // 2}\n")
    (tmp_path / folder / "memory.stat").write_text(f"anon 7\n{prefix}inactive_file {GIB // 2}\n")
    (tmp_path / "membership").write_text(membership)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "membership")
    monkeypatch.setattr(memory, "_available_bytes", lambda: 100 * GIB)
    monkeypatch.setattr(memory, "_ceiling", math.inf)
    assert memory.free_bytes(WORLD) == GIB


@pytest.mark.launcher
def test_ranks_with_a_ksp_each_share_the_machine():
    program = """
from petsc_fci.linalg.collectives import Collectives
from petsc_fci.linalg.memory import free_bytes
from petsc_fci.runtime import PETSc
alone = free_bytes(Collectives(PETSc.COMM_SELF))
assert 0.8 < alone / free_bytes(Collectives(PETSc.COMM_WORLD)) < 1.2
"""
    done = run(sys.executable, "-c", program, ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.launcher
def test_ranks_outside_petscs_world_share_the_machine():
    program = """
from mpi4py import MPI
import petsc4py
petsc4py.init(comm=MPI.COMM_SELF)
from petsc_fci.linalg.collectives import Collectives
from petsc_fci.linalg.memory import processes_here
from petsc_fci.runtime import PETSc
assert processes_here(Collectives(PETSc.COMM_WORLD)) == 2
"""
    done = run(sys.executable, "-c", program, ranks=2)
    assert done.returncode == 0, done.stderr


def test_a_small_problem_is_solved_in_little_address_space():
    program = f"""
import resource
from gallery import finite_differences
from support import *
solve(finite_differences((8, 8, 8)), "{FLAGS} -ksp_rtol 1e-12 -pc_fci_route wave")
order = np.random.default_rng(0).permutation(110 * 110)
mat = to_petsc(finite_differences((110, 110))[order][:, order])
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 90 * 2**20, resource.RLIM_INFINITY))
print(solve(mat, "{FLAGS}").reached(1e-5))
"""
    done = run(sys.executable, "-c", program, PYTHONPATH="tests:benchmarks:.")
    assert done.stdout.startswith("True"), done.stderr
