"""The memory that reading a file may take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import FCIError

GIBIBYTE = 2**30

# Allowances in bytes, which leave room for a conversion to double.
_DENSE_ENTRY_BYTES = 24
_SPARSE_ROW_BYTES = 100
_SPARSE_ENTRY_BYTES = 40


@dataclass(frozen=True)
class Limit:
    """The bytes that may be used, to hold what a file declares against before anything is allocated."""

    available: float = math.inf

    def check(self, shape: Sequence[int], entry_bytes: float = _DENSE_ENTRY_BYTES) -> None:
        """Refuse an array that does not fit at so many bytes an entry."""
        needed = entry_bytes * math.prod(map(float, shape))
        if needed > self.available:
            raise FCIError(
                f"its {' x '.join(map(str, shape))} values need about {needed / GIBIBYTE:.3g} GiB of memory, "
                f"and {self.available / GIBIBYTE:.3g} GiB is available: see -memory"
            )

    def check_sparse(self, rows: int, entries: int) -> None:
        self.check((rows,), _SPARSE_ROW_BYTES)
        self.check((entries,), _SPARSE_ENTRY_BYTES)


UNLIMITED = Limit()
