"""What every route is: an approximate inverse of one analysed matrix, on blocks of arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..linalg.dissection import Dissection
from ..linalg.execution import UNBOUNDED_GROWTH, Block, Execution
from ..linalg.factors import SymbolicFactorCache
from ..linalg.matrix import Matrix, ProductCounter
from ..linalg.tall import Spaces
from ..options_table import Settings
from ..runtime import Viewer
from ..spectrum.analysis import Analysis
from ..spectrum.conventions import Findings
from ..spectrum.rectangle import Contour, Rectangle
from .costs import USUAL_DIGITS, Prediction
from .problem import Problem, Structure

if TYPE_CHECKING:  # A factorisation needs no polynomial, so they are not imported for it.
    from ..polynomials.inverses import PolynomialInverse, WaveFactory
    from ..polynomials.shifted import Shifted
    from ..polynomials.tuning import Recipe

_BRIEF_PRODUCTS = 200  # An iteration that nobody paces stops after a digit, or after about as many as a polynomial.


@dataclass(frozen=True)
class RouteMode:
    """What the caller tolerates: a map that is not linear, and single-precision rounding."""

    flexible: bool = False
    single: bool = False

    def execution(self, settings: Settings) -> Execution:
        """Return how to run the kernels. The options have the last word on the precision."""
        single = settings["precision"] == "single" if "precision" in settings else self.single
        return Execution(single, settings["kernel"], settings["threads"], self.flexible)


FLEXIBLE = RouteMode(flexible=True, single=True)


@dataclass
class Effort:
    """The routes' work so far, other than products with the operator."""

    factorisations: int = 0
    factor_solves: int = 0
    coarse_solves: int = 0
    smoothings: int = 0
    coarse_counter: ProductCounter = field(default_factory=ProductCounter)

    def add(self, factorisations: int = 0, factor_solves: int = 0, coarse_solves: int = 0, smoothings: int = 0) -> None:
        self.factorisations += factorisations
        self.factor_solves += factor_solves
        self.coarse_solves += coarse_solves
        self.smoothings += smoothings


@dataclass(frozen=True)
class RouteContext:
    """What a route is built from.

    Attributes
    ----------
    analysis
        The analysis of the matrix to invert, which is the problem's own or its transpose.
    solves, digits
        How many are known to come, and what they ask for.
    forward
        For a transpose, the route of the problem's own matrix, if the two have to be exact transposes of each other.
    """

    problem: Problem
    analysis: Analysis
    mode: RouteMode
    effort: Effort
    factor_cache: SymbolicFactorCache
    solves: int = 1
    digits: float = USUAL_DIGITS
    forward: "Route | None" = None

    @property
    def settings(self) -> Settings:
        return self.problem.settings

    @property
    def execution(self) -> Execution:
        return self.mode.execution(self.settings)

    def symmetriser(self) -> np.ndarray | None:
        """For a transpose, return the ``D`` that makes its inverse ``D A^-1 D^-1``, for the original operator ``A``."""
        if not self.analysis.flipped:
            return None
        symmetry = self.problem.analysis.symmetry
        if not symmetry.exact:
            raise Unsuitable("no scaling of the rows makes the matrix symmetric, as its transpose needs")
        return symmetry.factors


def _plain_norm() -> list[np.ndarray]:
    return [np.ones(1)]


def _briefly(log_reduction: float, products: int) -> bool:
    return log_reduction < math.log(10) and products < _BRIEF_PRODUCTS


@dataclass(frozen=True)
class WorkBudget:
    """How much work the solve would like from one application.

    A polynomial takes ``length`` times its usual steps, if it can vary them. An iteration goes on for as long as
    ``go_on(log_reduction, products)``, for the least reduction among the weighted ``norms()``.
    The solve is done once that logarithm is what is ``needed``. A long iteration should ``show`` its correction so far
    at each digit, with the reduction of the last of those norms, since the estimate of the error learns from it.
    """

    length: float = 1
    norms: Callable[[], Sequence[np.ndarray]] = _plain_norm
    go_on: Callable[[float, int], bool] = _briefly
    needed: float = math.inf
    show: Callable[[np.ndarray, float], None] | None = None


@dataclass(frozen=True)
class Pace:
    """The log reduction that an application of a polynomial is sized for, and its ``longest`` over its usual steps."""

    aim: float = 4.5  # Two digits.
    longest: float = 6.0


class Unsuitable(Exception):
    """A route does not suit the matrix. The text says why. It is raised on every rank.

    ``advice`` says what the host could supply for much faster solves, if anything.
    """

    def __init__(self, objection: str, advice: str = "") -> None:
        super().__init__(objection)
        self.advice = advice


class Underestimated(Exception):
    """A route has learnt that it costs far more than was predicted, so the choice should be made again."""

    def __init__(self, dissection: Dissection) -> None:
        self.dissection = dissection


def require_entries(matrix: Matrix) -> None:
    if not matrix.entries:
        raise Unsuitable("it needs the entries, and this matrix can only multiply")


def require_kernels(settings: Settings) -> None:
    if settings["kernel"] == "petsc":
        raise Unsuitable(f"it runs only on compiled kernels, which {settings.flag('kernel')} petsc rules out")


@dataclass(frozen=True)
class Candidate:
    """One form of a route, which suits a matrix for some ``reason``.

    Attributes
    ----------
    key, variant
        The route, and which of its forms this is.
    varies
        Whether it is no fixed map with an exact transpose, and so needs a flexible caller.
    reserve
        Whether it is tried only after others have failed, and never for speed.
    is_factorisation
        Whether it factorises the whole matrix. Its cost is then known so well that it bounds what the others may spend.
    is_exact
        Whether it is the inverse itself, to double precision.
    always_converges
        Whether it converges for any regular matrix, wherever its spectrum lies.
    needs_bounds
        Whether it is built on close bounds of the spectrum, which are estimated only then.
    trial
        The work that it gets before another iteration is tried, if more than usual.
    """

    key: str
    variant: str
    reason: str
    prediction: Prediction
    build: Callable[[RouteContext], "Route"]
    varies: bool = False
    reserve: bool = False
    is_factorisation: bool = False
    is_exact: bool = False
    always_converges: bool = False
    needs_bounds: bool = False
    trial: float = 0

    @property
    def identity(self) -> tuple[str, str]:
        """What stays the same from one matrix to the next."""
        return self.key, self.variant

    def __str__(self) -> str:
        return f"{self.key} with {self.variant}" if self.variant else self.key


class Route(ABC):
    """An approximate inverse of the normalised operator.

    Attributes
    ----------
    width
        How many right-hand sides share a pass over the matrix.
    growth_bound
        Well above what it can magnify a vector by, if the bounds of the analysis hold.
    bounded
        Whether it rests on those bounds.
    cost
        The work of one of its products.
    pace
        How its applications are sized, if they can be.
    other_work
        The work of an application to one vector, besides products with the operator.
    has_factors
        Whether a factorisation resolves its lowest modes. Its applications are then brief, their results must not be
        rounded to single precision, and it is expensive enough to be kept for the next matrix.
    iterates
        Whether it is an iteration that watches a residual of its own.
    nonlinear
        The option that makes it unfit for a caller that is not flexible, if any.
    contour
        None if it has shrunk to the origin, as on most routes.
    """

    width = 1
    growth_bound = UNBOUNDED_GROWTH
    bounded = True
    cost = 1.0
    pace = Pace()
    other_work = 0.0
    has_factors = False
    iterates = False
    nonlinear = ""
    contour: Contour | None = None

    def polynomials(self) -> list[dict[str, Any]]:
        """Return the parameters of the polynomial at each node of the `contour`."""
        return []

    @abstractmethod
    def apply(self, block: Block, budget: WorkBudget) -> str:
        """Turn right-hand sides into corrections, in place, and return any remark for the monitor."""

    @abstractmethod
    def view(self, viewer: Viewer) -> None: ...

    def destroy(self) -> None:  # noqa: B027
        """Free any PETSc objects."""


@dataclass(frozen=True)
class Method:
    """All that a method's folder exports: its routes, how it knows its kind of matrix, and engines for polynomials.

    Attributes
    ----------
    offers
        By the key of a route, what lists its forms that suit a problem. That raises `Unsuitable` to say why none does,
        and returns an empty list for a matrix that is another method's. Several methods may offer one key.
    """

    offers: dict[str, Callable[[Problem], list[Candidate]]]
    recognise: Callable[[Findings, Spaces], Structure | None] | None = None
    wave_engine: "WaveFactory | None" = None
    series: "Callable[[Shifted, Rectangle, Recipe, int | None], PolynomialInverse] | None" = None
