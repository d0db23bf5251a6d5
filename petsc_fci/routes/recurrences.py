"""Short-recurrence Krylov methods on the sliced kernels: COCR where the matrix can be made symmetric, else BiCGStab."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from ..linalg import sliced_kernels
from ..linalg.execution import Execution
from ..linalg.ilu import ILU_FLOPS, IncompleteFactors
from ..linalg.matrix import StoredMatrix
from ..linalg.row_kernels import scale_entries
from ..linalg.simd import aligned_zeros
from ..linalg.sliced import SlicedMatrix
from ..linalg.sliced_kernels import SLICE, complex_product
from ..spectrum.operator import Operator, Scaling
from .route import WorkBudget

_SINGLE_FLOOR = 1e-15  # Keeps the square of a field ahead of its wavefront from becoming denormal.
_LOOK_EVERY = 8  # Iterations between looks at the residual, each of which is a pass and a reduction.
_FIELDS = 9  # The iterate, its residual, the best iterate, and the six that BiCGStab works with.
_FLOPS = 8  # For each entry of a complex product.
_LEAST_COSINE = 0.7  # Sleijpen and van der Vorst's: BiCGStab's second step is as long as if the cosine were this.

# These limits are natural logarithms of a reduction of the residual.
_DIGIT = math.log(10)
_DIVERGED = -25  # The recurrence is given up.
_SINGLE_LIMIT = 14.5  # Beyond these, the recurrence's residual is mostly rounding.
_DOUBLE_LIMIT = 30
_LONG_FALL = 4  # After this much, rounding from the residual's last peak is no longer small beside it.
_DEEP = 6  # A log reduction beyond which single-precision rounding can halt a recurrence.

# A recurrence has halted if it has not gained a further _HEADWAY within this multiple of its products, and some more.
_HEADWAY = 0.1
_PATIENCE_FACTOR = 1.3
_PATIENCE_PRODUCTS = 50


@dataclass
class _LogReductions:
    """The best so far, the worst since the residual was recomputed, and the last headway with its products."""

    best: float = -math.inf
    worst: float = 0.0
    headway: float = -math.inf
    headway_products: int = 0

    def note(self, log_reduction: float, products: int) -> bool:
        """Record a log reduction, and return whether it is the best so far."""
        self.worst = min(self.worst, log_reduction)
        if not log_reduction > self.best:
            return False
        self.best = log_reduction
        if log_reduction > self.headway + _HEADWAY:
            self.headway = log_reduction
            self.headway_products = products
        return True

    def record_recomputation(self, log_reduction: float) -> None:
        self.worst = log_reduction

    def has_halted(self, products: int) -> bool:
        patience = _PATIENCE_FACTOR * self.headway_products + _PATIENCE_PRODUCTS
        return self.best > _DEEP and products > patience


def _scaled_matrix(operator: Operator, scaling: Scaling) -> StoredMatrix:
    matrix = operator.matrix
    with matrix.rows() as rows:
        copy = rows.with_values(np.copy)
        scale_entries(copy, scaling.rows * operator.left, scaling.columns, matrix.ghost_values(scaling.columns))
    return StoredMatrix(operator.ranks, matrix.ranges, matrix.counter, copy)


class KrylovEngine:
    """Iterates on the scaled operator, as it is or preconditioned by ILU(0) after a ``diagonal_shift``.

    With ``is_stencil`` the rows keep their order, which is local already. ``correct`` maps a residual of the
    operator itself to a further correction, which is added to that of ILU(0).

    Attributes
    ----------
    execution
        How it really runs: as it was asked to, but on one thread.
    method, name
        The method and the kernel, for a viewer.
    """

    def __init__(
        self,
        operator: Operator,
        scaling: Scaling,
        diagonal_shift: complex | None,
        execution: Execution,
        correct: Callable[[np.ndarray], np.ndarray] | None = None,
        is_stencil: bool = False,
    ) -> None:
        self._correct = correct
        self.execution = replace(execution, threads=1)
        self._operator = operator
        self._ranks = operator.ranks
        self._rows = scaling.rows
        self._columns = scaling.columns
        self._symmetric = scaling.weights is not None

        scaled = _scaled_matrix(operator, scaling)
        one = np.ones(1, complex)
        reorder = diagonal_shift is None and not is_stencil  # ILU walks the given order.
        matrix = SlicedMatrix(scaled, one, execution.real, reorder=reorder)
        self._matrix = matrix
        self._factors = (
            None
            if diagonal_shift is None
            else IncompleteFactors(scaled, one, 0j, diagonal_shift, execution, matrix.places)
        )

        weights = 1 if scaling.weights is None else scaling.weights
        self._diagonal = matrix.spread(matrix.diagonal, execution.complex).view(execution.real)
        self._weights = matrix.spread(weights, execution.complex).view(execution.real)
        self._own = slice(len(self._weights))  # The part of a field before its ghosts.
        self._diagonal_only = None if scaling.diagonal_only is None else matrix.places[scaling.diagonal_only]
        self._real = execution.real.type
        self._floor = self._real(_SINGLE_FLOOR if execution.single else 0)
        self._sums = np.zeros(2 * SLICE)

        self.method = "COCR" if self._symmetric else "BiCGStab"
        self.name = matrix.name

    def run(self, f: np.ndarray, budget: WorkBudget) -> None:
        """Solve in place, for as long as the budget says.

        BiCGStab's residual wanders far up and down, so in single precision it is recomputed after each long fall.
        A recurrence that rounding has halted ends, so that the next starts from the true residual.
        """
        scale = self.execution.range_scale(self._ranks, f * self._rows)
        if not scale:
            return
        x, r, best, *work = aligned_zeros(_FIELDS, 2 * self._matrix.length, self.execution.real)
        banked = np.zeros_like(f)  # The solution up to the last recomputed residual.
        self._load(f, scale, r)
        weights = [self._matrix.spread(np.abs(norm / self._rows), float) for norm in budget.norms()]
        initial = self._squared_norms(weights, r)
        if self._diagonal_only is not None:
            self._solve_diagonal_only_rows(x, r, best, work[-1])

        log_reductions = _LogReductions()
        shown = 0.0  # The log reduction of the latest iterate that the solve has seen.
        recomputes = self.execution.single and not self._symmetric
        method = self._cocr if self._symmetric else self._bicgstab
        products = 0
        for products in self._looks(method(x, r, work)):
            reductions = np.sqrt(self._squared_norms(weights, r) / initial)
            log_reduction = -float(np.log(reductions.max()))
            if log_reductions.note(log_reduction, products):
                best[:] = x
                if budget.show is not None and log_reduction > shown + _DIGIT:
                    budget.show(banked + self._unload(x, scale), reductions[-1])
                    shown = log_reduction
                if recomputes and log_reduction > log_reductions.worst + _LONG_FALL:
                    banked += self._unload(x, scale)
                    self._load(f - self._operator.times(banked), scale, r)
                    x[:] = 0
                    best[:] = 0
                    log_reductions.record_recomputation(log_reduction)
            if self._is_spent(log_reductions, log_reduction, products) or not budget.go_on(
                max(log_reductions.best, 0), products
            ):
                break

        np.add(banked, self._unload(best, scale), out=f)
        self._operator.matrix.count(products, _FLOPS if self._factors is None else ILU_FLOPS)

    def _looks(self, recurrence: Iterator[int]) -> Iterator[int]:
        """Advance a recurrence, and yield its products whenever a look at the residual is due."""
        for look in count():
            iterations = 1 if look < _LOOK_EVERY else _LOOK_EVERY
            with self._ranks.allocation_free() if self._correct is None else nullcontext():
                *_, products = islice(recurrence, iterations)
            yield products

    def _is_spent(self, log_reductions: _LogReductions, log_reduction: float, products: int) -> bool:
        """Return whether the recurrence has diverged, broken down, or gained what its precision allows."""
        if not self.execution.single:
            return not _DIVERGED < log_reduction < _DOUBLE_LIMIT
        return log_reductions.has_halted(products) or not _DIVERGED < log_reduction < _SINGLE_LIMIT

    def _load(self, f: np.ndarray, scale: float, r: np.ndarray) -> None:
        """Store a right-hand side as one of the scaled system."""
        r.view(self.execution.complex)[self._matrix.places] = f * (self._rows * scale)

    def _unload(self, x: np.ndarray, scale: float) -> np.ndarray:
        """Return the solution that a field of the scaled system stands for."""
        return x.view(self.execution.complex)[self._matrix.places] * (self._columns / scale)

    def _solve_diagonal_only_rows(self, x: np.ndarray, r: np.ndarray, best: np.ndarray, spare: np.ndarray) -> None:
        """With Dirichlet rows solved, the rest is symmetric even if their columns are full."""
        values = r.view(self.execution.complex)[self._diagonal_only]
        x.view(self.execution.complex)[self._diagonal_only] = values
        best.view(self.execution.complex)[self._diagonal_only] = values
        self._product(x, spare)
        self._combine(1, r, -1, spare)
        spare[:] = 0

    def _cocr(self, x: np.ndarray, r: np.ndarray, work: list[np.ndarray]) -> Iterator[int]:
        """The conjugate orthogonal conjugate residual method. It yields the products so far."""
        z_space, Az, p, Ap, q_space, _ = work
        z = self._precondition(r, z_space)
        rho = 1 + 0j
        for iteration in count(1):
            # The new direction, and its image.
            previous = rho
            rho = self._total(self._product(z, Az))
            beta = rho / previous
            self._combine(beta, p, 1, z)
            self._combine(beta, Ap, 1, Az)

            # The step along it.
            q = self._precondition(Ap, q_space)
            alpha = rho / self._dot(Ap, q)
            self._combine(1, x, alpha, p)
            self._combine(1, r, -alpha, Ap)
            if z is not r:
                self._combine(1, z, -alpha, q)
            yield iteration

    def _bicgstab(self, x: np.ndarray, r: np.ndarray, work: list[np.ndarray]) -> Iterator[int]:
        """With the safeguard of Sleijpen and van der Vorst against a small step, which saves products."""
        shadow, p, v, t, y_space, z_space = work
        shadow[:] = r
        rho = alpha = omega = 1 + 0j
        for iteration in count(1):
            # The step of BiCG.
            previous = rho
            rho = self._gram(shadow, r)[0]
            beta = rho / previous * alpha / omega
            self._combine_two(beta, p, -beta * omega, v, 1, r)
            y = self._precondition(p, y_space)
            self._product(y, v)
            alpha = rho / self._gram(shadow, v)[0]
            self._combine(1, r, -alpha, v)

            # The step that minimises the residual.
            z = self._precondition(r, z_space)
            self._product(z, t)
            tr, tt, rr = self._gram(t, r)
            omega = 1 + 0j
            if tr != 0:
                lengthening = max(1, _LEAST_COSINE * np.sqrt(abs(tt * rr)) / abs(tr))
                omega = tr / tt * lengthening
            self._combine_two(1, x, alpha, y, omega, z)
            self._combine(1, r, -omega, t)
            yield 2 * iteration

    def _product(self, x: np.ndarray, y: np.ndarray) -> complex:
        """``y <- A x``. Return this rank's part of ``x^T y``, in the form in which ``A`` is symmetric."""
        self._matrix.halo.exchange(x.view(self.execution.complex)[None])
        return complex_product(self._matrix.entries, self._diagonal, self._floor, x, y, self._weights, self._sums)

    def _precondition(self, x: np.ndarray, space: np.ndarray) -> np.ndarray:
        """Return the preconditioned field, in ``space``. With no factors it is ``x`` itself."""
        if self._factors is None:
            return x
        self._factors.solve(x, space)
        if self._correct is not None:
            places = self._matrix.places
            correction = self._correct(x.view(self.execution.complex)[places] / self._rows)
            space.view(self.execution.complex)[places] += correction / self._columns
        return space

    def _pair(self, scalar: complex) -> tuple:
        return self._real(scalar.real), self._real(scalar.imag)

    def _combine(self, keep: complex, y: np.ndarray, step: complex, x: np.ndarray) -> None:
        """``y <- keep y + step x``."""
        sliced_kernels.combine(self._pair(keep), y[self._own], self._pair(step), x)

    def _combine_two(
        self, keep: complex, y: np.ndarray, first: complex, x: np.ndarray, second: complex, z: np.ndarray
    ) -> None:
        """``y <- keep y + first x + second z``."""
        sliced_kernels.combine_two(self._pair(keep), y[self._own], self._pair(first), x, self._pair(second), z)

    def _total(self, value: complex) -> complex:
        """Return the sum over the ranks as NumPy's own scalar, which may be divided by zero."""
        return self._ranks.total(np.array([value], complex))[0]

    def _dot(self, x: np.ndarray, y: np.ndarray) -> complex:
        """Return ``x^T y``, in the form in which ``A`` is symmetric."""
        return self._total(sliced_kernels.bilinear(self._weights, x, y, self._sums))

    def _gram(self, t: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Return ``t^H r``, ``t^H t`` and ``r^H r``."""
        return self._ranks.total(np.array(sliced_kernels.gram(t[self._own], r, self._sums)))

    def _squared_norms(self, weights: list[np.ndarray], r: np.ndarray) -> np.ndarray:
        return self._ranks.total(np.array([sliced_kernels.weighted_squares(each, r) for each in weights]))
