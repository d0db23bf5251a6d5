"""A model on the grid that one frequency needs, with its sources and receivers.

The equation is ``-rho div(grad(u) / rho) - k**2 u = delta(x - source)``. Positions are in metres from the model's
first sample, depth first.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ...runtime import Mat, Vec, as_scalars
from .grids import Choices, choose_grid
from .helmholtz import Problem
from .medium import Model, averaging, contract, windowed_sinc
from .stretched import STENCIL_REACH, StretchedProblem

_GAP = 2  # Points between the model and a PML, which the interpolation of a source on the edge reaches into.


def _smooth_length(length: int) -> int:
    """Return the next length with no prime factor above 11, on which an FFT is fast."""
    while pow(2 * 3 * 5 * 7 * 11, 64, length):
        length += 1
    return length


class Survey:
    """The grid for one frequency, with the absorbing layer outside the model.

    A free surface is ``u = 0`` at depth 0. Finite differences end there; the periodic Fourier grid also holds the
    model's mirror image, and each source's negative.
    """

    def __init__(self, model: Model, frequency: float, choices: Choices) -> None:
        self.model, self._method, self._free_surface = model, choices.method, choices.free_surface
        self._slowest, self.grid = float(model.speed.min()), choose_grid(model, frequency, choices)
        self.wavelength, self.step = self._slowest / frequency, self.grid.step
        # The paper's grids have no room above the waves' own band, to filter the medium or a source in.
        self._filtered = self._method == "pml" or (self._method == "spectral" and self.grid.ppw > 3.4)
        self._firsts, shape, widths = [], [], []
        fourier, gap = self._method == "spectral", _GAP * (self._method == "pml")
        for axis, (length, (low, high)) in enumerate(zip(model.lengths, self.grid.widths, strict=True)):
            last = math.ceil(length / self.step - 1e-9) + high + gap
            surface = self._free_surface and axis == 0
            first = -low - gap if not surface else -last if fourier else 1
            count = _smooth_length(last - first + 1) if fourier and last < 10**6 else last - first + 1
            self._firsts.append(-(count // 2) if surface and fourier else first)
            shape.append(count)
            widths.append((low if not surface else high * fourier, high))
        self.problem: Problem | StretchedProblem = Problem(
            self._method, tuple(shape), self.grid.ppw, self._mass, widths, self.grid.loss
        )
        if self._method == "pml":
            density = None if model.density is None else self._density
            self.problem = StretchedProblem(
                tuple(shape), self.grid.ppw, self._mass, density, widths, self._free_surface
            )

    def _positions(self, axis: int) -> np.ndarray:
        return self.step * (self._firsts[axis] + np.arange(self.problem.shape[axis]))

    def _averaging(self, axes: Sequence[np.ndarray], kernel: str) -> list[np.ndarray]:
        """Return, for each axis, the matrix from the model's samples to these positions."""
        model = self.model
        return [
            averaging(
                positions,
                self.step,
                model.speed.shape[axis],
                model.spacing[axis],
                self._free_surface and axis == 0,
                kernel,
            )
            for axis, positions in enumerate(axes)
        ]

    def _slab(self, rows: slice) -> list[np.ndarray]:
        return [self._positions(axis)[rows if axis == 0 else slice(None)] for axis in range(len(self._firsts))]

    def _mass(self, rows: slice) -> np.ndarray:
        first, *others = self._averaging(self._slab(rows), "sinc" if self._filtered else "tent")
        used = np.flatnonzero(first.any(axis=0))
        values = self.model.slowness(self._slowest, used)
        return contract(
            values if self.model.density is None else values / self.model.density[used], [first[:, used], *others]
        )

    def _density(self, rows: slice, axis: int) -> np.ndarray:
        """Along a step the layers are in series, and their densities add. Across it they are in parallel."""
        assert self.model.density is not None
        axes = self._slab(rows)
        axes[axis] = axes[axis][0] + self.step * (np.arange(-STENCIL_REACH, len(axes[axis]) + STENCIL_REACH - 1) + 0.5)
        matrices, density = self._averaging(axes, "box"), self.model.density
        used = np.flatnonzero(matrices[0].any(axis=0))
        matrices[0] = matrices[0][:, used]
        series = np.moveaxis(np.tensordot(matrices[axis], density[used], (1, axis)), 0, axis)
        matrices[axis] = np.eye(series.shape[axis])
        return 1 / contract(1 / series, matrices)

    def _weights(self, axis: int, points: np.ndarray) -> np.ndarray:
        """Return the matrix that interpolates the field at points of an axis."""

        def kernel(targets: np.ndarray) -> np.ndarray:
            x, count = (targets - self._positions(axis)[0]) / self.step, self.problem.shape[axis]
            if self._method != "spectral":
                return windowed_sinc(x[:, None] - np.arange(count))
            # Wavenumbers beyond those of any wave are faded out, or they would ring along the grid's lines.
            cycles, kept = np.fft.rfftfreq(count), min(1 / self.grid.ppw, 0.49)
            fade = np.clip((cycles - kept) / (0.5 - kept), 0, 1) * self._filtered
            spectrum = (1 - fade**2) * np.exp(-2j * np.pi * np.outer(x, cycles))
            return np.fft.irfft(spectrum, count)

        if self._free_surface and axis == 0:
            return (kernel(points) - kernel(-points)) / (2 if self._method == "spectral" else 1)
        return kernel(points)

    def _at(self, rows: slice, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        first, *others = (self._weights(axis, np.asarray(points, float)) for axis, points in enumerate(axes))
        return [first[:, rows], *others]

    def source(self, mat: Mat, position: np.ndarray) -> Vec:
        """Return the right-hand side of a unit point source."""
        weights = [matrix[0] for matrix in self._at(self.problem.rows(mat.getComm()), list(position[:, None]))]
        strength = 2.0 if self._free_surface and self._method == "spectral" else 1.0
        if (density := self.model.density) is not None:
            axes = zip(position[:, None], density.shape, self.model.spacing, strict=True)
            strength /= contract(
                density, [averaging(at, 0, count, spacing, False, "tent") for at, count, spacing in axes]
            ).item()
        b, volume = mat.createVecLeft(), self.step ** len(weights) * (2 * np.pi / self.wavelength) ** 2
        b.setArray(as_scalars(reduce(np.multiply.outer, weights).ravel() * (strength / volume)))
        return b

    def sample(self, x: Vec, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return this rank's share of the field on a tensor grid of positions. The shares add up to the field."""
        rows = self.problem.rows(x.getComm())
        field = x.array_r.view(complex).reshape(rows.stop - rows.start, *self.problem.shape[1:])
        return contract(field, self._at(rows, axes))
