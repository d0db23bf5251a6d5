"""The judge of every solution: the KSP's own operator, as it is now, on the host's own vectors.

Nothing here knows what the set-up has learnt.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from ..linalg.collectives import Collectives
from ..linalg.creation import scratch_like
from ..linalg.host import create_vec, has_entries, is_aij
from ..linalg.layouts import Layout, Space
from ..linalg.matrix import ProductCounter
from ..runtime import IS_REAL, PC, Mat, NullSpace, Vec, event, has_operation
from ..solve.accuracy import Sensitivity
from ..solve.iteration import Equation, Projection

_MATOP_MULT_TRANSPOSE = 5
_ROUNDING = 1e-11  # Exact products agree to this share of their size, even in long sums.

VecProjection = Callable[[Vec], None]


def _remove_conjugate(null_space: NullSpace, vec: Vec) -> None:
    vec.conjugate()
    null_space.remove(vec)
    vec.conjugate()


def _can_transpose(mat: Mat) -> bool:
    if mat.getType() == "python":
        return hasattr(mat.getPythonContext(), "multTranspose")
    return has_operation(mat, _MATOP_MULT_TRANSPOSE)


class HostSystem:
    """``A x = b`` or its transpose, with the null spaces that the host has attached, for the length of one solve."""

    def __init__(self, pc: PC, transposed: bool, counter: ProductCounter) -> None:
        self.mat = mat = pc.getOperators()[0]
        self.transposed = transposed
        self._counter = counter
        self._ranks = Collectives(mat.getComm())
        self._multiplies_transposed = False
        if transposed:  # A shell that is symmetric need not have a transposed product.
            self._multiplies_transposed = has_entries(mat) or _can_transpose(mat) or not self._is_symmetric()
        of_solutions, of_residuals = mat.getNullSpace(), mat.getTransposeNullSpace()
        if transposed:
            of_solutions, of_residuals = of_residuals, of_solutions
        self._from_solution = self._projection(of_solutions, self._effect_on_image)
        self._from_residual = self._projection(of_residuals, self._share_of_image)

    @property
    def lacks_left_null_space(self) -> bool:
        """Whether the host knows that the matrix is singular, but has not said what its range is."""
        return self._from_solution is not None and self._from_residual is None

    @property
    def has_null_space(self) -> bool:
        return self._from_solution is not None or self._from_residual is not None

    def acts_like(self, mat: Mat) -> bool:
        """Return whether another Mat has the same products, as has the one that a shell only wraps."""
        if mat.handle == self.mat.handle:
            return True
        with self._probes(3) as (x, image, misfit):
            self._mult(x, image)
            (mat.multTranspose if self.transposed else mat.mult)(x, misfit)
            misfit.axpy(-1, image)
            return misfit.norm() <= _ROUNDING * image.norm()

    def _mult(self, x: Vec, y: Vec) -> None:
        self._counter.add()
        self._ranks.check()
        if self._multiplies_transposed:
            self.mat.multTranspose(x, y)
        else:
            self.mat.mult(x, y)

    @contextmanager
    def _probes(self, count: int) -> Iterator[list[Vec]]:
        """Lend vectors of repeatable noise."""
        generator = np.random.default_rng(self.mat.getComm().getRank())
        with ExitStack() as stack:
            vecs = [create_vec(self.mat) for _ in range(count)]
            for vec in vecs:
                stack.callback(vec.destroy)
                vec.setArray(generator.uniform(-1, 1, vec.getLocalSize()))
            yield vecs

    def _is_symmetric(self) -> bool:
        with self._probes(3) as (x, y, image):
            self._mult(x, image)
            forward = image.tDot(y)
            size = image.norm()
            self._mult(y, image)
            return abs(forward - image.tDot(x)) <= _ROUNDING * size

    def _projection(self, null_space: NullSpace, harm: Callable[[VecProjection], float]) -> VecProjection | None:
        """Return the removal of a null space, or of its conjugate if that is what does no ``harm``.

        PETSc keeps one pair of null spaces for the transpose and for the adjoint, whose vectors are conjugates.
        """
        if not null_space.handle:
            return None
        if IS_REAL or not null_space.getVecs():
            return null_space.remove
        return min(null_space.remove, partial(_remove_conjugate, null_space), key=harm)

    def _effect_on_image(self, projection: VecProjection) -> float:
        with self._probes(2) as (x, image):
            x.copy(image)
            projection(image)
            x.axpy(-1, image)
            self._mult(x, image)
            return image.norm()

    def _share_of_image(self, projection: VecProjection) -> float:
        with self._probes(2) as (x, image):
            self._mult(x, image)
            image.copy(x)
            projection(x)
            x.axpy(-1, image)
            return x.norm()

    @contextmanager
    def consistent(self, b: Vec) -> Iterator[Vec]:
        """Lend the part of a right-hand side that can be solved for."""
        if self._from_residual is None:
            yield b
            return
        part = b.copy()
        try:
            self._from_residual(part)
            yield part
        finally:
            part.destroy()

    def residual(self, b: Vec, x: Vec, residual: Vec) -> None:
        """Compute the true residual."""
        self._mult(x, residual)
        residual.aypx(-1, b)
        if self._from_residual is not None:
            self._from_residual(residual)

    def residual_norm(self, b: Vec, x: Vec) -> float:
        residual = scratch_like(b) if is_aij(self.mat) else b.duplicate()
        try:
            with event("FCIVerify"):
                self.residual(b, x, residual)
                return residual.norm()
        finally:
            residual.destroy()

    def is_inexact(self) -> bool:
        """Return whether there is evidence that the products have errors well above rounding."""
        if self.mat.getType() == "mffd":
            return True
        with self._probes(4) as (x, y, misfit, image):
            self._mult(x, misfit)
            self._mult(y, image)
            misfit.axpy(1, image)
            x.axpy(1, y)
            self._mult(x, image)
            misfit.axpy(-1, image)
            return misfit.norm() > _ROUNDING * image.norm()

    def magnification(self) -> float:
        """Return what the operator does to the length of a typical vector."""
        with self._probes(2) as (x, image):
            self._mult(x, image)
            return image.norm() / x.norm()

    @contextmanager
    def equation(self, layout: Layout, complex_linear: bool, sensitivity: Sensitivity) -> Iterator[Equation]:
        """Lend the same system on a layout's arrays."""
        matrix = layout.multiplier(self.mat, self._counter)
        try:
            yield Equation(
                matrix,
                self._multiplies_transposed,
                self._on_arrays(self._from_solution, layout, Space.of_solution(self.transposed)),
                self._on_arrays(self._from_residual, layout, Space.of_rhs(self.transposed)),
                complex_linear,
                sensitivity,
            )
        finally:
            matrix.destroy()

    def _on_arrays(self, projection: VecProjection | None, layout: Layout, space: Space) -> Projection | None:
        if projection is None:
            return None

        def project(values: np.ndarray) -> None:
            vec = create_vec(self.mat)
            layout.write([values], vec, space, self.transposed)
            projection(vec)
            values[:] = layout.read(vec, space, self.transposed)[0]
            vec.destroy()

        return project
