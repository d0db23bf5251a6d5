"""Estimates of the ends of a spectrum, by SLEPc."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engines.shifted import create_shell
from ..errors import FCIError
from ..kernels.sliced import real_product
from ..linalg.basis import arnoldi
from ..numerics.rectangle import Rectangle
from ..options_table import names_under
from ..runtime import IS_REAL, Mat, PETSc, Vec, as_scalars, event, import_slepc
from .operator import Operator

_LANCZOS_FROM = 20_000  # Unknowns.

Product = Callable[[np.ndarray], np.ndarray]


class _Shell:
    def __init__(self, product: Product, scale: float) -> None:
        self._product, self._scale = product, scale

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        y.setArray(as_scalars(self._product(x.array_r.view(complex)) / self._scale))


@dataclass
class Estimator:
    """One EPS, which reads its options under ``prefix``. ``remedy`` names the option that makes it unnecessary."""

    prefix: str
    remedy: str
    basis: int
    summary: str = ""

    @property
    def requested(self) -> bool:
        """Whether the user has set any of its options."""
        return bool(names_under(self.prefix))

    def ritz_values(self, operator: Operator, product: Product, hermitian: bool, start: np.ndarray) -> np.ndarray:
        """Return approximate eigenvalues that include the outermost ones.

        On part of the world SLEPc is used only if it is asked for or loaded: to load it there is collective work
        that the other ranks never do. A real SLEPc would see each eigenvalue with its conjugate, and is used only if
        asked for. The first cycle of its default method is plain Arnoldi, which stands in.
        """
        ranks = operator.ranks
        with event("FCIBounds"):
            at_hand = ranks.size == PETSc.COMM_WORLD.getSize() or ranks.all("slepc4py.SLEPc" in sys.modules)
            if self.requested or (at_hand and not IS_REAL):
                return self._by_slepc(operator, product, hermitian, start)
            *_, hessenberg = arnoldi(ranks, product, start, min(self.basis, operator.matrix.size))
        self.summary = f"Arnoldi, {len(hessenberg) - 1} vectors"
        return np.linalg.eigvals(hessenberg[:-1])

    def _by_slepc(self, operator: Operator, product: Product, hermitian: bool, start: np.ndarray) -> np.ndarray:
        """The ends of a dense spectrum are located long before any eigenvector is, so the tolerance is loose, one
        cycle of Krylov-Schur usually meets it, and the values come from the monitor, which sees them all."""
        ranks, slepc = operator.ranks, import_slepc()
        probe = operator.matrix.noise(3)
        scale = float(np.sqrt(ranks.sum(np.abs(product(probe)) ** 2) / ranks.sum(probe**2)))
        if scale == 0:
            return np.zeros(1, complex)
        found: list[complex] = []

        def monitor(eps: Any, its: int, converged: int, values: list[complex], errors: list[float]) -> None:
            found.extend(values)

        shell = create_shell(operator.matrix, _Shell(product, scale))
        eps, first = slepc.EPS().create(ranks.comm), shell.createVecRight()
        try:
            first.setArray(as_scalars(start))
            eps.setOptionsPrefix(self.prefix)
            eps.setOperators(shell)
            eps.setProblemType(slepc.EPS.ProblemType.HEP if hermitian else slepc.EPS.ProblemType.NHEP)
            eps.setWhichEigenpairs(slepc.EPS.Which.LARGEST_MAGNITUDE)
            eps.setDimensions(1, min(self.basis, operator.matrix.size))
            eps.setConvergenceTest(slepc.EPS.Conv.REL)
            eps.setTolerances(0.15, 30)
            eps.setInitialSpace([first])
            eps.setMonitor(monitor)
            eps.setFromOptions()
            eps.solve()
            its = eps.getIterationNumber()
            if eps.getConvergedReason() <= 0:
                raise FCIError(
                    f"the SLEPc estimate under -{self.prefix} did not converge in {its} iterations: "
                    f"raise -{self.prefix}eps_max_it or -{self.prefix}eps_tol, or give {self.remedy}"
                )
            found.extend(eps.getEigenvalue(k) for k in range(eps.getConverged()))
            self.summary = f"EPS ({self.prefix}) {eps.getType()}, {eps.getDimensions()[1]} vectors, {its} cycles"
            return scale * np.array(found, complex)
        finally:
            for thing in (eps, first, shell):
                thing.destroy()

    def interval(self, operator: Operator, part: str, free: np.ndarray | bool = True) -> tuple[float, float]:
        """Return the range of the real or imaginary part's eigenvalues, without a margin.

        The lowest mode of a Helmholtz operator is smooth, so the search starts near ones on the ``free`` rows.
        """
        signs = (operator.left.real > 0, operator.left.real < 0)
        hermitian = any(operator.ranks.all(sign | ~np.asarray(free)) for sign in signs) and operator.symmetric
        plain = hermitian and part == "real" and operator.matrix.entries and not self.requested
        root = np.sqrt(np.abs(operator.left)) if hermitian else np.ones(1)  # The similarity that restores symmetry.
        start = free * ((part == "real") + 0.2 * operator.matrix.noise(4)) / root
        if plain and operator.matrix.size >= _LANCZOS_FROM:
            return self._by_lanczos(operator, root * start)
        values = self.ritz_values(operator, lambda x: operator.part_times(part, root * x) / root, hermitian, start)
        return float(values.real.min()), float(values.real.max())

    def _by_lanczos(self, operator: Operator, start: np.ndarray) -> tuple[float, float]:
        """SLEPc's complex, reorthogonalised basis would cost a fifth of the solve. Three real vectors find the ends."""
        ranks, steps, dtype = operator.ranks, self.basis + 6, np.dtype(np.float32)
        matrix = operator.spare[dtype] = operator.sliced(dtype)
        weights, diagonal = matrix.spread(1 / np.abs(operator.left), float), matrix.spread(matrix.diagonal.real)
        field, image, (alphas, betas) = (
            np.zeros(matrix.length, dtype),
            np.zeros(matrix.padded, dtype),
            np.zeros((2, steps)),
        )
        x, before = matrix.spread(start, float), 0.0
        with event("FCIBounds"):
            for k in range(steps):
                betas[k] = np.sqrt(ranks.sum(x @ (weights * x))) or 1
                x /= betas[k]
                field[: matrix.padded] = x * (scale := 1 / (ranks.max(np.abs(x)) or 1))
                matrix.halo.exchange(field[None])
                real_product(matrix.entries, diagonal, field, image)
                y = image.astype(float) / scale - betas[k] * before
                alphas[k] = ranks.sum(x @ (weights * y))
                x, before = y - alphas[k] * x, x
        operator.matrix.count(steps, 2)
        values, self.summary = np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[1:], -1)), f"Lanczos, {steps} steps"
        return float(values[0]), float(values[-1])

    def widened(self, low: float, high: float, caution: float = 1) -> tuple[float, float]:
        """Add a safety margin. Ritz values lie inside the spectrum, by about its width over the squared basis size."""
        unseen = caution * (high - low) / self.basis**2
        return low - 0.03 * caution * abs(low) - unseen, high + 0.02 * caution * abs(high) + 4 * unseen


def estimate_rectangle(operator: Operator, prefix: str) -> Rectangle:
    """Return a rectangle around the spectrum of any operator. Its margin never reaches the origin."""
    real, imag = (Estimator(f"{prefix}poly_{name}_", f"-{prefix}ksp_poly_rectangle", 30) for name in ("re", "im"))
    if operator.symmetric:
        ranges = [real.interval(operator, "real"), imag.interval(operator, "imag")]
    elif operator.matrix.entries:

        def hermitian_part(estimator: Estimator, turn: complex) -> tuple[float, float]:
            def product(x: np.ndarray) -> np.ndarray:
                return (turn * operator.times(x) + np.conj(turn * operator.matrix.times(x.conj(), True))) / 2

            values = estimator.ritz_values(operator, product, True, operator.matrix.noise(4)).real
            return float(values.min()), float(values.max())

        ranges = [hermitian_part(real, 1), hermitian_part(imag, -1j)]
    else:
        hull = Rectangle.around(real.ritz_values(operator, operator.times, False, operator.matrix.noise(4)))
        spare = 0.05 * (hull.width + hull.height)
        ranges = [(hull.re_min, hull.re_max), (hull.im_min, hull.im_max)]
        return Rectangle(*(end for low, high in ranges for end in _short_of_zero(low, high, spare, spare)))
    ends: list[float] = []
    for low, high in ranges:
        wide = real.widened(low, high)
        ends += _short_of_zero(low, high, low - wide[0], wide[1] - high)
    return Rectangle(*ends)


def _short_of_zero(low: float, high: float, below: float, above: float) -> tuple[float, float]:
    return low - (min(below, low / 4) if low > 0 else below), high + (min(above, -high / 4) if high < 0 else above)
