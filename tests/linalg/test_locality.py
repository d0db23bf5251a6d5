"""A rank's work follows its own rows, and what follows from the pattern is found once."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences
from support import WORLD, analysed, noise

from petsc_fci.linalg.creation import to_aij
from petsc_fci.linalg.host import HostMatrix
from petsc_fci.linalg.matrix import ProductCounter, StoredMatrix, diagonal_rows
from petsc_fci.linalg.pattern import Pattern
from petsc_fci.runtime import PETSc
from petsc_fci.solve.recycler import Recycler

pytestmark = [pytest.mark.real, pytest.mark.parallel]

SINGLE = np.dtype(np.float32)


def split(size, first_rank=None):
    """Return row ranges, which are even unless the first rank's share is given."""
    if first_rank is None or WORLD.size == 1:
        return np.linspace(0, size, WORLD.size + 1).astype(int)
    return np.append(0, np.linspace(first_rank, size, WORLD.size).astype(int))


def own_rows(entries, ranges):
    return sp.csr_matrix(entries)[ranges[WORLD.rank] : ranges[WORLD.rank + 1]]


def stored(entries, first_rank=None):
    ranges = split(entries.shape[0], first_rank)
    return StoredMatrix.from_csr(WORLD, ranges, ProductCounter(), own_rows(entries, ranges))


def whole(matrix):
    return sp.vstack(WORLD.gather(matrix.csr())).toarray()


def scattered(size, seed=0):
    return sp.random(size, size, 0.2, "csr", random_state=seed) + sp.identity(size)


@pytest.mark.parametrize("first_rank", [None, 0, 1])
def test_transposes_and_mirrors_are_those_of_the_dense_matrix(first_rank):
    entries = scattered(23) + 1j * scattered(23, seed=1)
    matrix = stored(entries, first_rank)
    left = noise(23)
    transpose = matrix.transposed(left[matrix.first : matrix.first + matrix.local_size])
    assert np.allclose(whole(transpose), (left[:, None] * entries.toarray()).T)
    with matrix.rows() as (_, far, ghosts):
        rows = matrix.first + np.repeat(np.arange(matrix.local_size), np.diff(far.starts))
        assert np.array_equal(matrix.far_mirror(), entries.toarray()[ghosts[far.columns], rows])
    assert np.array_equal(whole(matrix.like(diagonal_rows(matrix, 2j))), 2j * np.eye(23))


def test_a_long_row_travels_once_for_all_that_mirror_it():
    size = 4000
    entries = sp.lil_matrix(sp.identity(size, complex))
    entries[0, :], entries[:, 0] = np.arange(1, size + 1), 2j
    matrix = stored(entries)
    tracemalloc.start()
    sampled = matrix.sampled_far_mirror(np.arange(matrix.local_size))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(sampled, matrix.far_mirror())
    assert peak < 1000 * size


def test_set_up_on_a_small_rank_takes_little_memory():
    if WORLD.size == 1:
        pytest.skip("needs several ranks")

    def peak(size):
        entries = sp.diags([-1 + 0.1j, 1.5 - 0.3j, -1 - 0.1j], [-1, 0, 1], (size, size))
        matrix = stored(entries, first_rank=50)
        tracemalloc.start()
        analysis = analysed(matrix)
        for facing in (analysis, analysis.transposed()):
            facing.operator.frozen().sliced(SINGLE)
            assert facing.symmetry.factors.shape == (matrix.local_size,)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return WORLD.gather(most)[0]

    peak(100)  # Loads the kernels.
    small = peak(100)
    assert peak(100_000) < small + 100_000


@pytest.mark.parametrize("owned", [True, False])
def test_a_nest_has_the_entries_of_its_blocks(owned):
    half = 3 * WORLD.size
    blocks = [scattered(half, seed) for seed in range(3)]
    ranges = split(half)
    mats = [to_aij(own_rows(block, ranges), WORLD.comm) for block in blocks]
    places = np.arange(2 * half).reshape(-1, 2).T if owned else np.arange(2 * half).reshape(2, -1)
    own = slice(ranges[WORLD.rank], ranges[WORLD.rank + 1])
    sets = [PETSc.IS().createGeneral(field[own].astype(PETSc.IntType), WORLD.comm) for field in places]
    nest = PETSc.Mat().createNest([[mats[0], mats[1]], [None, mats[2]]], sets, sets, WORLD.comm)
    matrix = HostMatrix(nest, ProductCounter())
    found = whole(matrix)
    for thing in (matrix, nest, *sets, *mats):
        thing.destroy()
    wanted = sp.bmat([[blocks[0], blocks[1]], [None, blocks[2]]]).toarray()
    assert np.array_equal(found[np.ix_(places.ravel(), places.ravel())], wanted)


def test_a_pattern_fits_other_values_and_no_other_pattern():
    entries = finite_differences((6, 5, 4))

    def fits(matrix):
        recycler = Recycler()
        return recycler.pattern(stored(entries), "operator") is recycler.pattern(matrix, "operator")

    assert fits(stored(3j * entries))
    assert not fits(stored(finite_differences((4, 5, 6))))
    assert not fits(stored(finite_differences((6, 5, 5))))
    assert not fits(stored(entries + sp.coo_matrix(([1], ([119], [100])), entries.shape)))  # On one rank.
    assert fits(stored(entries, first_rank=7)) == (WORLD.size == 1)


def test_a_pattern_remembers_without_holding_the_matrix():
    pattern, matrix, calls = Pattern(), stored(scattered(30)), []

    def find(matrix):
        calls.append(matrix.size)
        return matrix.size

    assert pattern.remembered(find, matrix) == 30
    reference = weakref.ref(matrix)
    del matrix
    gc.collect()
    assert reference() is None
    assert pattern.remembered(find, stored(2 * scattered(30))) == 30
    assert calls == [30]


def test_a_transpose_does_not_write_to_the_pattern():
    analysis = analysed(stored(scattered(30)))
    assert analysis.transposed().operator.pattern is not analysis.operator.pattern
