"""Which polynomial a degree q selects on the contour route."""

import pytest
from gallery import finite_differences
from support import FLAGS, said, solve

CONTOUR = f"{FLAGS} -ksp_type fgmres -ksp_rtol 1e-4"


@pytest.mark.parametrize(
    "options, polynomial, warning",
    [
        ("-pc_fci_nodes 4 -fci_shifted_ksp_poly_degree 3", "taylor, q = 3", ""),
        ("-pc_fci_nodes 4 -fci_shifted_ksp_poly_degree 40", "leapfrog, q = 40", "at most 16"),
        ("-pc_fci_separation 0 -fci_shifted_ksp_poly_degree 16", "leapfrog, q = 16", "needs a gap"),
        ("-fci_shifted_ksp_poly_degree 60", "leapfrog, q = 60", ""),
        ("-fci_shifted_ksp_poly_degree 4", "leapfrog, q = 4", "too short for leapfrog"),
    ],
)
def test_a_degree_on_a_contour_is_taylors_or_fci_says_why_not(options, polynomial, warning, capfd):
    result = solve(finite_differences((12, 11, 10)), f"{CONTOUR} {options}")
    assert result.reached(1e-4)
    assert polynomial in result.view
    text = said(capfd)
    assert warning in text if warning else not text


def test_the_fixed_point_solver_warns_of_a_short_leapfrog_too(capfd):
    options = "-ksp_type python -ksp_python_type petsc_fci.Polynomial -ksp_poly_type leapfrog -ksp_max_it 2"
    solve(finite_differences((12, 11, 10)), f"{options} -ksp_poly_degree 3")
    assert "-ksp_poly_degree 3 is too short" in said(capfd)
