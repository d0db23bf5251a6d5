"""The coarse grid of a second difference, which copies its dispersion, and the smoother for what it cannot show.

The idea is that of Stolk, Ahmed and Bhowmik (arXiv:1304.4103). The symbol of seven points is a sum over the axes, so
each can be coarsened alone, by any ratio. Coarse points are even in the stretched length ``|s| dx`` of a PML, but never
closer than the fine ones. Walls lie on coarse points, and fields are continued as their mirror images beyond.

On a real spectrum it is close to Chebyshev's. In a PML the symbols lie far from the real axis, where that would grow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from ...polynomials.cycle_coefficients import leja_order
from .line_coefficients import FilteredLine, Line, Wall, line_stretch

REACH = 3
_FIT_POINTS = 40  # Many more than there are weights.
_FIT_MARGIN = 1.03  # Over the largest wavenumber.
_NARROWEST_BAND = 0.5  # Radians of a coarse step. On a narrower band the fit is ill-conditioned.

_TAPS = 8  # Of the interpolation: a sinc under a Kaiser window,
_KAISER = 6.0  # whose shape makes it exact to about 1e-3 at four points a wavelength.

_SUBSTEPS = 8  # Of a fine step, in the integral of the coarse points' density.
_BLUR_STEPS = 3  # Fine steps over which that density is averaged, twice, since the spacing must change smoothly.
_UNSTRETCHED = 1e-4  # A stretching this near to 1 needs no filter.
_PROBE_MASS = 0.5 + 0.3j  # Over the largest. It stands for oblique waves, and keeps the far end from being felt.

_SAMPLE = 2000
_SEEN = 0.75 * np.pi  # Radians of a coarse step, up to which the transfers pass a wave.
_COARSE_ERROR = 0.02  # What the correction leaves of a wave that it sees. The smoother must not undo that.
_REDUCTION = 0.015  # Of the others, in the mean.
_EXTREMES_WEIGHT = 0.003  # Enough to keep the polynomial from growing where few points have their symbols.
_DEGREES = range(4, 33, 2)


class CoarseLine(NamedTuple):
    """The coarse operator, less its ``potential``, and the ways there and back.

    ``mean`` restricts a coefficient, which unlike a field is even about every wall. It and ``restriction`` are stored
    as their transposes, with a row for each fine point. ``spacings`` are in fine steps, at each fine point.
    """

    line: FilteredLine
    potential: np.ndarray
    interpolation: sp.csr_matrix
    restriction: sp.csr_matrix
    mean: sp.csr_matrix
    spacings: np.ndarray


class _Nodes(NamedTuple):
    """The nodes 0 to ``steps`` of a coarse line, and the parity at each end, which is 0 if it is periodic."""

    steps: int
    parities: tuple[int, int]

    @property
    def free(self) -> np.ndarray:
        return np.arange(int(self.parities[0] < 0), self.steps + (self.parities[1] > 0))

    def fold(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the index among the free nodes whose image each node is, and its sign. That is 0 on a soft wall."""
        if not self.parities[0]:
            return nodes % self.steps, np.ones(nodes.shape)
        signs = np.where(nodes < 0, self.parities[0], np.where(nodes > self.steps, self.parities[1], 1))
        images = self.steps - np.abs(self.steps - np.abs(nodes))
        free = self.free
        return np.clip(images, free[0], free[-1]) - free[0], signs * ((images >= free[0]) & (images <= free[-1]))


def fitted_weights(ratio: float, phase: float) -> np.ndarray:
    """Return a row whose symbol is that of ``[-1, 2, -1]`` on the fine grid, up to a given angle for a fine step."""
    band = max(_FIT_MARGIN * phase, _NARROWEST_BAND / ratio)
    phases = band * np.cos(np.linspace(0, np.pi / 2, _FIT_POINTS, endpoint=False))
    symbols = (np.sin(np.outer(phases * ratio, np.arange(1, REACH + 1)) / 2) / np.sin(phases[:, None] / 2)) ** 2
    weights = np.linalg.lstsq(symbols, np.ones(len(phases)), rcond=None)[0]
    return np.concatenate([-weights[::-1], [2 * weights.sum()], -weights])


def radians(line: Line, mass: float) -> float:
    """Return the phase of a wave over one step along a line."""
    return 2 * np.arcsin(min(np.sqrt(mass / (2 * line.weights[1])), 1))


def coarsen(fine: Line, ratio: float, mass: float) -> CoarseLine:
    """Return a line with up to ``ratio`` times the spacing, for waves of up to this mass."""
    stretch = line_stretch(fine)
    count = len(stretch)
    walls = [end.wall for end in fine.ends] if fine.ends else None
    start, stop = (-walls[0].distance, count - 1 + walls[1].distance) if walls else (0, count)
    x = np.linspace(start, stop, round(_SUBSTEPS * (stop - start)) + 1)
    t, ratio = _coarse_coordinate(x, np.abs(stretch), ratio)
    nodes = _Nodes(round(t[-1]), (walls[0].parity, walls[1].parity) if walls else (0, 0))
    even = nodes._replace(parities=(1, 1)) if walls else nodes

    # The stretching and the spacing at all nodes, of which only the free ones are unknowns.
    spacings = np.interp(even.free, t, np.gradient(x, t))
    stretch = np.interp(np.interp(even.free, t, x), np.arange(count), stretch) * spacings / ratio
    stretch[np.abs(stretch - 1) < _UNSTRETCHED] = 1
    weights = fitted_weights(ratio, radians(fine, mass)) * fine.weights[1] / 2
    line, potential = _operator(nodes, even, weights, stretch)

    # Restriction is the transpose of interpolation, between the volumes of the points.
    volumes = np.ones(count)
    if walls:
        volumes[[0, -1]] = [0.5 if wall is Wall.HARD else 1 for wall in walls]
        spacings[[0, -1]] /= 2
    places = np.interp(np.arange(count), x, t)
    interpolation = _interpolation(nodes, places, fine)
    volumes_by_row = np.zeros(len(fine.couplings))
    volumes_by_row[fine.free] = volumes
    restriction = _scaled(interpolation, volumes_by_row, 1 / spacings[nodes.free])
    sums = _interpolation(even, places, fine)[:, nodes.free[0] : nodes.free[-1] + 1]
    mean = _scaled(sums, volumes_by_row, 1 / (volumes_by_row @ sums))

    for end, (_, admittance) in zip((0, -1), fine.ends or (), strict=False):
        if admittance:
            share = volumes[end] / spacings[end]
            potential[end] += _coarse_admittance(fine, line, end, share, _PROBE_MASS * mass)
    at_points = np.zeros(len(fine.couplings))
    at_points[fine.free] = np.interp(np.arange(count), x, np.gradient(x, t))
    return CoarseLine(line, potential, interpolation, restriction, mean, at_points)


def _scaled(matrix: sp.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_matrix((values, matrix.indices, matrix.indptr), matrix.shape)


def _coarse_coordinate(x: np.ndarray, sizes: np.ndarray, ratio: float) -> tuple[np.ndarray, float]:
    """Return the coarse coordinate of each ``x``, which ends on a whole number, and the ratio that this leaves."""
    density = np.minimum(np.interp(x, np.arange(len(sizes)), sizes) / ratio, 1)
    half = _BLUR_STEPS * _SUBSTEPS // 2
    for _ in range(2):
        density = np.convolve(np.pad(density, half, "reflect"), np.ones(2 * half + 1) / (2 * half + 1), "valid")
    t = np.append(0, np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(x)))
    steps = max(np.ceil(t[-1] - 1 / _SUBSTEPS), _TAPS)
    return t * (steps / t[-1]), ratio * t[-1] / steps


def _operator(nodes: _Nodes, even: _Nodes, weights: np.ndarray, stretch: np.ndarray) -> tuple[FilteredLine, np.ndarray]:
    """Return the operator on the free nodes, and the potential that leaves a constant field with no derivative."""
    free = nodes.free
    rows = np.arange(len(free))[:, None]
    neighbours = free[:, None] + np.arange(-REACH, REACH + 1)
    couplings = np.tile(weights, (len(free), 1))
    if nodes.parities[0]:
        images, signs = nodes.fold(neighbours)
        couplings[:] = 0
        np.add.at(couplings, (rows, REACH + images - rows), signs * weights)
    root = np.sqrt(stretch)
    potential = -(root[free, None] / root[even.fold(neighbours)[0]]) @ weights / stretch[free] ** 2
    return FilteredLine(couplings, weights, stretch[free], root[free]), potential


def _interpolation(nodes: _Nodes, places: np.ndarray, fine: Line) -> sp.csr_matrix:
    """Return a row for each point of the fine line, given the coarse coordinate of those that are free."""
    taps = np.floor(places).astype(int)[:, None] + np.arange(1 - _TAPS // 2, _TAPS // 2 + 1)
    offsets = places[:, None] - taps
    values = np.sinc(offsets) * np.i0(_KAISER * np.sqrt(np.maximum(1 - (2 * offsets / _TAPS) ** 2, 0)))
    values /= values.sum(axis=1, keepdims=True)
    images, signs = nodes.fold(taps)
    count = len(fine.couplings)
    starts = _TAPS * np.clip(np.arange(count + 1) - fine.free.start, 0, len(places))
    return sp.csr_matrix(((signs * values).ravel(), images.ravel(), starts), (count, len(nodes.free)))


def _response(couplings: np.ndarray, end: int, mass: complex) -> complex:
    """Return the field at one end of a line, for a unit load there."""
    from scipy.sparse.linalg import spsolve  # Its import takes a tenth of a second, and only an impedance needs it.

    count, width = couplings.shape
    moves = range(-(width // 2), width // 2 + 1)
    bands = [band[max(-move, 0) : count - max(move, 0)] for band, move in zip(couplings.T, moves, strict=True)]
    matrix = sp.diags(bands, list(moves), dtype=complex) - mass * sp.identity(count)
    return spsolve(matrix.tocsc(), np.eye(1, count, end % count)[0] + 0j)[end]


def _coarse_admittance(fine: Line, coarse: FilteredLine, end: int, share: float, mass: complex) -> complex:
    """Return the admittance that reflects as the fine one does, though the coarse grid cannot show the kink at it."""
    assert fine.ends is not None
    admittance = fine.ends[end].admittance
    mass = complex(mass.real, -np.sign(admittance.imag) * mass.imag)
    hard = fine.couplings[fine.free].copy()
    hard[end, 1] -= admittance
    lacking = _response(hard, end, mass) - share * _response(coarse.couplings, end, mass)
    return share / (1 / admittance + lacking)


def _symbols(
    lines: Sequence[tuple[Line, CoarseLine]], masses: np.ndarray, at_extremes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample of the symbols, and which of their waves the coarse grid cannot show.

    The rim of the spectrum comes from the corners of a PML, which a fair sample would miss. So one ``at_extremes``
    takes each distinct row of a line equally often, and in half of the cases goes equally deep along all axes.
    """
    rng = np.random.default_rng(0)
    symbols = -rng.choice(masses, _SAMPLE).astype(complex)
    unseen = np.zeros(_SAMPLE, bool)
    common = rng.random((2, _SAMPLE))
    is_common = at_extremes & (np.arange(_SAMPLE) % 2 == 0)
    for fine, coarse in lines:
        depths, fractions = np.where(is_common, common, rng.random((2, _SAMPLE)))
        points = np.arange(fine.free.start + 1, fine.free.stop - 1)
        if at_extremes:
            _, distinct = np.unique(np.abs(fine.couplings[points, 1]), return_index=True)
            points = points[distinct]
        points = points[(depths * len(points)).astype(int)]
        phases = np.pi * np.sin(np.pi / 2 * fractions) ** 2  # Denser at both ends, which are the hardest.
        symbols += fine.couplings[points, 1] * (1 - np.cos(phases))
        unseen |= phases * coarse.spacings[points] > _SEEN
    return symbols, unseen


def richardson_steps(lines: Sequence[tuple[Line, CoarseLine]], masses: np.ndarray) -> np.ndarray:
    """Return the steps, for the fine and the coarse line of each axis, and a sample of the masses."""
    usual, unseen = _symbols(lines, masses, at_extremes=False)
    extremes, _ = _symbols(lines, masses, at_extremes=True)
    symbols = np.append(usual, extremes)
    weights = np.append(np.where(unseen, 1, _COARSE_ERROR), np.full(_SAMPLE, _EXTREMES_WEIGHT))
    weights /= np.sqrt(max(unseen.sum(), 1))

    half = np.abs(symbols).max() / 2
    values = weights[:, None] * chebyshev.chebvander(symbols / half - 1, _DEGREES[-1])
    values *= (-1) ** np.arange(values.shape[1])  # Each is then 1 at the origin.
    orthogonal, triangle = np.linalg.qr(values[:, 1:] - values[:, :1])
    components = orthogonal.conj().T @ values[:, 0]
    left = np.linalg.norm(values[:, 0]) ** 2 - np.cumsum(np.abs(components) ** 2)
    degree = next((each for each in _DEGREES if left[each - 1] < _REDUCTION**2), _DEGREES[-1])

    others = -np.linalg.solve(triangle[:degree, :degree], components[:degree])
    coefficients = np.append(1 - others.sum(), others) * (-1) ** np.arange(degree + 1)
    return 1 / leja_order(half * (chebyshev.chebroots(coefficients) + 1))
