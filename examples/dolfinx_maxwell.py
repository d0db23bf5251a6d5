"""Maxwell's equations on edge elements, checked against a plane wave: python dolfinx_maxwell.py [CELLS [ORDER]]

The unit cube has conductors at y = 0 and y = 1, and the wave's own data in an impedance condition on its other faces.
FCI gets the discrete gradient and, above first order, the embedding of the lowest order, just as DOLFINx makes them.
"""

import sys

import numpy as np
import ufl
from mpi4py import MPI

from dolfinx import fem, mesh  # isort: skip
from dolfinx.fem.petsc import LinearProblem, discrete_gradient, interpolation_matrix  # isort: skip

arguments = [int(word) for word in sys.argv[1:3] if word.isdigit()]
cells, order = arguments + [14, 2][len(arguments) :]
k = 2 * np.pi * cells / 12  # twelve cells to a wavelength

cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
edges = fem.functionspace(cube, ("N1curl", order))
e, v = ufl.TrialFunction(edges), ufl.TestFunction(edges)
x, normal = ufl.SpatialCoordinate(cube), ufl.FacetNormal(cube)
phase = ufl.exp(1j * k * (0.6 * x[0] + 0.8 * x[2]))
exact = phase * ufl.as_vector([0, 1, 0])
exact_curl = 1j * k * phase * ufl.as_vector([-0.8, 0, 0.6])


def impedance(field):
    return -1j * k * ufl.inner(ufl.cross(normal, field), ufl.cross(normal, v)) * ufl.ds


a = (ufl.inner(ufl.curl(e), ufl.curl(v)) - k**2 * ufl.inner(e, v)) * ufl.dx + impedance(e)
load = impedance(exact) - ufl.inner(ufl.cross(normal, exact_curl), v) * ufl.ds
plates = mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
conductor = fem.dirichletbc(fem.Function(edges), fem.locate_dofs_topological(edges, 2, plates))

options = {"ksp_rtol": 1e-8, "pc_type": "python", "pc_python_type": "petsc_fci.FCI"}
problem = LinearProblem(a, load, bcs=[conductor], petsc_options=options, petsc_options_prefix="maxwell_")
fci = problem.solver.getPC().getPythonContext()
fci.setDiscreteGradient(discrete_gradient(fem.functionspace(cube, ("Lagrange", order)), edges))
if order > 1:
    fci.setCoarseSpace(interpolation_matrix(fem.functionspace(cube, ("N1curl", 1)), edges))
error = problem.solve() - exact

norm = np.sqrt(cube.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(error, error) * ufl.dx)).real))
if cube.comm.rank == 0:
    print(f"{fci.getStatistics()['smoothings']} smoothings, L2 error {norm:.1e}")
sys.exit(problem.solver.getConvergedReason() < 0)
