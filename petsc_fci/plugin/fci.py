"""The contour-integration preconditioner, as a Python PC."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from enum import Enum
from typing import Any

from ..hooks import hook, is_text, show
from ..linalg.creation import columns
from ..linalg.host import vectors_like
from ..options_database import given
from ..runtime import KSP, PC, Mat, Vec, Viewer, call, has_function
from . import watchers
from .backend import Backend
from .failures import clear_failure, contained
from .interception import WeakKSP, find_ksp
from .ksp_solve import PC_FAILED, KSPSolve
from .modes import ApplyMode, FixedMap, SolveEachApply
from .outer_ksp import OuterKSP, Part, is_nested, is_spectral_transform
from .setters import FCISetters
from .watchers import ITERATING, IterationCounter, Tolerance, Watcher

_KSP_OPTIONS = ("ksp_rtol", "ksp_atol", "ksp_max_it")  # A preonly KSP does not read these, so FCI does.


class _Caller(Enum):
    """What can be told of a caller that has skipped ``preSolve``."""

    BARE = "PCApply"
    BLOCK = "PCMatApply, or KSPMatSolve under preonly"
    BLOCK_ITERATION = "a KSP that iterates on a block, and tests a norm that FCI cannot see"


def _is_residual_block(pc: PC, block: Mat) -> bool:
    """Return whether a block is the work space of products with the operator, as in Richardson's KSPMatSolve.

    Only a solve in each application makes such a KSP's verdict true, whichever norm it tests.
    """
    factors = [ctypes.c_void_p() for _ in range(3)]
    if has_function("MatProductGetMats"):
        call("MatProductGetMats", block.handle, *map(ctypes.byref, factors))
    is_richardson = given(pc.getOptionsPrefix() or "", "ksp_type") == "richardson"
    return is_richardson or factors[0].value == pc.getOperators()[0].handle


def _is_empty(pc: PC) -> bool:
    """A block of a rank without rows has nothing to set up or to apply."""
    return pc.getOperators()[1].getSize() == (0, 0)


class FCI(FCISetters):
    """``-pc_type python -pc_python_type petsc_fci.FCI``: an approximate inverse of a Helmholtz operator.

    It needs no other option. Where its KSP is the whole solver and reports convergence, the true residual meets the
    tolerance, and the estimate of the error is small too. As one part of a solver it is a fixed linear map.

    ``backend`` is for this package's own use.
    """

    def __init__(self) -> None:
        super().__init__()
        self.backend = Backend(self._settings, self._supplied)
        self._solve: KSPSolve | None = None  # From preSolve to postSolve.
        self._latest_ksp: WeakKSP | None = None
        self._lacks_ksp = False  # Whether a search for one has failed.
        self._part = Part.FIXED_MAP  # The latest, for the view.

    def getStatistics(self) -> dict[str, Any]:
        """Return totals since creation: ``setups``, ``setup_products``, ``setup_seconds``, ``applications`` of a route,
        and ``products``, those outside the set-up. The outer KSP's own products are not among them. FCI's with the
        KSP's operator are, and also stand alone as ``residual_products``. ``history`` has the relative residual, the
        clock and a count of products at each iteration of FCI's latest solve of its own, and
        ``estimated_error`` the relative error of its solution, or None. Other work is counted as ``factorisations``,
        ``factor_solves``, ``coarse_solves``, ``coarse_products`` and ``smoothings``. ``route`` is the key of the route
        that was last applied, or None.

        In a sweep, ``kept_solutions`` is the size of the basis of earlier solutions. Starts from it have gained
        ``fitted_digits``, and the ``fitted_solves`` have needed nothing else, not even a set-up. ``kept_setups`` are
        those among the ``setups`` in which the factors of an earlier matrix were kept. ``kept_directions`` are
        the slow ones that the solves with the latest matrix share.

        ``rho1`` and ``rho2`` bound the normalised spectrum. The contour route also gives its ``form``, its ``nodes``
        and their ``weights``, and for each node one of the ``polynomials``: its ``type``, ``q``, ``delta``, ``nu``
        and ``sweeps``.
        """
        statistics = self.backend.statistics
        kept_setups = statistics.kept_setups + self.backend.keeps_factors
        effort = statistics.effort
        residual_products = statistics.residual_counter.products
        return {
            "setups": statistics.setups + kept_setups,
            "setup_products": statistics.setup_products,
            "setup_seconds": statistics.setup_seconds,
            "applications": statistics.applications,
            "history": statistics.history,
            "products": statistics.route_products + residual_products,
            "residual_products": residual_products,
            "factorisations": effort.factorisations,
            "factor_solves": effort.factor_solves,
            "coarse_solves": effort.coarse_solves,
            "coarse_products": effort.coarse_counter.products,
            "smoothings": effort.smoothings,
            "kept_solutions": self.backend.recycler.kept_solutions,
            "fitted_digits": statistics.fitted_digits,
            "fitted_solves": statistics.fitted_solves,
            "kept_setups": kept_setups,
            "estimated_error": statistics.error,
            "route": statistics.route,
            "kept_directions": self.backend.recycler.kept_directions,
            **{"rho1": None, "rho2": None, "form": None, "nodes": [], "weights": [], "polynomials": []},
            **(self.backend.latest.state() if self.backend.latest else {}),
        }

    @hook
    def setFromOptions(self, pc: PC) -> None:
        self._settings.read_for(pc, of_children=["fci_"], others=_KSP_OPTIONS)

    @hook
    def setUp(self, pc: PC) -> None:
        self._end_solve()
        clear_failure(pc)
        if _is_empty(pc):
            self.backend.reset()
            return
        with contained(pc, self.backend.reset):
            self.backend.set_up(pc)

    @hook
    def preSolve(self, pc: PC, ksp: KSP, b: Vec, x: Vec) -> None:
        self._end_solve()
        if _is_empty(pc):
            return
        solve = KSPSolve(self.backend, ksp, b, x)
        with self._abandoning(pc, solve):
            pc.setUp()  # After a change to the matrix, older PETSc leaves this until the first application.
            clear_failure(pc)
            if ksp.getConvergedReason() == PC_FAILED:  # Of the last solve. PETSc would fail this one for it.
                ksp.setConvergedReason(ITERATING)
            with contained(pc, self.backend.reset):
                solve.begin(pc, ksp)
        self._solve = solve
        self._latest_ksp = solve.ksp
        self._part = solve.part

    @hook
    def postSolve(self, pc: PC, ksp: KSP, b: Vec, x: Vec) -> None:
        try:
            if self._solve is not None:
                self._solve.end(pc, ksp)
        finally:
            self._end_solve()

    def _end_solve(self) -> None:
        if self._solve is not None:
            self._solve.close()
        self._solve = None

    @contextmanager
    def _abandoning(self, pc: PC, solve: KSPSolve) -> Iterator[None]:
        """Leave nothing of a KSP's solve behind if an error ends it."""
        try:
            yield
        except BaseException:
            self._solve = None
            solve.close()
            solve.abandon(pc)
            raise

    def _apply(
        self, pc: PC, fs: Sequence[Vec], ys: Sequence[Vec], transposed: bool, caller: _Caller = _Caller.BARE
    ) -> None:
        if _is_empty(pc):
            return
        if self._solve is not None and not self._solve.ksp.alive:  # The host's own error ended that solve.
            self._end_solve()
        if self._solve is not None:
            with self._abandoning(pc, self._solve), contained(pc, self.backend.reset, ys):
                self._solve.apply(pc, fs, ys, transposed)
        else:
            shells = pc.getOperators() if caller is _Caller.BARE else ()  # The columns of a block are FCI's own Vecs.
            with contained(pc, self.backend.reset, ys), vectors_like(ys[0], shells):
                self._mode_without_ksp(pc, caller).apply(pc, fs, ys, transposed)

    def _mode_without_ksp(self, pc: PC, caller: _Caller) -> ApplyMode:
        outer = self._hidden_ksp(pc, caller)
        if not self._wants_solution(pc, caller, outer):
            self._part = Part.FIXED_MAP
            return FixedMap(self.backend, pc)
        self._part = Part.INVERSE
        tolerance = self._tolerance_without_ksp(pc, caller) if outer is None else watchers.tolerance_under(outer)
        statistics = self.backend.statistics
        return SolveEachApply(self.backend, lambda: Watcher(tolerance, IterationCounter.unlimited(statistics.steps)))

    def _hidden_ksp(self, pc: PC, caller: _Caller) -> OuterKSP | None:
        """Return the KSP that may be behind an application, if that is of any use. KSPMatSolve skips ``preSolve``."""
        exact = self._settings["exact"]
        if exact is False or (exact == "auto" and (caller is _Caller.BARE or is_nested(pc))):
            return None
        if self._latest_ksp is not None and not self._latest_ksp.alive:
            self._latest_ksp = None
        if self._latest_ksp is None and caller is not _Caller.BARE and not self._lacks_ksp:
            self._latest_ksp = find_ksp(pc)
            self._lacks_ksp = self._latest_ksp is None
        if self._latest_ksp is None:
            return None
        with self._latest_ksp.borrowed() as ksp:
            return OuterKSP.read(ksp, self._settings)

    def _wants_solution(self, pc: PC, caller: _Caller, outer: OuterKSP | None) -> bool:
        """A block whose KSP cannot be seen is solved for, which is right whoever the caller is."""
        exact = self._settings["exact"]
        if exact != "auto":
            return exact
        if caller is _Caller.BARE or is_nested(pc):
            return False
        return outer is None or outer.wants_solution or caller is _Caller.BLOCK_ITERATION

    def _tolerance_without_ksp(self, pc: PC, caller: _Caller) -> Tolerance:
        settings = self._settings
        if caller is _Caller.BARE:
            return watchers.tolerance_of_bare_application(settings)
        if "rtol" in settings:
            rtol = settings["rtol"]
            return watchers.tolerance_in_iteration(rtol) if caller is _Caller.BLOCK_ITERATION else Tolerance(rtol)
        text = (
            "KSPMatSolve does not show FCI its tolerance, so FCI solves as far as rounding allows. It is quicker with "
            f"{settings.flag('rtol')}, or after one KSPSolve"
        )
        self.backend.say_once(pc, "unknown tolerance", text)
        return replace(watchers.UNKNOWN, inverse_iteration=is_spectral_transform(pc))

    def _apply_block(self, pc: PC, X: Mat, Y: Mat, transposed: bool) -> None:
        caller = _Caller.BLOCK_ITERATION if _is_residual_block(pc, X) else _Caller.BLOCK
        if self._solve is None:
            clear_failure(pc)
        count = X.getSize()[1]
        self.backend.recycler.demand.announce(count, together=True)
        with columns(X, 0, count) as fs, columns(Y, 0, count, write=True) as ys:
            if fs:
                self._apply(pc, fs, ys, transposed, caller)

    @hook
    def apply(self, pc: PC, x: Vec, y: Vec) -> None:
        self._apply(pc, [x], [y], transposed=False)

    @hook
    def applyTranspose(self, pc: PC, x: Vec, y: Vec) -> None:
        self._apply(pc, [x], [y], transposed=True)

    @hook
    def matApply(self, pc: PC, X: Mat, Y: Mat) -> None:
        self._apply_block(pc, X, Y, transposed=False)

    @hook
    def matApplyTranspose(self, pc: PC, X: Mat, Y: Mat) -> None:
        self._apply_block(pc, X, Y, transposed=True)

    @hook
    def view(self, pc: PC, viewer: Viewer) -> None:
        if not is_text(viewer):
            return
        if self.backend.latest is None:
            show(viewer, ["not set up yet"])
            return
        show(viewer, [f"map: {self._part.value}", *self._describe_history()])
        if self.backend.statistics.error is not None:
            show(viewer, [f"estimated relative error of the latest solution: {self.backend.statistics.error:.1e}"])
        if groups := self.backend.groups_for(pc):
            show(viewer, [*groups.description, "a single solve takes all ranks:"])
        self.backend.latest.view(viewer)

    def _describe_history(self) -> list[str]:
        totals = self.getStatistics()
        lines = []
        if "history" in self._settings:
            lines.append(f"history: at most {self._settings['history']} earlier solutions")
        if totals["kept_solutions"] or totals["fitted_digits"]:
            lines.append(
                f"history: {totals['kept_solutions']} earlier solutions; starts from them have saved "
                f"{totals['fitted_digits']:.0f} digits, and {totals['fitted_solves']} solves altogether"
            )
        if totals["kept_directions"]:
            lines.append(f"history: {totals['kept_directions']} slow directions")
        if totals["kept_setups"]:
            lines.append(f"history: {totals['kept_setups']} of {totals['setups']} set-ups have kept earlier factors")
        return lines

    def release(self) -> None:
        self._end_solve()
        self._latest_ksp = None
        self._lacks_ksp = False
        self.backend.reset()


def backend_of(pc: PC) -> Backend | None:
    """Return the backend of a PC that is FCI."""
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context.backend if isinstance(context, FCI) else None
