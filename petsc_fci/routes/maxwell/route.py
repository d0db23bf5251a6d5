"""The wave route for Maxwell's equations on a Yee grid: FDTD."""

from dataclasses import replace
from functools import partial

from ...hooks import show
from ...linalg.execution import Block
from ...polynomials import fdtd_coefficients
from ...runtime import Viewer, event
from ...spectrum.analysis import Analysis
from ..route import Candidate, CostModel, Pace, Route, RouteContext, Unsuitable, WorkBudget
from ..stepping import FixedRows
from .fdtd import YeeWave

_WITH_WAVES = 0.01  # With a positive mass on a smaller share of the edges, nothing is gained by following waves.
_MOST_STEPS_A_CELL = 1000  # Of an application. More mean a wave some hundred times as long as the grid.

_COSTS = CostModel(setup=10, work_per_digit_and_extent=0, bytes_per_row=110)
_WORK_A_STEP = 0.07  # For a digit, over the steps of an application.

# In a passive medium FDTD takes at most a few times the products of a Krylov method, at a tenth of the cost, however
# long it rings. So it is left alone for the work of so many digits.
_PATIENCE = 200


def on_yee_grid(key: str, analysis: Analysis) -> Candidate | None:
    """Return FDTD as a candidate, if there is a Yee grid with waves on it."""
    grid = analysis.yee
    if grid is None:
        return None
    shares = grid.masses
    with_waves = shares.real[shares.real > 0]
    if len(with_waves) <= _WITH_WAVES * len(shares):
        return None
    theta = grid.side * fdtd_coefficients.frequency(with_waves)
    cells = int(grid.shape.max())
    steps = fdtd_coefficients.usual_steps(theta, cells)
    if steps > _MOST_STEPS_A_CELL * cells:
        return None

    work = _WORK_A_STEP * steps
    prediction = replace(_COSTS.predict(analysis), work_per_digit=work)
    trial = _PATIENCE * work if grid.is_passive else 0
    reason = "the matrix is a curl of a curl on a Yee grid"
    return Candidate(key, "FDTD", reason, prediction, partial(MaxwellWave, theta), varies=True, trial=trial)


class MaxwellWave(Route):
    """The transpose is the same grid, with the factors of its rows and columns exchanged."""

    bounded = False
    pace = Pace(aim=5.5, longest=2)  # Resonances are better left to the outer iteration than waited for.

    def __init__(self, theta: float, context: RouteContext) -> None:
        super().__init__(context)
        analysis = context.original
        grid = analysis.yee.take() if analysis.yee else None
        if grid is None:
            raise Unsuitable("the entries no longer fit a Yee grid")
        if context.analysis.flipped:
            grid = grid.transposed()
        with event("FCIKernelSetUp"):
            self._engine = YeeWave(analysis.matrix, grid, theta, context.execution)
        self._execution = replace(context.execution, threads=self._engine.threads)
        self._theta = theta
        self._degree = fdtd_coefficients.usual_steps(theta, int(grid.shape.max()))
        self.cost = self._engine.cost

        self._fixed = FixedRows(analysis, ~grid.fixed)

    def apply(self, block: Block, budget: WorkBudget) -> str:
        current = fdtd_coefficients.current(self._theta, self._degree, budget.length)
        with event("FCIShifted"), event("FCIPolynomial"):
            for f in block:
                with self._fixed.solved(f):
                    self._engine.run(current, f)
        return ""

    def view(self, viewer: Viewer) -> None:
        polynomial = f"polynomial: FDTD, q = {self._degree}, theta = {self._theta:.4g}"
        show(viewer, [polynomial, self._execution.describe(self._engine.name)])
