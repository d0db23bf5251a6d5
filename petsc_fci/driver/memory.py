"""Whether a problem fits, decided before anything large is allocated, and what its solve should then take."""

from typing import NamedTuple

import numpy as np

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..linalg.memory import free_bytes, peak_bytes, processes_here, resident_bytes, set_ceiling
from ..routes.costs import SOLVE_VECTORS, VECTOR_BYTES
from ..runtime import IS_REAL, PETSc
from ..solve.earlier import CAPACITY
from ..solve.solver import BATCH_BYTES
from .files.access import GIBIBYTE

_MEBIBYTE = 2**20

# Complex vectors, beside the matrix and the route.
_RESTARTS = (30, 20, 10)
_OTHER_VECTORS = 14  # The right-hand side, the solution, and the work space of the KSP and of FCI.
_LEAN_RESTARTS = (20, 10, 6, 4, 3)

_AIJ_ENTRY_BYTES = 20  # A scalar and its column.
_REAL_FORM_ENTRY_BYTES = 48 + 20  # Four real entries, and FCI's complex copy.
_AIJ_ROW_BYTES = 16

_LOADING_BYTES = 50 * _MEBIBYTE  # The kernels, and the temporary arrays of an assembly.
_KERNEL_BYTES = 20 * _MEBIBYTE  # Those that are loaded after the analysis.
_PLOT_BYTES = 30 * _MEBIBYTE
_LEAST_ROOM = 64 * _MEBIBYTE  # This much of -memory goes to the problem, even if Python and PETSc have taken the rest.
_HISTORY_SHARE = 0.5  # Of what is left. The next matrix is built while the latest is still there.
_BATCH_SHARE = 0.5  # Of what is left beside one solve. Earlier solutions, if any are kept, halve it.
_USABLE_SHARE = 0.92  # Of the free memory, since the estimate is not exact.


class Budget(NamedTuple):
    """The directions that fit: of FGMRES or, if memory is ``tight``, of FCI's own solve, which needs less."""

    restart: int
    tight: bool
    history: int = 0  # The earlier solutions that may be kept.
    batch_bytes: float = 0  # The work space on a rank for right-hand sides that are solved together.

    def vectors(self, directions: int) -> int:
        """Return how many a solve holds if it fills a given number of directions."""
        directions = min(directions, self.restart)
        basis = directions + SOLVE_VECTORS if self.tight else 2 * directions + _OTHER_VECTORS
        return basis + 2 * self.history


class Size(NamedTuple):
    """A problem's unknowns, and for each its entries and the bytes of its leanest route."""

    unknowns: float
    entries_per_row: float
    route_bytes: float

    def needed_bytes(self, budget: Budget) -> float:
        """Return an estimate for a solve that fills its basis. A Fourier operator has one scalar for each point."""
        entry_bytes = _REAL_FORM_ENTRY_BYTES if IS_REAL else _AIJ_ENTRY_BYTES
        matrix = entry_bytes * self.entries_per_row + _AIJ_ROW_BYTES
        return self.unknowns * (matrix + self.route_bytes + VECTOR_BYTES * budget.vectors(budget.restart))


class Memory:
    """What the run may use: ``gibibytes`` on each machine, or what is free. FCI's own choices are held to it too."""

    def __init__(self, ranks: Collectives, gibibytes: float | None) -> None:
        self._ranks = ranks
        self._allowed = None if gibibytes is None else gibibytes * GIBIBYTE / processes_here(ranks)
        if self._allowed is not None:
            set_ceiling(max(self._allowed, resident_bytes() + _LOADING_BYTES + _LEAST_ROOM))

    def available(self) -> float:
        """Return the bytes that each rank may still take."""
        room = _USABLE_SHARE * (free_bytes(self._ranks) - _LOADING_BYTES)
        if self._allowed is not None:
            room = min(room, self._allowed)
        return max(self._ranks.min(room), 0)

    def afford(self, size: Size) -> Budget:
        """Return the longest basis with which a problem fits."""
        available = self._ranks.size * self.available()
        budgets = [Budget(restart, tight=False) for restart in _RESTARTS]
        budgets += [Budget(restart, tight=True) for restart in _LEAN_RESTARTS]
        fitting = [budget for budget in budgets if size.needed_bytes(budget) <= available]
        if not fitting:
            raise FCIError(
                f"{size.unknowns:.3g} unknowns need about {size.needed_bytes(budgets[-1]) / GIBIBYTE:.3g} GiB of "
                f"memory, and {available / GIBIBYTE:.3g} GiB is available: lower the frequency or the size, raise "
                "-accuracy, or see -memory"
            )
        entries_per_rank = size.unknowns * size.entries_per_row / self._ranks.size
        if max(size.unknowns, entries_per_rank) > np.iinfo(PETSc.IntType).max:
            raise FCIError(f"{size.unknowns:.3g} unknowns need more ranks, or a PETSc with 64-bit indices")
        spare = (available - size.needed_bytes(fitting[0])) / self._ranks.size
        return fitting[0]._replace(batch_bytes=min(_BATCH_SHARE * spare, BATCH_BYTES))

    def require(self, needed: float, user: str) -> None:
        """Refuse to go on unless so many more bytes are free on all ranks together."""
        free = self._ranks.sum(free_bytes(self._ranks))
        if needed > free:
            raise FCIError(
                f"{user} needs about {needed / GIBIBYTE:.3g} GiB more memory, and {max(free, 0) / GIBIBYTE:.3g} GiB "
                "is available: see -memory"
            )

    def with_history(self, budget: Budget, size: Size, solves: int) -> Budget:
        """Add as many earlier solutions as some related solves can use, and as fit. Each has an image."""
        spare = self._ranks.size * self.available() - size.needed_bytes(budget)
        fitting = _HISTORY_SHARE * spare / (2 * VECTOR_BYTES * size.unknowns)
        history = int(max(min(CAPACITY, solves - 2, fitting), 0))
        return budget._replace(history=history, batch_bytes=budget.batch_bytes / 2)

    def expected_gibibytes(self, unknowns: int, vectors: float, route_bytes: float, plots: bool) -> float:
        """Return the peak of all ranks together, if so much is still to be allocated."""
        ranks = self._ranks
        to_come = route_bytes + VECTOR_BYTES * unknowns * vectors + ranks.size * _KERNEL_BYTES
        if plots:
            to_come += _PLOT_BYTES
        to_come = min(to_come, ranks.sum(free_bytes(ranks)))
        return max(ranks.sum(resident_bytes()) + to_come, ranks.sum(peak_bytes())) / GIBIBYTE
