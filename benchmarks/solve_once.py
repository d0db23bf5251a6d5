"""A host that loads a system and solves it once: python solve_once.py FILE [PETSC OPTIONS]."""

import sys

import mpi4py.MPI  # noqa: F401  # PETSc's wheel needs its library loaded first.
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

viewer = PETSc.Viewer().createBinary(sys.argv[1])
ksp = PETSc.KSP().create()
ksp.setOperators(PETSc.Mat().load(viewer))
ksp.setFromOptions()
b = PETSc.Vec().load(viewer)
ksp.solve(b, b.duplicate())
sys.exit(ksp.getConvergedReason() <= 0)
