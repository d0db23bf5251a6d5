"""The paper's two discretisations of ``S - M - iD``, on a box of grid points in C order.

Lengths are in units of ``1 / k`` at the lowest speed, so that ``M = (c_min / c)**2`` is at most 1. The time
convention is ``exp(-i omega t)``: outgoing waves go as ``exp(+ikr)``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...linalg.fft import slab
from ...linalg.fourier import create_fourier_matrix
from ...runtime import SPAN, Comm, Mat, Vec
from .assembly import assemble
from .models import eight_boxes

POINTS_PER_WAVELENGTH = {"spectral": 2.25, "fd": 9.0}
SPONGE_WIDTH = {"spectral": 10, "fd": 20}


def sponge(length: int, widths: tuple[int, int], ppw: float, loss: float | None = None) -> np.ndarray:
    """Return the damping along one axis, with layers of these widths at its ends.

    Crossing one of the paper's costs a wave a factor 100. One with a given ``loss`` instead starts so gently that
    it spares the waves that run along it, but it needs more points.
    """
    damping = np.zeros(length)
    for width, end in zip(widths, (damping, damping[::-1]), strict=True):
        if width:
            inward = np.arange(1, width + 1) / (width + 1)
            profile = 1 + np.cos(np.pi * inward) if loss is None else (1 - inward) ** 6
            end[:width] = profile * (ppw * np.log(loss or 100) / np.pi / profile.sum())
    return damping


@dataclass(frozen=True)
class Problem:
    """A discretisation, ``spectral`` or ``fd``, of a medium on a grid.

    Attributes
    ----------
    slowness
        Returns ``M`` for a slice of the first axis.
    widths, loss
        For each axis, the points of sponge at its two ends, and what kind it is; see `sponge`.
    """

    method: str
    shape: tuple[int, ...]
    ppw: float
    slowness: Callable[[slice], np.ndarray]
    widths: Sequence[tuple[int, int]]
    loss: float | None = None

    @classmethod
    def paper(cls, method: str, shape: Sequence[int], ppw: float | None = None, width: int | None = None) -> "Problem":
        """Return the paper's test problem. On a small grid the sponge is thinner, to leave half of each axis free."""
        widths = [(min(SPONGE_WIDTH[method], length // 4) if width is None else width,) * 2 for length in shape]
        ppw = ppw or POINTS_PER_WAVELENGTH[method]
        return cls(method, tuple(shape), ppw, lambda rows: eight_boxes(shape, rows), widths)

    @property
    def kh(self) -> float:
        return 2 * np.pi / self.ppw

    @property
    def entries_per_row(self) -> int:
        return 2 * len(self.shape) + 1 if self.method == "fd" else 0

    def rows(self, comm: Comm) -> slice:
        """Return the slab of the first axis that this rank owns."""
        return slab(self.shape[0], comm.getSize(), comm.getRank())

    def potential(self, rows: slice) -> np.ndarray:
        """Return ``M + iD`` on a slab."""
        axes = [sponge(*axis, self.ppw, self.loss) for axis in zip(self.shape, self.widths, strict=True)]
        first, *others = np.ix_(axes[0][rows], *axes[1:])
        for other in others:
            first = np.maximum(first, other)
        return self.slowness(rows) + 1j * first

    def matrix(self, comm: Comm) -> Mat:
        if self.method == "spectral":
            symbols = [(self.ppw * np.fft.fftfreq(length)) ** 2 for length in self.shape]
            return create_fourier_matrix(symbols, self.potential, comm)
        return self._stencil(comm, self.potential)

    def laplacian(self, comm: Comm) -> Mat:
        """Return the finite-difference ``S`` alone."""
        return self._stencil(comm, lambda rows: np.zeros((1,) * len(self.shape)))

    def _stencil(self, comm: Comm, potential: Callable[[slice], np.ndarray]) -> Mat:
        """Assemble the five- or seven-point matrix, zero just outside the grid."""
        dimension, unit = len(self.shape), 1 / self.kh**2
        couplings, moves = np.full((dimension, 2), -unit), np.array([-1, 1])
        return assemble(self.shape, 1, lambda rows: (2 * dimension * unit - potential(rows), couplings, moves), comm)

    def centre_source(self, mat: Mat) -> Vec:
        """Return a unit point source in the middle of the grid."""
        b = mat.createVecLeft()
        b.set(0)
        if mat.getComm().getRank() == 0:
            b.setValue(SPAN * int(np.ravel_multi_index([length // 2 for length in self.shape], self.shape)), 1)
        b.assemble()
        return b
