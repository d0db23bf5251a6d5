"""The two-grid route: five or seven points, corrected on a coarse grid whose wider star has the same dispersion."""

import math
from dataclasses import replace

import numpy as np

from ...options_table import Settings
from ...spectrum.analysis import Analysis
from ..route import Candidate, CostModel, Unsuitable, product_time, require_entries
from .cycle import TwoGridRoute
from .levels import ratios

KEY = "two_grid"

_LONGEST_WAVE = 2  # Times the grid. The coarse steps grow with the wavelength.
_LEAST_RATIO = 1.5  # Of the spacings, in the mean over the axes. Below it the coarse steps are no cheaper.

# The coarse grid has one density, and takes any other for a change of the mass. That holds up to a jump of about 3.
_ROUGHEST = 0.45

_COSTS = CostModel(setup=20, work_per_digit_and_extent=0.5, bytes_per_row=110)  # The steps, as if on the fine grid.
_SMOOTHING_WORK = 3  # For a digit, over the ratio.
_PLANNING_TIME = 8e7  # What Python takes to fit the lines and the smoother, in the units of `product_time`.


def candidates(analysis: Analysis, settings: Settings) -> list[Candidate]:
    require_entries(analysis.matrix)
    if settings["kernel"] != "auto" or settings["precision"] == "double":
        raise Unsuitable("it runs only on its own kernels, in single precision")
    star = analysis.star
    if star is None or star.reach > 1:
        raise Unsuitable("the matrix is no five- or seven-point stencil, or has a Bloch phase or uneven ends")
    largest = star.masses.real.max()
    if not largest > (2 * math.pi / (_LONGEST_WAVE * star.stencil.shape.max())) ** 2:
        raise Unsuitable("the rows show no waves that fit on the grid")
    by_axis = list(ratios(star, largest).values())
    coarsening = math.prod(by_axis)
    ratio = coarsening ** (1 / len(by_axis))
    if ratio < _LEAST_RATIO:
        raise Unsuitable("the grid has too few points a wavelength to be coarsened")

    steps = _COSTS.predict(analysis, 1 / (coarsening * np.min(by_axis)))
    setup = steps.setup + _PLANNING_TIME / product_time(analysis.matrix)
    prediction = replace(steps, setup=setup, work_per_digit=steps.work_per_digit + _SMOOTHING_WORK * ratio)
    reason = f"a wider star can copy the dispersion on one point in {coarsening:.2g}"
    return [Candidate(KEY, "", reason, prediction, TwoGridRoute, varies=True, reserve=star.roughness > _ROUGHEST)]
