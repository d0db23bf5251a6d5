"""Installation, imports, and other builds of PETSc."""

import ast
import graphlib
import os
import re
import shutil
import sys
from pathlib import Path

import petsc4py
import pytest
from support import ROOT, run

from petsc_fci.runtime import IS_REAL

PACKAGE = ROOT / "petsc_fci"
LAYERS = [
    {"errors"},
    {"runtime", "options_database", "options_table", "hooks"},
    {"linalg"},
    {"spectrum"},
    {"polynomials"},
    {"routes"},
    {"solve"},
    {"plugin"},
    {"driver"},
    {"__init__", "__main__"},
]
METHODS = sorted(path.parent.name for path in PACKAGE.glob("routes/*/__init__.py"))
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imports():
    """Map each module of the package, as the parts of its name, to those that it imports."""
    paths = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
                for alias in node.names:
                    guesses = (*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__")
                    graph[module].add(next(guess for guess in guesses if guess in paths))
    return graph


def test_imports_run_one_way():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()  # It raises if there is a cycle.
    upwards = [(module, used) for module in graph for used in graph[module] if DEPTH[used[0]] > DEPTH[module[0]]]
    assert not [pair for pair in upwards if pair[1] != ("__init__",)]


def method_of(module):
    return module[1] if module[0] == "routes" and module[1] in METHODS else None


def test_no_method_is_imported_from_outside_its_folder():
    """The exceptions are the two exported names that exist only for the Fourier matrix."""
    outsiders = {
        (module, method_of(used))
        for module, uses in imports().items()
        for used in uses
        if method_of(used) not in (None, method_of(module))
    }
    assert outsiders == {(("__init__",), "fourier"), (("plugin", "laplacian"), "fourier")}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_method_goes_with_its_folder_and_one_line(method, tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "petsc_fci", ignore=shutil.ignore_patterns("__pycache__", method))
    registry = tmp_path / "petsc_fci" / "routes" / "__init__.py"
    registry.write_text(re.sub(f'"{method}": .*', "", registry.read_text()))
    program = "import petsc_fci.driver.main, petsc_fci.routes as r; print(r.__file__, len([*r.methods(r.ROUTE_KEYS)]))"
    done = run(sys.executable, "-c", program, cwd=tmp_path)
    assert done.stdout.split()[:2] == [str(registry), str(len(METHODS) - 1)], done.stderr


def test_kernels_and_coefficients_are_free_of_petsc():
    def is_kernel(module):
        return module[-1].endswith(("kernels", "simd", "jit", "compiler"))

    def is_plain(module):
        return is_kernel(module) or module[-1].endswith(("coefficients", "rectangle"))

    threads = ("linalg", "threads")  # It calls kernels, and nothing is compiled from it.
    assert not imports()[threads]
    for module, all_uses in imports().items():
        uses = all_uses - {threads}
        text = PACKAGE.joinpath(*module).with_suffix(".py").read_text()
        if is_kernel(module):  # The fingerprint of the cache covers no other file.
            assert all(map(is_kernel, uses)), module
        else:
            assert not re.search("^@(kernel|reduction|inlined|helper)", text, re.MULTILINE), module
        if is_plain(module):
            assert all(map(is_plain, uses)), module
            assert not re.search("petsc4py|mpi4py", text), module


def test_no_object_reads_anothers_private_attributes():
    found = []
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            private = isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__")
            if private and ast.unparse(node.value) not in ("self", "cls", "super()"):
                found.append(node.attr)
    assert set(found) <= {"_replace", "_asdict", "_exit", "_pre_finalize", "_cache"}  # The first three are public.


def test_no_object_assigns_anothers_attributes():
    """The exceptions belong to NumPy's and SciPy's arrays, to Numba's dispatcher, and to Python itself."""
    found = []
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            is_assigned = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_assigned and ast.unparse(node.value) != "self" and not node.attr.startswith("__"):
                found.append(node.attr)
            assert not (isinstance(node, ast.Name) and node.id == "setattr"), path
    assert set(found) <= {"data", "imag", "_cache", "compile"}


def test_no_container_is_keyed_by_a_flag():
    assert not [path for path in PACKAGE.rglob("*.py") if re.search(r"dict\[(tuple\[)?bool", path.read_text())]


def test_the_wheel_lists_every_folder():
    listed = set(re.findall(r'"(petsc_fci[\w.]*)",', (ROOT / "pyproject.toml").read_text()))
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in PACKAGE.rglob("__init__.py")}
    assert folders - listed == {f"petsc_fci.routes.{method}" for method in METHODS}  # These go in as data.


def test_the_plugin_loads_no_extras():
    loaded = run(
        sys.executable, "-c", "import sys, petsc_fci; petsc_fci.FCI, petsc_fci.solve_many; print(*sys.modules)"
    )
    extras = {
        "h5py",
        "segyio",
        "matplotlib",
        "scipy.io",
        "petsc_fci.driver",
        "petsc_fci.driver.problems",
        "petsc_fci.driver.files",
    }
    assert "petsc_fci.plugin.fci" in loaded.stdout
    assert not extras & set(loaded.stdout.split())


def test_without_petsc4py_the_error_says_how_to_get_it():
    program = "import sys, runpy; sys.modules['petsc4py'] = None; runpy.run_module('petsc_fci', run_name='__main__')"
    done = run(sys.executable, "-c", program)
    assert done.returncode != 0
    assert "needs petsc4py" in done.stderr
    assert "make install" in done.stderr
    assert "Traceback" not in done.stderr


def run_on_debian_build(pattern, *options):
    """Run the driver on another of Debian's builds. Its bindings suit only Debian's Python."""
    found = [
        sorted(Path("/usr/lib").glob(f"{name}dir/{name}{pattern}/lib/python3/dist-packages"))
        for name in ("petsc", "slepc")
    ]
    if not found[0] or not petsc4py.__file__.startswith("/usr/lib"):
        pytest.skip(f"needs Debian's petsc{pattern}")
    paths = [str(path) for each in found for path in each[-1:]]
    program = f"import sys, runpy; sys.path[:0] = {paths}; runpy.run_module('petsc_fci', run_name='__main__')"
    return run(sys.executable, "-c", program, *options, PETSC_DIR=str(found[0][-1].parents[2]))


def test_single_precision_is_refused_in_one_line():
    program = (
        "import mpi4py.MPI, numpy, runpy; from petsc4py import PETSc; PETSc.ScalarType = numpy.float32; "
        "runpy.run_module('petsc_fci', run_name='__main__')"
    )
    done = run(sys.executable, "-c", program)
    assert done.returncode != 0
    assert done.stderr.count("\n") == 1
    assert "double-precision" in done.stderr


@pytest.mark.real
@pytest.mark.parametrize("kernel", ["auto", "csr"])
def test_64_bit_indices(kernel):
    done = run_on_debian_build(
        f"64-3*/*-{'real' if IS_REAL else 'complex'}", "-n", 14, "-pc_fci_kernel", kernel, "-log_view"
    )
    assert done.returncode == 0, done.stderr
    assert "sizeof(PetscInt) 8" in done.stdout, done.stderr


@pytest.mark.slow
def test_a_wheel_runs_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "site"
    for name in ("petsc_fci", "options"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    installed = run(
        sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", target, source
    )
    assert installed.returncode == 0, installed.stderr
    options = ["-problem", "spectral", "-n", "12", "-preset", "paper_spectral"]
    assert (
        run(
            target / "bin" / "petsc-fci",
            *options,
            cwd=tmp_path,
            PYTHONPATH=f"{target}:{os.environ.get('PYTHONPATH', '')}",
        ).returncode
        == 0
    )
    assert {path.name for path in (target / "petsc_fci" / "options").iterdir()} == {
        "paper_fd.opts",
        "paper_spectral.opts",
    }


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_program_may_end_without_destroying_anything(ranks):
    program = """
import numpy as np, petsc_fci
from petsc_fci.runtime import PETSc
A = petsc_fci.create_fourier_matrix([np.fft.fftfreq(8) ** 2] * 2, np.full((8, 8), 0.2 + 0.1j))
x, b = A.createVecs()
b.set(1)
solvers = [PETSc.KSP().create() for _ in range(3)]
for ksp, prefix in zip(solvers, "abc"):
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(A)
    ksp.setFromOptions()
    ksp.solve(b, x)
"""
    options = (
        "-apc_type python -apc_python_type petsc_fci.FCI -apc_fci_nodes 2 -bksp_type python "
        "-bksp_python_type petsc_fci.Polynomial -cpc_type python -cpc_python_type petsc_fci.InverseLaplacian"
    )
    done = run(sys.executable, "-c", program, ranks=ranks, PETSC_OPTIONS=options)
    assert done.returncode == 0, done.stderr
