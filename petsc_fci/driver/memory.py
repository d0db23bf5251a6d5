"""Whether a problem fits, decided before anything large is allocated."""

from typing import NamedTuple

import numpy as np

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..linalg.memory import free_bytes, ranks_here
from ..runtime import PETSc
from ..solve.earlier import CAPACITY
from .files.limit import GIBIBYTE

_RESTARTS = (30, 20, 10)
_OTHER_VECTORS = 17  # The plugin's, the right-hand side, the solution and the KSP's work space.
_LEAN_RESTARTS = (20, 10, 6, 4, 3)
_LEAN_VECTORS = 8  # The same under FCI's own solve, with nothing around it.

_SCALAR_BYTES = 16  # A complex double.
_AIJ_ENTRY_BYTES = 20  # A scalar and its column.
_AIJ_ROW_BYTES = 40  # An allowance for what is kept for each row.
_STAR_ENTRIES = 7  # With more entries in a row, the kernel keeps a copy of them.
_HISTORY_SHARE = 0.5  # Of what is left. The next matrix is built while the latest is still there.
_USABLE_SHARE = 0.92  # Of the free memory, since the estimate is not exact.


class Budget(NamedTuple):
    """The directions that fit: of FGMRES or, if memory is ``tight``, of FCI's own solve, which needs less."""

    restart: int
    tight: bool
    gibibytes: float = 0  # The estimate for a solve that fills them.
    history: int = 0  # The earlier solutions that may be kept.


def needed_bytes(unknowns: float, entries_per_row: float, budget: Budget) -> float:
    """Return an estimate for a solve. A Fourier operator has no entries, but one scalar for each point."""
    row_bytes = _AIJ_ENTRY_BYTES * entries_per_row + _AIJ_ROW_BYTES if entries_per_row else _SCALAR_BYTES
    if entries_per_row > _STAR_ENTRIES:
        row_bytes += _SCALAR_BYTES * entries_per_row
    vectors = budget.restart + _LEAN_VECTORS if budget.tight else 2 * budget.restart + _OTHER_VECTORS
    return unknowns * (row_bytes + _SCALAR_BYTES * vectors)


def available_bytes(ranks: Collectives, gibibytes: float | None) -> float:
    """Return what each rank may use."""
    if gibibytes is None:
        return ranks.min(_USABLE_SHARE * free_bytes(ranks))
    return ranks.min(gibibytes * GIBIBYTE / ranks_here(ranks))


def _longest_basis(unknowns: float, entries_per_row: float, available: float) -> Budget:
    budgets = [Budget(restart, tight=False) for restart in _RESTARTS]
    budgets += [Budget(restart, tight=True) for restart in _LEAN_RESTARTS]
    for budget in budgets:
        needed = needed_bytes(unknowns, entries_per_row, budget)
        if needed <= available:
            return Budget(budget.restart, budget.tight, needed / GIBIBYTE)
    least = needed_bytes(unknowns, entries_per_row, budgets[-1])
    raise FCIError(
        f"{unknowns:.3g} unknowns need about {least / GIBIBYTE:.3g} GiB of memory, and {available / GIBIBYTE:.3g} GiB "
        "is available: lower the frequency or the size, raise -accuracy, or see -memory"
    )


def with_history(ranks: Collectives, budget: Budget, unknowns: float, solves: int, gibibytes: float | None) -> Budget:
    """Add as many earlier solutions as some related solves can use, and the memory allows. Each has an image."""
    spare = ranks.size * available_bytes(ranks, gibibytes) - budget.gibibytes * GIBIBYTE
    pair_bytes = 2 * _SCALAR_BYTES * unknowns
    history = int(max(min(CAPACITY, solves - 2, _HISTORY_SHARE * spare / pair_bytes), 0))
    return budget._replace(history=history, gibibytes=budget.gibibytes + history * pair_bytes / GIBIBYTE)


def afford(ranks: Collectives, unknowns: float, entries_per_row: float, gibibytes: float | None) -> Budget:
    """Return the longest basis with which the problem fits."""
    available = ranks.size * available_bytes(ranks, gibibytes)
    budget = _longest_basis(unknowns, entries_per_row, available)
    entries_per_rank = unknowns * entries_per_row / ranks.size
    if max(unknowns, entries_per_rank) > np.iinfo(PETSc.IntType).max:
        raise FCIError(f"{unknowns:.3g} unknowns need more ranks, or a PETSc with 64-bit indices")
    return budget
