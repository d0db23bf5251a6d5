"""A matrix from SciPy."""

from typing import Any

from ..operators.fft import slab
from ..runtime import Comm, Mat, PETSc


def distribute(matrix: Any, comm: Comm, local: int | None = None) -> Mat:
    """Return an AIJ copy of a square sparse matrix that every rank holds, with ``local`` rows here or an even share."""
    size, share = matrix.shape[0], slab(matrix.shape[0], comm.getSize(), comm.getRank())
    layout = PETSc.Vec().createMPI((share.stop - share.start if local is None else local, size), comm=comm)
    rows, sizes = matrix.tocsr()[slice(*layout.getOwnershipRange())].sorted_indices(), layout.getSizes()
    layout.destroy()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(complex))
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)
