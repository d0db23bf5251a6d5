"""Solve for several right-hand sides together, so that they share each pass over the matrix."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from ..runtime import Vec
from ..solve.attempt import Progress
from .columns import Column, ColumnSolver
from .iterations import IterationCounter
from .watchers import Tolerance

_MARGIN = 0.99  # So that a solution is still within its tolerance when the host's operator judges it.


@contextmanager
def starts_for(
    solver: ColumnSolver,
    bs: Sequence[Vec],
    guesses: Sequence[Vec] | None,
    tolerance: Tolerance,
    iterations: IterationCounter,
) -> Iterator[list[Vec | None]]:
    """Lend a solution for each finite right-hand side. They are only starts, from which each is solved and judged."""

    def within_limit(progress: Progress) -> bool:
        if iterations.is_due(progress):
            iterations.advance(progress.products)
        return not iterations.spent

    with ExitStack() as stack:
        starts: list[Vec | None] = []
        columns = []
        for k, b in enumerate(bs):
            rhs = stack.enter_context(solver.host.consistent(b))
            x = b.duplicate() if guesses is None else guesses[k].copy()
            stack.callback(x.destroy)
            size = rhs.norm()
            solvable = size > 0 and math.isfinite(size + x.norm())
            starts.append(x if solvable else None)
            if solvable:
                columns.append(Column(rhs, x, _MARGIN * tolerance.target(size), guesses is not None))
        if columns:
            solver.solve(columns, within_limit)
        yield starts
