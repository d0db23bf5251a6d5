import pytest
from support import set_options

from petsc_fci.runtime import PETSc


def pytest_configure(config):
    config.addinivalue_line("markers", "parallel: also runs on two ranks, through test_ranks.py")


@pytest.fixture(autouse=True)
def empty_options():
    yield
    set_options("")
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)
