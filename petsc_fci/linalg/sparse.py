"""A rank's rows in SciPy's format, with global columns, and their exchange between ranks.

Nothing here takes memory or time in proportion to the number of columns. SciPy does when it transposes, multiplies or
selects columns, and when it adds matrices whose columns are not sorted.
"""

import numpy as np
import scipy.sparse as sp

from ..kernels.rows import Csr
from .collectives import Collectives


def with_columns(block: Csr, columns: np.ndarray, width: int) -> sp.csr_matrix:
    """Return a sorted copy of a block of rows, whose entries are moved to these global columns."""
    shape = (len(block.starts) - 1, width)
    rows = sp.csr_matrix((block.values.copy(), columns, block.starts.copy()), shape)
    rows.sort_indices()
    return rows


def row_of_each_entry(starts: np.ndarray) -> np.ndarray:
    """Return the local row of each entry of compressed rows."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def transposed_own(own: Csr, first: int, size: int) -> sp.csr_matrix:
    """Return the transpose of a rank's diagonal block, with global columns."""
    count = len(own.starts) - 1
    block = sp.csc_matrix((own.values, own.columns, own.starts), (count, count)).tocsr()
    columns = block.indices.astype(own.columns.dtype, copy=False)
    columns += columns.dtype.type(first)
    return sp.csr_matrix((block.data, columns, block.indptr), (count, size))


def transposed_far(ranks: Collectives, ranges: np.ndarray, far: Csr, ghosts: np.ndarray) -> sp.csr_matrix:
    """Return this rank's rows of the transpose of all ranks' off-diagonal blocks."""
    first = ranges[ranks.rank]
    new_rows = ghosts[far.columns]
    new_columns = first + row_of_each_entry(far.starts)
    sent = [(new_rows[part], new_columns[part], far.values[part]) for part in _by_owner(new_rows, ranges)]
    received = ranks.mpi.alltoall(sent)
    rows, columns, values = (np.concatenate(parts) for parts in zip(*received, strict=True))
    shape = (ranges[ranks.rank + 1] - first, ranges[-1])
    return sp.csr_matrix((values, (rows - first, columns)), shape)


def sent_to_owners(ranks: Collectives, ranges: np.ndarray, rows: sp.csr_matrix, indices: np.ndarray) -> sp.csr_matrix:
    """Return this rank's rows in order, given any rows and their global indices. Each row is given once."""
    owned = (ranges[ranks.rank] <= indices) & (indices < ranges[ranks.rank + 1])
    if not ranks.all(owned):
        received = ranks.mpi.alltoall([(indices[part], rows[part]) for part in _by_owner(indices, ranges)])
        indices = np.concatenate([part for part, _ in received])
        rows = sp.vstack([part for _, part in received], "csr")
    return rows[np.argsort(indices)]


def _by_owner(indices: np.ndarray, ranges: np.ndarray) -> list[np.ndarray]:
    """Return, for each rank, the positions of the global indices that it owns."""
    order = np.argsort(indices, kind="stable")
    cuts = np.searchsorted(indices[order], ranges[1:-1])
    return np.split(order, cuts)
