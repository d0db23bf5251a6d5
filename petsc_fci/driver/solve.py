"""Run a KSP as the options describe it, show its progress, and measure it."""

import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

from ..linalg.creation import create_python_matrix
from ..options_database import given, names_under
from ..plugin.fci import FCI
from ..plugin.many import batch_width, with_starts
from ..plugin.polynomial import Polynomial
from ..runtime import KSP, Mat, PETSc, Vec
from ..solve.statistics import Sample
from .jobs import Operands
from .problems.helmholtz import Helmholtz

_FIRST_SECONDS = 2.0  # A shorter solve shows nothing.
_BAR_SECONDS = 0.5
_LINE_SHARE = 0.25  # Of the time so far, until the next line,
_LONGEST_SECONDS = 60.0  # but no more than this.
_BAR_WIDTH = 24
_CLEAR_LINE = "\r\x1b[K"
_MINUTE = 60
_HOUR = 3600

RESIDUAL_SLACK = 1.001  # The recomputed residual differs from the KSP's own by rounding.

_PRINTING_OPTIONS = ("ksp_monitor", "ksp_view", "ksp_converged", "pc_fci_monitor")  # Their lines would break a bar.
_LEAN_DIRECTIONS_IN_ONE = 4  # A direction of FGMRES takes about the room of this many in FCI's leanest solve.
_SHORTEST_RESTART = 2


def duration(seconds: float) -> str:
    if seconds < 2 * _MINUTE:
        return f"{seconds:.0f} s"
    return f"{seconds / _MINUTE:.0f} min" if seconds < 2 * _HOUR else f"{seconds / _HOUR:.1f} h"


class ProgressBar:
    """The progress of one solve towards its tolerance. An iteration can take minutes, so a thread keeps the time."""

    def __init__(self, tolerance: float, as_bar: bool) -> None:
        self._goal = math.log(1 / tolerance) if 0 < tolerance < 1 else math.inf
        self._as_bar = as_bar
        self._start = perf_counter()
        self._points = [(0.0, 1.0)]  # The seconds so far, and the relative residual then.
        self._ended = threading.Event()

    def note(self, residual: float) -> None:
        if 0 < residual < math.inf:
            self._points.append((perf_counter() - self._start, residual))

    def _seconds_left(self, elapsed: float) -> float | None:
        """Go by the later half of the iterations, since the first take the easy part and any set-up."""
        points = list(self._points)
        then, before = points[(len(points) - 1) // 2]
        latest, residual = points[-1]
        needed = self._goal + math.log(residual)
        if residual >= before or not math.isfinite(needed):
            return None
        log_reduction = math.log(before / residual)
        since = elapsed - latest
        left = needed * (latest - then) / log_reduction - since
        if left < 0:  # The end is overdue, so the rate is lower than it was.
            left = needed * (elapsed - then) / log_reduction - since
        return max(left, 1)

    def text(self, elapsed: float) -> str:
        residual = self._points[-1][1]
        left = self._seconds_left(elapsed)
        outlook = "time left not yet known" if left is None else f"about {duration(left)} left"
        text = f"residual {residual:.2e} after {duration(elapsed)}, {outlook}"
        if not self._as_bar:
            return f"  {text}\n"
        filled = round(_BAR_WIDTH * min(max(-math.log(residual) / self._goal, 0), 1))
        return f"{_CLEAR_LINE}  [{'#' * filled:{_BAR_WIDTH}}] {text}"

    def _show_until_ended(self) -> None:
        wait = _FIRST_SECONDS
        has_bar = False
        while not self._ended.wait(wait):
            elapsed = perf_counter() - self._start
            print(self.text(elapsed), end="", flush=True)
            has_bar = self._as_bar
            wait = _BAR_SECONDS if has_bar else min(max(_LINE_SHARE * elapsed, _FIRST_SECONDS), _LONGEST_SECONDS)
        if has_bar:
            print(_CLEAR_LINE, end="", flush=True)

    @contextmanager
    def shown(self) -> Iterator[None]:
        thread = threading.Thread(target=self._show_until_ended, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._ended.set()
            thread.join()


class _Counted:
    """The matrix as the KSP sees it, so that the products of any solver are counted alike."""

    def __init__(self, mat: Mat) -> None:
        self.mat = mat
        self.products = 0

    def move_on(self, mat: Mat) -> None:
        self.mat = mat

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        self.products += 1
        self.mat.mult(x, y)

    def multTranspose(self, _: Mat, x: Vec, y: Vec) -> None:
        self.products += 1
        self.mat.multTranspose(x, y)

    def getDiagonal(self, _: Mat, diagonal: Vec) -> None:
        self.mat.getDiagonal(diagonal)


@dataclass
class Outcome:
    """One solve. A set-up counts towards the first solve that uses it."""

    unknowns: int
    converged: bool
    reason: str
    iterations: int
    relative_residual: float
    operator_products: int
    setup_products: int
    setup_seconds: float
    solve_seconds: float
    history: list[float]
    history_seconds: list[float]
    history_products: list[int]

    def add_shared_solve(self, products: int, seconds: float) -> None:
        self.operator_products += products
        self.solve_seconds += seconds

    def add_setup(self, products: int, seconds: float, delay: float) -> None:
        """``delay`` is the time from the start of the set-up to that of the history."""
        self.setup_products += products
        self.setup_seconds += seconds
        self.history_seconds = [each + delay for each in self.history_seconds]


def reason_name(reason: int) -> str:
    names = [name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason]
    return names[-1] if names else str(reason)


def relative_residual(mat: Mat, b: Vec, x: Vec) -> float:
    residual = b.duplicate()
    mat.mult(x, residual)
    residual.aypx(-1, b)
    norm = residual.norm()
    residual.destroy()
    return norm / (b.norm() or 1)


class _Totals(NamedTuple):
    """The work so far. ``outer_products`` are those that the KSP has made itself."""

    products: int
    outer_products: int
    setup_products: int
    setup_seconds: float
    clock: float


class MeasuredKSP:
    """FGMRES and FCI, or FCI alone where memory is tight, unless the options say otherwise."""

    def __init__(self, operands: Operands) -> None:
        self._mat = mat = operands.mat
        self._span = operands.span
        self._counted = _Counted(mat)
        self._progress: ProgressBar | None = None
        self._size = 1.0
        self._before_set_up: _Totals | None = None
        self._memory: str | None = None
        self._history: list[Sample] = []
        self._cleanup = ExitStack()
        self.ksp = PETSc.KSP().create(mat.getComm())
        self._shell: Mat | None = None  # What counts the KSP's own products, if it makes any.
        self._set_defaults(operands)
        self.ksp.setFromOptions()

        pc = self.ksp.getPC()
        context = pc.getPythonContext() if pc.getType() == "python" else None
        self._fci = context if isinstance(context, FCI) else None
        if self._fci is None:
            self._test_true_residual()
        elif isinstance(operands.problem, Helmholtz) and operands.problem.method == "fd" and names_under("fci_inner_"):
            laplacian = operands.problem.laplacian(mat.getComm())
            self._cleanup.callback(laplacian.destroy)
            self._fci.setLaplacian(laplacian)
        self.ksp.setMonitor(self._monitor)

    def _set_defaults(self, operands: Operands) -> None:
        ksp = self.ksp
        budget = operands.budget
        polynomial = given("", "ksp_type") == "python"
        uses_fci = given("", "pc_type") is None and not polynomial
        lean = budget.tight and uses_fci and given("", "ksp_type") is None
        if not (polynomial or lean):
            self._shell = create_python_matrix(self._mat.getSizes()[0], self._counted, self._mat.getComm())
            self._cleanup.callback(self._shell.destroy)
        self.move_on(operands)
        ksp.setType("preonly" if lean else "fgmres")
        restart = budget.restart
        if budget.tight:
            restart = max(_SHORTEST_RESTART, restart // _LEAN_DIRECTIONS_IN_ONE)
        ksp.setGMRESRestart(restart)
        if uses_fci:
            fci = FCI()
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(fci)
            fci.setHistory(budget.history)
            if lean:
                fci.setRestart(budget.restart)

    def move_on(self, operands: Operands) -> None:
        """Take another matrix on the same grid."""
        self._mat = mat = operands.mat
        self._counted.move_on(mat)
        self.ksp.setOperators(self._shell or mat, mat)
        self.ksp.setTolerances(rtol=PETSc.Options().getReal("ksp_rtol", operands.tolerance))

    def _test_true_residual(self) -> None:
        """With another PC, these methods would stop on a preconditioned residual."""
        chosen = names_under("ksp_pc_side") or names_under("ksp_norm")
        if self.ksp.getType() in ("gmres", "bcgs") and not chosen:
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)

    def _monitor(self, ksp: KSP, its: int, norm: float) -> None:
        totals = self._totals()
        self._history.append(Sample(norm, perf_counter(), totals.products + totals.outer_products))
        self._note(norm)

    def _note(self, norm: float) -> None:
        if self._progress is not None:
            self._progress.note(norm / self._size)

    def _showing_progress(self) -> AbstractContextManager[None]:
        if self.ksp.getComm().getRank() != 0:
            return nullcontext()
        prints_too = any(names_under(stem) for stem in _PRINTING_OPTIONS)
        self._progress = ProgressBar(
            max(self.ksp.rtol, self.ksp.atol / self._size), sys.stdout.isatty() and not prints_too
        )
        return self._progress.shown()

    def _totals(self) -> _Totals:
        context = self.ksp.getPythonContext() if self.ksp.getType() == "python" else None
        context = self._fci or context
        statistics = context.getStatistics() if isinstance(context, FCI | Polynomial) else {}
        outer_products = 0
        if self._shell is not None:
            outer_products = self._counted.products - statistics.get("residual_products", 0)
        return _Totals(
            products=statistics.get("products", 0),
            outer_products=outer_products,
            setup_products=statistics.get("setup_products", 0),
            setup_seconds=statistics.get("setup_seconds", 0.0),
            clock=perf_counter(),
        )

    def _own_history(self) -> list[Sample]:
        """Return the history of FCI's latest solve."""
        return self._fci.getStatistics()["history"] if self._fci else []

    def set_up(self) -> None:
        """Set up for the latest matrix. That counts towards its first solve."""
        self._before_set_up = self._totals()
        self.ksp.setUp()

    def memory(self, describe: Callable[[], str]) -> str:
        """Return what ``describe`` has said for the first matrix. Later ones on the same grid take no more."""
        self._memory = self._memory or describe()
        return self._memory

    def batch_width(self, count: int, memory: float) -> int:
        """Return how many of some right-hand sides to `solve` at a time, in a given number of bytes on a rank."""
        return batch_width(self.ksp, count, False, memory) if count > 1 else 1

    def solve(self, bs: Sequence[Vec], xs: Sequence[Vec]) -> list[Outcome]:
        """Solve for a batch. What its right-hand sides have done together is shared out evenly."""
        ready = self._totals()
        start = self._before_set_up or ready
        self._before_set_up = None
        self._size = math.hypot(*(b.norm() for b in bs)) or 1.0
        with self._showing_progress(), with_starts(self.ksp, bs, xs, False, lambda progress: self._note(progress.norm)):
            solved = self._totals()
            outcomes = [self._solve_one(b, x) for b, x in zip(bs, xs, strict=True)]

        late_setup = solved.setup_seconds - ready.setup_seconds
        products = solved.products + solved.outer_products - ready.products - ready.outer_products
        for outcome in outcomes:
            outcome.add_shared_solve(products // len(bs), (solved.clock - ready.clock - late_setup) / len(bs))
        setup_products = solved.setup_products - start.setup_products + ready.outer_products - start.outer_products
        outcomes[0].add_setup(setup_products, ready.clock - start.clock + late_setup, solved.clock - start.clock)
        return outcomes

    def _solve_one(self, b: Vec, x: Vec) -> Outcome:
        ksp = self.ksp
        self._size = b.norm() or 1.0
        self._history = []
        earlier_history = self._own_history()
        start = self._totals()
        ksp.solve(b, x)
        end = self._totals()

        history = self._history
        iterations = ksp.getIterationNumber()
        own_history = self._own_history()
        if ksp.getType() in ("preonly", "none") and own_history and own_history is not earlier_history:
            history = own_history
            iterations = len(history) - 1
        first_norm, _, first_products = history[0] if history else (1.0, 0.0, 0)

        late_setup = end.setup_seconds - start.setup_seconds  # FCI's kernels wait until it has seen the KSP.
        residual = relative_residual(self._mat, b, x)
        tolerance = max(ksp.rtol, ksp.atol / self._size)
        return Outcome(
            unknowns=b.getSize() // self._span,
            converged=bool(ksp.getConvergedReason() > 0 and residual <= RESIDUAL_SLACK * tolerance),
            reason=reason_name(ksp.getConvergedReason()),
            iterations=iterations,
            relative_residual=residual,
            operator_products=end.products + end.outer_products - start.products - start.outer_products,
            setup_products=end.setup_products - start.setup_products,
            setup_seconds=late_setup,
            solve_seconds=end.clock - start.clock - late_setup,
            history=[norm / (first_norm or 1) for norm, _, _ in history],
            history_seconds=[time - start.clock for _, time, _ in history],
            history_products=[products - first_products for _, _, products in history],
        )

    def destroy(self) -> None:
        self.ksp.destroy()
        self._cleanup.close()
