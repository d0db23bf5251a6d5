"""Convolution by FFT on a periodic grid, distributed in slabs along its first axis."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from ducc0.fft import c2c

from .team import Team

_CHUNK_BYTES = 1 << 19  # What is transformed at a time, so that the passes over it stay in cache.


def slab(length: int, ranks: int, rank: int) -> slice:
    """Return the part of an axis that a rank owns. It is PETSc's own split."""
    share, extra = divmod(length, ranks)
    return slice(rank * share + min(rank, extra), (rank + 1) * share + min(rank + 1, extra))


def _chunks(length: int, bytes_each: int) -> list[slice]:
    step = max(1, _CHUNK_BYTES // max(bytes_each, 1))
    return [slice(start, start + step) for start in range(0, length, step)]


class SlabFFT:
    """The stages of a convolution. In Fourier space a rank owns a slab along the second axis."""

    def __init__(self, team: Team, shape: Sequence[int]) -> None:
        self.team, self.shape = team, tuple(shape)
        self._rows = [slab(shape[0], team.size, rank) for rank in range(team.size)]
        self._columns = [slab(shape[1], team.size, rank) for rank in range(team.size)]
        self.rows, self.columns = self._rows[team.rank], self._columns[team.rank]
        self.local_shape = (self.rows.stop - self.rows.start, *shape[1:])
        self._across = tuple(range(1, len(shape)))

    def symbol(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return this rank's part of the sum of one symbol for each axis."""
        return reduce(np.add.outer, [axes[0], axes[1][self.columns], *axes[2:]])

    def chunks(self, work: np.ndarray, threads: int = 1) -> list[slice]:
        """Cut a slab into pieces that fit in cache."""
        return _chunks(len(work), work[:1].nbytes // threads)

    def across(self, piece: np.ndarray, forward: bool, threads: int = 1) -> None:
        """Transform in place along every axis but the first, without normalising."""
        c2c(piece, self._across, forward, out=piece, nthreads=threads)

    def along(self, work: np.ndarray, multiplier: np.ndarray, threads: int = 1) -> None:
        """Transform along the first axis, multiply, and transform back, in place. The result is normalised."""
        turned = self._to_columns(work)
        lines, factors = (array.reshape(len(array), array[0].size) for array in (turned, multiplier))
        for chunk in _chunks(lines.shape[1], lines[:, :1].nbytes // (8 * threads)):  # Strided pieces have to be larger.
            piece = lines[:, chunk]
            c2c(piece, (0,), True, out=piece, nthreads=threads)
            piece *= factors[:, chunk]
            c2c(piece, (0,), False, out=piece, nthreads=threads)
        self._to_rows(turned, work)

    def multiplier(self, values: np.ndarray, dtype: type = np.complex128) -> np.ndarray:
        """Prepare values in Fourier space for `along`, which takes the normalisation from them."""
        return (values / np.prod(self.shape, dtype=float)).astype(dtype, copy=False)

    def convolve(self, x: np.ndarray, multiplier: np.ndarray, out: np.ndarray) -> None:
        """Apply the operator that `multiplier` describes to a slab."""
        for chunk in self.chunks(out):
            c2c(x[chunk], self._across, True, out=out[chunk])
        self.along(out, multiplier)
        for chunk in self.chunks(out):
            self.across(out[chunk], False)

    def _counts(self) -> tuple[list[int], list[int]]:
        def area(rows: slice, columns: slice) -> int:
            return (rows.stop - rows.start) * (columns.stop - columns.start) * int(np.prod(self.shape[2:]))

        return [area(self.rows, part) for part in self._columns], [area(part, self.columns) for part in self._rows]

    def _to_columns(self, work: np.ndarray) -> np.ndarray:
        if self.team.size == 1:
            return work
        by_rows, by_columns = self._counts()
        packed = np.empty(work.size, work.dtype)
        for part, piece in zip(self._columns, np.split(packed, np.cumsum(by_rows)[:-1]), strict=True):
            piece.reshape(work[:, part].shape)[...] = work[:, part]
        turned = np.empty((self.shape[0], self.columns.stop - self.columns.start, *self.shape[2:]), work.dtype)
        self.team.mpi.Alltoallv([packed, by_rows], [turned, by_columns])
        return turned

    def _to_rows(self, turned: np.ndarray, work: np.ndarray) -> None:
        if self.team.size == 1:
            return
        by_rows, by_columns = self._counts()
        packed = np.empty(work.size, work.dtype)
        self.team.mpi.Alltoallv([turned, by_columns], [packed, by_rows])
        for part, piece in zip(self._columns, np.split(packed, np.cumsum(by_rows)[:-1]), strict=True):
            work[:, part] = piece.reshape(work[:, part].shape)
