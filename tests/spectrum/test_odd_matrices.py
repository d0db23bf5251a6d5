"""Matrices that are no Helmholtz operators at all. Any of them is solved or refused, and none corrupts memory."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import FLAGS, WORLD, scalars, solve

from petsc_fci.linalg.matrix import ProductCounter, StoredMatrix
from petsc_fci.spectrum.symmetry import find_symmetry

pytestmark = [pytest.mark.real, pytest.mark.parallel]


def upwind(size, ratio):
    return sp.diags([-ratio, ratio + 1.1, -1], [-1, 0, 1], (size, size), "csr", float)


def unsymmetric(rng):
    ratio = 10 ** rng.uniform(0.1, 3)
    if rng.random() < 0.5:
        return upwind(int(rng.integers(50, 1500)), ratio)
    return sp.kronsum(upwind(int(rng.integers(4, 200)), ratio), upwind(int(rng.integers(3, 8)), 1 / ratio))


def scattered(rng):
    size = int(rng.integers(5, 300))
    entries = sp.random(size, size, min(4 / size, 1), random_state=rng, data_rvs=rng.standard_normal)
    return entries + sp.diags(np.ravel(abs(entries).sum(axis=1)) + 0.5)


def reducible(rng):
    parts = [rng.choice([unsymmetric, scattered])(rng) for _ in range(3)]
    whole = sp.block_diag([*parts, sp.identity(4)], "csr")
    return whole + 0.05 * sp.eye(whole.shape[0], k=parts[0].shape[0])


@pytest.mark.routes("auto", "iterative")
@pytest.mark.parametrize("seed", range(24))
def test_an_odd_matrix_is_solved(seed):
    rng = np.random.default_rng(seed)
    matrix = sp.csr_matrix([unsymmetric, scattered, reducible][seed % 3](rng))
    size = matrix.shape[0]
    if rng.random() < 0.5:
        matrix = sp.diags(10 ** rng.uniform(-8, 8, size)) @ matrix
    if rng.random() < 0.5:
        matrix = matrix @ sp.diags(10 ** rng.uniform(-3, 3, size))
    if rng.random() < 0.5:
        order = rng.permutation(size)
        matrix = matrix[order][:, order]
    transpose = seed % 4 == 0
    load = (matrix.T if transpose else matrix) @ scalars(size, seed)
    assert solve(matrix, f"{FLAGS} -ksp_rtol 1e-7", load, transpose).reached(1e-7)


def own_part(entries):
    ranges = np.linspace(0, entries.shape[0], WORLD.size + 1).astype(int)
    rows = sp.csr_matrix(entries)[ranges[WORLD.rank] : ranges[WORLD.rank + 1]]
    return StoredMatrix.from_csr(WORLD, ranges, ProductCounter(), rows)


@pytest.mark.splits
@pytest.mark.parametrize("ratio", [2, 0.5, 1e3])
def test_an_asymmetry_that_compounds_is_not_taken_for_units(ratio):
    with np.errstate(all="ignore"):
        symmetry = find_symmetry(own_part(upwind(3000, ratio)))
    assert not symmetry.exact
    assert (symmetry.factors == 1).all()


@pytest.mark.splits
def test_units_are_found_in_uncoupled_parts_that_span_the_ranks():
    symmetric = sp.kron(upwind(12, 1), sp.identity(300))
    units = 10 ** np.random.default_rng(0).uniform(-9, 9, 3600)
    symmetry = find_symmetry(own_part(sp.diags(units) @ symmetric))
    scaled = sp.diags(np.concatenate(WORLD.gather(symmetry.factors)) * units) @ symmetric
    assert symmetry.exact
    assert abs(scaled - scaled.T).max() <= 1e-12 * abs(scaled).max()
