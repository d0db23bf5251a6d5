"""Which spaces the coarse route should use on each kind of elements, and what it will then cost."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ...linalg.factors import has_single_precision
from ..costs import TABLE, USUAL_DIGITS, Prediction, predict, product_time
from ..factorisation import predict_factors
from ..problem import Problem
from ..route import Candidate, Route, RouteContext, Unsuitable, require_entries, require_kernels
from . import found_spaces
from .cycle import CycleRoute, GradientRoute
from .elements import QUADRATIC_SHARE, ElementKind, elements_of
from .found_spaces import Finder
from .levels import has_layers

KEY = "coarse"

# The coarse unknowns: over the vertices, over the uncovered rows of edge elements, or over all rows.
_COARSE_DOFS_PER_VERTEX = 1.3  # Nodes in doubt are among them.
_COARSE_DOFS_PER_VERTEX_WITH_EDGES = 7.5
_LARGEST_FITTED_SHARE = 0.26
_FIRST_ORDER_EDGES = 0.2
_ROOTS = 0.05

# The cells of a space, over those of the mesh, as far as its dispersion goes.
_QUADRATIC_CELL = 0.45
_ROOTS_CELL = 2.4

_SPACE_SHARE = 0.4  # Of the usual set-up beside the factorisation: the part that finds the vertices.
_CYCLE_WORK = 16  # The smoother, the transfers and the outer iteration.
_GRADIENT_WORK = 8
_TRIAL_DIGITS = 25  # It may start on a plateau, and is still the best hope until it has had the work for these.

# The cycles for a digit grow with the square of the phase that the coarse elements lose across the domain.
_PHASE_ERROR = 0.0065  # For each cell, over the cube of the radians in it.
_RESOLVED_PHASE = 1.35  # Radians in a cell. Beyond these, the smoother fails too, and abruptly.
_UNRESOLVED_POWER = 8
_LAYER_CYCLES = 1.5  # Times as many, with a PML.


class _Space(NamedTuple):
    """How a coarse space is found, its row in the table of costs, its unknowns, and its cells over the mesh's."""

    variant: str
    finder: Finder | None
    model: str
    size: float
    cell: float = 1


def candidates(problem: Problem) -> list[Candidate]:
    require_entries(problem.matrix)
    require_kernels(problem.settings)
    supplied = problem.supplies.spaces
    if supplied.coarse is not None:
        return [
            _cycle(problem, _Space("", None, "cycle", supplied.coarse.width), "the host has supplied a coarse space")
        ]
    if supplied.gradient is not None:
        return [_gradients(problem, None, "the host has supplied the discrete gradient")]

    kind = elements_of(problem).kind
    if kind is ElementKind.EDGES:
        reason = f"{kind.value}, and the stars of their vertices are the gradient"
        return [_gradients(problem, found_spaces.vertex_stars, reason)]
    cycles = [
        _cycle(problem, space, f"{kind.value}, and have a coarse space of {space.variant or 'vertices'}")
        for space in _spaces(problem)
    ]
    return [min(cycles, key=lambda each: each.prediction.work(USUAL_DIGITS))]


def _spaces(problem: Problem) -> list[_Space]:
    elements = elements_of(problem)
    kind = elements.kind
    size = problem.matrix.size
    if kind is ElementKind.LINEAR and elements.is_scalar:
        return [_Space("fitted roots", found_spaces.fitted_roots, "cycle, linear", _ROOTS * size, _ROOTS_CELL)]
    if kind is ElementKind.HIGH_EDGES:
        return [_Space("first-order edges", found_spaces.fitted_edges, "cycle, edges", _FIRST_ORDER_EDGES * size)]
    if kind in (ElementKind.LINEAR, ElementKind.OTHER):
        raise Unsuitable(f"{kind.value}, and it needs setCoarseSpace for these")

    vertices = problem.matrix.ranks.sum(elements.vertices)
    with_edges = min(_COARSE_DOFS_PER_VERTEX_WITH_EDGES * vertices, _LARGEST_FITTED_SHARE * size)
    if kind is ElementKind.HIGH_NODAL:
        return [_Space("fitted nodes", found_spaces.fitted_nodes, "cycle, nodal", with_edges, _QUADRATIC_CELL)]
    spaces = [_Space("", found_spaces.vertices, "cycle", _COARSE_DOFS_PER_VERTEX * vertices)]
    if kind is ElementKind.HIERARCHICAL and vertices < QUADRATIC_SHARE * size:
        spaces.append(
            _Space("vertices and edges", found_spaces.vertices_and_edges, "cycle", with_edges, _QUADRATIC_CELL)
        )
    return spaces


def _finding_work(model: str, usual_model: str) -> float:
    """Return what a row of the table has in its set-up for a search, which a sweep makes only once."""
    return max(TABLE[model]["setup"] - TABLE[usual_model]["setup"], 0)


def _gradients(problem: Problem, finder: Finder | None, reason: str) -> Candidate:
    prediction = problem.predict("gradients")
    finding = _finding_work("gradients", "Krylov")
    prediction = replace(prediction, once=finding) if finder else replace(prediction, setup=prediction.setup - finding)
    return _candidate("gradients", reason, prediction, partial(GradientRoute, finder))


def _cycle(problem: Problem, space: _Space, reason: str) -> Candidate:
    """The memory leaves out the coarse factors, since the route can do without them."""
    analysis = problem.analysis
    matrix = analysis.matrix
    elements = elements_of(problem)
    dissection = problem.structure.dissection
    share = min(space.size / matrix.size, 1)
    coarse = dissection.coarsened(share)
    factors = predict_factors(coarse, share * matrix.total_nonzeros, analysis.operator, has_single_precision())
    unit = product_time(matrix)

    work = _CYCLE_WORK + factors.solve / unit + (_GRADIENT_WORK if elements.kind.on_edges else 0)
    phase = space.cell * elements.phase
    lost_phase = _PHASE_ERROR * dissection.depth / space.cell * phase**3
    cycles = 1 + lost_phase**2 + (phase / _RESOLVED_PHASE) ** _UNRESOLVED_POWER
    if has_layers(analysis):
        cycles *= _LAYER_CYCLES
    own = predict(space.model, matrix, cycles * work)
    finding = _finding_work(space.model, "cycle")
    once = finding + _SPACE_SHARE * (own.setup - finding) + factors.symbolic / unit
    prediction = replace(own, setup=own.setup + factors.setup / unit, once=once)
    return _candidate(space.variant, reason, prediction, partial(CycleRoute, space.finder, coarse, work))


def _candidate(variant: str, reason: str, prediction: Prediction, build: Callable[[RouteContext], Route]) -> Candidate:
    trial = _TRIAL_DIGITS * prediction.work_per_digit
    return Candidate(KEY, variant, reason, prediction, build, varies=True, trial=trial)
