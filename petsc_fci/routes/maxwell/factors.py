"""The factors of the rows and columns in ``A = L (C^T W C - M) R``, and the stretched lengths that ``W`` shows.

A face's weight is the length across it, at its node, over its two lengths in the cells and over ``mu``. A length
depends on its own axis alone, so weights along a line show them all. Many lines vote, to tell that from a change of
``mu``. Any real lengths would be exact, since ``mu`` takes up the rest; only the phases of a PML have to be right.
"""

from typing import NamedTuple

import numpy as np

from ...linalg.collectives import Collectives
from ...linalg.matrix import Matrix
from ...linalg.staggered import Unknowns
from ...linalg.staggered_kernels import COMPONENT
from ...linalg.threads import in_spans
from ...polynomials.leapfrog_coefficients import STEEPEST
from .edge_kernels import FACES, empty_row
from .face_kernels import Forest, Metric, Seams, equate_all, find_shares, relate_columns, relate_rows, singleton_trees

_MISFIT = 1e-4  # Relative. Well above the rounding of entries that were once in single precision.
_PLAIN_PHASE = 1e-9  # A Bloch factor this near to 1 or -1 is that.
_TREES_A_RANK = 2**32  # A tree is named by its rank and its root.
_SEAM_BITS = 6
_NO_PAIRS = (np.zeros((0, 2), np.int64), np.zeros(0, complex))

_LINES_ACROSS = 7  # The lines along an axis form a square of this many on a side.
_FLAT = 1e-5  # Radians. A phase below this is the rounding of single precision.


class YeeFactors(NamedTuple):
    """By row: ``1 / L``, ``1 / R``, ``L W`` on each face, and ``L M``. ``phases`` are as in a `Grid`.

    Conductors may cut a grid into ``pieces``, which names that of each row. In each, ``L`` has a constant of its own.
    """

    rows: np.ndarray
    columns: np.ndarray
    shares: np.ndarray
    masses: np.ndarray
    phases: np.ndarray
    pieces: np.ndarray


def find_factors(matrix: Matrix, left: np.ndarray, edges: Unknowns) -> YeeFactors | None:
    """Return the factors of ``diag(left) A``, or None if it has no such form."""
    ranks = matrix.ranks
    count = matrix.local_size
    points = edges.points
    periods = edges.grid.periods

    seams = Seams(np.full((3, 2), -1), np.zeros((3, 2), complex))
    columns = _column_factors(matrix, edges, seams)
    if columns is None:
        return None
    phases = _bloch_phases(matrix, seams, columns)
    if ((phases != 0) != (periods != 0)).any():
        return None

    shares = np.zeros((len(points), FACES), np.complex64)
    masses = np.zeros(count, np.complex64)
    with matrix.rows() as rows:
        arguments = columns, _turns(phases), shares, masses
        misfits = in_spans(count, lambda span: find_shares(span, rows, left, points, periods, empty_row(), *arguments))
    if not ranks.max(misfits) < _MISFIT**2:
        return None
    columns = columns[:count].astype(np.complex64)  # Only the mass, which is what a difference leaves, needed more.
    for face in range(FACES if ranks.size > 1 else 0):
        shares[count:, face] = matrix.ghost_values(shares[:count, face])

    forest = singleton_trees(len(points))
    with matrix.rows() as rows:
        misfit = relate_rows(rows, points, periods, shares, forest)
    if not ranks.max(misfit) < _MISFIT**2:
        return None
    factors, pieces = _across_ranks(matrix, forest)
    return YeeFactors(factors[:count].astype(np.complex64), columns, shares[:count], masses, phases, pieces)


def _column_factors(matrix: Matrix, edges: Unknowns, seams: Seams) -> np.ndarray | None:
    """Return ``1 / R`` for the own rows and the ghosts, and fill in the seams."""
    forest = singleton_trees(len(edges.points))
    with matrix.rows() as rows:
        fits = relate_columns(rows, edges.points, edges.grid.periods, empty_row(), forest, seams)
    return _across_ranks(matrix, forest)[0] if matrix.ranks.all(fits) else None


def _across_ranks(matrix: Matrix, forest: Forest) -> tuple[np.ndarray, np.ndarray]:
    """Join the ranks' trees where they share a ghost. Return the numbers, and a name for the tree of each own row."""
    ranks = matrix.ranks
    count = matrix.local_size
    equate_all(forest, *_NO_PAIRS)
    roots, numbers = forest
    if ranks.size == 1:
        return numbers, roots

    # A ghost that is related to anything here links its tree to its owner's. One link for each pair will do.
    names = roots.astype(np.int64) + ranks.rank * _TREES_A_RANK
    related = np.bincount(roots, minlength=len(roots))[roots[count:]] > 1
    ends = np.stack([names[count:], matrix.ghost_values(names[:count])], axis=1)[related]
    ratios = (matrix.ghost_values(numbers[:count]) / numbers[count:])[related]
    changes = np.flatnonzero(np.diff(ends, axis=0, prepend=-1).any(axis=1))
    ends, firsts = np.unique(ends[changes], axis=0, return_index=True)
    all_ends, all_ratios = map(np.concatenate, zip(*ranks.gather((ends, ratios[changes[firsts]])), strict=True))

    # The trees are few, so every rank relates them all.
    trees, pairs = np.unique(all_ends.ravel(), return_inverse=True)
    joined = singleton_trees(len(trees))
    equate_all(joined, pairs.reshape(-1, 2), all_ratios)
    mine = trees // _TREES_A_RANK == ranks.rank
    constants = np.ones(len(roots), complex)
    constants[trees[mine] % _TREES_A_RANK] = joined.ratios[mine]
    names[trees[mine] % _TREES_A_RANK] = trees[joined.parents[mine]]
    return matrix.extended(numbers[:count] * constants[roots[:count]]), names[roots[:count]]


def _bloch_phases(matrix: Matrix, seams: Seams, columns: np.ndarray) -> np.ndarray:
    """Return the factor that a field gains over the period of each axis, or 0 if no face crosses its seam."""
    seen = seams.columns[:, 0] >= 0
    shares = seams.values[seen] * columns[seams.columns[seen]]
    own = np.zeros(3, complex)
    own[seen] = shares[:, 1] / shares[:, 0]
    phases = np.array([matrix.ranks.best(phase != 0, phase) for phase in own])
    signs = np.sign(phases.real)
    return np.where(np.abs(phases - signs) < _PLAIN_PHASE, signs, phases)


def _turns(phases: np.ndarray) -> np.ndarray:
    """Return what undoes the phases, for each combination of seams."""
    crossed = np.arange(2**_SEAM_BITS)[:, None] >> np.arange(_SEAM_BITS) & 1
    laps = crossed[:, 1::2] - crossed[:, ::2]
    return (np.where(phases != 0, phases, 1) ** -laps).prod(axis=1)


class _Lines(NamedTuple):
    """Edges at the nodes of lines along an axis. Arrays are by line and node, and NaN where there is no face.

    Attributes
    ----------
    below, above, across
        The weights of an edge's faces in the cells on either side of it, and of one that lies across the line.
    in_main
        Whether the edge is in the main piece of the grid.
    places
        For each line, where the face across it is along the next axis and along the last.
    """

    below: np.ndarray
    above: np.ndarray
    across: np.ndarray
    in_main: np.ndarray
    places: np.ndarray


class Lengths(NamedTuple):
    """The ``metric``, and the ``constant`` left in the weights. ``side`` is the sign of a PML's phases, or 0."""

    metric: Metric
    constant: complex
    side: int


def find_lengths(ranks: Collectives, edges: Unknowns, factors: YeeFactors, main: int) -> Lengths | None:
    """Return lengths that leave most faces of the ``main`` piece with a ``mu`` of 1, unless no line meets that."""
    lows, highs = edges.grid.span
    lines = [_read_lines(ranks, edges, factors, main, axis, highs) for axis in range(3)]
    profiles = [_profile(each, high) for each, high in zip(lines, highs, strict=True)]
    profiles, side = _with_layers_only(profiles)

    # The weights across each axis give the size of its cells.
    constants = np.array([_constant(lines[axis], profiles, axis) for axis in range(3)])
    if not np.isfinite(constants).all():
        return None
    sizes = np.sqrt(np.abs(constants / constants[0]))

    lengths = np.zeros((3, highs.max() + 2), complex)
    for axis, (low, high) in enumerate(zip(lows, highs, strict=True)):
        lengths[axis, low + 1 : high + 1] = sizes[axis] * profiles[axis][low:]
        if edges.grid.periods[axis]:
            lengths[axis, [0, high + 1]] = lengths[axis, [high, 1]]
    return Lengths(_metric(lengths), constants[0] * sizes.prod(), side)


def _read_lines(
    ranks: Collectives, edges: Unknowns, factors: YeeFactors, main: int, axis: int, highs: np.ndarray
) -> _Lines:
    """Take the edges along the next axis. Their first two faces lie across the line, and the other two along it."""
    points = edges.points[: len(factors.rows)]
    others = [(axis + 1) % 3, (axis + 2) % 3]
    fractions = (np.arange(_LINES_ACROSS) + 1) / (_LINES_ACROSS + 1)
    cells = [np.unique((fractions * (highs[other] // 2)).astype(int)) for other in others]

    rows = np.flatnonzero(points[:, COMPONENT] == others[0])
    line = np.zeros(len(rows), int)
    for other, chosen in zip(others, cells, strict=True):
        number = np.full(highs[other] // 2 + 1, -1)
        number[chosen] = np.arange(len(chosen))
        numbers = number[points[rows, other] >> 1]
        kept = numbers >= 0
        rows = rows[kept]
        line = line[kept] * len(chosen) + numbers[kept]

    places = 2 * np.stack(np.meshgrid(*cells, indexing="ij"), axis=-1).reshape(-1, 2) + 1
    table = np.zeros((4, len(places), (highs[axis] + 1) // 2), complex)
    nodes = points[rows, axis] >> 1
    table[:3, line, nodes] = factors.shares[rows][:, [2, 3, 1]].T * factors.rows[rows]
    table[3, line, nodes] = factors.pieces[rows] == main
    table = ranks.total(table)
    below, above, across = np.where(table[:3] != 0, table[:3], np.nan)
    return _Lines(below, above, across, table[3] != 0, places)


def _vote(values: np.ndarray, default: complex) -> np.ndarray:
    """Return down each column the value of median size and phase, which is exact if most agree. NaN is no vote."""
    votes = np.isfinite(values).sum(axis=0)
    middle = (np.maximum(votes - 1, 0) // 2)[None]
    size = np.take_along_axis(np.sort(np.abs(values), axis=0), middle, axis=0)[0]
    phase = np.take_along_axis(np.sort(np.angle(values), axis=0), middle, axis=0)[0]
    return np.where(votes > 0, size * np.exp(1j * phase), default)


def _profile(lines: _Lines, high: int) -> np.ndarray:
    """Return lengths by position, which are real at the unstretched node that is nearest the middle."""
    with np.errstate(invalid="ignore"):
        node_steps = _vote(lines.across[:, 1:] / lines.across[:, :-1], 1)
        cell_steps = _vote(lines.below / lines.above, 1)
    nodes = np.cumprod(np.append(1, node_steps))
    cells = np.cumprod(cell_steps)

    rotations = np.maximum(np.abs(np.angle(node_steps)), _FLAT)
    off_centre = np.abs(np.arange(len(rotations)) - (len(rotations) - 1) / 2)
    start = np.lexsort((off_centre, rotations))[0]
    nodes /= nodes[start]
    cells /= cells[start]
    nodes *= np.median(np.sqrt(np.abs(cells[:-1] * cells[1:])) / np.abs(nodes[1:]))  # As long as the cells beside them.
    return np.stack([nodes, cells], axis=1).ravel()[:high]


def _with_layers_only(profiles: list[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """Keep only the phases of a PML, in which nodes and cells rotate one way.

    A lossy ``mu`` rotates them opposite ways.
    """
    phases = []
    for profile in profiles:
        phase = np.angle(profile)
        signs = np.pad(np.sign(phase) * (np.abs(phase) > _FLAT), 1)
        agrees = (signs[1:-1] * signs[:-2] > 0) | (signs[1:-1] * signs[2:] > 0)
        phases.append(phase * agrees)
    side = int(np.sign(sum(phase.sum() for phase in phases)))
    rotations = [np.exp(1j * side * np.clip(side * phase, 0, STEEPEST)) for phase in phases]
    return [np.abs(profile) * rotation for profile, rotation in zip(profiles, rotations, strict=True)], side


def _constant(lines: _Lines, profiles: list[np.ndarray], axis: int) -> complex:
    """Return what the profiles leave of the weights of the faces across an axis."""
    areas = profiles[(axis + 1) % 3][lines.places[:, 0]] * profiles[(axis + 2) % 3][lines.places[:, 1]]
    with np.errstate(invalid="ignore"):
        left = (lines.across * areas[:, None] / profiles[axis][::2])[lines.in_main]
    left = left[np.isfinite(left)]
    if not len(left):
        return complex(np.nan)
    return left[0] * _vote(left[:, None] / left[0], 1)[0]  # Relative phases stay clear of the cut at pi.


def _metric(lengths: np.ndarray) -> Metric:
    """A curl of a curl is below the Laplacian, whose bound is a sum over the axes. A filter's fastest is ``1 / Re``."""
    present = lengths != 0
    reciprocals = np.divide(1, lengths, out=np.zeros_like(lengths), where=present)
    fastest = np.divide(1, lengths.real, out=np.zeros(lengths.shape), where=present)
    bounds = np.zeros(lengths.shape)
    bounds[:, 1:-1] = 2 * fastest[:, 1:-1] * (fastest[:, :-2] + fastest[:, 2:])
    return Metric(lengths, reciprocals, bounds)
