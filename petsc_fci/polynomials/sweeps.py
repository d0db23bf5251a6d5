"""The polynomials behind one interface: each maps residuals to corrections, on the fastest engine allowed."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..numerics import cycles
from ..numerics.leapfrog import Leapfrog
from ..numerics.rectangle import Rectangle
from ..operators.shifted import Shifted
from ..runtime import Vec, event
from .born import BornSeries
from .csr import CsrHorner, CsrWave
from .execution import Execution
from .reference import ReferenceHorner, ReferenceWave
from .stencil import StencilWave


class Sweep(ABC):
    """A fixed polynomial that approximates the inverse of a system."""

    def __init__(self, kind: str, system: Shifted, degree: int) -> None:
        self.kind, self.system, self.degree = kind, system, degree
        self.portion = 1.0  # Of the degree, for the Born series, which can stop at any step.
        self._engine: Any = None
        self._execution: Execution | None = None

    def engine(self, execution: Execution) -> Any:
        """Return what runs the recurrence. Only the latest is kept: its data is several vectors large."""
        if execution != self._execution:
            self._engine = self._execution = None
            with event("FCIKernelSetUp"):
                self._engine, self._execution = self._create(execution), execution
        return self._engine

    @property
    def block(self) -> int:
        """How many right-hand sides the latest engine takes in one pass."""
        return 1 if self._engine is None else self._engine.block

    def compiled(self, execution: Execution) -> bool:
        """Whether the kernels run it, without which the precision is double whatever was asked."""
        return execution.kernel != "petsc" and self.system.operator.entries is not None

    def apply(self, fs: Sequence[Vec], ys: Sequence[Vec], execution: Execution, sweeps: int = 1) -> None:
        """Take sweeps from a zero guess, without looking at the residual."""
        engine = self.engine(execution)
        with event("FCIPolynomial"):
            for start in range(0, len(fs), engine.block):
                self._run(engine, sweeps, fs[start : start + engine.block], ys[start : start + engine.block])

    def transposed(self) -> "Sweep":
        """Return the same polynomial of the transposed system."""
        twin = copy.copy(self)
        twin.system = type(self.system)(self.system.operator.transposed(), self.system.shift, self.system.box)
        twin._engine = twin._execution = None
        return twin

    def summary(self, execution: Execution) -> list[str]:
        """Return lines for a viewer."""
        name = self.engine(execution).name
        precision = "single" if execution.single and self.compiled(execution) else "double"
        return [
            f"polynomial: {self.describe()}",
            f"precision: {precision}; kernel: {name}; threads: {execution.threads}",
        ]

    @abstractmethod
    def _create(self, execution: Execution) -> Any: ...

    @abstractmethod
    def _run(self, engine: Any, sweeps: int, fs: Sequence[Vec], ys: Sequence[Vec]) -> None: ...

    @abstractmethod
    def describe(self) -> str: ...


class CycleSweep(Sweep):
    """A ``richardson`` or ``taylor`` cycle. It can solve for further shifts, its ``offsets``, at no cost."""

    def __init__(self, kind: str, system: Shifted, cycle: cycles.Cycle) -> None:
        super().__init__(kind, system, cycle.degree)
        self.cycle = cycle
        self.offsets, self.factors = np.zeros(1, complex), np.ones(1, complex)

    def _create(self, execution: Execution) -> Any:
        if not self.compiled(execution):
            return ReferenceHorner(None)
        operator = self.system.operator
        if operator.cache.get("horner", (None,))[0] != execution:
            size = abs(self.system.shift) + float(np.abs(1 / self.cycle.steps).max())
            operator.cache["horner"] = execution, CsrHorner(operator, size, execution)
        return operator.cache["horner"][1]

    def _run(self, engine: Any, sweeps: int, fs: Sequence[Vec], ys: Sequence[Vec]) -> None:
        steps = np.tile(self.cycle.steps, sweeps)
        engine.run(self.system, steps, cycles.source_weights(steps, self.offsets, self.factors), fs, ys)

    def describe(self) -> str:
        cycle = self.cycle
        tuned = "" if cycle.delta is None else f", delta = {cycle.delta:.4g}, z0 = {cycle.centre:.4g}"
        if self.kind == "richardson":
            tuned = f", step = {cycle.steps[0]:.4g}"
        return f"{self.kind}, q = {cycle.degree}{tuned}, nu = {cycle.rate:.4g}"


class LeapfrogSweep(Sweep):
    """One run of the wave equation from rest."""

    def __init__(self, system: Shifted, box: Rectangle, steps: int) -> None:
        super().__init__("leapfrog", system, steps)
        self.leapfrog = Leapfrog.on(box)

    def _create(self, execution: Execution) -> Any:
        if not self.compiled(execution):
            return ReferenceWave(self.system, self.leapfrog)
        wave = StencilWave.create(self.system, self.leapfrog, execution) if execution.kernel == "auto" else None
        return wave or CsrWave(self.system, self.leapfrog, execution)

    def _run(self, engine: Any, sweeps: int, fs: Sequence[Vec], ys: Sequence[Vec]) -> None:
        source = self.leapfrog.source(self.degree)
        engine.run(source, fs, ys)
        if sweeps == 1:
            return
        residual, update = self.system.operator.work("residual"), self.system.operator.work("update")
        for f, y in zip(fs, ys, strict=True):
            for _ in range(sweeps - 1):
                self.system.mult(None, y, residual)
                residual.aypx(-1, f)
                engine.run(source, [residual], [update])
                y.axpy(1, update)

    def describe(self) -> str:
        return f"leapfrog, q = {self.degree}, s = {self.leapfrog.mass:.4g}, theta = {self.leapfrog.theta:.4g}"


class BornSweep(Sweep):
    """Steps of the Born series."""

    def __init__(self, system: Shifted, box: Rectangle, steps: int) -> None:
        super().__init__("born", system, steps)
        self._side = box.side

    def compiled(self, execution: Execution) -> bool:
        return execution.kernel != "petsc"

    def _create(self, execution: Execution) -> Any:
        return BornSeries(self.system, self._side, execution if self.compiled(execution) else Execution(kernel="petsc"))

    def _run(self, engine: Any, sweeps: int, fs: Sequence[Vec], ys: Sequence[Vec]) -> None:
        engine.run(sweeps * min(self.degree, max(5, math.ceil(self.portion * self.degree))), fs, ys)

    def describe(self) -> str:
        series = "" if self._engine is None else f", c = {self._engine.centre:.4g}, eta = {self._engine.radius:.4g}"
        return f"born, q = {self.degree}{series}"
