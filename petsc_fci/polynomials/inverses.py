"""The polynomials behind one interface: each turns residuals into corrections, on the fastest engine allowed."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, Protocol, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from ..engines.born import BornSeries
from ..engines.csr import CsrHorner, CsrWave
from ..engines.execution import Block, Execution
from ..engines.reference import ReferenceHorner, ReferenceWave
from ..engines.shifted import Shifted
from ..engines.sliced import SlicedWave
from ..engines.stencil import StencilWave
from ..numerics import cycles
from ..numerics.leapfrog import Leapfrog, drive, period
from ..numerics.rectangle import Rectangle
from ..runtime import event


class Engine(Protocol):
    """Runs a recurrence in place, on up to ``width`` right-hand sides at once. See `Route` for its ``cost``."""

    @property
    def name(self) -> str: ...

    @property
    def width(self) -> int: ...

    @property
    def cost(self) -> float: ...


class WaveEngine(Engine, Protocol):
    def run(self, source: np.ndarray, block: Block) -> None: ...


class HornerEngine(Engine, Protocol):
    def run(self, system: Shifted, steps: np.ndarray, weights: np.ndarray, block: Block) -> None: ...


AnyEngine = TypeVar("AnyEngine", bound=Engine)


class PolynomialInverse(ABC, Generic[AnyEngine]):
    """A fixed polynomial that approximates the inverse of a system. ``gain`` is well above what it can magnify by."""

    def __init__(self, kind: str, system: Shifted, execution: Execution, degree: int) -> None:
        matrix = system.operator.matrix
        if execution.kernel == "petsc":  # Products read the entries at every step, so they get their own.
            system = replace(system, operator=system.operator.frozen())
        if execution.kernel == "petsc" or not (matrix.entries or kind == "born"):
            execution = Execution(kernel="petsc")
        self.kind, self.system, self.execution, self.degree = kind, system, execution, degree
        self.gain = 30.0 * degree
        with event("FCIKernelSetUp"):
            self.engine = self._create()

    def apply(self, block: Block, sweeps: int = 1, length: float = 1) -> None:
        """Take sweeps from a zero guess, without looking at the residual.

        A polynomial that can stop at any step runs for ``length`` times its degree.
        """
        with event("FCIPolynomial"):
            for start in range(0, len(block), self.engine.width):
                self._run(block[start : start + self.engine.width], sweeps, length)

    def transposed(self) -> "PolynomialInverse":
        """Return the same polynomial of the transposed system."""
        twin = copy.copy(self)
        twin.system = replace(self.system, operator=self.system.operator.transposed())
        twin.engine = twin._create()
        return twin

    def summary(self) -> list[str]:
        """Return lines for a viewer."""
        return [f"polynomial: {self.describe()}", self.execution.describe(self.engine.name)]

    def destroy(self) -> None:  # noqa: B027
        """Free any PETSc objects."""

    @abstractmethod
    def _create(self) -> AnyEngine: ...

    @abstractmethod
    def _run(self, block: Block, sweeps: int, length: float) -> None: ...

    @abstractmethod
    def describe(self) -> str: ...


_HORNERS: WeakValueDictionary[tuple, CsrHorner] = WeakValueDictionary()  # The nodes of a contour share one.


class CycleInverse(PolynomialInverse[HornerEngine]):
    """A ``richardson`` or ``taylor`` cycle."""

    def __init__(self, kind: str, system: Shifted, execution: Execution, cycle: cycles.Cycle) -> None:
        self.cycle = cycle
        super().__init__(kind, system, execution, cycle.degree)

    def _create(self) -> HornerEngine:
        if self.execution.kernel == "petsc":
            return ReferenceHorner()
        key = (self.system.operator, self.execution)
        if (engine := _HORNERS.get(key)) is None:
            size = abs(self.system.shift) + float(np.abs(1 / self.cycle.steps).max())
            engine = _HORNERS[key] = CsrHorner(self.system.operator, size, self.execution)
        return engine

    def _run(self, block: Block, sweeps: int, length: float) -> None:
        steps = np.tile(self.cycle.steps, sweeps)
        self.engine.run(self.system, steps, steps, block)

    def apply_shared(self, block: Block, sweeps: int, offsets: np.ndarray, factors: np.ndarray) -> None:
        """Return a weighted sum of the solutions for several further shifts, for the products of one."""
        steps = np.tile(self.cycle.steps, sweeps)
        with event("FCIPolynomial"):
            for f in block:
                self.engine.run(self.system, steps, cycles.source_weights(steps, offsets, factors), [f])

    def describe(self) -> str:
        cycle = self.cycle
        tuned = "" if cycle.delta is None else f", delta = {cycle.delta:.4g}, z0 = {cycle.centre:.4g}"
        if self.kind == "richardson":
            tuned = f", step = {cycle.steps[0]:.4g}"
        return f"{self.kind}, q = {cycle.degree}{tuned}, nu = {cycle.rate:.4g}"


class LeapfrogInverse(PolynomialInverse[WaveEngine]):
    """One run of the wave equation from rest."""

    def __init__(self, system: Shifted, execution: Execution, box: Rectangle, steps: int) -> None:
        self.leapfrog = Leapfrog.on(box)
        super().__init__("leapfrog", system, execution, steps)

    def _create(self) -> WaveEngine:
        system, execution = self.system, self.execution
        if execution.kernel == "petsc":
            return ReferenceWave(system, self.leapfrog)
        # A real field needs some periods to tell its frequency from the opposite one.
        real = execution.flexible and self.degree >= 3 * period(self.leapfrog.theta)
        wave = StencilWave.create(system, self.leapfrog, execution, real) if execution.kernel == "auto" else None
        return wave or (SlicedWave if real and system.operator.reciprocal else CsrWave)(
            system, self.leapfrog, execution
        )

    def _run(self, block: Block, sweeps: int, length: float) -> None:
        source = drive(self.leapfrog.theta, self.degree, length)
        wanted = [f.copy() for f in block] if sweeps > 1 else []
        self.engine.run(source, block)
        for f, y in zip(wanted, block, strict=False):
            for _ in range(sweeps - 1):
                residual = f - self.system.times(y)
                self.engine.run(source, [residual])
                y += residual

    def describe(self) -> str:
        return f"leapfrog, q = {self.degree}, s = {self.leapfrog.mass:.4g}, theta = {self.leapfrog.theta:.4g}"


class BornInverse(PolynomialInverse[BornSeries]):
    """Steps of the Born series."""

    def __init__(self, system: Shifted, execution: Execution, box: Rectangle, steps: int) -> None:
        self._side = box.side
        super().__init__("born", system, execution, steps)
        self.gain = 1e300

    def _create(self) -> BornSeries:
        return BornSeries(self.system, self._side, self.execution)

    def _run(self, block: Block, sweeps: int, length: float) -> None:
        self.engine.run(sweeps * max(min(5, self.degree), math.ceil(length * self.degree)), block)

    def describe(self) -> str:
        return f"born, q = {self.degree}, c = {self.engine.centre:.4g}, eta = {self.engine.radius:.4g}"
