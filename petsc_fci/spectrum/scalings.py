"""Scalings ``diag(rows) B diag(columns)`` of a normalised operator, for a Krylov method."""

from typing import NamedTuple

import numpy as np

from .operator import Operator
from .symmetry import Symmetry, are_lone

_LEAST_PIVOT = 0.03  # As a share of its row. To divide by a smaller diagonal entry would make that row large.
_LOSSLESS = 0.05  # A diagonal entry whose imaginary part is below this share of its real one is outside the layers.
_LARGE_ROW = 2  # A row is large if it is more than this many times the size of the lossless ones.
_LONE_EIGENVALUE = 0.5  # Inside the spectrum of the other rows, which are cut down to a size of 1.


class Scaling(NamedTuple):
    """``weights`` make the scaled operator symmetric, apart from its ``lone`` rows. None means that none do."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray | None = None
    lone: np.ndarray | None = None


def by_diagonal(operator: Operator, symmetry: Symmetry) -> Scaling:
    """Return the scaling to a unit diagonal.

    The symmetry gives the units of the columns, so the result does not depend on those of equations or unknowns.
    A diagonal entry that is small beside its row would make that row large, and stays small.
    """
    matrix = operator.matrix
    ranks = operator.ranks
    factors, exact, lone = symmetry
    diagonal = matrix.diagonal() * operator.left
    left = np.abs(operator.left)

    sizes = np.abs(factors) * np.where(diagonal != 0, np.abs(diagonal), matrix.row_sizes() * left)
    largest = ranks.max(sizes if ranks.all(lone) else sizes[~lone])
    columns = np.where(lone, 1, np.sqrt(largest / sizes))

    pivots = np.exp(1j * np.angle(np.where(diagonal != 0, diagonal, factors.conj())))
    pivots *= np.maximum(np.abs(diagonal) * columns, _LEAST_PIVOT * matrix.row_sizes(columns) * left)

    weights = None
    if exact:
        weights = np.where(lone, 0, factors * pivots * columns)
        weights /= ranks.max(np.abs(weights)) or 1
    return Scaling(1 / pivots, columns, weights, lone if ranks.any(lone) else None)


def as_assembled(operator: Operator) -> Scaling | None:
    """Return the host's own scaling, with large rows cut down to size, if its mass term seems real.

    That is so in a PML that was divided through by its stretching. Its spectrum then lies to one side of the real
    axis, which any scaling by the diagonal spoils. If it was multiplied through, the complex rows are the largest.
    """
    ranks = operator.ranks
    diagonal = operator.matrix.diagonal()
    sizes = operator.matrix.row_sizes()
    lone = are_lone(diagonal, sizes)
    lossless = (np.abs(diagonal.imag) < _LOSSLESS * np.abs(diagonal.real)) & ~lone
    if not ranks.any(lossless):
        return None
    if ranks.max(sizes[~lone]) > _LARGE_ROW * ranks.max(sizes[lossless]):
        return None

    mean_logarithm = ranks.sum(np.log(sizes[lossless])) / ranks.sum(lossless)
    typical = float(np.exp(mean_logarithm))
    sign = np.sign(ranks.sum(np.sign(diagonal.real[lossless]))) or 1
    rows = (sign / np.maximum(sizes, _LARGE_ROW * typical)).astype(complex)
    rows[lone] = _LONE_EIGENVALUE / diagonal[lone]
    return Scaling(rows / operator.left, np.ones(len(rows)))
