"""The factors of the rows and of the columns in ``A = L (C^T W C - M) R``, as `kernels.faces` finds them."""

from typing import NamedTuple

import numpy as np

from ...linalg.matrix import Matrix
from .edge_kernels import FACES, empty_row
from .face_kernels import Seams, find_shares, relate_columns, relate_rows
from .forest_kernels import Forest, equate_all, lone_trees
from .numbering import Edges

_MISFIT = 1e-4  # Relative. Well above the rounding of entries that were once in single precision.
_PLAIN_PHASE = 1e-9  # A Bloch factor this near to 1 or -1 is that.
_TREES_A_RANK = 2**32  # A tree is named by its rank and its root.
_SEAM_BITS = 6
_NO_PAIRS = (np.zeros((0, 2), np.int64), np.zeros(0, complex))


class Factors(NamedTuple):
    """By row: ``1 / L``, ``1 / R``, ``L W`` on each face, and ``L M``. ``phases`` are as in a `Stencil`.

    Conductors may cut a grid into ``pieces``, which names that of each row. In each, ``L`` has a constant of its own.
    """

    rows: np.ndarray
    columns: np.ndarray
    shares: np.ndarray
    masses: np.ndarray
    phases: np.ndarray
    pieces: np.ndarray


def find_factors(matrix: Matrix, left: np.ndarray, edges: Edges) -> Factors | None:
    """Return those of ``diag(left) A``, or None if it has no such form."""
    ranks = matrix.ranks
    count = matrix.local_size
    _, points, periods = edges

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
        misfit = find_shares(rows, left, points, periods, empty_row(), columns, _turns(phases), shares, masses)
    if not ranks.max(misfit) < _MISFIT**2:
        return None
    columns = columns[:count].astype(np.complex64)  # Only the mass, which is what a difference leaves, needed more.
    for face in range(FACES if ranks.size > 1 else 0):
        shares[count:, face] = matrix.ghost_values(shares[:count, face])

    forest = lone_trees(len(points))
    with matrix.rows() as rows:
        misfit = relate_rows(rows, points, periods, shares, forest)
    if not ranks.max(misfit) < _MISFIT**2:
        return None
    factors, pieces = _across_ranks(matrix, forest)
    return Factors(factors[:count].astype(np.complex64), columns, shares[:count], masses, phases, pieces)


def _column_factors(matrix: Matrix, edges: Edges, seams: Seams) -> np.ndarray | None:
    """Return ``1 / R`` for the own rows and the ghosts, and fill in the seams."""
    forest = lone_trees(len(edges.points))
    with matrix.rows() as rows:
        fits = relate_columns(rows, edges.points, edges.periods, empty_row(), forest, seams)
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
    joined = lone_trees(len(trees))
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
    found = np.array(matrix.ranks.gather(own))
    phases = found[(found != 0).argmax(axis=0), range(3)]
    signs = np.sign(phases.real)
    return np.where(np.abs(phases - signs) < _PLAIN_PHASE, signs, phases)


def _turns(phases: np.ndarray) -> np.ndarray:
    """Return what undoes the phases, for each combination of seams."""
    crossed = np.arange(2**_SEAM_BITS)[:, None] >> np.arange(_SEAM_BITS) & 1
    laps = crossed[:, 1::2] - crossed[:, ::2]
    return (np.where(phases != 0, phases, 1) ** -laps).prod(axis=1)
