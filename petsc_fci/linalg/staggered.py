"""Guess how the unknowns of a staggered grid were numbered, and try each guess on a sample of the rows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from .grid import SOLID, Grid, HostBoxes, points_of
from .matrix import Matrix
from .partition import box_origins
from .row_kernels import Csr, Rows
from .sparse import entries_of, sample_rows
from .staggered_kernels import Staggering, seams_of

_SAMPLE = 300  # Rows of each rank.
_END_ROWS = 20  # More from both ends of its range, where numberings that are otherwise alike differ.
_LONGEST_ROW = 400  # Entries on average. A DMDA or a DMStag pads its rows with zeros, but to no more than this.
_FREQUENT = 0.1  # A stride shows in at least this share of the whole rows: a third have each component.
_FEWEST_NODES = 3  # Along an axis. With fewer, a periodic grid's neighbours could not be told apart.
_MOST_NODES = 16_000  # Positions are stored in 16 bits.
_FIRST_TRY = 24  # Couplings. Most wrong guesses fail on so few.
_SPARES = (-1, 0, 1)  # The cells along an axis, less its nodes.
_FLAT_AXIS = (1, -1)  # The nodes and the spare cells along the y of a 2D grid.


class Unknowns(NamedTuple):
    """A grid, the ``points`` of a rank's rows and then of its ghosts, and the table of ``slots`` that the rows fit."""

    grid: Grid
    points: np.ndarray
    slots: np.ndarray


class _Couplings(NamedTuple):
    """The row and the column of some entries off the diagonal that are not zero."""

    rows: np.ndarray
    columns: np.ndarray


def find_staggered_grid(matrix: Matrix, tables: Iterable[np.ndarray]) -> Unknowns | None:
    """Return where each unknown lies, if the longest rows of a sample fill the slots of one of the tables."""
    ranks = matrix.ranks
    if not matrix.entries or matrix.total_nonzeros > _LONGEST_ROW * matrix.size:
        return None
    with matrix.rows() as rows:
        local = _couplings(rows, _sample(rows))
        longest = ranks.max(np.unique(local.rows, return_counts=True)[1])
        slots = next((table for table in tables if table.max() + 1 == longest), None)
        if slots is None:
            return None
        indices = np.append(matrix.first + np.arange(matrix.local_size), rows.ghosts)
    couplings = _Couplings(indices[local.rows], indices[local.columns])
    staggering = None if _is_centred(matrix, couplings, longest) else _find_staggering(matrix, slots, couplings)
    if staggering is None:
        return None

    points = points_of(staggering, indices)
    periods = _periods(matrix, staggering, slots, points)
    if periods is None:
        return None
    for axis in np.flatnonzero(periods * staggering.lows[0]):
        points[:, axis] %= periods[axis]
    return Unknowns(Grid.staggered(staggering, periods > 0), points, slots)


def _is_centred(matrix: Matrix, couplings: _Couplings, longest: float) -> bool:
    """Return whether most of the longest rows lie in the middle of their columns, as those of a scalar stencil do."""
    _, row, lengths = np.unique(couplings.rows, return_inverse=True, return_counts=True)
    offsets = np.bincount(row, couplings.columns - couplings.rows)[lengths == longest]
    return bool(matrix.ranks.sum(offsets == 0) > matrix.ranks.sum(offsets != 0))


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


def _find_staggering(matrix: Matrix, slots: np.ndarray, couplings: _Couplings) -> Staggering | None:
    """Try the boxes of the host's DM, then one box for all ranks, and then a box for each."""
    ranks = matrix.ranks

    def agreed(guesses: Iterable[Staggering]) -> Staggering | None:
        return next((guess for guess in guesses if ranks.all(_fits(guess, slots, couplings))), None)

    def one_box(strides: set[int], size: int) -> Iterator[Staggering]:
        dimension = np.count_nonzero(slots.max(axis=(1, 2, 3)) >= 0)
        for by_cell in (True, False) if matrix.block_size == dimension else (False, True):
            yield from _one_box(set(_counts(strides, size, dimension, by_cell)), by_cell)

    found = agreed(_in_host_boxes(matrix.host_boxes(), matrix.ranges))
    found = found or agreed(one_box(set().union(*ranks.gather(_strides(couplings))), matrix.size))
    if found is not None or ranks.size == 1:
        return found

    rows, columns = couplings.rows - matrix.first, couplings.columns - matrix.first
    inside = (columns >= 0) & (columns < matrix.local_size)
    own = _Couplings(rows[inside], columns[inside])
    own_box = next((guess for guess in one_box(_strides(own), matrix.local_size) if _fits(guess, slots, own)), None)
    boxes = ranks.gather(own_box)
    return None if any(box is None for box in boxes) else agreed(_joined(boxes, matrix.ranges))


def _in_host_boxes(boxes: HostBoxes | None, ranges: np.ndarray) -> Iterator[Staggering]:
    """A DM numbers cell by cell. It does not say which component is which, nor on which side of its cell each lies."""
    if boxes is None or (boxes.origins + boxes.sizes).max() > 2 * _MOST_NODES:
        return
    for shifts in product(*({0, int(size > 1)} for size in boxes.sizes.max(axis=0))):
        cells = (boxes.sizes + shifts) // 2
        nodes = boxes.sizes - cells
        counts = sum(np.where(np.arange(3) == component, cells, nodes).prod(axis=1) for component in range(3))
        lows = boxes.origins + shifts
        for order in permutations(range(3)) if np.array_equal(counts, np.diff(ranges)) else ():
            yield Staggering(ranges[:-1].copy(), lows, lows + boxes.sizes, np.array(shifts), np.array(order), True)


def _strides(couplings: _Couplings) -> set[int]:
    """Return the frequent distances at which a row has a column on either side, as it has in its own component."""
    pairs = set(zip(couplings.rows.tolist(), (couplings.columns - couplings.rows).tolist(), strict=True))
    counts = Counter(offset for row, offset in pairs if offset > 0 and (row, -offset) in pairs)
    most = max(counts.values(), default=0)
    return {offset for offset, count in counts.items() if count >= _FREQUENT * most}


def _one_box(counts: set[tuple[tuple[int, ...], tuple[int, ...]]], by_cell: bool) -> Iterator[Staggering]:
    """Yield the numberings of boxes with some of the `_counts`."""
    for nodes, spare in sorted(counts):
        # With a cell to spare an axis starts with one, and with a node to spare it starts with that.
        starts = [{1: (1,), 0: (0, 1), -1: (0,)}[each] for each in spare]
        shifts = product(*({0, int(by_cell and count > 1)} for count in nodes))
        for shift, low, order in product(shifts, product(*starts), permutations(range(3))):
            lows = np.array([low])
            highs = lows + 2 * np.array(nodes) + spare
            yield Staggering(np.zeros(1, np.int64), lows, highs, np.array(shift), np.array(order), by_cell)


def _counts(
    strides: set[int], size: int, dimension: int, by_cell: bool
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield the nodes along each axis, and how many more cells it has, for lines and planes with these strides."""
    for line, spare_x in product(strides, _SPARES):
        nx, rest = divmod(line - spare_x, dimension if by_cell else 1)
        if rest or nx < _FEWEST_NODES:
            continue
        across = _counts_along_y(strides, line, nx * by_cell) if dimension == SOLID else [_FLAT_AXIS]
        for (ny, spare_y), spare_z in product(across, _SPARES):
            level = (nx + spare_x) * ny + nx * (ny + spare_y)  # The unknowns in a plane of nodes.
            nz, rest = divmod(size - nx * ny * spare_z, level + nx * ny)
            if not rest and nz >= _FEWEST_NODES and max(nx, ny, nz) <= _MOST_NODES:
                yield (nx, ny, nz), (spare_x, spare_y, spare_z)


def _counts_along_y(strides: set[int], line: int, spare_line: int) -> Iterator[tuple[int, int]]:
    """``spare_line`` is what a spare cell along y adds to the stride of a plane."""
    for plane, spare_y in product(strides, _SPARES):
        ny, rest = divmod(plane - spare_line * spare_y, line)
        if not rest and ny >= _FEWEST_NODES:
            yield ny, spare_y


def _joined(boxes: list[Staggering], ranges: np.ndarray) -> Iterator[Staggering]:
    """Yield each way in which the ranks' boxes make up a grid."""
    sizes = np.concatenate([box.highs - box.lows for box in boxes])
    starts = np.concatenate([box.lows for box in boxes])
    for origins in box_origins(sizes):
        lows = origins + starts[0]
        if (lows % 2 == starts).all() and (lows + sizes).max() <= 2 * _MOST_NODES:
            yield boxes[0]._replace(firsts=ranges[:-1].copy(), lows=lows, highs=lows + sizes)


def _possible_periods(staggering: Staggering) -> np.ndarray:
    lengths = staggering.highs.max(axis=0) - staggering.lows[0]
    return np.where(lengths % 2, 0, lengths)


def _fits(staggering: Staggering, slots: np.ndarray, couplings: _Couplings) -> bool:
    """Return whether all of these global couplings have slots."""
    periods = _possible_periods(staggering)
    for stride in (len(couplings.rows) // _FIRST_TRY + 1, 1):
        points = points_of(staggering, np.append(couplings.rows[::stride], couplings.columns[::stride]))
        rows, columns = np.arange(len(points)).reshape(2, -1)
        if seams_of(points, periods, slots, rows, columns) < 0:
            return False
    return True


def _periods(matrix: Matrix, staggering: Staggering, slots: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """Return the periods that the rows at the start of each axis show, or None if one of those rows does not fit."""
    periods = _possible_periods(staggering)
    sample = [np.zeros(0, np.int64)]
    for axis in np.flatnonzero(periods):
        at_start = np.flatnonzero(points[: matrix.local_size, axis] == staggering.lows[0, axis])
        sample.append(at_start[sample_rows(len(at_start), _SAMPLE)])
    with matrix.rows() as rows:
        couplings = _couplings(rows, np.concatenate(sample))
    seams = seams_of(points, periods, slots, *couplings)
    if matrix.ranks.any(seams < 0):
        return None
    is_crossed = matrix.ranks.total(seams >> 2 * np.arange(3) & 0b11) > 0
    return np.where(is_crossed, periods, 0)
