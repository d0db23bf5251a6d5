"""Find the stencil that an assembled matrix has on a grid: guess the numbering, and test each guess on the rows."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ...linalg.grid import Grid
from ...linalg.grid_kernels import Numbering
from ...linalg.matrix import Matrix
from ...linalg.partition import Partition, Shape, box_origins, natural, shape_of
from ...linalg.row_kernels import Csr, Rows
from ...linalg.sparse import sample_rows
from ...spectrum.operator import Operator
from .row_kernels import REACH, SLOTS, displacements, survey

MAX_POINTS = 27  # In a stencil, with its centre: a whole cube of nearest neighbours.
_LONG_ROW_SAMPLE = 4000  # Rows among which a long one is looked for.
_GUESSES = 3  # Natural numberings that are tried, since each costs a look at the rows.
_SHORTEST_LINE = 3  # A point needs a neighbour on either side.


_SAMPLE = 4000  # Rows looked at first. Storing the coefficients checks all of them.
_RANDOM_SAMPLE = 1000  # More rows, to have some on every face, whatever the stride has in common with the grid.
_REAL_PHASE = 1e-14  # A Bloch factor's imaginary part below this is rounding.


def likely_numberings(matrix: Matrix) -> list[Numbering]:
    """Return the numbering of the host's DM, natural ones, and those that a DMDA might have, alike on every rank."""
    ranks = matrix.ranks
    with matrix.rows() as rows:
        own, far = _offsets(rows, matrix.first)
    most_offsets = ranks.best(len(own | far), own | far)
    host_boxes = matrix.host_boxes()
    numberings = [] if host_boxes is None else host_boxes.numberings(matrix.ranges)
    numberings += [natural(shape) for shape in _shapes(most_offsets, matrix.size)[:_GUESSES]]
    if ranks.size > 1:
        boxes = ranks.gather(_shapes(own, matrix.local_size)[:1])
        if all(boxes):
            sizes = np.array(boxes, np.int64)[:, 0]
            numberings += [Numbering(matrix.ranges[:-1].copy(), origins, sizes) for origins in box_origins(sizes)]
    return numberings


def _offsets(rows: Rows, first: int) -> tuple[set[int], set[int]]:
    """Return how far from the diagonal a long row has entries, in this rank's columns and in the others."""
    if len(rows.own.starts) == 1:
        return set(), set()
    row = _inner_row(rows.own)
    own = np.abs(_columns_of(rows.own, row) - row)
    far = np.abs(rows.ghosts[_columns_of(rows.far, row)] - first - row)
    return set(own.tolist()) - {0}, set(far.tolist())


def _columns_of(block: Csr, row: int) -> np.ndarray:
    return block.columns[block.starts[row] : block.starts[row + 1]].astype(np.int64)


def _inner_row(own: Csr) -> int:
    """Return, of a sample's longest rows, the one with the nearest columns: it does not wrap around a periodic grid."""
    sample = sample_rows(len(own.starts) - 1, _LONG_ROW_SAMPLE)
    lengths = own.starts[sample + 1] - own.starts[sample]
    length = lengths.max()
    affordable = 1 + _LONG_ROW_SAMPLE * MAX_POINTS // (length + 1)
    longest = sample[lengths == length][:affordable, None]
    columns = own.columns[own.starts[longest] + np.arange(length)]
    distances = np.abs(columns - longest).sum(axis=1)
    return int(longest[distances.argmin(), 0])


def _shapes(offsets: set[int], points: int) -> list[Shape]:
    """Return the grids of a given number of points on which these offsets are short moves.

    The straightest moves come first, and then the shortest: folding an axis into two shortens a wide stencil's.
    """
    if not 0 < len(offsets) < MAX_POINTS:
        return []
    near = {offset + miss for offset in offsets for miss in range(-REACH, REACH + 1)}
    strides = sorted(stride for stride in near if _SHORTEST_LINE <= stride < points and points % stride == 0)
    jumps = np.array(sorted(offsets))
    ranked = []
    for line, plane in product(strides, repeat=2):
        if plane % line:
            continue
        z = np.rint(jumps / plane)
        y = np.rint((jumps - z * plane) / line)
        x = jumps - z * plane - y * line
        moves = np.abs([x, y, z])
        shape = (line, plane // line, points // plane)
        reach = moves.max(axis=1)
        if reach.max() <= REACH and (2 * reach < shape).all():
            ranked.append((np.count_nonzero(moves), moves.sum(), -line, shape))
    return [shape for *_, shape in sorted(ranked)]


@dataclass(frozen=True)
class Stencil:
    """A grid, and the slots that rows use. ``weights`` are those of a row that uses them all."""

    grid: Grid
    slots: np.ndarray
    weights: np.ndarray | None
    is_complex: bool

    @property
    def is_bloch(self) -> bool:
        return bool(self.grid.phases.imag.any())

    @property
    def moves(self) -> np.ndarray:
        return displacements(self.slots)

    def partition(self, matrix: Matrix) -> Partition:
        """Return the partition in which a matrix has its rows."""
        return Partition(matrix.ranks, matrix.ranges, self.grid.numbering, self.grid.phases)


def find_stencil(operator: Operator) -> Stencil | None:
    """Return the stencil that a sample of the rows shows, under the first numbering that suits."""
    matrix = operator.matrix
    if not matrix.entries:
        return None
    numberings = operator.pattern.remembered(likely_numberings, matrix)
    stride = matrix.local_size // _SAMPLE | 1
    with matrix.rows() as rows:
        for numbering in numberings:
            stencil = examine(matrix, operator.left, rows, numbering, stride)
            if stencil is not None:
                return stencil
    return None


def examine(matrix: Matrix, left: np.ndarray, rows: Rows, numbering: Numbering, stride: int) -> Stencil | None:
    """Return the stencil of every ``stride``-th row under a numbering."""
    ranks = matrix.ranks
    shape = shape_of(numbering)
    sample = np.arange(0, matrix.local_size, stride)
    if stride > 1:
        sample = np.append(sample, np.random.default_rng(0).integers(matrix.local_size, size=_RANDOM_SAMPLE))
    used = np.zeros(SLOTS, bool)
    longest = np.zeros(SLOTS)
    wraps = np.zeros(3, complex)
    kind = survey(rows, left, matrix.first, numbering, shape, sample, used, longest, wraps, np.zeros(SLOTS))

    *users, misfits, complex_ranks = ranks.total(np.append(used, [kind < 0, kind > 0]).astype(np.intc)).tolist()
    slots = np.flatnonzero(users)
    if misfits or not 0 < len(slots) < MAX_POINTS:
        return None
    reach = np.abs(displacements(slots)).max(axis=0)
    if (2 * reach >= shape).any():  # On so narrow a grid a row could pass for a stencil by wrapping around a line.
        return None

    weights = None
    if not complex_ranks:
        template = ranks.best(np.count_nonzero(longest), longest[slots])
        weights = template / np.abs(template).max() if template.all() else None
    if ranks.any(wraps):
        wraps = np.array([ranks.best(abs(entry), entry) for entry in wraps])
    return Stencil(Grid(numbering, _bloch_phases(wraps)), slots, weights, complex_ranks > 0)


def _bloch_phases(strongest: np.ndarray) -> np.ndarray:
    """Return the phase of each axis, given the largest entry that wraps around it."""
    phases = np.exp(1j * np.angle(-strongest))  # The strongest coupling of a stiffness is negative.
    phases[strongest == 0] = 0
    phases.imag[np.abs(phases.imag) < _REAL_PHASE] = 0
    return phases
