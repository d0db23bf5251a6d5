"""Raw float32 and float64, whose byte order has to be guessed from the values."""

import math
from pathlib import Path

import numpy as np

from ...errors import FCIError
from .limit import Limit
from .volume import commas

BYTE_ORDERS = {"little": "<", "big": ">"}

_SINGLE_BYTES = 4
_DOUBLE_BYTES = 8

# A speed, a density or a Q lies between these in any usual unit. With its bytes swapped it seldom does.
_MIN_PLAUSIBLE = 0.01
_MAX_PLAUSIBLE = 1e5

_TAIL_BYTES = 64  # A text table has its titles at the top, so its end shows that it is made of digits.
_NUMERIC_TEXT = frozenset(b"0123456789+-.,;eE \t\r\n")


def count_plausible(values: np.ndarray) -> int:
    """Return how many values could belong to a model."""
    return int(np.count_nonzero((values > _MIN_PLAUSIBLE) & (values < _MAX_PLAUSIBLE)))


def _has_raw_size(path: Path, shape: tuple[int, ...]) -> bool:
    count = math.prod(shape)
    return path.stat().st_size in (_SINGLE_BYTES * count, _DOUBLE_BYTES * count)


def is_printable_raw(path: Path, shape: tuple[int, ...] | None) -> bool:
    """Whether a file is raw data whose bytes happen to be printable: the right size for that, and not all digits."""
    if shape is None or not _has_raw_size(path, shape):
        return False
    return not _NUMERIC_TEXT.issuperset(path.read_bytes()[-_TAIL_BYTES:])


def _in_plausible_order(little: np.ndarray, big: np.ndarray) -> np.ndarray:
    plausible_little = count_plausible(little)
    plausible_big = count_plausible(big)
    if plausible_little == plausible_big == len(little) and (little != big).any():
        raise FCIError("both byte orders give plausible values: choose with -byte_order little or big")
    return big if plausible_big > plausible_little else little


def read_raw(path: Path, shape: tuple[int, ...] | None, byte_order: str, limit: Limit) -> np.ndarray:
    """Return the values as a flat array. The file's size shows their precision."""
    if shape is None:
        raise FCIError("this is in no format that is known; if it is raw float32 or float64, give -shape")
    count = math.prod(shape)
    size = path.stat().st_size
    if not _has_raw_size(path, shape):
        raise FCIError(
            f"it has {size} bytes, but -shape {commas(shape)} takes {_SINGLE_BYTES * count} in float32 "
            f"or {_DOUBLE_BYTES * count} in float64"
        )
    limit.check(shape)
    value_bytes = size // count
    readings = {name: np.memmap(path, f"{mark}f{value_bytes}", "r") for name, mark in BYTE_ORDERS.items()}
    values = _in_plausible_order(**readings) if byte_order == "auto" else readings[byte_order]
    if value_bytes == _DOUBLE_BYTES:
        mark = values.dtype.str[0]
        singles = values.view(f"{mark}f4")
        if count_plausible(singles) == len(singles):
            raise FCIError(
                f"it seems to hold {len(singles)} values in float32, twice as many as -shape {commas(shape)}"
            )
    return values
