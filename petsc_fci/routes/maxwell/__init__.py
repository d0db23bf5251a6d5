"""Maxwell's equations on a Yee grid, stepped in time by FDTD."""

from functools import partial

from ...linalg.tall import Spaces
from ...polynomials import fdtd_coefficients
from ...spectrum.conventions import Findings
from ..costs import predict
from ..problem import Problem, Structure
from ..route import Candidate, Method, Pace, RouteContext, Unsuitable
from ..stepping import WAVE, Stepper, SteppingRoute, TimeScheme, damped_wave
from .fdtd import YeeWave
from .grid import YeeStructure, find_yee_grid

_WITH_WAVES = 0.01  # With a positive mass on a smaller share of the edges, nothing is gained by following waves.
_MOST_STEPS_A_CELL = 1000  # Of an application. More mean a wave some hundred times as long as the grid.
# In a passive medium FDTD takes at most a few times the products of a Krylov method, at a tenth of the cost, however
# long it rings. So it is left alone for the work of this many digits.
_PATIENCE = 200
_PACE = Pace(aim=5.5, longest=2)  # Resonances are better left to the outer iteration than waited for.


def _recognise(found: Findings, spaces: Spaces) -> Structure | None:
    operator = found.operator
    grid = find_yee_grid(operator.matrix, operator.left, found.free)
    return None if grid is None else YeeStructure(found, grid)


def _stepper(yee: YeeStructure, theta: float, steps: int, context: RouteContext) -> Stepper:
    """Return FDTD. For a transpose the grid is the same, with the factors of its rows and columns exchanged."""
    grid = yee.take_grid(context.problem.analysis.factor)
    if grid is None:
        raise Unsuitable("the entries no longer fit a Yee grid")
    if context.analysis.flipped:
        grid = grid.transposed()
    engine = YeeWave(yee.matrix, grid, theta, context.execution)
    scheme = TimeScheme("FDTD", steps, theta, partial(fdtd_coefficients.current, theta, steps))
    return Stepper(engine, scheme, free=~grid.fixed, pace=_PACE)


def _fdtd(problem: Problem, yee: YeeStructure) -> Candidate | None:
    """Return FDTD as a candidate, if there are waves on the grid."""
    with_waves = yee.masses.real[yee.masses.real > 0]
    if len(with_waves) <= _WITH_WAVES * len(yee.masses):
        return None
    theta = yee.side * fdtd_coefficients.frequency(with_waves)
    cells = int(yee.grid.shape.max())
    steps = fdtd_coefficients.usual_steps(theta, cells)
    if steps > _MOST_STEPS_A_CELL * cells:
        return None

    prediction = predict("FDTD", problem.matrix, steps)
    trial = _PATIENCE * prediction.work_per_digit if yee.is_passive else 0
    reason = "the matrix is a curl of a curl on a Yee grid"
    build = partial(SteppingRoute, partial(_stepper, yee, theta, steps))
    return Candidate(WAVE, "FDTD", reason, prediction, build, varies=True, trial=trial)


def _candidates(problem: Problem) -> list[Candidate]:
    if not isinstance(problem.structure, YeeStructure):
        return []
    stepped = _fdtd(problem, problem.structure) if problem.settings["kernel"] == "auto" else None
    if stepped is None:
        return [damped_wave(problem, problem.predict("sparse wave, edges"))]
    if problem.analysis.obstacle:
        return [stepped]
    return [stepped, damped_wave(problem, problem.predict("sparse wave"), reserve=True)]  # The second is a fixed map.


METHOD = Method({WAVE: _candidates}, _recognise)
