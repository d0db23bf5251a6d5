"""The Born series on a Fourier operator."""

import math

import numpy as np

from ...linalg.execution import UNBOUNDED_GROWTH, Block, Execution, inverse_scale
from ...linalg.matrix import Matrix
from ...polynomials.inverses import PolynomialInverse
from ...polynomials.leapfrog_coefficients import MAX_STEPS
from ...polynomials.shifted import Shifted
from ...polynomials.tuning import Recipe
from ...runtime import event
from ...spectrum.rectangle import Rectangle
from . import kernels
from .kernels import born_update, cayley
from .matrix import FourierOperator

# The histogram of the potential, from which the background is chosen.
_SAMPLE = 2**18  # On a larger grid, only some of the points are counted.
_BINS = 48
_MARGIN = 1e-4  # Of the symbol's size. It gives the histogram of a constant potential a width.

# A step takes two FFTs of 5 n log2(n) operations. `Matrix.count` reckons with seven entries in a row.
_FLOPS_A_LEVEL = 10
_NOMINAL_ENTRIES = 7
# The steps of an application. As with leapfrog, the best number grows with the root of the domain's extent.
_STEPS_BY_ROOT = 3
_FEWEST_STEPS = 10  # However small the domain.
_FEWEST_DAMPED_STEPS = 3  # However soon the waves die out.
_FEWEST_PACED_STEPS = 5  # However little is still to be gained.


class BornSeries:
    """Steps of the series for ``unit (S - V) - z``. With the ``petsc`` kernel they run unfused, as the reference."""

    width = 1
    cost = 1.0

    def __init__(self, system: Shifted, side: int, execution: Execution) -> None:
        self._matrix = system.operator.matrix
        self._execution = execution
        fourier = self._matrix.spectral
        assert isinstance(fourier, FourierOperator)
        unit = float(system.operator.left[0].real)
        self._fft = fourier.fft
        self._symbols = [unit * symbol for symbol in fourier.symbols]

        stride = self._matrix.size // _SAMPLE * 2 + 1  # Odd, so that it does not keep to one line of an even grid.
        background = self._background(unit * fourier.potential.ravel()[::stride] + system.shift, side)
        self.centre = background.real
        self.radius = side * background.imag

        self._reflection = np.empty(fourier.potential.shape, execution.complex)  # relaxation R
        for chunk in self._fft.chunks(fourier.potential):
            scatterer = unit * fourier.potential[chunk] + (system.shift - self.centre - 1j * self.radius)
            self._reflection[chunk] = kernels.RELAXATION * (1 / (1 - scatterer * (0.5j / self.radius)) - 1)

        self._is_fused = execution.kernel != "petsc"
        library = self._fft.library
        self.name = f"{library} FFT, fused updates" if self._is_fused else f"{library} FFT and array calls"
        self.threads = execution.threads if self._is_fused else 1

    def _background(self, sample: np.ndarray, side: int) -> complex:
        """Return ``c + i |eta|`` for a sample of this rank's potential."""
        ranks = self._matrix.ranks
        margin = _MARGIN * max(np.abs(symbol).max() for symbol in self._symbols) or 1.0
        limits = (ranks.min(sample.real) - margin, ranks.max(sample.real) + margin)
        counts, edges = np.histogram(sample.real, _BINS, limits)
        counts = ranks.total(counts)
        damping = max(ranks.min(side * sample.imag), 0)
        return kernels.background((edges[1:] + edges[:-1]) / 2, counts, damping)

    def run(self, steps: int, block: Block) -> None:
        iterate = self._fused if self._is_fused else self._plain
        for f in block:
            scale = self._execution.range_scale(self._matrix.ranks, f)
            values = f.reshape(self._reflection.shape)
            chunks = self._fft.chunks(values)

            # The source is relaxation f / m.
            source = np.empty_like(self._reflection)
            for chunk in chunks:
                np.multiply(values[chunk] * scale, self._reflection[chunk] + kernels.RELAXATION, out=source[chunk])

            p, reflected = iterate(steps, source)

            # The solution is i (p + U p) / (2 eta).
            factor = 0.5j / self.radius * inverse_scale(scale)
            for chunk in chunks:
                np.multiply(p[chunk] + reflected[chunk], factor, out=values[chunk], dtype=complex)
            self._matrix.count(steps, _FLOPS_A_LEVEL * np.log2(self._matrix.size) / _NOMINAL_ENTRIES)

    def _plain(self, steps: int, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``p`` and ``U p``."""
        background = self.centre + 1j * self.radius

        def reflect(symbol: np.ndarray) -> np.ndarray:
            return -1 - 2j * self.radius / (symbol - background)

        p = source.copy()
        reflected = np.empty_like(source)
        for remaining in reversed(range(steps)):
            self._fft.convolve(p, self._symbols, reflect, reflected)
            if remaining:
                p = (1 - kernels.RELAXATION) * p + self._reflection * reflected + source
        return p, reflected

    def _fused(self, steps: int, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Finish one step and start the next on each piece while it is in cache: two trips through memory a step."""
        fft = self._fft
        threads = self._execution.threads
        real = self._execution.real.type
        first, others = (part.astype(real) for part in fft.split_symbol(self._symbols))
        first -= real(self.centre)
        eta = real(self.radius)
        normalisation = real(1 / self._matrix.size)

        def reflect(piece: np.ndarray, lines: slice) -> None:
            cayley(first, eta, normalisation, others[lines], piece.view(real))

        p = source.copy()
        work = source.copy()
        fft.across(work, True, threads)
        for remaining in reversed(range(steps)):
            fft.along(work, reflect, threads)
            for chunk in fft.chunks(work, threads):
                fft.across(work[chunk], False, threads)
                if remaining:
                    pieces = [field[chunk].reshape(-1).view(real) for field in (work, p, self._reflection, source)]
                    born_update(*pieces, real(1 - kernels.RELAXATION))
                    fft.across(work[chunk], True, threads)
        return p, work


class BornInverse(PolynomialInverse[BornSeries]):
    """Steps of the Born series."""

    def __init__(self, system: Shifted, execution: Execution, box: Rectangle, steps: int) -> None:
        self._side = box.side
        super().__init__("born", system, execution, steps)
        self.growth_bound = UNBOUNDED_GROWTH

    def _has_kernel(self, matrix: Matrix) -> bool:
        return True  # The series needs the symbol and the potential, and no entries.

    def _create(self) -> BornSeries:
        return BornSeries(self.system, self._side, self.execution)

    def apply(self, block: Block, sweeps: int = 1, length: float = 1) -> None:
        fewest = min(_FEWEST_PACED_STEPS, self.degree)
        steps = max(fewest, math.ceil(length * self.degree))
        with event("FCIPolynomial"):
            for batch in self._batches(block):
                self.engine.run(sweeps * steps, batch)

    def describe(self) -> str:
        return f"born, q = {self.degree}, c = {self.engine.centre:.4g}, eta = {self.engine.radius:.4g}"


def born_inverse(system: Shifted, box: Rectangle, recipe: Recipe, degree: int | None) -> BornInverse:
    """Without a degree, take enough steps for waves to cross part of the domain, or to die out if that is sooner."""
    steps = max(_FEWEST_STEPS, _STEPS_BY_ROOT * recipe.engines.extent**0.5)
    if box.gap > 0:
        dying = -math.log(recipe.reduction) * max(abs(box.re_min), box.height) / box.gap
        steps = min(steps, max(_FEWEST_DAMPED_STEPS, dying))
    return BornInverse(system, recipe.execution, box, degree or int(min(MAX_STEPS, steps)))
