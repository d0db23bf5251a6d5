"""A source in an anelliptic VTI medium, against its analytic field: python vti_source.py -options_file two_flags.opts

Time steps grow on such a matrix, so FCI takes conjugate gradients on Kaczmarz sweeps. Add -plot FILE for a picture.
"""

import sys
from functools import reduce

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp
from scipy.special import j0

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

# -(1 + 2 epsilon) H p - V p - 2 (epsilon - delta) H V p / k^2 - k^2 p = source, on n points along each axis.
# H and V are the horizontal and the vertical part of the Laplacian.
options = PETSc.Options()
n = options.getInt("n", 56)
layer = 8
k = 2 * np.pi / 12 * (1 + 0.01j)
epsilon = 0.25
delta = 0.1
width = 3.5  # Of the source. A narrower one would also excite the equation's spurious shear wave.
points = np.arange(n) - n // 2


def unstretch(x: np.ndarray) -> sp.spmatrix:
    depth = np.maximum(np.abs(x) - (n / 2 - layer), 0) / layer
    return sp.diags(1 / (1 + 4j * depth**2))


step = sp.diags([-1.0, 1.0], [-1, 0], (n + 1, n))
line = -unstretch(points) @ step.T @ unstretch(np.arange(n + 1) - n // 2 - 0.5) @ step
xx, yy, zz = (reduce(sp.kron, [line if other == axis else sp.identity(n) for other in range(3)]) for axis in range(3))
anelliptic = 2 * (epsilon - delta) / k**2 * (xx + yy) @ zz
matrix = sp.csr_matrix(-(1 + 2 * epsilon) * (xx + yy) - zz - anelliptic - k**2 * sp.identity(n**3)).sorted_indices()

csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
A = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
p, source = A.createVecs()
x, y, z = np.meshgrid(points, points, points, indexing="ij")
source.array[:] = (np.exp(-(x**2 + y**2) / (2 * width**2)) / (2 * np.pi * width**2) * (z == 0)).ravel()

ksp = PETSc.KSP().create(PETSc.COMM_SELF)
ksp.setOperators(A)
ksp.setFromOptions()
ksp.solve(source, p)

# Sommerfeld's integral over the horizontal wavenumber, in the plane x = 0 inside the layer.
inside = np.abs(points) < n / 2 - layer
horizontal, spacing = np.linspace(0, 1.6 * k.real, 4000, retstep=True)
stiffness = 1 - 2 * (epsilon - delta) * horizontal**2 / k**2
vertical = 1j * np.sqrt(((1 + 2 * epsilon) * horizontal**2 - k**2) / stiffness)
weights = 1j / (4 * np.pi) * horizontal * np.exp(-((width * horizontal) ** 2) / 2) / (vertical * stiffness) * spacing
distances = np.abs(points[inside])
exact = j0(np.outer(distances, horizontal)) * weights @ np.exp(1j * np.outer(vertical, distances))
field = p.array.reshape(x.shape)[n // 2][np.ix_(inside, inside)]
error = np.linalg.norm(field - exact) / np.linalg.norm(exact)
print(f"relative residual {(source - A * p).norm() / source.norm():.1e}, error against the analytic field {error:.1e}")

if path := options.getString("plot", ""):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    limit = np.abs(exact).max() / 2
    for axes, title, values in zip(
        figure.subplots(1, 2), ("FCI", "Sommerfeld's integral"), (field, exact), strict=True
    ):
        axes.imshow(values.real.T, cmap="RdBu", vmin=-limit, vmax=limit)
        axes.set(title=title, xlabel="y, cells", ylabel="z, cells")
    figure.suptitle("The pressure")
    figure.savefig(path, dpi=80)
