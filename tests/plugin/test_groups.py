"""Many sources that are shared among groups of ranks."""

import ctypes
from functools import cache

import earth
import numpy as np
import pytest
import scipy.sparse as sp
from elasticity import Elastic
from gallery import to_dense, to_petsc
from scipy.sparse.linalg import splu
from support import (
    FLAGS,
    WORLD,
    BothWays,
    PETSc,
    all_but_the_first,
    create_ksp,
    error_of,
    neumann,
    noise,
    on_matrix_of,
    processes,
    said,
    shell_of,
    statistics,
    view,
)

from petsc_fci import solve_many
from petsc_fci.errors import OutOfMemory
from petsc_fci.plugin import groups
from petsc_fci.runtime import call

pytestmark = [pytest.mark.splits, pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")]
RTOL = 1e-6
WAVE = f"{FLAGS} -ksp_rtol {RTOL} -pc_fci_route wave"
GROUPS = f"{WAVE} -pc_fci_groups 2"
SHAPE = (17, 18, 16)


@cache
def survey():
    matrix = sp.csr_matrix(earth.acoustic(SHAPE, layer=5))
    return matrix, earth.shots(SHAPE, 33, layer=5).toarray(), splu(matrix.tocsc())


def fields_of(ksp, mat, loads, guesses=None, **arguments):
    block = to_dense(mat, loads)
    fields = block.duplicate() if guesses is None else to_dense(mat, guesses)
    reasons = solve_many(ksp, block, fields, **arguments)
    return np.concatenate(WORLD.gather(fields.getDenseArray())), reasons


@pytest.mark.parametrize("count", [2, 5, 33])
@pytest.mark.parametrize("asked", [2, 3, 64])
def test_any_number_of_groups_gives_lus_fields_in_both_directions(asked, count):
    matrix, loads, lu = survey()
    mat = to_petsc(matrix, local=all_but_the_first(len(loads)) if count == 5 else None)
    ksp = create_ksp(mat, WAVE)
    ksp.getPC().getPythonContext().setGroups(asked)
    for transpose in (False, True):
        fields, reasons = fields_of(ksp, mat, loads[:, :count], transpose=transpose)
        assert reasons.min() > 0
        assert error_of(fields, lu.solve(loads[:, :count], "T" if transpose else "N")) < 100 * RTOL
    text = view(ksp)
    assert f"groups of ranks: {min(asked, WORLD.size)}," in text
    assert "the route is built when it is first needed" in text
    totals = statistics(ksp)
    assert totals["route"] == "wave"
    assert len(set(WORLD.gather((totals["products"], totals["applications"])))) == 1
    ksp.destroy()


@pytest.mark.parametrize(
    "count, options, has_groups", [(24, "", True), (1, "", False), (24, "-pc_fci_groups 1", False)]
)
def test_the_default_forms_groups_where_they_pay(count, options, has_groups):
    matrix, loads, _ = survey()
    mat = to_petsc(matrix)
    ksp = create_ksp(mat, f"{WAVE} {options}")
    assert fields_of(ksp, mat, loads[:, :count])[1].min() > 0
    assert ("groups of ranks" in view(ksp)) == has_groups


def test_the_default_forms_none_without_the_memory(monkeypatch):
    matrix, loads, _ = survey()
    monkeypatch.setattr("petsc_fci.solve.grouping.room_for", lambda *_: 20 * matrix.nnz)
    mat = to_petsc(matrix)
    ksp = create_ksp(mat, WAVE)
    assert fields_of(ksp, mat, loads[:, :24])[1].min() > 0
    assert "groups of ranks" not in view(ksp)


def test_kspmatsolve_has_them_too():
    matrix, loads, lu = survey()
    mat = to_petsc(matrix)
    ksp, block = create_ksp(mat, f"{GROUPS} -ksp_type preonly"), to_dense(mat, loads)
    fields = block.duplicate()
    call("KSPMatSolve", ksp.handle, ctypes.c_void_p(block.handle), ctypes.c_void_p(fields.handle))
    assert error_of(np.concatenate(WORLD.gather(fields.getDenseArray())), lu.solve(loads)) < 100 * RTOL
    assert "groups of ranks: 2" in view(ksp)


def test_the_hosts_ksp_judges_each_column():
    matrix, loads, lu = survey()
    loads = loads[:, :5] * [1, 0, np.nan, 1e-30, 1]
    guesses = np.zeros_like(loads)
    guesses[:, 4] = lu.solve(loads[:, 4])
    mat = to_petsc(matrix)
    ksp, starts = create_ksp(mat, f"{GROUPS} -ksp_initial_guess_nonzero"), []
    ksp.setMonitor(lambda _, iteration, norm: starts.append(iteration == 0))
    fields, reasons = fields_of(ksp, mat, loads, guesses)
    assert (reasons > 0).tolist() == [True, True, False, True, True]
    assert sum(starts) >= 4
    assert not fields[:, 1].any()
    assert np.array_equal(fields[:, 4], guesses[:, 4])
    assert error_of(fields[:, 3], lu.solve(loads[:, 3])) < 100 * RTOL


@pytest.mark.parametrize("reuse", [False, True])
def test_a_changed_matrix_gets_new_copies(reuse):
    matrix, loads, lu = survey()
    mat = to_petsc(matrix)
    ksp = create_ksp(mat, GROUPS + " -ksp_reuse_preconditioner" * reuse)
    for factor in (1, -2):
        mat.scale(factor)
        fields, reasons = fields_of(ksp, mat, loads[:, :4])
        assert reasons.min() > 0
        assert error_of(factor * fields, lu.solve(loads[:, :4])) < 100 * RTOL
    assert "groups of ranks" in view(ksp)


@pytest.mark.parametrize("factor", [1, 1.01])
def test_a_shell_is_served_only_by_a_matrix_that_equals_it(factor, capfd):
    matrix, loads, lu = survey()
    shell = shell_of(factor * matrix, BothWays)
    ksp = create_ksp(shell, GROUPS, to_petsc(matrix))
    fields, _ = fields_of(ksp, shell, loads[:, :4])
    assert error_of(factor * fields, lu.solve(loads[:, :4])) < 100 * RTOL
    assert ("-pc_fci_groups is ignored" in said(capfd)) == (factor != 1) == ("groups of ranks" not in view(ksp))


def test_a_null_space_keeps_the_ranks_together(capfd):
    mat = to_petsc(neumann(70))
    constants = PETSc.NullSpace().create(constant=True)
    mat.setNullSpace(constants)
    mat.setTransposeNullSpace(constants)
    fields, reasons = fields_of(create_ksp(mat, f"{FLAGS} -pc_fci_groups 2"), mat, noise(2 * 4900).reshape(-1, 2))
    assert reasons.min() > 0
    assert np.abs(fields.mean(axis=0)).max() < 1e-8
    assert "null space" in said(capfd)


def test_the_sources_of_a_group_that_fails_go_to_all_ranks(monkeypatch):
    def fail(*_):
        raise OutOfMemory("out of memory")

    matrix, loads, lu = survey()
    mat = to_petsc(matrix)
    ksp = create_ksp(mat, f"{WAVE} -pc_fci_groups {WORLD.size}")
    if WORLD.rank == 1:
        monkeypatch.setattr(groups, "starts_for", fail)
    fields, reasons = fields_of(ksp, mat, loads[:, :6])
    assert reasons.min() > 0
    assert error_of(fields, lu.solve(loads[:, :6])) < 100 * RTOL
    assert "groups of ranks" not in view(ksp)


@pytest.mark.parametrize("cut", range(3))
@pytest.mark.parametrize("components", [1, 3])
def test_the_boxes_of_a_dmda_become_one_grid_again(components, cut):
    shape = (12, 14, 15) if components == 3 else SHAPE
    matrix = Elastic(shape, layer=4).matrix() if components == 3 else earth.acoustic(shape, layer=5)
    order = Elastic(shape).numbering(by_cell=True) if components == 3 else np.arange(matrix.shape[0])
    da = PETSc.DMDA().create(dof=components, sizes=shape[::-1], proc_sizes=processes(cut), stencil_width=1)
    mat = on_matrix_of(da, sp.csr_matrix(matrix), da.getAO().app2petsc(np.argsort(order).astype(PETSc.IntType)))
    ksp = create_ksp(mat, GROUPS)
    assert fields_of(ksp, mat, noise(2 * len(order)).reshape(-1, 2))[1].min() > 0
    text = view(ksp).partition("a single solve")[0]
    assert ("an elastic one on a staggered grid" if components == 3 else "on a grid, a viscosity") in text
    assert "the route is built when it is first needed" in view(ksp)
