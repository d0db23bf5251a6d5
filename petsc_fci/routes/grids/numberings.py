"""Guess how a grid was numbered, from the pattern of an assembled matrix alone."""

from itertools import product

import numpy as np

from ...linalg.grid_kernels import REACH, Numbering
from ...linalg.matrix import Matrix
from ...linalg.row_kernels import Csr, Rows

MAX_POINTS = 27  # In a stencil, with its centre: a whole cube of nearest neighbours.
_SAMPLE = 4000  # Rows among which a long one is looked for.
_GUESSES = 3  # Natural numberings that are tried, since each costs a look at the rows.
_SHORTEST_LINE = 3  # A point needs a neighbour on either side.

Shape = tuple[int, int, int]


def likely_numberings(matrix: Matrix) -> list[Numbering]:
    """Return natural numberings and then those of a DMDA, the same on every rank."""
    ranks = matrix.ranks
    with matrix.rows() as rows:
        own, far = _offsets(rows, matrix.first)
    most_offsets = max(ranks.gather(own | far), key=len)
    numberings = [natural(shape) for shape in _shapes(most_offsets, matrix.size)[:_GUESSES]]
    if ranks.size > 1:
        boxes = ranks.gather(_shapes(own, matrix.local_size)[:1])
        if all(boxes):
            sizes = np.array(boxes, np.int64)[:, 0]
            numberings += [Numbering(matrix.ranges[:-1].copy(), origins, sizes) for origins in box_origins(sizes)]
    return numberings


def natural(shape: Shape) -> Numbering:
    return Numbering(np.zeros(1, np.int64), np.zeros((1, 3), np.int64), np.array([shape], np.int64))


def box_origins(sizes: np.ndarray) -> list[np.ndarray]:
    """Return the origins of the ranks' boxes, for each way in which boxes of these sizes make up the grid of a DMDA."""
    count = len(sizes)
    divisors = [divisor for divisor in range(1, count + 1) if count % divisor == 0]
    found = []
    for across, deep in product(divisors, repeat=2):
        if count % (across * deep):
            continue
        table = sizes.reshape(-1, deep, across, 3)  # A DMDA numbers its ranks with x fastest.
        lengths = (table[:1, :1, :, 0], table[:1, :, :1, 1], table[:, :1, :1, 2])
        if all((table[..., axis] == lengths[axis]).all() for axis in range(3)):
            ends = np.stack([table[..., axis].cumsum(axis=2 - axis) for axis in range(3)], axis=-1)
            found.append((ends - table).reshape(-1, 3))
    return found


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
    sample = sample_rows(len(own.starts) - 1, _SAMPLE)
    lengths = own.starts[sample + 1] - own.starts[sample]
    length = lengths.max()
    affordable = 1 + _SAMPLE * MAX_POINTS // (length + 1)
    longest = sample[lengths == length][:affordable, None]
    columns = own.columns[own.starts[longest] + np.arange(length)]
    distances = np.abs(columns - longest).sum(axis=1)
    return int(longest[distances.argmin(), 0])


def sample_rows(count: int, most: int) -> np.ndarray:
    """Return all of so many rows or, if they are more than ``most``, a repeatable random sample."""
    if count <= most:
        return np.arange(count)
    return np.random.default_rng(0).integers(count, size=most)


def _shapes(offsets: set[int], points: int) -> list[Shape]:
    """Return the grids of so many points on which these offsets are short moves.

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
