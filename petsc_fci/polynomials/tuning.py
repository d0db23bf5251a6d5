"""Choose a polynomial's parameters for one system."""

import math
from dataclasses import dataclass

from ..analysis.operator import Operator
from ..engines.execution import Execution
from ..engines.shifted import Shifted
from ..errors import FCIError
from ..numerics import cycles
from ..numerics.leapfrog import MAX_STEPS, Leapfrog, period
from ..numerics.rectangle import Rectangle
from ..options_table import Settings
from ..runtime import PC
from .fitted import Factorisation, FittedInverse
from .inverses import BornInverse, CycleInverse, LeapfrogInverse, PolynomialInverse

REDUCTION = 0.2  # Of the residual, in each shifted and inner solve.
MAX_ARNOLDI_DEGREE = 64
_ARNOLDI_DEGREE = 20

# A solve takes a number of steps proportional to the extent N of the domain. Short polynomials waste outer
# iterations, each of which costs as much as many compiled steps, and long ones overshoot the tolerance. The sum of the
# two is least at a multiple of sqrt(N), which is larger the cheaper a step is.
_STEPS_BY_ROOT_EXTENT = {"stencil": 18, "csr": 9, "born": 3}


@dataclass(frozen=True)
class Recipe:
    """What to make a polynomial from. The options of a `Polynomial` override it.

    ``factorisation`` preconditions an ``arnoldi`` polynomial, and ``cycle`` is one
    already fitted to the transposed system.
    """

    kind: str
    execution: Execution
    reduction: float = REDUCTION
    definite: bool = False
    factorisation: Factorisation | None = None
    cycle: cycles.Cycle | None = None


def _gap(box: Rectangle) -> float:
    """Return the distance from the real axis to the rectangle."""
    return max(-box.im_max, box.im_min, 0)


def crossing_steps(operator: Operator, theta: float) -> int:
    """Return enough leapfrog steps for waves to cross part of the domain."""
    return int(
        max(4 * period(theta), _STEPS_BY_ROOT_EXTENT["stencil" if operator.stencil else "csr"] * operator.extent**0.5)
    )


def leapfrog_steps(system: Shifted, box: Rectangle, recipe: Recipe) -> int:
    """Return enough steps for waves to cross part of the domain, or to die out if they do so sooner."""
    operator, leapfrog = system.operator, Leapfrog.on(box)
    if recipe.definite:
        return int(min(MAX_STEPS, max(20, operator.extent)))
    steps: float = crossing_steps(operator, leapfrog.theta)
    # Waves that nothing absorbs form resonances, and the outer solver can only deal with a few of them unresolved.
    absorption = leapfrog.decay(operator.ranks.sum(operator.damping) / operator.matrix.size + system.shift.imag)
    resolving = min(0.4 * operator.matrix.size * abs(leapfrog.theta) ** 1.5, 4000)
    steps = max(steps, min(resolving, 0.2 / absorption if absorption else math.inf))
    if _gap(box):
        steps = min(
            steps, max(2 * period(leapfrog.theta), -1.5 * math.log(recipe.reduction) / leapfrog.decay(_gap(box)))
        )
    return int(min(MAX_STEPS, steps))


def born_steps(system: Shifted, box: Rectangle, recipe: Recipe) -> int:
    """Return enough steps for waves to cross part of the domain, or to die out if they do so sooner."""
    steps = max(10, _STEPS_BY_ROOT_EXTENT["born"] * system.operator.extent**0.5)
    if _gap(box):
        steps = min(steps, max(3, -math.log(recipe.reduction) * max(abs(box.re_min), box.height) / _gap(box)))
    return int(min(MAX_STEPS, steps))


def tuned_cycle(kind: str, box: Rectangle, degree: int | None = None, delta: float | None = None) -> cycles.Cycle:
    return cycles.richardson(box) if kind == "richardson" else cycles.taylor(box, degree, delta)


def create_inverse(system: Shifted, recipe: Recipe, settings: Settings, pc: PC | None = None) -> PolynomialInverse:
    """Return a polynomial, with whatever the options leave open tuned."""
    kind, execution, degree, box = recipe.kind, recipe.execution, settings["degree"], system.box
    limit = {"taylor": cycles.MAX_TAYLOR_DEGREE, "richardson": 1, "arnoldi": MAX_ARNOLDI_DEGREE}.get(kind, MAX_STEPS)
    if degree is not None and degree > limit:
        raise FCIError(f"{settings.flag('degree')} {degree} is beyond the limit of {limit} for the {kind} polynomial")
    if kind == "arnoldi":
        longest = degree or _ARNOLDI_DEGREE
        goal = recipe.cycle or (longest, 1e-10 if degree else recipe.reduction / 20)
        return FittedInverse(system, execution, pc or recipe.factorisation, goal)
    assert box is not None
    if kind in ("taylor", "richardson"):
        if 0 in box:
            raise FCIError(
                f"the {kind} polynomial needs a spectrum to one side of the origin, but {box} contains it: "
                f"shift the operator, or give {settings.flag('rectangle')}"
            )
        cycle = tuned_cycle(kind, box, degree, settings["delta"])
        if cycle.rate >= 1 and "delta" not in settings:
            raise FCIError(f"no {kind} polynomial converges on {box}: it is too close to the origin")
        return CycleInverse(kind, system, execution, cycle)
    if system.blocks > 1:
        raise FCIError(f"{settings.flag('type')} {kind} works only on the direct form, not on the doubled one")
    if min(-box.im_min, box.im_max) > 0.05 * box.height + 1e-12 * box.width and not box.re_min > 0:
        raise FCIError(f"{settings.flag('type')} {kind} needs a spectrum to one side of the real axis, not {box}")
    if kind == "leapfrog":
        return LeapfrogInverse(system, execution, box, degree or leapfrog_steps(system, box, recipe))
    if system.operator.matrix.fourier is None:
        raise FCIError(f"{settings.flag('type')} born needs a matrix from petsc_fci.create_fourier_matrix")
    return BornInverse(system, execution, box, degree or born_steps(system, box, recipe))
