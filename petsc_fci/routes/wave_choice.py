"""The wave route: leapfrog steps of a wave equation, driven until it is steady."""

import math
from dataclasses import replace

import numpy as np

from ..options_table import Settings
from ..spectrum.analysis import Analysis
from .damped import DampedWave
from .grids.layered import FilteredWave, ViscousWave
from .grids.wide import WideStarWave, suits_wide_star
from .maxwell.route import on_yee_grid
from .meshes.elements import Kind
from .route import Candidate, CostModel, Prediction, Unsuitable

KEY = "wave"

# A digit takes 1.5 to 4 steps for each unknown along the domain. On a grid a step costs a fraction of a product.
_ON_GRID = CostModel(setup=15, work_per_digit_and_extent=0.27, bytes_per_row=70)
_ON_MESH = CostModel(setup=40, work_per_digit_and_extent=2, bytes_per_row=80, bytes_per_entry=10)
_FILTERED = CostModel(setup=40, work_per_digit_and_extent=0.4, bytes_per_row=150, bytes_per_entry=25)
_WIDE_STAR = replace(_FILTERED, bytes_per_row=150, bytes_per_entry=0)
# A viscosity takes three times less than this on a coarse grid, but on a fine one is no better than a Krylov method.
_VISCOUS = CostModel(setup=60, work_per_digit_and_extent=5.7, bytes_per_row=250, bytes_per_entry=16)

_DECAY_WORK = 0.2  # For a digit, over the radians in a cell, where the mean damping is as large as the spectrum.
_MOST_RINGING = 6  # Times the usual work. The outer iteration resolves the modes that ring longest.
_HIGH_ORDER = 8  # Likewise, since the time step is short.
_GRID_ELEMENTS = 3  # Likewise.
_ON_EDGES = 30  # Likewise. Gradients do not travel, so only their mass term moves them.

_BATCH_SHARE = 0.35  # On the sliced kernel.

_THIN = 5  # Times the usual size of a row, either way.
_MANY = 0.25  # As a share of the rows. Dirichlet rows are fewer.


def candidates(analysis: Analysis, settings: Settings) -> list[Candidate]:
    fdtd = None if settings["kernel"] != "auto" else on_yee_grid(KEY, analysis)
    if fdtd is None:
        return _on_rows(analysis, settings)
    if analysis.obstacle:
        return [fdtd]
    return [fdtd] + [replace(each, reserve=True) for each in _on_rows(analysis, settings)]  # As a fixed map.


def _on_rows(analysis: Analysis, settings: Settings) -> list[Candidate]:
    if analysis.obstacle and not analysis.lossy:
        return _with_layers(analysis, settings)
    prediction = _on_grid(analysis) if analysis.operator.stencil else _on_mesh(analysis)
    share = 1 if analysis.operator.stencil or not analysis.matrix.entries else _BATCH_SHARE
    hopeless = analysis.elements.kind.on_edges or _has_thin_cells(analysis)
    if not analysis.obstacle:
        reason = "the imaginary part is a damping term"
        unfused = analysis.matrix.fourier is not None  # Each step would be a whole product in double precision.
        return [Candidate(KEY, "", reason, prediction, DampedWave, reserve=unfused or hopeless, batch_share=share)]
    if analysis.definite:
        raise Unsuitable(f"{analysis.obstacle}, and there are no waves")
    if settings["kernel"] == "petsc":
        raise Unsuitable(f"{analysis.obstacle}, which {settings.flag('kernel')} petsc cannot step")
    reason = f"{analysis.obstacle}, and acts as a viscosity"
    return [Candidate(KEY, "", reason, prediction, DampedWave, varies=True, reserve=hopeless, batch_share=share)]


def _has_thin_cells(analysis: Analysis) -> bool:
    """Return whether elements on a grid are so graded that many rows hardly couple along some axis."""
    stencil = analysis.operator.stencil
    if stencil is None or analysis.operator.exact_damping or not analysis.by_rows:
        return False
    ranks = analysis.matrix.ranks
    sizes = np.abs(analysis.left)
    usual = ranks.typical(sizes)
    unusual = (sizes > _THIN * usual) | (sizes < usual / _THIN)
    return ranks.sum(unusual) > _MANY * analysis.matrix.size


def _on_grid(analysis: Analysis) -> Prediction:
    """Elements on a grid have more entries, and as a rule absorb less than a sponge."""
    return _ON_GRID.predict(analysis, 1 if analysis.operator.exact_damping else _GRID_ELEMENTS)


def _on_mesh(analysis: Analysis) -> Prediction:
    """A wave has to die away, which takes long where it rings."""
    elements = analysis.elements
    if elements.kind.on_edges:
        return _ON_MESH.predict(analysis, _ON_EDGES)
    if elements.kind is Kind.HIGH_NODAL:
        return _ON_MESH.predict(analysis, _HIGH_ORDER)
    usual = _ON_MESH.predict(analysis)
    if not elements.phase:
        return usual
    damping = abs(analysis.matrix.ranks.sum(analysis.operator.damping)) / analysis.matrix.size
    decay_work = _DECAY_WORK * analysis.box.re_max * elements.phase / damping if damping else math.inf
    return _ON_MESH.predict(analysis, min(max(decay_work / usual.work_per_digit, 1), _MOST_RINGING))


def _with_layers(analysis: Analysis, settings: Settings) -> list[Candidate]:
    if analysis.operator.stencil is None:
        raise Unsuitable(f"{analysis.obstacle}, and the matrix is no scalar stencil")
    if settings["kernel"] != "auto":
        raise Unsuitable(f"{analysis.obstacle}, which {settings.flag('kernel')} {settings['kernel']} cannot step")
    found = []
    if analysis.layers is not None:
        reason = "the stretching of the PML is known, and filters take its place"
        found.append(Candidate(KEY, "filters", reason, _FILTERED.predict(analysis), FilteredWave, varies=True))
    elif settings["precision"] != "double" and suits_wide_star(analysis):
        reason = "the star has the same weights throughout, and filters take the place of its PML"
        found.append(Candidate(KEY, "filters", reason, _WIDE_STAR.predict(analysis), WideStarWave, varies=True))
    reason = "on a grid, a viscosity takes the place of the PML"
    found.append(Candidate(KEY, "a viscosity", reason, _VISCOUS.predict(analysis), ViscousWave, varies=True))
    return found
