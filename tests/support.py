"""Helpers for the tests. Those that take a Mat work on any number of ranks."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import real_form, to_petsc, to_vec

from petsc_fci.errors import cause_of
from petsc_fci.linalg.collectives import Collectives
from petsc_fci.options_database import unused
from petsc_fci.runtime import IS_REAL, PETSc
from petsc_fci.spectrum.analysis import analyse
from petsc_fci.spectrum.bounds import Known
from petsc_fci.spectrum.conventions import inspect

ROOT = Path(__file__).parents[1]
FLAGS = "-pc_type python -pc_python_type petsc_fci.FCI"
TOGETHER = "-pc_fci_groups 1"  # So that a batch on several ranks runs on their shared kernels.
POLYNOMIAL = "-ksp_type python -ksp_python_type petsc_fci.Polynomial"
WORLD = Collectives(PETSc.COMM_WORLD)
ITERATIVE = "wave,born,krylov,factorised"  # The routes with no factorisation and no coarse level.
EACH_ROUTE = pytest.mark.routes("auto", "iterative", "direct")

marked_route = "auto"  # Set for each test, from its ``routes`` marker.


def is_marked_iterative():
    """Return whether the test's marker rules out factors, which solve to rounding whatever the tolerance."""
    return marked_route == "iterative"


def data_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not here")
    return path


def preset(name):
    return " ".join(line.partition("#")[0] for line in (ROOT / "options" / f"{name}.opts").read_text().splitlines())


def noise(size, seed=0):
    return np.array([1, 1j]) @ np.random.default_rng(seed).standard_normal((2, size))


def scalars(size, seed=0):
    """Return noise that this PETSc can hold."""
    return noise(size, seed).real if IS_REAL else noise(size, seed)


def held(matrix):
    """Return a complex matrix as this PETSc can hold it."""
    return sp.csr_matrix(real_form(matrix, "skew") if IS_REAL else matrix)


def neumann(n):
    """Return the Laplacian of an n by n grid whose null space is the constants."""
    line = sp.diags([-1, np.r_[1, [2] * (n - 2), 1], -1], [-1, 0, 1], (n, n), dtype=float)
    return sp.kronsum(line, line)


def all_but_the_first(size):
    """Return this rank's rows, in a split that leaves none to the first of several."""
    others = max(WORLD.size - 1, 1)
    return len(range(WORLD.rank - 1, size, others)) if WORLD.rank else size * (WORLD.size == 1)


def processes(cut):
    """Return the ranks along (x, y, z), all on one axis unless they are four."""
    return np.roll([2, 2, 1] if WORLD.size == 4 else [WORLD.size, 1, 1], cut).tolist()


def on_matrix_of(dm, matrix, indices):
    """Return a DM's own Mat, zeros and all, with the entries of a matrix. It takes the DM's index of each row."""
    order = np.argsort(indices)
    mat = dm.createMatrix()
    own = matrix[order][:, order].sorted_indices()[slice(*mat.getOwnershipRange())]
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    mat.setValuesCSR(own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data)
    mat.assemble()
    return mat


def gathered(vec):
    return np.concatenate(Collectives(vec.getComm()).gather(vec.array_r.copy()))


def set_options(options):
    """Replace the contents of PETSc's database. Each FCI gets the marked route, unless its options choose one."""
    database = PETSc.Options()
    for name in [*database.getAll(), *unused()]:  # The first has none of pytest's own, which have two dashes.
        database.delValue(f"-{name}")
    database.insertString(options)
    for prefix in re.findall(r"-(\w*)pc_python_type petsc_fci.FCI", options):
        chooses = re.search(
            rf"-{prefix}(pc_fci_(route|nodes|contour|form|step|inner|shifts)|fci_(shifted|inner)_)", options
        )
        if marked_route != "auto" and not chooses:
            database.setValue(f"-{prefix}pc_fci_route", ITERATIVE if marked_route == "iterative" else marked_route)


def create_ksp(mat, options, pmat=None, prefix=None):
    """Return a KSP set from these options alone."""
    set_options(options)
    ksp = PETSc.KSP().create(mat.getComm())
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(mat, pmat)
    ksp.setFromOptions()
    return ksp


def view(thing):
    """Return what a PETSc object prints about itself."""
    ranks = Collectives(thing.getComm())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(ranks.gather(folder)[0], "view.txt")
        viewer = PETSc.Viewer().createASCII(str(path), comm=ranks.comm)
        thing.view(viewer)
        viewer.destroy()
        return ranks.gather(path.read_text() if ranks.rank == 0 else None)[0]


def route_in(text):
    """Return the key of the route that a view names."""
    return re.search(r"route: (\w+)", text)[1]


def analysed(matrix, known=None):
    known = known or Known()
    return analyse(inspect(matrix, known.row_scaling), known, "")


def statistics(ksp):
    return ksp.getPC().getPythonContext().getStatistics()


def prefixed(prefix, options):
    return re.sub(r"-(pc|ksp)_", rf"-{prefix}\1_", options)


@dataclass
class Result:
    x: np.ndarray
    residual: float
    reason: int
    iterations: int
    statistics: dict
    view: str

    @property
    def applications(self):
        return self.statistics["applications"]

    @property
    def route(self):
        return route_in(self.view)

    def reached(self, rtol):
        return self.reason > 0 and self.residual <= 1.001 * rtol


def solve(matrix, options=FLAGS, b=None, transpose=False, pmat=None):
    """Solve with a SciPy matrix or a Mat, and recompute the residual."""
    mat = matrix if isinstance(matrix, PETSc.Mat) else to_petsc(matrix)
    rhs, x = to_vec(mat, scalars(mat.getSize()[0]) if b is None else b), mat.createVecRight()
    ksp = create_ksp(mat, options, pmat)
    (ksp.solveTranspose if transpose else ksp.solve)(rhs, x)
    residual = rhs.duplicate()
    (mat.multTranspose if transpose else mat.mult)(x, residual)
    context = ksp.getPC().getPythonContext() if ksp.getPC().getType() == "python" else None
    totals = context.getStatistics() if hasattr(context, "getStatistics") else {}
    relative = (rhs - residual).norm() / (rhs.norm() or 1)
    result = Result(gathered(x), relative, ksp.getConvergedReason(), ksp.getIterationNumber(), totals, view(ksp))
    ksp.destroy()
    return result


def apply_pc(mat, options, *vectors, transpose=False):
    """Return the images of vectors under a PC on its own, and its view."""
    ksp, y, images = create_ksp(mat, options), mat.createVecRight(), []
    for values in vectors:
        (ksp.getPC().applyTranspose if transpose else ksp.getPC().apply)(to_vec(mat, values), y)
        images.append(gathered(y))
    text = view(ksp.getPC())
    ksp.destroy()
    return *images, text


def said(capfd):
    """Return what any rank has written to its standard error since the last call."""
    return "".join(WORLD.gather(capfd.readouterr().err))


def error_of(got, wanted):
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted)


class MultOnly:
    def __init__(self, mat):
        self.mat, self.products = mat, 0

    def mult(self, _, x, y):
        self.products += 1
        self.mat.mult(x, y)


class BothWays(MultOnly):
    def multTranspose(self, _, x, y):
        self.products += 1
        self.mat.multTranspose(x, y)


def shell_of(matrix, context=MultOnly):
    mat = to_petsc(matrix)
    shell = PETSc.Mat().createPython(mat.getSizes(), context(mat), comm=mat.getComm())
    shell.setUp()
    return shell


@contextmanager
def refused(*words):
    """Expect an FCIError that contains these words, however petsc4py wraps it."""
    with pytest.raises(Exception) as caught:  # noqa: B017, PT011
        yield
    error = cause_of(caught.value)
    assert error is not None, repr(caught.value)
    assert all(word in str(error) for word in words), str(error)


def run(*command, ranks=1, cwd=ROOT, timeout=280, **variables):
    """Run a program in a fresh process, with this Python first on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {
        "PATH": path,
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    launcher = shutil.which("mpiexec", path=path)
    if ranks > 1 and launcher is None:
        pytest.skip("no mpiexec")
    words = [*([launcher, "-n", ranks] if ranks > 1 else []), *command]
    arguments = {"cwd": cwd, "env": environment | variables, "timeout": timeout, "stdin": subprocess.DEVNULL}
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, **arguments)


def drive(options):
    """Run the driver in this process, and return its exit status."""
    from petsc_fci.driver.main import main

    set_options(options)
    return main()
