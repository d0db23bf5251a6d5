"""Find the grid behind an assembled matrix, from its pattern alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..kernels.grid import REACH, SLOTS, Numbering, displacements, survey
from ..kernels.rows import Rows
from ..linalg.matrix import Matrix

MAX_POINTS = 27
_SAMPLE = 4000  # Rows looked at first. Storing the coefficients checks all of them.

Shape = tuple[int, int, int]


@dataclass(frozen=True)
class Stencil:
    """A numbering of a grid, and the slots that rows use. ``weights`` are those of a row that uses them all.

    ``phases`` holds the Bloch factor of each axis: 1 if it is plainly periodic, and 0 if it is not periodic.
    """

    numbering: Numbering
    slots: np.ndarray
    weights: np.ndarray | None
    is_complex: bool
    phases: np.ndarray

    @property
    def is_bloch(self) -> bool:
        return bool(self.phases.imag.any())

    @property
    def shape(self) -> np.ndarray:
        return (self.numbering.origins + self.numbering.sizes).max(axis=0)

    def indices(self, points: np.ndarray) -> np.ndarray:
        """Return the global index of each (x, y, z) point."""
        firsts, origins, sizes = self.numbering
        inside = points[:, None] - origins
        box = ((inside >= 0) & (inside < sizes)).all(axis=2).argmax(axis=1)
        x, y, z = (points - origins[box]).T
        return firsts[box] + x + sizes[box, 0] * (y + sizes[box, 1] * z)

    @property
    def moves(self) -> np.ndarray:
        return displacements(self.slots)


def find_stencil(matrix: Matrix, left: np.ndarray) -> Stencil | None:
    """Return the stencil that a sample of the rows of ``diag(left) A`` shows, if any."""
    if not matrix.entries:
        return None
    with matrix.rows() as rows:
        stride = matrix.local_size // _SAMPLE | 1
        found = (examine(matrix, left, rows, numbering, stride) for numbering in _numberings(matrix, rows))
        return next(filter(None, found), None)


def examine(matrix: Matrix, left: np.ndarray, rows: Rows, numbering: Numbering, stride: int) -> Stencil | None:
    """Return the stencil of every ``stride``-th row under a numbering."""
    used, longest, wraps, count = np.zeros(SLOTS, bool), np.zeros(SLOTS), np.zeros(3, complex), matrix.local_size
    shape, sample = (numbering.origins + numbering.sizes).max(axis=0), np.arange(0, count, stride)
    if stride > 1:  # Rows on every face, whatever the stride has in common with the grid.
        sample = np.append(sample, np.random.default_rng(0).integers(count, size=_SAMPLE // 4))
    kind = survey(rows, left, matrix.first, numbering, shape, sample, used, longest, wraps, np.zeros(SLOTS))
    kinds, everywhere, templates, crossings = zip(*matrix.ranks.gather((kind, used, longest, wraps)), strict=True)
    wraps = np.array(crossings)[np.abs(crossings).argmax(axis=0), range(3)]
    phases = np.where(
        wraps == 0, 0, np.exp(1j * np.angle(-wraps))
    )  # The strongest coupling of a stiffness is negative.
    phases.imag[np.abs(phases.imag) < 1e-14] = 0
    slots = np.flatnonzero(np.any(everywhere, axis=0))
    if min(kinds) < 0 or not 0 < len(slots) < MAX_POINTS:
        return None
    template = max(templates, key=np.count_nonzero)[slots]
    weights = template / np.abs(template).max() if template.all() and not max(kinds) else None
    stencil = Stencil(numbering, slots, weights, max(kinds) > 0, phases)
    # On a narrower grid a row could pass for a stencil by wrapping around the end of a line.
    return stencil if (2 * np.abs(stencil.moves).max(axis=0) < shape).all() else None


def _numberings(matrix: Matrix, rows: Rows) -> Iterator[Numbering]:
    """Yield likely numberings, the same on every rank: natural ones, and those of a DMDA."""
    ranks, ranges = matrix.ranks, matrix.ranges
    own, far = _offsets(rows, matrix.first)
    for shape in _shapes(max(ranks.gather(own | far), key=len), matrix.size)[:3]:
        yield Numbering(ranges[:1].copy(), np.zeros((1, 3), np.int64), np.array([shape], np.int64))
    boxes = ranks.gather(_shapes(own, matrix.local_size)[:1])
    if ranks.size == 1 or not all(boxes):
        return
    sizes = np.array(boxes, np.int64)[:, 0]
    divisors = [count for count in range(1, ranks.size + 1) if ranks.size % count == 0]
    for across, deep in product(divisors, repeat=2):
        if ranks.size % (across * deep) == 0:
            table = sizes.reshape(-1, deep, across, 3)  # A DMDA numbers its ranks with x fastest.
            lengths = table[:1, :1, :, 0], table[:1, :, :1, 1], table[:, :1, :1, 2]
            if all((table[..., axis] == lengths[axis]).all() for axis in range(3)):
                origins = np.stack([table[..., axis].cumsum(axis=2 - axis) for axis in range(3)], axis=-1) - table
                yield Numbering(ranges[:-1].copy(), origins.reshape(-1, 3), sizes)


def _offsets(rows: Rows, first: int) -> tuple[set[int], set[int]]:
    """Return how far from the diagonal a long row has entries, in this rank's columns and in the others."""
    count = len(rows.own.starts) - 1
    if not count:
        return set(), set()
    sample = np.random.default_rng(0).integers(count, size=_SAMPLE) if count > _SAMPLE else np.arange(count)
    lengths = rows.own.starts[sample + 1] - rows.own.starts[sample]
    longest = sample[lengths == lengths.max()]
    longest = longest[: 1 + _SAMPLE * MAX_POINTS // (lengths.max() + 1), None]
    distances = np.abs(rows.own.columns[rows.own.starts[longest] + np.arange(lengths.max())] - longest).sum(axis=1)
    row = int(longest[distances.argmin(), 0])  # It does not wrap around a periodic grid.
    own, far = (csr.columns[csr.starts[row] : csr.starts[row + 1]].astype(np.int64) for csr in (rows.own, rows.far))
    return set(np.abs(own - row).tolist()) - {0}, set(np.abs(rows.ghosts[far] - first - row).tolist())


def _shapes(offsets: set[int], points: int) -> list[Shape]:
    """Return the grids of so many points on which these offsets are short moves.

    The straightest moves come first, and then the shortest: folding an axis into two shortens a wide stencil's.
    """
    if not 0 < len(offsets) < MAX_POINTS:
        return []
    near = {offset + miss for offset in offsets for miss in range(-REACH, REACH + 1)}
    strides = sorted(stride for stride in near if 3 <= stride < points and points % stride == 0)
    jumps, ranked = np.array(sorted(offsets)), []
    for line, plane in product(strides, repeat=2):
        if plane % line == 0:
            z = np.rint(jumps / plane)
            y = np.rint((jumps - z * plane) / line)
            moves = np.abs([jumps - z * plane - y * line, y, z])
            shape = (line, plane // line, points // plane)
            reach = moves.max(axis=1)
            if reach.max() <= REACH and (2 * reach < shape).all():
                ranked.append((np.count_nonzero(moves), moves.sum(), -line, shape))
    return [shape for *_, shape in sorted(ranked)]
