"""How a polynomial is run."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .collectives import Collectives
from .threads import on_threads

Block: TypeAlias = Sequence[np.ndarray]  # Right-hand sides: this rank's part of each, contiguous and complex.

UNBOUNDED_GROWTH = 1e300  # Of a polynomial for which no bound is known. It is finite, so that it can be divided by.
_LARGEST_EXPONENT = 1000  # Of a scale, so that it and its reciprocal are normal doubles.


@dataclass(frozen=True)
class Execution:
    """The precision, the threads, and the kernels allowed: ``auto``, ``csr`` or ``petsc``.

    ``flexible`` allows a map that is not linear over the complex numbers.
    """

    single: bool = False
    kernel: str = "auto"
    threads: int = 1
    flexible: bool = False

    @property
    def real(self) -> np.dtype:
        return np.dtype(np.float32 if self.single else np.float64)

    @property
    def complex(self) -> Any:
        return np.complex64 if self.single else np.complex128

    def describe(self, kernel: str) -> str:
        precision = "single" if self.single else "double"
        return f"precision: {precision}; kernel: {kernel}; threads: {self.threads}"

    def each(self, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        """Call a function on every item, on the threads."""
        on_threads(self.threads, function, items)

    def range_scale(self, ranks: Collectives, values: np.ndarray) -> float:
        """Return a power of two that brings a vector into the middle of single precision's range; 0 for a zero one."""
        if not self.single:
            return 1.0
        top = ranks.largest(values)
        if top == 0:
            return 0.0
        _, exponent = math.frexp(top)
        exponent = max(-_LARGEST_EXPONENT, min(_LARGEST_EXPONENT, exponent))
        return math.ldexp(1.0, -exponent)


def inverse_scale(scale: float) -> float:
    """Return the factor that takes a scale out again. That of a zero vector is 0, which also clears the floor."""
    return 1 / scale if scale else 0.0
