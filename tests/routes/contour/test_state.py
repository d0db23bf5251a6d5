"""What can be read of the paper's method, and its inner solve on FCI's own kernels."""

import numpy as np
import pytest
from gallery import finite_differences, to_petsc
from support import FLAGS, POLYNOMIAL, WORLD, create_ksp, error_of, preset, solve

from petsc_fci import create_fourier_matrix

pytestmark = pytest.mark.parallel
GRID = finite_differences((18, 17, 16), ppw=6, width=5)
OWN_KERNELS = "inner solver, on FCI's own kernels"


def fourier(n=20):
    depth = np.maximum(np.abs(np.linspace(-2, 2, n)) - 1, 0) ** 2
    damping = np.maximum.outer(np.maximum.outer(depth, depth), depth)
    return create_fourier_matrix(3 * [(2.5 * np.fft.fftfreq(n)) ** 2], 1 + 0.9j * damping)


@pytest.mark.parametrize("share", ["true", "false"])
def test_the_statistics_have_what_the_view_shows(share):
    options = f"{FLAGS} -ksp_type fgmres -pc_fci_nodes 6 -pc_fci_form direct -fci_shifted_ksp_poly_type taylor"
    result = solve(GRID, f"{options} -pc_fci_share {share}")
    state = result.statistics
    assert (state["route"], state["form"]) == ("contour", "direct")
    assert f"rho1 = {state['rho1']:.6g}" in result.view
    assert f"rho2 = {state['rho2']:.6g}" in result.view
    assert len(state["nodes"]) == 6
    for z, sigma, polynomial in zip(state["nodes"], state["weights"], state["polynomials"], strict=True):
        assert f"z = {z:.4g}, sigma = {sigma:.4g}" in result.view
        assert f"taylor, q = {polynomial['q']}, delta = {polynomial['delta']:.4g}" in result.view
        assert share == "true" or np.sign(polynomial["delta"]) == np.sign(z.imag)
        assert polynomial["nu"] ** polynomial["sweeps"] <= 0.2 < polynomial["nu"] ** (polynomial["sweeps"] - 1)


def test_other_solvers_and_routes_have_the_keys_too():
    state = solve(GRID, f"{FLAGS} -ksp_type fgmres -fci_shifted_ksp_type bcgs").statistics
    assert state["polynomials"] == [{"type": "bcgs", "q": None, "delta": None, "nu": None, "sweeps": None}]
    state = solve(GRID, f"{FLAGS} -pc_fci_route wave").statistics
    assert state["rho1"] > 1
    assert state["nodes"] == state["weights"] == state["polynomials"] == []


def test_the_fixed_point_solver_gives_the_rate_of_the_papers_first_table():
    mat = to_petsc(np.diag(np.linspace(-1, 2.8, 30) - 1j))
    options = f"{POLYNOMIAL} -ksp_poly_degree 1 -ksp_poly_rectangle -1,2.8,-1.65,-1"
    ksp = create_ksp(mat, options)
    ksp.setUp()
    state = ksp.getPythonContext().getStatistics()
    assert (state["q"], state["delta"], state["nu"]) == pytest.approx((1, 0.25, 0.866), abs=1e-3)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("limits", ["", "-fci_inner_ksp_max_it 3", "-fci_inner_ksp_rtol 0.7"])
@pytest.mark.parametrize("name", ["paper_fd", "paper_spectral"])
def test_the_own_inner_solve_takes_petscs_steps(name, limits, transpose):
    """An option that FCI's own GMRES does not know hands the solve to PETSc, though this one changes nothing."""
    mat = fourier() if name == "paper_spectral" else to_petsc(GRID)
    options = f"{preset(name)} -ksp_rtol 1e-4 {limits}"
    own, petscs = (solve(mat, options + more, transpose=transpose) for more in ("", " -fci_inner_ksp_divtol 1e5"))
    assert OWN_KERNELS in own.view
    assert OWN_KERNELS not in petscs.view
    assert own.reached(1e-4)
    assert own.iterations == petscs.iterations
    assert own.statistics["products"] == pytest.approx(petscs.statistics["products"], abs=WORLD.size)
    assert error_of(own.x, petscs.x) < 1e-4


@pytest.mark.parametrize(
    "option", ["-pc_fci_precision double", "-fci_inner_ksp_gmres_restart 5", "-fci_inner_sub_pc_factor_levels 1"]
)
def test_any_other_inner_solve_is_petscs(option):
    result = solve(GRID, f"{preset('paper_fd')} {option}")
    assert result.reached(1e-5)
    assert OWN_KERNELS not in result.view
