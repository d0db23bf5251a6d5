"""A failure leaves the best iterate, reaches every rank, and leaves nothing for Python's collector."""

import gc
import itertools
import sys
from contextlib import suppress

import numpy as np
import pytest
from gallery import finite_differences, finite_differences_pml, finite_elements, to_petsc, to_vec
from support import EACH_ROUTE, FLAGS, WORLD, create_ksp, held, scalars, solve

from petsc_fci.errors import FCIError, OutOfMemory, cause_of
from petsc_fci.runtime import PETSc

pytestmark = [pytest.mark.real, pytest.mark.parallel]

MATRIX = held(finite_differences((18, 17), width=4))
LOAD = scalars(MATRIX.shape[0])
PREONLY = "-ksp_type preonly -pc_fci_exact"


@EACH_ROUTE
@pytest.mark.parametrize("outer", ["", "-ksp_pc_side right", "-ksp_type bcgs", "-ksp_type richardson", PREONLY])
def test_a_tolerance_below_rounding_leaves_the_best_iterate(outer):
    result = solve(MATRIX, f"{FLAGS} {outer} -ksp_rtol 1e-19 -ksp_max_it 1000", LOAD)
    assert result.reason < 0
    assert result.residual < 1e-12


def fail_in_monitor(ksp):
    ksp.setMonitor(lambda _, its, norm: 1 / (its - 1))


FAILURES = {
    "rounding": ("-ksp_rtol 1e-19 -ksp_max_it 1000", None),
    "rounding under preonly": (f"{PREONLY} -ksp_rtol 1e-19", None),
    "no route": ("-pc_fci_route born", None),
    "no fixed map": ("-pc_fci_route krylov -ksp_type preonly -pc_fci_exact false", None),
    "the host's monitor": ("", fail_in_monitor),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failure_leaves_no_petsc_object_in_a_reference_cycle(failure):
    options, prepare = FAILURES[failure]
    solve(MATRIX, f"{FLAGS} -ksp_rtol 1e-12", LOAD)  # Compiling leaves cycles of its own.
    mat = to_petsc(MATRIX)
    ksp, b, x = create_ksp(mat, f"{FLAGS} {options}"), to_vec(mat, LOAD), mat.createVecRight()
    if prepare:
        prepare(ksp)
    gc.collect()
    gc.disable()
    try:
        with suppress(Exception):
            ksp.solve(b, x)
        references = [thing.getRefCount() for thing in (ksp, mat, b, x)]
        gc.collect()
        assert [thing.getRefCount() for thing in (ksp, mat, b, x)] == references
    finally:
        gc.enable()
    assert ksp.getRefCount() == 1
    assert ksp.getConvergedReason() <= 0


ALLOCATING = {
    "direct": lambda: MATRIX,
    "krylov": lambda: held(finite_differences_pml((18, 17), False, width=4)),
    "wave": lambda: held(finite_differences_pml((18, 17), False, width=4)),
    "two_grid": lambda: held(finite_differences((40, 38), 14)),
    "coarse": lambda: held(finite_elements(8, 2, 2, 1)[0]),
}


@pytest.mark.splits
@pytest.mark.parametrize("route", ALLOCATING)
def test_an_allocation_that_fails_on_one_rank_ends_the_solve_on_all(route, monkeypatch):
    mat = to_petsc(ALLOCATING[route]())
    load = scalars(mat.getSize()[0])
    options = f"{FLAGS} -pc_fci_route {route}"
    assert solve(mat, options, load).reached(1e-5)
    allocations = itertools.count()
    failing = -1

    def scarce(allocate):
        def allocate_or_fail(*arguments, **keywords):
            array = allocate(*arguments, **keywords)
            is_ours = "petsc_fci" in sys._getframe(1).f_globals["__name__"]
            if WORLD.rank == WORLD.size - 1 and is_ours and array.nbytes > 1000 and next(allocations) == failing:
                raise MemoryError("no room")
            return array

        return allocate_or_fail

    for name in ("empty", "zeros", "empty_like", "zeros_like"):
        monkeypatch.setattr(np, name, scarce(getattr(np, name)))
    solve(mat, options, load)
    count = int(WORLD.max(next(allocations)))

    outcomes = []
    for place in np.linspace(0, count - 1, 10, dtype=int):
        failing = place
        allocations = itertools.count()
        ksp, b, x = create_ksp(mat, options), to_vec(mat, load), mat.createVecRight()
        try:
            ksp.solve(b, x)
            assert (b - mat * x).norm() <= 1.001e-5 * b.norm()
            outcomes.append("solved")
        except (FCIError, PETSc.Error) as error:
            assert "out of memory" in str(cause_of(error))
            outcomes.append("refused")
            failing = -1
            ksp.solve(b, x)
            assert ksp.getConvergedReason() > 0
        ksp.destroy()
    assert "refused" in outcomes
    assert WORLD.gather(outcomes) == [outcomes] * WORLD.size


def test_an_error_on_one_rank_is_raised_on_all():
    with pytest.raises(OutOfMemory, match="no room"), WORLD.agreement():
        if WORLD.rank == 0:
            raise MemoryError("no room")
        WORLD.max(1)
        WORLD.gather("never")
    assert WORLD.sum(1) == WORLD.size
