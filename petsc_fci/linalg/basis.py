"""Gram-Schmidt on distributed arrays, and what is built on it: Arnoldi, pairs of a linear map, and a recycled span."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .collectives import Collectives
from .jit import LazyModule
from .vector_kernels import accumulate, dots, store_rounded

_blas = LazyModule("scipy.linalg.blas")

_CANCELLED = 1e-3  # A vector that keeps less of its squared norm is orthogonalised a second time.
_NOISE_ULPS = 50  # What is left of a vector is new only if it is well above the rounding of its components.
_INVARIANT = 1e-13  # The share of a product that rounding leaves outside an invariant space.
_LARGEST_EXPONENT = 1000  # Of a factor that must not overflow.

BlockMap = Callable[[np.ndarray, np.ndarray], None]  # It writes the image of each row of one array into the other.

_NEW = 1e-14  # The share of a vector that rounding may leave outside a span that holds it.
_SAME_IMAGE = 1e-10  # A map has changed if an image moves by more than this share. Other kernels round otherwise.
_SINGULAR = 1e-14  # Of the largest eigenvalue of the Gram matrix, once its diagonal is ones.
_KEPT_SHARE = 0.75  # Forgetting costs a pass over the basis for each vector that stays, so several go at once.
_RUN = 4096  # Entries of each vector that are recombined at a time, so that this needs no second basis.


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
        sums = self._ranks.total(dots(vectors, self.count - first, x.view(float)))
        if self._real:
            sums.imag = 0
        components = sums[:-1]
        left = accumulate(vectors, -components, x.view(float))
        return components, sums[-1].real, self._ranks.total(np.array([left]))[0]

    def truncate(self, count: int) -> None:
        self.count = count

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
        self.inputs.truncate(0)

    def begin_pair(self, output: np.ndarray) -> bool:
        """Round ``output`` in place to what can be stored. Return False if it is zero or not finite."""
        top = self._ranks.largest(output)
        if not 0 < top < math.inf:
            return False
        _, exponent = math.frexp(top)
        store_rounded(output.view(float), math.ldexp(1, min(_LARGEST_EXPONENT, -exponent)), self._outputs[len(self)])
        return True

    def end_pair(self, vector: np.ndarray) -> bool:
        """Take the input that goes with the rounded output, and leave it as the new basis vector.

        Return False if it brings nothing new.
        """
        count = len(self)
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


class Span:
    """An orthonormal basis of up to ``capacity`` vectors, with their images under the latest map."""

    def __init__(self, ranks: Collectives, length: int, capacity: int) -> None:
        self._capacity = capacity
        self._ranks = ranks
        self._basis = Basis(ranks, length, capacity)
        self._vectors = self._basis.vectors.view(complex)
        self._coordinates = np.zeros((capacity, capacity), complex)  # A column for each added vector.
        self._images = np.empty_like(self._vectors)
        self._gram = np.zeros((capacity, capacity), complex)  # Of the images, above the diagonal.
        self._mapped = 0  # The vectors whose images are known.

    def __len__(self) -> int:
        return self._basis.count

    def add(self, x: np.ndarray) -> None:
        """Take in a vector, in place of the oldest ones if there is no room."""
        size = self._ranks.norm(x)
        if not 0 < size < np.inf:
            return
        if len(self) == self._capacity:
            self._keep_latest(int(_KEPT_SHARE * self._capacity))
        count = len(self)
        rest = x / size
        components, norm = self._basis.remove_from(rest)
        if norm > _NEW:
            self._coordinates[:, count] = 0
            self._coordinates[: count + 1, count] = [*components, norm]
            self._basis.append(rest, norm)

    def _keep_latest(self, kept: int) -> None:
        count = len(self)
        rotation, triangle = np.linalg.qr(self._coordinates[:count, count - kept : count])
        for first in range(0, self._vectors.shape[1], _RUN):
            run = self._vectors[:count, first : first + _RUN]
            run[:kept] = rotation.T @ run
        self._coordinates[:] = 0
        self._coordinates[:kept, :kept] = triangle
        self._basis.truncate(kept)
        self._mapped = 0

    def map_by(self, product: BlockMap) -> int:
        """Bring the images up to date, and return how many that took. They stay if the first shows the same map."""
        if self._mapped and not self._has_same_image(product):
            self._mapped = 0
        first, count = self._mapped, len(self)
        images = self._images[:count]
        product(self._vectors[first:count], images[first:])
        if not first and images.size:
            columns = _blas.zherk(1.0, images.T, trans=2)
        else:
            columns = np.conj(images @ images[first:].conj().T)
        self._gram[:count, first:count] = self._ranks.total(np.ascontiguousarray(columns))
        self._mapped = count
        return count - first

    def _has_same_image(self, product: BlockMap) -> bool:
        image = np.empty_like(self._images[:1])
        product(self._vectors[:1], image)
        image -= self._images[:1]
        return self._ranks.norm(image[0]) <= _SAME_IMAGE * np.sqrt(self._gram[0, 0].real)

    def fit(self, b: np.ndarray) -> np.ndarray:
        """Return the vector whose image is nearest to ``b``.

        The normal equations square the condition of the images, so they are solved again for what they leave.
        """
        count = len(self)
        inverse = _pseudo_inverse(self._gram[:count, :count])
        images = self._images.view(float)
        residual = b.copy()
        first = inverse @ self._along_images(residual)
        accumulate(images, -first, residual.view(float))
        second = inverse @ self._along_images(residual)
        x = np.zeros_like(b)
        accumulate(self._basis.vectors, first + second, x.view(float))
        return x

    def _along_images(self, x: np.ndarray) -> np.ndarray:
        return self._ranks.total(dots(self._images.view(float), len(self), x.view(float)))[:-1]


def _pseudo_inverse(gram: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverse of a Gram matrix, given its upper triangle, or zero if the matrix is not finite."""
    if not np.isfinite(np.triu(gram)).all():
        return np.zeros_like(gram)
    norms = np.sqrt(gram.diagonal().real)
    norms[norms == 0] = 1
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms), UPLO="U")
    kept = values > _SINGULAR * values[-1]
    vectors = vectors[:, kept] / norms[:, None]
    return (vectors / values[kept]) @ vectors.conj().T
