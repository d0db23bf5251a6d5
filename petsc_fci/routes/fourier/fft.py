"""Convolution by FFT on a periodic grid, distributed in slabs along its first axis."""

from collections.abc import Callable, Sequence
from functools import reduce
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from ...linalg.collectives import Collectives
from ...linalg.layouts import slab

_CHUNK_BYTES = 1 << 21  # What is transformed at a time, so that the passes over it stay in cache.
_LINE_GROUP = 16  # Lines are taken in groups and a half, so that their stride is never a power of two.

Transform = Callable[[np.ndarray, np.ndarray, tuple[int, ...], bool, int], None]


def _ducc(x: np.ndarray, out: np.ndarray, axes: tuple[int, ...], forward: bool, threads: int) -> None:
    import_module("ducc0.fft").c2c(x, axes, forward, out=out, nthreads=threads)


def _scipy(x: np.ndarray, out: np.ndarray, axes: tuple[int, ...], forward: bool, threads: int) -> None:
    fft = import_module("scipy.fft")
    if out is not x:
        out[...] = x
    if forward:
        result = fft.fftn(out, axes=axes, norm="backward", overwrite_x=True, workers=threads)
    else:
        result = fft.ifftn(out, axes=axes, norm="forward", overwrite_x=True, workers=threads)
    if not np.may_share_memory(result, out):
        out[...] = result


def fastest_fft() -> tuple[str, Transform]:
    """Return the name of the best library that is installed, and its transform, which does not normalise."""
    if find_spec("ducc0"):
        return "ducc0", _ducc
    return "SciPy", _scipy


def _pieces(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


def _length(part: slice) -> int:
    return part.stop - part.start


class SlabFFT:
    """The stages of a convolution. In Fourier space a rank owns a slab along the second axis."""

    def __init__(self, ranks: Collectives, shape: Sequence[int]) -> None:
        self.ranks = ranks
        self.shape = tuple(shape)
        self._rows = [slab(shape[0], ranks.size, rank) for rank in range(ranks.size)]
        self._columns = [slab(shape[1], ranks.size, rank) for rank in range(ranks.size)]
        self.rows = self._rows[ranks.rank]
        self.columns = self._columns[ranks.rank]
        self.local_shape = (_length(self.rows), *shape[1:])
        self.library, self._transform = fastest_fft()
        self._across = tuple(range(1, len(shape)))

    def split_symbol(self, axes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the first axis's symbol, and the sum of the others' on each of this rank's lines along it."""
        others = reduce(np.add.outer, [axes[1][self.columns], *axes[2:]])
        return axes[0], others.ravel()

    def chunks(self, work: np.ndarray, threads: int = 1) -> list[slice]:
        """Cut a slab into pieces that fit in cache."""
        plane_bytes = max(work[:1].nbytes // threads, 1)
        return _pieces(len(work), max(1, _CHUNK_BYTES // plane_bytes))

    def across(self, piece: np.ndarray, forward: bool, threads: int = 1) -> None:
        """Transform in place along every axis but the first, without normalising."""
        self._transform(piece, piece, self._across, forward, threads)

    def along(self, work: np.ndarray, multiply: Callable[[np.ndarray, slice], None], threads: int = 1) -> None:
        """Transform along the first axis and back, in place. In between, ``multiply`` gets some lines at a time."""
        transposed_grid = self._to_columns(work)
        lines = transposed_grid.reshape(len(transposed_grid), transposed_grid[0].size)
        line_bytes = max(lines[:, :1].nbytes, 1)
        groups = max(1, _CHUNK_BYTES * threads // line_bytes // _LINE_GROUP)
        count = groups * _LINE_GROUP + _LINE_GROUP // 2
        scratch = np.empty(len(lines) * count, work.dtype)
        for chunk in _pieces(lines.shape[1], count):
            piece = scratch[: lines[:, chunk].size].reshape(len(lines), -1)
            self._transform(lines[:, chunk], piece, (0,), True, threads)
            multiply(piece, chunk)
            self._transform(piece, lines[:, chunk], (0,), False, threads)
        self._to_rows(transposed_grid, work)

    def convolve(
        self, x: np.ndarray, axes: Sequence[np.ndarray], function: Callable[[np.ndarray], np.ndarray], out: np.ndarray
    ) -> None:
        """Apply to a slab a function of the operator that has these symbols."""
        first, others = (part.astype(out.real.dtype) for part in self.split_symbol(axes))
        size = float(np.prod(self.shape))

        def multiply(piece: np.ndarray, lines: slice) -> None:
            piece *= function(first[:, None] + others[lines]) * (1 / size)

        for chunk in self.chunks(out):
            self._transform(x[chunk], out[chunk], self._across, True, 1)
        self.along(out, multiply)
        for chunk in self.chunks(out):
            self.across(out[chunk], False)

    def _counts(self) -> tuple[list[int], list[int]]:
        """Return the entries that each rank shares with this one's slab of rows, and with its slab of columns."""
        depth = int(np.prod(self.shape[2:]))
        by_rows = [_length(self.rows) * _length(columns) * depth for columns in self._columns]
        by_columns = [_length(rows) * _length(self.columns) * depth for rows in self._rows]
        return by_rows, by_columns

    def _to_columns(self, work: np.ndarray) -> np.ndarray:
        if self.ranks.size == 1:
            return work
        by_rows, by_columns = self._counts()
        packed = np.empty(work.size, work.dtype)
        pieces = np.split(packed, np.cumsum(by_rows)[:-1])
        for part, piece in zip(self._columns, pieces, strict=True):
            piece.reshape(work[:, part].shape)[...] = work[:, part]
        transposed_grid = np.empty((self.shape[0], _length(self.columns), *self.shape[2:]), work.dtype)
        self.ranks.check()
        self.ranks.mpi.Alltoallv([packed, by_rows], [transposed_grid, by_columns])
        return transposed_grid

    def _to_rows(self, transposed_grid: np.ndarray, work: np.ndarray) -> None:
        if self.ranks.size == 1:
            return
        by_rows, by_columns = self._counts()
        packed = np.empty(work.size, work.dtype)
        self.ranks.check()
        self.ranks.mpi.Alltoallv([transposed_grid, by_columns], [packed, by_rows])
        pieces = np.split(packed, np.cumsum(by_rows)[:-1])
        for part, piece in zip(self._columns, pieces, strict=True):
            work[:, part] = piece.reshape(work[:, part].shape)
