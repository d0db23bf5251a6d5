"""The slow directions of one matrix: corrections that have gained little, kept so that no system needs them again.

A route misplaces the same resonances of a cavity for every source. GMRES finds them one in each iteration, and forgets
them at a restart. Here they are kept with their orthonormal images, as in de Sturler's GCRO, and each correction of the
route gets the combination of them that leaves the least residual. That only improves the preconditioner, so nothing
that is kept can make an answer wrong.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..linalg.execution import Block
from .iteration import Equation, Iteration, in_step

MOST_DIRECTIONS = 400  # A pass over them then takes as long as one over the widest basis of GMRES.
ROW_BYTES = 24  # Of a direction and its image. The direction needs double precision, since the matrix magnifies noise.

# They save more than they cost once this many applications in a row have, on average, reduced the residual by less.
_PLATEAU = 5
_PLATEAU_REDUCTION = 1.3

_BLOCK = 32  # Directions that are taken in together.
_CANCELLED = 0.3  # An image that keeps less of its norm is orthogonalised a second time.
_NEW = 0.03  # One that keeps less than this brings nothing that single precision could hold.
_SAME_IMAGE = 0.01  # The matrix has changed if the first image has moved by more.


def _weighted_images(equation: Equation, ys: Block) -> np.ndarray:
    images = np.empty((len(ys), len(ys[0])), complex)
    equation.mult_weighted(ys, images)
    return images


def _normalised(equation: Equation, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return unit rows in single precision, and a column of their norms."""
    norms = np.array([[equation.matrix.ranks.norm(row) or 1] for row in rows])
    return np.multiply(rows, 1 / norms, out=np.empty(rows.shape, np.complex64), casting="same_kind"), norms


class SlowDirections:
    """A direction is first only noted. It is taken in once it can serve another system, or another cycle."""

    def __init__(self) -> None:
        self.forget()

    def __len__(self) -> int:
        return self._count + len(self._noted)

    def forget(self) -> None:
        self._count = 0
        self._capacity = 0
        self._directions = self._images = np.empty((0, 0), complex)
        self._noted: list[np.ndarray] = []
        self._ranges = np.zeros(0, int)
        self._log_reductions: list[float] = []
        self._has_met_plateau = False
        self._is_suspended = False  # Until the next solve.

    def begin_solve(self, equation: Equation) -> None:
        """Forget directions that were found for another matrix. A shell can change without a word."""
        if not np.array_equal(equation.matrix.ranges, self._ranges) or (self._count and self._has_changed(equation)):
            self.forget()
        self._ranges = equation.matrix.ranges
        self._is_suspended = False
        self._log_reductions = []

    def _has_changed(self, equation: Equation) -> bool:
        [image] = _weighted_images(equation, [self._directions[0]])
        return not equation.matrix.ranks.norm(image - self._images[0]) < _SAME_IMAGE

    def end_solve(self) -> None:
        if not self._has_met_plateau:
            self.forget()

    def make_room(self, directions: int) -> None:
        """Allow so many more."""
        self._capacity = len(self._images) or min(len(self) + directions, MOST_DIRECTIONS)

    def note(self, log_reduction: float, iterations: Sequence[Iteration]) -> None:
        """Take in what an application has gained in the mean for some systems."""
        directions = [each.slow_direction for each in iterations if each.slow_direction is not None]
        self._noted += directions[: max(self._capacity - len(self), 0)]
        self._log_reductions.append(log_reduction)
        latest = self._log_reductions[-_PLATEAU:]
        if len(latest) == _PLATEAU and sum(latest) < _PLATEAU * math.log(_PLATEAU_REDUCTION):
            self._has_met_plateau = True

    def share(self, equation: Equation, iterations: Sequence[Iteration]) -> float:
        """Put the noted directions to use if that pays, and start each new cycle from the best that all of them give.

        One system has them in its own basis until its cycle ends. Several end theirs early, to learn from one another.
        Return the mean log reduction.
        """
        if self._count and not self._is_suspended:
            # Near a null vector they are so long that their rounding may be what has spoilt a cycle.
            spoilt = [each for each in iterations if each.has_met_rounding and each.end is None]
            self._is_suspended = bool(spoilt)
            for each in spoilt:
                each.forget_rounding()
        if self._is_suspended or not self._has_met_plateau:
            return 0
        if len(self._noted) >= _BLOCK and len(iterations) > 1:
            in_step(equation, (each.end_cycle() for each in iterations if each.is_in_cycle))
        if self._noted and not any(each.is_in_cycle for each in iterations):
            self._take_in(equation)
        active = [each for each in iterations if each.end is None]
        starting = [each for each in active if not each.is_in_cycle]
        if not (self._count and starting):
            return 0
        combinations = self._fitted(equation, np.array([each.weighted_residual for each in starting]))
        return sum(in_step(equation, map(Iteration.start_from, starting, combinations))) / len(active)

    def _take_in(self, equation: Equation) -> None:
        if not len(self._images):
            self._directions = np.empty((self._capacity, equation.matrix.local_size), complex)
            self._images = np.empty(self._directions.shape, np.complex64)
        while self._noted:
            self._append(equation, np.array(self._noted[:_BLOCK]))
            del self._noted[:_BLOCK]

    def _append(self, equation: Equation, directions: np.ndarray) -> None:
        """This is Gram-Schmidt for a block, which is then made orthonormal by the eigenvectors of its Gram matrix."""
        count = self._count
        images, norms = _normalised(equation, _weighted_images(equation, list(directions)))
        removed = np.zeros((len(images), count), complex)
        for _ in range(2 if count else 0):
            components = self._components(equation, images)
            images -= components @ self._images[:count]
            removed += components
            if np.linalg.norm(components, axis=1).max() < math.sqrt(1 - _CANCELLED**2):
                break
        directions -= (norms * removed) @ self._directions[:count]

        values, vectors = np.linalg.eigh(equation.matrix.ranks.total(images.conj() @ images.T).astype(complex))
        is_new = values > _NEW**2
        mixing = (vectors[:, is_new] / np.sqrt(values[is_new])).T
        self._count += len(mixing)
        np.matmul(mixing / norms.T, directions, out=self._directions[count : self._count])
        np.matmul(mixing.astype(np.complex64), images, out=self._images[count : self._count])

    def _components(self, equation: Equation, rows: np.ndarray) -> np.ndarray:
        return equation.matrix.ranks.total(rows.conj() @ self._images[: self._count].T).conj()

    def _fitted(self, equation: Equation, residuals: np.ndarray) -> np.ndarray:
        """Turn weighted residuals, in place, into the combinations whose images are nearest to them."""
        units, norms = _normalised(equation, residuals)
        return np.matmul(norms * self._components(equation, units), self._directions[: self._count], out=residuals)

    def improve(self, equation: Equation, fs: Block, ys: Block) -> None:
        """Add to each correction ``y`` the combination that leaves the least of ``f - A y``."""
        if self._is_suspended or not self._count:
            return
        residuals = _weighted_images(equation, ys)
        for f, residual in zip(fs, residuals, strict=True):
            np.subtract(f if equation.weights is None else equation.weights * f, residual, out=residual)
        for y, combination in zip(ys, self._fitted(equation, residuals), strict=True):
            y += combination
