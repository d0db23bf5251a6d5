"""Scalar stencils on a grid: time steps, with or without a PML, and two grids."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...linalg.tall import Spaces
from ...spectrum.analysis import Analysis
from ...spectrum.conventions import Findings
from ...spectrum.operator import breaks_theory
from ..problem import Problem, Structure
from ..route import Candidate, Method, Unsuitable
from ..stepping import WAVE, Stepper, SteppingRoute, damped_wave
from . import two_grid
from .absorbing import filtered_stepper, viscous_stepper
from .lines import ScalarStructure
from .star import wide_star_stepper
from .stencil import find_stencil
from .wave import stencil_wave

_THIN = 5  # Times the usual size of a row, either way.
_MANY = 0.25  # As a share of the rows. Dirichlet rows are fewer.
_BESIDE_FILTERS = 16  # Times its usual work. Where filters suit, a viscosity is hardly ever the faster of the two.
_PLANE_OVER_SOLID = 1 / 3  # The work of a viscous step in 2D over that in 3D, each in products of its own matrix.
_FILTERS_TRIAL_DIGITS = 50  # Filters are slow only where waves ring, and there the Krylov methods are slow too.
_BATCH_SHARES = {"viscous wave": 0.55}  # The others have few coefficients to share.
_EVEN = 1e-6  # A star whose roughness is below this has the same weights throughout.


def _recognise(found: Findings, spaces: Spaces) -> Structure | None:
    stencil = find_stencil(found.operator)
    return None if stencil is None else ScalarStructure(found, stencil)


def _has_thin_cells(analysis: Analysis) -> bool:
    """Return whether elements on a grid are so graded that many rows hardly couple along some axis."""
    if analysis.operator.exact_damping or not analysis.by_rows:
        return False
    ranks = analysis.matrix.ranks
    sizes = np.abs(analysis.left)
    usual = ranks.typical(sizes)
    unusual = (sizes > _THIN * usual) | (sizes < usual / _THIN)
    return ranks.sum(unusual) > _MANY * analysis.matrix.size


def _is_even_wide_star(scalar: ScalarStructure) -> bool:
    return scalar.star is not None and scalar.star.reach > 1 and scalar.star.roughness < _EVEN


def _with_layers(problem: Problem, scalar: ScalarStructure) -> list[Candidate]:
    settings = problem.settings
    if settings["kernel"] != "auto":
        option = f"{settings.flag('kernel')} {settings['kernel']}"
        raise Unsuitable(f"{problem.analysis.obstacle}, which {option} cannot step")

    def candidate(
        variant: str, reason: str, model: str, create: Callable[..., Stepper], slowness: float = 1
    ) -> Candidate:
        build = partial(SteppingRoute, partial(create, scalar))
        prediction = replace(problem.predict(model, slowness), batch_share=_BATCH_SHARES.get(model, 1))
        trial = _FILTERS_TRIAL_DIGITS * prediction.work_per_digit if variant == "filters" else 0
        return Candidate(WAVE, variant, reason, prediction, build, varies=True, trial=trial)

    found = []
    if scalar.layers is not None:
        reason = "the stretching of the PML is known, and filters take its place"
        found.append(candidate("filters", reason, "filtered wave", filtered_stepper))
    elif settings["precision"] != "double" and _is_even_wide_star(scalar):
        reason = "the star has the same weights throughout, and filters take the place of its PML"
        found.append(candidate("filters", reason, "wide star wave", wide_star_stepper))
    reason = "on a grid, a viscosity takes the place of the PML"
    slowness = _BESIDE_FILTERS if found else _PLANE_OVER_SOLID if 1 in scalar.stencil.grid.shape else 1
    return [*found, candidate("a viscosity", reason, "viscous wave", viscous_stepper, slowness)]


def _wave_candidates(problem: Problem) -> list[Candidate]:
    analysis = problem.analysis
    if not isinstance(problem.structure, ScalarStructure):
        return []
    if breaks_theory(analysis.obstacle):
        return _with_layers(problem, problem.structure)
    prediction = problem.predict("stencil wave" if analysis.operator.exact_damping else "stencil wave, elements")
    return [damped_wave(problem, prediction, reserve=_has_thin_cells(analysis))]


METHOD = Method(
    {WAVE: _wave_candidates, two_grid.KEY: two_grid.candidates},
    _recognise,
    stencil_wave,
)
