"""The answer and the work do not depend on how the rows are shared out."""

import numpy as np
import pytest
from gallery import finite_differences, finite_elements, to_petsc
from support import FLAGS, WORLD, error_of, noise, solve

from petsc_fci.runtime import PETSc

pytestmark = pytest.mark.splits
OPTIONS = f"{FLAGS} -ksp_rtol 1e-7 -pc_fci_route wave"
SHAPE = (25, 22, 20)
MATRICES = {"grid": finite_differences(SHAPE), "mesh": finite_elements(12, 2, 2, 3)[0]}
SHARES = {"uneven": [1, 7, 2, 4], "first empty": [0, 3, 2, 1], "second empty": [2, 0, 1, 0], "sliver": [300, 1, 200, 2]}


def same_as_alone(result, matrix, b):
    alone = solve(to_petsc(matrix, PETSc.COMM_SELF), OPTIONS, b)
    assert result.reached(1e-7)
    assert "route: wave" in result.view
    assert result.applications == alone.applications
    assert result.statistics["products"] == pytest.approx(alone.statistics["products"], abs=2)
    return alone.x


@pytest.mark.parametrize("shares", SHARES)
@pytest.mark.parametrize("name", MATRICES)
def test_uneven_and_empty_ranks(name, shares):
    matrix, weights = (
        MATRICES[name],
        np.cumsum([0, *SHARES[shares][: WORLD.size]]) + np.arange(WORLD.size + 1) * (WORLD.size == 1),
    )
    local = np.diff(weights * matrix.shape[0] // weights[-1])[WORLD.rank]
    result = solve(to_petsc(matrix, local=int(local)), OPTIONS)
    assert error_of(result.x, same_as_alone(result, matrix, None)) < 1e-6
    assert ("constant stencil" in result.view) == (name == "grid")


@pytest.mark.parametrize("axes", [(0, 1), (1, 2), (2, 0)])
def test_a_dmda_split_along_two_axes(axes):
    ranks = [1, 1, 1]
    ranks[axes[0]], ranks[axes[1]] = (2, 2) if WORLD.size == 4 else (WORLD.size, 1)
    grid = PETSc.DMDA().create(sizes=SHAPE[::-1], proc_sizes=ranks, stencil_width=1)
    order, b = grid.getAO().petsc2app(np.arange(np.prod(SHAPE), dtype=PETSc.IntType)), noise(np.prod(SHAPE))
    mat = to_petsc(MATRICES["grid"][order][:, order], local=grid.createGlobalVec().getLocalSize())
    result = solve(mat, OPTIONS, b[order])
    assert error_of(result.x, same_as_alone(result, MATRICES["grid"], b)[order]) < 1e-6
    assert "stencil" in result.view


@pytest.mark.parametrize("transpose", [False, True])
def test_sub_communicators_solve_different_problems(transpose):
    colour = WORLD.rank % 2
    comm = PETSc.Comm(PETSc.COMM_WORLD.tompi4py().Split(colour))
    matrix = MATRICES["mesh" if colour else "grid"]
    assert solve(to_petsc(matrix, comm), OPTIONS, transpose=transpose).reached(1e-7)
