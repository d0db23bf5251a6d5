"""Choose a polynomial's parameters for one system."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import FCIError
from ..hooks import warn
from ..linalg.execution import Execution
from ..options_table import Settings
from ..runtime import KSP, PC, Comm, Mat, Vec
from ..spectrum.rectangle import Rectangle
from . import cycle_coefficients
from .fitted import Factorisation, FittedInverse
from .inverses import CycleInverse, LeapfrogInverse, PolynomialInverse, WaveFactory
from .leapfrog_coefficients import MAX_STEPS, Leapfrog, period
from .shifted import Shifted

REDUCTION = 0.2  # Of the residual, in each shifted and inner solve.
MAX_ARNOLDI_DEGREE = 64
_DEGREE_LIMITS = {"taylor": cycle_coefficients.MAX_TAYLOR_DEGREE, "richardson": 1, "arnoldi": MAX_ARNOLDI_DEGREE}

# The fit of an arnoldi polynomial.
_ARNOLDI_DEGREE = 20  # The highest, unless one is given.
_FIT_MARGIN = 20  # It is fitted to one vector, so it aims this much lower than it has to reach on others.
_EXHAUSTED = 1e-10  # Even with a degree given, it stops here: further steps would be fitted to rounding.

# A solve takes a number of steps proportional to the extent N of the domain. Short polynomials waste outer
# iterations, each of which costs as much as many compiled steps, and long ones overshoot the tolerance. The sum of the
# two is least at a multiple of sqrt(N), which is larger the cheaper a step is.
_STENCIL_STEPS_BY_ROOT = 18
_CSR_STEPS_BY_ROOT = 9

# The fewest steps, however small the domain. Leapfrog needs some periods to single out its frequency.
_FEWEST_PERIODS = 4
_FEWEST_DEFINITE_STEPS = 20

# The fewest steps, however soon the waves die out.
_FEWEST_DAMPED_PERIODS = 2
_DECAY_MARGIN = 1.5  # Over the steps that the decay alone would take: the source is switched on during some of them.

# Waves that nothing absorbs form resonances, and the outer solver can only deal with a few of them unresolved. The
# steps that resolve them grow with the unknowns and with a power of the frequency.
_RESOLVING_FACTOR = 0.4
_RESOLVING_POWER = 1.5
_MOST_RESOLVING_STEPS = 4000
_BLURRING_DECAY = 0.2  # Once absorption has damped a wave by this exponent, further steps resolve little more.

# A spectrum still lies to one side of the real axis if it crosses it by these shares of its height and its width.
_CROSSING_OF_HEIGHT = 0.05  # An estimate's margin.
_CROSSING_OF_WIDTH = 1e-12  # Rounding.
_REDUCTIONS = 1e-16, 0.99  # Between rounding and doing nothing.


@dataclass(frozen=True)
class Engines:
    """The engines that are handed in for one matrix, and what their number of steps depends on.

    Attributes
    ----------
    extent
        About how many unknowns lie along the domain.
    is_stencil
        Whether a time step costs only a fraction of a product.
    series
        Creates the Born series, if the matrix has one, with a given degree or else a tuned one.
    """

    extent: float
    is_stencil: bool = False
    waves: Sequence[WaveFactory] = ()
    series: "Callable[[Shifted, Rectangle, Recipe, int | None], PolynomialInverse] | None" = None

    def crossing_steps(self, theta: float) -> int:
        """Return enough leapfrog steps for waves to cross part of the domain."""
        by_root = _STENCIL_STEPS_BY_ROOT if self.is_stencil else _CSR_STEPS_BY_ROOT
        return int(max(_FEWEST_PERIODS * period(theta), by_root * self.extent**0.5))


@dataclass(frozen=True)
class Recipe:
    """What to make a polynomial from. The options of a `Polynomial` override it.

    ``factorisation`` preconditions an ``arnoldi`` polynomial, and ``cycle`` is one already fitted to the transposed
    system.
    """

    kind: str
    execution: Execution
    engines: Engines
    reduction: float = REDUCTION
    definite: bool = False
    factorisation: Factorisation | None = None
    cycle: cycle_coefficients.Cycle | None = None


def _resolving_steps(system: Shifted, leapfrog: Leapfrog) -> float:
    """Return enough leapfrog steps to tell resonances apart, as far as absorption leaves any."""
    operator = system.operator
    size = operator.matrix.size
    steps = min(_RESOLVING_FACTOR * size * abs(leapfrog.theta) ** _RESOLVING_POWER, _MOST_RESOLVING_STEPS)
    mean_damping = operator.ranks.sum(operator.damping) / size + system.shift.imag
    absorption = leapfrog.decay(mean_damping)
    if absorption > 0:
        steps = min(steps, _BLURRING_DECAY / absorption)
    return steps


def _leapfrog_steps(system: Shifted, box: Rectangle, recipe: Recipe) -> int:
    """Return enough steps for waves to cross part of the domain, or to die out if they do so sooner."""
    if recipe.definite:
        return int(min(MAX_STEPS, max(_FEWEST_DEFINITE_STEPS, recipe.engines.extent)))
    leapfrog = Leapfrog.on(box)
    steps = max(recipe.engines.crossing_steps(leapfrog.theta), _resolving_steps(system, leapfrog))
    gap = box.gap
    if gap > 0:
        dying = -_DECAY_MARGIN * math.log(recipe.reduction) / leapfrog.decay(gap)
        steps = min(steps, max(_FEWEST_DAMPED_PERIODS * period(leapfrog.theta), dying))
    return int(min(MAX_STEPS, steps))


def leapfrog_inverse(system: Shifted, box: Rectangle, recipe: Recipe, degree: int | None = None) -> LeapfrogInverse:
    steps = degree or _leapfrog_steps(system, box, recipe)
    return LeapfrogInverse(system, recipe.execution, box, steps, recipe.engines.waves)


def warn_of_short_leapfrog(comm: Comm, box: Rectangle, degree: int, flag: str) -> None:
    """In less than one period, leapfrog cannot single out its frequency."""
    fewest = 0 if box.re_min >= 0 else math.ceil(period(Leapfrog.on(box).theta))
    if degree < fewest:
        warn(comm, f"{flag} {degree} is too short for leapfrog, which may not converge in under {fewest} steps")


def tuned_cycle(
    kind: str, box: Rectangle, degree: int | None = None, delta: float | None = None
) -> cycle_coefficients.Cycle:
    if kind == "richardson":
        return cycle_coefficients.richardson(box)
    return cycle_coefficients.taylor(box, degree, delta)


def create_inverse(system: Shifted, recipe: Recipe, settings: Settings, pc: PC | None = None) -> PolynomialInverse:
    """Return a polynomial, with whatever the options leave open tuned."""
    kind = recipe.kind
    degree = settings["degree"]
    limit = _DEGREE_LIMITS.get(kind, MAX_STEPS)
    if degree is not None and degree > limit:
        raise FCIError(f"{settings.flag('degree')} {degree} is beyond the limit of {limit} for the {kind} polynomial")
    if kind == "arnoldi":
        return _fitted_inverse(system, recipe, degree, pc)

    box = system.box
    assert box is not None
    if kind in ("taylor", "richardson"):
        return _cycle_inverse(system, box, recipe, settings)

    _require_absorbed_waves(system, box, kind, settings)
    if kind == "leapfrog":
        return leapfrog_inverse(system, box, recipe, degree)
    if recipe.engines.series is None:
        raise FCIError(f"{settings.flag('type')} born needs a matrix from petsc_fci.create_fourier_matrix")
    return recipe.engines.series(system, box, recipe, degree)


def _fitted_inverse(system: Shifted, recipe: Recipe, degree: int | None, pc: PC | None) -> FittedInverse:
    goal: cycle_coefficients.Cycle | tuple[int, float]
    if recipe.cycle is not None:
        goal = recipe.cycle
    elif degree:
        goal = (degree, _EXHAUSTED)
    else:
        goal = (_ARNOLDI_DEGREE, recipe.reduction / _FIT_MARGIN)
    return FittedInverse(system, recipe.execution, pc or recipe.factorisation, goal)


def _cycle_inverse(system: Shifted, box: Rectangle, recipe: Recipe, settings: Settings) -> CycleInverse:
    kind = recipe.kind
    if 0 in box:
        raise FCIError(
            f"the {kind} polynomial needs a spectrum to one side of the origin, but {box} contains it: "
            f"shift the operator, or give {settings.flag('rectangle')}"
        )
    cycle = tuned_cycle(kind, box, settings["degree"], settings["delta"])
    if cycle.rate >= 1 and "delta" not in settings:
        raise FCIError(f"no {kind} polynomial converges on {box}: it is too close to the origin")
    return CycleInverse(kind, system, recipe.execution, cycle)


def _require_absorbed_waves(system: Shifted, box: Rectangle, kind: str, settings: Settings) -> None:
    """Refuse a system on which leapfrog steps or the Born series would grow."""
    if system.blocks > 1:
        raise FCIError(f"{settings.flag('type')} {kind} works only on the direct form, not on the doubled one")
    crossing = min(-box.im_min, box.im_max)
    allowed = _CROSSING_OF_HEIGHT * box.height + _CROSSING_OF_WIDTH * box.width
    definite = box.re_min > 0
    if crossing > allowed and not definite:
        raise FCIError(f"{settings.flag('type')} {kind} needs a spectrum to one side of the real axis, not {box}")


@dataclass
class NodeSystem:
    """The context of a node's matrix. A `Polynomial` solves it by the ``recipe``, and leaves its ``inverse`` here."""

    system: Shifted
    recipe: Recipe
    inverse: PolynomialInverse | None = None

    def take(self, inverse: PolynomialInverse) -> None:
        self.inverse = inverse

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        self.system.mult(mat, x, y)


def reduction_of(ksp: KSP) -> float:
    """Return by how much a node's KSP is to reduce its residual."""
    return float(np.clip(ksp.rtol, *_REDUCTIONS))
