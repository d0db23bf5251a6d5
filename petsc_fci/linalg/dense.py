"""Columns of a dense Mat, as vectors."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..runtime import Mat, Vec


@contextmanager
def columns(mat: Mat, first: int, count: int, write: bool = False) -> Iterator[list[Vec]]:
    """Lend copies of up to ``count`` columns. With ``write`` they are copied back at the end."""
    indices = range(first, min(first + count, mat.getSize()[1]))
    vecs = [mat.getColumnVector(index, mat.createVecLeft()) for index in indices]
    try:
        yield vecs
        if write:
            for index, vec in zip(indices, vecs, strict=True):
                column = mat.getDenseColumnVec(index, "w")
                vec.copy(column)
                mat.restoreDenseColumnVec(index, "w")
                column.destroy()
    finally:
        for vec in vecs:
            vec.destroy()
