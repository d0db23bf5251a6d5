"""What depends on where a matrix has entries, and so outlives a change of their values."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ..routes.grids.stencil import likely_numberings
from ..routes.meshes.elements import find_vertices
from .dissection import Dissection, dissect
from .grid_kernels import Numbering
from .matrix import Matrix
from .sliced import locality_order
from .tall import TallMatrix

_SAMPLE = 4096  # About how many items of each index array enter the checksum.


class Pattern:
    """A fingerprint of a matrix's pattern, and what has been worked out from it. It does not hold the matrix.

    The fingerprint is a sample, so two patterns may share one. Hence only what is harmless if stale is kept: a
    numbering is checked against the rows before it is used, and any order of the rows gives the same products.
    Stale vertices, a stale coarse space or a stale dissection can only cost time.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._fingerprint = _fingerprint(matrix)
        self._found: dict[Callable, Any] = {}
        self._coarse: tuple[Any, TallMatrix] | None = None

    def _remembered(self, find: Callable[[Matrix], Any], matrix: Matrix) -> Any:
        if find not in self._found:
            self._found[find] = find(matrix)
        return self._found[find]

    def fits(self, matrix: Matrix) -> bool:
        """Return whether a matrix seems to have this pattern on all ranks. This is collective."""
        return matrix.ranks.all(_fingerprint(matrix) == self._fingerprint)

    def numberings(self, matrix: Matrix) -> list[Numbering]:
        """Return the `likely_numberings` of a matrix that fits. This is collective."""
        return self._remembered(likely_numberings, matrix)

    def order(self, matrix: Matrix) -> np.ndarray | None:
        """Return the `locality_order` of a matrix that fits."""
        return self._remembered(locality_order, matrix)

    def dissection(self, matrix: Matrix) -> Dissection:
        """Return what `dissect` makes of a matrix that fits. This is collective."""
        return self._remembered(dissect, matrix)

    def vertices(self, matrix: Matrix) -> np.ndarray | None:
        """Return what `find_vertices` makes of a matrix that fits. This is collective."""
        return self._remembered(find_vertices, matrix)

    def coarse_space(self, matrix: Matrix, conditions: Any, find: Callable[[], TallMatrix]) -> TallMatrix:
        """Return what ``find`` has last given, if that was under the same conditions. This is collective."""
        if self._coarse is None or not matrix.ranks.all(conditions == self._coarse[0]):
            self._coarse = conditions, find()
        return self._coarse[1]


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
