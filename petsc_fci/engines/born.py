"""The Born series on a Fourier operator."""

from functools import partial

import numpy as np

from ..kernels.pointwise import born_update, cayley
from ..numerics import born
from .execution import Block, Execution
from .shifted import Shifted


class BornSeries:
    """Steps of the series for ``unit (S - V) - z``. With the ``petsc`` kernel they run unfused, as the reference."""

    width, cost = 1, 1.0

    def __init__(self, system: Shifted, side: int, execution: Execution) -> None:
        self._matrix, self._execution = system.operator.matrix, execution
        fourier, ranks = self._matrix.fourier, self._matrix.ranks
        assert fourier is not None
        self._fft, unit = fourier.fft, float(system.operator.left[0].real)
        self._symbols = [unit * symbol for symbol in fourier.symbols]
        sample = unit * fourier.potential.ravel()[:: self._matrix.size // 2**18 * 2 + 1] + system.shift
        spare = 1e-4 * max(np.abs(symbol).max() for symbol in self._symbols) or 1.0
        counts, edges = np.histogram(sample.real, 48, (ranks.min(sample.real) - spare, ranks.max(sample.real) + spare))
        found = born.background(
            (edges[1:] + edges[:-1]) / 2, ranks.total(counts), max(ranks.min(side * sample.imag), 0)
        )
        self.centre, self.radius = found.real, side * found.imag
        self._reflection = np.empty(fourier.potential.shape, execution.complex)  # relaxation R
        for chunk in self._fft.chunks(fourier.potential):
            scatterer = unit * fourier.potential[chunk] + (system.shift - self.centre - 1j * self.radius)
            self._reflection[chunk] = born.RELAXATION * (1 / (1 - scatterer * (0.5j / self.radius)) - 1)
        self.name = f"{self._fft.library} FFT{' and array calls' if execution.kernel == 'petsc' else ', fused updates'}"

    def run(self, steps: int, block: Block) -> None:
        for f in block:
            scale, values = self._execution.gauge(self._matrix.ranks, f), f.reshape(self._reflection.shape)
            source, chunks = np.empty_like(self._reflection), self._fft.chunks(values)
            for chunk in chunks:
                np.multiply(
                    values[chunk] * scale,
                    self._reflection[chunk] + born.RELAXATION,
                    out=source[chunk],
                    casting="same_kind",
                )
            p, turned = (self._plain if self._execution.kernel == "petsc" else self._fused)(steps, source)
            for chunk in chunks:
                np.multiply(
                    p[chunk] + turned[chunk], scale and 0.5j / self.radius / scale, out=values[chunk], dtype=complex
                )
            self._matrix.count(steps, 10 * np.log2(self._matrix.size) / 7)

    def _plain(self, steps: int, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p, turned, background = source.copy(), np.empty_like(source), self.centre + 1j * self.radius
        for remaining in reversed(range(steps)):
            self._fft.convolve(p, self._symbols, lambda symbol: -1 - 2j * self.radius / (symbol - background), turned)
            if remaining:
                p = (1 - born.RELAXATION) * p + self._reflection * turned + source
        return p, turned

    def _fused(self, steps: int, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Finish one step and start the next on each piece while it is in cache: two trips through memory a step."""
        fft, threads, real = self._fft, self._execution.threads, self._execution.real.type
        first, others = (part.astype(real) for part in fft.split_symbol(self._symbols))
        turn = partial(cayley, first - real(self.centre), real(self.radius), real(1 / self._matrix.size))
        p, work = source.copy(), source.copy()
        fft.across(work, True, threads)
        for remaining in reversed(range(steps)):
            fft.along(work, lambda piece, lines: turn(others[lines], piece.view(real)), threads)
            for chunk in fft.chunks(work, threads):
                fft.across(work[chunk], False, threads)
                if remaining:
                    pieces = (field[chunk].reshape(-1).view(real) for field in (work, p, self._reflection, source))
                    born_update(*pieces, real(1 - born.RELAXATION))
                    fft.across(work[chunk], True, threads)
        return p, work
