"""A rank's rows, reordered for locality and stored for the sliced kernels."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..kernels import sliced
from ..kernels.rows import Rows
from ..kernels.simd import aligned_zeros
from ..kernels.sliced import SLICE, Sliced
from .halo import Halo
from .matrix import Matrix

_WINDOW = 256  # Rows among which those of equal length are brought together.
_SHORT = 2**16  # Columns that a 16-bit offset spans. As many entries of a field also stay in cache.


def _local_order(rows: Rows) -> np.ndarray:
    """Return an order in which neighbours are close: the given one, unless its columns are scattered."""
    starts, columns, _ = rows.own
    count = len(starts) - 1
    sample = np.flatnonzero(np.diff(starts))[:: count // 1000 + 1]
    spans = columns[starts[sample + 1] - 1] - columns[starts[sample]]
    if count < _SHORT // 2 or not len(sample) or spans.max() < min(_SHORT // 2, count // 4):
        return np.arange(count)
    pattern = sp.csr_matrix((np.empty(len(columns), np.int8), columns, starts), (count, count))
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int64)
    return order if np.bincount(order, minlength=count).max() == 1 else np.arange(count)


class SlicedMatrix:
    """``diag(left) A``, whose rows must be of a size near 1. A field has whole slices of own rows, and then the ghosts.

    Attributes
    ----------
    places
        Where each own row is in a field.
    diagonal
        In the given order. `entries` leaves it out.
    reach
        The most slices by which an entry's column is away from its row.
    """

    def __init__(self, matrix: Matrix, left: np.ndarray, dtype: np.dtype, reorder: bool = True) -> None:
        self.left, self.dtype, count = left, dtype, matrix.local_size
        lengths, is_complex, self.diagonal = np.empty(count, np.int64), np.empty(count, bool), np.zeros(count, complex)
        self.padded = -(-count // SLICE) * SLICE
        with matrix.rows() as rows:
            sliced.survey_rows(rows, left, lengths, is_complex, self.diagonal)
            order = _local_order(rows) if reorder else np.arange(count)
            keys = (np.arange(count) // _WINDOW * 2 + is_complex[order]) * (lengths.max(initial=0) + 1) + lengths[order]
            order = order[np.argsort(keys, kind="stable")]
            self.length = self.padded + len(rows.ghosts)
            places = np.empty(count + len(rows.ghosts), np.uint32)
            places[order], places[count:] = np.arange(count), np.arange(self.padded, self.length)
            self.places = places[:count]
            sizes = self.spread(lengths, np.int64).reshape(-1, SLICE).max(axis=1, initial=0) * SLICE
            imaginary = self.spread(is_complex, bool).reshape(-1, SLICE).any(axis=1)
            starts, imag_starts = (np.append(0, np.cumsum(part)) for part in (sizes, sizes * imaginary))
            real, imag = (aligned_zeros(1, int(part[-1]), dtype)[0] for part in (starts, imag_starts))
            entries = Sliced(
                starts, np.empty(len(sizes), np.int64), np.empty(starts[-1], np.uint32), real, imag_starts, imag
            )
            span, self.reach = sliced.fill_slices(rows, left, order, places, entries)
            self.entries = entries._replace(columns=entries.columns.astype(np.uint16)) if span < _SHORT else entries
            self.halo = Halo(matrix.ranks, matrix.ranges, rows.ghosts.astype(np.int64), places[count:], self.places)
        mostly_real = 4 * matrix.ranks.sum(imag_starts[-1]) <= matrix.ranks.sum(starts[-1])
        self.name = f"sliced CSR, {'real' if mostly_real else 'complex'} coefficients"

    def spread(self, values: Any, dtype: Any = None) -> np.ndarray:
        """Return values of the own rows in the order of a field, with zeros up to a whole slice."""
        field = np.zeros(self.padded, dtype or self.dtype)
        field[self.places] = values
        return field

    def ranges(self, parts: int) -> list[tuple[int, int]]:
        """Cut the slices into parts with equal work."""
        starts = self.entries.starts
        cuts = np.searchsorted(starts, np.linspace(0, starts[-1], parts + 1)[1:-1]).tolist()
        return list(zip([0, *cuts], [*cuts, len(starts) - 1], strict=True))
