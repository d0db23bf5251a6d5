"""Gram-Schmidt on distributed arrays, and the two things built on it: Arnoldi, and pairs of a linear map."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..kernels.vectors import accumulate, dots, store_rounded
from .collectives import Collectives


class Basis:
    """Up to ``capacity`` orthonormal vectors, stored in single or double precision. Memory is taken as they come."""

    def __init__(self, ranks: Collectives, length: int, capacity: int, single: bool = False) -> None:
        self._ranks, self.count = ranks, 0
        self.vectors = np.empty((capacity, 2 * length), np.float32 if single else np.float64)

    def remove_from(self, x: np.ndarray, first: int = 0) -> tuple[np.ndarray, float]:
        """Make ``x`` orthogonal to the vectors from ``first`` on. Return its components, and the norm that is left."""
        vectors, components, norm = self.vectors[first:], np.zeros(self.count - first, complex), 0.0
        for _ in range(2):  # Once more after cancellation.
            found = np.zeros(len(components) + 1, complex)
            dots(vectors, x.view(float), found)
            found = self._ranks.total(found)
            components += found[:-1]
            norm = math.sqrt(self._ranks.total(np.array([accumulate(vectors, -found[:-1], x.view(float))]))[0])
            if not norm**2 < 1e-3 * found[-1].real:
                break
        return components, norm

    def append(self, x: np.ndarray, norm: float) -> None:
        """Add what `remove_from` has left, and normalise it in place."""
        store_rounded(x.view(float), 1 / norm, self.vectors[self.count])
        self.count += 1


class Pairs:
    """A linear map, known on the span of some inputs, whose orthonormal basis is `inputs`."""

    def __init__(self, ranks: Collectives, length: int, capacity: int, single: bool = False) -> None:
        self._ranks, self.inputs = ranks, Basis(ranks, length, capacity, single)
        self._outputs = np.empty_like(self.inputs.vectors)
        self._triangle = np.zeros((capacity, capacity), complex)

    def __len__(self) -> int:
        return self.inputs.count

    @property
    def full(self) -> bool:
        return len(self) == len(self._outputs)

    def clear(self) -> None:
        self.inputs.count = 0

    def add(self, output: np.ndarray, input_of: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Round ``output`` in place to what can be stored, and pair it with ``input_of(output)``.

        The input is left as the new basis vector. Return False if it brings nothing new.
        """
        count, top = len(self), self._ranks.largest(output)
        if not 0 < top < math.inf:
            return False
        store_rounded(output.view(float), math.ldexp(1, min(1000, -math.frexp(top)[1])), self._outputs[count])
        vector = input_of(output)
        components, norm = self.inputs.remove_from(vector)
        if not 50 * np.finfo(self._outputs.dtype.char).eps * np.linalg.norm(components) < norm < math.inf:
            return False
        self._triangle[: count + 1, count] = *components, norm
        self.inputs.append(vector, norm)
        return True

    def add_known(self, vector: np.ndarray, output: np.ndarray) -> None:
        """Pair an input with its output, and change neither."""
        if top := self._ranks.largest(output):
            self.add(output.copy(), lambda scaled: vector * (self._ranks.largest(scaled) / top))

    def add_output(self, components: np.ndarray, y: np.ndarray) -> None:
        """Add to ``y`` the output for the input with these components."""
        if count := len(components):
            accumulate(self._outputs, np.linalg.solve(self._triangle[:count, :count], components), y.view(float))


def arnoldi(
    ranks: Collectives, product: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int
) -> Iterator[np.ndarray]:
    """Yield the ``(k + 1) x k`` Hessenberg matrix after each step, until the space is invariant."""
    basis, vector = Basis(ranks, len(start), steps), np.array(start, complex)
    hessenberg, norm = np.zeros((steps + 1, steps), complex), ranks.norm(vector)
    for k in range(steps):
        basis.append(vector, norm)
        vector = np.ascontiguousarray(product(vector), complex)
        hessenberg[: k + 1, k], norm = basis.remove_from(vector)
        hessenberg[k + 1, k] = norm
        yield hessenberg[: k + 2, : k + 1]
        if not norm > 1e-13 * np.abs(hessenberg[:, k]).max():
            return
