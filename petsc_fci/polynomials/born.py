"""The Born series on a Fourier operator."""

import numpy as np

from ..kernels.pointwise import born_update
from ..numerics import born
from ..operators.shifted import Shifted
from .execution import Block, Execution


class BornSeries:
    """Steps of the series for ``unit (S - V) - z``. With the ``petsc`` kernel they run unfused, as the reference."""

    width = 1

    def __init__(self, system: Shifted, side: int, execution: Execution) -> None:
        self._operator, self._execution = system.operator, execution
        fourier, team = system.operator.matrix.fourier, system.operator.team
        assert fourier is not None
        self._fft = fourier.fft
        unit = float(system.operator.left[0].real)
        potential = unit * fourier.potential + system.shift
        parts = potential.real, potential.imag
        extremes = np.array([complex(*(end(part) for part in parts)) for end in (team.min, team.max)])
        self.centre = born.centre(extremes, team.sum(potential) / system.operator.matrix.size)
        potential -= self.centre
        spread = max(team.max(np.abs(potential)), 1e-3 * abs(self.centre))
        self.radius = side * spread / born.CONTRACTION
        potential -= 1j * self.radius
        self._scatterer = (potential / spread).astype(execution.complex, copy=False)
        green = spread / (unit * self._fft.symbol(fourier.symbols) - (self.centre + 1j * self.radius))
        self._green, self._spread = self._fft.multiplier(green, execution.complex), spread
        self._gain = execution.real.type(born.RELAXATION * spread / self.radius)
        self.name = "FFT and array calls" if execution.kernel == "petsc" else "FFT, fused updates"

    def run(self, steps: int, block: Block) -> None:
        for f in block:
            scale = self._execution.gauge(self._operator.team, f)
            source = np.empty_like(self._scatterer)
            np.multiply(f.reshape(source.shape), scale, out=source, casting="same_kind")
            iterate = (self._plain if self._execution.kernel == "petsc" else self._fused)(steps, source)
            np.multiply(iterate.ravel(), scale and 1 / scale / self._spread, out=f, dtype=complex)
            self._operator.matrix.count(steps, 10 * np.log2(self._operator.matrix.size) / 7)

    def _plain(self, steps: int, f: np.ndarray) -> np.ndarray:
        y, image = np.zeros_like(f), np.empty_like(f)
        for _ in range(steps):
            self._fft.convolve(self._scatterer * y + f, self._green, image)
            y += 1j * self._gain * self._scatterer * (image - y)
        return y

    def _fused(self, steps: int, f: np.ndarray) -> np.ndarray:
        """Finish one step and start the next on each piece while it is in cache: two trips through memory a step."""
        fft, threads = self._fft, self._execution.threads
        y, work = np.zeros_like(f), f.copy()
        fft.across(work, True, threads)
        for remaining in reversed(range(steps)):
            fft.along(work, self._green, threads)
            for chunk in fft.chunks(work, threads):
                fft.across(work[chunk], False, threads)
                self._update([field[chunk] for field in (work, y, self._scatterer, f)])
                if remaining:
                    fft.across(work[chunk], True, threads)
        return y

    def _update(self, pieces: list[np.ndarray]) -> None:
        pieces = [piece.reshape(-1).view(self._gain.dtype) for piece in pieces]
        whole = len(pieces[0]) // 16 * 16
        born_update(*(piece[:whole] for piece in pieces), self._gain, (0,) * 16)
        if whole < len(pieces[0]):
            born_update(*(piece[whole:] for piece in pieces), self._gain, (0, 0))
