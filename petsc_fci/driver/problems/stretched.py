"""The accurate discretisation: nine points along each axis, fitted to the band of wavenumbers, inside a PML.

Along an axis, ``-(1 / s) d/dx (1 / (rho s)) d/dx`` is a sum over the distances ``m`` of ``w[m] (u[i] - u[i + m])``,
each divided by ``s[i] sqrt(s[i] s[i + m])`` and by the mean density between the two points. That keeps the order
for a smooth stretching, and the flux across a step in the density. Lengths are in ``1 / k`` at the lowest speed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...linalg.fft import slab
from ...runtime import Comm, Mat
from .assembly import assemble

STENCIL_REACH = 4
MEAN_STRETCH = 1.5  # The imaginary part of s, averaged over a layer.


@lru_cache(maxsize=256)
def fitted_weights(ppw: float) -> tuple[np.ndarray, float]:
    """Return ``w`` for waves of at least so many points, and the largest relative error of their wavenumbers."""
    kh = min(2 * np.pi / ppw, 3.0) * np.cos(np.linspace(0, np.pi / 2, 60, endpoint=False))
    kh = kh * max(1, 0.3 / kh[0])  # On a narrower band the fit is ill-conditioned, and far better than needed.
    symbols = (2 * np.sin(np.outer(kh, np.arange(1, STENCIL_REACH + 1)) / 2) / kh[:, None]) ** 2
    weights = np.linalg.lstsq(symbols, np.ones(len(kh)), rcond=None)[0]
    return weights, float(np.abs(symbols @ weights - 1).max() / 2)


def _real_share(width: int, ppw: float) -> float:
    """Return the real part of ``s - 1`` over its imaginary part.

    It keeps the layer's stiffness positive, which halves the steps of a solve. But it shortens the waves too, so
    they must have lost seven nepers by the depth at which they are down to three points.
    """
    depth = (7 * ppw / (2 * np.pi * MEAN_STRETCH * width)) ** 0.25
    return float(np.clip((ppw / 3 - 1) / (4 * MEAN_STRETCH * depth**3), 0, 1.2))


def stretching(length: int, widths: tuple[int, int], ppw: float) -> np.ndarray:
    """Return ``s`` along an axis, from `STENCIL_REACH` points before its start to as many after its end."""
    index = np.arange(-STENCIL_REACH, length + STENCIL_REACH)
    values = np.ones(len(index), complex)
    for beyond, width in zip((widths[0] - index, index - length + 1 + widths[1]), widths, strict=True):
        if width:
            values += 4 * MEAN_STRETCH * (_real_share(width, ppw) + 1j) * np.clip(beyond / width, 0, 1.2) ** 3
    return values


@dataclass(frozen=True)
class StretchedProblem:
    """A medium on a grid, with a PML of so many points at the ends of each axis, and zero beyond.

    Attributes
    ----------
    mass
        Returns ``(k / k_max)**2 / rho`` for a slice of the first axis.
    density
        None, or returns for such a slice and an axis the mean of ``rho`` over each step along it, from `STENCIL_REACH`
        steps before the first point to as many after the last.
    free_surface
        Whether the field is odd about the plane before the first.
    """

    shape: tuple[int, ...]
    ppw: float
    mass: Callable[[slice], np.ndarray]
    density: Callable[[slice, int], np.ndarray] | None
    widths: Sequence[tuple[int, int]]
    free_surface: bool
    method = "pml"

    @property
    def entries_per_row(self) -> int:
        return 2 * STENCIL_REACH * len(self.shape) + 1

    def rows(self, comm: Comm) -> slice:
        """Return the slab of the first axis that this rank owns."""
        return slab(self.shape[0], comm.getSize(), comm.getRank())

    def matrix(self, comm: Comm) -> Mat:
        return assemble(self.shape, STENCIL_REACH, self._planes, comm, full=True)

    def _planes(self, rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        diagonal, weights = (
            -self.mass(rows).astype(complex),
            fitted_weights(self.ppw)[0] * (self.ppw / (2 * np.pi)) ** 2,
        )
        couplings = np.empty((len(self.shape), 2 * STENCIL_REACH, *diagonal.shape), complex)
        moves = np.array([*range(-STENCIL_REACH, 0), *range(1, STENCIL_REACH + 1)])
        for axis, (length, widths) in enumerate(zip(self.shape, self.widths, strict=True)):
            own = np.arange(length)[rows if axis == 0 else slice(None)]
            root, lines = np.sqrt(stretching(length, widths, self.ppw)), np.moveaxis(couplings[axis], 1 + axis, -1)
            steps = None if self.density is None else np.moveaxis(self.density(rows, axis), axis, -1)
            for line, move in zip(lines, moves, strict=True):
                line[:] = -weights[abs(move) - 1] / (root[own + STENCIL_REACH] ** 3 * root[own + STENCIL_REACH + move])
                if steps is not None:
                    starts = STENCIL_REACH + np.arange(min(move, 0), max(move, 0))
                    line /= np.mean([steps[..., start : start + len(own)] for start in starts], axis=0)
        diagonal -= couplings.sum(axis=(0, 1))
        for plane in range(rows.start, min(rows.stop, STENCIL_REACH)) if self.free_surface else ():
            at = couplings[0, :, plane - rows.start]
            for slot in np.flatnonzero(plane + moves < -1):  # The neighbour is the negative of its mirror image.
                image = -2 - 2 * plane - moves[slot]
                target = diagonal[plane - rows.start] if image == 0 else at[np.flatnonzero(moves == image)[0]]
                target -= at[slot]
        return diagonal, couplings, moves
