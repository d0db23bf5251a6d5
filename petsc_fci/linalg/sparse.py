"""A rank's rows in SciPy's format, with global columns, and their exchange between ranks.

Nothing here takes memory or time in proportion to the number of columns. SciPy does when it transposes, multiplies or
selects columns, and when it adds matrices whose columns are not sorted.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .collectives import Collectives
from .halo import by_owner
from .row_kernels import Csr


def entries_of(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the index of each entry in some rows."""
    lengths = starts[rows + 1] - starts[rows]
    skips = starts[rows] - (np.cumsum(lengths) - lengths)
    return np.repeat(rows, lengths), np.repeat(skips, lengths) + np.arange(lengths.sum())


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
    rows, columns, values = sent_by_owner(ranks, ranges, new_rows, (new_rows, new_columns, far.values))
    shape = (ranges[ranks.rank + 1] - first, ranges[-1])
    return sp.csr_matrix((values, (rows - first, columns)), shape)


def sent_to_owners(ranks: Collectives, ranges: np.ndarray, rows: sp.csr_matrix, indices: np.ndarray) -> sp.csr_matrix:
    """Return this rank's rows in order, given any rows and their global indices. Each row is given once."""
    owned = (ranges[ranks.rank] <= indices) & (indices < ranges[ranks.rank + 1])
    if not ranks.all(owned):
        received = _sent(ranks, ranges, indices, lambda part: (indices[part], rows[part]))
        indices = np.concatenate([part for part, _ in received])
        rows = sp.vstack([part for _, part in received], "csr")
    return rows[np.argsort(indices)]


def summed_at_owners(ranks: Collectives, ranges: np.ndarray, rows: sp.csr_matrix, indices: np.ndarray) -> sp.csr_matrix:
    """Return this rank's rows, given any number of terms of any rows, and their global indices."""
    first = ranges[ranks.rank]
    shape = (ranges[ranks.rank + 1] - first, rows.shape[1])
    if ranks.size == 1 and np.array_equal(indices, np.arange(shape[0])):
        return rows
    targets = indices[row_of_each_entry(rows.indptr)]
    targets, columns, values = sent_by_owner(ranks, ranges, targets, (targets, rows.indices, rows.data))
    return sp.csr_matrix((values, (targets - first, columns)), shape)


def fetched_rows(ranks: Collectives, ranges: np.ndarray, rows: sp.csr_matrix, wanted: np.ndarray) -> sp.csr_matrix:
    """Return the rows with the ``wanted`` global indices, given this rank's own."""
    if ranks.size == 1:
        return rows[wanted]
    parts = _parts(ranks, ranges, wanted)
    requests = ranks.exchange({owner: wanted[part] for owner, part in parts.items()})
    received = ranks.exchange({rank: rows[indices - ranges[ranks.rank]] for rank, indices in requests.items()})
    return sp.vstack(list(received.values()), "csr")[np.argsort(np.concatenate(list(parts.values())))]


def sent_by_owner(
    ranks: Collectives, ranges: np.ndarray, indices: np.ndarray, fields: Sequence[np.ndarray]
) -> Sequence[np.ndarray]:
    """Send each record, an item of each of some ``fields``, to the owner of its global index. Return what arrives."""
    if ranks.size == 1:
        return fields
    received = _sent(ranks, ranges, indices, lambda part: [field[part] for field in fields])
    return [np.concatenate(parts) for parts in zip(*received, strict=True)]


def are_greatest(
    ranks: Collectives, ranges: np.ndarray, indices: np.ndarray, keys: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Mark the records whose value is above that of all others with their key, on any rank.

    Records with equal keys must have equal global indices, whose owner compares them.
    """
    parts = _parts(ranks, ranges, indices)
    by_sender = ranks.exchange({owner: (keys[part], values[part]) for owner, part in parts.items()})
    received = list(by_sender.values())
    all_keys, all_values = (np.concatenate(each) for each in zip(*received, strict=True))
    distinct, group = np.unique(all_keys, return_inverse=True)
    greatest = np.zeros(len(distinct), all_values.dtype)
    np.maximum.at(greatest, group, all_values)
    winning = all_values == greatest[group]
    winning &= np.bincount(group, winning)[group] == 1

    cuts = np.cumsum([len(each) for each, _ in received])[:-1]
    marks = np.empty(len(keys), bool)
    answers = ranks.exchange(dict(zip(by_sender, np.split(winning, cuts), strict=True)))
    marks[np.concatenate(list(parts.values()))] = np.concatenate(list(answers.values()))
    return marks


def _parts(ranks: Collectives, ranges: np.ndarray, indices: np.ndarray) -> dict[int, np.ndarray]:
    """As `by_owner`. This rank always has a part, so that something arrives everywhere."""
    return dict(sorted(({ranks.rank: np.zeros(0, int)} | by_owner(indices, ranges)).items()))


def _sent(ranks: Collectives, ranges: np.ndarray, indices: np.ndarray, select: Callable[[np.ndarray], Any]) -> list:
    """Send each owner of some global indices what is selected by their positions. Return what arrives."""
    return list(
        ranks.exchange({owner: select(part) for owner, part in _parts(ranks, ranges, indices).items()}).values()
    )


def sample_rows(count: int, most: int) -> np.ndarray:
    """Return all of a given number of rows or, if they are more than ``most``, a repeatable random sample."""
    if count <= most:
        return np.arange(count)
    return np.random.default_rng(0).integers(count, size=most)
