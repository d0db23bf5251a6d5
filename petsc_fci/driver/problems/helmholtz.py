"""The paper's wavespeed model, and its two discretisations of ``S - M - iD`` on a box of grid points in C order.

Lengths are in units of ``1 / k`` at the lowest speed, so that ``M = (c_min / c)**2`` is at most 1. The time
convention is ``exp(-i omega t)``: outgoing waves go as ``exp(+ikr)``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import circulant

import petsc_fci

from ...routes.costs import row_bytes
from ...runtime import SPAN, Comm, Mat, Vec
from .assembly import RowStencil, assemble, owned_planes

# Where the boxes start and end along each axis, as distances from the middle in fractions of the domain.
_BOX_START = 0.1
_BOX_END = 0.3
_BOX_SLOWNESS = 0.25  # Squared, for twice the speed.
_GAUSSIAN_REACH = 4  # Standard deviations, and so grid points, at which the smoothing is cut off.

# The paper's grids.
POINTS_PER_WAVELENGTH = {"spectral": 2.25, "fd": 9.0}
SPONGE_WIDTH = {"spectral": 10, "fd": 20}

_PAPER_LOSS = 100  # The factor that a wave loses in crossing the paper's sponge.
_GENTLE_POWER = 6  # Of the depth in a gentle sponge. A high one keeps its first points nearly free of damping.


def eight_boxes(shape: Sequence[int], rows: slice = slice(None)) -> np.ndarray:
    """Return ``(c_min / c)**2`` of the paper's test, for a slice of the first axis.

    The speed doubles in the boxes whose coordinates all lie in 0.2-0.4 or 0.6-0.8 of the domain. The result is
    smoothed by a Gaussian of one grid point.
    """
    gaussian = np.exp(-0.5 * np.arange(-_GAUSSIAN_REACH, _GAUSSIAN_REACH + 1) ** 2)
    gaussian /= gaussian.sum()
    profiles = []
    for length in shape:
        from_middle = np.abs((np.arange(length) + 0.5) / length - 0.5)
        in_box = (from_middle >= _BOX_START) & (from_middle <= _BOX_END)
        smoothed = np.convolve(in_box, gaussian)
        profiles.append(smoothed[_GAUSSIAN_REACH:-_GAUSSIAN_REACH])
    profiles[0] = profiles[0][rows]
    return 1 - (1 - _BOX_SLOWNESS) * reduce(np.multiply.outer, profiles)


def salt_section(shape: tuple[int, int]) -> np.ndarray:
    """Return speeds in m/s: water, sediments in tilted layers, and a lens of salt."""
    depth, x = np.ix_(*(np.linspace(0, 1, length) for length in shape))
    sea_floor, layers = 0.12, 9
    sediments = 1700 + 1800 * np.floor(layers * (depth + 0.15 * (x - 0.5) * depth)) / layers
    in_salt = np.hypot((x - 0.6) / 0.2, (depth - 0.55 - 0.3 * (x - 0.6)) / 0.14) < 1
    return np.where(depth < sea_floor, 1500, np.where(in_salt, 4500, sediments))


def sponge(length: int, widths: tuple[int, int], ppw: float, loss: float | None = None) -> np.ndarray:
    """Return the damping along one axis, with layers of these widths at its ends.

    Crossing one of the paper's costs a wave a factor 100. One with a given ``loss`` instead starts so gently that
    it spares the waves that run along it, but it needs more points.
    """
    damping = np.zeros(length)
    for width, end in zip(widths, (damping, damping[::-1]), strict=True):
        if width == 0:
            continue
        inward = np.arange(1, width + 1) / (width + 1)
        profile = 1 + np.cos(np.pi * inward) if loss is None else (1 - inward) ** _GENTLE_POWER
        total = ppw * np.log(loss or _PAPER_LOSS) / np.pi
        end[:width] = profile * (total / profile.sum())
    return damping


@dataclass(frozen=True)
class Helmholtz:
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
    def paper(
        cls, method: str, shape: Sequence[int], ppw: float | None = None, width: int | None = None
    ) -> "Helmholtz":
        """Return the paper's test problem. On a small grid the sponge is thinner, to leave half of each axis free."""
        widths = []
        for length in shape:
            points = min(SPONGE_WIDTH[method], length // 4) if width is None else width
            widths.append((points, points))
        ppw = ppw or POINTS_PER_WAVELENGTH[method]
        return cls(method, tuple(shape), ppw, lambda rows: eight_boxes(shape, rows), widths)

    @property
    def kh(self) -> float:
        return 2 * np.pi / self.ppw

    @property
    def entries_per_row(self) -> int:
        return 2 * len(self.shape) + 1 if self.method == "fd" else 0

    @property
    def route_bytes(self) -> float:
        """What FCI's leanest route takes for each unknown."""
        return row_bytes("Born series" if self.method == "spectral" else "stencil wave", self.entries_per_row)

    def rows(self, comm: Comm) -> slice:
        """Return the slab of the first axis that this rank owns."""
        return owned_planes(self.shape, comm)

    def potential(self, rows: slice) -> np.ndarray:
        """Return ``M + iD`` on a slab."""
        profiles = []
        for length, widths in zip(self.shape, self.widths, strict=True):
            profiles.append(sponge(length, widths, self.ppw, self.loss))
        profiles[0] = profiles[0][rows]
        damping = reduce(np.maximum.outer, profiles)
        return self.slowness(rows) + 1j * damping

    def matrix(self, comm: Comm) -> Mat:
        if self.method == "spectral":
            symbols = [(self.ppw * np.fft.fftfreq(length)) ** 2 for length in self.shape]
            return petsc_fci.create_fourier_matrix(symbols, self.potential, comm)
        return self._finite_differences(comm, self.potential)

    def line_stiffness(self, densities: np.ndarray) -> np.ndarray:
        """Return the dense matrix on a ring of unit steps. It has a point between each two densities, which are 1."""
        kh = 2 * np.pi * np.fft.fftfreq(len(densities) - 1)
        symbol = kh**2 if self.method == "spectral" else 2 - 2 * np.cos(kh)
        return circulant(np.fft.ifft(symbol).real)

    def laplacian(self, comm: Comm) -> Mat:
        """Return the finite-difference ``S`` alone."""
        zero = np.zeros((1,) * len(self.shape))
        return self._finite_differences(comm, lambda rows: zero)

    def _finite_differences(self, comm: Comm, potential: Callable[[slice], np.ndarray]) -> Mat:
        """Assemble the five- or seven-point matrix, zero just outside the grid."""
        dimension = len(self.shape)
        weight = 1 / self.kh**2
        moves = np.array([-1, 1])
        couplings = np.full((dimension, len(moves)), -weight)

        def stencil(rows: slice) -> RowStencil:
            return RowStencil(2 * dimension * weight - potential(rows), couplings, moves)

        return assemble(self.shape, reach=1, stencil=stencil, comm=comm)

    def centre_source(self, mat: Mat) -> Vec:
        """Return a unit point source in the middle of the grid."""
        b = mat.createVecLeft()
        b.set(0)
        if mat.getComm().getRank() == 0:
            centre = [length // 2 for length in self.shape]
            index = int(np.ravel_multi_index(centre, self.shape))
            b.setValue(SPAN * index, 1)
        b.assemble()
        return b
