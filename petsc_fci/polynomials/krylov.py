"""Short-recurrence Krylov methods on the sliced kernels: COCR where the matrix can be made symmetric, else BiCGStab."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count

import numpy as np

from ..kernels import sliced, vectors
from ..kernels.rows import scale_entries
from ..kernels.simd import aligned_zeros
from ..operators.operator import Operator
from ..operators.sliced import SlicedMatrix
from ..operators.stored import StoredMatrix
from ..operators.symmetry import Symmetry
from .execution import Execution
from .ilu import Factors

_FLOOR = 1e-15  # Keeps the square of a field ahead of its wavefront from becoming denormal.
_LOOK_EVERY = 8  # Iterations.


def _equilibrated(
    operator: Operator, symmetry: Symmetry
) -> tuple[StoredMatrix, np.ndarray, np.ndarray, np.ndarray]:
    """Return ``diag(r) B diag(c)`` with a unit diagonal, ``r``, ``c``, and the phases that make it symmetric.

    The symmetry gives the units of the columns, so the result does not depend on those of equations or unknowns.
    A diagonal entry that is small beside its row would make that row large, and stays small.
    """
    matrix, team = operator.matrix, operator.team
    with matrix.rows() as rows:
        copy = rows.with_values(np.copy)
    scaled, diagonal = StoredMatrix(team, matrix.ranges, matrix.tally, copy), matrix.diagonal() * operator.left
    r, d = np.broadcast_to(operator.left, len(diagonal)), symmetry.factors
    sizes = np.abs(d) * np.where(diagonal != 0, np.abs(diagonal), matrix.row_sizes() * np.abs(r))
    c = np.sqrt(team.max(sizes[~symmetry.lone] if not team.all(symmetry.lone) else sizes) / sizes)
    c[symmetry.lone] = 1
    phases = np.exp(1j * np.angle(np.where(diagonal != 0, diagonal, d.conj())))
    pivots = phases * np.maximum(np.abs(diagonal) * c, 0.03 * matrix.row_sizes(c) * np.abs(r))
    scale_entries(copy, r / pivots, c, matrix.ghost_values(c))
    weights = np.where(symmetry.lone, 0, d * pivots * c) if symmetry.exact else np.ones(len(c), complex)
    return scaled, 1 / pivots, c, weights / (team.max(np.abs(weights)) or 1)


class KrylovEngine:
    """Iterates on the equilibrated operator, preconditioned by nothing more, or by ILU(0) after a ``lift`` of the diagonal."""

    def __init__(
        self, operator: Operator, symmetry: Symmetry, lift: complex | None, execution: Execution
    ) -> None:
        self._team, self._counter, self._execution = operator.team, operator.matrix, execution
        scaled, self._rows, self._columns, weights = _equilibrated(operator, symmetry)
        self._matrix = matrix = SlicedMatrix(
            scaled, np.ones(1, complex), execution.real, reorder=lift is None and not operator.stencil
        )
        self._factors = (
            None if lift is None else Factors(scaled, np.ones(1, complex), 0j, lift, execution, matrix.places)
        )
        self._diagonal, self._weights = (
            matrix.spread(part, execution.complex).view(execution.real) for part in (matrix.diagonal, weights)
        )
        self._sums, self._symmetric = np.zeros(2 * sliced.SLICE), symmetry.exact
        self._lone = matrix.places[symmetry.lone] if self._team.any(symmetry.lone) else None
        self.method = f"{'COCR' if self._symmetric else 'BiCGStab'} with {'Jacobi' if lift is None else 'ILU(0)'}"
        self.name = matrix.name

    def run(self, f: np.ndarray, norms: Sequence[np.ndarray], go_on: Callable[[float, int], bool]) -> None:
        """Solve in place, for as long as ``go_on(gain, products)``.

        The gain is the logarithm of the least reduction so far among ``norms``, each of which weighs the residual.
        """
        matrix, execution = self._matrix, self._execution
        f *= self._rows
        scale = execution.gauge(self._team, f)
        fields = aligned_zeros(9, 2 * matrix.length, execution.real)
        x, r, best = (field.view(execution.complex) for field in fields[:3])
        r[matrix.places] = f * scale
        weights = [matrix.spread(np.abs(norm / self._rows), float) for norm in norms]

        def sizes() -> np.ndarray:
            return self._team.total(np.array([sliced.weighed_squares(part, fields[1]) for part in weights]))

        first, most, products = sizes(), -math.inf, 0
        if self._lone is not None:  # With Dirichlet rows solved, the rest is symmetric even if their columns are full.
            best[self._lone] = x[self._lone] = r[self._lone]
            self._product(fields[0], fields[-1])
            self._combine(1, fields[1], -1, fields[-1])
            fields[-1] = 0
        steps = (self._cocr if self._symmetric else self._bicgstab)(fields[0], fields[1], *fields[3:]) if scale else ()
        for iteration, products in enumerate(steps, 1):
            if iteration % _LOOK_EVERY == 0 or iteration < _LOOK_EVERY:
                gain = 0.5 * float(np.log(first / sizes()).min())
                if gain > most:
                    most, best[:] = gain, x
                if not (gain > -25 and go_on(max(most, 0), products)):
                    break
        np.multiply(best[matrix.places], self._columns * (scale and 1 / scale), out=f)
        self._counter.count(products, 8 if self._factors is None else 16)

    def _total(self, value: complex) -> complex:
        return np.complex128(value) if self._team.size == 1 else self._team.total(np.array([value]))[0]

    def _product(self, x: np.ndarray, y: np.ndarray) -> complex:
        """``y <- A x``. Return this rank's part of ``x^T y``, in the form in which ``A`` is symmetric."""
        self._matrix.halo.exchange(x.view(self._execution.complex)[None])
        floor = x.dtype.type(_FLOOR * self._execution.single)
        return sliced.complex_product(self._matrix.entries, self._diagonal, floor, x, y, self._weights, self._sums)

    def _dot(self, x: np.ndarray, y: np.ndarray) -> complex:
        return self._total(sliced.bilinear(self._weights, x, y, self._sums))

    def _combine(self, keep: complex, y: np.ndarray, step: complex, x: np.ndarray) -> None:
        real = y.dtype.type
        sliced.combine(
            (real(keep.real), real(keep.imag)), y[: len(self._weights)], (real(step.real), real(step.imag)), x
        )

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
        """With a random shadow residual, and the safeguard of Sleijpen and van der Vorst against a small step."""
        shadow, p, v, t, spare, conjugate = work
        shadow.view(self._execution.complex)[self._matrix.places] = self._counter.noise(7) + 1j * self._counter.noise(8)
        rho = alpha = omega = 1 + 0j
        for iteration in count(1):
            rho, before = self._dot(shadow, r), rho
            self._combine(1, p, -omega, v)
            self._combine(rho / before * alpha / omega, p, 1, r)
            self._product(y := self._solved(p, spare), v)
            alpha = rho / self._dot(shadow, v)
            self._combine(1, x, alpha, y)
            self._combine(1, r, -alpha, v)
            self._product(y := self._solved(r, spare), t)
            np.conjugate(t.view(self._execution.complex), out=conjugate.view(self._execution.complex))
            along, squares = self._dot(conjugate, r), self._dot(conjugate, t).real
            size = self._total(vectors.squares(r[: len(self._weights)])).real
            omega = (
                along / squares * max(1, 0.7 * np.sqrt(squares * size) / abs(along))
                if squares > 0
                else 1 + 0j
            )
            self._combine(1, x, omega, y)
            self._combine(1, r, -omega, t)
            yield 2 * iteration
