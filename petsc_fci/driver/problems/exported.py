"""A matrix from SciPy."""

from typing import Any

from ...linalg.collectives import Collectives
from ...linalg.creation import to_aij
from ...routes.fourier.fft import slab
from ...runtime import Comm, Mat


def distribute(matrix: Any, comm: Comm, local: int | None = None) -> Mat:
    """Return an AIJ copy of a square sparse matrix that every rank holds, with ``local`` rows here or an even share."""
    ranks = Collectives(comm)
    if local is None:
        share = slab(matrix.shape[0], ranks.size, ranks.rank)
        local = share.stop - share.start
    start = sum(ranks.gather(local)[: ranks.rank])
    return to_aij(matrix.tocsr()[start : start + local], comm)
