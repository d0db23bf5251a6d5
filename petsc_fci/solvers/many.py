"""Solves for many right-hand sides at once."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import FCIError
from ..operators.dense import columns
from ..operators.team import Team
from ..runtime import KSP, Mat, PETSc, Vec, event
from .fci import preconditioner_of
from .fgmres import System, solve_together
from .outer import FLEXIBLE, patience

_RESTART = 12
_VECTORS = 2 * _RESTART + 6  # For each column of a batch: the basis, the directions, copies and kernel fields.


def solve_many(ksp: KSP, B: Mat, X: Mat, *, memory: float = 2**31) -> np.ndarray:
    """Solve ``A X = B`` for dense Mats, and return each column's converged reason.

    With FCI the columns go through flexible GMRES in batches that share each pass over the matrix, each until its true
    residual meets the KSP's tolerances. With any other PC they are solved one by one. Afterwards the KSP reports the
    worst reason and the most iterations.

    Parameters
    ----------
    X
        Receives the solutions. It holds the initial guesses if the KSP is set to use them.
    memory
        The most bytes of work space on a rank. A batch has at least one column.
    """
    mat = ksp.getOperators()[0]
    _check(mat, B, X)
    ksp.setUp()
    ksp.getPC().setUp()
    preconditioner = preconditioner_of(ksp.getPC(), FLEXIBLE)
    batch = 1
    if preconditioner is not None and (sweep := preconditioner.forward.shifted.nodes[0].brief.sweep) is not None:
        per_column = 16 * _VECTORS * Team(mat.getComm()).max(mat.getLocalSize()[0])
        batch = int(max(1, min(sweep.block, memory // per_column)))
    rtol, atol, _, limit = ksp.getTolerances()
    reasons, most = [], 0

    def precondition(fs: Sequence[Vec], ys: Sequence[Vec]) -> None:
        assert preconditioner is not None
        preconditioner.apply(fs, ys, FLEXIBLE, False, True)

    for first in range(0, B.getSize()[1], batch):
        with event("FCISolveMany"), columns(B, first, batch) as bs, columns(X, first, batch, write=True) as xs:
            systems = [System(b, x, max(rtol * b.norm(), atol)) for b, x in zip(bs, xs, strict=True)]
            for system in systems:
                if not ksp.getInitialGuessNonzero():
                    system.x.set(0)
            if preconditioner is not None:
                finite = [system for system in systems if math.isfinite(system.b.norm())]
                solve_together(mat.mult, precondition, finite, _RESTART, limit, patience(preconditioner))
            for system in systems:
                reasons.append(_conclude(ksp, system, limit))
                most = max(most, system.iterations)
    if reasons:
        ksp.setConvergedReason(min(reasons))
        ksp.setIterationNumber(most)
    return np.array(reasons, int)


def _conclude(ksp: KSP, system: System, limit: int) -> int:
    """Return a column's reason. One that the batch left unsolved gets the KSP's own solve, which can change route."""
    if system.converged and math.isfinite(system.residual):
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
    if system.iterations >= limit > 0:
        return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    ksp.solve(system.b, system.x)
    system.iterations += ksp.getIterationNumber()
    return ksp.getConvergedReason()


def _check(mat: Mat, B: Mat, X: Mat) -> None:
    for name, block in (("B", B), ("X", X)):
        if "dense" not in block.getType():
            raise FCIError(f"solve_many needs a dense Mat for {name}, not {block.getType()}")
        if Team(mat.getComm()).any(block.getSizes()[0] != mat.getSizes()[0]):
            raise FCIError(f"solve_many needs the rows of {name} laid out like the {mat.getSize()[0]} of the matrix")
    if B.getSize() != X.getSize() or B.handle == X.handle:
        raise FCIError(f"solve_many needs B and X to be two Mats of one size, not {B.getSize()} and {X.getSize()}")
