"""What every route is: an approximate inverse of one analysed matrix, on blocks of arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..analysis.normalised import Analysis
from ..engines.execution import Block, Execution
from ..hooks import show
from ..numerics.contours import Contour
from ..options_table import Settings
from ..polynomials.inverses import PolynomialInverse
from ..runtime import Mat, Viewer, event


@dataclass(frozen=True)
class Mode:
    """What the caller tolerates: a map that is not linear, and single-precision rounding."""

    flexible: bool = False
    single: bool = False


FLEXIBLE = Mode(flexible=True, single=True)


@dataclass(frozen=True)
class Site:
    """What a route is built from. For a transpose, ``original`` and ``forward`` are those of the matrix itself."""

    analysis: Analysis
    settings: Settings
    mode: Mode
    laplacian: Mat | None = None
    tab_level: int = 0
    forward: "Route | None" = None
    original: Analysis | None = None

    @property
    def execution(self) -> Execution:
        return Execution.chosen(self.settings, self.mode.single, self.mode.flexible)


@dataclass(frozen=True)
class Pace:
    """How much work the solve would like from one application.

    A polynomial takes ``length`` times its usual steps, if it can vary them. An iteration goes on for as long as
    ``go_on(gain, products)``, where the gain is the logarithm of the least reduction among the weighed ``norms()``.
    """

    length: float = 1
    norms: Callable[[], Sequence[np.ndarray]] = lambda: [np.ones(1)]
    go_on: Callable[[float, int], bool] = lambda gain, products: gain < 2.3 and products < 200


class Unsuitable(Exception):
    """A closer look, while a route was being built, has shown that it does not suit the matrix."""


@dataclass(frozen=True)
class Offer:
    """A route that suits a matrix, and why. The least ``cost`` is tried first. One ``asked`` for stands alone.

    One that ``varies`` is no fixed map with an exact transpose, and so needs a flexible caller. One in
    ``reserve`` is not tried for speed, but only after failures. No two have the same ``reason``.
    """

    cost: float
    reason: str
    build: Callable[[Site], "Route"]
    asked: bool = False
    varies: bool = False
    reserve: bool = False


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
        The time of one of its products, roughly, over that of the sliced complex kernel.
    iterates
        Whether it is an iteration that watches a residual of its own.
    nonlinear
        The option that makes it unfit for a caller that is not flexible, if any.
    """

    name: ClassVar[str]
    width, gain, bounded, nonlinear = 1, 1e300, True, ""
    cost, iterates = 1.0, False

    def __init__(self, site: Site) -> None:
        self.contour = Contour.unshifted(site.analysis.box)

    @classmethod
    @abstractmethod
    def offers(cls, analysis: Analysis, settings: Settings) -> Iterator[Offer]:
        """Yield the forms of this route that suit a matrix."""

    @abstractmethod
    def apply(self, block: Block, pace: Pace) -> str:
        """Turn right-hand sides into corrections, in place, and return any remark for the monitor."""

    @abstractmethod
    def view(self, viewer: Viewer) -> None: ...

    @abstractmethod
    def destroy(self) -> None:
        """Free any PETSc objects."""


class SweepRoute(Route):
    """A route that is one polynomial of the unshifted operator: a contour that has shrunk to the origin."""

    def __init__(self, site: Site, create: Callable[[], PolynomialInverse]) -> None:
        super().__init__(site)
        self.sweep: PolynomialInverse = (
            site.forward.sweep.transposed() if isinstance(site.forward, SweepRoute) else create()
        )
        self.width, self.cost, self.gain = self.sweep.engine.width, self.sweep.engine.cost, self.sweep.gain

    def apply(self, block: Block, pace: Pace) -> str:
        with event("FCIShifted"):
            self.sweep.apply(block, 1, pace.length)
        return ""

    def view(self, viewer: Viewer) -> None:
        show(viewer, self.sweep.summary())

    def destroy(self) -> None:
        self.sweep.destroy()
