"""The contour-integration preconditioner, as a Python PC."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..analysis.pairing import find_layout
from ..engines.execution import Block
from ..hooks import hook, is_text, show, warn
from ..linalg.dense import columns
from ..linalg.layouts import Layout, Native, Space
from ..linalg.matrix import ProductCounter, require_square, to_aij
from ..options_table import snapshot
from ..plugin.setters import FCISetters
from ..runtime import KSP, PC, Mat, PETSc, Vec, Viewer, call, event
from ..shutdown import forget, watch
from .caller import Caller
from .host import HostEquation
from .ladder import Ladder, Statistics
from .loan import Loan
from .roles import Direct, Failure, Fixed, Role, Task, choose_role

_PC_FAILED = PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
_SUBPC_ERROR = PETSc.PC.FailedReason.SUBPC_ERROR if hasattr(PETSc.PC, "FailedReason") else 5


class FCI(FCISetters):
    """``-pc_type python -pc_python_type petsc_fci.FCI``: an approximate inverse of a Helmholtz operator.

    It needs no other option. Where its KSP is the whole solver and reports convergence, the true residual meets the
    tolerance. As one part of a solver it is a fixed linear map.
    """

    def __init__(self) -> None:
        super().__init__()
        self._statistics = Statistics()
        self._ladder: Ladder | None = None
        self._host: HostEquation | None = None
        self._layout: Layout | None = None
        self._cleanup = ExitStack()
        self._guess: Vec | None = None
        self._size, self._version, self._rtol, self._map = (0, 0), -1, 1e-8, Fixed.text
        self._role: Role | None = None  # From preSolve to postSolve.
        self._task: Task | None = None
        self._loan: Loan | None = None
        self._hint: Block | None = None
        self._transposed = False
        self._said: set[str] = set()

    def getStatistics(self) -> dict[str, Any]:
        """Return totals since creation: ``setups``, ``setup_products``, ``setup_seconds``, ``applications`` of a route,
        and ``products``, those outside the set-up. The outer KSP's own products are not among them. FCI's with the
        KSP's operator are, and also stand alone as ``residual_products``. ``history`` has the relative residual, the
        clock and a count of products at each iteration of FCI's latest solve of its own."""
        totals = {key: value for key, value in vars(self._statistics).items() if not key.endswith(("counter", "rates"))}
        residuals = self._statistics.residual_counter.products
        products = self._statistics.products + residuals
        return {**totals, "products": products, "residual_products": residuals}

    def create(self, pc: PC) -> None:
        watch(pc)

    @hook
    def setFromOptions(self, pc: PC) -> None:
        self._settings.read(pc.getOptionsPrefix(), pc.getComm())
        self._settings.children = snapshot(self._settings.prefix + "fci_") | snapshot(
            self._settings.prefix + "ksp_rtol"
        )
        self._rtol = PETSc.Options(self._settings.prefix).getReal("ksp_rtol", self._rtol)

    @hook
    def setUp(self, pc: PC) -> None:
        self.reset(pc)
        call("PCSetFailedReason", pc.handle, 0)
        mat = pc.getOperators()[1]
        require_square(mat)
        self._settings.prefix = pc.getOptionsPrefix() or ""
        if (mat.getSize(), self._settings.version) != (self._size, self._version):  # It is no new frequency.
            self._statistics.rates.clear()
        settings, laplacian = self._settings, self._laplacian or mat.query("fci_laplacian")
        with ExitStack() as stack:
            layout = find_layout(mat, settings["layout"], settings.flag("layout"), self._fields, pc.getDM())
            stack.callback(layout.destroy)
            stack.callback((matrix := layout.matrix(mat, self._statistics.counter)).destroy)
            if laplacian and not isinstance(layout, Native) and matrix.entries and laplacian.getSize() == mat.getSize():
                stack.callback(
                    (laplacian := to_aij(layout.matrix(laplacian, ProductCounter()).csr(), pc.getComm())).destroy
                )
            self._ladder, self._layout = Ladder(matrix, settings, self._statistics, laplacian, pc.getTabLevel()), layout
            stack.callback(self._ladder.discard)
            self._cleanup = stack.pop_all()
        self._size, self._version = mat.getSize(), self._settings.version
        self._statistics.setups += 1

    def _ready(self, pc: PC) -> Ladder:
        """Return the ladder for the current settings."""
        if self._ladder is None or self._version != self._settings.version:
            self.setUp(pc)
        assert self._ladder is not None
        return self._ladder

    def _equation(self, pc: PC) -> HostEquation:
        ladder, mats = self._ready(pc), pc.getOperators()
        if self._host is None or not self._host.is_for(*mats):
            if self._host is not None:
                self._host.destroy()
            assert self._layout is not None
            self._host = HostEquation(ladder, self._layout, *mats)
        return self._host

    def _say_once(self, pc: PC, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warn(pc.getComm(), text)

    def _end_solve(self) -> None:
        if self._guess is not None:
            self._guess.destroy()
        self._role = self._task = self._loan = self._guess = None

    @contextmanager
    def _within(self, pc: PC, loan: Loan | None) -> Iterator[None]:
        """Leave nothing of a KSP's solve behind, if there is one and an error ends it."""
        try:
            yield
        except BaseException:
            if loan is not None:
                self._end_solve()
                loan.abandon(pc)
            raise

    @hook
    def preSolve(self, pc: PC, ksp: KSP, b: Vec, x: Vec) -> None:
        self._end_solve()
        with self._within(pc, loan := Loan(ksp)):
            pc.setUp()  # After a change to the matrix, older PETSc leaves this until the first application.
            call("PCSetFailedReason", pc.handle, 0)
            if ksp.getConvergedReason() == _PC_FAILED:  # Of the last solve. PETSc would fail this one for it.
                ksp.setConvergedReason(0)
            caller = Caller.read(ksp, self._settings)
            host = self._equation(pc)
            self._guess = x.copy() if ksp.getInitialGuessNonzero() or caller.knoll else None
            read, guess = host.layout.read, self._guess
            task = Task(
                caller, host, lambda transposed: read(b, Space.of_rhs(transposed), transposed),
                guess and (lambda transposed: read(guess, Space.of_solution(transposed), transposed)),
                loan.residual_norm, host.is_complex_linear, host.layout.paired,
            )  # fmt: skip
            role = choose_role(self._ready(pc), task, self._hint)
        self._role, self._task, self._loan, self._map, self._rtol = role, task, loan, role.text, caller.rtol
        if caller.kind in ("preonly", "none") and self._settings["exact"] == "auto" and not caller.nested:
            self._say_once(
                pc, "preonly",
                f"under -{caller.prefix}ksp_type {caller.kind}, FCI is applied once, which is no solve. For one, add "
                f"{self._settings.flag('exact')} true, or use -{caller.prefix}ksp_type gmres; false silences this",
            )  # fmt: skip

    @hook
    def postSolve(self, pc: PC, ksp: KSP, b: Vec, x: Vec) -> None:
        role, task = self._role, self._task
        self._end_solve()
        if role is None or task is None or self._layout is None or not task.caller.iterative:
            return
        reason = ksp.getConvergedReason()
        if role.answer is not None:
            # The KSP may have stopped on its own norm before taking the step, or have blurred it by dividing noise.
            if reason < 0 or not (ksp.getIterationNumber() and task.caller.own_test):
                self._layout.write(role.answer[0], x, Space.of_solution(role.answer[1]), role.answer[1])
        elif reason < 0 and not math.isfinite(b.norm()):
            warn(pc.getComm(), "the right-hand side contains NaN or Inf, or its norm overflows")
        elif self._settings["verify"] and reason > 0 and ksp.getIterationNumber() and task.caller.checkable(reason):
            equation, ranks = task.equation(self._transposed), self._ready(pc).matrix.ranks
            with event("FCIVerify"):
                rhs = [equation.consistent(part) for part in task.rhs(self._transposed)]
                found = self._layout.read(x, Space.of_solution(self._transposed), self._transposed)
                misfits = [part - equation.mult(y, np.empty_like(y)) for part, y in zip(rhs, found, strict=True)]
                size, residual = (math.hypot(*map(ranks.norm, parts)) for parts in (rhs, misfits))
            if size and residual > 2 * task.caller.target(size, size) and not equation.differenced:
                text = f"the KSP converged in its own norm, but the true relative residual is {residual / size:.1e}"
                self._say_once(pc, "norm", f"{text}; {self._settings.flag('exact')} true makes FCI answer for it")

    def _apply(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        if self._loan is not None and not self._loan.alive:  # The host's own error ended that solve.
            self._end_solve()
        with self._within(pc, self._loan):
            self._play(pc, fs, ys, transposed)

    def _play(self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool) -> None:
        ladder, role, self._transposed = self._ready(pc), self._role, transposed
        if role is None:
            role = Direct(ladder, self._equation(pc), self._rtol) if self._settings["exact"] is True else Fixed(ladder)
            self._map = role.text
        layout = self._equation(pc).layout
        sources = [layout.read(f, Space.of_rhs(transposed), transposed) for f in fs]
        images = [layout.blanks(y, len(parts)) for y, parts in zip(ys, sources, strict=True)]
        finite = [k for k, parts in enumerate(sources) if max(map(ladder.matrix.ranks.largest, parts)) < math.inf]
        try:
            if finite:
                role.apply([f for k in finite for f in sources[k]], [y for k in finite for y in images[k]], transposed)
        except Failure as failure:
            warn(pc.getComm(), f"not converged: {failure}")
            call("PCSetFailedReason", pc.handle, _SUBPC_ERROR)
            finite = []
        for k, y in enumerate(ys):
            for part in images[k] if k not in finite else ():
                part[:] = math.nan  # As after a failed factorisation, this is how a KSP learns of it.
            layout.write(images[k], y, Space.of_solution(transposed), transposed)
        if self._task is not None and self._task.caller.knoll and role.answer is None:
            ys[0].copy(self._guess)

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

    @hook
    def view(self, pc: PC, viewer: Viewer) -> None:
        if is_text(viewer):
            show(viewer, [f"map: {self._map}" if self._ladder else "not set up yet"])
            if self._ladder and self._layout:
                show(viewer, [f"layout: {self._layout.text}"] if self._layout.text else [])
                self._ladder.view(viewer)

    def reset(self, pc: PC) -> None:
        if self._host is not None:
            self._host.destroy()
        self._cleanup.close()
        self._end_solve()
        self._ladder = self._layout = self._host = None

    def destroy(self, pc: PC) -> None:
        self.reset(pc)
        forget(pc)


def fci_of(pc: PC) -> FCI | None:
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context if isinstance(context, FCI) else None


def equation_of(pc: PC) -> HostEquation | None:
    """Return the equation and, through it, the ladder of a PC that is FCI."""
    context = fci_of(pc)
    return context._equation(pc) if context else None


@contextmanager
def starting_from(pc: PC, correction: Block | None) -> Iterator[None]:
    """Have FCI start the solves inside from a correction that is already known."""
    context = fci_of(pc) or FCI()
    context._hint = correction
    try:
        yield
    finally:
        context._hint = None
