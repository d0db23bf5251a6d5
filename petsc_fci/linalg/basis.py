"""Gram-Schmidt on distributed arrays, and the two things built on it: Arnoldi, and pairs of a linear map."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .collectives import Collectives
from .vector_kernels import accumulate, dots, store_rounded

_CANCELLED = 1e-3  # A vector that keeps less of its squared norm is orthogonalised a second time.
_NOISE_ULPS = 50  # What is left of a vector is new only if it is well above the rounding of its components.
_INVARIANT = 1e-13  # The share of a product that rounding leaves outside an invariant space.
_LARGEST_EXPONENT = 1000  # Of a factor that must not overflow.


class Basis:
    """Up to ``capacity`` orthonormal vectors, stored in single or double precision. Memory is taken as they come.

    A ``real`` basis takes a complex vector for a real one of twice the length, and so has real components.
    """

    def __init__(
        self, ranks: Collectives, length: int, capacity: int, single: bool = False, real: bool = False
    ) -> None:
        self._ranks = ranks
        self._real = real
        self.count = 0
        self.vectors = np.empty((capacity, 2 * length), np.float32 if single else np.float64)

    def remove_from(self, x: np.ndarray, first: int = 0) -> tuple[np.ndarray, float]:
        """Make ``x`` orthogonal to the vectors from ``first`` on. Return its components, and the norm that is left."""
        components, before, after = self._project(x, first)
        if after < _CANCELLED * before:
            more, _, after = self._project(x, first)
            components += more
        return components, math.sqrt(after)

    def _project(self, x: np.ndarray, first: int) -> tuple[np.ndarray, float, float]:
        """One pass of classical Gram-Schmidt. Return the components, and the squared norm before and after."""
        vectors = self.vectors[first:]
        sums = np.zeros(self.count - first + 1, complex)
        dots(vectors, x.view(float), sums)
        sums = self._ranks.total(sums)
        if self._real:
            sums.imag = 0
        components = sums[:-1]
        left = accumulate(vectors, -components, x.view(float))
        return components, sums[-1].real, self._ranks.total(np.array([left]))[0]

    def append(self, x: np.ndarray, norm: float) -> None:
        """Add what `remove_from` has left, and normalise it in place."""
        store_rounded(x.view(float), 1 / norm, self.vectors[self.count])
        self.count += 1


class Pairs:
    """A linear map, known on the span of some inputs, whose orthonormal basis is `inputs`."""

    def __init__(
        self, ranks: Collectives, length: int, capacity: int, single: bool = False, real: bool = False
    ) -> None:
        self._ranks = ranks
        self.inputs = Basis(ranks, length, capacity, single, real)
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
        count = len(self)
        top = self._ranks.largest(output)
        if not 0 < top < math.inf:
            return False
        _, exponent = math.frexp(top)
        store_rounded(output.view(float), math.ldexp(1, min(_LARGEST_EXPONENT, -exponent)), self._outputs[count])
        vector = input_of(output)
        components, norm = self.inputs.remove_from(vector)
        noise = _NOISE_ULPS * np.finfo(self._outputs.dtype.char).eps * np.linalg.norm(components)
        if not noise < norm < math.inf:
            return False
        self._triangle[:count, count] = components
        self._triangle[count, count] = norm
        self.inputs.append(vector, norm)
        return True

    def add_output(self, components: np.ndarray, y: np.ndarray) -> None:
        """Add to ``y`` the output for the input with these components."""
        count = len(components)
        accumulate(self._outputs, np.linalg.solve(self._triangle[:count, :count], components), y.view(float))


def arnoldi(
    ranks: Collectives, product: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int
) -> Iterator[np.ndarray]:
    """Yield the ``(k + 1) x k`` Hessenberg matrix after each step, until the space is invariant."""
    basis = Basis(ranks, len(start), steps)
    hessenberg = np.zeros((steps + 1, steps), complex)
    vector = np.array(start, complex)
    norm = ranks.norm(vector)
    for k in range(steps):
        basis.append(vector, norm)
        vector = np.ascontiguousarray(product(vector), complex)
        components, norm = basis.remove_from(vector)
        hessenberg[: k + 1, k] = components
        hessenberg[k + 1, k] = norm
        yield hessenberg[: k + 2, : k + 1]
        if not norm > _INVARIANT * np.abs(hessenberg[:, k]).max():
            return
