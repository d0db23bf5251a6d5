"""Solves for many right-hand sides at once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..linalg.creation import columns
from ..routes.costs import digits_of
from ..runtime import KSP, Mat, Vec, ask, event, untrapped
from ..solve.iteration import Progress
from ..solve.solver import BATCH_BYTES
from .batches import Batches
from .failures import contained
from .fci import backend_of
from .modes import START
from .outer_ksp import SOLVE_MANY, OuterKSP, Part
from .watchers import Tolerance


def solve_many(ksp: KSP, B: Mat, X: Mat, *, transpose: bool = False, memory: float = BATCH_BYTES) -> np.ndarray:
    """Solve ``A X = B`` for dense Mats, and return each column's converged reason.

    Every column goes through ``KSPSolve``, so all that the KSP has been asked for holds. FCI first solves for a batch
    of columns that share each pass over the matrix, which leaves that call one iteration. Afterwards the KSP reports
    the worst reason and the most iterations.

    Parameters
    ----------
    X
        Receives the solutions. It holds the initial guesses if the KSP is set to use them.
    transpose
        Solves ``A^T X = B`` instead, as ``KSPSolveTranspose`` does. For the adjoint, conjugate ``B`` and then ``X``.
    memory
        The most bytes of work space on a rank. A batch has at least one column.
    """
    _check(ksp.getOperators()[0], B, X)
    with ExitStack() as stack:
        if ask("KSPGetDiagonalScale", ksp):  # KSPSolve then scales a right-hand side in place.
            B = B.copy()
            stack.callback(B.destroy)
        ksp.setAttr(SOLVE_MANY, True)
        stack.callback(ksp.setAttr, SOLVE_MANY, None)
        return _solve_columns(ksp, B, X, transpose, memory)


def _solve_columns(ksp: KSP, B: Mat, X: Mat, transposed: bool, memory: float) -> np.ndarray:
    count = B.getSize()[1]
    width = batch_width(ksp, count, transposed, memory) if count > 1 else 1
    solve = ksp.solveTranspose if transposed else ksp.solve
    reasons = []
    iterations = []
    for first in range(0, count, width):
        with (
            event("FCISolveMany"),
            columns(B, first, width) as bs,
            columns(X, first, width, write=True) as xs,
            with_starts(ksp, bs, xs, transposed),
        ):
            for b, x in zip(bs, xs, strict=True):
                solve(b, x)
                reasons.append(ksp.getConvergedReason())
                iterations.append(ksp.getIterationNumber())
    if reasons:
        ksp.setConvergedReason(min(reasons))
        ksp.setIterationNumber(max(iterations))
    return np.array(reasons, int)


def batch_width(ksp: KSP, count: int, transposed: bool, memory: float) -> int:
    """Return how many columns to solve together.

    The answer is one if KSPSolve would change the system or its start, would not have FCI solve it, or may be stopped
    by a test that only knows one column.
    """
    pc = ksp.getPC()
    backend = backend_of(pc)
    if backend is None or ask("KSPGetDiagonalScale", ksp) or not ksp.getOperators()[0].getSize()[0]:
        return 1
    ksp.setUp()
    pc.setUp()
    outer = OuterKSP.read(ksp, backend.settings)
    part = outer.part(backend.settings)
    solves = part is Part.SOLVER or (part is Part.INVERSE and outer.applies_once)
    if not solves or outer.knoll or outer.own_test:
        return 1
    with untrapped(), contained(pc, backend.reset):
        return Batches(backend, pc, transposed).width(count, digits_of(outer.rtol), memory)
    return 1


@contextmanager
def with_starts(
    ksp: KSP, bs: Sequence[Vec], xs: Sequence[Vec], transposed: bool, show: Callable[[Progress], None] | None = None
) -> Iterator[None]:
    """Solve a batch, and leave each solution on its ``x`` for KSPSolve to start from. ``show`` sees the progress."""
    pc = ksp.getPC()
    backend = backend_of(pc)
    with ExitStack() as stack:
        if backend is not None and (len(bs) > 1 or backend.groups_for(pc)):
            outer = OuterKSP.read(ksp, backend.settings)
            guesses = xs if ksp.getInitialGuessNonzero() else None
            with untrapped(), contained(pc, backend.reset):
                tolerance = Tolerance(outer.rtol, outer.atol)
                batch = Batches(backend, pc, transposed).starts(bs, guesses, tolerance, outer.limit, show)
                for x, start in zip(xs, stack.enter_context(batch), strict=True):
                    x.setAttr(START, start)
                    stack.callback(x.setAttr, START, None)
        yield


def _check(mat: Mat, B: Mat, X: Mat) -> None:
    for name, block in (("B", B), ("X", X)):
        if "dense" not in block.getType():
            raise FCIError(f"solve_many needs a dense Mat for {name}, not {block.getType()}")
        if Collectives(mat.getComm()).any(block.getSizes()[0] != mat.getSizes()[0]):
            raise FCIError(f"solve_many needs the rows of {name} laid out like the {mat.getSize()[0]} of the matrix")
    if B.getSize() != X.getSize() or B.handle == X.handle:
        raise FCIError(f"solve_many needs B and X to be two Mats of one size, not {B.getSize()} and {X.getSize()}")
