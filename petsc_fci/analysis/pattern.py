"""What depends on where a matrix has entries, and so outlives a change of their values."""

import zlib

import numpy as np

from ..kernels.grid import Numbering
from ..linalg.matrix import Matrix
from ..linalg.sliced import locality_order
from .numberings import likely_numberings

_SAMPLE = 4096  # About how many items of each index array enter the checksum.


class Pattern:
    """A fingerprint of a matrix's pattern, and what has been worked out from it. It does not hold the matrix.

    The fingerprint is a sample, so two patterns may share one. Hence only what is harmless if stale is kept: a
    numbering is checked against the rows before it is used, and any order of the rows gives the same products.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._fingerprint = _fingerprint(matrix)
        self._numberings: list[Numbering] | None = None
        self._order: np.ndarray | None = None
        self._has_looked_for_order = False

    def fits(self, matrix: Matrix) -> bool:
        """Return whether a matrix seems to have this pattern on all ranks. This is collective."""
        return matrix.ranks.all(_fingerprint(matrix) == self._fingerprint)

    def numberings(self, matrix: Matrix) -> list[Numbering]:
        """Return the `likely_numberings` of a matrix that fits. This is collective."""
        if self._numberings is None:
            self._numberings = likely_numberings(matrix)
        return self._numberings

    def order(self, matrix: Matrix) -> np.ndarray | None:
        """Return the `locality_order` of a matrix that fits."""
        if not self._has_looked_for_order:
            self._order = locality_order(matrix)
            self._has_looked_for_order = True
        return self._order


def _fingerprint(matrix: Matrix) -> tuple[int, ...]:
    """Return the row split and, if there are entries, this rank's numbers of them and a checksum of their places."""
    split = matrix.ranges.tolist()
    if not matrix.entries:
        return tuple(split)
    with matrix.rows() as (own, far, ghosts):
        checksum = 0
        for indices in (own.starts, own.columns, far.starts, far.columns, ghosts):
            stride = len(indices) // _SAMPLE | 1
            checksum = zlib.crc32(indices[::stride].tobytes(), checksum)
        return (*split, len(own.columns), len(far.columns), checksum)
