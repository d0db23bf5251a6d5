import os
from collections import Counter

import pytest


def pytest_addoption(parser):
    parser.addoption("--stride", type=int, default=1, help="run only every so many cases of each file")


def pytest_configure(config):
    config.addinivalue_line("markers", "parallel: also runs on two ranks, through test_ranks.py")
    config.addinivalue_line("markers", "splits: also runs on three and on four ranks, likewise")
    config.addinivalue_line("markers", "launcher: starts several ranks, so it should have the cores to itself")
    config.addinivalue_line("markers", "all_routes: may take direct, coarse and two_grid, as no other test may")
    config.addinivalue_line("markers", "slow: runs only with TEST_STRIDE=1, as in CI")
    config.addinivalue_line("markers", "real: also runs in a real PETSc, as no other test does")


def pytest_ignore_collect(collection_path):
    """A module with no test for a real PETSc may build complex matrices as it loads."""
    from petsc_fci.runtime import IS_REAL

    is_module = collection_path.name.startswith("test_") and collection_path.suffix == ".py"
    return (IS_REAL and is_module and "mark.real" not in collection_path.read_text()) or None


def pytest_collection_modifyitems(config, items):
    from petsc_fci.runtime import IS_REAL

    cases = Counter()
    kept = []
    for item in items:
        is_due = cases[item.path] % config.getoption("stride") == 0
        cases[item.path] += 1
        if item.get_closest_marker("slow") and os.environ.get("TEST_STRIDE") != "1":
            item.add_marker(pytest.mark.skip("it runs with TEST_STRIDE=1"))
        if is_due and (not IS_REAL or item.get_closest_marker("real")):
            kept.append(item)
    items[:] = kept


@pytest.fixture(autouse=True)
def empty_options():
    # Imported late: a process that has started MPI, as xdist's controller would have, cannot launch mpiexec.
    from support import PETSc, set_options

    yield
    set_options("")
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


@pytest.fixture(autouse=True)
def without_coarse_or_direct_routes(request, monkeypatch):
    """On problems this small, these would stand in for whatever route a test is about."""
    from petsc_fci.routes.registry import ROUTES
    from petsc_fci.routes.route import Unsuitable

    def refuse(analysis, settings):
        raise Unsuitable("this test is about other routes")

    if not request.node.get_closest_marker("all_routes"):
        for key in ("direct", "coarse", "two_grid"):
            monkeypatch.setitem(ROUTES, key, refuse)
