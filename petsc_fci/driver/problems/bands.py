"""Which frequencies of a sweep share a grid, so that each solve can start from the earlier ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .grids import Choices, choose_grid
from .medium import Model

_MOST_PHASE = 1.0  # Radians by which a wave across the model may turn from one frequency to the next, to be predicted.
_FEWEST = 10  # The first few solves of a band gain nothing.
_MOST_GROWTH = 1.35  # Of the points for the lowest frequency. Sharing saves about half of the work.


def bands(model: Model, frequencies: Sequence[float], choices: Choices) -> list[list[float]]:
    """Cut the frequencies, in their order, into runs that share a grid."""
    found: list[list[float]] = []
    for frequency in frequencies:
        if found and _may_join(model, found[-1], frequency, choices):
            found[-1].append(frequency)
        else:
            found.append([frequency])
    runs = []
    for band in found:
        runs += [band] if len(band) >= _FEWEST else [[frequency] for frequency in band]
    return runs


def shared_choices(choices: Choices, band: Sequence[float]) -> Choices:
    return replace(choices, band=(min(band), max(band))) if _is_ours(choices) else choices


def _is_ours(choices: Choices) -> bool:
    """Return whether only the accuracy is promised of the grid. Any other grid is kept as it was asked for."""
    return choices.method == "pml" and choices.ppw is None


def _may_join(model: Model, band: Sequence[float], frequency: float, choices: Choices) -> bool:
    crossing_time = float(np.linalg.norm(model.lengths) * np.mean(1 / model.speed))
    if 2 * np.pi * abs(frequency - band[-1]) * crossing_time > _MOST_PHASE:
        return False
    if not _is_ours(choices):
        first, latest = (choose_grid(model, each, choices) for each in (band[0], frequency))
        return (first.step, first.widths) == (latest.step, latest.widths)
    lowest = min(*band, frequency)
    shared = shared_choices(choices, [*band, frequency])
    return _points(model, lowest, shared) <= _MOST_GROWTH * _points(model, lowest, choices)


def _points(model: Model, frequency: float, choices: Choices) -> float:
    grid = choose_grid(model, frequency, choices)
    return math.prod(model.lengths / grid.step + np.sum(grid.widths, axis=1))
