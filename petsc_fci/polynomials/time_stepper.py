"""The one driver of the compiled time steps: it scales, loads, steps and reads."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Generic, TypeVar

import numpy as np

from ..linalg.collectives import Collectives
from ..linalg.execution import Block, Execution, inverse_scale

Fields = TypeVar("Fields")


class TimeStepper(ABC, Generic[Fields]):
    """An `Engine` that drives a wave equation from rest, and reads its steady state from its ``Fields``."""

    name: str
    cost: float
    threads: int
    width = 1

    def __init__(self, ranks: Collectives, execution: Execution) -> None:
        self._ranks = ranks
        self.execution = execution

    def run(self, drive: np.ndarray, block: Block) -> None:
        """Turn right-hand sides into solutions, in place, with a step for each entry of the ``drive``."""
        while len(block):
            members = self._group_size(len(block))
            with self._in_own_form(block[:members]) as group:
                scales = [self.execution.range_scale(self._ranks, f) for f in group]
                fields = self._load(group, scales)
                self._step(drive, fields)
                self._read(fields, len(drive), [inverse_scale(scale) for scale in scales], group)
            block = block[members:]

    def _group_size(self, waiting: int) -> int:
        """Return how many of the right-hand sides that are waiting take their steps together."""
        return 1

    def _in_own_form(self, group: Block) -> AbstractContextManager[Block]:
        """Lend some vectors in the kernel's own layout and units, and turn them back afterwards."""
        return nullcontext(group)

    @abstractmethod
    def _load(self, group: Block, scales: Sequence[float]) -> Fields:
        """Return fields at rest, whose sources are the right-hand sides times their scales."""

    @abstractmethod
    def _step(self, drive: np.ndarray, fields: Fields) -> None: ...

    @abstractmethod
    def _read(self, fields: Fields, steps: int, factors: Sequence[float], group: Block) -> None:
        """Write the solutions, times their factors."""
