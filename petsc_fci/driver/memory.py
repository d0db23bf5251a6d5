"""Whether a problem fits, decided before anything large is allocated."""

import numpy as np

from ..errors import FCIError
from ..operators.memory import free_bytes, ranks_here
from ..operators.team import Team
from ..runtime import PETSc

_RESTARTS = (30, 20, 10, 5, 3)
_OTHER_VECTORS = 17  # The plugin's, the right-hand side, the solution and the KSP's work space.


def needed_bytes(unknowns: float, entries_per_row: float, restart: int) -> float:
    """Return an estimate for a solve by FGMRES and FCI. A Fourier operator has no entries."""
    matrix = 20 * entries_per_row + 24
    kernel = 8 * entries_per_row if entries_per_row > 7 else 0
    return unknowns * (matrix + kernel + 16 * (2 * restart + _OTHER_VECTORS))


def affordable_restart(team: Team, unknowns: float, entries_per_row: float, gibibytes: float | None) -> int:
    """Return the longest FGMRES restart with which the problem fits."""
    share = free_bytes(team) if gibibytes is None else gibibytes * 2**30 / ranks_here(team)
    available = team.size * team.min(share)
    restart = next((m for m in _RESTARTS if needed_bytes(unknowns, entries_per_row, m) <= available), None)
    if restart is None:
        least = needed_bytes(unknowns, entries_per_row, _RESTARTS[-1])
        raise FCIError(
            f"{unknowns:.3g} unknowns need about {least / 2**30:.3g} GiB "
            f"of memory, and {available / 2**30:.3g} GiB is available: lower the frequency or the size, or see -memory"
        )
    if max(unknowns, unknowns * entries_per_row / team.size) > np.iinfo(PETSc.IntType).max:
        raise FCIError(f"{unknowns:.3g} unknowns need more ranks, or a PETSc with 64-bit indices")
    return restart
