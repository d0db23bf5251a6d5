"""The shortest petsc4py program that uses FCI: python minimal.py -options_file two_flags.opts"""

import sys

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

# A cube at ten points per wavelength, with an absorbing boundary.
n, kh = 40, 2 * np.pi / 10
line = sp.diags([-1, np.r_[1 - 1j * kh, [2] * (n - 2), 1 - 1j * kh], -1], [-1, 0, 1], (n, n), dtype=complex)
matrix = (sp.kronsum(sp.kronsum(line, line), line) - kh**2 * sp.identity(n**3)).tocsr()
A = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=PETSc.COMM_SELF)
x, b = A.createVecs()
b[n**3 // 2 + n**2 // 2 + n // 2] = 1

ksp = PETSc.KSP().create(PETSc.COMM_SELF)
ksp.setOperators(A)
ksp.setFromOptions()  # Nothing here names FCI: the two flags do.
ksp.solve(b, x)
print(f"relative residual {(b - A * x).norm() / b.norm():.1e}")
