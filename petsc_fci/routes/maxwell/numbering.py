"""Guess how the edges of a Yee grid were numbered, and try each guess on a sample of the rows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from ...linalg.matrix import Matrix
from ...linalg.partition import box_origins
from ...linalg.row_kernels import Csr, Rows
from ...linalg.sparse import entries_of, sample_rows
from .edge_kernels import COMPONENT, SLOTS, EdgeNumbering, locate_edges, seams_of

_SAMPLE = 300  # Rows of each rank.
_END_ROWS = 20  # More from both ends of its range, where numberings that are otherwise alike differ.
_LONGEST_ROW = 400  # Entries on average. A DMDA or a DMStag pads its rows with zeros, but to no more than this.
_FREQUENT = 0.1  # A stride shows in at least this share of the whole rows: a third have each component.
_FEWEST_NODES = 3  # Along an axis. With fewer, a periodic grid's neighbours could not be told apart.
_MOST_NODES = 16_000  # Positions are stored in 16 bits.
_FIRST_TRY = 24  # Couplings. Most wrong guesses fail on so few.


class Edges(NamedTuple):
    """A numbering, the ``points`` of a rank's rows and then its ghosts, and each axis's period in half cells, or 0."""

    numbering: EdgeNumbering
    points: np.ndarray
    periods: np.ndarray


class _Couplings(NamedTuple):
    """The row and the column of some entries off the diagonal that are not zero."""

    rows: np.ndarray
    columns: np.ndarray


def find_edges(matrix: Matrix) -> Edges | None:
    """Return where each unknown lies, if a sample of the rows has the pattern of a curl of a curl."""
    ranks = matrix.ranks
    if matrix.total_nonzeros > _LONGEST_ROW * matrix.size:
        return None
    with matrix.rows() as rows:
        indices = np.append(matrix.first + np.arange(matrix.local_size), rows.ghosts)
        local = _couplings(rows, _sample(rows))
    if ranks.max(np.unique(local.rows, return_counts=True)[1]) != SLOTS:
        return None
    numbering = _find_numbering(matrix, _Couplings(indices[local.rows], indices[local.columns]))
    if numbering is None:
        return None

    points = _points(numbering, indices)
    periods = _periods(matrix, numbering, points)
    if periods is None:
        return None
    for axis in np.flatnonzero(periods * numbering.lows[0]):
        points[:, axis] %= periods[axis]
    return Edges(numbering, points, periods)


def _sample(rows: Rows) -> np.ndarray:
    """Return rows from all over a rank, from the ends of its range, and from its borders with others."""
    count = len(rows.own.starts) - 1
    ends = np.arange(min(_END_ROWS, count))
    border = np.flatnonzero(np.diff(rows.far.starts)) if len(rows.ghosts) else ends
    chosen = [sample_rows(count, _SAMPLE), ends, count - 1 - ends, border[sample_rows(len(border), _SAMPLE)]]
    return np.unique(np.concatenate(chosen))


def _couplings(rows: Rows, sample: np.ndarray) -> _Couplings:
    """Return the couplings of some local rows. The columns index the own rows and then the ghosts."""
    count = len(rows.own.starts) - 1
    own_rows, own_columns = _nonzeros(rows.own, sample)
    far_rows, far_columns = _nonzeros(rows.far, sample)
    off = own_rows != own_columns
    return _Couplings(np.append(own_rows[off], far_rows), np.append(own_columns[off], count + far_columns))


def _nonzeros(block: Csr, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, entries = entries_of(block.starts, sample)
    kept = block.values[entries] != 0
    return rows[kept], block.columns[entries[kept]].astype(np.int64)


def _find_numbering(matrix: Matrix, couplings: _Couplings) -> EdgeNumbering | None:
    """Try one box for all ranks, and then a box for each."""
    ranks = matrix.ranks
    strides = set().union(*ranks.gather(_strides(couplings)))
    found = _agreed(matrix, _one_box(strides, matrix.size), couplings)
    if found is not None or ranks.size == 1:
        return found

    rows, columns = couplings.rows - matrix.first, couplings.columns - matrix.first
    inside = (columns >= 0) & (columns < matrix.local_size)
    own = _Couplings(rows[inside], columns[inside])
    own_box = next((guess for guess in _one_box(_strides(own), matrix.local_size) if _fits(guess, own)), None)
    boxes = ranks.gather(own_box)
    if any(box is None for box in boxes):
        return None
    return _agreed(matrix, _joined(boxes, matrix.ranges), couplings)


def _agreed(matrix: Matrix, guesses: Iterable[EdgeNumbering], couplings: _Couplings) -> EdgeNumbering | None:
    """Return the first guess that fits on every rank."""
    return next((guess for guess in guesses if matrix.ranks.all(_fits(guess, couplings))), None)


def _strides(couplings: _Couplings) -> set[int]:
    """Return the frequent distances at which a row has a column on either side, as it has to parallel edges."""
    pairs = set(zip(couplings.rows.tolist(), (couplings.columns - couplings.rows).tolist(), strict=True))
    counts = Counter(offset for row, offset in pairs if offset > 0 and (row, -offset) in pairs)
    most = max(counts.values(), default=0)
    return {offset for offset, count in counts.items() if count >= _FREQUENT * most}


def _one_box(strides: set[int], size: int) -> Iterator[EdgeNumbering]:
    """Yield the numberings of the edges in which two of the strides are those of a line and of a plane."""
    for by_cell in (False, True):
        for nodes, spare in sorted(set(_counts(strides, size, by_cell))):
            # With a cell to spare an axis starts with one, and with a node to spare it starts with that.
            starts = [{1: (1,), 0: (0, 1), -1: (0,)}[each] for each in spare]
            shifts = product((0, 1), repeat=3) if by_cell else [(0, 0, 0)]
            for shift, low, order in product(shifts, product(*starts), permutations(range(3))):
                lows = np.array([low])
                highs = lows + 2 * np.array(nodes) + spare
                yield EdgeNumbering(np.zeros(1, np.int64), lows, highs, np.array(shift), np.array(order), by_cell)


def _counts(strides: Iterable[int], size: int, by_cell: bool) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield the nodes along each axis, and how many more cells it has: 1 between walls whose rows are removed."""
    for (line, plane), spare_x in product(permutations(strides, 2), (-1, 0, 1)):
        nx, rest = divmod(line - spare_x, 3 if by_cell else 1)
        if rest or nx < _FEWEST_NODES or plane < line:
            continue
        for spare_y, spare_z in product((-1, 0, 1), repeat=2):
            ny, rest = divmod(plane - (nx * spare_y if by_cell else 0), line)
            level = (nx + spare_x) * ny + nx * (ny + spare_y)  # The edges in a plane of nodes.
            if rest or ny < _FEWEST_NODES:
                continue
            nz, rest = divmod(size - nx * ny * spare_z, level + nx * ny)
            if not rest and nz >= _FEWEST_NODES and max(nx, ny, nz) <= _MOST_NODES:
                yield (nx, ny, nz), (spare_x, spare_y, spare_z)


def _joined(boxes: list[EdgeNumbering], ranges: np.ndarray) -> Iterator[EdgeNumbering]:
    """Yield each way in which the ranks' boxes make up a grid."""
    sizes = np.concatenate([box.highs - box.lows for box in boxes])
    starts = np.concatenate([box.lows for box in boxes])
    for origins in box_origins(sizes):
        lows = origins + starts[0]
        if (lows % 2 == starts).all() and (lows + sizes).max() <= 2 * _MOST_NODES:
            yield boxes[0]._replace(firsts=ranges[:-1].copy(), lows=lows, highs=lows + sizes)


def _points(numbering: EdgeNumbering, indices: np.ndarray) -> np.ndarray:
    points = np.empty((len(indices), COMPONENT + 1), np.int16)
    locate_edges(numbering, indices, points)
    return points


def _possible_periods(numbering: EdgeNumbering) -> np.ndarray:
    lengths = numbering.highs.max(axis=0) - numbering.lows[0]
    return np.where(lengths % 2, 0, lengths)


def _fits(numbering: EdgeNumbering, couplings: _Couplings) -> bool:
    """Return whether all of these global couplings are through faces."""
    periods = _possible_periods(numbering)
    for stride in (len(couplings.rows) // _FIRST_TRY + 1, 1):
        points = _points(numbering, np.append(couplings.rows[::stride], couplings.columns[::stride]))
        rows, columns = np.arange(len(points)).reshape(2, -1)
        if seams_of(points, periods, rows, columns) < 0:
            return False
    return True


def _periods(matrix: Matrix, numbering: EdgeNumbering, points: np.ndarray) -> np.ndarray | None:
    """Return the periods that the rows at the start of each axis show, or None if one of those rows does not fit."""
    periods = _possible_periods(numbering)
    sample = [np.zeros(0, np.int64)]
    for axis in np.flatnonzero(periods):
        at_start = np.flatnonzero(points[: matrix.local_size, axis] == numbering.lows[0, axis])
        sample.append(at_start[sample_rows(len(at_start), _SAMPLE)])
    with matrix.rows() as rows:
        couplings = _couplings(rows, np.concatenate(sample))
    seams = seams_of(points, periods, *couplings)
    if matrix.ranks.any(seams < 0):
        return None
    is_crossed = matrix.ranks.total(seams >> 2 * np.arange(3) & 0b11) > 0
    return np.where(is_crossed, periods, 0)
