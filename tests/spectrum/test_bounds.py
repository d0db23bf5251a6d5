"""Where rho1 and rho2 come from, and whether they enclose the dense eigenvalues."""

import sys
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences, finite_differences_pml, finite_elements, stretched_grid, to_petsc
from support import WORLD, analysed, refused, set_options, shell_of

from petsc_fci import create_fourier_matrix
from petsc_fci.errors import FCIError
from petsc_fci.linalg.host import require_usable
from petsc_fci.linalg.matrix import ProductCounter
from petsc_fci.linalg.paired import PairingHints, find_layout
from petsc_fci.runtime import IS_REAL, PETSc
from petsc_fci.spectrum.bounds import Known
from petsc_fci.spectrum.conventions import inspect
from petsc_fci.spectrum.eps import Eigenproblem, Estimator
from petsc_fci.spectrum.estimates import estimate_rectangle
from petsc_fci.spectrum.operator import Obstacle

pytestmark = [pytest.mark.real, pytest.mark.parallel]

GRID = finite_differences((7, 6, 5))
MESH = finite_elements(6, 2, 2, 2)[0]
PML = finite_differences_pml((14, 13), symmetric=False, width=4)
BLOCH = stretched_grid((9, 8), [(0, 0), (0, 0)], phases=(1j, np.exp(2j)))


def in_host_form(matrix):
    """Return the matrix as this PETSc can hold it."""
    matrix = sp.csr_matrix(matrix, dtype=complex)
    if not IS_REAL:
        return matrix
    return sp.kron(matrix.real, np.eye(2)) + sp.kron(matrix.imag, [[0, -1], [1, 0]])


def assembled(matrix):
    return to_petsc(in_host_form(matrix))


def shell(matrix):
    return shell_of(in_host_form(matrix))


def fourier(_):
    potential = 0.8 + 0.3j * np.random.default_rng(0).random((8, 6))
    return create_fourier_matrix([(2 * np.pi * np.fft.fftfreq(n)) ** 2 for n in potential.shape], potential)


@contextmanager
def opened(mat):
    layout = find_layout(mat, PairingHints("interleaved" if IS_REAL else "plain"), ProductCounter())
    matrix = layout.matrix(mat, ProductCounter())
    try:
        yield matrix
    finally:
        for thing in (matrix, layout, mat):
            thing.destroy()


def dense(operator):
    matrix = operator.matrix
    units = np.eye(matrix.size)[:, matrix.first : matrix.first + matrix.local_size]
    return np.vstack(WORLD.gather(np.array([operator.times(unit) for unit in units]).T))


def bound_lines(mat, known, options=""):
    set_options(options)
    with opened(mat) as matrix:
        return analysed(matrix, known).describe()[1:3]


def assert_encloses(box, eigenvalues):
    slack = 1e-9 * box.width
    assert box.re_min - slack <= eigenvalues.real.min()
    assert eigenvalues.real.max() <= box.re_max + slack
    assert box.im_min - slack <= eigenvalues.imag.min()
    assert eigenvalues.imag.max() <= box.im_max + slack


CASES = {
    "grid": (assembled, GRID),
    "mesh": (assembled, MESH),
    "pml": (assembled, PML),
    "bloch": (assembled, BLOCH),
    "undamped": (assembled, GRID.real),
    "shell": (shell, GRID),
    "negated shell": (shell, -MESH),
    "fourier": (fourier, None),
    "one row": (assembled, [[2 - 1j]]),
    "two rows": (assembled, [[2 - 1j, -3], [-3, 2]]),
    "identity": (assembled, sp.identity(40) * (1 - 0.5j)),
}


@pytest.mark.parametrize("known", [Known(close=True), Known(slepc=True)], ids=["contour", "slepc"])
@pytest.mark.parametrize("case", CASES)
def test_slepc_estimates_both_bounds_of_any_matrix(case, known, monkeypatch):
    monkeypatch.setattr("petsc_fci.spectrum.bounds._ESTIMATE_BELOW", 100)
    make, entries = CASES[case]
    with opened(make(entries)) as matrix:
        analysis = analysed(matrix, known)
        eigenvalues = np.linalg.eigvals(dense(analysis.operator))
        assert all("by EPS" in line for line in analysis.describe()[1:3])
    assert_encloses(analysis.box, eigenvalues)
    assert analysis.box.re_max <= 1.5 * eigenvalues.real.max()


@pytest.mark.parametrize("option", ["-fci_rho1_eps_ncv 12", "-fci_rho2_eps_tol 0.1"])
def test_an_option_of_either_eps_brings_in_both(option):
    assert not any("EPS" in line for line in bound_lines(assembled(PML), Known()))
    assert all("by EPS" in line for line in bound_lines(assembled(PML), Known(), option))


def test_a_given_bound_is_not_estimated():
    rho1, rho2 = bound_lines(assembled(MESH), Known(rho1=30, slepc=True))
    assert rho1 == "rho1 = 30 (given)"
    assert "by EPS" in rho2
    rho1, rho2 = bound_lines(assembled(MESH), Known(rho2=3, slepc=True))
    assert "by EPS" in rho1
    assert rho2 == "rho2 = 3 (given)"


@pytest.mark.parametrize(
    "options, words",
    [
        ("", "lanczos, 24 vectors, 1 cycles"),
        ("-fci_rho1_eps_ncv 13", "lanczos, 13 vectors, 1 cycles"),
        ("-fci_rho1_eps_tol 1e-6", "krylovschur"),
        ("-fci_rho1_eps_type arnoldi", "arnoldi"),
        ("-fci_rho1_eps_type lanczos", "lanczos"),
    ],
)
def test_options_reach_the_eps(options, words):
    assert words in bound_lines(assembled(MESH), Known(), options)[0]


def test_a_zero_imaginary_part_meets_any_tolerance():
    assert "rho2 = 0 (by EPS" in bound_lines(assembled(GRID.real), Known(), "-fci_rho2_eps_tol 1e-3")[1].replace(
        "-", ""
    )


def test_an_estimate_that_misses_its_tolerance_names_the_remedy():
    with refused("-fci_rho1_eps_max_it", "-pc_fci_rho1"):
        bound_lines(assembled(MESH), Known(), "-fci_rho1_eps_max_it 1 -fci_rho1_eps_tol 1e-14 -fci_rho1_eps_ncv 5")


def test_diagonal_damping_takes_no_product():
    with opened(assembled(GRID)) as matrix:
        analysis = analysed(matrix, Known(rho1=30, slepc=True))
        assert "by EPS" in analysis.sources[1]
        assert matrix.counter.products == 0


@pytest.mark.parametrize("scale", [1, 1e-60])
def test_the_compiled_kernel_finds_the_same_ends_and_shares_its_storage(scale, monkeypatch):
    units = sp.diags(10 ** np.random.default_rng(0).uniform(-3, 3, MESH.shape[0]))
    with opened(assembled(scale * units @ MESH @ units)) as matrix:
        plain = analysed(matrix)
        monkeypatch.setattr("petsc_fci.spectrum.estimates._SLICED_FROM", 1)
        single = np.dtype(np.float32)
        with matrix.sharing_copies():
            compiled = analysed(matrix)
            shared = matrix.copy_in(single, lambda: None)
            assert compiled.operator.sliced(single) is shared
        assert matrix.copy_in(single, lambda: None) is None
        assert_encloses(compiled.box, np.linalg.eigvals(dense(compiled.operator)))
    assert "by EPS" in compiled.sources[0]
    assert compiled.box.width == pytest.approx(plain.box.width, rel=1e-2)


def test_without_slepc4py_arnoldi_stands_in_and_says_why(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py.SLEPc", None)
    with opened(assembled(MESH)) as matrix:
        analysis = analysed(matrix, Known(close=True))
        assert_encloses(analysis.box, np.linalg.eigvals(dense(analysis.operator)))
    for source in analysis.sources:
        assert "by Arnoldi" in source
        assert "slepc4py does not import" in source
        assert "EPS" not in source
    with refused("-pc_fci_bounds slepc", "slepc4py"):
        bound_lines(assembled(MESH), Known(slepc=True))
    with refused("-fci_rho2_eps_ncv", "slepc4py"):
        bound_lines(assembled(MESH), Known(), "-fci_rho2_eps_ncv 9")


def test_an_error_in_a_product_comes_out_as_it_is_and_frees_the_shell(monkeypatch):
    destroyed = []
    monkeypatch.setattr("petsc_fci.spectrum.eps._Shell.destroy", lambda *_: destroyed.append(True), raising=False)

    def product(x):
        raise FCIError("no product")

    with pytest.raises(FCIError, match="no product"):
        Estimator("test_", "-remedy", 4).estimate(Eigenproblem(WORLD, product, np.ones(9), hermitian=True))
    assert destroyed


@pytest.mark.parametrize("shift", [0.7j, -0.7j])
@pytest.mark.parametrize("make", [assembled, shell])
@pytest.mark.parametrize("drift", [0, 0.05])
def test_the_rectangle_of_a_polynomial_keeps_to_its_side_of_the_axis(shift, make, drift):
    size = GRID.shape[0]
    entries = GRID.real + sp.diags([drift, shift * np.linspace(1, 1.2, size), -drift], [-1, 0, 1], (size, size))
    with opened(make(entries)) as matrix:
        box = estimate_rectangle(inspect(matrix, "").operator, "")
    eigenvalues = np.linalg.eigvals(entries.toarray())
    assert_encloses(box, eigenvalues)
    assert box.im_min * box.im_max > 0
    assert box.width < 1.3 * np.ptp(eigenvalues.real)


def test_an_obstacle_prints_as_its_sentence():
    with opened(assembled(PML)) as matrix:
        analysis = analysed(matrix)
        assert f"{analysis.obstacle}" == analysis.obstacle.value
    assert analysis.obstacle in (Obstacle.DERIVATIVES, Obstacle.INDEFINITE)
    assert not analysis.lossy


def test_an_empty_matrix_is_square():
    mat = PETSc.Mat().createAIJ((0, 0), nnz=0)
    mat.assemble()
    require_usable(mat)
    mat.destroy()
