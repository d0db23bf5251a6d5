"""Recover the stretching of a PML from a five- or seven-point matrix.

Up to a factor for each row, the coupling along an axis is a positive number over ``s(node) s(midpoint)``, and ``s``
depends on that coordinate alone. Only its phase matters: a real part of the stretching is like a graded grid. So
the three lines through one unstretched point show all of it.
"""

from dataclasses import dataclass

import numpy as np

from ..kernels.star import extract, unstretch
from ..linalg.matrix import Matrix
from ..linalg.stored import StoredMatrix
from ..numerics.rectangle import Rectangle
from .grids import Stencil
from .operator import Operator

_STEEPEST = np.radians(89.7)
_FLAT = 1e-9  # A phase below this is rounding.
_MISFIT = 0.1  # Radians. A match that is only close still gives a preconditioner.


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


def _rows_at(matrix: Matrix, stencil: Stencil, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, entries = np.zeros((len(sample), 3), np.int64), np.zeros((len(sample), 7), complex)
    with matrix.rows() as rows:
        extract(rows, matrix.first, stencil.numbering, stencil.shape, sample, points, entries)
    return points, entries


def _unstretched_point(matrix: Matrix, stencil: Stencil) -> np.ndarray | None:
    """Return the most central point, of a sample, all of whose couplings have one phase."""
    count, present = matrix.local_size, np.repeat(stencil.shape > 1, 2)
    sample = np.random.default_rng(0).integers(count, size=8000) if count > 8000 else np.arange(count)
    points, entries = _rows_at(matrix, stencil, sample)
    couplings = entries[:, :6][:, present]
    plain = couplings.all(axis=1) & (np.abs(np.angle(couplings * couplings[:, :1].conj())) < _FLAT).all(axis=1)
    ranked = sorted((float(np.abs((p + 0.5) / stencil.shape - 0.5).max()), *p.tolist()) for p in points[plain][:500])
    found = [best for each in matrix.ranks.gather(ranked[:1]) for best in each]
    return np.array(min(found)[1:]) if found else None


def _line(matrix: Matrix, stencil: Stencil, point: np.ndarray, axis: int) -> np.ndarray:
    """Return the rows along an axis through a point, divided so that their couplings across it average -1."""
    points = np.tile(point, (stencil.shape[axis], 1))
    points[:, axis] = np.arange(len(points))
    local, entries = stencil.indices(points) - matrix.first, np.zeros((len(points), 7), complex)
    mine = (local >= 0) & (local < matrix.local_size)
    entries[mine] = _rows_at(matrix, stencil, local[mine])[1]
    entries = matrix.ranks.total(entries)
    across = -np.delete(entries[:, :6], [2 * axis, 2 * axis + 1], axis=1).sum(axis=1, keepdims=True)
    return np.where(across != 0, entries / np.where(across != 0, across, 1), 0)


def _profile(line: np.ndarray, axis: int, start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the phases of ``s`` at the nodes and at the midpoints below and above them, and the ghosts."""
    couplings, ghosts = -line[:, 2 * axis : 2 * axis + 2].T, np.full((2, len(line)), np.nan)
    sums = np.where(couplings != 0, -np.angle(couplings), 0)
    nodes = np.append(0, np.cumsum((sums[0, 1:] - sums[1, :-1]) * (couplings[0, 1:] * couplings[1, :-1] != 0)))
    nodes = (nodes - nodes[start]) * couplings.any(axis=0)
    side = np.sign(sums.sum())
    if (
        min((side * nodes).min(), (side * (sums - nodes))[couplings != 0].min()) < -0.05
        or np.abs(nodes).max() > _STEEPEST
    ):
        nodes = sums.sum(axis=0) / np.maximum(2 * np.count_nonzero(couplings, axis=0), 1)  # Not a staggered stencil.
    middles = np.where(couplings != 0, sums - nodes, 0)
    for end, step in ((0, 1), (1, -1)):
        for i in np.flatnonzero((couplings[end] == 0) & (np.abs(sums[1 - end]) > _FLAT)):
            missing = line[i].sum() - line[i + step].sum()  # The mass is taken to be that of the neighbour.
            middles[end, i] = side * np.clip(side * (-np.angle(missing) - nodes[i]), side * nodes[i], _STEEPEST)
            ratio = abs(missing / couplings[1 - end, i]) * np.cos(middles[1 - end, i]) / np.cos(middles[end, i])
            ghosts[end, i] = min(ratio, 2.0) if ratio > 0.1 else 0
    return nodes, middles, ghosts


def find_layers(matrix: Matrix, stencil: Stencil | None) -> Layers | None:
    """Return the stretching that the lines through one point show, if they show any."""
    if stencil is None or np.abs(stencil.moves).sum(axis=1).max() > 1 or len(stencil.slots) < 4:
        return None
    if (point := _unstretched_point(matrix, stencil)) is None:
        return None
    length = int(stencil.shape.max())
    nodes, middles, ghosts = np.zeros((3, length)), np.zeros((3, 2, length)), np.full((3, 2, length), np.nan)
    for axis in np.flatnonzero((stencil.shape > 1) & (stencil.phases == 0)).tolist():
        found = _profile(_line(matrix, stencil, point, axis), axis, point[axis])
        for table, values in zip((nodes, middles, ghosts), found, strict=True):
            table[axis, ..., : stencil.shape[axis]] = values
    side = 1 if nodes.sum() + middles.sum() > 0 else -1
    phases = np.concatenate([nodes, middles.reshape(6, -1)]) * side
    if not (phases.max() > 1e-3 and phases.min() > -_MISFIT and phases.max() < _STEEPEST + _MISFIT):
        return None
    stretch = 1 + 1j * side * np.tan(np.where(phases > _FLAT, np.minimum(phases, _STEEPEST), 0))
    return Layers(stretch[:3], stretch[3:], ghosts.reshape(6, -1), side)


def without_layers(matrix: Matrix, stencil: Stencil, layers: Layers) -> tuple[Operator, np.ndarray, Rectangle] | None:
    """Return the operator with its stretching removed, the row factors on the way there, and its spectrum's box.

    Return None if some coupling does not follow the layers.
    """
    ranks, count = matrix.ranks, matrix.local_size
    factors, masses, diagonals = np.empty(count, complex), np.empty(count, complex), np.empty(count, np.int64)
    with matrix.rows() as rows:
        plain = rows.with_values(lambda values: np.zeros(len(values), complex))
        misfit = unstretch(
            rows, matrix.first, stencil.numbering, stencil.shape, np.repeat(layers.nodes, 2, axis=0) * layers.midpoints,
            np.nan_to_num(layers.ghosts), plain, factors, masses, diagonals, np.zeros(7, complex), np.zeros(7, int),
        )  # fmt: skip
    if not ranks.max(misfit) < _MISFIT:
        return None
    # What the ends of the layers leave over must neither set the frequency nor feed the waves.
    stiffness = plain.own.values[diagonals].real
    inner = np.abs(masses.imag) <= 1e-5 * np.abs(masses.real)
    low = min(ranks.min(masses.real[inner] if ranks.any(inner) else masses.real), 0)
    np.maximum(masses.real, low * 1.2, out=masses.real)
    damping = layers.side * np.maximum(-layers.side * masses.imag, 0)
    plain.own.values[diagonals] = stiffness + masses.real - 1j * damping
    height = max(ranks.max(np.abs(damping)), 1e-12)
    box = Rectangle(ranks.min(masses.real), ranks.max(2 * stiffness + masses.real), *sorted((0, -layers.side * height)))
    return (
        Operator(StoredMatrix(ranks, matrix.ranges, matrix.counter, plain), damping=damping, exact_damping=True),
        factors,
        box,
    )
