"""Passes over the graph of a rank's rows. Ghost columns follow the own ones, and so do their entries in arrays."""

import numpy as np

from .jit import kernel
from .row_kernels import Csr, entries_in

UNREACHED = 2**30  # The level of a row that a search may still reach.
BARRED = -1  # The level of a row that it must not enter.


@kernel
def lower_from_ghosts(graph: Csr, border: np.ndarray, levels: np.ndarray, lowered: np.ndarray) -> None:
    """Lower the level of each row on the ``border`` to one more than that of its nearest ghost, and mark it."""
    size = len(lowered)
    for i in border:
        for k in entries_in(graph, i):
            j = graph.columns[k]
            if j >= size and levels[j] != BARRED and levels[j] + 1 < levels[i]:
                levels[i] = levels[j] + 1
                lowered[i] = True


@kernel
def spread_levels(graph: Csr, seeds: np.ndarray, levels: np.ndarray, queue: np.ndarray) -> None:
    """Search the own rows breadth first, from ``seeds`` in the order of their levels."""
    size = len(queue)
    head = tail = taken = 0
    while head < tail or taken < len(seeds):
        if head < tail and (taken == len(seeds) or levels[queue[head]] <= levels[seeds[taken]]):
            i = np.int64(queue[head])
            head += 1
        else:
            i = np.int64(seeds[taken])
            taken += 1
        following = levels[i] + 1
        for k in entries_in(graph, i):
            j = np.uint32(graph.columns[k])
            if following < levels[j] and j < size and tail < size:
                levels[j] = following
                queue[tail] = j
                tail += 1


@kernel
def mark_fronts(graph: Csr, levels: np.ndarray, fronts: np.ndarray) -> None:
    """Mark the rows that have a neighbour in a higher level. Those of one level separate the graph."""
    for i in range(len(fronts)):
        for k in entries_in(graph, i):
            if levels[np.uint32(graph.columns[k])] > levels[i]:
                fronts[i] = True
                break
