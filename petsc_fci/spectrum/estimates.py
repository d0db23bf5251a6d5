"""Estimates of the ends of an operator's spectrum, and the margins that they need."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg.sliced_kernels import real_product
from ..options_database import first_option
from ..runtime import IS_REAL
from .eps import Eigenproblem, Estimator, Product
from .operator import Operator
from .rectangle import Rectangle

_SLICED_FROM = 20_000  # Unknowns from which Lanczos runs on the sliced kernel, whose storage must first be made.
_SEED = 4  # Of the start vector. The tests for symmetry use others.
_NOISE = 0.2  # The size of the random part of the start vector, beside a smooth part of 1.
_LOW_MARGIN = 0.03  # Shares of each end's own size, by which it moves outwards.
_HIGH_MARGIN = 0.02
_HIGH_UNSEEN = 4  # The start vector favours the low end, so the high one is known less well.
_RECTANGLE_BASIS = 30  # The Polynomial KSP has no proven bounds to fall back on, so its basis is ample.
_HULL_MARGIN = 0.05  # Share of the width and height of complex Ritz values, for which there is no bound on the error.
_TOWARDS_ZERO = 0.25  # The share of its gap to the origin that a margin may take.
_KERNEL_FLOPS = 2  # For each entry of a real product.


class Interval(NamedTuple):
    """The range of the real parts of some Ritz values, what found them, and the size of basis that they stand for."""

    low: float
    high: float
    summary: str
    basis: int

    def negated(self) -> "Interval":
        return self._replace(low=-self.high, high=-self.low)

    def widened(self, caution: float = 1) -> "Interval":
        """Add a safety margin. Ritz values lie inside the spectrum, by about its width over the squared basis size."""
        unseen = caution * (self.high - self.low) / self.basis**2
        low = self.low - _LOW_MARGIN * caution * abs(self.low) - unseen
        high = self.high + _HIGH_MARGIN * caution * abs(self.high) + _HIGH_UNSEEN * unseen
        return self._replace(low=low, high=high)


def real_interval(
    operator: Operator, estimator: Estimator, free: np.ndarray | bool = True, sliced: bool = True
) -> Interval:
    """Return the range of the real part's eigenvalues, without a margin.

    The lowest mode of a Helmholtz operator is smooth, so the search starts near ones on the ``free`` rows. With
    ``sliced``, a large symmetric matrix is copied for the compiled kernel, and the copy is left as a spare.
    """
    matrix = operator.matrix
    start = np.where(free, 1 + _NOISE * matrix.noise(_SEED), 0)
    hermitian = _is_symmetrisable(operator, free)
    suits_kernel = hermitian and matrix.entries and matrix.size >= _SLICED_FROM
    if sliced and suits_kernel and estimator.one_cycle_will_do:
        # No space is invariant to within double precision under products that are rounded to single.
        return _interval(replace(estimator, refined=False), _sliced_problem(operator, start))
    return _interval(estimator, _part_problem(operator, operator.real_times, start, hermitian))


def imag_interval(operator: Operator, estimator: Estimator, free: np.ndarray | bool = True) -> Interval:
    """Return the range of the imaginary part's eigenvalues, without a margin."""
    start = np.where(free, _NOISE * operator.matrix.noise(_SEED), 0)
    if operator.exact_damping:
        problem = Eigenproblem(operator.ranks, operator.imag_times, start, hermitian=True, real=True)
    else:
        problem = _part_problem(operator, operator.imag_times, start, _is_symmetrisable(operator, free))
    return _interval(estimator, problem)


def _interval(estimator: Estimator, problem: Eigenproblem) -> Interval:
    values, summary, vectors = estimator.estimate(problem)
    basis = estimator.basis if vectors is None else min(vectors, estimator.basis)
    return Interval(float(values.real.min()), float(values.real.max()), summary, basis)


def _is_symmetrisable(operator: Operator, free: np.ndarray | bool) -> bool:
    """Return whether the operator is similar to a symmetric one: ``A`` is, and the free rows have one sign."""
    ranks = operator.ranks
    pinned = np.logical_not(free)
    has_one_sign = ranks.all((operator.left.real > 0) | pinned) or ranks.all((operator.left.real < 0) | pinned)
    return has_one_sign and operator.symmetric


def _similarity(operator: Operator) -> np.ndarray:
    """Return the diagonal ``R`` for which ``R^-1 diag(left) A R`` is symmetric, centred on 1 for single precision."""
    root = np.sqrt(np.abs(operator.left))
    return root / np.sqrt(operator.ranks.min(root) * operator.ranks.max(root))


def _part_problem(operator: Operator, part_times: Product, start: np.ndarray, hermitian: bool) -> Eigenproblem:
    """Return the problem of the real or the imaginary part, on products with the matrix itself."""
    ranks = operator.ranks
    real = not operator.hermitian
    if not hermitian:
        return Eigenproblem(ranks, part_times, start, False, real)
    root = _similarity(operator)
    if ranks.min(root) == ranks.max(root):
        return Eigenproblem(ranks, part_times, start, True, real)
    return Eigenproblem(ranks, lambda x: part_times(root * x) / root, start / root, True, real)


def _sliced_problem(operator: Operator, start: np.ndarray) -> Eigenproblem:
    """Return the problem of the real part in single precision, for real vectors in the order of a sliced field."""
    dtype = np.dtype(np.float32)
    sliced = operator.sliced(dtype)
    root = _similarity(operator)
    before = sliced.spread(root)
    after = sliced.spread(1 / root)
    diagonal = sliced.spread(sliced.diagonal.real)
    field = np.zeros(sliced.length, dtype)

    def product(x: np.ndarray) -> np.ndarray:
        own = field[: sliced.padded]
        own[:] = x.real
        own *= before
        sliced.halo.exchange(field[None])
        image = np.empty(sliced.padded, dtype)
        real_product(sliced.entries, diagonal, field, image)
        operator.matrix.count(1, _KERNEL_FLOPS)
        image *= after
        return image

    return Eigenproblem(operator.ranks, product, sliced.spread(start / root, float), hermitian=True, real=True)


def estimate_rectangle(operator: Operator, prefix: str) -> Rectangle:
    """Return a rectangle around the spectrum of an unscaled operator. Its margin never reaches the origin."""
    prefixes = (f"{prefix}poly_re_", f"{prefix}poly_im_")
    remedy = f"-{prefix}ksp_poly_rectangle"
    demanded_by = first_option(*prefixes)
    real, imag = (Estimator(each, remedy, _RECTANGLE_BASIS, demanded_by) for each in prefixes)
    if operator.symmetric:
        across = real_interval(operator, real)
        upwards = imag_interval(operator, imag)
    elif operator.matrix.entries:
        across = _interval(real, _hermitian_part(operator, 1))
        upwards = _interval(imag, _hermitian_part(operator, -1j))
    else:
        return _widened_hull(_ritz_hull(operator, real, imag))
    return Rectangle(*_widened_side(across), *_widened_side(upwards))


def _hermitian_part(operator: Operator, rotation: complex) -> Eigenproblem:
    """Return the problem of the Hermitian part of ``rotation A``."""

    def product(x: np.ndarray) -> np.ndarray:
        adjoint = np.conj(rotation * operator.matrix.times(x.conj(), transposed=True))
        return (rotation * operator.times(x) + adjoint) / 2

    return Eigenproblem(operator.ranks, product, operator.matrix.noise(_SEED), hermitian=True)


def _ritz_hull(operator: Operator, real: Estimator, imag: Estimator) -> Rectangle:
    """Return the rectangle around the Ritz values of an operator that may have no transpose.

    A real form has each eigenvalue with its conjugate, so only real parts can be trusted. Those of ``-i A`` are the
    imaginary parts of ``A``.
    """
    problem = Eigenproblem(operator.ranks, operator.times, operator.matrix.noise(_SEED), hermitian=False)
    if not IS_REAL:
        return Rectangle.around(real.estimate(problem).values)
    across = _interval(real, problem)
    upwards = _interval(imag, problem._replace(product=lambda x: -1j * operator.times(x)))
    return Rectangle(across.low, across.high, upwards.low, upwards.high)


def _widened_hull(hull: Rectangle) -> Rectangle:
    margin = _HULL_MARGIN * (hull.width + hull.height)
    across = _short_of_zero(hull.re_min, hull.re_max, margin, margin)
    upwards = _short_of_zero(hull.im_min, hull.im_max, margin, margin)
    return Rectangle(*across, *upwards)


def _widened_side(side: Interval) -> tuple[float, float]:
    wide = side.widened()
    return _short_of_zero(side.low, side.high, side.low - wide.low, wide.high - side.high)


def _short_of_zero(low: float, high: float, below: float, above: float) -> tuple[float, float]:
    """Add margins below and above a range, but keep it clear of zero if it is."""
    if low > 0:
        below = min(below, _TOWARDS_ZERO * low)
    if high < 0:
        above = min(above, -_TOWARDS_ZERO * high)
    return low - below, high + above
