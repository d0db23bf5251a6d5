"""Assemble a Mat: from a star-shaped stencil on a box of points in C order, a few planes at a time, or from SciPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...linalg.collectives import Collectives
from ...linalg.creation import to_aij
from ...linalg.layouts import slab
from ...runtime import IS_REAL, SPAN, Comm, Mat, PETSc

_BATCH_SIZE = 2**18  # Points times the stencil's reach in one insertion, which bounds the temporary arrays.


class RowStencil(NamedTuple):
    """The coefficients on some planes: the diagonal, the couplings by axis and by move, and those moves ascending."""

    diagonal: np.ndarray
    couplings: np.ndarray
    moves: np.ndarray


class _Band(NamedTuple):
    """One diagonal of the matrix: its distance from the main one, its values, and which of them are in the box."""

    offset: int
    values: np.ndarray
    inside: np.ndarray | bool


def owned_planes(shape: Sequence[int], comm: Comm) -> slice:
    """Return the slab of the first axis that this rank owns."""
    return slab(shape[0], comm.getSize(), comm.getRank())


def assemble(
    shape: Sequence[int],
    reach: int,
    stencil: Callable[[slice], RowStencil],
    comm: Comm,
    complex_couplings: bool = False,
) -> Mat:
    """Return the matrix, in slabs along the first axis. Couplings to points outside the box are dropped.

    ``stencil`` gives the coefficients for a slice of that axis. Without ``complex_couplings``, only the diagonal is
    complex.
    """
    mat = _preallocate(shape, reach, comm, complex_couplings)
    owned = owned_planes(shape, comm)
    batch = max(1, _BATCH_SIZE // (math.prod(shape[1:]) * reach))
    for start in range(owned.start, owned.stop, batch):
        planes = slice(start, min(start + batch, owned.stop))
        _insert_planes(mat, shape, planes, stencil(planes))
    mat.assemble()
    return mat


def _preallocate(shape: Sequence[int], reach: int, comm: Comm, complex_couplings: bool) -> Mat:
    owned = owned_planes(shape, comm)
    rows_per_plane = SPAN * math.prod(shape[1:])
    local_rows = (owned.stop - owned.start) * rows_per_plane
    sizes = (local_rows, shape[0] * rows_per_plane)
    entries_per_coupling = SPAN if complex_couplings else 1

    couplings = 2 * reach * len(shape)
    local_entries = min(entries_per_coupling * couplings + SPAN, local_rows)

    planes = np.arange(owned.start, owned.stop)
    remote_before = np.clip(owned.start - planes + reach, 0, owned.start)
    remote_after = np.clip(planes + reach + 1 - owned.stop, 0, shape[0] - owned.stop)
    remote_by_plane = entries_per_coupling * (remote_before + remote_after)
    remote_entries = remote_by_plane.astype(PETSc.IntType).repeat(rows_per_plane)
    return PETSc.Mat().createAIJ((sizes, sizes), nnz=(local_entries, remote_entries), comm=comm)


def _bands(shape: Sequence[int], planes: slice, stencil: RowStencil) -> list[_Band]:
    """Return the matrix's diagonals on some planes, from left to right."""
    positions = np.ix_(np.arange(planes.start, planes.stop), *map(np.arange, shape[1:]))
    bands = [_Band(0, stencil.diagonal, inside=True)]
    for axis, length in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        for move, values in zip(stencil.moves.tolist(), stencil.couplings[axis], strict=True):
            neighbours = positions[axis] + move
            inside = (neighbours >= 0) & (neighbours < length)
            bands.append(_Band(move * stride, values, inside))
    return sorted(bands, key=lambda band: band.offset)


def _insert_planes(mat: Mat, shape: Sequence[int], planes: slice, stencil: RowStencil) -> None:
    plane_size = math.prod(shape[1:])
    rows = np.arange(planes.start * plane_size, planes.stop * plane_size, dtype=PETSc.IntType)
    rows = rows.reshape(-1, *shape[1:])
    bands = _bands(shape, planes, stencil)
    columns = np.empty((*rows.shape, len(bands)), PETSc.IntType)
    values = np.empty((*rows.shape, len(bands)), complex)
    for k, band in enumerate(bands):
        columns[..., k] = np.where(band.inside, rows + band.offset, -1)  # PETSc skips negative columns.
        values[..., k] = band.values
    _set_values(mat, rows.reshape(-1, 1), columns.reshape(-1, len(bands)), values.reshape(-1, len(bands)))


def _set_values(mat: Mat, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """In a real PETSc, ``a + ib`` becomes the block ``[[a, -b], [b, a]]``, whose zero ``b`` is not stored."""
    if not IS_REAL:
        mat.setValuesRCV(rows, columns, values)
        return
    complex_columns = np.where(values.imag != 0, columns, -1)
    mat.setValuesRCV(2 * rows, 2 * columns, values.real)
    mat.setValuesRCV(2 * rows, 2 * complex_columns + 1, -values.imag)
    mat.setValuesRCV(2 * rows + 1, 2 * columns + 1, values.real)
    mat.setValuesRCV(2 * rows + 1, 2 * complex_columns, values.imag)


def distribute(matrix: Any, comm: Comm, local: int | None = None) -> Mat:
    """Return an AIJ copy of a square sparse matrix that every rank holds, with ``local`` rows here or an even share."""
    ranks = Collectives(comm)
    if local is None:
        share = slab(matrix.shape[0], ranks.size, ranks.rank)
        local = share.stop - share.start
    start = sum(ranks.gather(local)[: ranks.rank])
    return to_aij(matrix.tocsr()[start : start + local], comm)
