"""Scalings ``diag(rows) B diag(columns)`` of a normalised operator, for a Krylov method."""

from typing import NamedTuple

import numpy as np

from .operator import Operator
from .symmetry import Symmetry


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
    matrix, ranks, (d, exact, lone) = operator.matrix, operator.ranks, symmetry
    diagonal, left = matrix.diagonal() * operator.left, np.abs(operator.left)
    sizes = np.abs(d) * np.where(diagonal != 0, np.abs(diagonal), matrix.row_sizes() * left)
    columns = np.where(lone, 1, np.sqrt(ranks.max(sizes if ranks.all(lone) else sizes[~lone]) / sizes))
    phases = np.exp(1j * np.angle(np.where(diagonal != 0, diagonal, d.conj())))
    pivots = phases * np.maximum(np.abs(diagonal) * columns, 0.03 * matrix.row_sizes(columns) * left)
    weights = np.where(lone, 0, d * pivots * columns)
    weights /= ranks.max(np.abs(weights)) or 1
    return Scaling(1 / pivots, columns, weights if exact else None, lone if ranks.any(lone) else None)


def as_assembled(operator: Operator) -> Scaling | None:
    """Return the host's own scaling, with large rows cut down to size, if its mass term seems real.

    That is so in a PML that was divided through by its stretching. Its spectrum then lies to one side of the real
    axis, which any scaling by the diagonal spoils. If it was multiplied through, the complex rows are the largest.
    """
    matrix, ranks = operator.matrix, operator.ranks
    diagonal, sizes = matrix.diagonal(), matrix.row_sizes()
    lone = sizes == np.abs(diagonal.real) + np.abs(diagonal.imag)
    lossless = (np.abs(diagonal.imag) < 0.05 * np.abs(diagonal.real)) & ~lone
    if not ranks.any(lossless) or ranks.max(sizes[~lone]) > 2 * ranks.max(sizes[lossless]):
        return None
    typical = float(np.exp(ranks.sum(np.log(sizes[lossless])) / ranks.sum(lossless)))
    sign = np.sign(ranks.sum(np.sign(diagonal.real[lossless]))) or 1
    rows = np.where(lone, 0.5 / np.where(lone, diagonal, 1), sign / np.maximum(sizes, 2 * typical))
    return Scaling(rows / operator.left, np.ones(len(rows)))
