"""Groups of ranks, each of which solves a share of many sources with its own copy of the matrix.

A solve that is split among many ranks spends most of its time on messages. Groups exchange nothing while they solve.
Their solutions are only starts, which the host's own KSP then judges.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from ..errors import FCIError, discard
from ..linalg.collectives import Collectives
from ..linalg.creation import scratch_like
from ..linalg.redundant import RedundantMatrix
from ..routes.problem import Problem
from ..runtime import PC, Mat, PETSc, Vec
from ..solve.iteration import Progress
from .backend import Backend
from .columns import ColumnSolver, Start, starts_for
from .host_system import HostSystem
from .setters import Supplied
from .watchers import Tolerance

Value = TypeVar("Value")


class _Verdict(NamedTuple):
    """What a group says of one of its solutions."""

    is_converged: bool
    error: float | None

    def start(self, host: HostSystem, b: Vec, x: Vec) -> Start:
        return Start.converged(host, b, x, self.error) if self.is_converged else Start(x)


class Groups:
    """This is collective on the host's ranks. A group that fails leaves its sources to the host's own solver.

    Attributes
    ----------
    has_failed
        Whether any has.
    description
        Lines for a view, which describe the first group.
    """

    def __init__(self, host: Backend, pc: PC, mat: Mat, count: int, problem: Problem) -> None:
        self.has_failed = False
        self.description: list[str] = []
        self._ranks = Collectives(mat.getComm())
        self._host_statistics = host.statistics
        with ExitStack() as stack, host.statistics.setting_up(), self._ranks.agreement():
            self._copy = RedundantMatrix(mat, count, problem.structure.grid)
            stack.callback(self._copy.destroy)
            self._own_ranks = Collectives(self._copy.mat.getComm())
            self._pc = PETSc.PC().create(self._own_ranks.comm)
            stack.callback(self._pc.destroy)
            self._pc.setOptionsPrefix(pc.getOptionsPrefix())
            self._pc.setOperators(self._copy.mat)
            self._backend = Backend(host.settings, Supplied(), sharers=count)
            stack.callback(self._backend.reset)
            self._cleanup = stack.pop_all()

    def _in_each(self, work: Callable[[], Value]) -> Value | None:
        """Do some work in each group, and return None if it fails here. The other groups may work on for hours."""
        value = None
        try:
            with self._own_ranks.agreement():
                value = work()
        except FCIError as error:
            discard(error)
        self.has_failed |= self._ranks.any(value is None)
        self._host_statistics.take_over(self._of_leaders(self._backend.statistics.hand_over()))
        return value

    def _of_leaders(self, item: Any) -> list[Any]:
        """Return the item of each group."""
        return [each for rank, each in self._ranks.gather((self._own_ranks.rank, item)) if rank == 0]

    def batch_width(self, transposed: bool, solves: int, digits: float, memory: float) -> int:
        """Return how many of some solves all groups together should take at once."""
        groups = self._copy.groups

        def own_width() -> int:
            solver = self._backend.for_solver(self._pc).solver(transposed)
            return solver.batch_width(math.ceil(solves / groups), digits, memory)

        return groups * int(self._ranks.min(self._in_each(own_width) or 1))

    @contextmanager
    def starts_for(
        self,
        host: HostSystem,
        bs: Sequence[Vec],
        guesses: Sequence[Vec] | None,
        tolerance: Tolerance,
        limit: float,
        show: Callable[[Progress], None] | None,
    ) -> Iterator[list[Start | None]]:
        """Lend a solution for each finite right-hand side, with its true residual on the ``host``."""
        groups = self._copy.groups
        with ExitStack() as stack:
            xs = [scratch_like(b) for b in bs]
            for x in xs:
                stack.callback(x.destroy)
            with ExitStack() as of_group:
                own_bs = self._handed_out(bs, of_group)
                own_guesses = None if guesses is None else self._handed_out(guesses, of_group)

                def solve() -> list[Start | None]:
                    self._backend.for_solver(self._pc)
                    solver = ColumnSolver(self._backend, self._pc, host.transposed)
                    starts = of_group.enter_context(starts_for(solver, own_bs, own_guesses, tolerance, limit, show))
                    self.description = solver.solver.policy.describe()
                    return starts

                own_starts = self._in_each(solve) or [None for _ in own_bs]
                for first, start, b in zip(range(0, len(bs), groups), own_starts, own_bs, strict=True):
                    self._copy.collect(b if start is None else start.x, xs[first : first + groups])

            heading = f"groups of ranks: {groups}, each with a copy of the matrix; the first has {self._own_ranks.size}"
            self.description = self._ranks.from_rank(0, [heading, *self.description])
            by_group = self._of_leaders([start and _Verdict(start.is_converged, start.error) for start in own_starts])
            verdicts = chain.from_iterable(zip(*by_group, strict=True))  # In the order in which they were dealt.
            yield [verdict and verdict.start(host, b, x) for b, x, verdict in zip(bs, xs, verdicts, strict=False)]

    def _handed_out(self, vecs: Sequence[Vec], stack: ExitStack) -> list[Vec]:
        """Deal the host's vectors to the groups in turn, and return this group's."""
        groups = self._copy.groups
        own = []
        for first in range(0, len(vecs), groups):
            own.append(self._copy.mat.createVecLeft())
            stack.callback(own[-1].destroy)
            self._copy.hand_out(vecs[first : first + groups], own[-1])
        return own

    def destroy(self) -> None:
        self._cleanup.close()
