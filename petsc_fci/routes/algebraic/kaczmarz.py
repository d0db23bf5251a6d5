"""Conjugate gradients on symmetric Kaczmarz sweeps, which converge for any regular matrix.

A sweep forwards and backwards maps ``x`` to ``Q x + R f``, where ``I - Q`` is Hermitian and positive definite. So CG
solves ``(I - Q) x = R f``: that is the CGMN of Bjorck and Elfving. On several ranks each sweeps its own rows over its
own copies of the unknowns, and the copies are then averaged, as in the CARP-CG of Gordon and Gordon. ``Q`` stays
Hermitian in the inner product that counts each unknown once for each of its copies.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...hooks import show
from ...linalg.execution import Block, inverse_scale
from ...linalg.halo import ghost_halo
from ...linalg.row_kernels import Csr
from ...linalg.simd import aligned_zeros, width_of
from ...runtime import Viewer, event
from ...spectrum.operator import by_diagonal
from ..route import Route, RouteContext, WorkBudget
from . import kaczmarz_kernels as kernels

NAME = "Kaczmarz sweeps"
BATCH_SHARE = 0.2  # The work for each right-hand side of a full batch, over that for one alone.

_RELAXATION = 1.5
_EQUILIBRATIONS = 10
_BATCHES = (1, 8)  # A batch is padded to one of these, since each is compiled separately.
_SINGLE_FLOOR = 1e-15  # This is added to a source, and keeps the field ahead of its wavefront from becoming denormal.
_ITERATIONS_A_LOOK = 12  # A look at the true residual costs a quarter of an iteration.
_PRODUCTS_AN_ITERATION = 2
_WORK_A_PRODUCT = 4.0
_DOUBLE_OVER_SINGLE = 1.3
_FLOPS = 16  # A projection reads each entry of its row twice.

# CG's own residual, over its first, at which rounding has left no more to gain.
_SINGLE_LIMIT = 2e-6
_DOUBLE_LIMIT = 1e-13
_DIGIT = math.log(10)


class KaczmarzRoute(Route):
    """Its applications are iterations that watch the true residual, each on a batch of right-hand sides."""

    width = _BATCHES[-1]
    bounded = False
    iterates = True

    def __init__(self, single: bool, context: RouteContext) -> None:
        self._execution = execution = replace(context.execution, single=single and context.execution.single, threads=1)
        self._matrix = matrix = context.analysis.operator.matrix
        self._ranks = matrix.ranks
        self.cost = _WORK_A_PRODUCT * (1 if execution.single else _DOUBLE_OVER_SINGLE)
        with event("FCIKernelSetUp"):
            with matrix.rows() as rows:
                self._length = matrix.local_size + len(rows.ghosts)
                self._halo = ghost_halo(matrix.ranks, matrix.ranges, rows.ghosts)
            self._store_unit_rows(context)
            copies = np.ones((1, self._length), execution.real)
            self._halo.add_to_owners(copies)
            self._copies = copies[0, : matrix.local_size]

    def _store_unit_rows(self, context: RouteContext) -> None:
        """Projections do not depend on the units of the equations.

        Those of the unknowns are taken out by the diagonal, and then the columns are brought towards unit norms too.
        That halves the iterations where a PML has made the diagonal small.
        """
        operator = context.analysis.operator
        matrix = self._matrix
        count = matrix.local_size
        self._columns = by_diagonal(operator, context.analysis.symmetry).columns
        squares = np.ones((1, self._length))
        norms = np.empty(count)
        with matrix.merged_rows() as rows:
            values = np.empty(len(rows.values), self._execution.complex)
            for _ in range(_EQUILIBRATIONS):
                self._columns = self._columns / np.sqrt(np.where(squares[0, :count] > 0, squares[0, :count], 1))
                squares[:] = 0
                kernels.store_unit_rows(rows, matrix.extended(self._columns), values, norms, squares[0])
                self._halo.add_to_owners(squares)
            self._unit_rows = Csr(
                rows.starts.astype(np.uint64), rows.columns.astype(np.uint32), values.view(self._execution.real)
            )
        self._rows = 1 / (operator.left * norms)

    def apply(self, block: Block, budget: WorkBudget) -> str:
        with event("FCIShifted"), event("FCIPolynomial"):
            for first in range(0, len(block), self.width):
                self._solve(block[first : first + self.width], budget)
        return f"CG with {NAME}"

    def _solve(self, batch: Block, budget: WorkBudget) -> None:
        """Spare lanes repeat the last right-hand side."""
        execution = self._execution
        count = self._matrix.local_size
        members = min(each for each in _BATCHES if each >= len(batch))
        size = self._length * 2 * members
        f, x, *work = (row[:size].reshape(-1, 2 * members) for row in aligned_zeros(5, size, execution.real))
        sources = f.view(execution.complex)[:count]
        scales = [execution.range_scale(self._ranks, b * self._rows) for b in batch]
        for lane in range(members):
            member = min(lane, len(batch) - 1)
            sources[:, lane] = batch[member] * (self._rows * scales[member])
        f += _SINGLE_FLOOR if execution.single else 0

        def solution(lane: int) -> np.ndarray:
            return x.view(execution.complex)[:count, lane] * (self._columns * inverse_scale(scales[lane]))

        weights = np.array([np.abs(norm / self._rows) for norm in budget.norms()])
        initial = self._residual_norms(weights, f, x)
        best = shown = 0.0
        products = 0
        for products in self._iterate(f, x, *work):
            reductions = self._residual_norms(weights, f, x) / np.where(initial > 0, initial, 1)
            log_reduction = -float(np.log(reductions.max()))
            best = max(best, log_reduction)
            if budget.show is not None and log_reduction > shown + _DIGIT:
                budget.show(solution(0), reductions[-1, 0])
                shown = log_reduction
            if not (math.isfinite(log_reduction) and budget.go_on(best, products)):
                break
        for lane, y in enumerate(batch):
            y[:] = solution(lane)
        self._matrix.count(products * len(batch), _FLOPS)

    def _iterate(self, f: np.ndarray, x: np.ndarray, r: np.ndarray, p: np.ndarray, swept: np.ndarray) -> Iterator[int]:
        """Take the steps of CG until rounding ends them, and yield the products so far whenever a look is due."""
        count = self._matrix.local_size
        copies = self._copies
        width = width_of(f.shape[1])
        sums = np.empty(len(width))
        limit = _SINGLE_LIMIT if self._execution.single else _DOUBLE_LIMIT

        self._sweep(f, swept)
        r[:count] = swept[:count] / copies[:, None]
        kernels.descend(copies, np.zeros(len(width), f.dtype), p, swept, x, r, sums, width)
        first = squares = self._by_member(sums)
        betas = np.zeros(len(width), f.dtype)
        iterations = 0
        while (squares > limit**2 * first).any():
            kernels.redirect(count, betas, r, p, swept, width)
            self._sweep(f[:0], swept)
            kernels.finish_product(copies, p, swept, sums, width)
            alphas = _by_lane(squares, self._by_member(sums), f.dtype)
            kernels.descend(copies, alphas, p, swept, x, r, sums, width)
            squares, previous = self._by_member(sums), squares
            betas = _by_lane(squares, previous, f.dtype)
            iterations += 1
            if iterations % _ITERATIONS_A_LOOK == 0:
                yield _PRODUCTS_AN_ITERATION * iterations
        yield _PRODUCTS_AN_ITERATION * (iterations + 1)

    def _sweep(self, f: np.ndarray, x: np.ndarray) -> None:
        """Leave at each unknown the sum of its copies after the sweep."""
        self._halo.exchange(x.T)
        kernels.sweep(self._unit_rows, x.dtype.type(_RELAXATION), f, x, width_of(x.shape[1]))
        self._halo.add_to_owners(x.T)

    def _by_member(self, sums: np.ndarray) -> np.ndarray:
        """Add up the two lanes of each right-hand side, over all ranks."""
        return self._ranks.total(sums[..., ::2] + sums[..., 1::2])

    def _residual_norms(self, weights: np.ndarray, f: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return a row for each of the weighted norms, with an entry for each right-hand side."""
        sums = np.zeros((len(weights), f.shape[1]))
        self._halo.exchange(x.T)
        kernels.residual_squares(self._unit_rows, f, x, weights, sums, width_of(f.shape[1]))
        return np.sqrt(self._by_member(sums))

    def view(self, viewer: Viewer) -> None:
        show(viewer, [f"method: CG with {NAME}", self._execution.describe("CSR, unit rows")])


def _by_lane(numerators: np.ndarray, denominators: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the ratio of each right-hand side for both its lanes. One that is solved exactly stands still."""
    ratios = np.divide(numerators, denominators, out=np.zeros_like(numerators), where=denominators > 0)
    return np.repeat(ratios, 2).astype(dtype)
