"""Which rows have their pattern inside another's. Ghost columns follow the own ones."""

import numpy as np

from ...linalg.jit import inlined, kernel
from ...linalg.row_kernels import Csr, entries_in

# A row's signature has one bit set for each of its columns. If it lacks a bit of another's, it lacks a column.
SIGNATURE_WORDS = 8
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing spreads consecutive columns evenly.
_WORD_SHIFT = np.uint64(61)
_BIT_SHIFT = np.uint64(55)
_LAST_BIT = np.uint64(63)


@kernel
def sign_rows(graph: Csr, names: np.ndarray, signatures: np.ndarray) -> None:
    """Fill in each row's signature, given the global index of each column."""
    for i in range(len(signatures)):
        for k in entries_in(graph, i):
            mixed = np.uint64(names[np.uint32(graph.columns[k])]) * _GOLDEN
            signatures[i, mixed >> _WORD_SHIFT] |= np.uint64(1) << ((mixed >> _BIT_SHIFT) & _LAST_BIT)


@inlined
def _holds(signatures: np.ndarray, outer: int, inner: int) -> bool:
    missing = np.uint64(0)
    for word in range(SIGNATURE_WORDS):
        missing |= signatures[inner, word] & ~signatures[outer, word]
    return missing == 0


@kernel
def mark_covered(graph: Csr, lengths: np.ndarray, signatures: np.ndarray, covered: np.ndarray) -> None:
    """Mark the rows whose pattern lies strictly inside that of a neighbour."""
    for i in range(len(covered)):
        for k in entries_in(graph, i):
            j = np.uint32(graph.columns[k])
            if lengths[j] > lengths[i] and _holds(signatures, j, i):
                covered[i] = True
                break


@kernel
def find_nodes(graph: Csr, names: np.ndarray, signatures: np.ndarray, nodes: np.ndarray) -> None:
    """Fill in, of the rows with the same pattern as each: the first, how many come before it, and how many they are."""
    for i in range(nodes.shape[1]):
        first = names[i]
        before = 0
        size = 1
        for k in entries_in(graph, i):
            j = np.uint32(graph.columns[k])
            if signatures[j, 0] == signatures[i, 0] and j != i and _holds(signatures, j, i) & _holds(signatures, i, j):
                first = min(first, names[j])
                before += names[j] < names[i]
                size += 1
        nodes[0, i] = first
        nodes[1, i] = before
        nodes[2, i] = size


@kernel
def list_covers(graph: Csr, signatures: np.ndarray, is_vertex: np.ndarray, found: np.ndarray) -> int:
    """Count the entries that join another row to a vertex that covers it, and list as many as fit."""
    count = 0
    for i in range(len(graph.starts) - 1):
        if is_vertex[i]:
            continue
        for k in entries_in(graph, i):
            j = np.uint32(graph.columns[k])
            if is_vertex[j] and _holds(signatures, j, i):
                if count < found.shape[1]:
                    found[0, count] = i
                    found[1, count] = k
                count += 1
    return count
