"""PMLs and periodic ends on the stencil kernel, recognised from the matrix alone."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import stretched_grid, to_petsc
from support import FLAGS, WORLD, apply_pc, error_of, noise, solve

from petsc_fci.driver.problems.stretched import StretchedProblem
from petsc_fci.runtime import PETSc

pytestmark = pytest.mark.parallel
OPTIONS = f"{FLAGS} -ksp_rtol 1e-7 -pc_fci_route wave"
CUBE, ALL = (21, 23, 25), [(5, 5)] * 3


def with_identity_faces(matrix, shape):
    inner = sp.diags(np.pad(np.ones(np.subtract(shape, 2)), 1).ravel())
    return inner @ matrix @ inner + sp.identity(matrix.shape[0]) - inner


FILTERED = {
    "divided": lambda: stretched_grid(CUBE, ALL),
    "multiplied": lambda: stretched_grid(CUBE, ALL, True),
    "other convention, scaled": lambda: -3e7 * stretched_grid(CUBE, ALL, True).conj(),
    "free surface": lambda: stretched_grid(CUBE, [(0, 6), (5, 4), (3, 9)]),
    "two faces": lambda: stretched_grid(CUBE, [(0, 0), (0, 0), (7, 7)], True),
    "cubic, real stretch": lambda: stretched_grid(CUBE, ALL, power=3, kappa=3),
    "constant profile": lambda: stretched_grid(CUBE, ALL, power=0),
    "density": lambda: stretched_grid(CUBE, ALL, True, density=3),
    "2D": lambda: stretched_grid((70, 61), [(0, 10), (12, 12)], density=2),
    "identity faces": lambda: with_identity_faces(stretched_grid(CUBE, ALL), CUBE),
    "Bloch": lambda: stretched_grid((40, 11, 12), [(8, 8), (0, 0), (0, 0)], True, phases=(0, 1, np.exp(0.7j))),
}


@pytest.mark.parametrize("name", FILTERED)
def test_the_stretching_is_recovered(name):
    result = solve(FILTERED[name](), OPTIONS)
    assert result.reached(1e-7)
    assert "filtered PML" in result.view
    assert "left behind" not in result.view
    assert result.statistics["products"] < (6000 if name in ("2D", "two faces", "Bloch") else 1800)


@pytest.mark.parametrize("name", ["divided", "multiplied", "density"])
def test_a_transposed_solve_keeps_the_route(name):
    result = solve(FILTERED[name](), OPTIONS, transpose=True)
    assert result.reached(1e-7)
    assert "filtered PML" in result.view
    assert result.statistics["products"] < 2000


@pytest.mark.parametrize("multiplied", [False, True])
def test_a_compact_stencil_takes_the_viscous_form(multiplied):
    result = solve(stretched_grid(CUBE, [(0, 5), (5, 5), (5, 5)], multiplied, ppw=5, average=1 / 12), OPTIONS)
    assert result.reached(1e-7)
    assert "viscous bands, 27" in result.view
    assert result.statistics["products"] < 1500


@pytest.mark.parametrize("shape, ppw", [((63, 60), 4.1), ((66, 45), 12), ((70, 75), 30)])
@pytest.mark.parametrize("form", ["viscous bands", "wide star"])
def test_a_wide_stencil_keeps_its_axes_and_its_frequency(shape, ppw, form, monkeypatch):
    """These lengths have short factors, which could pass for a third axis."""
    if form == "viscous bands":  # As with a varying density.
        monkeypatch.setattr("petsc_fci.routes.grids._is_even_wide_star", lambda grid: False)
    problem = StretchedProblem(shape, ppw, lambda rows: np.ones(shape)[rows], None, [(14, 14)] * 2, False)
    result = solve(problem.matrix(PETSc.COMM_WORLD), OPTIONS)
    assert result.reached(1e-7)
    assert f"{form}, 17" in result.view
    assert "grew" not in result.view
    assert float(re.search(r"theta = ([\d.]+)", result.view)[1]) < 5 / ppw


@pytest.mark.splits
@pytest.mark.parametrize("phases", [(0, 0, 0), (0, np.exp(1j), 1)], ids=["layers", "Bloch"])
def test_the_work_does_not_depend_on_a_dmda_split(phases):
    matrix = stretched_grid(CUBE, [(0, 0) if phase else (5, 5) for phase in phases], phases=phases)
    ranks = (2, 2, 1) if WORLD.size == 4 else (1, WORLD.size, 1)
    grid = PETSc.DMDA().create(sizes=CUBE[::-1], proc_sizes=ranks, stencil_width=1)
    order, b = grid.getAO().petsc2app(np.arange(np.prod(CUBE), dtype=PETSc.IntType)), noise(np.prod(CUBE))
    split = solve(to_petsc(matrix[order][:, order], local=grid.createGlobalVec().getLocalSize()), OPTIONS, b[order])
    alone = solve(to_petsc(matrix, PETSc.COMM_SELF), OPTIONS, b)
    assert split.reached(1e-7)
    assert "filtered PML" in split.view
    assert split.applications == alone.applications


@pytest.mark.splits
@pytest.mark.parametrize(
    "phases", [(1, 1, 1), (0, -1, 1), (np.exp(2j), 0, np.exp(-0.3j))], ids=["plain", "odd", "Bloch"]
)
@pytest.mark.parametrize("average", [0, 1 / 12], ids=["star", "box"])
def test_periodic_grids_match_the_reference(phases, average):
    matrix = stretched_grid((42, 9, 11), [(0, 0)] * 3, phases=phases, average=average)
    matrix = matrix - 1j * sp.diags(np.linspace(0.02, 0.2, matrix.shape[0]))
    options, f = f"{FLAGS} -fci_shifted_ksp_poly_degree 23", noise(matrix.shape[0])
    found, text = apply_pc(to_petsc(matrix), options, f)
    assert "periodic" in text
    assert "complex" not in text
    assert error_of(found, apply_pc(to_petsc(matrix), f"{options} -pc_fci_kernel petsc", f)[0]) < 1e-11
    result = solve(matrix, OPTIONS)
    assert result.reached(1e-7)
    assert result.applications <= 8
