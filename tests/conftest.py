import pytest


def pytest_configure(config):
    config.addinivalue_line("markers", "parallel: also runs on two ranks, through test_ranks.py")
    config.addinivalue_line("markers", "splits: also runs on three and on four ranks, likewise")
    config.addinivalue_line("markers", "launcher: starts several ranks, so it should have the cores to itself")


@pytest.fixture(autouse=True)
def empty_options():
    # Imported late: a process that has started MPI, as xdist's controller would have, cannot launch mpiexec.
    from support import PETSc, set_options

    yield
    set_options("")
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)
