"""The accurate discretisation: up to nine points along each axis, fitted to the band of wavenumbers, inside a PML.

Along an axis, ``-(1 / s) d/dx (1 / (rho s)) d/dx`` is a sum over the distances ``m`` of ``w[m] (u[i] - u[i + m])``,
each divided by ``s[i] sqrt(s[i] s[i + m])`` and by the mean density between the two points. That keeps the order
for a smooth stretching, and the flux across a step in the density. Lengths are in ``1 / k`` at the lowest speed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...routes.costs import row_bytes
from ...runtime import Comm, Mat
from .assembly import RowStencil, assemble, owned_planes

# The band of kh to which the weights are fitted.
_FIT_POINTS = 60  # Chebyshev points, many more than there are weights.
_WIDEST_BAND = 3.0  # Short of pi, where the symbol of any stencil is flat.
_NARROWEST_BAND = 0.3  # On a narrower band the fit is ill-conditioned, and far better than needed.

_PROFILE_POWER = 3  # s - 1 grows as this power of the depth in a layer.
_MAX_DEPTH = 1.2  # In widths of the layer. Only the points beyond the grid's end lie deeper than 1.

# Real stretching shortens the waves. They must have lost this many nepers before they are down to so few points.
_NEPERS_BEFORE_UNRESOLVED = 7
_UNRESOLVED_PPW = 3
_MAX_REAL_SHARE = 1.2  # For fine grids, on which that rule alone would allow any share.


class Scheme(NamedTuple):
    """The ``reach`` of the stencil, in points to either side, and the mean over a layer of the imaginary part of s."""

    reach: int = 4
    stretch: float = 1.5

    @property
    def moves(self) -> np.ndarray:
        return np.array([*range(-self.reach, 0), *range(1, self.reach + 1)])

    @property
    def edge_stretch(self) -> float:
        """The imaginary part of s at a layer's outer edge."""
        return (_PROFILE_POWER + 1) * self.stretch


def _band(ppw: float) -> np.ndarray:
    """Return the values of kh to which the weights are fitted."""
    widest = np.clip(2 * np.pi / ppw, _NARROWEST_BAND, _WIDEST_BAND)
    return widest * np.cos(np.linspace(0, np.pi / 2, _FIT_POINTS, endpoint=False))


def _symbols(kh: np.ndarray, reach: int) -> np.ndarray:
    """Return what the second difference over each distance makes of a wave, over what it should."""
    distances = np.arange(1, reach + 1)
    return (2 * np.sin(np.outer(kh, distances) / 2) / kh[:, None]) ** 2


@lru_cache(maxsize=256)
def fitted_weights(ppw: float, reach: int) -> np.ndarray:
    """Return ``w`` for waves of at least a given number of points."""
    return np.linalg.lstsq(_symbols(_band(ppw), reach), np.ones(_FIT_POINTS), rcond=None)[0]


def wavenumber_error(ppw: float, reach: int, quality: float) -> float:
    """Return the largest relative error in the wavenumber of such a wave. A loss takes it off the fitted line."""
    kh = _band(ppw) * (1 + 0.5j / quality)
    return float(np.abs(_symbols(kh, reach) @ fitted_weights(ppw, reach) - 1).max() / 2)


def _real_share(width: int, ppw: float, scheme: Scheme) -> float:
    """Return the real part of ``s - 1`` over its imaginary part.

    It keeps the layer's stiffness positive, which halves the steps of a solve. But it shortens the waves too, so
    they must have died away by the depth at which the grid no longer resolves them.
    """
    share_of_loss = _NEPERS_BEFORE_UNRESOLVED * ppw / (2 * np.pi * scheme.stretch * width)
    depth = share_of_loss ** (1 / (_PROFILE_POWER + 1))
    real_part = ppw / _UNRESOLVED_PPW - 1
    imaginary_part = scheme.edge_stretch * depth**_PROFILE_POWER
    return float(np.clip(real_part / imaginary_part, 0, _MAX_REAL_SHARE))


def stretching(length: int, widths: tuple[int, int], ppw: float, scheme: Scheme) -> np.ndarray:
    """Return ``s`` along an axis, from the stencil's reach before its start to as far after its end."""
    index = np.arange(-scheme.reach, length + scheme.reach)
    into_first_layer = widths[0] - index
    into_last_layer = index - length + 1 + widths[1]
    values = np.ones(len(index), complex)
    for points, width in zip((into_first_layer, into_last_layer), widths, strict=True):
        if width == 0:
            continue
        depth = np.clip(points / width, 0, _MAX_DEPTH)
        values += scheme.edge_stretch * (_real_share(width, ppw, scheme) + 1j) * depth**_PROFILE_POWER
    return values


def _fold_at_free_surface(diagonal: np.ndarray, vertical: np.ndarray, rows: slice, scheme: Scheme) -> None:
    """Move each coupling to a point above the surface, at plane -1, to its mirror image, whose negative it is."""
    moves = scheme.moves.tolist()
    for plane in range(rows.start, min(rows.stop, scheme.reach)):
        local = plane - rows.start
        for slot, move in enumerate(moves):
            neighbour = plane + move
            if neighbour >= -1:
                continue
            image = -2 - neighbour
            if image == plane:
                diagonal[local] -= vertical[slot, local]
            else:
                vertical[moves.index(image - plane), local] -= vertical[slot, local]


@dataclass(frozen=True)
class StretchedProblem:
    """A medium on a grid, with a PML of a given number of points at the ends of each axis, and zero beyond.

    Attributes
    ----------
    mass
        Returns ``(k / k_max)**2 / rho`` for a slice of the first axis.
    density
        None, or returns for such a slice and an axis the mean of ``rho`` over each step along it, from the stencil's
        reach before the first point to as far after the last.
    free_surface
        Whether the field is odd about the plane before the first.
    """

    shape: tuple[int, ...]
    ppw: float
    mass: Callable[[slice], np.ndarray]
    density: Callable[[slice, int], np.ndarray] | None
    widths: Sequence[tuple[int, int]]
    free_surface: bool
    scheme: Scheme = Scheme()
    method = "pml"

    @property
    def entries_per_row(self) -> int:
        return 2 * self.scheme.reach * len(self.shape) + 1

    @property
    def route_bytes(self) -> float:
        """What FCI's leanest route takes for each unknown. With a varying density it stores the stencil."""
        return row_bytes("wide star wave" if self.density is None else "viscous wave", self.entries_per_row)

    def rows(self, comm: Comm) -> slice:
        """Return the slab of the first axis that this rank owns."""
        return owned_planes(self.shape, comm)

    def matrix(self, comm: Comm) -> Mat:
        return assemble(self.shape, self.scheme.reach, self._stencil, comm, complex_couplings=True)

    def line_stiffness(self, densities: np.ndarray) -> np.ndarray:
        """Return the dense matrix along a line of unit steps with these densities, and zero at both its ends."""
        count = len(densities) - 1
        reach = self.scheme.reach
        padded = np.pad(densities, reach - 1, "edge")
        matrix = np.zeros((count, count))
        for distance, weight in enumerate(fitted_weights(self.ppw, reach), 1):
            crossed = np.convolve(padded, np.ones(distance) / distance, "valid")[reach - distance :][: count + distance]
            differences = np.eye(count + distance, count) - np.eye(count + distance, count, -distance)
            matrix += differences.T * (weight / crossed) @ differences
        return matrix

    def _stencil(self, rows: slice) -> RowStencil:
        diagonal = -self.mass(rows).astype(complex)
        couplings = np.empty((len(self.shape), len(self.scheme.moves), *diagonal.shape), complex)
        for axis in range(len(self.shape)):
            self._fill_couplings(couplings[axis], rows, axis)
        diagonal -= couplings.sum(axis=(0, 1))
        if self.free_surface:
            _fold_at_free_surface(diagonal, couplings[0], rows, self.scheme)
        return RowStencil(diagonal, couplings, self.scheme.moves)

    def _fill_couplings(self, couplings: np.ndarray, rows: slice, axis: int) -> None:
        """Set the couplings along one axis, for each move."""
        weights = fitted_weights(self.ppw, self.scheme.reach) * (self.ppw / (2 * np.pi)) ** 2
        root = np.sqrt(stretching(self.shape[axis], self.widths[axis], self.ppw, self.scheme))
        points = self.scheme.reach + np.arange(self.shape[axis])  # As indices into the stretching.
        if axis == 0:
            points = points[rows]
        densities = None if self.density is None else np.moveaxis(self.density(rows, axis), axis, -1)
        lines = np.moveaxis(couplings, 1 + axis, -1)
        for line, move in zip(lines, self.scheme.moves, strict=True):
            line[:] = -weights[abs(move) - 1] / (root[points] ** 3 * root[points + move])
            if densities is not None:
                steps = self.scheme.reach + np.arange(min(move, 0), max(move, 0))
                crossed = [densities[..., step : step + len(points)] for step in steps]
                line /= np.mean(crossed, axis=0)
