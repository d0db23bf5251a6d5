"""New PETSc matrices and vectors. The caller destroys them, unless they are only lent or cannot be completed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime import IS_REAL, Comm, Mat, PETSc, Vec
from .collectives import Collectives

_ASSEMBLY_COPIES = 1.5  # Of the rows: the Mat itself, and the work space of its assembly.


@contextmanager
def new_matrix() -> Iterator[Mat]:
    """Give a blank Mat to create, and destroy it if that fails. On several ranks Python's collector would not."""
    mat = PETSc.Mat()
    try:
        yield mat
    except BaseException:
        mat.destroy()
        raise


def create_python_matrix(sizes: tuple[int, int], context: object, comm: Comm) -> Mat:
    """Return a square Python matrix, given its local and its global number of rows."""
    Collectives(comm).check()
    with new_matrix() as mat:
        mat.createPython((sizes, sizes), context, comm=comm)
        mat.setUp()
    return mat


def to_aij(rows: Any, comm: Comm) -> Mat:
    """Return a square AIJ matrix, given each rank's rows in SciPy's format.

    In a real PETSc, one of complex type gets the real and the imaginary part of each unknown side by side.
    """
    rows = sp.csr_matrix(rows)
    if IS_REAL and rows.dtype.kind == "c":
        rows = _real_form(rows)
    return create_aij(rows.sorted_indices(), (rows.shape, rows.shape), comm)


def scratch_like(vec: Vec) -> Vec:
    """Return a vector of the same layout with any contents, and with no DM.

    Its memory is NumPy's, which asks for huge pages. To touch PETSc's for the first time takes as long as a product.
    """
    if vec.getType() not in ("seq", "mpi"):
        return vec.duplicate()
    array = np.empty(vec.getLocalSize(), PETSc.ScalarType)
    Collectives(vec.getComm()).check()
    return PETSc.Vec().createWithArray(array, vec.getSizes(), vec.getBlockSize(), vec.getComm())


def create_aij(rows: sp.csr_matrix, sizes: Any, comm: Comm) -> Mat:
    """Return an AIJ matrix of these sizes, given each rank's rows with sorted global columns."""
    starts = rows.indptr.astype(PETSc.IntType, copy=False)
    columns = rows.indices.astype(PETSc.IntType, copy=False)
    values = rows.data.astype(PETSc.ScalarType, copy=False)
    Collectives(comm).reserve(_ASSEMBLY_COPIES * (starts.nbytes + columns.nbytes + values.nbytes))
    with new_matrix() as mat:
        mat.createAIJ(sizes, csr=(starts, columns, values), comm=comm)
    return mat


def _real_form(rows: sp.csr_matrix) -> sp.csr_matrix:
    one = np.eye(2)
    imaginary_unit = [[0, -1], [1, 0]]
    return sp.csr_matrix(sp.kron(rows.real, one, "csr") + sp.kron(rows.imag, imaginary_unit, "csr"))


@contextmanager
def columns(mat: Mat, first: int, count: int, write: bool = False) -> Iterator[list[Vec]]:
    """Lend up to ``count`` columns of a dense matrix, in place. They may be changed only with ``write``."""
    array = mat.getDenseArray()  # A Vec takes no array that is only to be read.
    vecs = []
    try:
        for column in array.T[first : first + count]:
            vecs.append(PETSc.Vec().createWithArray(column, mat.getSizes()[0], comm=mat.getComm()))
        yield vecs
    finally:
        for vec in vecs:
            vec.destroy()
        if write:
            mat.stateIncrease()
