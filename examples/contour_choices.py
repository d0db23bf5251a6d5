"""The parts of the paper's method, compared by options alone: python contour_choices.py [-n 24] [-plot FILE]

On a small grid the inner GMRES does much of the work, and hides the contour. So each is run with and without it.
"""

import sys

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp
from matplotlib.figure import Figure

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

COMMON = "-ksp_type fgmres -ksp_rtol 1e-4 -pc_type python -pc_python_type petsc_fci.FCI -pc_fci_form direct"
USUAL = {"pc_fci_contour": "ellipse", "pc_fci_nodes": 6, "fci_shifted_ksp_poly_degree": 3}
CHOICES = {  # Each is varied alone.
    "pc_fci_contour": ("ellipse", "circle", "rectangle"),
    "pc_fci_nodes": (1, 2, 4, 8),
    "fci_shifted_ksp_poly_degree": (1, 2, 5),
    "fci_inner_pc_type": ("none", "jacobi", "bjacobi", "gamg"),
}

# A cube at five points a wavelength, in a sponge.
n = PETSc.Options().getInt("n", 24)
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
depth = np.maximum(np.abs(np.linspace(-2, 2, n)) - 1, 0) ** 2
mass = (2 * np.pi / 5) ** 2 * (1 + 0.9j * np.maximum.outer(np.maximum.outer(depth, depth), depth).ravel())
matrix = sp.csr_matrix(sp.kronsum(sp.kronsum(line, line), line) - sp.diags(mass))
csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
A = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
x, b = A.createVecs()
b[n**3 // 2 + n**2 // 2 + n // 2] = 1


def solve(chosen: dict[str, object]) -> tuple[int, int]:
    """Return the outer iterations and the products."""
    options = PETSc.Options()
    options.insertString(" ".join([COMMON, *(f"-{name} {value}" for name, value in chosen.items())]))
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(A)
    ksp.setFromOptions()
    ksp.solve(b, x)
    assert (b - A * x).norm() <= 1e-4 * b.norm()
    for name in chosen:
        options.delValue(name)
    return ksp.getIterationNumber(), ksp.getPC().getPythonContext().getStatistics()["products"]


print(f"{'':40}{'with the inner solve':>24}{'without it':>24}\n{'':40}" + 2 * f"{'iterations':>12}{'products':>12}")
labels, products = [], []
for option, values in CHOICES.items():
    for value in values:
        inners = ("on",) if option.startswith("fci_inner_") else ("on", "off")
        runs = [solve(USUAL | {option: value, "pc_fci_inner": inner}) for inner in inners]
        labels.append(f"-{option} {value}")
        products.append([count for _, count in runs] + [0] * (2 - len(runs)))
        print(f"{labels[-1]:40}" + "".join(f"{iterations:12}{count:12}" for iterations, count in runs))

figure = Figure(figsize=(8, 4.6), layout="constrained")
axes = figure.subplots()
places = np.arange(len(labels))
for offset, counts, label in zip(
    (-0.2, 0.2), np.transpose(products), ("with the inner solve", "without it"), strict=True
):
    axes.barh(places + offset, counts, 0.4, label=label)
axes.set_yticks(places, labels)
axes.invert_yaxis()
axes.set(xlabel="products for four digits")
axes.legend()
figure.savefig(PETSc.Options().getString("plot", "choices.png"), dpi=90)
