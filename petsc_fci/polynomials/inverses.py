"""The polynomials behind one interface: each turns residuals into corrections, on the fastest engine allowed."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from ..linalg.execution import Block, Execution
from ..linalg.matrix import Matrix
from ..runtime import event
from ..spectrum.rectangle import Rectangle
from . import cycle_coefficients
from .csr import CsrHorner, CsrWave
from .leapfrog_coefficients import Leapfrog, drive, period
from .reference import ReferenceHorner, ReferenceWave
from .shifted import Shifted
from .spectral import SpectralHorner

_GROWTH_PER_DEGREE = 30.0  # A stable recurrence magnifies at most in proportion to its steps. This leaves ample room.
_REAL_FIELD_PERIODS = 3  # A real field needs some periods to tell its frequency from the opposite one.


class Engine(Protocol):
    """Runs a recurrence in place, on up to ``width`` right-hand sides at once, and on ``threads`` threads.

    Its ``cost`` is the time of one of its products, roughly, over that of the sliced complex kernel.
    """

    @property
    def name(self) -> str: ...

    @property
    def width(self) -> int: ...

    @property
    def cost(self) -> float: ...

    @property
    def threads(self) -> int: ...


class WaveEngine(Engine, Protocol):
    def run(self, source: np.ndarray, block: Block) -> None: ...


class HornerEngine(Engine, Protocol):
    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None: ...


AnyEngine = TypeVar("AnyEngine", bound=Engine)
# Returns an engine for a system that it suits, or else None. The flag allows one real field in place of a complex one.
WaveFactory = Callable[[Shifted, Leapfrog, Execution, bool], WaveEngine | None]


class PolynomialInverse(ABC, Generic[AnyEngine]):
    """A fixed polynomial that approximates the inverse of a system.

    ``growth_bound`` is well above what it can magnify by.
    """

    def __init__(self, kind: str, system: Shifted, execution: Execution, degree: int) -> None:
        matrix = system.operator.matrix
        if execution.kernel == "petsc":  # Products read the entries at every step, so they get their own.
            system = replace(system, operator=system.operator.frozen())
        if execution.kernel == "petsc" or not self._has_kernel(matrix):
            execution = Execution(kernel="petsc")
        self.kind = kind
        self.system = system
        self.execution = execution
        self.degree = degree
        self.growth_bound = _GROWTH_PER_DEGREE * degree
        with event("FCIKernelSetUp"):
            self.engine = self._create()

    @abstractmethod
    def apply(self, block: Block, sweeps: int = 1, length: float = 1) -> None:
        """Take sweeps from a zero guess, without looking at the residual.

        A polynomial that can stop at any step runs for ``length`` times its degree.
        """

    def _batches(self, block: Block) -> list[Block]:
        width = self.engine.width
        return [block[start : start + width] for start in range(0, len(block), width)]

    def transposed(self) -> "PolynomialInverse":
        """Return the same polynomial of the transposed system."""
        twin = copy.copy(self)
        twin.become_transpose()
        return twin

    def become_transpose(self) -> None:
        """Turn a shallow copy into the polynomial of the transposed system, with an engine of its own."""
        self.system = replace(self.system, operator=self.system.operator.transposed())
        self.engine = self._create()

    def summary(self) -> list[str]:
        """Return lines for a viewer."""
        used = replace(self.execution, threads=self.engine.threads)
        return [f"polynomial: {self.describe()}", used.describe(self.engine.name)]

    def parameters(self) -> dict[str, Any]:
        """Return those that ``getStatistics`` gives. Only some kinds have a ``delta`` or a proven rate ``nu``."""
        return {"type": self.kind, "q": self.degree, "delta": None, "nu": None}

    def destroy(self) -> None:
        """Free any PETSc objects. Most polynomials have none."""
        return

    def _has_kernel(self, matrix: Matrix) -> bool:
        """Return whether a compiled kernel can run this polynomial on a matrix."""
        return matrix.entries

    @abstractmethod
    def _create(self) -> AnyEngine: ...

    @abstractmethod
    def describe(self) -> str: ...


_HORNERS: WeakValueDictionary[tuple, CsrHorner] = WeakValueDictionary()  # The nodes of a contour share one.


def create_horner(system: Shifted, execution: Execution, cycle: cycle_coefficients.Cycle) -> HornerEngine:
    """Return an engine for a cycle with no preconditioner."""
    if execution.kernel == "petsc":
        return ReferenceHorner()
    key = (system.operator, execution)
    engine = _HORNERS.get(key)
    if engine is None:
        size = abs(system.shift) + float(np.abs(1 / cycle.steps).max())  # The roots are about as large as the spectrum.
        engine = CsrHorner(system.operator, size, execution)
        _HORNERS[key] = engine
    return engine


def describe_cycle(kind: str, cycle: cycle_coefficients.Cycle, details: str = "") -> str:
    return f"{kind}, q = {cycle.degree}{details}, nu = {cycle.rate:.4g}"


class CycleInverse(PolynomialInverse[HornerEngine]):
    """A ``richardson`` or ``taylor`` cycle."""

    def __init__(self, kind: str, system: Shifted, execution: Execution, cycle: cycle_coefficients.Cycle) -> None:
        self.cycle = cycle
        self._suits_fft = execution.single and system.blocks == 1
        super().__init__(kind, system, execution, cycle.degree)

    def _has_kernel(self, matrix: Matrix) -> bool:
        return matrix.entries or (matrix.spectral is not None and self._suits_fft)

    def _create(self) -> HornerEngine:
        if self.execution.kernel != "petsc" and not self.system.operator.matrix.entries:
            return SpectralHorner()
        return create_horner(self.system, self.execution, self.cycle)

    def apply(self, block: Block, sweeps: int = 1, length: float = 1) -> None:
        steps = np.tile(self.cycle.steps, sweeps)
        with event("FCIPolynomial"):
            for batch in self._batches(block):
                self.engine.run(self.system, steps, steps, batch)

    def apply_shared(self, block: Block, sweeps: int, offsets: np.ndarray, factors: np.ndarray) -> None:
        """Return a weighted sum of the solutions for several further shifts, for the products of one."""
        steps = np.tile(self.cycle.steps, sweeps)
        with event("FCIPolynomial"):
            weights = cycle_coefficients.source_weights(steps, offsets, factors)
            for f in block:
                self.engine.run(self.system, steps, weights, [f])

    def parameters(self) -> dict[str, Any]:
        return super().parameters() | {"delta": self.cycle.delta, "nu": self.cycle.rate}

    def describe(self) -> str:
        cycle = self.cycle
        if cycle.delta is None:  # A stationary step.
            return describe_cycle(self.kind, cycle, f", step = {cycle.steps[0]:.4g}")
        return describe_cycle(self.kind, cycle, f", delta = {cycle.delta:.4g}, z0 = {cycle.centre:.4g}")


class LeapfrogInverse(PolynomialInverse[WaveEngine]):
    """One run of the wave equation from rest, on the engine of the first factory that has one, or else on CSR."""

    def __init__(
        self, system: Shifted, execution: Execution, box: Rectangle, steps: int, factories: Sequence[WaveFactory]
    ) -> None:
        self.leapfrog = Leapfrog.on(box)
        self._factories = factories
        super().__init__("leapfrog", system, execution, steps)

    def _create(self) -> WaveEngine:
        system = self.system
        execution = self.execution
        if execution.kernel == "petsc":
            return ReferenceWave(system, self.leapfrog)
        real = execution.flexible and self.degree >= _REAL_FIELD_PERIODS * period(self.leapfrog.theta)
        for create in self._factories:
            engine = create(system, self.leapfrog, execution, real)
            if engine is not None:
                return engine
        return CsrWave(system, self.leapfrog, execution)

    def apply(self, block: Block, sweeps: int = 1, length: float = 1) -> None:
        """Each further sweep starts from rest again, driven by the residual."""
        source = drive(self.leapfrog.theta, self.degree, length)
        with event("FCIPolynomial"):
            for batch in self._batches(block):
                right_hand_sides = [f.copy() for f in batch] if sweeps > 1 else []
                self.engine.run(source, batch)
                for f, y in zip(right_hand_sides, batch, strict=False):
                    for _ in range(sweeps - 1):
                        residual = f - self.system.times(y)
                        self.engine.run(source, [residual])
                        y += residual

    def describe(self) -> str:
        return f"leapfrog, q = {self.degree}, s = {self.leapfrog.mass:.4g}, theta = {self.leapfrog.theta:.4g}"
