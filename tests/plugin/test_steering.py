"""Users choose the route, by option or in code."""

import re

import pytest
import scipy.sparse as sp
from gallery import finite_differences, finite_differences_pml, to_petsc, to_vec
from maxwell import Maxwell
from support import FLAGS, POLYNOMIAL, create_ksp, held, refused, route_in, scalars, shell_of, solve, view

from petsc_fci.driver.problems.helmholtz import Helmholtz
from petsc_fci.plugin.settings import FCI_OPTIONS, POLYNOMIAL_OPTIONS
from petsc_fci.routes import ROUTE_KEYS
from petsc_fci.runtime import PETSc

pytestmark = [pytest.mark.real, pytest.mark.parallel]
GRID = finite_differences((18, 17))
MATRICES = {
    "grid": lambda: to_petsc(held(GRID)),
    "pml": lambda: to_petsc(held(finite_differences_pml((20, 20), True, width=5))),
    "yee": lambda: to_petsc(held(Maxwell.cube(8, "uniaxial").matrix())),
    "shell": lambda: shell_of(GRID.real + sp.identity(306)),
    "fourier": lambda: Helmholtz.paper("spectral", (18, 16)).matrix(PETSc.COMM_WORLD),
}


def solved(name, options, **more):
    mat = MATRICES[name]()
    return solve(mat, f"{FLAGS} {options}", scalars(mat.getSize()[0]), **more)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    "name, route",
    [
        *(("grid", route) for route in ("contour", "wave", "krylov", "factorised")),
        *(("pml", route) for route in ("contour", "wave", "krylov", "factorised")),
        *(("fourier", route) for route in ("contour", "wave", "born", "factorised")),
    ],
)
def test_a_named_route_solves(name, route, transpose):
    result = solved(name, f"-pc_fci_route {route} -ksp_rtol 1e-7", transpose=transpose)
    assert result.reached(1e-7)
    assert result.route == route
    assert set(re.findall(r"not taken: (\w+), because -pc_fci_route", result.view)) == set(ROUTE_KEYS) - {route}


@pytest.mark.parametrize(
    "name, routes, taken",
    [
        ("grid", "auto", "direct"),
        ("fourier", "auto", "born"),
        ("grid", "krylov,wave", "wave"),
        ("grid", "born,KRYLOV,factorised", "krylov"),
        ("shell", "krylov,factorised", "factorised"),
    ],
)
def test_a_list_limits_the_choice(name, routes, taken):
    result = solved(name, f"-pc_fci_route {routes}")
    assert result.reached(1e-5)
    assert result.route == taken


def test_the_view_says_why_each_other_route_was_not_taken():
    reasons = dict(re.findall(r"not taken: (\w+), because (.*)", solved("grid", "-pc_fci_kernel csr").view))
    wanted = {
        "two_grid": "its own kernels",
        "coarse": "setCoarseSpace",
        "direct": "reserve",
        "contour": "not asked for",
        "born": "create_fourier_matrix",
        "krylov": "predicted",
        "factorised": "reserve",
    }
    assert reasons.keys() == wanted.keys()
    assert all(wanted[key] in reasons[key] for key in wanted)


@pytest.mark.parametrize(
    "name, options, words",
    [
        ("grid", "-pc_fci_route born", "born: it needs a matrix from petsc_fci.create_fourier_matrix"),
        ("yee", "-pc_fci_route wave,born -pc_fci_kernel csr", "no scalar stencil"),
        ("shell", "-pc_fci_route krylov", "can only multiply"),
        ("grid", "-pc_fci_route krylov -pc_fci_kernel petsc", "-pc_fci_kernel petsc"),
        ("grid", "-pc_fci_route krylov -ksp_type preonly -pc_fci_exact false", "no fixed linear map"),
        ("grid", "-pc_fci_route wave -pc_fci_nodes 2", "-pc_fci_nodes is an option of the contour route"),
        ("grid", "-pc_fci_route waves", "must be auto, or a list"),
        ("grid", "-pc_fci_route auto,wave", "must be auto, or a list"),
        ("grid", "-pc_fci_route", "must be auto, or a list"),
    ],
)
def test_a_route_that_does_not_suit_is_refused(name, options, words):
    with refused("-pc_fci_route", words):
        solved(name, options)


def test_a_lone_route_that_a_closer_look_rules_out_is_refused():
    matrix = sp.csr_matrix(finite_differences_pml((40, 40), False, width=5))
    matrix[820, 821] *= 1.2
    with refused("-pc_fci_route two_grid", "symmetric"):
        solve(held(matrix), f"{FLAGS} -pc_fci_route two_grid", scalars(held(matrix).shape[0]), transpose=True)


def test_a_route_that_would_not_fit_is_not_tried(monkeypatch):
    monkeypatch.setattr("petsc_fci.solve.shortlist.room_for", lambda ranks, wanted: 1)
    result = solved("grid", "-pc_fci_route wave,krylov")
    assert result.reached(1e-5)
    assert "not taken: krylov, because it would need" in result.view


def test_the_route_may_change_between_solves():
    mat = MATRICES["grid"]()
    ksp, b, x = create_ksp(mat, FLAGS), to_vec(mat, scalars(mat.getSize()[0])), mat.createVecRight()
    for routes, taken in (("krylov", "krylov"), (["born", "contour"], "contour"), (None, "direct")):
        ksp.getPC().getPythonContext().setRoute(routes)
        ksp.solve(b, x)
        assert route_in(view(ksp)) == taken
        assert (b - mat * x).norm() <= 1e-5 * b.norm()


# By option: a value that is not the default, and the options under which it shows. Those avoid a factorisation, since
# MUMPS on several ranks does not repeat its last digits.
FCI_VALUES = {
    "route": ("krylov", ""),
    "contour": ("circle", ""),
    "nodes": (3, ""),
    "aspect": (0.4, "-pc_fci_nodes 4"),
    "separation": (0.3, ""),
    "shifts": ([0.5j], ""),
    "weights": ([0.2j, 0.1], "-pc_fci_shifts 0.5i,-19i -pc_fci_weights 1,1"),
    "form": ("doubled", ""),
    "rho1": (30, ""),
    "rho2": (9, ""),
    "scale": (0.6, ""),
    "bounds": ("slepc", ""),
    "scaling": ("rows", "-pc_fci_route wave"),
    "step": ("optimal", ""),
    "inner": ("on", ""),
    "share": (False, "-pc_fci_nodes 6 -fci_shifted_ksp_poly_type taylor"),
    "layout": ("plain", "-pc_fci_route wave"),
    "precision": ("double", "-pc_fci_route wave"),
    "kernel": ("csr", ""),
    "threads": (2, "-pc_fci_kernel csr"),
    "exact": (False, "-pc_fci_route wave"),
    "restart": (1, "-pc_fci_route wave"),
    "history": (3, "-pc_fci_route wave"),
    "verify": (False, "-pc_fci_route wave"),
    "monitor": (True, "-pc_fci_route wave"),
}
POLYNOMIAL_VALUES = {
    "type": ("richardson", ""),
    "degree": (7, ""),
    "delta": (0.05, ""),
    "rectangle": ([-2, 20, -12, -1.5], ""),
    "layout": ("plain", "-ksp_poly_type arnoldi -pc_type none"),
    "precision": ("single", ""),
    "kernel": ("petsc", ""),
    "threads": (2, ""),
}
FOR_MANY_SOLVES = ("rtol", "solves", "groups")  # They have no effect on one KSPSolve here, and tests of their own.
SMALL = finite_differences((11, 10))


def outcome(capfd, matrix, options, setter=None):
    """Return all that a user can see of a solve."""
    mat = to_petsc(matrix)
    ksp, x = create_ksp(mat, options), mat.createVecRight()
    if setter is not None:
        setter(ksp)
    ksp.solve(to_vec(mat, scalars(matrix.shape[0]).real), x)
    seen = view(ksp), x.norm(), PETSc.COMM_WORLD.tompi4py().bcast(capfd.readouterr().out)
    ksp.destroy()
    return seen


def check_setter(capfd, matrix, options, option, value, setter):
    typed = ",".join(map(str, value)).replace("j", "i") if isinstance(value, list) else value
    by_option = outcome(capfd, matrix, f"{options} {option} {typed}")
    assert "route: direct" not in by_option[0]
    assert outcome(capfd, matrix, options, setter) == by_option != outcome(capfd, matrix, options)


@pytest.mark.parametrize("name", [option.name for option in FCI_OPTIONS if option.name not in FOR_MANY_SOLVES])
def test_a_setter_does_what_its_option_does(name, capfd):
    value, options = FCI_VALUES[name]
    matrix = sp.kron(SMALL.real + 2 * sp.identity(110), sp.identity(2)) if name == "layout" else held(SMALL)

    def setter(ksp):
        getattr(ksp.getPC().getPythonContext(), f"set{name.capitalize()}")(value)

    check_setter(capfd, matrix, f"{FLAGS} {options}", f"-pc_fci_{name}", value, setter)


@pytest.mark.parametrize("name", [option.name for option in POLYNOMIAL_OPTIONS])
def test_a_setter_of_the_polynomial_does_what_its_option_does(name, capfd):
    value, options = POLYNOMIAL_VALUES[name]
    shifted = held(SMALL - 2j * sp.identity(110))
    matrix = sp.kron(SMALL.real + 2 * sp.identity(110), sp.identity(2)) if name == "layout" else shifted

    def setter(ksp):
        getattr(ksp.getPythonContext(), f"set{name.capitalize()}")(value)

    check_setter(capfd, matrix, f"{POLYNOMIAL} -ksp_max_it 20 {options}", f"-ksp_poly_{name}", value, setter)
