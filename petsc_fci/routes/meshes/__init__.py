"""Finite elements on any mesh: time steps, and a smoother with smaller spaces that hold the waves or the gradients."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ...linalg.factors import has_single_precision
from ...linalg.tall import HostSpaces
from ...spectrum.conventions import Findings
from ..costs import Prediction, predict, product_time
from ..factorisation import predict_factors
from ..problem import Problem, Structure
from ..route import Candidate, Method, Offer, Route, RouteContext, Unsuitable, require_entries, require_kernels
from ..stepping import WAVE, damped_wave
from .cycle import CycleRoute, GradientRoute
from .elements import Kind, Mesh, elements_of
from .levels import has_layers
from .wave import sliced_wave

_KEY = "coarse"

_DOUBTFUL = 1.3  # The coarse unknowns over the vertices: nodes in doubt are among them.
_SPACE_SHARE = 0.4  # Of the set-up beside the factorisation: the part that finds the coarse space.
_CYCLE_WORK = 16  # The smoother, the transfers and the outer iteration.
_GRADIENT_WORK = 8
_TRIAL_DIGITS = 25  # It may start on a plateau, and is still the best hope until it has had the work for these.

# The cycles for a digit grow with the square of the phase that the linear elements lose across the domain.
_PHASE_ERROR = 0.0065  # For each cell, over the cube of the radians in it.
_RESOLVED_PHASE = 1.35  # Radians in a cell. Beyond these, the smoother fails too, and abruptly.
_UNRESOLVED_POWER = 8
_LAYER_CYCLES = 1.5  # Times as many, with a PML.

_WAVE_MODELS = {
    Kind.EDGES: "sparse wave, edges",  # Gradients do not travel, so only their mass term moves them.
    Kind.HIGH_EDGES: "sparse wave, edges",
    Kind.HIGH_NODAL: "sparse wave, high order",  # The time step is short.
}


def _coarse_candidates(problem: Problem) -> list[Candidate]:
    analysis = problem.analysis
    require_entries(analysis.matrix)
    require_kernels(problem.settings)
    spaces = problem.supplies.spaces
    if spaces.coarse is not None:
        return [_cycle(problem, spaces.coarse.width, "the host has supplied a coarse space")]
    if spaces.gradient is not None:
        reason = "the host has supplied the discrete gradient"
        return [_candidate("gradients", reason, problem.predict("gradients"), GradientRoute)]

    elements = elements_of(problem)
    if elements.kind.on_edges:
        raise Unsuitable(f"{elements.kind.value}, which need setDiscreteGradient")
    if elements.kind not in (Kind.QUADRATIC, Kind.HIERARCHICAL):
        raise Unsuitable(f"{elements.kind.value}, so it needs setCoarseSpace")
    size = _DOUBTFUL * analysis.matrix.ranks.sum(elements.vertices)
    return [_cycle(problem, size, f"{elements.kind.value}, and their vertices are a coarse space")]


def _cycle(problem: Problem, coarse_size: float, reason: str) -> Candidate:
    """The memory leaves out the coarse factors, since the route can do without them."""
    analysis = problem.analysis
    matrix = analysis.matrix
    dissection = problem.structure.dissection
    share = min(coarse_size / matrix.size, 1)
    coarse = dissection.coarsened(share)
    factors = predict_factors(coarse, share * matrix.total_nonzeros, analysis.operator, has_single_precision())
    unit = product_time(matrix)

    work = _CYCLE_WORK + factors.solve / unit
    if problem.supplies.spaces.gradient is not None:
        work += _GRADIENT_WORK
    phase = elements_of(problem).phase
    lost_phase = _PHASE_ERROR * dissection.depth * phase**3
    cycles = 1 + lost_phase**2 + (phase / _RESOLVED_PHASE) ** _UNRESOLVED_POWER
    if has_layers(analysis):
        cycles *= _LAYER_CYCLES
    own = predict("cycle", matrix, cycles * work)
    once = _SPACE_SHARE * own.setup + factors.symbolic / unit
    prediction = replace(own, setup=own.setup + factors.setup / unit, firm=True, once=once)
    return _candidate("", reason, prediction, partial(CycleRoute, coarse, work))


def _candidate(variant: str, reason: str, prediction: Prediction, build: Callable[[RouteContext], Route]) -> Candidate:
    trial = _TRIAL_DIGITS * prediction.work_per_digit
    return Candidate(_KEY, variant, reason, prediction, build, varies=True, trial=trial)


def _wave_candidates(problem: Problem) -> list[Candidate]:
    if not isinstance(problem.structure, Mesh):
        return []
    elements = problem.structure.elements
    prediction = problem.predict(_WAVE_MODELS.get(elements.kind, "sparse wave"))
    return [damped_wave(problem, prediction, reserve=elements.kind.on_edges)]


def _recognise(found: Findings, spaces: HostSpaces) -> Structure | None:
    return Mesh(found, spaces) if found.operator.matrix.entries else None


METHOD = Method((Offer(WAVE, _wave_candidates), Offer(_KEY, _coarse_candidates)), _recognise, sliced_wave)
