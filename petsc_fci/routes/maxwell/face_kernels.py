"""Passes over the rows that take ``A = L (C^T W C - M) R`` apart, for the curl ``C`` of a Yee grid.

``C`` has entries of 1 and -1, ``W`` a weight for each face, and ``L``, ``M`` and ``R`` are diagonal. So the entries of
row ``i`` on face ``f`` are, but for their signs, ``L[i] W[f] R[j]``. Their ratios give ``R``. What is left is the row's
*share* ``L[i] W[f]`` of the face, and the ratios of the shares of one face give ``L``.
"""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.jit import inlined, kernel
from ...linalg.row_kernels import FAR, PARTS, Rows, reciprocal, row_factor, squared
from ...linalg.staggered_kernels import COMPONENT, FIXED, point_of, slot_between
from ...linalg.threads import Span
from .edge_kernels import FACES, OTHER_EDGES, YEE_SLOTS, Row, read_row

# One row in this many is checked against shares that are known already. Odd, to meet all components.
_CHECKED_ROWS = 31
_UNIT = 2e-5  # A face's weight within this share of the grid's own is the same but for rounding.


class Forest(NamedTuple):
    """Number ``j`` is ``ratios[j]`` times number ``parents[j]``. A root is its own parent."""

    parents: np.ndarray
    ratios: np.ndarray


def singleton_trees(count: int) -> Forest:
    return Forest(np.arange(count, dtype=np.uint32), np.ones(count, np.complex128))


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


class Seams(NamedTuple):
    """For each axis, two columns of one face, of which the second lies beyond the upper end, and their entries."""

    columns: np.ndarray
    values: np.ndarray


class Metric(NamedTuple):
    """By axis and by position plus 1: the stretched length, its reciprocal, and a bound on the second difference."""

    lengths: np.ndarray
    reciprocals: np.ndarray
    bounds: np.ndarray


class EdgeTerms(NamedTuple):
    """For each row of ``A^-1 = after (curl curl - mass)^-1 before``. ``bound`` is a diagonal above ``curl curl``."""

    before: np.ndarray
    after: np.ndarray
    mass: np.ndarray
    bound: np.ndarray


@inlined
def _note_seam(row: Row, plain: int, slot: int, seams: Seams) -> None:
    for axis in range(3):
        if row.seams[slot] == 2 << 2 * axis:
            for end, each in enumerate((plain, slot)):
                seams.columns[axis, end] = row.columns[each]
                seams.values[axis, end] = row.values[each]


@inlined
def _relate_face(row: Row, face: int, forest: Forest, seams: Seams) -> None:
    slots = range(OTHER_EDGES * face, OTHER_EDGES * (face + 1))
    plain = -1
    for slot in slots:
        if row.columns[slot] >= 0 and not row.seams[slot]:
            plain = slot
    if plain < 0:
        return
    j = row.columns[plain]
    for slot in slots:
        k = row.columns[slot]
        if k < 0:
            continue
        if row.seams[slot]:
            _note_seam(row, plain, slot, seams)
        elif forest.parents[np.uint64(j)] != forest.parents[np.uint64(k)]:
            equate(forest, row.values[plain], j, row.values[slot], k)


@inlined
def _adds_nothing(rows: Rows, points: np.ndarray, periods: np.ndarray, i: int, forest: Forest) -> bool:
    """Return whether all the columns of a row are in one tree already, and none lies beyond a seam."""
    own, far, _ = rows
    for axis in range(3):
        if periods[axis] and points[i, axis] >= periods[axis] - 2:
            return False
    differences = 0
    for k in range(np.uint64(far.starts[i]), np.uint64(far.starts[i + 1])):
        differences += forest.parents[np.uint64(far.columns[k] + len(own.starts) - 1)] != forest.parents[i]
    for k in range(np.uint64(own.starts[i]), np.uint64(own.starts[i + 1])):
        differences += forest.parents[np.uint64(own.columns[k])] != forest.parents[i]
    return differences == 0


@kernel
def relate_columns(rows: Rows, points: np.ndarray, periods: np.ndarray, row: Row, forest: Forest, seams: Seams) -> bool:
    """Grow the forest of ``1 / R``, up to any seams. Return False if an entry joins edges that share no face."""
    for i in range(len(rows.own.starts) - 1):
        if points[i, COMPONENT] == FIXED or _adds_nothing(rows, points, periods, i, forest):
            continue
        fits, _ = read_row(rows, points, periods, i, row)
        if not fits:
            return False
        for face in range(FACES):
            _relate_face(row, face, forest, seams)
    return True


@kernel
def find_shares(
    span: Span,
    rows: Rows,
    left: np.ndarray,
    points: np.ndarray,
    periods: np.ndarray,
    row: Row,
    columns: np.ndarray,
    rotations: np.ndarray,
    shares: np.ndarray,
    masses: np.ndarray,
) -> float:
    """Store the shares of ``diag(left) A``, and ``L M``. Return the largest squared misfit among a face's entries.

    ``columns`` is ``1 / R``, and ``rotations`` undoes the Bloch phase of each combination of seams. A face that couples
    nothing has no share: whatever it adds to the diagonal counts as mass.
    """
    worst = 0.0
    for i in range(span[0], span[1]):
        if points[i, COMPONENT] == FIXED:
            continue
        fits, diagonal = read_row(rows, points, periods, i, row)
        if not fits:
            return np.inf
        total = -diagonal * columns[i]
        factor = row_factor(left, i)
        for face in range(FACES):
            share = 0j
            for slot in range(OTHER_EDGES * face, OTHER_EDGES * (face + 1)):
                if row.columns[slot] < 0:
                    continue
                value = row.values[slot] * columns[np.uint64(row.columns[slot])]
                if row.seams[slot]:
                    value *= rotations[row.seams[slot]]
                if share != 0 and not squared(value - share) <= worst * squared(share):
                    worst = squared(value - share) / squared(share)
                share = value
            shares[i, face] = factor * share
            total += share
        masses[i] = factor * total
    return worst


@kernel
def relate_rows(rows: Rows, points: np.ndarray, periods: np.ndarray, shares: np.ndarray, forest: Forest) -> float:
    """Grow the forest of ``1 / L``. Return the largest squared misfit, in a sample, among the shares of a face."""
    count = len(rows.own.starts) - 1
    worst = 0.0
    for i in range(count):
        if points[i, COMPONENT] == FIXED:
            continue
        checked = i % _CHECKED_ROWS == 0
        for part in range(PARTS):
            csr = rows.far if part == FAR else rows.own
            for k in range(np.uint64(csr.starts[i]), np.uint64(csr.starts[i + 1])):
                j = csr.columns[k] + (count if part == FAR else 0)
                if forest.parents[np.uint64(j)] == forest.parents[i] and not checked:
                    continue
                if j == i or points[j, COMPONENT] == FIXED or csr.values[k] == 0:
                    continue
                there, _ = slot_between(point_of(points, i), point_of(points, j), periods, YEE_SLOTS)
                back, _ = slot_between(point_of(points, j), point_of(points, i), periods, YEE_SLOTS)
                if there < 0 or back < 0:
                    return np.inf
                own = np.complex128(shares[i, there // OTHER_EDGES])
                other = np.complex128(shares[j, back // OTHER_EDGES])
                if own == 0 or other == 0:
                    return np.inf
                worst = max(worst, equate(forest, own, i, other, j))
    return worst


@kernel
def find_terms(points: np.ndarray, metric: Metric, shares: np.ndarray, terms: EdgeTerms) -> bool:
    """Turn ``1 / L``, ``1 / R`` and ``L M`` into the first three terms, in place, and fill in the bound.

    The shares become the faces' weights over the grid's own, less 1. Return whether any of those is not zero.
    """
    lengths, reciprocals, bounds = metric
    is_magnetic = False
    for i in range(len(terms.mass)):
        component = points[i, COMPONENT]
        if component == FIXED:
            terms.before[i] = terms.after[i] = terms.mass[i] = 0
            continue
        along = np.uint64(points[i, component] + 1)
        length = lengths[component, along]
        axes = ((component + 1) % 3, (component + 2) % 3)
        across = (np.uint64(points[i, axes[0]] + 1), np.uint64(points[i, axes[1]] + 1))
        before = terms.before[i] * reciprocals[axes[0], across[0]] * reciprocals[axes[1], across[1]]
        scale = before * length
        bound = bounds[component, along]

        for transverse in range(2):
            axis = axes[transverse]
            node = lengths[axis, across[transverse]]
            bound += bounds[axis, across[transverse]]
            for side in range(2):
                cell = lengths[axis, np.int64(across[transverse]) + 2 * side - 1]
                weight = shares[i, 2 * transverse + side] * scale * node * cell
                if cell == 0 or squared(weight - 1) < _UNIT**2:
                    shares[i, 2 * transverse + side] = 0
                    continue
                shares[i, 2 * transverse + side] = weight - 1
                is_magnetic = True

                # What a face has above the grid's own weight is bounded as by Gershgorin's discs.
                lossless = 1 / reciprocal(weight).real if weight.real > 0 else 0.0
                bound += FACES * max(lossless - 1, 0) / (node.real * cell.real)

        terms.before[i] = before
        terms.after[i] *= length
        terms.mass[i] *= scale
        terms.bound[i] = bound
    return is_magnetic
