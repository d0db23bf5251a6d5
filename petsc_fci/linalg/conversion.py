"""AIJ copies of matrices that store their entries in another format."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime import Mat, PETSc
from .aij import is_aij, local_rows, nest_blocks
from .collectives import Collectives
from .creation import create_aij, new_matrix
from .halo import ghost_halo
from .sparse import sent_to_owners, with_columns


def aij_copy(mat: Mat) -> Mat:
    """Return an AIJ copy of a matrix that stores its entries in another format."""
    if "diagonal" in mat.getType():
        return _from_diagonal(mat)
    if mat.getType() == "nest":
        return _from_nest(mat)
    return _converted(mat)


def _converted(mat: Mat) -> Mat:
    with new_matrix() as copy:
        mat.convert("aij", out=copy)
    return copy


def _from_diagonal(mat: Mat) -> Mat:
    with new_matrix() as copy, ExitStack() as cleanup:
        diagonal = mat.createVecLeft()
        cleanup.callback(diagonal.destroy)
        mat.getDiagonal(diagonal)
        copy.createAIJ(mat.getSizes(), nnz=(1, 0), comm=mat.getComm())
        copy.setDiagonal(diagonal)
        copy.assemble()
    return copy


def _from_nest(mat: Mat) -> Mat:
    with ExitStack() as cleanup:
        blocks = [[_as_aij(block, cleanup) for block in row] for row in nest_blocks(mat)]
        if mat.getComm().getSize() > 1:
            return _from_parallel_blocks(mat, blocks)
        nest = PETSc.Mat()
        cleanup.callback(nest.destroy)
        nest.createNest(blocks, *mat.getNestISs(), comm=mat.getComm())
        return _converted(nest)


def _as_aij(block: Mat | None, cleanup: ExitStack) -> Mat | None:
    if block is None or is_aij(block):
        return block
    copy = aij_copy(block)
    cleanup.callback(copy.destroy)
    return copy


def _from_parallel_blocks(nest: Mat, blocks: list[list[Mat | None]]) -> Mat:
    """PETSc's own conversion would gather the indices of all columns on every rank."""
    ranks = Collectives(nest.getComm())
    row_sets, column_sets = nest.getNestISs()
    width = nest.getSize()[1]
    strips = []
    for row_set, row in zip(row_sets, blocks, strict=True):
        strip = sp.csr_matrix((row_set.getLocalSize(), width), dtype=PETSc.ScalarType)
        for column_set, block in zip(column_sets, row, strict=True):
            if block is not None:
                strip += _block_rows(ranks, block, column_set, width)
        strips.append(strip)
    rows = sp.vstack(strips, "csr")
    strips.clear()
    indices = np.concatenate([row_set.getIndices() for row_set in row_sets])
    rows = sent_to_owners(ranks, np.asarray(nest.getOwnershipRanges()), rows, indices)
    return create_aij(rows, nest.getSizes(), ranks.comm)


def _block_rows(ranks: Collectives, block: Mat, column_set: Any, width: int) -> sp.csr_matrix:
    """Return this rank's rows of a block, with the columns that they have in the nest."""
    own_columns = column_set.getIndices()
    count = len(own_columns)
    with local_rows(block) as (own, far, ghosts):
        columns = np.concatenate([own_columns, np.zeros(len(ghosts))])  # A halo carries floating-point numbers.
        ghost_halo(ranks, np.asarray(block.getOwnershipRangesColumn()), ghosts).exchange(columns[None])
        far_columns = columns[count:].astype(PETSc.IntType)
        return with_columns(own, own_columns[own.columns], width) + with_columns(far, far_columns[far.columns], width)
