"""FCI in DOLFINx, checked against a plane wave: python dolfinx_plane_wave.py [CELLS]

Quadratic tetrahedra on the unit cube, with the wave's own data in an impedance condition.
"""

import sys

import numpy as np
import ufl
from mpi4py import MPI

from dolfinx import fem, mesh  # isort: skip
from dolfinx.fem.petsc import LinearProblem  # isort: skip

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 16
k, direction = 2 * np.pi * cells / 5, ufl.as_vector([0.6, 0.0, 0.8])  # five cells to a wavelength

cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
space = fem.functionspace(cube, ("Lagrange", 2))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
exact = ufl.exp(1j * k * ufl.dot(direction, ufl.SpatialCoordinate(cube)))
data = ufl.dot(ufl.grad(exact), ufl.FacetNormal(cube)) - 1j * k * exact
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * ufl.inner(u, v)) * ufl.dx - 1j * k * ufl.inner(u, v) * ufl.ds

options = {"ksp_type": "fgmres", "ksp_rtol": 1e-8, "pc_type": "python", "pc_python_type": "petsc_fci.FCI"}
problem = LinearProblem(a, ufl.inner(data, v) * ufl.ds, petsc_options=options, petsc_options_prefix="wave_")
error = problem.solve() - exact

norm = np.sqrt(cube.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(error, error) * ufl.dx)).real))
if cube.comm.rank == 0:
    print(f"{problem.solver.getIterationNumber()} iterations, L2 error {norm:.1e}")
sys.exit(problem.solver.getConvergedReason() < 0)
