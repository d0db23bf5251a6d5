"""The paper's two discretisations of ``S - M - iD``, on a box of grid points in C order.

Lengths are in units of ``1 / k`` at the lowest speed, so that ``M = (c_min / c)**2`` is at most 1. The time
convention is ``exp(-i omega t)``: outgoing waves go as ``exp(+ikr)``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..operators.fft import slab
from ..operators.fourier import create_fourier_matrix
from ..runtime import IS_REAL, SPAN, Comm, Mat, PETSc, Vec
from .models import eight_boxes

POINTS_PER_WAVELENGTH = {"spectral": 2.25, "fd": 9.0}
SPONGE_WIDTH = {"spectral": 10, "fd": 20}


def sponge(length: int, widths: tuple[int, int], ppw: float) -> np.ndarray:
    """Return the damping along one axis, with layers of these widths at its ends. Crossing one costs a factor 100."""
    damping = np.zeros(length)
    for width, end in zip(widths, (damping, damping[::-1]), strict=True):
        if width:
            profile = 1 + np.cos(np.pi * np.arange(1, width + 1) / (width + 1))
            end[:width] = profile * (ppw * np.log(100) / np.pi / profile.sum())
    return damping


@dataclass(frozen=True)
class Problem:
    """A discretisation, ``spectral`` or ``fd``, of a medium on a grid.

    Attributes
    ----------
    slowness
        Returns ``M`` for a slice of the first axis.
    widths
        For each axis, the points of sponge at its two ends.
    """

    method: str
    shape: tuple[int, ...]
    ppw: float
    slowness: Callable[[slice], np.ndarray]
    widths: Sequence[tuple[int, int]]

    @classmethod
    def paper(cls, method: str, shape: Sequence[int], ppw: float | None = None, width: int | None = None) -> "Problem":
        """Return the paper's test problem. On a small grid the sponge is thinner, to leave half of each axis free."""
        widths = [(min(SPONGE_WIDTH[method], length // 4) if width is None else width,) * 2 for length in shape]
        ppw = ppw or POINTS_PER_WAVELENGTH[method]
        return cls(method, tuple(shape), ppw, lambda rows: eight_boxes(shape, rows), widths)

    @property
    def kh(self) -> float:
        return 2 * np.pi / self.ppw

    def rows(self, comm: Comm) -> slice:
        """Return the slab of the first axis that this rank owns."""
        return slab(self.shape[0], comm.getSize(), comm.getRank())

    def potential(self, rows: slice) -> np.ndarray:
        """Return ``M + iD`` on a slab."""
        axes = [sponge(length, widths, self.ppw) for length, widths in zip(self.shape, self.widths, strict=True)]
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
        """Assemble the five- or seven-point matrix, zero just outside the grid, a few planes at a time."""
        shape, dimension, own = self.shape, len(self.shape), self.rows(comm)
        plane = int(np.prod(shape[1:]))
        sizes = ((own.stop - own.start) * plane, shape[0] * plane)
        off_rank = np.zeros(sizes[0], PETSc.IntType)
        off_rank[:plane] += own.start > 0
        off_rank[len(off_rank) - plane :] += own.stop < shape[0]
        near = min(2 * dimension + SPAN, SPAN * sizes[0])
        mat = PETSc.Mat().createAIJ(
            (np.multiply(SPAN, sizes).tolist(),) * 2, nnz=(near, off_rank.repeat(SPAN)), comm=comm
        )
        strides = [int(np.prod(shape[axis + 1 :])) for axis in range(dimension)]
        jumps = np.array([-stride for stride in strides] + [0] + strides[::-1], PETSc.IntType)
        step = max(1, 2**18 // plane)
        for start in range(own.start, own.stop, step):
            rows = slice(start, min(start + step, own.stop))
            index = np.arange(rows.start * plane, rows.stop * plane, dtype=PETSc.IntType).reshape(-1, *shape[1:])
            columns = index[..., None] + jumps
            for axis, position in enumerate(np.ix_(np.arange(rows.start, rows.stop), *map(np.arange, shape[1:]))):
                for band, edge in ((axis, 0), (-1 - axis, shape[axis] - 1)):
                    np.copyto(columns[..., band], -1, where=position == edge)  # PETSc skips negative columns.
            values = np.full(columns.shape, -1 / self.kh**2, complex)
            values[..., dimension] = 2 * dimension / self.kh**2 - potential(rows)
            index, columns, values = (
                index.reshape(-1, 1),
                columns.reshape(-1, len(jumps)),
                values.reshape(-1, len(jumps)),
            )
            if not IS_REAL:
                mat.setValuesRCV(index, columns, values)
                continue
            for part, sign in enumerate((-1, 1)):
                mat.setValuesRCV(2 * index + part, 2 * columns + part, values.real)
                mat.setValuesRCV(2 * index + part, 2 * index + 1 - part, sign * values[:, dimension, None].imag)
        mat.assemble()
        return mat

    def centre_source(self, mat: Mat) -> Vec:
        """Return a unit point source in the middle of the grid."""
        b = mat.createVecLeft()
        b.set(0)
        if mat.getComm().getRank() == 0:
            b.setValue(SPAN * int(np.ravel_multi_index([length // 2 for length in self.shape], self.shape)), 1)
        b.assemble()
        return b
