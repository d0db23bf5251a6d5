"""Numbers on the command line, and in messages."""

import math
from collections.abc import Sequence

import numpy as np

from ..options_table import REAL

_MAX_RANGE_STEPS = 1e6  # A longer range is a slip, and would only fill the memory.
_ROUNDING = 1e-9  # Keeps a last number that the steps reach but for rounding.
_DIGITS = 14  # Fewer than a double has, so that 3:4:0.1 holds 3.3 exactly as it is typed.


def number_range(text: str) -> list[float]:
    """Return one number, or those of ``first:last:step``, which includes the last. Anything else is a ValueError."""
    numbers = [REAL.convert(word) for word in text.split(":")]
    if len(numbers) == 1:
        return numbers
    first, last, step = numbers
    if step == 0:
        raise ValueError(text)
    steps = (last - first) / step
    if not 0 <= steps < _MAX_RANGE_STEPS:
        raise ValueError(text)
    count = math.floor(steps + _ROUNDING) + 1
    return [float(f"{first + k * step:.{_DIGITS}g}") for k in range(count)]


def listed(values: Sequence[float] | np.ndarray, between: str = ", ") -> str:
    return between.join(f"{value:.7g}" for value in values)
