"""A Helmholtz problem as 2 x 2 real blocks, in any PETSc: python real_blocks.py -options_file two_flags.opts"""

import sys

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

# A cube at ten points per wavelength. The absorbing boundary is all of the imaginary part.
n, kh = 32, 2 * np.pi / 10
ends = np.r_[1, [0] * (n - 2), 1]
line, wall = sp.diags([-1, 2 - ends, -1], [-1, 0, 1], (n, n), dtype=float), sp.diags(-kh * ends)
real = sp.kronsum(sp.kronsum(line, line), line) - kh**2 * sp.identity(n**3)
imag = sp.kronsum(sp.kronsum(wall, wall), wall)

b = PETSc.Vec().createMPI(2 * n**3)
rows = sp.bmat([[real, -imag], [-imag, -real]], "csr")[slice(*b.getOwnershipRange())]
csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
A, x = PETSc.Mat().createAIJ((b.getSizes(),) * 2, csr=csr), b.duplicate()
b[n**3 // 2 + n**2 // 2 + n // 2] = 1
b.assemble()

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setFromOptions()  # FCI finds the pairs by itself, and -ksp_view shows them.
ksp.solve(b, x)
PETSc.Sys.Print(f"relative residual {(b - A * x).norm() / b.norm():.1e}")
