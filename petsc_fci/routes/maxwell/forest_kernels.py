"""Numbers that are known only by their ratios: a union-find forest whose links carry the ratio to the parent."""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.jit import inlined, kernel


class Forest(NamedTuple):
    """Number ``j`` is ``ratios[j]`` times number ``parents[j]``. A root is its own parent."""

    parents: np.ndarray
    ratios: np.ndarray


def lone_trees(count: int) -> Forest:
    return Forest(np.arange(count, dtype=np.uint32), np.ones(count, np.complex128))


@inlined
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def reciprocal(value: complex) -> complex:
    """Return ``1 / value`` for one real division. Its square must not overflow."""
    scale = 1 / squared(value)
    return complex(value.real * scale, -value.imag * scale)


@inlined
def _root(forest: Forest, j: int) -> int:
    """Return the root of a number, and make that its parent."""
    parents, ratios = forest
    parent = parents[j]
    while parents[parent] != parent:
        ratios[j] *= ratios[parent]
        parent = parents[parent]
        parents[j] = parent
    return parent


@inlined
def equate(forest: Forest, a: complex, j: Any, b: complex, k: Any) -> float:
    """Take in that ``a`` times number ``j`` is ``b`` times number ``k``.

    If their ratio was known already, return the square of the relative misfit.
    """
    parents, ratios = forest
    j = np.uint32(j)
    k = np.uint32(k)
    first = _root(forest, j)
    second = _root(forest, k)
    a *= ratios[j]
    b *= ratios[k]
    if first == second:
        return squared(a - b) / squared(a)
    if first < second:  # The lowest stays the root, which keeps the trees flat in a sweep over the rows.
        parents[second] = first
        ratios[second] = a * reciprocal(b)
    else:
        parents[first] = second
        ratios[first] = b * reciprocal(a)
    return 0.0


@kernel
def equate_all(forest: Forest, pairs: np.ndarray, ratios: np.ndarray) -> None:
    """Take in the ratio of the first number of each pair to the second, and make every parent a root."""
    for k in range(len(pairs)):
        equate(forest, 1 + 0j, pairs[k, 0], ratios[k], pairs[k, 1])
    for j in range(len(forest.parents)):
        _root(forest, j)
