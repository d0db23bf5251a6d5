"""What depends on where a matrix has entries, and so outlives a change of their values."""

import zlib
from collections.abc import Callable
from typing import Any, TypeVar

from .matrix import Matrix

_SAMPLE = 4096  # About how many items of each index array enter the checksum.

Found = TypeVar("Found")


class Pattern:
    """What has been worked out from the pattern of a matrix. The matrix itself is not held.

    A `fingerprint` is a sample, so two patterns may share one. Keep only what is harmless if it is stale: a numbering
    is checked against the rows before it is used, and an order of the rows or a coarse space can only cost time.

    Attributes
    ----------
    setups
        How many matrices with this pattern have been set up.
    symbolic
        The `Dissection` that a factorisation's analysis has found, if it was far from the estimate.
    """

    def __init__(self, fingerprint: tuple[int, ...] = ()) -> None:
        self.fingerprint = fingerprint
        self.setups = 0
        self.symbolic: Any = None
        self._found: dict[Any, Any] = {}

    def record_setup(self) -> None:
        self.setups += 1

    def record_symbolic(self, dissection: Any) -> None:
        self.symbolic = dissection

    def remembered(self, find: Callable[[Matrix], Found], matrix: Matrix) -> Found:
        """Return what a function makes of any matrix with this pattern."""
        if find not in self._found:
            self._found[find] = find(matrix)
        return self._found[find]

    def remembered_while(self, name: str, holds: Callable[[Found], bool], find: Callable[[], Found]) -> Found:
        """Return what ``find`` has last given for a name, if it still ``holds``: it may depend on the values too."""
        if name not in self._found or not holds(self._found[name]):
            self._found.pop(name, None)
            self._found[name] = find()
        return self._found[name]


def fingerprint_of(matrix: Matrix) -> tuple[int, ...]:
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
