"""Conjugate gradients on Kaczmarz sweeps, against SciPy's LU."""

from functools import cache

import earth
import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, to_dense, to_petsc
from scipy.sparse.linalg import splu
from support import FLAGS, TOGETHER, create_ksp, error_of, gathered, held, noise, scalars, solve, statistics, view

from petsc_fci import solve_many
from petsc_fci.routes.algebraic import krylov

pytestmark = [pytest.mark.parallel, pytest.mark.real]
KRYLOV = f"{FLAGS} -ksp_rtol 1e-7 -pc_fci_route krylov"
PROMISED = 1e-5


@pytest.fixture
def alone(monkeypatch):
    """No option names a form of a route, so the other forms are taken away."""
    monkeypatch.setattr(krylov, "candidates", krylov._kaczmarz_forms)


@cache
def vti():
    matrix = held(earth.anelliptic((17, 16, 15), layer=4))
    return matrix, splu(matrix.tocsc())


@pytest.mark.splits
@pytest.mark.parametrize("transpose", [False, True])
def test_an_anelliptic_medium_ends_on_the_sweeps(transpose):
    matrix, lu = vti()
    result = solve(matrix, f"{KRYLOV} -pc_fci_route wave,krylov", transpose=transpose)
    assert result.reached(1e-7)
    assert "method: CG with Kaczmarz sweeps" in result.view
    assert error_of(result.x, lu.solve(scalars(matrix.shape[0]), "T" if transpose else "N")) < PROMISED


@pytest.mark.splits
@pytest.mark.parametrize("count, transpose", [(3, False), (11, True)])
def test_a_batch_shares_its_applications(alone, count, transpose):
    matrix, lu = vti()
    mat = to_petsc(matrix)
    loads = scalars(count * matrix.shape[0]).reshape(-1, count) * np.logspace(-40, 40, count)
    ksp, fields = create_ksp(mat, f"{KRYLOV} {TOGETHER}"), to_dense(mat, 0 * loads)
    assert (solve_many(ksp, to_dense(mat, loads), fields, transpose=transpose) > 0).all()
    for k, load in enumerate(loads.T):
        assert (
            error_of(gathered(fields.getColumnVector(k)), lu.solve(load.copy(), "T" if transpose else "N")) < PROMISED
        )
    assert statistics(ksp)["applications"] <= 3 * (1 + count // 8)
    assert "Kaczmarz" in view(ksp)


@pytest.mark.parametrize("seed", range(4))
def test_the_units_of_equations_and_unknowns_hardly_matter(alone, seed):
    matrix = finite_differences((24, 22))
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-3, 3, (2, matrix.shape[0]))
    scaled = held(sp.diags(rows) @ matrix @ sp.diags(columns))
    load = scaled @ (scalars(scaled.shape[0], seed) / np.resize(columns, scaled.shape[0]))
    options = f"{KRYLOV} -pc_fci_precision {'double' if seed % 2 else 'auto'}"
    result = solve(scaled, options, load)
    assert result.reached(1e-7)
    assert error_of(result.x, splu(scaled.tocsc()).solve(load)) < PROMISED
    assert result.statistics["products"] < 3 * solve(held(matrix), options).statistics["products"]


@pytest.mark.parametrize("kind", ["a cycle", "a random diagonal"])
def test_a_regular_matrix_whose_spectrum_surrounds_the_origin_is_solved(kind):
    size = 1000
    order = np.random.default_rng(0).permutation(size)
    cube = finite_differences((10, 10, 10), width=0)
    cycle = sp.csr_matrix(sp.eye(size, k=1) + sp.eye(size, k=1 - size), dtype=complex)[order][:, order]
    matrix = held(cycle if kind == "a cycle" else cube - sp.diags(cube.diagonal() + 1.5 * noise(size, 3)))
    result = solve(matrix, f"{KRYLOV} -pc_fci_route wave,krylov,factorised")
    assert result.reached(1e-7)
    assert error_of(result.x, splu(matrix.tocsc()).solve(scalars(matrix.shape[0]))) < PROMISED
