"""The coarse route: a smoother, and smaller spaces that hold the waves or, on edge elements, the gradients."""

from collections.abc import Callable
from functools import partial

from ...linalg.factors import has_single_precision
from ...options_table import Settings
from ...spectrum.analysis import Analysis
from ..factorisation import predict_factors
from ..route import (
    Candidate,
    CostModel,
    Prediction,
    Route,
    RouteContext,
    Unsuitable,
    product_time,
    require_entries,
    require_kernels,
)
from .cycle import CycleRoute, GradientRoute
from .elements import Kind
from .levels import has_layers

KEY = "coarse"

_DOUBTFUL = 1.3  # The coarse unknowns over the vertices: nodes in doubt are among them.
_SETUP = 200
_SPACE_SETUP = 80  # The part of it that finds the coarse space.
_BYTES_PER_ROW = 400
_BYTES_PER_ENTRY = 60
_CYCLE_WORK = 16  # The smoother, the transfers and the outer iteration.
_GRADIENT_WORK = 8
_TRIAL_DIGITS = 25  # It may start on a plateau, and is still the best hope until it has had the work for these.

# The cycles for a digit grow with the square of the phase that the linear elements lose across the domain.
_LEAST_CYCLES = 2.8
_PHASE_ERROR = 0.0065  # For each cell, over the cube of the radians in it.
_RESOLVED_PHASE = 1.35  # Radians in a cell. Beyond these, the smoother fails too, and abruptly.
_UNRESOLVED_POWER = 8
_LAYER_CYCLES = 1.5  # Times as many, with a PML.

_WITH_GRADIENTS = CostModel(setup=200, work_per_digit_and_extent=12, bytes_per_row=400, bytes_per_entry=90)


def candidates(analysis: Analysis, settings: Settings) -> list[Candidate]:
    require_entries(analysis.matrix)
    require_kernels(settings)
    spaces = analysis.known.spaces
    if spaces.coarse is not None:
        return [_cycle(analysis, spaces.coarse.width, "the host has supplied a coarse space")]
    if spaces.gradient is not None:
        reason = "the host has supplied the discrete gradient"
        return [_candidate("gradients", reason, _WITH_GRADIENTS.predict(analysis), GradientRoute)]

    elements = analysis.elements
    if elements.kind.on_edges:
        raise Unsuitable(f"{elements.kind.value}, which need setDiscreteGradient")
    if elements.kind not in (Kind.QUADRATIC, Kind.HIERARCHICAL):
        raise Unsuitable(f"{elements.kind.value}, so it needs setCoarseSpace")
    size = _DOUBTFUL * analysis.matrix.ranks.sum(elements.vertices)
    return [_cycle(analysis, size, f"{elements.kind.value}, and their vertices are a coarse space")]


def _cycle(analysis: Analysis, coarse_size: float, reason: str) -> Candidate:
    """The memory leaves out the coarse factors, since the route can do without them."""
    matrix = analysis.matrix
    dissection = analysis.dissection
    share = min(coarse_size / matrix.size, 1)
    coarse = dissection.coarsened(share)
    factors = predict_factors(coarse, share * matrix.total_nonzeros, analysis.operator, has_single_precision())
    unit = product_time(matrix)

    work = _CYCLE_WORK + factors.solve / unit
    if analysis.known.spaces.gradient is not None:
        work += _GRADIENT_WORK
    phase = analysis.elements.phase
    lost_phase = _PHASE_ERROR * dissection.depth * phase**3
    cycles = _LEAST_CYCLES * (1 + lost_phase**2 + (phase / _RESOLVED_PHASE) ** _UNRESOLVED_POWER)
    if has_layers(analysis):
        cycles *= _LAYER_CYCLES
    memory = _BYTES_PER_ROW * matrix.size + _BYTES_PER_ENTRY * matrix.total_nonzeros
    setup = _SETUP + factors.setup / unit
    once = _SPACE_SETUP + factors.symbolic / unit
    prediction = Prediction(setup, cycles * work, memory, firm=True, once=once)
    return _candidate("", reason, prediction, partial(CycleRoute, coarse, work))


def _candidate(variant: str, reason: str, prediction: Prediction, build: Callable[[RouteContext], Route]) -> Candidate:
    trial = _TRIAL_DIGITS * prediction.work_per_digit
    return Candidate(KEY, variant, reason, prediction, build, varies=True, trial=trial)
