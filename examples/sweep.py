"""A response curve from a plain loop over frequencies: python sweep.py -options_file sweep.opts -plot response.png

FCI sees that the matrix changes a little at a time, and needs no solve for most frequencies. At the last one, several
sources are solved for at once, and checked by an adjoint solve. It runs on any number of ranks.
"""

import resource
import sys

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

import petsc_fci  # noqa: E402

options = PETSc.Options()
n = options.getInt("n", 24)  # points a side
h = 20.0  # metres between them
frequencies = np.linspace(4, 8, options.getInt("frequencies", 100))
picture = options.getString("plot", "")

# The stiffness, and the mass of a medium that gets faster with depth, inside a sponge.
depth, *across = np.indices((n, n, n))
speed = 1500 + 1.5 * h * depth
damping = np.clip(np.abs(np.array([depth, *across]) / (n - 1) - 0.5).max(axis=0) * 5 - 1.5, 0, None) ** 2
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) / h**2
mass = PETSc.Vec().createMPI(n**3)
own = slice(*mass.getOwnershipRange())
mass.array[:] = ((1 + 2j * damping) / speed**2).ravel()[own]
rows = sp.kronsum(sp.kronsum(line, line), line).tocsr()[own]
stiffness = PETSc.Mat().createAIJ((mass.getSizes(),) * 2, csr=(rows.indptr, rows.indices, rows.data))


def point(*index: int) -> PETSc.Vec:
    vec = mass.duplicate()
    vec[np.ravel_multi_index(index, (n, n, n))] = 1
    vec.assemble()
    return vec


source = point(n // 4, n // 2, n // 4)
receiver = point(n // 2, n // 3, n // 2)
A, x, shift = stiffness.copy(), mass.duplicate(), mass.duplicate()
ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setFromOptions()

# The sweep. Nothing in it is particular to FCI.
response = []
for count, frequency in enumerate(frequencies, 1):
    stiffness.copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    shift.axpby(-((2 * np.pi * frequency) ** 2), 0, mass)
    A.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
    ksp.solve(source, x)
    if ksp.getConvergedReason() < 0:
        sys.exit(f"no convergence at {frequency:g} Hz")
    response.append(x.tDot(receiver))
    if count % max(len(frequencies) // 5, 1) == 0:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        PETSc.Sys.Print(f"{frequency:.2f} Hz: response {abs(response[-1]):.4g}, peak memory {peak:.0f} MiB")
fitted = ksp.getPC().getPythonContext().getStatistics()["fitted_solves"]
PETSc.Sys.Print(f"frequencies that needed no solve: {fitted} of {len(frequencies)}")

# Many sources, one in each column. One adjoint solve gives the receiver's value for all of them.
sources = range(6)
B = PETSc.Mat().createDense((mass.getSizes(), (None, len(sources))))
B.setUp()
for column in sources:
    B[np.ravel_multi_index((n // 4, n // 2, n // 4 + 2 * column), (n, n, n)), column] = 1
B.assemble()
X = B.duplicate()
if (petsc_fci.solve_many(ksp, B, X) < 0).any():
    sys.exit("a source did not converge")
ksp.solveTranspose(receiver, x)
direct = np.array([X.getColumnVector(column).tDot(receiver) for column in sources])
dual = np.array([B.getColumnVector(column).tDot(x) for column in sources])
PETSc.Sys.Print(f"adjoint mismatch {np.abs(direct - dual).max() / np.abs(direct).max():.1e}")

if picture and PETSc.COMM_WORLD.getRank() == 0:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    level, phase = figure.subplots(2, sharex=True)
    level.plot(frequencies, 20 * np.log10(np.abs(response)))
    level.set_ylabel("level, dB")
    phase.plot(frequencies, np.degrees(np.unwrap(np.angle(response))))
    phase.set(xlabel="frequency, Hz", ylabel="phase, degrees")
    figure.savefig(picture)
