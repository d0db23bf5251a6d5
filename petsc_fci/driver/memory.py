"""Whether a problem fits, decided before anything large is allocated."""

from typing import NamedTuple

import numpy as np

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..linalg.memory import free_bytes, ranks_here
from ..runtime import PETSc

_RESTARTS = (30, 20, 10)
_OTHER_VECTORS = 17  # The plugin's, the right-hand side, the solution and the KSP's work space.
_LEAN_RESTARTS = (20, 10, 6, 4, 3)
_LEAN_VECTORS = 8  # The same under FCI's own solve, with nothing around it.


class Budget(NamedTuple):
    """The directions that fit: of FGMRES or, if memory is ``tight``, of FCI's own solve, which needs less."""

    restart: int
    tight: bool
    gibibytes: float = 0  # The estimate for a solve that fills them.


def needed_bytes(unknowns: float, entries_per_row: float, budget: Budget) -> float:
    """Return an estimate for a solve. A Fourier operator has no entries."""
    matrix = 20 * entries_per_row + (40 if entries_per_row else 16)
    kernel = 16 * entries_per_row if entries_per_row > 7 else 0
    vectors = budget.restart + _LEAN_VECTORS if budget.tight else 2 * budget.restart + _OTHER_VECTORS
    return unknowns * (matrix + kernel + 16 * vectors)


def available_bytes(ranks: Collectives, gibibytes: float | None) -> float:
    """Return what each rank may use."""
    return ranks.min(0.92 * free_bytes(ranks) if gibibytes is None else gibibytes * 2**30 / ranks_here(ranks))


def afford(ranks: Collectives, unknowns: float, entries_per_row: float, gibibytes: float | None) -> Budget:
    """Return the longest basis with which the problem fits."""
    available = ranks.size * available_bytes(ranks, gibibytes)
    budgets = [*(Budget(m, False) for m in _RESTARTS), *(Budget(m, True) for m in _LEAN_RESTARTS)]
    budget = next((each for each in budgets if needed_bytes(unknowns, entries_per_row, each) <= available), None)
    if budget is None:
        least = needed_bytes(unknowns, entries_per_row, budgets[-1])
        raise FCIError(
            f"{unknowns:.3g} unknowns need about {least / 2**30:.3g} GiB of memory, and {available / 2**30:.3g} GiB "
            "is available: lower the frequency or the size, raise -accuracy, or see -memory"
        )
    if max(unknowns, unknowns * entries_per_row / ranks.size) > np.iinfo(PETSc.IntType).max:
        raise FCIError(f"{unknowns:.3g} unknowns need more ranks, or a PETSc with 64-bit indices")
    return budget._replace(gibibytes=needed_bytes(unknowns, entries_per_row, budget) / 2**30)
