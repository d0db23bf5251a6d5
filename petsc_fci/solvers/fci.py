"""The contour-integration preconditioner, as a Python PC."""

import ctypes
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from ..errors import FCIError
from ..operators.dense import columns
from ..operators.scaled import Record
from ..options_table import snapshot
from ..runtime import KSP, PC, Mat, PETSc, Vec, Viewer, call
from ..shutdown import forget, watch
from .application import Mode, size_of
from .hooks import hook, is_text, show
from .outer import OuterSolve
from .preconditioner import Preconditioner
from .setters import FCISetters


class FCI(FCISetters):
    """``-pc_type python -pc_python_type petsc_fci.FCI``: an approximate inverse of a Helmholtz operator.

    It needs no other option. Under a flexible KSP it may vary from call to call; anywhere else it is a fixed linear
    map. When the KSP reports convergence, the true residual meets its tolerance.
    """

    def __init__(self) -> None:
        super().__init__()
        self._record = Record()
        self._preconditioner: Preconditioner | None = None
        self._version = -1
        self._outer: OuterSolve | None = None
        self._latest_mode = Mode()
        self._counts = {"setups": 0, "setup_products": 0, "setup_seconds": 0.0, "applications": 0}

    def getStatistics(self) -> dict[str, Any]:
        """Return totals since creation: ``setups``, ``setup_products``, ``setup_seconds``, ``applications``, and
        ``products``, those of the applications. The outer KSP's own products are not among them."""
        return {**self._counts, "products": self._record.products - self._counts["setup_products"]}

    @contextmanager
    def _setting_up(self) -> Iterator[None]:
        start, products = perf_counter(), self._record.products
        yield
        self._counts["setup_seconds"] += perf_counter() - start
        self._counts["setup_products"] += self._record.products - products

    def create(self, pc: PC) -> None:
        watch(pc)

    @hook
    def setFromOptions(self, pc: PC) -> None:
        self._settings.read(pc.getOptionsPrefix(), pc.getComm())
        self._settings.children = snapshot(self._settings.prefix + "fci_")

    @hook
    def setUp(self, pc: PC) -> None:
        self.reset(pc)
        mat = pc.getOperators()[1]
        self._settings.prefix = pc.getOptionsPrefix() or ""
        laplacian = self._laplacian or mat.query("fci_laplacian")
        with self._setting_up():
            self._preconditioner = Preconditioner(mat, self._settings, self._record, laplacian, pc.getTabLevel())
        self._version = self._settings.version
        self._counts["setups"] += 1

    def _ready(self, pc: PC, mode: Mode | None = None) -> Preconditioner:
        """Return the preconditioner for the current settings, with the kernels for a mode in place."""
        if self._preconditioner is None or self._version != self._settings.version:
            self.setUp(pc)
        assert self._preconditioner is not None
        if mode is not None:
            self._latest_mode = mode
            with self._setting_up():
                self._preconditioner.forward.prepare(mode)
        return self._preconditioner

    @hook
    def preSolve(self, pc: PC, ksp: KSP, b: Vec, x: Vec) -> None:
        self._outer = None
        try:
            pc.setUp()  # After a change to the matrix, older PETSc leaves this until the first application.
            outer = OuterSolve(ksp, self._ready(pc), self._settings, b)
        except (FCIError, PETSc.Error):
            call("PCPostSolve", pc.handle, ctypes.c_void_p(ksp.handle))  # Or PETSc takes the solve to be still running.
            raise
        self._ready(pc, outer.mode)
        self._outer = outer

    @hook
    def postSolve(self, pc: PC, ksp: KSP, b: Vec, x: Vec) -> None:
        outer, self._outer = self._outer, None
        if outer is not None:
            outer.finish(b, x)

    def _apply(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        if not all(math.isfinite(size_of(f)) for f in fs):
            for y in ys:
                y.set(math.nan)
            return
        if self._outer is not None:
            self._outer.apply(fs, ys, transposed)
        else:
            self._ready(pc, Mode()).apply(fs, ys, Mode(), transposed, False)
        self._counts["applications"] += 1
        if self._settings["monitor"]:
            latest = self._ready(pc).application(transposed).latest
            PETSc.Sys.Print(
                f"{'  ' * pc.getTabLevel()}  FCI {self._counts['applications']}: {latest}", comm=pc.getComm()
            )

    @hook
    def apply(self, pc: PC, x: Vec, y: Vec) -> None:
        self._apply(pc, [x], [y], False)

    @hook
    def applyTranspose(self, pc: PC, x: Vec, y: Vec) -> None:
        self._apply(pc, [x], [y], True)

    @hook
    def matApply(self, pc: PC, X: Mat, Y: Mat) -> None:
        for block in range(0, X.getSize()[1], 16):
            with columns(X, block, 16) as fs, columns(Y, block, 16, write=True) as ys:
                self._apply(pc, fs, ys, False)

    def view(self, pc: PC, viewer: Viewer) -> None:
        if not is_text(viewer):
            return
        if self._preconditioner is None:
            show(viewer, ["not set up yet"])
            return
        forward = self._preconditioner.forward
        forward.prepare(self._latest_mode)
        show(viewer, self._preconditioner.describe(self._latest_mode))
        children = [
            ("shifted solver for z = " + ", ".join(f"{z:.4g}" for z in n.shifts), n.ksp) for n in forward.shifted.nodes
        ]
        for title, ksp in [*children, ("inner solver", forward.inner)]:
            show(viewer, [f"{title}:{'' if ksp else ' none'}"])
            if ksp:
                viewer.pushASCIITab()
                ksp.view(viewer)
                viewer.popASCIITab()

    def reset(self, pc: PC) -> None:
        if self._preconditioner is not None:
            self._preconditioner.destroy()
        self._preconditioner = self._outer = None

    def destroy(self, pc: PC) -> None:
        self.reset(pc)
        forget(pc)


def preconditioner_of(pc: PC, mode: Mode | None = None) -> Preconditioner | None:
    """Return what a PC holds if it is FCI, set up and ready for a mode."""
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context._ready(pc, mode) if isinstance(context, FCI) else None
