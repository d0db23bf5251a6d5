"""Flexible GMRES on several systems in step, so that they share each application of the preconditioner."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime import Vec

Mult = Callable[[Vec, Vec], None]


class Progress:
    """Tells when a residual history has stopped falling: by less than ``factor`` over ``window`` entries."""

    def __init__(self, window: int, factor: float) -> None:
        self._best: deque[float] = deque(maxlen=window + 1)
        self._factor = factor

    def stalled(self, norm: float) -> bool:
        self._best.append(min(norm, self._best[-1]) if self._best else norm)
        return len(self._best) == self._best.maxlen and self._best[-1] > self._factor * self._best[0]


@dataclass
class System:
    """``A x = b``, to be solved to a true residual norm of ``target``, starting from ``x``."""

    b: Vec
    x: Vec
    target: float
    iterations: int = 0
    residual: float = math.inf

    @property
    def converged(self) -> bool:
        return self.residual <= self.target


def true_residual(mult: Mult, b: Vec, x: Vec, out: Vec) -> float:
    mult(x, out)
    out.aypx(-1, b)
    return out.norm()


def _iterate(mult: Mult, system: System, restart: int, limit: int, progress: Progress) -> Iterator[tuple[Vec, Vec]]:
    """Solve one system, yielding each (input, output) pair on which the preconditioner has to be applied."""
    basis, stalled = [system.b.duplicate()], False
    directions: list[Vec] = []
    try:
        while True:
            before, system.residual = system.residual, true_residual(mult, system.b, system.x, basis[0])
            if system.converged or system.iterations >= limit or stalled or not system.residual < 0.999 * before:
                return
            basis[0].scale(1 / system.residual)
            hessenberg, weights = np.zeros((restart + 1, restart), complex), np.zeros(0)
            for k in range(min(restart, limit - system.iterations)):
                if k == len(directions):
                    basis.append(system.b.duplicate())
                    directions.append(system.b.duplicate())
                yield basis[k], directions[k]
                system.iterations += 1
                mult(directions[k], basis[k + 1])
                for j in range(k + 1):
                    hessenberg[j, k] = basis[k + 1].dot(basis[j])
                    basis[k + 1].axpy(-hessenberg[j, k], basis[j])
                hessenberg[k + 1, k] = basis[k + 1].normalize()
                if stalled := not np.isfinite(hessenberg).all():
                    break
                small, wanted = hessenberg[: k + 2, : k + 1], system.residual * np.eye(k + 2)[0]
                weights = np.linalg.lstsq(small, wanted, rcond=None)[0]
                estimate = system.residual * float(np.linalg.norm((wanted - small @ weights) / system.residual))
                stalled = progress.stalled(estimate)
                if stalled or estimate <= 0.95 * system.target or not hessenberg[k + 1, k]:
                    break
            if len(weights):
                system.x.maxpy(weights, directions[: len(weights)])
    finally:
        for vec in basis + directions:
            vec.destroy()


def solve_together(
    mult: Mult,
    precondition: Callable[[Sequence[Vec], Sequence[Vec]], object],
    systems: Sequence[System],
    restart: int,
    limit: int,
    patience: tuple[int, float],
) -> None:
    """Iterate until each system converges, stalls by `Progress` with this ``patience``, or reaches the limit."""
    for system in systems:
        system.residual = math.inf
    running = [_iterate(mult, system, restart, limit, Progress(*patience)) for system in systems]
    while requests := [pair for pair in (next(run, None) for run in running) if pair is not None]:
        precondition(*zip(*requests, strict=True))
