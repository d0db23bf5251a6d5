"""Short-recurrence Krylov methods on the sliced kernels: COCR where the matrix can be made symmetric, else BiCGStab."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from ..analysis.operator import Operator
from ..analysis.scalings import Scaling
from ..kernels import sliced
from ..kernels.rows import scale_entries
from ..kernels.simd import aligned_zeros
from ..linalg.sliced import SlicedMatrix
from ..linalg.stored import StoredMatrix
from .execution import Execution
from .ilu import Factors

_FLOOR = 1e-15  # Keeps the square of a field ahead of its wavefront from becoming denormal.
_LOOK_EVERY = 8  # Iterations.
_DEEP = 6  # A gain beyond which single-precision rounding can halt a recurrence.


class KrylovEngine:
    """Iterates on the scaled operator, as it is or preconditioned by ILU(0) after a ``lift`` of the diagonal."""

    def __init__(self, operator: Operator, scaling: Scaling, lift: complex | None, execution: Execution) -> None:
        self._ranks, self._operator, self._execution, source = operator.ranks, operator, execution, operator.matrix
        self._rows, self._columns, weights, lone = scaling
        with source.rows() as rows:
            scale_entries(
                copy := rows.with_values(np.copy),
                self._rows * operator.left,
                self._columns,
                source.ghost_values(self._columns),
            )
        scaled, one = StoredMatrix(self._ranks, source.ranges, source.counter, copy), np.ones(1, complex)
        self._matrix = matrix = SlicedMatrix(scaled, one, execution.real, reorder=lift is None and not operator.stencil)
        self._factors = None if lift is None else Factors(scaled, one, 0j, lift, execution, matrix.places)
        self._diagonal = matrix.spread(matrix.diagonal, execution.complex).view(execution.real)
        self._weights = matrix.spread(1 if weights is None else weights, execution.complex).view(execution.real)
        self._lone, self._sums = None if lone is None else matrix.places[lone], np.zeros(2 * sliced.SLICE)
        self.method, self.name = "BiCGStab" if weights is None else "COCR", matrix.name

    def run(self, f: np.ndarray, norms: Sequence[np.ndarray], go_on: Callable[[float, int], bool]) -> None:
        """Solve in place, for as long as ``go_on(gain, products)``.

        The gain is the logarithm of the least reduction so far among ``norms``, each of which weighs the residual.
        BiCGStab's residual wanders far up and down, so in single precision it is recomputed after each long fall.
        A recurrence that rounding has halted ends, so that the next starts from the true residual.
        """
        matrix, execution, places = self._matrix, self._execution, self._matrix.places
        scale = execution.gauge(self._ranks, f * self._rows)
        if not scale:
            return
        fields = aligned_zeros(9, 2 * matrix.length, execution.real)
        (x, r, best), banked = (field.view(execution.complex) for field in fields[:3]), np.zeros_like(f)
        r[places] = f * (self._rows * scale)
        weights = [matrix.spread(np.abs(norm / self._rows), float) for norm in norms]

        def sizes() -> np.ndarray:
            return self._ranks.total(np.array([sliced.weighed_squares(part, fields[1]) for part in weights]))

        first, most, least, products = sizes(), -math.inf, 0.0, 0
        if self._lone is not None:  # With Dirichlet rows solved, the rest is symmetric even if their columns are full.
            best[self._lone] = x[self._lone] = r[self._lone]
            self._product(fields[0], fields[-1])
            self._combine(1, fields[1], -1, fields[-1])
            fields[-1] = 0
        level, reached = -math.inf, 0  # The latest marked gain, and the products that it took.
        refreshed = execution.single and self.method == "BiCGStab"
        steps = (self._cocr if self.method == "COCR" else self._bicgstab)(fields[0], fields[1], *fields[3:])
        for iteration, products in enumerate(steps, 1):
            if iteration % _LOOK_EVERY and iteration > _LOOK_EVERY:
                continue
            gain = 0.5 * float(np.log(first / sizes()).min())
            least = min(least, gain)
            if gain > most:
                most, best[:] = gain, x
                if refreshed and gain > least + 4:
                    banked += x[places] * (self._columns / scale)
                    r[places] = (f - self._operator.times(banked)) * (self._rows * scale)
                    x[:], best[:], least = 0, 0, gain
            if most > level + 0.1:
                level, reached = most, products
            if execution.single and most > _DEEP and products > 1.3 * reached + 50:
                break
            if not (-25 < gain < (14.5 if execution.single else 30) and go_on(max(most, 0), products)):
                break
        np.add(banked, best[places] * (self._columns / scale), out=f)
        self._operator.matrix.count(products, 8 if self._factors is None else 16)

    def _total(self, value: complex) -> complex:
        values = np.array([value], complex)  # NumPy's own scalar, which may be divided by zero.
        return (values if self._ranks.size == 1 else self._ranks.total(values))[0]

    def _product(self, x: np.ndarray, y: np.ndarray) -> complex:
        """``y <- A x``. Return this rank's part of ``x^T y``, in the form in which ``A`` is symmetric."""
        self._matrix.halo.exchange(x.view(self._execution.complex)[None])
        floor = x.dtype.type(_FLOOR * self._execution.single)
        return sliced.complex_product(self._matrix.entries, self._diagonal, floor, x, y, self._weights, self._sums)

    def _dot(self, x: np.ndarray, y: np.ndarray) -> complex:
        return self._total(sliced.bilinear(self._weights, x, y, self._sums))

    def _combine(self, keep: complex, y: np.ndarray, step: complex, x: np.ndarray, *more: Any) -> None:
        """``y <- keep y + step x``, plus any second step and vector."""
        real = y.dtype.type
        terms: list[Any] = [keep, y[: len(self._weights)], step, x, *more]
        terms[::2] = [(real(term.real), real(term.imag)) for term in terms[::2]]
        (sliced.combine_two if more else sliced.combine)(*terms)

    def _solved(self, x: np.ndarray, spare: np.ndarray) -> np.ndarray:
        return x if self._factors is None else self._factors.solve(x, spare)

    def _cocr(self, x: np.ndarray, r: np.ndarray, *work: np.ndarray) -> Iterator[int]:
        """The conjugate orthogonal conjugate residual method. It yields the products so far."""
        z, (Az, p, Ap, spare), rho = self._solved(r, work[0]), work[1:5], 1 + 0j
        for iteration in count(1):
            rho, before = self._total(self._product(z, Az)), rho
            self._combine(rho / before, p, 1, z)
            self._combine(rho / before, Ap, 1, Az)
            q = self._solved(Ap, spare)
            alpha = rho / self._dot(Ap, q)
            self._combine(1, x, alpha, p)
            self._combine(1, r, -alpha, Ap)
            if z is not r:
                self._combine(1, z, -alpha, q)
            yield iteration

    def _bicgstab(self, x: np.ndarray, r: np.ndarray, *work: np.ndarray) -> Iterator[int]:
        """With the safeguard of Sleijpen and van der Vorst against a small step, which saves products."""
        (shadow, p, v, t, *spare), own = work, slice(len(self._weights))
        shadow[:] = r
        rho = alpha = omega = 1 + 0j
        for iteration in count(1):
            rho, before = self._gram(shadow[own], r)[0], rho
            beta = rho / before * alpha / omega
            self._combine(beta, p, -beta * omega, v, 1 + 0j, r)
            self._product(y := self._solved(p, spare[0]), v)
            alpha = rho / self._gram(shadow[own], v)[0]
            self._combine(1, r, -alpha, v)
            self._product(z := self._solved(r, spare[1]), t)
            along, squares, size = self._gram(t[own], r)
            omega = along / squares * max(1, 0.7 * np.sqrt(abs(squares * size)) / abs(along)) if along else 1 + 0j
            self._combine(1, x, alpha, y, omega, z)
            self._combine(1, r, -omega, t)
            yield 2 * iteration

    def _gram(self, t: np.ndarray, r: np.ndarray) -> np.ndarray:
        return self._ranks.total(np.array(sliced.gram(t, r, self._sums)))
