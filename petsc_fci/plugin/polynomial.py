"""The polynomial fixed-point solver, as a Python KSP."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..analysis.bounds import estimate_rectangle
from ..analysis.conventions import inspect
from ..analysis.pairing import find_layout
from ..engines.execution import Execution
from ..engines.shifted import Shifted
from ..errors import FCIError
from ..hooks import hook, is_text, show
from ..linalg.layouts import Layout, Space
from ..linalg.matrix import Matrix, ProductCounter, require_square
from ..numerics.rectangle import Rectangle
from ..options_table import given, names_under
from ..polynomials.inverses import PolynomialInverse
from ..polynomials.tuning import Recipe, create_inverse
from ..runtime import KSP, PC, Mat, PETSc, Vec, Viewer, as_scalars, call
from ..shutdown import forget, watch
from .setters import PolynomialSetters

Norm = PETSc.KSP.NormType
Reason = PETSc.KSP.ConvergedReason


@dataclass(frozen=True)
class NodeSystem:
    """The context of the matrix of one of FCI's nodes: the shifted system, and what to solve it with by default."""

    system: Shifted
    recipe: Recipe

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        self.system.mult(mat, x, y)


class Polynomial(PolynomialSetters):
    """``-ksp_type python -ksp_python_type petsc_fci.Polynomial``: the iteration ``x <- x + p(A) (b - A x)``.

    It solves systems whose spectrum lies to one side of the origin. One iteration is one sweep of ``q`` products.
    The polynomial is fixed, so under ``-ksp_norm_type none`` the solver is a linear map and makes no reduction.
    """

    def __init__(self) -> None:
        super().__init__()
        self._counter, self._setup_products = ProductCounter(), 0
        self._state: tuple | None = None
        self._sweeps: dict[bool, PolynomialInverse] = {}  # By whether it is for the transpose.
        self._matrix: Matrix | None = None  # Set unless the system is FCI's.
        self._layout: Layout | None = None

    def getStatistics(self) -> dict[str, Any]:
        """Return totals since creation: ``setup_products``, and ``products``, those of the solves."""
        return {"setup_products": self._setup_products, "products": self._counter.products - self._setup_products}

    def create(self, ksp: KSP) -> None:
        watch(ksp)
        for norm, priority in ((Norm.NONE, 1), (Norm.UNPRECONDITIONED, 4)):
            call("KSPSetSupportedNorm", ksp.handle, norm, PETSc.PC.Side.LEFT, priority)
        pc, prefix = ksp.getPC(), ksp.getOptionsPrefix() or ""
        # Older PETSc gives the PC its default type before it reads the type of the KSP.
        defaulted = PETSc.Sys.getVersion() < (3, 25) and given(prefix, "ksp_type") and not given(prefix, "pc_type")
        unwanted = pc.getType() in ("ilu", "icc", "bjacobi") and given(prefix, "ksp_poly_type") != "arnoldi"
        if pc.getType() is None or (defaulted and unwanted):
            pc.setType("none")

    @hook
    def setFromOptions(self, ksp: KSP) -> None:
        self._settings.read(ksp.getOptionsPrefix(), ksp.getComm())

    @hook
    def setUp(self, ksp: KSP) -> None:
        mats, pc = ksp.getOperators(), ksp.getPC()
        blind = ksp.getNormType() == Norm.NONE and _node(mats[0]) is None
        state = ([(mat.handle, mat.stateGet()) for mat in mats], self._settings.version, pc.handle, pc.getType(), blind)
        if state == self._state:
            return
        self.reset(ksp)
        products = self._counter.products
        self._settings.prefix = ksp.getOptionsPrefix() or ""
        if pc.getType() == "none":
            pc = None
        else:
            pc.setUp()
            call("PCSetUpOnBlocks", pc.handle)
        system, recipe = self._task(ksp, pc)
        self._sweeps[False] = create_inverse(system, recipe, self._settings, pc)
        self._state = state
        self._setup_products += self._counter.products - products

    def _task(self, ksp: KSP, pc: PC | None) -> tuple[Shifted, Recipe]:
        """Return the system and the recipe: FCI's for one of its nodes, with the options on top."""
        settings, mat = self._settings, ksp.getOperators()[0]
        box = Rectangle(*settings["rectangle"]) if "rectangle" in settings else None
        node = _node(mat)
        kind = "arnoldi" if pc else settings["type"] or (node.recipe.kind if node else "taylor")
        if node is not None:
            for name in ("precision", "kernel", "threads"):
                if name in settings:
                    raise FCIError(f"inside FCI, use -pc_fci_{name} instead of {settings.flag(name)}")
            recipe = replace(node.recipe, kind=kind, reduction=reduction_of(ksp))
            return replace(node.system, box=box or node.system.box), recipe
        require_square(mat)
        if pc is not None and settings["layout"] not in ("auto", "plain"):
            raise FCIError(f"{settings.flag('layout')} does not go with a PC, which acts on the real form")
        self._layout = find_layout(
            mat, "plain" if pc else settings["layout"], settings.flag("layout"), dm=ksp.getPC().getDM()
        )
        self._matrix = self._layout.matrix(mat, self._counter)
        found = inspect(self._matrix, "")
        if found.obstacle and kind == "leapfrog":
            raise FCIError(f"{settings.flag('type')} leapfrog needs damping without derivatives")
        if box is None and kind != "arnoldi":
            box = estimate_rectangle(found.operator, settings.prefix)
        # Single precision pays on long sweeps, and is safe when a residual in double corrects each of them.
        safe = ksp.getNormType() != Norm.NONE and kind in ("leapfrog", "born")
        return Shifted(found.operator, 0j, box), Recipe(kind, Execution.chosen(settings, safe, safe))

    @hook
    def solve(self, ksp: KSP, b: Vec, x: Vec) -> None:
        self.setUp(ksp)  # PETSc does not repeat a KSP's set-up when the matrix changes.
        self._iterate(ksp, False, b, x)

    @hook
    def solveTranspose(self, ksp: KSP, b: Vec, x: Vec) -> None:
        self.setUp(ksp)
        if True not in self._sweeps:
            forward = self._sweeps[False]
            same = forward.system.operator.symmetric and ksp.getPC().getType() == "none"
            self._sweeps[True] = forward if same else forward.transposed()
        self._iterate(ksp, True, b, x)

    def _correct(self, transposed: bool, residual: Vec, sweeps: int = 1) -> None:
        """Turn a residual into a correction."""
        sweep, layout = self._sweeps[transposed], self._layout
        if layout is None:
            sweep.apply([values := residual.array_r.view(complex).copy()], sweeps)
            residual.setArray(as_scalars(values))
        else:
            sweep.apply(
                parts := [part.copy() for part in layout.read(residual, Space.of_rhs(transposed), transposed)], sweeps
            )
            layout.write(parts, residual, Space.of_solution(transposed), transposed)

    def _iterate(self, ksp: KSP, transposed: bool, b: Vec, x: Vec) -> None:
        limit, mat = ksp.getTolerances()[3], ksp.getOperators()[0]
        blind, zero = ksp.getNormType() == Norm.NONE, not ksp.getInitialGuessNonzero()
        if blind and zero and limit and not (ksp.getMonitor() or names_under(self._settings.prefix + "ksp_monitor")):
            b.copy(x)
            self._correct(transposed, x, limit)
            ksp.setIterationNumber(limit)
            ksp.setConvergedReason(Reason.CONVERGED_ITS)
            return
        residual = b.copy()
        if zero:
            x.set(0)
        as_forward = not transposed or (
            self._sweeps[False].system.operator.symmetric and not (self._layout and self._layout.paired)
        )
        for its in range(limit + 1):
            if not ((zero and its == 0) or (blind and its == limit)):
                (mat.mult if as_forward else mat.multTranspose)(x, residual)
                residual.aypx(-1, b)
                self._counter.products += 1
            if reason := self._judge(ksp, its, limit, residual):
                ksp.setConvergedReason(reason)
                break
            self._correct(transposed, residual)
            x.axpy(1, residual)
        residual.destroy()

    def _judge(self, ksp: KSP, its: int, limit: int, residual: Vec) -> int:
        """Run the monitors and the convergence test, and return the reason to stop, or 0."""
        ksp.setIterationNumber(its)
        if ksp.getNormType() == Norm.NONE:
            ksp.monitor(its, 0.0)
            return Reason.CONVERGED_ITS if its == limit else 0
        norm = residual.norm()
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(its, norm)
        if not math.isfinite(norm):
            return Reason.DIVERGED_NANORINF
        return ksp.callConvergenceTest(its, norm) or (Reason.DIVERGED_MAX_IT if its == limit else 0)

    def view(self, ksp: KSP, viewer: Viewer) -> None:
        if is_text(viewer) and self._sweeps:
            sweep = self._sweeps[False]
            where = [] if sweep.kind == "arnoldi" else [f"rectangle: {sweep.system.box}"]
            show(
                viewer,
                [
                    *([f"layout: {self._layout.text}"] if self._layout and self._layout.text else []),
                    *sweep.summary(),
                    *where,
                ],
            )

    def reset(self, ksp: KSP) -> None:
        while self._sweeps:
            self._sweeps.popitem()[1].destroy()
        for part in (self._matrix, self._layout):
            if part is not None:
                part.destroy()
        self._matrix = self._layout = self._state = None

    def destroy(self, ksp: KSP) -> None:
        self.reset(ksp)
        forget(ksp)


def _node(mat: Mat) -> NodeSystem | None:
    context = mat.getPythonContext() if mat.getType() == "python" else None
    return context if isinstance(context, NodeSystem) else None


def reduction_of(ksp: KSP) -> float:
    """Return by how much a node's KSP is to reduce its residual."""
    return min(max(ksp.getTolerances()[0], 1e-16), 0.99)


def polynomial_of(ksp: KSP) -> Polynomial | None:
    context = ksp.getPythonContext() if ksp.getType() == "python" else None
    return context if isinstance(context, Polynomial) else None


def sweep_of(ksp: KSP) -> PolynomialInverse | None:
    """Return the polynomial of a KSP that is a `Polynomial` and has been set up."""
    context = polynomial_of(ksp)
    return context._sweeps.get(False) if context else None
