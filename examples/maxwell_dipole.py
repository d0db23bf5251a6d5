"""A dipole on a Yee grid, against its analytic field: python maxwell_dipole.py -options_file two_flags.opts

FCI finds the grid in the matrix, and steps it in time. Add -ksp_view to see what it has found.
"""

import sys
from functools import reduce

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

# curl curl E - k^2 E = delta e_z, on n cells of length 1 along each axis, inside a conductor.
n, layer, k = PETSc.Options().getInt("n", 36), 8, 2 * np.pi / 16
middles, nodes = np.arange(n) + 0.5, np.arange(1.0, n)


def unstretch(x: np.ndarray) -> sp.spmatrix:
    depth = np.maximum(np.abs(x - n / 2) - (n / 2 - layer), 0) / layer
    return sp.diags(1 / (1 + 6j * depth**3))


step = sp.diags([-1.0, 1.0], [-1, 0], (n, n - 1))
forward, backward = unstretch(middles) @ step, -unstretch(nodes) @ step.T


def curl(difference: sp.spmatrix, along: int, across: int) -> sp.spmatrix:
    """Return the curl of a field that has so many points along each component, and so many across it."""
    blocks = [[None] * 3 for _ in range(3)]
    for out, axis, part in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        for sign, (a, c) in ((1, (axis, part)), (-1, (part, axis))):
            factors = [difference if b == a else sp.identity(along if b == c else across) for b in range(3)]
            blocks[out][c] = sign * reduce(sp.kron, factors)
    return sp.bmat(blocks)


matrix = curl(backward, n - 1, n) @ curl(forward, n, n - 1)
matrix = sp.csr_matrix(matrix - k**2 * sp.identity(matrix.shape[0])).sorted_indices()
csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
A = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
x, b = A.createVecs()
offsets = np.array(np.meshgrid(nodes - n // 2, nodes - n // 2, middles - middles[n // 2], indexing="ij")).reshape(3, -1)
r = np.linalg.norm(offsets, axis=0)
b.array[-len(r) :] = r == 0

ksp = PETSc.KSP().create(PETSc.COMM_SELF)
ksp.setOperators(A)
ksp.setFromOptions()
ksp.solve(b, x)

# E_z of the dyadic Green's function, away from the source and from the layer.
near_field = 6  # Cells.
shell = (r >= near_field) & (np.abs(offsets).max(axis=0) <= n / 2 - layer - 1)
kr, cosine = k * r[shell], offsets[2, shell] / r[shell]
exact = np.exp(1j * kr) / (4 * np.pi * r[shell]) * (1 + 1j / kr - kr**-2 - cosine**2 * (1 + 3j / kr - 3 * kr**-2))
error = np.linalg.norm(x.array[-len(r) :][shell] - exact) / np.linalg.norm(exact)
print(f"relative residual {(b - A * x).norm() / b.norm():.1e}, error against the analytic field {error:.1e}")
