"""The polynomial fixed-point solver, as a Python KSP."""

import math
from typing import Any

from ..errors import FCIError
from ..numerics.rectangle import Rectangle
from ..operators.bounds import estimate_rectangle
from ..operators.conventions import inspect
from ..operators.scaled import Operator, Record, require_square
from ..operators.shifted import Shifted
from ..options_table import given, names_under
from ..polynomials.execution import Execution
from ..polynomials.sweeps import CycleSweep, Sweep
from ..runtime import KSP, PC, Mat, PETSc, Vec, Viewer, call
from ..shutdown import forget, watch
from .hooks import hook, is_text, show
from .setters import PolynomialSetters
from .tuning import Brief, create_sweep

Norm = PETSc.KSP.NormType
Reason = PETSc.KSP.ConvergedReason


class Polynomial(PolynomialSetters):
    """``-ksp_type python -ksp_python_type petsc_fci.Polynomial``: the iteration ``x <- x + p(A) (b - A x)``.

    It solves systems whose spectrum lies to one side of the origin. One iteration is one sweep of ``q`` products.
    The polynomial is fixed, so under ``-ksp_norm_type none`` the solver is a linear map and makes no reduction.
    """

    def __init__(self) -> None:
        super().__init__()
        self._record, self._setup_products = Record(), 0
        self._state: tuple | None = None
        self._brief = Brief()
        self._sweeps: dict[bool, Sweep] = {}  # By whether it is for the transpose.
        self._operator: Operator | None = None  # Set unless the system is FCI's.

    def getStatistics(self) -> dict[str, Any]:
        """Return totals since creation: ``setup_products``, and ``products``, those of the solves."""
        return {"setup_products": self._setup_products, "products": self._record.products - self._setup_products}

    def create(self, ksp: KSP) -> None:
        watch(ksp)
        for norm, priority in ((Norm.NONE, 1), (Norm.UNPRECONDITIONED, 4)):
            call("KSPSetSupportedNorm", ksp.handle, norm, PETSc.PC.Side.LEFT, priority)
        if ksp.getPC().getType() is None:
            ksp.getPC().setType("none")

    @hook
    def setFromOptions(self, ksp: KSP) -> None:
        self._settings.read(ksp.getOptionsPrefix(), ksp.getComm())

    @hook
    def setUp(self, ksp: KSP) -> None:
        mat = ksp.getOperators()[0]
        state = (mat.handle, mat.stateGet(), self._settings.version, ksp.getPC().getType())
        if state == self._state:
            return
        self.reset(ksp)
        products = self._record.products
        self._settings.prefix = ksp.getOptionsPrefix() or ""
        pc = self._preconditioner(ksp)
        system = self._system(mat, pc)
        kind = "arnoldi" if pc else self._settings["type"] or self._brief.kind or "taylor"
        if pc is not None:
            pc.setUp()
            call("PCSetUpOnBlocks", pc.handle)
        self._sweeps[False] = self._brief.sweep = create_sweep(kind, system, self._settings, self._brief, ksp, pc)
        self._state = state
        self._setup_products += self._record.products - products

    def _preconditioner(self, ksp: KSP) -> PC | None:
        """Return the PC, unless it is none, or only the factorisation that PETSc sets when nobody asks for one."""
        pc = ksp.getPC()
        asked = given(self._settings.prefix, "pc_type") or self._settings["type"] == "arnoldi"
        if pc.getType() in (None, "none"):
            return None
        return pc if asked or _node(ksp.getOperators()[0]) or pc.getType() not in ("ilu", "icc", "bjacobi") else None

    def _system(self, mat: Mat, pc: PC | None) -> Shifted:
        system = _node(mat)
        if system is None:
            require_square(mat)
            self._operator = Operator(mat, self._record)
            system = Shifted(self._operator)
            if inspect(self._operator, "").obstacle and self._settings["type"] == "leapfrog" and pc is None:
                raise FCIError(f"{self._settings.flag('type')} leapfrog needs damping without derivatives")
        self._brief = system.brief or Brief()
        for name in ("precision", "kernel", "threads"):
            if system.brief and name in self._settings:
                raise FCIError(f"inside FCI, use -pc_fci_{name} instead of {self._settings.flag(name)}")
        if "rectangle" in self._settings:
            system.box = Rectangle(*self._settings["rectangle"])
        elif system.box is None and pc is None and self._settings["type"] != "arnoldi":
            system.box = estimate_rectangle(system.operator, self._settings.prefix)
        return system

    def _execution(self, ksp: KSP) -> Execution:
        """Single precision pays on long sweeps, and is safe when a residual in double corrects each of them."""
        safe = ksp.getNormType() != Norm.NONE and self._sweeps[False].kind in ("leapfrog", "born")
        settings = self._settings
        single = settings["precision"] == "single" if "precision" in settings else safe
        return self._brief.execution or Execution(single, settings["kernel"], settings["threads"])

    @hook
    def solve(self, ksp: KSP, b: Vec, x: Vec) -> None:
        self.setUp(ksp)  # PETSc does not repeat a KSP's set-up when the matrix changes.
        self._iterate(ksp, self._sweeps[False], b, x)

    @hook
    def solveTranspose(self, ksp: KSP, b: Vec, x: Vec) -> None:
        self.setUp(ksp)
        if True not in self._sweeps:
            forward = self._sweeps[False]
            self._sweeps[True] = (
                forward if forward.system.operator.symmetric and not self._preconditioner(ksp) else forward.transposed()
            )
        self._iterate(ksp, self._sweeps[True], b, x)

    def _iterate(self, ksp: KSP, sweep: Sweep, b: Vec, x: Vec) -> None:
        execution, limit = self._execution(ksp), ksp.getTolerances()[3]
        blind, zero = ksp.getNormType() == Norm.NONE, not ksp.getInitialGuessNonzero()
        watched = ksp.getMonitor() or names_under(self._settings.prefix + "ksp_monitor")
        shared = isinstance(sweep, CycleSweep) and len(sweep.offsets) > 1
        if blind and zero and limit and (shared or not watched):
            sweep.apply([b], [x], execution, limit)
            ksp.setIterationNumber(limit)
            ksp.setConvergedReason(Reason.CONVERGED_ITS)
            return
        residual, update = b.duplicate(), b.duplicate()
        if zero:
            x.set(0)
        for its in range(limit + 1):
            if zero and its == 0:
                b.copy(residual)
            elif not (blind and its == limit):
                sweep.system.mult(None, x, residual)
                residual.aypx(-1, b)
            if reason := self._judge(ksp, its, limit, residual, update):
                ksp.setConvergedReason(reason)
                break
            sweep.apply([residual], [update], execution)
            x.axpy(1, update)
        residual.destroy()
        update.destroy()

    def _judge(self, ksp: KSP, its: int, limit: int, residual: Vec, spare: Vec) -> int:
        """Run the monitors and the convergence test, and return the reason to stop, or 0."""
        ksp.setIterationNumber(its)
        if ksp.getNormType() == Norm.NONE:
            ksp.monitor(its, 0.0)
            return Reason.CONVERGED_ITS if its == limit else 0
        if ksp.getNormType() == Norm.PRECONDITIONED:
            ksp.getPC().apply(residual, spare)
        norm = (spare if ksp.getNormType() == Norm.PRECONDITIONED else residual).norm()
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(its, norm)
        if not math.isfinite(norm):
            return Reason.DIVERGED_NANORINF
        return ksp.callConvergenceTest(its, norm) or (Reason.DIVERGED_MAX_IT if its == limit else 0)

    def view(self, ksp: KSP, viewer: Viewer) -> None:
        if is_text(viewer) and self._sweeps:
            sweep, execution = self._sweeps[False], self._execution(ksp)
            where = [] if sweep.kind == "arnoldi" else [f"rectangle: {sweep.system.box}"]
            show(viewer, [*sweep.summary(execution), *where])

    def reset(self, ksp: KSP) -> None:
        self._sweeps.clear()
        self._brief.sweep = None  # It refers back to the brief, and its arrays must not wait for the collector.
        if self._operator is not None:
            self._operator.destroy()
        self._operator = self._state = None
        self._brief = Brief()

    def destroy(self, ksp: KSP) -> None:
        self.reset(ksp)
        forget(ksp)


def _node(mat: Mat) -> Shifted | None:
    """Return the context of a matrix that is one of FCI's shifted systems."""
    context = mat.getPythonContext() if mat.getType() == "python" else None
    return context if isinstance(context, Shifted) and context.brief is not None else None
