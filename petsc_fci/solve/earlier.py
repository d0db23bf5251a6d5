"""Starts from earlier solutions: the combination of them that leaves the least residual, for as long as that pays.

If such a start is close, the solve goes on below its tolerance, so that later systems may need no iterations at all.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.basis import Span
from ..linalg.matrix import Matrix
from ..linalg.memory import room_for
from ..routes.costs import VECTOR_BYTES, product_time
from .iteration import End, Equation, Monitor, Progress, Result, System, started

CAPACITY = 48  # The work of a fit grows with its square.
_MEMORY_SHARE = 0.25  # Of what is free beside the route. The next set-up and the host need room too.

# The error of a fit is a multiple of that of the solutions, so these must be better than it is asked to be.
_DEPTH = 100
_NEAR = 100  # A fit that misses its target by more has other faults than that.
_DEEP_TRIALS = 6  # If this many deep solves in a row bring no fit that suffices, the basis is too small for one.
_LEAST_RTOL = 1e-12  # Rounding stands in the way of more.

_PROMISING = 0.3  # Fits that leave no more of a right-hand side improve as the basis grows, and may lose for a while.
_FIRST_VECTORS = 3  # Fewer cost next to nothing, and show little.
_EASY = 0.5  # A fit takes the easy part of a residual, so its log reduction saves only this share of the usual work.
_TRIAL_FITS = 8  # A basis that was dropped is tried again once the budget can afford this many.

# Times, in that of one entry of a sliced product.
_PER_VECTOR_ROW = 1.5  # In a pass over the basis.
_PASSES = 8  # For each system: four to fit it, and four to take in its solution.
_PER_GRAM_ROW = 0.3  # For each pair of vectors.
_CALLS_TIME = 1e6

# Work, in sliced products.
_HOST_PRODUCT = 3
_BLOCK_PRODUCT = 0.8  # For each vector.
_ALLOWANCE = 0.015  # The share of all work that recycling may lose.
_OVERDRAFT = 0.25  # Of the most expensive solve.


@dataclass
class ReuseBudget:
    """The net work that recycling has saved. Recycling stops when this ``balance`` is negative.

    The balance is never more than the work of the most expensive solve, or an old saving would hide a new loss for a
    long time.
    """

    balance: float = 0.0
    _largest_work: float = 0.0

    @property
    def is_overdrawn(self) -> bool:
        """Whether it has lost more than even a promising start may."""
        return self.balance < -_OVERDRAFT * self._largest_work

    def record(self, work: float, saving: float) -> None:
        """Take in the work of a solve, and how much less that was for recycling. A loss is negative."""
        self._largest_work = max(self._largest_work, work)
        self.balance = min(self.balance + _ALLOWANCE * work + saving, self._largest_work)


@dataclass(frozen=True)
class Fit:
    """What the starts of some systems are worth.

    Attributes
    ----------
    log_reduction
        The logarithm of the mean reduction of the residuals.
    errors
        Their estimates, if the starts suffice as they are.
    work
        What they have cost, for each system.
    depth
        How many times below their targets the systems should be solved.
    promising
        Whether the systems are like the earlier ones, though a guess may have been better still.
    """

    log_reduction: float = 0.0
    errors: Sequence[float] = ()
    work: float = 0.0
    depth: float = 1.0
    promising: bool = False

    @property
    def suffices(self) -> bool:
        return bool(self.errors)


class EarlierSolutions:
    """The solutions of one direction, from the second solve on. The user may have set the ``most`` to keep."""

    def __init__(self, most: int | None) -> None:
        self._most = CAPACITY if most is None else most
        self._span: Span | None = None
        self._ranges: np.ndarray = np.zeros(0, int)
        self._budget = ReuseBudget()
        self._solves = 0
        self._deep_solves = 0  # Since a fit has last sufficed.
        self._stake = 0.0  # The balance from which a new basis is begun.
        self._product_time = 1.0
        self.work_per_log_reduction = 0.0  # Of the latest solve.

    def __len__(self) -> int:
        return len(self._span or ())

    def start(self, equation: Equation, systems: Sequence[System]) -> tuple[list[System], Fit]:
        """Return the systems with the fits as their guesses, wherever those are better than what they have."""
        if not np.array_equal(equation.matrix.ranges, self._ranges):  # The unknowns may have paired up since.
            self._span = None
        span = self._span
        if not span or not equation.complex_linear:
            return list(systems), Fit()
        weights = equation.weights
        products = span.map_by(equation.mult_weighted)
        fits = [
            replace(each, x=span.fit(each.b if weights is None else weights * each.b), guess=True) for each in systems
        ]
        before = np.array([each.excess for each in started(equation, systems)])
        fitted = started(equation, fits)
        after = np.array([each.excess for each in fitted])
        is_better = after < before
        excesses = np.where(is_better, after, before)
        log_reductions = np.log(np.maximum(before, 1) / np.maximum(excesses, 1))
        sizes = [equation.matrix.ranks.norm(each.b) for each in systems]
        promising = bool((after * [each.target for each in systems] < _PROMISING * np.array(sizes)).any())
        best = [fit if better else own for own, fit, better in zip(systems, fits, is_better, strict=True)]

        work = _work_of_fits(equation, self._product_time, len(span), products, len(systems))
        worst = excesses.max()
        is_near = worst < _NEAR and self._deep_solves < _DEEP_TRIALS
        depth = _depth(equation.matrix, systems) if is_near else 1
        suffices = all(each.end is End.CONVERGED for each in fitted) and bool(is_better.all())
        errors = [each.accuracy.error for each in fitted] if suffices else []
        return best, Fit(float(np.mean(log_reductions)), errors, work, depth, promising)

    def record_fit(self, fit: Fit, solves: int, setup: float) -> None:
        """Take in a fit that has made some solves needless, and with them the work of any ``setup``."""
        self._deep_solves = 0
        self._budget.record(0, solves * (fit.log_reduction * self.work_per_log_reduction - fit.work) + setup)

    def record_solve(self, fit: Fit, solves: int, result: Result, setup: float) -> None:
        """Take in some solves that have gone on from their fit, and the work of any set-up for them."""
        work = result.work
        first, last = result.history[0].relative_residual, result.history[-1].relative_residual
        if work and 0 < last < first:
            self.work_per_log_reduction = work / math.log(first / last)
        saving = (_EASY * fit.log_reduction - math.log(fit.depth)) * self.work_per_log_reduction - fit.work
        self._budget.record(solves * work + setup, solves * saving)
        self._solves += 1
        self._deep_solves += fit.depth > 1
        span = self._span
        if span is None or len(span) < _FIRST_VECTORS or self._budget.balance >= 0:
            return
        is_about_to_suffice = fit.depth > 1
        if not fit.promising or (self._budget.is_overdrawn and not is_about_to_suffice):
            self._span = None
            self._deep_solves = 0
            self._stake = _TRIAL_FITS * fit.work

    def keep(self, matrix: Matrix, solutions: Iterable[np.ndarray]) -> None:
        """Add the solutions of the latest solve to the basis, if there is to be one."""
        if self._span is None and (self._solves == 1 or self._budget.balance < self._stake):
            return
        self._product_time = product_time(matrix)
        fitting = _vectors_that_fit(matrix, self._most, len(self))
        if self._span is None or fitting < len(self) or not np.array_equal(matrix.ranges, self._ranges):
            self._span = Span(matrix.ranks, matrix.local_size, fitting) if fitting else None
            self._ranges = matrix.ranges
        if self._span is not None:
            for x in solutions:
                self._span.add(x)


def _depth(matrix: Matrix, systems: Sequence[System]) -> float:
    room = min(system.target / (_LEAST_RTOL * (matrix.ranks.norm(system.b) or 1)) for system in systems)
    return min(max(room, 1), _DEPTH)


def _vectors_that_fit(matrix: Matrix, most: int, held: int) -> int:
    """Return how many solutions there is memory for, each with its image, counting that of those ``held``."""
    ranks = matrix.ranks
    pair_bytes = 2 * VECTOR_BYTES * ranks.max(matrix.local_size)
    room = room_for(ranks, most * pair_bytes) + held * pair_bytes
    return int(min(most, _MEMORY_SHARE * room / pair_bytes))


def _work_of_fits(equation: Equation, unit: float, vectors: int, products: int, systems: int) -> float:
    """Return the work for each system, if a given number of basis vectors needed a new image.

    ``unit`` is a product's time.
    """
    matrix = equation.matrix
    images = products * (_BLOCK_PRODUCT if matrix.multiplies_blocks else _HOST_PRODUCT) + _HOST_PRODUCT
    gram = _PER_GRAM_ROW * products * vectors * matrix.size / unit
    passes = (_PASSES * _PER_VECTOR_ROW * vectors * matrix.size + _CALLS_TIME) / unit
    return (images + gram) / systems + passes + _HOST_PRODUCT


class _Screen:
    """Hides from a monitor what follows the norm that was ``asked``, and stops that after ``patience`` more work."""

    def __init__(self, monitor: Monitor, asked: float, patience: float) -> None:
        self._monitor = monitor
        self._asked = asked
        self._patience = patience
        self._limit = math.inf
        self.withheld: Progress | None = None
        self.was_stopped = False

    def __call__(self, progress: Progress) -> bool:
        if progress.norm > self._asked:
            self.was_stopped = not self._monitor(progress)
            return not self.was_stopped
        self.withheld = progress
        self._limit = min(self._limit, progress.work + self._patience)
        return progress.work < self._limit


def oversolve(
    solve: Callable[[Sequence[System], Monitor], Result],
    systems: Sequence[System],
    monitor: Monitor,
    depth: float,
    patience: float,
) -> Result:
    """Try for targets ``depth`` times smaller, within ``patience`` more work for each system.

    The end that is returned is that for the targets as they are given.
    """
    screen = _Screen(monitor, min(system.target for system in systems), patience)
    result = solve([replace(system, target=system.target / depth) for system in systems], screen)
    if screen.withheld is None or screen.was_stopped:
        return result
    if result.end is not End.CONVERGED:
        rest = solve([replace(system, guess=True) for system in systems], monitor)
        if rest.end is not End.CONVERGED or rest.work:
            return replace(rest, history=result.history + rest.history, work=result.work + rest.work)
    monitor(replace(screen.withheld, converged=True, solutions=lambda: [system.x for system in systems]))
    return replace(result, end=End.CONVERGED)
