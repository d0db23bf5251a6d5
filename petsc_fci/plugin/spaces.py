"""The host's discrete gradient and coarse space, from its Mats to the layout of the solver."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..linalg.host import has_entries
from ..linalg.layouts import Layout
from ..linalg.sparse import fetched_rows
from ..linalg.tall import TallMatrix
from ..runtime import Mat, PETSc

_ROUNDING = 1e-10  # Of the largest entry. An assembler stores whole cell matrices, whose zeros are inexact.


@dataclass(frozen=True)
class HostSpace:
    """A copy of this rank's ``rows`` of one of the host's tall matrices, and where it has come from."""

    source: str
    rows: sp.csr_matrix
    row_ranges: np.ndarray
    column_ranges: np.ndarray

    @classmethod
    def copied(cls, mat: Mat, source: str) -> "HostSpace":
        """This is collective. A Mat that has been filled but not assembled, as DOLFINx returns them, is assembled."""
        if not isinstance(mat, PETSc.Mat) or not mat or not has_entries(mat) or mat.getType() == "nest":
            raise FCIError(f"{source} needs a Mat that stores its entries, such as an AIJ one")
        ranks = Collectives(mat.getComm())
        if not ranks.all(mat.isAssembled()):
            mat.assemble()
        starts, columns, values = mat.getValuesCSR()
        if not ranks.all(np.isfinite(values)):
            raise FCIError(f"the matrix of {source} contains NaN or Inf")
        sizes = np.abs(values)
        values[sizes <= _ROUNDING * ranks.max(sizes)] = 0
        rows = sp.csr_matrix((values, columns, starts), (len(starts) - 1, mat.getSize()[1]))
        rows.eliminate_zeros()
        return cls(source, rows, np.asarray(mat.getOwnershipRanges()), np.asarray(mat.getOwnershipRangesColumn()))

    @classmethod
    def composed(cls, carrier: Mat, name: str) -> "HostSpace | None":
        """Return the one that is composed on a matrix under a name, if any."""
        found = carrier.query(name)
        if not found:
            return None
        try:
            return cls.copied(found, name)
        finally:
            found.destroy()

    def in_layout(self, layout: Layout, size: int) -> TallMatrix:
        """Return it for a matrix of this size. A real form may have a row for each unknown, or for each pair."""
        ranks = layout.ranks
        count = self.row_ranges[-1]
        if len(self.row_ranges) != len(layout.ranges):
            raise FCIError(f"the matrix of {self.source} must be on the same ranks as the operator")
        if count == layout.ranges[-1]:
            wanted = np.arange(*layout.ranges[ranks.rank : ranks.rank + 2])
        elif count == size:
            wanted = layout.real_parts
        else:
            raise FCIError(f"the matrix of {self.source} has {count} rows, and the operator has {size}")
        return TallMatrix(ranks, fetched_rows(ranks, self.row_ranges, self.rows, wanted), self.column_ranges)
