"""The paper's inner solve in single precision: GMRES with ILU(0) or the inverse Laplacian, on FCI's own kernels."""

from typing import Protocol

import numpy as np

from ...linalg.collectives import Collectives
from ...linalg.execution import Execution
from ...linalg.ilu import IncompleteFactors
from ...linalg.matrix import Matrix, SpectralShell
from ...linalg.simd import FLOOR
from ...linalg.sliced import SlicedMatrix
from ...linalg.sliced_kernels import SLICE, complex_product
from ...spectrum.operator import Operator

_SINGLE = Execution(single=True)


class InnerSystem(Protocol):
    """A matrix and its preconditioner, on fields of some ``length``. The own rows are at ``places``, before ``end``."""

    length: int
    end: int
    places: np.ndarray | slice

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None: ...

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None: ...


class SparseSystem:
    """An operator with entries, and ILU(0) of each rank's block of a Laplacian."""

    def __init__(self, operator: Operator, laplacian: Matrix) -> None:
        self._counted = operator.matrix
        self._matrix = matrix = SlicedMatrix(operator.matrix, operator.left, _SINGLE.real, reorder=False)
        self.length = matrix.length
        self.end = matrix.padded
        self.places: np.ndarray | slice = matrix.places
        self._diagonal = matrix.spread(matrix.diagonal, np.complex64).view(np.float32)
        unit = np.full(1, 1 / operator.ranks.max(np.abs(laplacian.diagonal())), complex)
        self._factors = IncompleteFactors(laplacian, unit, 0j, 0j, _SINGLE, matrix.places)
        self._sums = np.zeros(2 * SLICE)

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        self._counted.count(1)
        self._matrix.halo.exchange(x[None])
        parts = x.view(np.float32), y.view(np.float32)
        complex_product(self._matrix.entries, self._diagonal, FLOOR[_SINGLE.real], *parts, self._diagonal, self._sums)

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        self._factors.solve(x.view(np.float32), y.view(np.float32))


class FourierSystem:
    """A Fourier operator, and the regularised inverse of its Laplacian."""

    def __init__(self, operator: Operator, shell: SpectralShell) -> None:
        self._matrix = operator.matrix
        self._shell = shell
        self._factor = complex(operator.left[0])
        self.length = self.end = operator.matrix.local_size
        self.places: np.ndarray | slice = slice(None)

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        self._matrix.mult(x, y)
        y *= self._factor

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        self._shell.invert_laplacian(x, y)


class InnerGMRES:
    """One cycle, of up to some ``steps``. It is preconditioned on the right, and uses classical Gram-Schmidt."""

    def __init__(self, ranks: Collectives, system: InnerSystem, reduction: float, steps: int) -> None:
        self._ranks = ranks
        self._system = system
        self._reduction = reduction
        self._steps = steps
        self._work, *self._fields = rows = np.zeros((steps + 2, system.length), np.complex64)
        self._basis = rows[1:, : system.end]

    def _load(self, x: np.ndarray) -> float:
        """Make a vector the first of the basis, and return its norm."""
        size = self._ranks.norm(x)
        self._basis[0, self._system.places] = x * (1 / (size or 1))
        return size

    def times(self, x: np.ndarray) -> np.ndarray:
        size = self._load(x)
        self._system.multiply(self._fields[0], self._work)
        return np.multiply(self._work[self._system.places], size, dtype=complex)

    def solve(self, f: np.ndarray) -> int:
        """Solve in place, and return the steps."""
        system, fields, basis = self._system, self._fields, self._basis
        size = self._load(f)
        if not 0 < size < np.inf:
            return 0
        hessenberg = np.zeros((self._steps + 1, self._steps), complex)
        for steps in range(1, self._steps + 1):
            system.precondition(fields[steps - 1], self._work)
            system.multiply(self._work, fields[steps])
            known, new = basis[:steps], basis[steps]
            components = self._ranks.total(known @ new.conj()).conj()
            new -= components @ known
            norm = abs(self._ranks.dot(new, new)) ** 0.5
            hessenberg[: steps + 1, steps - 1] = *components, norm

            first = np.eye(steps + 1)[0]
            weights = np.linalg.lstsq(hessenberg[: steps + 1, :steps], first, rcond=None)[0]
            if not norm or np.linalg.norm(first - hessenberg[: steps + 1, :steps] @ weights) <= self._reduction:
                break
            new *= 1 / norm
        basis[steps] = weights.astype(np.complex64) @ basis[:steps]
        system.precondition(fields[steps], self._work)
        np.multiply(self._work[system.places], size, out=f, dtype=complex)
        return steps
