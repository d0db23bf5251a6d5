"""The one recogniser of a PML: the lines of a star through an unstretched point, and the stretching that they show.

Up to a factor for each row, the coupling along an axis is a positive number over ``s(node) s(midpoint)``, and ``s``
depends on that coordinate alone. Only its phase matters: a real part of the stretching is like a graded grid. So
the three lines through one unstretched point show all of it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...linalg.matrix import Matrix, StoredMatrix
from ...linalg.partition import index_of
from ...linalg.sparse import sample_rows
from ...polynomials.leapfrog_coefficients import STEEPEST
from ...spectrum.operator import Operator
from ...spectrum.rectangle import Rectangle
from .line_kernels import read_rows, unstretch
from .stencil import Stencil

_SAMPLE = 4000  # Rows, of all ranks together, among which unstretched ones are looked for.
_FEWEST_AXES = 2  # A line is read against the couplings across it.
_REAL = 1e-9  # An imaginary part below this share of the nearest couplings is rounding.

_FLAT = 1e-9  # A phase below this is rounding.
_WEAKEST = 1e-3  # Radians. A stretching that never rotates further absorbs too little to be a layer.
_MISFIT = 0.1  # Radians. A match that is only close still gives a preconditioner.
_WRONG_SIDE = 0.05  # Radians by which the phases of a staggered stencil may stray to the side of gain.
_NEIGHBOURS = 6  # A row is laid out as the lower and the upper coupling along each axis, and then the diagonal.
_LEAST_GHOST = 0.1  # A missing coupling below this share of the opposite one is taken for a Neumann end.
_LARGEST_GHOST = 2.0  # A wall half a step away doubles the coupling.
_LOSSLESS = 1e-5  # A mass whose imaginary part is below this share of its real one is outside the layers.
_MASS_MARGIN = 1.2  # How far a mass in the layers may exceed the largest outside them.
_LEAST_HEIGHT = 1e-12  # Even without damping, the box must show on which side of the real axis it lies.


class StarRows(NamedTuple):
    """Some rows, with their couplings by axis and move."""

    points: np.ndarray
    couplings: np.ndarray
    diagonals: np.ndarray


def _rows_at(matrix: Matrix, stencil: Stencil, sample: np.ndarray) -> StarRows:
    width = 2 * np.abs(stencil.moves).max() + 1
    count = len(sample)
    found = StarRows(np.zeros((count, 3), np.int64), np.zeros((count, 3, width), complex), np.zeros(count, complex))
    with matrix.rows() as rows:
        read_rows(rows, matrix.first, stencil.grid.numbering, stencil.grid.shape, sample, *found)
    return found


def nearest_couplings(couplings: np.ndarray) -> np.ndarray:
    """Return the sum of the two nearest couplings along each axis."""
    reach = couplings.shape[-1] // 2
    return couplings[..., reach - 1] + couplings[..., reach + 1]


def _unstretched_rows(matrix: Matrix, stencil: Stencil) -> StarRows:
    """Return all ranks' whole rows with real couplings, of a sample, divided so that the nearest average -1."""
    rows = _rows_at(
        matrix, stencil, sample_rows(matrix.local_size, math.ceil(_SAMPLE * matrix.local_size / matrix.size))
    )
    bounded = stencil.grid.phases == 0  # A coupling across a periodic end has a Bloch phase.
    reach = rows.couplings.shape[2] // 2
    is_inner = (((rows.points >= reach) & (rows.points < stencil.grid.shape - reach)) | bounded).all(axis=1)
    sums = nearest_couplings(rows.couplings).sum(axis=1)
    whole = (np.count_nonzero(rows.couplings, axis=(1, 2)) == len(stencil.moves)) & (sums != 0) & is_inner
    scales = -2 * np.count_nonzero(stencil.grid.shape > 1) / sums[whole]
    rows = StarRows(rows.points[whole], rows.couplings[whole] * scales[:, None, None], rows.diagonals[whole] * scales)
    is_real = (np.abs(rows.couplings.imag) <= _REAL).all(axis=(1, 2))
    gathered = matrix.ranks.gather([part[is_real] for part in rows])
    return StarRows(*map(np.concatenate, zip(*gathered, strict=True)))


class AxisRows(NamedTuple):
    """A ``sample`` of the unstretched rows, their most central point, and the ``rows`` along each axis through it."""

    sample: StarRows
    anchor: np.ndarray
    rows: dict[int, StarRows]


def read_axes(matrix: Matrix, stencil: Stencil) -> AxisRows | None:
    """Return the same lines on every rank, or None if the stencil is no whole star or has no unstretched row."""
    axes = np.flatnonzero(stencil.grid.shape > 1).tolist()
    is_on_axes = np.count_nonzero(stencil.moves, axis=1).max() == 1
    is_whole = len(stencil.moves) == 2 * np.abs(stencil.moves).max() * len(axes)
    if not (is_on_axes and is_whole and len(axes) >= _FEWEST_AXES):
        return None
    sample = _unstretched_rows(matrix, stencil)
    if not len(sample.points):
        return None
    distances = np.abs((sample.points + 0.5) / stencil.grid.shape - 0.5).max(axis=1)
    anchor = sample.points[distances.argmin()]
    return AxisRows(sample, anchor, {axis: _rows_along(matrix, stencil, anchor, axis) for axis in axes})


def _rows_along(matrix: Matrix, stencil: Stencil, anchor: np.ndarray, axis: int) -> StarRows:
    points = np.tile(anchor, (stencil.grid.shape[axis], 1))
    points[:, axis] = np.arange(len(points))
    local = index_of(stencil.grid.numbering, points.T) - matrix.first
    mine = (local >= 0) & (local < matrix.local_size)
    own = _rows_at(matrix, stencil, local[mine])
    couplings = np.zeros((len(points), *own.couplings.shape[1:]), complex)
    diagonals = np.zeros(len(points), complex)
    couplings[mine] = own.couplings
    diagonals[mine] = own.diagonals
    return StarRows(points, matrix.ranks.total(couplings), matrix.ranks.total(diagonals))


@dataclass(frozen=True)
class Layers:
    """The stretching ``s`` by position, at the nodes of each axis and half a step in each direction.

    Attributes
    ----------
    ghosts
        By direction and position: NaN, or where a layer ends, the missing coupling as a multiple of the opposite one.
    side
        1 if the layers put the spectrum below the real axis, and otherwise -1.
    """

    nodes: np.ndarray
    midpoints: np.ndarray
    ghosts: np.ndarray
    side: int


def find_layers(stencil: Stencil, axes: AxisRows) -> Layers | None:
    """Return the stretching that the lines of five or seven points show, if they show any."""

    longest = int(stencil.grid.shape.max())
    nodes = np.zeros((3, longest))
    middles = np.zeros((3, 2, longest))
    ghosts = np.full((3, 2, longest), np.nan)
    bounded_axes = np.flatnonzero((stencil.grid.shape > 1) & (stencil.grid.phases == 0))
    for axis in bounded_axes.tolist():
        line = _line(axes, axis)
        part = slice(len(line))
        nodes[axis, part], middles[axis, :, part], ghosts[axis, :, part] = _profile(line, axis, axes.anchor[axis])

    side = 1 if nodes.sum() + middles.sum() > 0 else -1
    phases = side * np.concatenate([nodes, middles.reshape(_NEIGHBOURS, -1)])
    is_layer = _WEAKEST < phases.max() < STEEPEST + _MISFIT and phases.min() > -_MISFIT
    if not is_layer:
        return None
    phases = np.where(phases > _FLAT, np.minimum(phases, STEEPEST), 0)
    stretch = 1 + 1j * side * np.tan(phases)
    return Layers(stretch[:3], stretch[3:], ghosts.reshape(_NEIGHBOURS, -1), side)


def _line(axes: AxisRows, axis: int) -> np.ndarray:
    """Return the rows along an axis by direction, divided so that their couplings across it add up to -1."""
    rows = axes.rows[axis]
    entries = np.column_stack([rows.couplings[:, :, ::2].reshape(-1, _NEIGHBOURS), rows.diagonals])
    across = -rows.couplings[:, np.arange(3) != axis].sum(axis=(1, 2))[:, None]
    return np.divide(entries, across, out=np.zeros_like(entries), where=across != 0)


def _profile(line: np.ndarray, axis: int, start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the phases of ``s`` at the nodes and at the midpoints below and above them, and the ghosts."""
    couplings = -line[:, 2 * axis : 2 * axis + 2].T
    sums = np.where(couplings != 0, -np.angle(couplings), 0)  # Each is the phase at a node plus that at a midpoint.
    side = np.sign(sums.sum())
    nodes = _node_phases(couplings, sums, side, start)
    middles = np.where(couplings != 0, sums - nodes, 0)

    ghosts = np.full((2, len(line)), np.nan)
    for end, inwards in ((0, 1), (1, -1)):
        opposite = 1 - end
        layer_ends = np.flatnonzero((couplings[end] == 0) & (np.abs(sums[opposite]) > _FLAT))
        for i in layer_ends:
            missing = line[i].sum() - line[i + inwards].sum()  # The mass is taken to be that of the neighbour.
            phase = -np.angle(missing) - nodes[i]
            middles[end, i] = side * np.clip(side * phase, side * nodes[i], STEEPEST)
            ratio = abs(missing / couplings[opposite, i]) * np.cos(middles[opposite, i]) / np.cos(middles[end, i])
            ghosts[end, i] = min(ratio, _LARGEST_GHOST) if ratio > _LEAST_GHOST else 0
    return nodes, middles, ghosts


def _node_phases(couplings: np.ndarray, sums: np.ndarray, side: float, start: int) -> np.ndarray:
    """Return the phases at the nodes. On a staggered stencil neighbours share a midpoint, which gives their step."""
    present = couplings != 0
    joined = present[0, 1:] & present[1, :-1]
    steps = np.where(joined, sums[0, 1:] - sums[1, :-1], 0)
    nodes = np.append(0, np.cumsum(steps))
    nodes = np.where(present.any(axis=0), nodes - nodes[start], 0)

    least = min((side * nodes).min(), (side * (sums - nodes))[present].min())
    if least < -_WRONG_SIDE or np.abs(nodes).max() > STEEPEST:  # Not a staggered stencil.
        return sums.sum(axis=0) / np.maximum(2 * np.count_nonzero(present, axis=0), 1)
    return nodes


def without_layers(matrix: Matrix, stencil: Stencil, layers: Layers) -> tuple[Operator, np.ndarray, Rectangle] | None:
    """Return the operator with its stretching removed, the row factors on the way there, and its spectrum's box.

    Return None if some coupling does not follow the layers.
    """
    ranks = matrix.ranks
    factors = np.empty(matrix.local_size, complex)
    masses = np.empty(matrix.local_size, complex)
    diagonals = np.empty(matrix.local_size, np.int64)
    stretches = np.repeat(layers.nodes, 2, axis=0) * layers.midpoints
    ghosts = np.nan_to_num(layers.ghosts)
    grid = (matrix.first, stencil.grid.numbering, stencil.grid.shape)
    work = (np.zeros(_NEIGHBOURS + 1, complex), np.zeros(_NEIGHBOURS + 1, int))
    with matrix.rows() as rows:
        plain = rows.with_values(lambda values: np.zeros(len(values), complex))
        misfit = unstretch(rows, *grid, stretches, ghosts, plain, factors, masses, diagonals, *work)
    if not ranks.max(misfit) < _MISFIT:
        return None

    # What the ends of the layers leave over must neither set the frequency nor feed the waves.
    inner = np.abs(masses.imag) <= _LOSSLESS * np.abs(masses.real)
    lowest = ranks.min(masses.real[inner] if ranks.any(inner) else masses.real)
    np.maximum(masses.real, _MASS_MARGIN * min(lowest, 0), out=masses.real)
    damping = layers.side * np.maximum(-layers.side * masses.imag, 0)
    stiffness = plain.own.values[diagonals].real
    plain.own.values[diagonals] = stiffness + masses.real - 1j * damping

    height = max(ranks.max(np.abs(damping)), _LEAST_HEIGHT)
    im_min, im_max = sorted((0, -layers.side * height))
    box = Rectangle(ranks.min(masses.real), ranks.max(2 * stiffness + masses.real), im_min, im_max)
    stored = StoredMatrix(ranks, matrix.ranges, matrix.counter, plain)
    return Operator(stored, damping=damping, exact_damping=True), factors, box
