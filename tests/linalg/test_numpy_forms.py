"""A kernel's form without Numba does what the kernel does."""

from copy import deepcopy

import numpy as np
import pytest
import scipy.sparse as sp
from support import noise

from petsc_fci.linalg import row_kernels, vector_kernels
from petsc_fci.linalg.row_kernels import Csr, Rows
from petsc_fci.spectrum import soft_mode_kernels, survey_kernels

SIZE, GHOSTS = 40, 7


def block(seed, width, is_square=False):
    matrix = sp.random(SIZE, width, 0.15, "csr", random_state=seed)
    matrix = sp.csr_matrix(matrix + 3 * matrix.T + sp.eye(SIZE) if is_square else matrix)
    matrix.sort_indices()
    return Csr(matrix.indptr, matrix.indices, matrix.data * noise(matrix.nnz, seed))


def calls(seed):
    """Return each kernel with some arguments."""
    generator = np.random.default_rng(seed)
    rows = Rows(block(seed, SIZE, True), block(seed, GHOSTS), np.arange(GHOSTS, dtype=np.int32))
    x, y = noise(SIZE, seed), noise(SIZE, seed + 1)
    basis = generator.standard_normal((5, 2 * SIZE)).astype([np.float32, np.float64][seed % 2])
    runs = np.array([[3, 4, 0, 0, 5], [9, 1, 4, 0, 5], [20, 2, 0, 5, 2]], np.uint32)
    units, marks = generator.random(SIZE + GHOSTS), np.zeros(SIZE + GHOSTS, np.int32)
    patch = generator.permutation(SIZE)[:9]
    return [
        (vector_kernels.squares, x.view(float)),
        (vector_kernels._largest_bits, x.view(np.int64)),
        (vector_kernels._dots, (0, SIZE), basis, x.view(float), np.zeros(4, complex)),
        (vector_kernels._accumulate, (0, SIZE), basis, y[:3], x.view(float)),
        (vector_kernels._store_rounded, x.view(float), 0.3, basis[0]),
        (vector_kernels.pack_runs, np.array([x, y]), np.zeros(14, complex), runs),
        (vector_kernels.unpack_runs, noise(14), np.array([x, y]), runs),
        (row_kernels.multiply, (0, SIZE), rows, x, noise(GHOSTS), y),
        (row_kernels.absolute_sums, rows, units[:SIZE], units[SIZE:], np.zeros(SIZE)),
        (row_kernels.find_diagonal, rows.own, np.zeros(SIZE, complex)),
        (survey_kernels.spread_ratios, rows.own, units[:SIZE], 1.0, np.full(SIZE, -1), y, np.zeros(SIZE, np.int64)),
        (soft_mode_kernels.extract_patch, rows, patch, units, marks, np.zeros((47, 9), complex), np.zeros(9)),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_both_forms_give_the_same(seed):
    for kernel, *arguments in calls(seed):
        compiled, plain = deepcopy(arguments), deepcopy(arguments)
        assert kernel.numpy_form(*plain) == pytest.approx(kernel.compiled(*compiled)), kernel.__name__
        for first, second in zip(compiled, plain, strict=True):
            if isinstance(first, np.ndarray) and first.shape == (47, 9):  # The unknowns beyond a patch have no order.
                assert np.allclose(first[:9], second[:9])
                assert np.allclose(first.T @ first, second.T @ second)
            elif isinstance(first, np.ndarray):
                assert np.allclose(first, second), kernel.__name__


def test_both_forms_grow_a_patch_of_the_nearest_rows():
    line = sp.diags([1j, 1j, 1j], [-1, 0, 1], (SIZE, SIZE), "csr")
    for grow in (soft_mode_kernels.grow_patch.compiled, soft_mode_kernels.grow_patch.numpy_form):
        patch = np.zeros(9, np.int64)
        own = Csr(line.indptr, line.indices, line.data)
        assert grow(own, 20, np.zeros(SIZE, np.int32), np.zeros(72, np.int64), patch) == 9
        assert 20 in patch
        assert (np.diff(np.sort(patch)) == 1).all()
