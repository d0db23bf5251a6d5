"""Several sources at several frequencies, and an adjoint solve: python sweep.py -options_file sweep.opts

It runs on any number of ranks.
"""

import sys

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

import petsc_fci  # noqa: E402

n, h, sources = PETSc.Options().getInt("n", 32), 20.0, 6  # points a side, metres between them
depth, *across = np.indices((n, n, n))
speed = 1500 + 1.5 * h * depth
damping = np.clip(np.abs(np.array([depth, *across]) / (n - 1) - 0.5).max(axis=0) * 5 - 1.5, 0, None) ** 2
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) / h**2

b = PETSc.Vec().createMPI(n**3)
rows = sp.kronsum(sp.kronsum(line, line), line).tocsr()[slice(*b.getOwnershipRange())]
stiffness = PETSc.Mat().createAIJ((b.getSizes(),) * 2, csr=(rows.indptr, rows.indices, rows.data))
A, mass = stiffness.copy(), b.duplicate()
mass.array[:] = ((1 + 2j * damping) / speed**2).ravel()[slice(*b.getOwnershipRange())]

B = PETSc.Mat().createDense((b.getSizes(), (None, sources)))  # One source in each column.
B.setUp()
for column in range(sources):
    B[np.ravel_multi_index((n // 4, n // 2, n // 4 + 2 * column), (n, n, n)), column] = 1
B.assemble()
X = B.duplicate()
receiver, adjoint = b.duplicate(), b.duplicate()
receiver[np.ravel_multi_index((n // 2, n // 3, n // 2), (n, n, n))] = 1
receiver.assemble()

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setFromOptions()
for frequency in (4, 6, 8):
    stiffness.copy(A)  # FCI sees that the matrix changed, and sets up again.
    A.setDiagonal(-((2 * np.pi * frequency) ** 2) * mass, PETSc.InsertMode.ADD_VALUES)
    if (petsc_fci.solve_many(ksp, B, X) < 0).any():
        sys.exit(f"a source did not converge at {frequency} Hz")
    ksp.solveTranspose(receiver, adjoint)  # One adjoint solve gives the receiver's value for every source.
    direct = np.array([X.getColumnVector(column).tDot(receiver) for column in range(sources)])
    dual = np.array([B.getColumnVector(column).tDot(adjoint) for column in range(sources)])
    PETSc.Sys.Print(f"{frequency} Hz: adjoint mismatch {np.abs(direct - dual).max() / np.abs(direct).max():.1e}")
