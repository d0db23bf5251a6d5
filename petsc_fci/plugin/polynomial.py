"""The polynomial fixed-point solver, as a Python KSP."""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ..errors import FCIError
from ..hooks import hook, is_text, show
from ..linalg.collectives import Collectives
from ..linalg.host import is_shell, require_usable, vectors_like
from ..linalg.layouts import Layout, Space
from ..linalg.matrix import ProductCounter
from ..linalg.paired import PairingHints, find_layout
from ..linalg.tall import Spaces
from ..options_database import given, names_under
from ..polynomials.inverses import PolynomialInverse
from ..polynomials.shifted import Shifted
from ..polynomials.tuning import NodeSystem, Recipe, create_inverse, reduction_of, warn_of_short_leapfrog
from ..routes import recognise
from ..routes.polynomial import engines_for
from ..routes.route import FLEXIBLE, RouteMode
from ..runtime import KSP, PC, Mat, PETSc, Vec, Viewer, as_scalars, call
from ..spectrum.conventions import inspect
from ..spectrum.estimates import estimate_rectangle
from ..spectrum.rectangle import Rectangle
from .failures import clear_failure, contained
from .host_system import HostSystem
from .set_up import state_of
from .setters import PolynomialSetters
from .watchers import ITERATING, Reason

Norm = PETSc.KSP.NormType

_NORM_PRIORITIES = {Norm.NONE: 1, Norm.UNPRECONDITIONED: 4}  # Above the 3 that petsc4py gives a preconditioned norm.
_TYPES_KSP_FIRST = (3, 25)  # Older PETSc gives the PC its default type before it reads the type of the KSP.


class Polynomial(PolynomialSetters):
    """``-ksp_type python -ksp_python_type petsc_fci.Polynomial``: the iteration ``x <- x + p(A) (b - A x)``.

    It solves systems whose spectrum lies to one side of the origin. One iteration is one sweep of ``q`` products.
    The polynomial is fixed, so under ``-ksp_norm_type none`` the solver is a linear map and makes no reduction.
    """

    def __init__(self) -> None:
        super().__init__()
        self._counter = ProductCounter()
        self._setup_products = 0
        self._state: tuple | None = None
        self._forward: PolynomialInverse | None = None
        self._transpose: PolynomialInverse | None = None
        self._layout: Layout | None = None  # Set unless the system is FCI's.
        self._cleanup = ExitStack()

    def getStatistics(self) -> dict[str, Any]:
        """Return totals since creation: ``setup_products``, and ``products``, those of the solves.

        Once it is set up, there are also the polynomial's ``type``, ``q``, ``delta`` and ``nu``.
        """
        totals = {"setup_products": self._setup_products, "products": self._counter.products - self._setup_products}
        return totals | (self._forward.parameters() if self._forward else {})

    def first_create(self, ksp: KSP) -> None:
        for norm, priority in _NORM_PRIORITIES.items():
            call("KSPSetSupportedNorm", ksp.handle, norm, PETSc.PC.Side.LEFT, priority)
        pc = ksp.getPC()
        if pc.getType() is None or _has_unasked_factorisation(ksp):
            pc.setType("none")

    @hook
    def setFromOptions(self, ksp: KSP) -> None:
        self._settings.read_for(ksp, of_children=["poly_"])

    @hook
    def setUp(self, ksp: KSP) -> None:
        amat = ksp.getOperators()[0]
        if _node(amat) is not None or not is_shell(amat):  # A host's shell waits for the host's vectors.
            self._set_up(ksp)

    def _set_up(self, ksp: KSP) -> None:
        amat, pmat = ksp.getOperators()
        pc = ksp.getPC()
        node = _node(amat)
        blind = ksp.getNormType() == Norm.NONE and node is None
        state = state_of(amat), state_of(pmat), self._settings.version, pc.handle, pc.getType(), blind
        if state == self._state or amat.getSize() == (0, 0):
            return
        self.release()
        self._settings.take_prefix(ksp.getOptionsPrefix())
        if node is not None:  # FCI answers for any failure.
            node.take(self._build(ksp, node))
            self._state = state
            return
        products = self._counter.products
        clear_failure(pc)
        with contained(pc, self.release), self._settings.in_force():
            self._build(ksp, None)
            self._state = state
        self._setup_products += self._counter.products - products

    def _build(self, ksp: KSP, node: NodeSystem | None) -> PolynomialInverse:
        pc = ksp.getPC()
        if pc.getType() == "none":
            pc = None
        else:
            pc.setUp()
            call("PCSetUpOnBlocks", pc.handle)
        settings = self._settings
        box = Rectangle(*settings["rectangle"]) if "rectangle" in settings else None
        default_kind = node.recipe.kind if node else "taylor"
        kind = "arnoldi" if pc else settings["type"] or default_kind
        system, recipe = self._of_node(ksp, node, kind, box) if node else self._of_host(ksp, pc, kind, box)
        inverse = self._forward = create_inverse(system, recipe, settings, pc)
        self._cleanup.callback(inverse.destroy)
        if kind == "leapfrog" and not node and settings["degree"] and system.box:
            warn_of_short_leapfrog(ksp.getComm(), system.box, settings["degree"], settings.flag("degree"))
        return inverse

    def _of_node(self, ksp: KSP, node: NodeSystem, kind: str, box: Rectangle | None) -> tuple[Shifted, Recipe]:
        """Return FCI's system and recipe for one of its nodes, with the options on top."""
        for name in ("precision", "kernel", "threads"):
            if name in self._settings:
                raise FCIError(f"inside FCI, use -pc_fci_{name} instead of {self._settings.flag(name)}")
        system = replace(node.system, box=box or node.system.box)
        return system, replace(node.recipe, kind=kind, reduction=reduction_of(ksp))

    def _of_host(self, ksp: KSP, pc: PC | None, kind: str, box: Rectangle | None) -> tuple[Shifted, Recipe]:
        settings = self._settings
        mat = ksp.getOperators()[0]
        self._cleanup.callback(mat.destroy)
        require_usable(mat)
        if pc is not None and settings["layout"] not in ("auto", "plain"):
            raise FCIError(f"{settings.flag('layout')} does not go with a PC, which acts on the real form")
        hints = PairingHints("plain" if pc else settings["layout"], settings.flag("layout"), dm=ksp.getPC().getDM())
        self._layout = find_layout(mat, hints, self._counter)
        self._cleanup.callback(self._layout.destroy)
        matrix = self._layout.matrix(mat, self._counter)
        self._cleanup.callback(matrix.destroy)
        found = inspect(matrix, "")
        engines = engines_for(recognise(found, Spaces()))
        if found.obstacle and kind == "leapfrog":
            raise FCIError(f"{settings.flag('type')} leapfrog needs damping without derivatives")
        if box is None and kind != "arnoldi":
            box = estimate_rectangle(found.operator, settings.prefix)
        # Single precision pays on long sweeps, and is safe when a residual in double corrects each of them.
        corrected = ksp.getNormType() != Norm.NONE and kind in ("leapfrog", "born")
        mode = FLEXIBLE if corrected else RouteMode()
        return Shifted(found.operator, 0j, box), Recipe(kind, mode.execution(settings), engines)

    @hook
    def solve(self, ksp: KSP, b: Vec, x: Vec) -> None:
        with Collectives(ksp.getComm()).agreement(), vectors_like(x, ksp.getOperators()):
            self._solve(ksp, b, x, transposed=False)

    @hook
    def solveTranspose(self, ksp: KSP, b: Vec, x: Vec) -> None:
        with Collectives(ksp.getComm()).agreement(), vectors_like(x, ksp.getOperators()):
            self._solve(ksp, b, x, transposed=True)

    def _solve(self, ksp: KSP, b: Vec, x: Vec, transposed: bool) -> None:
        self._set_up(ksp)  # PETSc does not repeat a KSP's set-up when the matrix changes.
        if not b.getSize():
            ksp.setConvergedReason(Reason.CONVERGED_ATOL)
            return
        if self._forward is None:
            x.set(math.inf)
            ksp.setConvergedReason(Reason.DIVERGED_PCSETUP_FAILED)
            return
        if transposed and self._transpose is None:
            self._transpose = self._transposed_inverse(ksp, self._forward)
        watched = ksp.getMonitor() or names_under(self._settings.prefix + "ksp_monitor")
        blind = ksp.getNormType() == Norm.NONE
        if blind and ksp.max_it and not (watched or ksp.getInitialGuessNonzero()):
            b.copy(x)
            self._correct(x, transposed, ksp.max_it)
            ksp.setIterationNumber(ksp.max_it)
            ksp.setConvergedReason(Reason.CONVERGED_ITS)
        else:
            ksp.setConvergedReason(self._iterate(ksp, b, x, transposed))

    def _transposed_inverse(self, ksp: KSP, forward: PolynomialInverse) -> PolynomialInverse:
        if forward.system.operator.symmetric and ksp.getPC().getType() == "none":
            return forward
        inverse = forward.transposed()
        self._cleanup.callback(inverse.destroy)
        return inverse

    def _correct(self, residual: Vec, transposed: bool, sweeps: int = 1) -> None:
        """Turn a residual into a correction."""
        inverse = self._transpose if transposed else self._forward
        assert inverse is not None
        if self._layout is None:
            values = residual.array_r.view(complex).copy()
            inverse.apply([values], sweeps)
            residual.setArray(as_scalars(values))
        else:
            parts = [part.copy() for part in self._layout.read(residual, Space.of_rhs(transposed), transposed)]
            inverse.apply(parts, sweeps)
            self._layout.write(parts, residual, Space.of_solution(transposed), transposed)

    def _iterate(self, ksp: KSP, b: Vec, x: Vec, transposed: bool) -> int:
        """Take sweeps, each from the residual of the host's own operator, and return the reason."""
        host = HostSystem(ksp.getPC(), transposed, self._counter)
        blind = ksp.getNormType() == Norm.NONE
        residual = b.copy()
        try:
            if ksp.getInitialGuessNonzero():
                host.residual(b, x, residual)
            else:
                x.set(0)
            its = 0
            reason = _judge(ksp, its, residual)
            while reason == ITERATING:
                self._correct(residual, transposed)
                x.axpy(1, residual)
                its += 1
                if not (blind and its == ksp.max_it):
                    host.residual(b, x, residual)
                reason = _judge(ksp, its, residual)
            return reason
        finally:
            residual.destroy()

    def view(self, ksp: KSP, viewer: Viewer) -> None:
        inverse = self._forward
        if inverse is None or not is_text(viewer):
            return
        if self._layout and self._layout.text:
            show(viewer, [f"layout: {self._layout.text}"])
        show(viewer, inverse.summary())
        if inverse.kind != "arnoldi":
            show(viewer, [f"rectangle: {inverse.system.box}"])

    def release(self) -> None:
        self._cleanup.close()
        self._forward = self._transpose = None
        self._layout = None
        self._state = None


def _has_unasked_factorisation(ksp: KSP) -> bool:
    """Return whether the PC is PETSc's default, which this method has no use for."""
    prefix = ksp.getOptionsPrefix() or ""
    if PETSc.Sys.getVersion() >= _TYPES_KSP_FIRST or not given(prefix, "ksp_type") or given(prefix, "pc_type"):
        return False
    return ksp.getPC().getType() in ("ilu", "icc", "bjacobi") and given(prefix, "ksp_poly_type") != "arnoldi"


def _judge(ksp: KSP, its: int, residual: Vec) -> int:
    """Run the monitors and the convergence test, and return the reason to stop, if any."""
    ksp.setIterationNumber(its)
    if ksp.getNormType() == Norm.NONE:
        ksp.monitor(its, 0.0)
        return Reason.CONVERGED_ITS if its == ksp.max_it else ITERATING
    norm = residual.norm()
    ksp.setResidualNorm(norm)
    ksp.logConvergenceHistory(norm)
    ksp.monitor(its, norm)
    if not math.isfinite(norm):
        return Reason.DIVERGED_NANORINF
    reason = ksp.callConvergenceTest(its, norm)
    return Reason.DIVERGED_MAX_IT if reason == ITERATING and its == ksp.max_it else reason


def _node(mat: Mat) -> NodeSystem | None:
    context = mat.getPythonContext() if mat.getType() == "python" else None
    return context if isinstance(context, NodeSystem) else None
