"""Measure FCI beside its peers, and rewrite the tables and the plot of docs/performance.md.

    python benchmarks/run.py [SECTION ...]

All sections take about an hour and 20 GiB. Run nothing else meanwhile.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "performance.md"
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}
NAMES = {
    "fd": "seven-point",
    "fd-2d": "five-point",
    "layers": "seven-point, layered",
    "density": "seven-point, variable density",
    "spectral": "Fourier",
    "fd-pml": "seven-point, PML",
    "p2": "P2 tetrahedra, impedance",
    "p2-pml": "P2 tetrahedra, PML",
}
MUMPS = "-ksp_type preonly -pc_type cholesky -pc_factor_mat_solver_type mumps"

Table = Iterator[list[Any]]


def start(function: str, *arguments: Any, ranks: int = 1) -> subprocess.Popen:
    launcher = [shutil.which("mpiexec", path=ENVIRONMENT["PATH"]), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(ROOT / "benchmarks" / "measure.py"), function, json.dumps(arguments)]
    return subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True)


def result(process: subprocess.Popen) -> Any:
    output = process.communicate()[0]
    if process.returncode:
        sys.exit(f"{process.args} failed")
    return json.loads(output.splitlines()[0])


def measure(function: str, *arguments: Any, ranks: int = 1) -> Any:
    return result(start(function, *arguments, ranks=ranks))


def title(kind: str, n: int) -> str:
    size = f"{(2 * n + 1) ** 3:,} rows" if kind.startswith("p2") else f"{n}{'²' if kind == 'fd-2d' else '³'}"
    return f"{NAMES[kind]}, {size}"


def versus(peer: float, ours: float) -> list[str]:
    return [f"{peer:.3g}", f"{ours:.3g}", f"**{peer / ours:.{1 if peer > 2 * ours else 2}f}×**"]


def races(kind: str, rtol: float, sizes: dict[int, int]) -> Iterator[tuple[int, dict]]:
    """Race at each size, for so many rounds. A stock solver that falls well behind is not run at the next size."""
    close = None
    for n, rounds in sizes.items():
        found = measure("race", kind, n, rtol, rounds, close)
        close = found["close"]
        yield n, found


def race_rows(*cases: tuple[str, float, dict[int, int]]) -> Table:
    yield ["Problem", "Residual", "Best stock", "Stock, s", "FCI, s", "Ratio", "Products", "Set-up", "Two flags alone"]
    for kind, rtol, sizes in cases:
        for n, found in races(kind, rtol, sizes):
            ours, stock, flags = found["fci"], found["stock"], found["flags"]
            first = [title(kind, n), f"{rtol:.0e}".replace("-0", "-")]
            share, bare = f"{ours['setup_seconds'] / ours['seconds']:.0%}", stock["seconds"] / flags["seconds"]
            times = versus(stock["seconds"], ours["seconds"])
            name, bound = stock["solver"], "" if stock["converged"] else "> "
            if not stock["converged"]:
                name += f", stopped at {stock['relative_residual']:.1e}"
                times = [f"> {times[0]}", times[1], f"> {times[2]}"]
            yield [*first, name, *times, ours["products"], share, f"{bound}{bare:.1f}×"]
            if born := found.get("born"):
                times = versus(born["seconds"], ours["seconds"])
                yield [*first, f"not stock: plain Born series, {born['products']} steps", *times, "", "", ""]


def grids() -> Table:
    return race_rows(("fd", 1e-3, {80: 2, 160: 1}), ("layers", 1e-4, {64: 1, 128: 1}))


def fourier() -> Table:
    return race_rows(("spectral", 1e-3, {80: 2, 160: 1}))


def elements() -> Table:
    return race_rows(("p2", 1e-4, {29: 4}))


def pml() -> Table:
    return race_rows(("p2-pml", 1e-4, {29: 2}), ("fd-pml", 1e-4, {60: 2}))


def sources() -> Table:
    found = measure("many", "p2", 29, 1e-4, 16)
    assert found["relative_residual"] <= 1.001e-4
    yield ["Problem", "Best stock solver", "Stock, s a source", "`solve_many`, s a source", "Ratio"]
    times = versus(found["stock"], found["fci"])
    yield [title("p2", 29) + ", 16 sources", found["solver"], *times]


def ranks() -> Table:
    yield ["Problem", "Two one-rank runs at once, s", "One two-rank run, s", "Throughput"]
    case, pairs, singles = ("alone", "fd", 160, 1e-3, "", 3), [], []
    for _ in range(2):
        pairs.append([result(process)["seconds"] for process in [start(*case), start(*case)]])
        singles.append(measure(*case, ranks=2)["seconds"])
    apart, together = min(pairs, key=sum), min(singles)
    throughput = 1 / together / sum(1 / seconds for seconds in apart)
    yield [title("fd", 160), f"{apart[0]:.3g} and {apart[1]:.3g}", f"{together:.3g}", f"**{throughput:.0%}**"]


def memory() -> Table:
    yield ["Problem", "FCI's own peak, in complex double vectors"]
    yield [title("fd", 160), f"**{measure('own_memory', 160):.1f}**"]


def direct() -> Table:
    yield ["Problem", "MUMPS, s", "FCI, s", "Ratio", "MUMPS, GiB", "FCI, GiB"]
    for kind, n in (("fd", 56), ("fd-2d", 700)):
        peer, ours = (measure("alone", kind, n, 1e-8, options) for options in (MUMPS, ""))
        times = versus(peer["seconds"], ours["seconds"])
        yield [title(kind, n), *times, *(f"{run['peak_bytes'] / 2**30:.2f}" for run in (peer, ours))]


def drive(*options: str) -> dict:
    """Return the driver's report."""
    path = ROOT / "benchmarks" / "report.json"
    subprocess.run([sys.executable, "-m", "petsc_fci", *options, "-report", path], env=ENVIRONMENT, check=True)
    report = json.loads(path.read_text())
    path.unlink()
    return report


def presets() -> Table:
    yield ["Problem", "Products in the paper", "Products with the preset", "Preset, s", "Default, s"]
    for kind, printed in (("fd", 341), ("spectral", 879)):
        options = ("-problem", kind, "-n", "80", "-ksp_rtol", "1e-3")
        reports = drive(*options, "-preset", f"paper_{kind}"), drive(*options)
        times = (f"{report['setup_seconds'] + report['solve_seconds']:.3g}" for report in reports)
        yield [title(kind, 80), printed, reports[0]["operator_products"], *times]


def kernels() -> Table:
    single, taylor = (
        "-pc_fci_precision single",
        "-fci_shifted_ksp_poly_type taylor -pc_fci_form direct -pc_fci_separation 0.2",
    )
    cases = [  # The bytes of one step without reuse in cache: so many for each row, and for each entry.
        ("Taylor, CSR", "fd", 80, taylor, 1, 32, 8),
        ("leapfrog, CSR", "fd", 80, "-pc_fci_kernel csr", 1, 44, 8),
        ("leapfrog, constant stencil", "fd", 160, "", 1, 44, 0),
        ("leapfrog, real bands", "density", 100, "", 1, 36, 4),
        ("leapfrog, CSR", "p2", 29, "", 1, 44, 8),
        ("leapfrog, CSR, block of 16", "p2", 29, "", 16, 33, 0.5),
        ("ILU(0) and product", "fd-pml", 60, "", 1, 76, 24),
        ("Born", "spectral", 80, "", 1, 72, 0),
    ]
    limit = measure("bandwidth")
    yield [
        "Step",
        "Problem",
        "PETSc calls, ms",
        "Compiled, ms",
        "Ratio",
        f"Traffic over the measured {limit / 1e9:.0f} GB/s",
    ]
    for name, kind, n, options, columns, per_row, per_entry in cases:
        compiled = measure("step", kind, n, f"{options} {single}", columns)
        short = "" if "Taylor" in name else "-fci_shifted_ksp_poly_degree 12"
        reference = measure("step", kind, n, f"{options} {short} -pc_fci_kernel petsc")["seconds"]
        traffic = (per_row * compiled["rows"] + per_entry * compiled["entries"]) / compiled["seconds"] / limit
        yield [name, title(kind, n), *versus(1e3 * reference, 1e3 * compiled["seconds"]), f"{traffic:.0%}"]


def scaling() -> Table:
    printed = {"fd": (341, 536, 842, 1065), "spectral": (879, 1795, 2670, 3754)}
    sizes, figure = (80, 160, 240, 320), Figure(figsize=(9, 3.4), layout="constrained")
    counts, peaks = figure.subplots(1, 2)
    yield ["Problem", "Products in the paper", "Products", "Iterations", "Peak GiB"]
    for colour, kind in zip(("tab:blue", "tab:red"), printed, strict=True):
        runs = []
        for n, theirs in zip(sizes, printed[kind], strict=True):
            runs.append(run := measure("alone", kind, n, 1e-3, "-ksp_gmres_restart 5" if n > 240 else ""))
            run["peak"] = run["peak_bytes"] / 2**30
            yield [title(kind, n), theirs, run["products"], run["iterations"], f"{run['peak']:.1f}"]
        counts.loglog(sizes, printed[kind], "s--", color=colour, fillstyle="none", label=f"{NAMES[kind]}, paper")
        for axes, key in ((counts, "products"), (peaks, "peak")):
            axes.loglog(sizes, [run[key] for run in runs], "o-", color=colour, label=f"{NAMES[kind]}, default")
    for axes, label in ((counts, "operator products"), (peaks, "peak memory, GiB")):
        axes.set(xlabel="grid points along each axis", ylabel=label)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.legend(fontsize="small")
    figure.savefig(PAGE.with_name("scaling.png"), dpi=100)


SECTIONS = {
    f.__name__: f for f in (grids, fourier, elements, pml, sources, ranks, memory, direct, presets, kernels, scaling)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"no section {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    for name in sys.argv[1:] or SECTIONS:
        lines = []
        for row in SECTIONS[name]():
            lines.append("| " + " | ".join(map(str, row)) + " |")
            print(lines[-1], flush=True)
        lines.insert(1, "|" + "---|" * len(row))
        block = f"<!-- {name} -->\n" + "\n".join(lines) + "\n<!-- end -->"
        PAGE.write_text(re.sub(rf"<!-- {name} -->.*?<!-- end -->", block, PAGE.read_text(), flags=re.DOTALL))
