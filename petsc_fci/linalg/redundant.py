"""A copy of a matrix on each group of its ranks, and the moves of vectors between the two."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from ..runtime import Mat, PETSc, Vec
from .collectives import Collectives
from .grid import Grid

COPY_BYTES = 64  # For each entry: PETSc holds it twice, and a third time while the rows are put in order.


def can_number(size: int, groups: int) -> bool:
    """Return whether PETSc's integers can number one vector for each group."""
    return size * groups <= np.iinfo(PETSc.IntType).max


class RedundantMatrix:
    """This is collective on the ranks of the host's Mat.

    The rows of a ``grid`` in boxes, as a DMDA numbers them, are put in their natural order. A group has fewer ranks
    than there are boxes, and would not know the grid otherwise.

    Attributes
    ----------
    mat
        The copy of this rank's group.
    group, groups
        Which one that is, and how many there are.
    """

    def __init__(self, host: Mat, groups: int, grid: Grid | None) -> None:
        self.groups = groups
        ranks = Collectives(host.getComm())
        with ExitStack() as stack:
            ranks.reserve(COPY_BYTES * host.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] * groups / ranks.size)
            self.mat = host.getRedundantMatrix(groups)
            stack.callback(lambda: self.mat.destroy())
            comm = self.mat.getComm()
            self.group = sum(ranks.gather(comm.getRank() == 0)[: ranks.rank + 1]) - 1
            rows = np.arange(*self.mat.getOwnershipRange())
            if grid is not None and len(grid.numbering.firsts) > 1:
                rows = grid.rows_of_slab(comm.getRank(), comm.getSize(), host.getSize()[0])
                self._reorder(rows)

            # The host's part of a vector for each group, one after another, goes to this rank's part of its group's.
            ranges = np.asarray(host.getOwnershipRanges(), np.int64)
            owners = np.searchsorted(ranges, rows, side="right") - 1
            places = rows + (groups - 1) * ranges[owners] + self.group * np.diff(ranges)[owners]
            ranks.check()
            self._stacked = PETSc.Vec().createMPI((groups * host.getLocalSize()[0], None), comm=host.getComm())
            stack.callback(self._stacked.destroy)
            self._own = PETSc.Vec().createSeq(len(rows))
            stack.callback(self._own.destroy)
            wanted = PETSc.IS().createGeneral(places.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            stack.callback(wanted.destroy)
            self._scatter = PETSc.Scatter().create(self._stacked, wanted, self._own, None)
            stack.callback(self._scatter.destroy)
            self._cleanup = stack.pop_all()

    def _reorder(self, rows: np.ndarray) -> None:
        order = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=self.mat.getComm())
        in_boxes, self.mat = self.mat, self.mat.createSubMatrix(order, order)
        in_boxes.destroy()
        order.destroy()

    def hand_out(self, vecs: Sequence[Vec], own: Vec) -> None:
        """Give each group one of the host's vectors. If they are too few, the last groups get zeros."""
        stacked = self._stacked.array_w.reshape(self.groups, -1)
        stacked[len(vecs) :] = 0
        for part, vec in zip(stacked, vecs, strict=False):
            part[:] = vec.array_r
        self._scatter.scatter(self._stacked, self._own)
        own.array_w[:] = self._own.array_r

    def collect(self, own: Vec, vecs: Sequence[Vec]) -> None:
        """The reverse of `hand_out`."""
        self._own.array_w[:] = own.array_r
        self._scatter.scatter(self._own, self._stacked, mode=PETSc.ScatterMode.REVERSE)
        for part, vec in zip(self._stacked.array_r.reshape(self.groups, -1), vecs, strict=False):
            vec.array_w[:] = part

    def destroy(self) -> None:
        self._cleanup.close()
