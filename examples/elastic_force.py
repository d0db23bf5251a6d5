"""A point force in a solid, against its analytic field: python elastic_force.py -options_file two_flags.opts

FCI finds the staggered grid in the matrix, and steps it in time. Add -plot FILE for a picture.
"""

import sys
from functools import reduce
from itertools import product

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

# -div(stress) - ks^2 u = delta e_z, on n cells of length 1 along each axis. The shear modulus is 1.
options = PETSc.Options()
n = options.getInt("n", 56)
layer = 8
ks = 2 * np.pi / 14
lame = 1.0
kp = ks / np.sqrt(lame + 2)
cells = np.arange(n) - n // 2


def derivative(axis: int, to_half: bool) -> sp.spmatrix:
    """Return the stretched derivative from whole positions to those half a cell on, or back."""
    depth = np.maximum(np.abs(cells + to_half / 2) - (n / 2 - layer), 0) / layer
    difference = sp.eye(n, k=1) - sp.eye(n) if to_half else sp.eye(n) - sp.eye(n, k=-1)
    line = sp.diags(1 / (1 + 5j * depth**2)) @ difference
    return reduce(sp.kron, [line if other == axis else sp.identity(n) for other in range(3)]).tocsr()


# Each displacement lies half a cell on along its own axis.
forward, backward = ([derivative(axis, to_half) for axis in range(3)] for to_half in (True, False))
blocks = np.empty((3, 3), object)
for a, b in product(range(3), repeat=2):
    blocks[a, b] = -(lame + 1) * forward[a] @ backward[b]
for a, b in product(range(3), repeat=2):
    blocks[a, a] -= forward[b] @ backward[b] if a == b else backward[b] @ forward[b]
matrix = sp.csr_matrix(sp.bmat(blocks) - ks**2 * sp.identity(3 * n**3)).sorted_indices()

csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
A = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
u, force = A.createVecs()
offsets = np.array(np.meshgrid(cells, cells, cells, indexing="ij"))
r = np.linalg.norm(offsets, axis=0)
force.array[-r.size :] = r.ravel() == 0

ksp = PETSc.KSP().create(PETSc.COMM_SELF)
ksp.setOperators(A)
ksp.setFromOptions()
ksp.solve(force, u)

# The vertical displacement of Green's tensor, away from the source and from the layer.
near_field = 5  # Cells.
shell = (r >= near_field) & (np.abs(offsets).max(axis=0) < n / 2 - layer)
r[~shell] = np.nan
cosine = offsets[2] / r


def second_derivative(k: float) -> np.ndarray:
    """Return that of a spherical wave, along z."""
    return np.exp(1j * k * r) / (4 * np.pi * r) * ((1j * k / r - r**-2) * (1 - 3 * cosine**2) - k**2 * cosine**2)


with np.errstate(invalid="ignore"):
    exact = np.exp(1j * ks * r) / (4 * np.pi * r) + (second_derivative(ks) - second_derivative(kp)) / ks**2
field = u.array[-r.size :].reshape(r.shape)
error = np.linalg.norm((field - exact)[shell]) / np.linalg.norm(exact[shell])
print(f"relative residual {(force - A * u).norm() / force.norm():.1e}, error against the analytic field {error:.1e}")

if path := options.getString("plot", ""):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    limit = np.abs(exact[shell]).max()
    for axes, title, values in zip(figure.subplots(1, 2), ("FCI", "Green's tensor"), (field, exact), strict=True):
        axes.imshow(values[n // 2].real.T, cmap="RdBu", vmin=-limit, vmax=limit)
        axes.set(title=title, xlabel="y, cells", ylabel="z, cells")
    figure.suptitle("The vertical displacement")
    figure.savefig(path, dpi=80)
