"""FCI on operators that can only multiply: python matrix_free.py -options_file two_flags.opts"""

import sys

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

import petsc_fci  # noqa: E402

# A periodic square at five points per wavelength, damped towards its edges. The grid spacing is 1.
n, k = 96, 2 * np.pi / 5
edge = np.clip(np.abs(np.linspace(-4, 4, n)) - 3, 0, None) ** 2
potential = k**2 * (1 + 1j * np.maximum.outer(edge, edge))
symbol = (2 * np.pi * np.fft.fftfreq(n)) ** 2


class Helmholtz:
    """A shell of one's own. FCI asks for no transpose and no diagonal."""

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        u = x.array_r.reshape(n, n)
        y.array[:] = (np.fft.ifft2(np.add.outer(symbol, symbol) * np.fft.fft2(u)) - potential * u).ravel()


shell = PETSc.Mat().createPython(n * n, Helmholtz(), comm=PETSc.COMM_SELF)
shell.setUp()
# The same operator, in a form that tells FCI about the FFT. It then runs the Born series, which takes fewer products.
fourier = petsc_fci.create_fourier_matrix([symbol, symbol], potential, PETSc.COMM_SELF)

for name, A in (("shell", shell), ("Fourier matrix", fourier)):
    x, b = A.createVecs()
    b[n * n // 2 + n // 2] = 1
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(A)
    ksp.setFromOptions()
    ksp.solve(b, x)
    products = ksp.getPC().getPythonContext().getStatistics()["products"]
    print(f"{name}: {products} products, relative residual {(b - shell * x).norm() / b.norm():.1e}")
