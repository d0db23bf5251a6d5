"""A small waveform inversion: python inversion.py -options_file sweep.opts -plot model.png

L-BFGS recovers a fast lens from synthetic recordings at the surface and in two wells. Each gradient takes one call of
solve_many for all the sources, and one for all their adjoints. It needs a complex PETSc, and runs on one rank.
"""

import sys

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp
from scipy.optimize import minimize

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

import petsc_fci  # noqa: E402

options = PETSc.Options()
n = options.getInt("n", 100)  # points a side
steps = options.getInt("steps", 12)
picture = options.getString("plot", "")
h = 2000 / n  # metres between points
omega = 2 * np.pi * 6
layer = n // 8  # points in the PML

# The unknown is the squared slowness, in units of the surface's.
depth, across = np.indices((n, n)) / (n - 1)
start = 2000 + 1000 * depth
truth = start + 350 * np.exp(-((depth - 0.5) ** 2) / 0.008 - (across - 0.5) ** 2 / 0.03)
unit = (omega * h / 2000) ** 2

# A nine-point stencil with a PML. Its averages act from the left, so it is not symmetric.
stretch = 1 + 6j * (np.maximum(np.abs(np.arange(-0.5, n, 0.5) - (n - 1) / 2) - (n / 2 - layer), 0) / layer) ** 2
difference = sp.diags([-1.0, 1.0], [-1, 0], (n + 1, n))
second = sp.diags(1 / stretch[1::2]) @ difference.T @ sp.diags(1 / stretch[::2]) @ difference
average = sp.diags([1 / 12, 10 / 12, 1 / 12], [-1, 0, 1], (n, n))
stiffness = sp.kron(second, average) + sp.kron(average, second)
mass = unit * sp.kron(average, average).tocsr()

# The stations lie along the top and down both sides. Every fourth one is also a source.
line = np.linspace(layer + 2, n - layer - 3, 22).astype(int)
stations = np.unique([line[0] * n + line, line * n + line[0], line * n + line[-1]])
shots = stations[::4]

ksp = PETSc.KSP().create(PETSc.COMM_SELF)
ksp.setFromOptions()


def solve(values: np.ndarray, transpose: bool = False) -> np.ndarray:
    B = PETSc.Mat().createDense(values.shape, array=np.asfortranarray(values, complex), comm=PETSc.COMM_SELF)
    X = B.duplicate()
    if (petsc_fci.solve_many(ksp, B, X, transpose=transpose) < 0).any():
        sys.exit("a source did not converge")
    return X.getDenseArray().copy()


def fields(model: np.ndarray) -> np.ndarray:
    rows = sp.csr_matrix(stiffness - mass @ sp.diags(model)).sorted_indices()
    ksp.setOperators(
        PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data), comm=PETSc.COMM_SELF)
    )
    return solve(mass[:, shots].toarray() / unit)


def misfit(model: np.ndarray) -> tuple[float, np.ndarray]:
    """Return half the squared misfit at the stations, and its gradient by the adjoint-state method."""
    waves = fields(model)
    residuals = np.zeros_like(waves)
    residuals[stations] = waves[stations] - recorded
    adjoints = solve(residuals.conj(), transpose=True)
    return np.linalg.norm(residuals) ** 2 / 2, ((mass.T @ adjoints) * waves).real.sum(axis=1)


def model_of(speed: np.ndarray) -> np.ndarray:
    return (2000 / speed.ravel()) ** 2


recorded = fields(model_of(truth))[stations]
first, gradient = misfit(model_of(start))

# The gradient against a central difference, along the way to the true model.
nudge = 1e-3 * (model_of(truth) - model_of(start))
slope = (misfit(model_of(start) + nudge)[0] - misfit(model_of(start) - nudge)[0]) / 2
print(f"gradient error {abs(gradient @ nudge / slope - 1):.1e}")

limits = [(model_of(np.array(4000.0))[0], model_of(np.array(1500.0))[0])] * n**2
found = minimize(misfit, model_of(start), jac=True, method="L-BFGS-B", bounds=limits, options={"maxiter": steps})
speed = 2000 / np.sqrt(found.x.reshape(n, n))
print(f"{len(shots)} sources, {found.nfev} gradients; share of the misfit left {found.fun / first:.1e}")
print(f"share of the model error left {np.linalg.norm(speed - truth) / np.linalg.norm(start - truth):.2f}")

if picture:
    from matplotlib.figure import Figure

    figure = Figure((9, 3), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    models = {"before": start, f"after {found.nit} steps": speed, "true, synthetic": truth}
    for panel, (title, values) in zip(panels, models.items(), strict=True):
        image = panel.imshow(values, vmin=start.min(), vmax=start.max(), extent=(0, 2, 2, 0))
        panel.set(title=title, xlabel="km")
    panels[0].plot(shots % n * h / 1000, shots // n * h / 1000, "r*")
    panels[0].set_ylabel("depth, km")
    figure.colorbar(image, ax=panels, label="m/s")
    figure.savefig(picture)
