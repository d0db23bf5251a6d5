"""Solves for many right-hand sides at once."""

import math
from collections.abc import Sequence

import numpy as np

from ..engines.execution import Block
from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..linalg.dense import columns
from ..linalg.layouts import Space
from ..routes.route import FLEXIBLE
from ..runtime import KSP, Mat, Vec, ask, event, untrapped
from .caller import Caller
from .fci import equation_of, starting_from
from .host import HostEquation
from .roles import wants_solves
from .solve import System, solve

_VECTORS = 28  # For each column of a batch: the basis in single precision, copies and kernel fields.


def solve_many(ksp: KSP, B: Mat, X: Mat, *, memory: float = 2**31) -> np.ndarray:
    """Solve ``A X = B`` for dense Mats, and return each column's converged reason.

    Every column goes through ``KSPSolve``, so all that the KSP has been asked for holds. FCI first solves for a batch
    of columns that share each pass over the matrix, which leaves that call one iteration. Afterwards the KSP reports
    the worst reason and the most iterations.

    Parameters
    ----------
    X
        Receives the solutions. It holds the initial guesses if the KSP is set to use them.
    memory
        The most bytes of work space on a rank. A batch has at least one column.
    """
    mat, count = ksp.getOperators()[0], B.getSize()[1]
    _check(mat, B, X)
    host, batch = _batching(ksp) if count > 1 else None, 1
    if host is not None:
        per_column = 16 * _VECTORS * host.matrix.ranks.max(host.matrix.local_size)
        with untrapped():
            batch = int(max(1, min(host.ladder.route(FLEXIBLE).width, memory // per_column)))
    reasons, most = [], 0
    for first in range(0, count, batch):
        with event("FCISolveMany"), columns(B, first, batch) as bs, columns(X, first, batch, write=True) as xs:
            corrections = _solve_batch(ksp, host, bs, xs) if host is not None and len(bs) > 1 else [None] * len(bs)
            for b, x, correction in zip(bs, xs, corrections, strict=True):
                with starting_from(ksp.getPC(), correction):
                    ksp.solve(b, x)
                reasons.append(ksp.getConvergedReason())
                most = max(most, ksp.getIterationNumber())
    if reasons:
        ksp.setConvergedReason(min(reasons))
        ksp.setIterationNumber(most)
    return np.array(reasons, int)


def _batching(ksp: KSP) -> HostEquation | None:
    """Return FCI's equation, unless KSPSolve would change the system or its start, or would not have it solved."""
    if ask("KSPGetDiagonalScale", ksp) or ask("KSPGetInitialGuessKnoll", ksp):
        return None
    ksp.setUp()
    ksp.getPC().setUp()
    host = equation_of(ksp.getPC())
    return (
        host
        if host is not None
        and host.is_complex_linear
        and wants_solves(host.ladder.settings, Caller.read(ksp, host.ladder.settings))
        else None
    )


def _solve_batch(ksp: KSP, host: HostEquation, bs: Sequence[Vec], xs: Sequence[Vec]) -> list[Block | None]:
    """Return the correction for each column whose residual is finite."""
    caller, equation, ranks = Caller.read(ksp, host.ladder.settings), host(False), host.matrix.ranks
    batch: list[list[System]] = []
    with untrapped():
        for b, x in zip(bs, xs, strict=True):
            rhs = residuals = [equation.consistent(part) for part in host.layout.read(b, Space.EQUATIONS, False)]
            if ksp.getInitialGuessNonzero():
                guesses = host.layout.read(x, Space.UNKNOWNS, False)
                residuals = [
                    part - equation.mult(guess, np.empty_like(part)) for part, guess in zip(rhs, guesses, strict=True)
                ]
            size, first = (math.hypot(*map(ranks.norm, parts)) for parts in (rhs, residuals))
            target = 0.99 * caller.margin * caller.target(size, first)
            batch.append(
                [System(part, np.empty_like(part), target / first) for part in residuals if target < first < math.inf]
            )
        if any(batch):
            solve(host.ladder, equation, [system for column in batch for system in column])
    return [[system.x for system in column] or None for column in batch]


def _check(mat: Mat, B: Mat, X: Mat) -> None:
    for name, block in (("B", B), ("X", X)):
        if "dense" not in block.getType():
            raise FCIError(f"solve_many needs a dense Mat for {name}, not {block.getType()}")
        if Collectives(mat.getComm()).any(block.getSizes()[0] != mat.getSizes()[0]):
            raise FCIError(f"solve_many needs the rows of {name} laid out like the {mat.getSize()[0]} of the matrix")
    if B.getSize() != X.getSize() or B.handle == X.handle:
        raise FCIError(f"solve_many needs B and X to be two Mats of one size, not {B.getSize()} and {X.getSize()}")
