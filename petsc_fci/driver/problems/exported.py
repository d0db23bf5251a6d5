"""A matrix from SciPy."""

from typing import Any

import numpy as np

from ...linalg.collectives import Collectives
from ...linalg.fft import slab
from ...linalg.matrix import to_aij
from ...runtime import Comm, Mat


def distribute(matrix: Any, comm: Comm, local: int | None = None) -> Mat:
    """Return an AIJ copy of a square sparse matrix that every rank holds, with ``local`` rows here or an even share."""
    share = slab(matrix.shape[0], comm.getSize(), comm.getRank())
    ends = np.cumsum([0, *Collectives(comm).gather(share.stop - share.start if local is None else local)])
    return to_aij(matrix.tocsr()[ends[comm.getRank()] : ends[comm.getRank() + 1]], comm)
