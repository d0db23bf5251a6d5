"""How a polynomial is run."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..kernels.pointwise import largest
from ..operators.team import Team


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="petsc_fci")


@dataclass(frozen=True)
class Execution:
    """The precision, the threads, and the kernels allowed: ``auto``, ``csr`` or ``petsc``."""

    single: bool = False
    kernel: str = "auto"
    threads: int = 1

    @property
    def real(self) -> np.dtype:
        return np.dtype(np.float32 if self.single else np.float64)

    @property
    def complex(self) -> Any:
        return np.complex64 if self.single else np.complex128

    def each(self, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        """Call a function on every item, on the threads."""
        list((_pool(self.threads).map if self.threads > 1 else map)(function, items))

    def gauge(self, team: Team, values: np.ndarray) -> float:
        """Return a power of two that brings a vector into the middle of single precision's range; 0 for a zero one."""
        if not self.single:
            return 1.0
        top = team.max(largest(values.view(float)))
        return math.ldexp(1.0, max(-1000, min(1000, -math.frexp(top)[1]))) if top else 0.0
