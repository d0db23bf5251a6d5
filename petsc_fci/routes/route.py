"""What every route is: an approximate inverse of one analysed matrix, on blocks of arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ..hooks import show
from ..linalg.execution import Block, Execution
from ..linalg.factors import Shelf
from ..linalg.matrix import Matrix, ProductCounter
from ..options_table import Settings
from ..polynomials.inverses import UNBOUNDED_GAIN, PolynomialInverse
from ..runtime import Mat, Viewer, event
from ..spectrum.analysis import Analysis
from ..spectrum.contours import Contour
from .meshes.spaces import HostSpaces

_BRIEF_PRODUCTS = 200  # An iteration that nobody paces stops after a digit, or after about as many as a polynomial.

# The time of a sliced product beyond that of its entries, in that of one entry: about half a nanosecond.
_ROW_TIME = 3
_CALL_TIME = 30_000
_TUNING_TIME = 2e7  # What Python takes to set up a polynomial or a recurrence, however small the matrix.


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


class Inverse(Protocol):
    """What solves a coarse level."""

    def solve(self, block: Block) -> None:
        """Turn right-hand sides into solutions, in place."""

    def describe(self) -> str: ...

    def destroy(self) -> None: ...


@dataclass(frozen=True)
class Supplies:
    """What a route may need from above: the host's Laplacian, its spaces, and a whole solver for a coarse level."""

    laplacian: Mat | None = None
    spaces: HostSpaces = HostSpaces()
    coarse_solver: Callable[[Matrix], Inverse] | None = None
    tab_level: int = 0


@dataclass
class Effort:
    """The routes' work so far, other than products with the operator."""

    factorisations: int = 0
    factor_solves: int = 0
    coarse_solves: int = 0
    smoothings: int = 0
    coarse_counter: ProductCounter = field(default_factory=ProductCounter)


@dataclass(frozen=True)
class RouteContext:
    """What a route is built from.

    Attributes
    ----------
    analysis
        That of the matrix to invert, which may be the transpose of the ``original``.
    forward
        For a transpose, the route of the original, if the two have to be exact transposes of each other.
    """

    analysis: Analysis
    original: Analysis
    settings: Settings
    mode: RouteMode
    supplies: Supplies
    effort: Effort
    shelf: Shelf
    forward: "Route | None" = None

    @property
    def execution(self) -> Execution:
        return self.mode.execution(self.settings)

    def symmetriser(self) -> np.ndarray | None:
        """For a transpose, return the ``D`` that makes its inverse ``D A^-1 D^-1``, for the original operator ``A``."""
        if not self.analysis.flipped:
            return None
        if not self.original.symmetry.exact:
            raise Unsuitable("no scaling of the rows makes the matrix symmetric, as its transpose needs")
        return self.original.symmetry.factors


def _plain_norm() -> list[np.ndarray]:
    return [np.ones(1)]


def _briefly(gain: float, products: int) -> bool:
    return gain < math.log(10) and products < _BRIEF_PRODUCTS


@dataclass(frozen=True)
class WorkBudget:
    """How much work the solve would like from one application.

    A polynomial takes ``length`` times its usual steps, if it can vary them. An iteration goes on for as long as
    ``go_on(gain, products)``, where the gain is the logarithm of the least reduction among the weighed ``norms()``.
    The solve is done once that gain is what is ``needed``.
    """

    length: float = 1
    norms: Callable[[], Sequence[np.ndarray]] = _plain_norm
    go_on: Callable[[float, int], bool] = _briefly
    needed: float = math.inf


@dataclass(frozen=True)
class Pace:
    """The gain that an application of a polynomial is sized for, and its ``longest`` over its usual steps."""

    aim: float = 4.5  # Two digits.
    longest: float = 6.0


class Unsuitable(Exception):
    """A route does not suit the matrix. The text says why. It is raised on every rank."""


def require_entries(matrix: Matrix) -> None:
    if not matrix.entries:
        raise Unsuitable("it needs the entries, and this matrix can only multiply")


def require_kernels(settings: Settings) -> None:
    if settings["kernel"] == "petsc":
        raise Unsuitable(f"it runs only on compiled kernels, which {settings.flag('kernel')} petsc rules out")


@dataclass(frozen=True)
class Prediction:
    """What a route should cost.

    Work is in products of the sliced complex kernel, and never by the clock, so that all ranks agree and a run can be
    repeated. ``memory`` is in bytes, over all ranks. A ``firm`` one hardly depends on how long the waves ring.
    Of the set-up, the part ``once`` is not done again for the same pattern.
    """

    setup: float
    work_per_digit: float
    memory: float
    firm: bool = False
    once: float = 0.0

    def in_sweep(self, setups: int) -> "Prediction":
        """Return it for a pattern that has had so many set-ups, this one included, and may have as many again."""
        return replace(self, setup=self.setup - self.once * (1 - 1 / setups), once=self.once / setups)

    def work(self, digits: float) -> float:
        """Return the work of a solve to so many digits, set-up included."""
        return self.setup + digits * self.work_per_digit


def product_time(matrix: Matrix) -> float:
    """Return the time of a sliced product over all ranks, in that of one of its entries."""
    return matrix.total_nonzeros + _ROW_TIME * matrix.size + _CALL_TIME * matrix.ranks.size


@dataclass(frozen=True)
class CostModel:
    """A `Prediction` for any size. A method with no coarse level takes steps in proportion to the domain's extent."""

    setup: float
    work_per_digit_and_extent: float
    bytes_per_row: float
    bytes_per_entry: float = 0

    def predict(self, analysis: Analysis, slowness: float = 1) -> Prediction:
        """``slowness`` is how many times the usual steps this matrix should take."""
        matrix = analysis.matrix
        entries = matrix.total_nonzeros if matrix.entries else 0
        extent = analysis.operator.extent
        if matrix.entries and analysis.operator.stencil is None:  # It may be flat, or long.
            extent = max(extent, analysis.dissection.depth)
        return Prediction(
            setup=self.setup + _TUNING_TIME / product_time(matrix),
            work_per_digit=slowness * self.work_per_digit_and_extent * extent,
            memory=self.bytes_per_row * matrix.size + self.bytes_per_entry * entries,
        )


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
    floor
        Whether its cost is known so well that it bounds what may be spent on the others.
    trial
        The work that it gets before another iteration is tried, if more than usual.
    batch_share
        The share of its work that each right-hand side takes in a batch.
    """

    key: str
    variant: str
    reason: str
    prediction: Prediction
    build: Callable[[RouteContext], "Route"]
    varies: bool = False
    reserve: bool = False
    floor: bool = False
    trial: float = 0
    batch_share: float = 1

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
    gain
        Well above what it can magnify a vector by, if the bounds of the analysis hold.
    bounded
        Whether it rests on those bounds.
    cost
        The work of one of its products.
    pace
        How its applications are sized, if they can be.
    other_work
        That of an application to one vector, besides products with the operator.
    has_factors
        Whether a factorisation resolves its lowest modes. Its applications are then brief, their results must not be
        rounded to single precision, and it is dear enough to be kept for the next matrix.
    iterates
        Whether it is an iteration that watches a residual of its own.
    nonlinear
        The option that makes it unfit for a caller that is not flexible, if any.
    """

    width = 1
    gain = UNBOUNDED_GAIN
    bounded = True
    cost = 1.0
    pace = Pace()
    other_work = 0.0
    has_factors = False
    iterates = False
    nonlinear = ""

    def __init__(self, context: RouteContext) -> None:
        self.contour = Contour.unshifted(context.analysis.box)

    @abstractmethod
    def apply(self, block: Block, budget: WorkBudget) -> str:
        """Turn right-hand sides into corrections, in place, and return any remark for the monitor."""

    @abstractmethod
    def view(self, viewer: Viewer) -> None: ...

    def destroy(self) -> None:  # noqa: B027
        """Free any PETSc objects."""


class PolynomialRoute(Route):
    """A route that is one polynomial of the unshifted operator: a contour that has shrunk to the origin."""

    def __init__(self, context: RouteContext) -> None:
        super().__init__(context)
        forward = context.forward
        self.inverse: PolynomialInverse
        if isinstance(forward, PolynomialRoute):
            self.inverse = forward.inverse.transposed()
        else:
            self.inverse = self._create_inverse(context)
        self.width = self.inverse.engine.width
        self.cost = self.inverse.engine.cost
        self.gain = self.inverse.gain

    @abstractmethod
    def _create_inverse(self, context: RouteContext) -> PolynomialInverse: ...

    def apply(self, block: Block, budget: WorkBudget) -> str:
        with event("FCIShifted"):
            self.inverse.apply(block, 1, budget.length)
        return ""

    def view(self, viewer: Viewer) -> None:
        show(viewer, self.inverse.summary())

    def destroy(self) -> None:
        self.inverse.destroy()
