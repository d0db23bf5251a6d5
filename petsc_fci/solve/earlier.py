"""Starts from earlier solutions: the combination of them that leaves the least residual, for as long as that pays."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..linalg.basis import Span
from ..linalg.matrix import Matrix
from ..linalg.memory import free_bytes
from ..routes.route import product_time
from .iteration import Equation, System
from .preconditioner import RouteSelector
from .reuse import Ledger
from .solver import Result, excess_of

CAPACITY = 48  # The work of a fit grows with its square.
_MEMORY_SHARE = 0.25  # Of what is free beside the route. The next set-up and the host need room too.
_SMALL_BYTES = 2**24  # For less, it is not worth asking the system what is free.

# The error of a fit is a multiple of that of the solutions, so these must be better than it is asked to be.
_DEPTH = 100
_NEAR = 100  # A fit that misses its target by more has other faults than that.
_DEEP_TRIALS = 6  # If so many deep solves in a row bring no fit that suffices, the basis is too small for one.
_LEAST_RTOL = 1e-12  # Rounding stands in the way of more.

_PROMISING = 0.3  # Fits that leave no more of a right-hand side improve as the basis grows, and may lose for a while.
_FIRST_VECTORS = 3  # Fewer cost next to nothing, and show little.
_EASY = 0.5  # A fit takes the easy part of a residual, so its gain saves only this share of the usual work.
_TRIAL_FITS = 8  # A basis that was dropped is tried again once the ledger can afford so many.

# Times, in that of one entry of a sliced product.
_PER_VECTOR_ROW = 1.5  # In a pass over the basis.
_PASSES = 8  # For each system: four to fit it, and four to take in its solution.
_PER_GRAM_ROW = 0.3  # For each pair of vectors.
_CALLS_TIME = 1e6

# Work, in sliced products.
_HOST_PRODUCT = 3
_BLOCK_PRODUCT = 0.8  # For each vector.


@dataclass(frozen=True)
class Fit:
    """What the starts of some systems are worth.

    Attributes
    ----------
    gain, needed
        The logarithms of the mean reduction of the residuals, and of the largest that is still to be made.
    work
        What they have cost, for each system.
    depth
        How many times below their targets the systems should be solved.
    promising
        Whether the systems are like the earlier ones, though a guess may have been better still.
    """

    gain: float = 0.0
    needed: float = math.inf
    work: float = 0.0
    depth: float = 1.0
    promising: bool = False

    @property
    def suffices(self) -> bool:
        return self.needed <= 0


class EarlierSolutions:
    """Those of one direction, from the second solve on. ``most`` is a bound on their number, if the user has one."""

    def __init__(self, most: int | None) -> None:
        self._most = CAPACITY if most is None else most
        self._span: Span | None = None
        self._ranges: np.ndarray = np.zeros(0, int)
        self._ledger = Ledger()
        self._solves = 0
        self._deep_solves = 0  # Since a fit has last sufficed.
        self._stake = 0.0  # The balance from which a new basis is begun.
        self.work_per_gain = 0.0  # That of the latest solve.

    def __len__(self) -> int:
        return len(self._span or ())

    def require_ranges(self, ranges: np.ndarray) -> None:
        """Drop the basis if the unknowns are now split otherwise, as they are once they pair up."""
        if not np.array_equal(ranges, self._ranges):
            self._span = None

    def start(self, selector: RouteSelector, equation: Equation, systems: Sequence[System]) -> tuple[list[System], Fit]:
        """Return the systems with the fits as their guesses, wherever those are better than what they have."""
        span = self._span
        if not span or not equation.complex_linear:
            return list(systems), Fit()
        weights = selector.facing(equation.transposed).weights
        products = span.map_by(partial(_weighed_products, equation, weights))
        started = []
        gains = []
        excesses = []
        promising = False
        for system in systems:
            fitted = replace(system, x=span.fit(system.b if weights is None else weights * system.b), guess=True)
            before = excess_of(selector, equation, system)
            after = excess_of(selector, equation, fitted)
            promising |= after * system.target < _PROMISING * selector.matrix.ranks.norm(system.b)
            started.append(fitted if after < before else system)
            excesses.append(after if after < before else before)
            gains.append(math.log(max(before, 1) / max(excesses[-1], 1)))

        work = _work_of_fits(selector.matrix, equation, len(span), products, len(systems))
        worst = max(excesses)
        is_near = worst < _NEAR and self._deep_solves < _DEEP_TRIALS
        depth = _depth(selector.matrix, systems) if is_near else 1
        return started, Fit(float(np.mean(gains)), math.log(max(worst, 1)), work, depth, promising)

    def record_fit(self, selector: RouteSelector, fit: Fit, solves: int) -> None:
        """Take in a fit that has made some solves needless, and with them any set-up."""
        self._deep_solves = 0
        setup = selector.setup_work if selector.is_outdated else 0
        self._ledger.record(0, solves * (fit.gain * self.work_per_gain - fit.work) + setup)

    def record_solve(self, fit: Fit, solves: int, result: Result, setup: float) -> None:
        """Take in some solves that have gone on from their fit, and the work of any set-up for them."""
        work = result.work
        first, last = result.history[0][0], result.history[-1][0]
        if work and 0 < last < first:
            self.work_per_gain = work / math.log(first / last)
        saving = (_EASY * fit.gain - math.log(fit.depth)) * self.work_per_gain - fit.work
        self._ledger.record(solves * work + setup, solves * saving)
        self._solves += 1
        self._deep_solves += fit.depth > 1
        span = self._span
        if span is None or len(span) < _FIRST_VECTORS or self._ledger.balance >= 0:
            return
        is_about_to_suffice = fit.depth > 1
        if not fit.promising or (self._ledger.is_overdrawn and not is_about_to_suffice):
            self._span = None
            self._deep_solves = 0
            self._stake = _TRIAL_FITS * fit.work

    def keep(self, matrix: Matrix, solutions: Iterable[np.ndarray]) -> None:
        """Add those of the latest solve to the basis, if there is to be one."""
        if self._span is None and (self._solves == 1 or self._ledger.balance < self._stake):
            return
        fitting = _vectors_that_fit(matrix, self._most, len(self))
        if self._span is None or fitting < len(self):
            self._span = Span(matrix.ranks, matrix.local_size, fitting) if fitting else None
            self._ranges = matrix.ranges
        if self._span is not None:
            for x in solutions:
                self._span.add(x)


def _weighed_products(equation: Equation, weights: np.ndarray | None, xs: np.ndarray, ys: np.ndarray) -> None:
    equation.mult_block(xs, ys)
    if weights is not None:
        ys *= weights


def _depth(matrix: Matrix, systems: Sequence[System]) -> float:
    room = min(system.target / (_LEAST_RTOL * (matrix.ranks.norm(system.b) or 1)) for system in systems)
    return min(max(room, 1), _DEPTH)


def _vectors_that_fit(matrix: Matrix, most: int, held: int) -> int:
    """Return how many solutions there is memory for, each with its image, counting that of those ``held``."""
    ranks = matrix.ranks
    pair_bytes = 2 * np.dtype(complex).itemsize * ranks.max(matrix.local_size)
    if most * pair_bytes <= _SMALL_BYTES:
        return most
    room = max(ranks.min(free_bytes(ranks)), 0) + held * pair_bytes
    return min(most, int(_MEMORY_SHARE * room / pair_bytes))


def _work_of_fits(matrix: Matrix, equation: Equation, vectors: int, products: int, systems: int) -> float:
    """Return that for each system, if so many of the basis vectors needed a new image."""
    unit = product_time(matrix)
    is_block = equation.matrix.multiplies_blocks and not equation.multiplies_transposed
    images = products * (_BLOCK_PRODUCT if is_block else _HOST_PRODUCT) + _HOST_PRODUCT
    gram = _PER_GRAM_ROW * products * vectors * matrix.size / unit
    passes = (_PASSES * _PER_VECTOR_ROW * vectors * matrix.size + _CALLS_TIME) / unit
    return (images + gram) / systems + passes + _HOST_PRODUCT
