"""The wave route: leapfrog steps of a wave equation, driven until it is steady."""

from ...analysis.normalised import Analysis
from ...options_table import Settings
from ..route import Candidate, CostModel, Unsuitable
from .damped import DampedWave
from .layered import FilteredWave, ViscousWave

KEY = "wave"

# A digit takes 1.5 to 4 steps for each unknown along the domain. On a grid a step costs a fraction of a product.
_ON_GRID = CostModel(setup=15, work_per_digit_and_extent=0.4, bytes_per_row=70)
_ON_MESH = CostModel(setup=40, work_per_digit_and_extent=1.5, bytes_per_row=80, bytes_per_entry=10)
_FILTERED = CostModel(setup=40, work_per_digit_and_extent=0.4, bytes_per_row=150, bytes_per_entry=25)
# A viscosity takes three times less than this on a coarse grid, but on a fine one is no better than a Krylov method.
_VISCOUS = CostModel(setup=60, work_per_digit_and_extent=5.7, bytes_per_row=250, bytes_per_entry=16)


def candidates(analysis: Analysis, settings: Settings) -> list[Candidate]:
    if analysis.obstacle and not analysis.lossy:
        return _with_layers(analysis, settings)
    prediction = (_ON_GRID if analysis.operator.stencil else _ON_MESH).predict(analysis)
    if not analysis.obstacle:
        reason = "the imaginary part is a damping term"
        unfused = analysis.matrix.fourier is not None  # Each step would be a whole product in double precision.
        return [Candidate(KEY, "", reason, prediction, DampedWave, reserve=unfused)]
    if analysis.definite:
        raise Unsuitable(f"{analysis.obstacle}, and there are no waves")
    if settings["kernel"] == "petsc":
        raise Unsuitable(f"{analysis.obstacle}, which {settings.flag('kernel')} petsc cannot step")
    return [Candidate(KEY, "", f"{analysis.obstacle}, and acts as a viscosity", prediction, DampedWave, varies=True)]


def _with_layers(analysis: Analysis, settings: Settings) -> list[Candidate]:
    if analysis.operator.stencil is None:
        raise Unsuitable(f"{analysis.obstacle}, and the matrix is no scalar stencil")
    if settings["kernel"] != "auto":
        raise Unsuitable(f"{analysis.obstacle}, which {settings.flag('kernel')} {settings['kernel']} cannot step")
    found = []
    if analysis.layers is not None:
        reason = "the stretching of the PML is known, and filters take its place"
        found.append(Candidate(KEY, "filters", reason, _FILTERED.predict(analysis), FilteredWave, varies=True))
    reason = "on a grid, a viscosity takes the place of the PML"
    found.append(Candidate(KEY, "a viscosity", reason, _VISCOUS.predict(analysis), ViscousWave, varies=True))
    return found
