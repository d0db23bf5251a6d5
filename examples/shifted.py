"""The polynomial fixed-point solver by itself, on one shifted system: python shifted.py -options_file shifted.opts"""

import sys

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

# The shift moves the spectrum off the real axis, so that a polynomial can converge without any inner product.
n, kh, shift = 30, 2 * np.pi / 6, 0.5j
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) / kh**2
matrix = (sp.kronsum(sp.kronsum(line, line), line) - (1 + shift) * sp.identity(n**3)).tocsr()
A = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=PETSc.COMM_SELF)
x, b = A.createVecs()
b.setRandom()

ksp = PETSc.KSP().create(PETSc.COMM_SELF)
ksp.setOperators(A)
ksp.setFromOptions()
ksp.solve(b, x)
print(f"relative residual {(b - A * x).norm() / b.norm():.1e}")
