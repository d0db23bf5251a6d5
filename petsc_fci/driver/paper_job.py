"""The paper's test problem."""

from collections.abc import Iterator

import numpy as np

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..options_table import Settings
from ..runtime import Mat, Vec
from .dimensions import axis_names
from .jobs import Job, Operands
from .problems.helmholtz import Problem
from .problems.medium import Model


def _grid_shape(settings: Settings) -> tuple[int, ...]:
    sizes = settings["n"]
    shape = sizes * settings["dim"] if len(sizes) == 1 else sizes
    if "dim" in settings and len(shape) != settings["dim"]:
        raise FCIError(f"-n has {len(sizes)} sizes, but -dim is {settings['dim']}")
    if "sponge" in settings and 2 * settings["sponge"] > min(shape):
        raise FCIError(f"-sponge {settings['sponge']} at both ends is more than the {min(shape)} points of -n")
    return shape


class PaperJob(Job):
    """One matrix, and a source in the middle of the grid."""

    unit = "grid points"
    speed_unit = "c / min c"

    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        super().__init__(settings, ranks)
        self.shape = _grid_shape(settings)
        method = settings["problem"] or "fd"
        self._problem = Problem.paper(method, self.shape, settings["ppw"], settings["sponge"])
        self._affordable = self.memory.afford(self._size_of(self._problem))
        self.sources = np.array([self.shape]) // 2
        self.names = axis_names(len(self.shape))
        self.origin = np.zeros(len(self.shape))
        self.spacing = np.ones(len(self.shape))
        if "plot" in settings or "output" in settings:
            speed = self._problem.slowness(slice(None)) ** -0.5
            self.model = Model(speed, tuple(self.spacing))

    def operands(self) -> Iterator[Operands]:
        yield self._discretise(self._problem, self._affordable)

    def rhs(self, mat: Mat, index: int) -> Vec:
        return self._problem.centre_source(mat)
