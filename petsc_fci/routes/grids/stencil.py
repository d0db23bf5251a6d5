"""Find the stencil that an assembled matrix has on a grid."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...linalg.grid_kernels import SLOTS, Numbering, displacements, survey
from ...linalg.matrix import Matrix
from ...linalg.row_kernels import Rows
from .numberings import MAX_POINTS

_SAMPLE = 4000  # Rows looked at first. Storing the coefficients checks all of them.
_RANDOM_SAMPLE = 1000  # More rows, to have some on every face, whatever the stride has in common with the grid.
_REAL_PHASE = 1e-14  # A Bloch factor's imaginary part below this is rounding.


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
        return shape_of(self.numbering)

    @property
    def moves(self) -> np.ndarray:
        return displacements(self.slots)


def index_of(numbering: Numbering, points: np.ndarray) -> np.ndarray:
    """Return the global index of each (x, y, z) point."""
    firsts, origins, sizes = numbering
    box = np.zeros(len(points), np.int64)
    for axis in (2, 1, 0):  # The boxes form a grid too, with x fastest.
        cuts = np.unique(origins[:, axis])
        box = box * len(cuts) + np.searchsorted(cuts[1:], points[:, axis], side="right")
    x, y, z = (points - origins[box]).T
    return firsts[box] + x + sizes[box, 0] * (y + sizes[box, 1] * z)


def shape_of(numbering: Numbering) -> np.ndarray:
    return (numbering.origins + numbering.sizes).max(axis=0)


def find_stencil(matrix: Matrix, left: np.ndarray, numberings: Iterable[Numbering]) -> Stencil | None:
    """Return the stencil that a sample of the rows of ``diag(left) A`` shows under the first numbering that suits."""
    stride = matrix.local_size // _SAMPLE | 1
    with matrix.rows() as rows:
        for numbering in numberings:
            stencil = examine(matrix, left, rows, numbering, stride)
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

    all_kinds, all_used, all_longest, all_wraps = zip(*ranks.gather((kind, used, longest, wraps)), strict=True)
    slots = np.flatnonzero(np.any(all_used, axis=0))
    if min(all_kinds) < 0 or not 0 < len(slots) < MAX_POINTS:
        return None
    reach = np.abs(displacements(slots)).max(axis=0)
    if (2 * reach >= shape).any():  # On so narrow a grid a row could pass for a stencil by wrapping around a line.
        return None

    is_complex = max(all_kinds) > 0
    template = max(all_longest, key=np.count_nonzero)[slots]
    weights = None
    if template.all() and not is_complex:
        weights = template / np.abs(template).max()
    return Stencil(numbering, slots, weights, is_complex, _bloch_phases(np.array(all_wraps)))


def _bloch_phases(wraps: np.ndarray) -> np.ndarray:
    """Return the phase of each axis, given by rank the largest entry that wraps around it."""
    strongest = wraps[np.abs(wraps).argmax(axis=0), range(3)]
    phases = np.exp(1j * np.angle(-strongest))  # The strongest coupling of a stiffness is negative.
    phases[strongest == 0] = 0
    phases.imag[np.abs(phases.imag) < _REAL_PHASE] = 0
    return phases
