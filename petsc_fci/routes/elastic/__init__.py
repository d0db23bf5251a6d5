"""Elastic waves on a staggered grid, stepped in time."""

from functools import partial

import numpy as np

from ...linalg.staggered import find_staggered_grid
from ...linalg.tall import Spaces
from ...polynomials import fdtd_coefficients
from ...spectrum.conventions import Findings
from ..costs import predict
from ..problem import Problem, Structure
from ..route import Candidate, Method, Pace, RouteContext, Unsuitable, require_kernels
from ..stepping import WAVE, Stepper, SteppingRoute, TimeScheme
from .coefficients import SCHEMES
from .structure import ElasticStructure
from .wave import ElasticWave

_SLOWED = 0.6  # The share of the rows that get more inertia so that the time step may be longer.
_MOST_STEPS_A_CELL = 1000  # Of an application. More mean a wave some hundred times as long as the grid.
# Guided waves ring for long, and there the other iterations are slow too. So it is left alone for this many digits.
_PATIENCE = 20
_PACE = Pace(longest=2)  # A PML lets some guided waves grow slowly, and the outer iteration removes those.


def _recognise(found: Findings, spaces: Spaces) -> Structure | None:
    unknowns = find_staggered_grid(found.operator.matrix, (scheme.slots for scheme in SCHEMES))
    return None if unknowns is None else ElasticStructure(found, unknowns)


def _force(theta: float, steps: int, length: float) -> np.ndarray:
    """A force with a mean would leave a static field in the PML, and a steady flow in a fluid."""
    return np.diff(fdtd_coefficients.current(theta, steps, length), prepend=0)


def _stepper(elastic: ElasticStructure, theta: float, steps: int, context: RouteContext) -> Stepper:
    """Only waves that grow can answer a force by more than the square of the steps."""
    symmetriser = context.symmetriser()
    engine = ElasticWave(elastic, theta, context.execution)
    scheme = TimeScheme("leapfrog", steps, theta, partial(_force, theta, steps))
    before = engine.source_factors / context.problem.analysis.factor
    stepper = Stepper(engine, scheme, before, free=elastic.found.free, growth_bound=steps**2, pace=_PACE)
    return stepper.by_symmetry(symmetriser)


def _candidates(problem: Problem) -> list[Candidate]:
    elastic = problem.structure
    if not isinstance(elastic, ElasticStructure):
        return []
    require_kernels(problem.settings)
    masses = elastic.sample.mass.real
    has_waves = (masses > 0) & (elastic.sample.bound > 0) & elastic.sample.is_whole
    if not has_waves.any():
        raise Unsuitable("the elastic grid has no waves")
    theta = elastic.side * fdtd_coefficients.frequency(masses[has_waves] / elastic.sample.bound[has_waves], _SLOWED)
    cells = int(elastic.grid.shape.max())
    steps = fdtd_coefficients.usual_steps(theta, cells)
    if steps > _MOST_STEPS_A_CELL * cells:
        raise Unsuitable("the elastic waves are far longer than the grid")

    prediction = predict("elastic wave", problem.matrix, steps)
    reason = "the matrix is an elastic one on a staggered grid"
    build = partial(SteppingRoute, partial(_stepper, elastic, theta, steps))
    trial = _PATIENCE * prediction.work_per_digit
    return [Candidate(WAVE, "elastic steps", reason, prediction, build, varies=True, trial=trial)]


METHOD = Method({WAVE: _candidates}, _recognise)
