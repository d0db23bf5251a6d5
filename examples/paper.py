"""The tables of Liu, Xi, Saad and de Hoop beside ours, and their spectra: python paper.py [-sizes 40,80] [-plot FILE]

The paper's larger sizes are 160, 240 and 320. They take minutes to hours.
"""

import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import mpi4py.MPI  # noqa: F401  (some builds of PETSc find MPI only through it)
import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

SHIFTS = {"i": 1j, "i/2": 0.5j, "i/4": 0.25j, "i/8": 0.125j}
REDUCTION = 1e-2
SPECTRUM = np.array([-1 - 0.65j, 2.8])  # Two corners of the rectangle in Tables 1 and 2.

# The paper's figures. Table 1 has delta and nu for each q, and Table 5 the iterations and the products.
TABLE_1 = {1: (0.250, 0.866), 2: (0.688, 0.537), 3: (0.750, 0.530), 4: (0.750, 0.547), 5: (0.938, 0.416)}
TABLE_2 = {1: (33, 110, 420, 1656), 2: (16, 38, 110, 304), 3: (24, 30, 60, 135), 4: (32, 44, 72, 128)}
TABLE_2 |= {5: (30, 60, 120, 180)}
TABLE_3 = {
    "direct": {8: (28, 67, 156, 276), 16: (52, 145, 381, 721), 32: (97, 436, 861, 1691), 64: (331, 916, 1831, 3736)},
    "doubled": {8: (67, 121, 209, 441), 16: (85, 157, 229, 609), 32: (113, 193, 397, 681), 64: (149, 221, 449, 909)},
}
TABLE_5 = {
    "spectral": {80: (6, 879), 160: (8, 1795), 240: (9, 2670), 320: (11, 3754)},
    "fd": {80: (9, 341), 160: (8, 536), 240: (11, 842), 320: (10, 1065)},
}


def to_petsc(matrix: Any) -> PETSc.Mat:
    rows = sp.csr_matrix(matrix, dtype=complex).sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=PETSc.COMM_SELF)


def doubled(matrix: Any) -> Any:
    """Return iC - I."""
    one = sp.identity(matrix.shape[0])
    return sp.bmat([[-one, 1j * one], [-1j * (matrix.real + one), 1j * matrix.imag - one]])


def fixed_point_solve(matrix: Any, corners: np.ndarray, rhs: np.ndarray, degree: int | None = None) -> dict[str, Any]:
    """Return the statistics of a solve by a Taylor polynomial, for a spectrum between two corners."""
    mat = to_petsc(matrix)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(mat)
    ksp.setType("python")
    ksp.setPythonType("petsc_fci.Polynomial")
    polynomial = ksp.getPythonContext()
    polynomial.setRectangle(*corners.real, *corners.imag)
    polynomial.setDegree(degree)
    ksp.setTolerances(rtol=REDUCTION, max_it=10_000)
    x, b = mat.createVecs()
    b.array[:] = rhs
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    return polynomial.getStatistics()


def tuned(shift: complex, degree: int) -> dict[str, Any]:
    return fixed_point_solve(sp.diags(SPECTRUM - shift), SPECTRUM - shift, np.ones(2), degree)


def print_table(title: str, header: Iterable[Any], rows: Iterable[Iterable[Any]], remark: str) -> None:
    print(f"\n{title}")
    for row in (header, *rows):
        print("".join(f"{cell!s:>16}" for cell in row))
    print(remark)


def rates() -> None:
    rows = []
    for q, (delta, nu) in TABLE_1.items():
        ours = tuned(1j, q)
        rows.append([q, f"{ours['delta']:.3f} ({delta:.3f})", f"{ours['nu']:.3f} ({nu:.3f})"])
    remark = "The paper searches delta on a coarse grid, so our rates are as good or slightly better."
    print_table("Table 1: the rate of one sweep, for z = i", ["q", "delta", "nu"], rows, remark)


def predicted_products() -> None:
    rows = []
    for q, printed in TABLE_2.items():
        ours = (q * math.ceil(math.log(REDUCTION) / math.log(tuned(z, q)["nu"])) for z in SHIFTS.values())
        rows.append([q, *(f"{own} ({theirs})" for own, theirs in zip(ours, printed, strict=True))])
    remark = "They agree to within a sweep or two."
    print_table("Table 2: the products that nu predicts for two digits", ["q", *SHIFTS], rows, remark)


def shifted_products(form: str, top: float, shift: complex) -> int:
    """Return the products for two digits, on a Hermitian matrix whose eigenvalues fill [-1, top]."""
    eigenvalues = np.linspace(-1, top, 400)
    ones = np.ones(len(eigenvalues))
    if form == "direct":
        return fixed_point_solve(sp.diags(eigenvalues - shift), np.array([-1, top]) - shift, ones)["products"]
    same_shift = np.sqrt(1 + shift) - 1
    system = doubled(sp.diags(eigenvalues + 0j)) - same_shift * sp.identity(2 * len(ones))
    corners = np.sqrt(top + 1) * np.array([-1, 1]) - 1 - same_shift
    return fixed_point_solve(system, corners, np.append(0 * ones, ones))["products"]


def shifted_solves() -> None:
    rows = [
        [form, f"[-1, {top}]"]
        + [f"{shifted_products(form, top, z)} ({theirs})" for z, theirs in zip(SHIFTS.values(), printed, strict=True)]
        for form, table in TABLE_3.items()
        for top, printed in table.items()
    ]
    remark = "The paper gives neither its matrix nor q, so the counts differ. In both, a wide spectrum needs doubling."
    print_table("Table 3: the products of a shifted solve, for two digits", ["form", "spectrum", *SHIFTS], rows, remark)


def scaling(sizes: Iterable[int]) -> None:
    rows = []
    for problem, printed in TABLE_5.items():
        for n in sizes:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "report.json")
                options = f"-problem {problem} -n {n} -preset paper_{problem} -ksp_rtol 1e-3 -report".split()
                subprocess.run([sys.executable, "-m", "petsc_fci", *options, path], check=True, stdout=subprocess.PIPE)
                report = json.loads(path.read_text())
            iterations, products = printed.get(n, "--")
            rows.append(
                [problem, n, f"{report['iterations']} ({iterations})", f"{report['operator_products']} ({products})"]
            )
    remark = "The paper only draws its medium, and gives no width for its sponge. Ours are like them, and not the same."
    print_table("Table 5: the whole method, for three digits", ["problem", "n", "iterations", "products"], rows, remark)


def eigenvalues_of(matrix: Any) -> np.ndarray:
    eps = SLEPc.EPS().create(PETSc.COMM_SELF)
    eps.setOperators(to_petsc(matrix))
    eps.setType(SLEPc.EPS.Type.LAPACK)
    eps.solve()
    return np.array([eps.getEigenvalue(k) for k in range(eps.getConverged())])


def draw_spectra(path: str) -> None:
    """Draw those of a small square in a sponge, whose largest mass is 1, with the contours that FCI chooses."""
    from matplotlib.figure import Figure

    n = 18
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * (6 / (2 * np.pi)) ** 2
    depth = np.maximum(np.abs(np.linspace(-2, 2, n)) - 1, 0) ** 2
    matrix = sp.csr_matrix(sp.kronsum(line, line) - sp.diags(1 + 0.9j * np.maximum.outer(depth, depth).ravel()))
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, form in zip(figure.subplots(1, 2), ("direct", "doubled"), strict=True):
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOperators(to_petsc(matrix))
        ksp.setOptionsPrefix(f"{form}_")
        chosen = {"ksp_type": "fgmres", "pc_type": "python", "pc_python_type": "petsc_fci.FCI", "pc_fci_form": form}
        for name, value in (chosen | {"pc_fci_nodes": 6, "pc_fci_scale": 1}).items():
            PETSc.Options().setValue(f"{form}_{name}", value)
        ksp.setFromOptions()
        x, b = ksp.getOperators()[0].createVecs()
        b.set(1)
        ksp.solve(b, x)

        state = ksp.getPC().getPythonContext().getStatistics()
        reach = np.sqrt(state["rho1"])
        left, right = (-1, state["rho1"] - 1) if form == "direct" else (-1 - reach, reach - 1)
        values = eigenvalues_of(matrix if form == "direct" else doubled(matrix))
        outside = np.max([left - values.real, values.real - right, values.imag, -state["rho2"] - values.imag])
        print(f"{form} form: {len(values)} eigenvalues, outside their rectangle by at most {max(outside, 0):.1e}")

        nodes = np.array(state["nodes"])
        centre, forward, *_, backward = np.fft.fft(nodes) / len(nodes)  # The nodes are evenly spaced on an ellipse.
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ellipse = centre + forward * circle + backward / circle
        axes.fill_between([left, right], -state["rho2"], 0, alpha=0.2, label="rectangle of the bounds")
        axes.plot(values.real, values.imag, ".", markersize=3, label="eigenvalues")
        axes.plot(ellipse.real, ellipse.imag, "r-", linewidth=1, label="contour")
        axes.plot(nodes.real, nodes.imag, "ro", label="nodes")
        axes.set(title="A" if form == "direct" else "iC - I", xlabel="Re", ylabel="Im")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


print("Each cell has our figure, and the paper's in brackets.")
rates()
predicted_products()
shifted_solves()
scaling([int(n) for n in PETSc.Options().getString("sizes", "40,80").split(",")])
print()
draw_spectra(PETSc.Options().getString("plot", "spectra.png"))
