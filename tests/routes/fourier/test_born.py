"""The Fourier matrix and its FFTs."""

import numpy as np
import pytest
from support import FLAGS, apply_pc, error_of, noise, solve

from petsc_fci.driver.problems.helmholtz import Helmholtz
from petsc_fci.runtime import PETSc

pytestmark = pytest.mark.parallel


def test_fourier_matrix_is_the_spectral_operator():
    problem = Helmholtz.paper("spectral", (7, 10, 9))
    result = solve(problem.matrix(PETSc.COMM_WORLD), f"{FLAGS} -ksp_rtol 1e-11")
    u = result.x.reshape(problem.shape)
    symbol = sum(np.ix_(*[(2.25 / n * np.minimum(np.arange(n), n - np.arange(n))) ** 2 for n in u.shape]))
    assert (
        error_of((np.fft.ifftn(symbol * np.fft.fftn(u)) - problem.potential(slice(None)) * u).ravel(), noise(630))
        < 1e-10
    )


def test_scipy_serves_when_ducc_is_absent(monkeypatch):
    problem, f = Helmholtz.paper("spectral", (7, 5, 9)), noise(7 * 5 * 9)
    wanted = apply_pc(problem.matrix(PETSc.COMM_WORLD), f"{FLAGS} -pc_fci_route born", f)[0]
    monkeypatch.setattr("petsc_fci.routes.fourier.fft.find_spec", lambda _: None)
    found, text = apply_pc(problem.matrix(PETSc.COMM_WORLD), f"{FLAGS} -pc_fci_route born", f)
    assert "SciPy FFT" in text
    assert error_of(found, wanted) < 1e-12
