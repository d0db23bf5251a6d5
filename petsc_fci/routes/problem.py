"""What the methods are told of a matrix: its analysis, its structure, and what the host has supplied."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..linalg.dissection import Dissection, dissect
from ..linalg.execution import Block
from ..linalg.grid import Grid
from ..linalg.matrix import Matrix
from ..linalg.tall import Spaces
from ..options_table import Settings
from ..runtime import Mat
from ..spectrum.analysis import Analysis
from ..spectrum.conditioning import Conditioning
from ..spectrum.conventions import Findings
from .costs import Prediction, predict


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
    spaces: Spaces = Spaces()
    coarse_solver: Callable[[Matrix], Inverse] | None = None
    tab_level: int = 0

    @property
    def is_empty(self) -> bool:
        """Whether the host has supplied nothing."""
        return not self.laplacian and self.spaces.gradient is None and self.spaces.coarse is None


class Structure:
    """What has been recognised in a matrix, in terms that every method understands.

    A method that recognises a kind of matrix subclasses this, and adds findings of its own. This class itself stands
    for a matrix in which nothing has been recognised.

    Attributes
    ----------
    found
        The scaled operator. A method may have sharpened its bounds.
    is_stencil
        Whether the rows are those of a stencil, in the order of its grid.
    grid
        Where the unknowns lie, if they lie on one.
    """

    is_stencil = False
    grid: Grid | None = None

    def __init__(self, found: Findings) -> None:
        self.found = found
        self.matrix = found.operator.matrix
        self.pattern = found.operator.pattern

    @property
    def extent(self) -> float:
        """About how many unknowns lie along the domain. With no grid to go by, it is taken for a cube."""
        return self.matrix.size ** (1 / 3)

    @property
    def length(self) -> float:
        """About how many steps a wave takes to cross the domain, which may be flat or long."""
        return max(self.extent, self.estimate_dissection().depth) if self.matrix.entries else self.extent

    @property
    def ringing(self) -> float:
        """How many times longer than in an open domain a wave takes to die away."""
        return 1

    @property
    def krylov_slowness(self) -> float:
        """How many times more iterations a Krylov method takes than on scalar elements of low order."""
        return 1

    @property
    def dissection(self) -> Dissection:
        """What a factorisation would take: by its package's symbolic analysis, or else by `estimate_dissection`."""
        return self.pattern.symbolic or self.estimate_dissection()

    def estimate_dissection(self) -> Dissection:
        return self.pattern.remembered(dissect, self.matrix)


class Unexamined(Structure):
    """A matrix so small that it is factorised without a look at its structure."""

    def estimate_dissection(self) -> Dissection:
        return Dissection.without_fill(self.matrix, self.extent)


def extent_of(shape: Sequence[int] | np.ndarray) -> float:
    """Return the root mean square of the lengths of a grid's axes."""
    return float(np.sqrt(np.mean([length**2.0 for length in shape if length > 1] or 1)))


@dataclass(frozen=True)
class Problem:
    """All that is known of one matrix, and what the user has asked for."""

    analysis: Analysis
    conditioning: Conditioning
    structure: Structure
    settings: Settings
    supplies: Supplies

    @property
    def matrix(self) -> Matrix:
        return self.analysis.matrix

    def predict(self, model: str, slowness: float = 1) -> Prediction:
        """Return the prediction for a route with no coarse level, if it takes ``slowness`` times its usual steps."""
        return predict(model, self.matrix, slowness * self.structure.ringing * self.structure.length)
