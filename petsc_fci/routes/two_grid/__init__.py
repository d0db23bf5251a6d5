"""The two-grid route: five or seven points, corrected on a coarse grid whose wider star has the same dispersion."""

import math
from dataclasses import replace

import numpy as np

from ...analysis.normalised import Analysis
from ...options_table import Settings
from ..route import Candidate, CostModel, Unsuitable, require_entries
from .cycle import TwoGridRoute
from .levels import ratios

KEY = "two_grid"

_LEAST_RATIO = 1.5  # Of the spacings, in the mean over the axes. Below it the coarse steps are no cheaper.
_ROUGHEST = 0.1  # The coarse grid has one density and even cells, and takes any others for a change of the mass.

_COSTS = CostModel(setup=20, work_per_digit_and_extent=0.5, bytes_per_row=110)  # The steps, as if on the fine grid.
_SMOOTHING_WORK = 3  # For a digit, over the ratio.


def candidates(analysis: Analysis, settings: Settings) -> list[Candidate]:
    require_entries(analysis.matrix)
    if settings["kernel"] != "auto" or settings["precision"] == "double":
        raise Unsuitable("it runs only on its own kernels, in single precision")
    star = analysis.star
    if star is None or star.reach > 1:
        raise Unsuitable("the matrix is no five- or seven-point stencil, or has a Bloch phase or uneven ends")
    largest = star.masses.real.max()
    if not largest > 0:
        raise Unsuitable("the rows show no waves")
    by_axis = list(ratios(star, largest).values())
    coarsening = math.prod(by_axis)
    ratio = coarsening ** (1 / len(by_axis))
    if ratio < _LEAST_RATIO:
        raise Unsuitable("the grid has too few points a wavelength to be coarsened")

    steps = _COSTS.predict(analysis, 1 / (coarsening * np.min(by_axis)))
    prediction = replace(steps, work_per_digit=steps.work_per_digit + _SMOOTHING_WORK * ratio)
    reason = f"a wider star can copy the dispersion on one point in {coarsening:.2g}"
    return [Candidate(KEY, "", reason, prediction, TwoGridRoute, varies=True, reserve=star.roughness > _ROUGHEST)]
