"""A rank's rows, reordered for locality and stored for the sliced kernels."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import sliced_kernels
from .halo import Halo
from .jit import LazyModule
from .matrix import Matrix
from .row_kernels import Csr
from .simd import aligned_zeros
from .sliced_kernels import SLICE, Sliced

_csgraph = LazyModule("scipy.sparse.csgraph")

_WINDOW = 256  # Rows among which those of equal length are brought together.
_SHORT = 2**16  # Columns that a 16-bit offset spans. As many entries of a field also stay in cache.
_SAMPLE = 1000  # Rows that are looked at to tell whether the columns are scattered.
_SCATTERED = 0.25  # A row that spans this share of a rank's columns shows that they are in no useful order.
_MOSTLY_REAL = 0.25  # With imaginary parts in up to this share of the entries, a view calls the coefficients real.


def locality_order(matrix: Matrix) -> np.ndarray | None:
    """Return an order of this rank's rows in which neighbours are close, or None to keep the given one."""
    count = matrix.local_size
    with matrix.rows() as (own, _, _):
        if not _is_scattered(own):
            return None
        graph = sp.csr_matrix((np.empty(len(own.columns), np.int8), own.columns, own.starts), (count, count))
        order = _csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    is_permutation = np.bincount(order, minlength=count).max() == 1  # The pattern need not be symmetric.
    return order if is_permutation else None


def _is_scattered(own: Csr) -> bool:
    count = len(own.starts) - 1
    if count < _SHORT // 2:
        return False
    sample = np.flatnonzero(np.diff(own.starts))[:: count // _SAMPLE + 1]
    spans = own.columns[own.starts[sample + 1] - 1] - own.columns[own.starts[sample]]
    return bool((spans >= min(_SHORT // 2, int(_SCATTERED * count))).any())


def _grouped(order: np.ndarray | None, lengths: np.ndarray, is_complex: np.ndarray) -> np.ndarray:
    """Refine an order within each window: the real rows come first, and rows of a kind go by their length."""
    count = len(lengths)
    if order is None:
        order = np.arange(count)
    keys = np.arange(count) // _WINDOW * 2
    keys += is_complex[order]
    keys *= lengths.max(initial=0) + 1
    keys += lengths[order]
    return order[np.argsort(keys, kind="stable")].astype(np.int64, copy=False)


class SlicedMatrix:
    """``diag(left) A``, whose rows must be of a size near 1. A field has whole slices of own rows, and then the ghosts.

    The rows follow ``order`` if there is one. Otherwise ``reorder`` says whether to look for a `locality_order`.

    Attributes
    ----------
    places
        Where each own row is in a field.
    padded, length
        The size of a field without its ghosts, and with them.
    diagonal
        In the given order. `entries` leaves it out.
    reach
        The most slices by which an entry's column is away from its row.
    """

    def __init__(
        self, matrix: Matrix, left: np.ndarray, dtype: np.dtype, reorder: bool = True, order: np.ndarray | None = None
    ) -> None:
        count = matrix.local_size
        self.left = left
        self.dtype = dtype
        self.padded = -(-count // SLICE) * SLICE
        self.diagonal = np.zeros(count, complex)
        if order is None and reorder:
            order = locality_order(matrix)

        with matrix.rows() as rows:
            lengths = np.empty(count, np.int64)
            is_complex = np.empty(count, bool)
            sliced_kernels.survey_rows(rows, left, lengths, is_complex, self.diagonal)
            order = _grouped(order, lengths, is_complex)

            self.length = self.padded + len(rows.ghosts)
            places = np.empty(count + len(rows.ghosts), np.uint32)
            places[order] = np.arange(count)
            places[count:] = np.arange(self.padded, self.length)
            self.places = places[:count]
            self.halo = Halo(matrix.ranks, matrix.ranges, rows.ghosts.astype(np.int64), places[count:], self.places)

            self.entries = self._allocate(lengths, is_complex)
            span, self.reach = sliced_kernels.fill_slices(rows, left, order, places, self.entries)
        if span < _SHORT:
            self.entries = self.entries._replace(columns=self.entries.columns.astype(np.uint16))

        stored = matrix.ranks.sum(self.entries.starts[-1])
        imaginary = matrix.ranks.sum(self.entries.imag_starts[-1])
        kind = "real" if imaginary <= _MOSTLY_REAL * stored else "complex"
        self.name = f"sliced CSR, {kind} coefficients"

    def _allocate(self, lengths: np.ndarray, is_complex: np.ndarray) -> Sliced:
        """Return room for the entries. Each slice is as wide as its longest row."""
        sizes = SLICE * self.spread(lengths, np.int64).reshape(-1, SLICE).max(axis=1, initial=0)
        complex_slices = self.spread(is_complex, bool).reshape(-1, SLICE).any(axis=1)
        starts = np.append(0, np.cumsum(sizes))
        imag_starts = np.append(0, np.cumsum(np.where(complex_slices, sizes, 0)))
        return Sliced(
            starts=starts,
            bases=np.empty(len(sizes), np.int64),
            columns=np.empty(starts[-1], np.uint32),
            real=aligned_zeros(1, int(starts[-1]), self.dtype)[0],
            imag_starts=imag_starts,
            imag=aligned_zeros(1, int(imag_starts[-1]), self.dtype)[0],
        )

    def spread(self, values: Any, dtype: Any = None) -> np.ndarray:
        """Return values of the own rows in the order of a field, with zeros up to a whole slice."""
        field = np.zeros(self.padded, dtype or self.dtype)
        field[self.places] = values
        return field

    def ranges(self, parts: int) -> list[tuple[int, int]]:
        """Cut the slices into parts with equal work."""
        starts = self.entries.starts
        shares = np.linspace(0, starts[-1], parts + 1)[1:-1]
        cuts = np.searchsorted(starts, shares).tolist()
        return list(zip([0, *cuts], [*cuts, len(starts) - 1], strict=True))
