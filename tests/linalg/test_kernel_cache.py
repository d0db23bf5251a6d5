"""The cache of compiled kernels is never stale, and its faults cost only time."""

import shutil
import sys

import pytest
from support import ROOT, run

PROGRAM = """
import resource, sys
import numpy as np
import petsc_fci.linalg.compiler
from petsc_fci.linalg.vector_kernels import squares
if len(sys.argv) > 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
print(squares.compiled(np.full(4, 0.5)), sum(squares.compiled.stats.cache_hits.values()))
"""


@pytest.fixture
def is_cached(tmp_path):
    """Return a function that runs a kernel of a copy of the package, and tells whether it came from the cache."""
    shutil.copytree(ROOT / "petsc_fci", tmp_path / "petsc_fci", ignore=shutil.ignore_patterns("__pycache__"))

    def run_kernel(*arguments, program=PROGRAM):
        done = run(sys.executable, "-c", program, *arguments, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        assert done.stdout.startswith("1.0 "), done.stderr
        return done.stdout.split()[1] == "1"

    return run_kernel


def test_a_change_to_any_file_of_kernels_makes_the_cache_stale(is_cached, tmp_path):
    assert not is_cached()
    assert is_cached()
    with open(tmp_path / "petsc_fci" / "linalg" / "simd.py", "a") as helpers:
        helpers.write("# Another release.\n")
    assert not is_cached()


def test_a_full_disk_or_a_damaged_file_only_means_compiling_again(is_cached, tmp_path):
    assert not is_cached(100)
    assert not is_cached()
    [stored] = (tmp_path / "cache").rglob("*squares*.nbc")
    stored.write_bytes(stored.read_bytes()[:50])
    assert not is_cached()


def test_a_cache_that_cannot_be_written_is_still_read(is_cached):
    """Root may write anywhere, so the refusal is mocked."""
    read_only = "import tempfile\ndef refuse(**_): raise PermissionError\ntempfile.TemporaryFile = refuse\n"
    assert not is_cached()
    assert is_cached(program=read_only + PROGRAM)
