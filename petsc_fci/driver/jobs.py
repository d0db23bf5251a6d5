"""The three things that the driver solves: the paper's problem, a wavespeed model, and an exported matrix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FCIError
from ..hooks import warn
from ..linalg.collectives import Collectives
from ..options_table import Settings
from ..runtime import IS_REAL, SPAN, Mat, Vec, as_scalars
from .files.access import Limit
from .files.matrices import read_matrix, read_rhs
from .medium import Medium, listed
from .memory import Budget, afford, available_bytes
from .problems.exported import distribute
from .problems.grids import REACH, Choices, sponge_width
from .problems.helmholtz import POINTS_PER_WAVELENGTH, Problem
from .problems.medium import Model
from .problems.stretched import StretchedProblem
from .problems.survey import Survey


@dataclass
class Operands:
    """One matrix, with a description, the Krylov basis that fits beside it, and its discretisation if known."""

    mat: Mat
    title: str
    budget: Budget
    problem: Problem | StretchedProblem | None = None
    frequency: float | None = None
    span: int = SPAN  # Entries of a Vec for each unknown.
    expected_error: float | None = None
    remark: str = ""


class Job(ABC):
    """Matrices, each with right-hand sides.

    Attributes
    ----------
    counts
        How many matrices, and how many right-hand sides for each.
    shape, depth_axis
        Of a field, depth first, and where that axis belongs in a file.
    model, sources, receivers
        The medium, if there is one, and positions in it, as the user gives them.
    origin, spacing, unit
        Of those positions.
    summary
        Lines that say what was read.
    """

    counts = (1, 1)
    shape: tuple[int, ...]
    depth_axis = 0
    model: Model | None = None
    sources = receivers = np.zeros((0, 0))
    origin: np.ndarray
    spacing: np.ndarray
    unit = "grid points"

    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        self._settings, self._ranks = settings, ranks
        self._limit = Limit(available_bytes(ranks, settings["memory"]))
        self.summary: list[str] = []

    @abstractmethod
    def operands(self) -> Iterator[Operands]: ...

    @abstractmethod
    def rhs(self, mat: Mat, index: int) -> Vec: ...

    def field(self, x: Vec) -> np.ndarray | None:
        """Return the solution on the job's own grid, on the first rank."""
        values = x.array_r if x.getSize() == math.prod(self.shape) else x.array_r.view(complex)
        parts = [values] if self._ranks.mpi is None else self._ranks.mpi.gather(values)
        return None if parts is None else np.concatenate(parts).reshape(self.shape)

    def record(self, x: Vec) -> list[complex]:
        """Return the solution at the receivers."""
        return []

    def _budget(self, problem: Problem | StretchedProblem) -> Budget:
        return afford(
            self._ranks, math.prod(map(float, problem.shape)), problem.entries_per_row, self._settings["memory"]
        )

    def _discretise(
        self, problem: Problem | StretchedProblem, budget: Budget, frequency: float | None = None
    ) -> Operands:
        needed = POINTS_PER_WAVELENGTH.get(problem.method, 3)
        if problem.ppw < needed * (1 - 1e-9):
            text = f"{problem.ppw:.3g} points per wavelength, where {problem.method} needs {needed:g}"
            warn(self._ranks.comm, f"the grid is too coarse: {text}")
        title = f"{problem.method}, grid {' x '.join(map(str, problem.shape))}, {problem.ppw:.3g} points per wavelength"
        title = title if frequency is None else f"{frequency:g} Hz, {title}"
        return Operands(problem.matrix(self._ranks.comm), title, budget, problem, frequency)


class PaperJob(Job):
    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        super().__init__(settings, ranks)
        sizes = settings["n"]
        self.shape = sizes * settings["dim"] if len(sizes) == 1 else sizes
        if "dim" in settings and len(self.shape) != settings["dim"]:
            raise FCIError(f"-n has {len(sizes)} sizes, but -dim is {settings['dim']}")
        if 2 * (settings["sponge"] or 0) > min(self.shape):
            raise FCIError(f"-sponge {settings['sponge']} at both ends is more than the {min(self.shape)} points of -n")
        self._problem = Problem.paper(settings["problem"] or "fd", self.shape, settings["ppw"], settings["sponge"])
        self._affordable = self._budget(self._problem)
        self.sources, self.origin, self.spacing = (
            np.array([self.shape]) // 2,
            np.zeros(len(self.shape)),
            np.ones(len(self.shape)),
        )
        if "plot" in settings or "output" in settings:
            self.model = Model(self._problem.slowness(slice(None)) ** -0.5, (1.0,) * len(self.shape))

    def operands(self) -> Iterator[Operands]:
        yield self._discretise(self._problem, self._affordable)

    def rhs(self, mat: Mat, index: int) -> Vec:
        return self._problem.centre_source(mat)


class VelocityJob(Job):
    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        super().__init__(settings, ranks)
        with ranks.agreement():
            self._medium = medium = Medium(settings, self._limit)
            below_surface = medium.origin + np.concatenate([medium.lengths[:1] / 10, medium.lengths[1:] / 2])
            self.sources = medium.points("sources") if "sources" in settings else below_surface[None]
            self.receivers = medium.points("receivers") if "receivers" in settings else self.sources[:0]
        self.model, self.shape, self.depth_axis = medium.model, medium.model.speed.shape, medium.depth_axis
        self.origin, self.spacing, self.unit = medium.origin, medium.spacing, medium.unit
        if settings["free_surface"] and not medium.local(self.sources)[:, 0].all():
            raise FCIError(
                f"-sources has one at depth {self.origin[0]:g}, where -free_surface cancels it: move it down"
            )
        choices = self._choices()
        self._plans = [self._plan(frequency, choices) for frequency in settings["frequency"]]
        self.counts, self.summary = (len(self._plans), len(self.sources)), medium.describe()
        for name, points in (("sources", self.sources), ("receivers", self.receivers)):
            ends = " to ".join(f"({listed(point)})" for point in points[:: max(len(points) - 1, 1)])
            self.summary += [f"  {name}: {len(points)}, at {ends}, depth first"] * bool(len(points))
        for note in medium.notes:
            warn(ranks.comm, note)

    def _choices(self) -> Choices:
        """The user's own grid or sponge is one for the seven-point stencil, unless something else is asked for."""
        settings, varying = self._settings, self._medium.model.density is not None
        own_grid = any(name in settings for name in ("ppw", "sponge", "resample")) and not (
            varying or "accuracy" in settings
        )
        method = settings["problem"] or ("fd" if own_grid else "pml")
        if varying and method != "pml":
            raise FCIError(f"-density that varies needs -problem pml, not {method}")
        if "accuracy" in settings and method == "fd":
            raise FCIError("-accuracy does not go with -problem fd, whose grid -ppw sets")
        return Choices(method, *(settings[name] for name in ("accuracy", "ppw", "sponge", "free_surface", "resample")))

    def _plan(self, frequency: float, choices: Choices) -> tuple[Survey, Budget]:
        """A Fourier grid that is too large to be accurate falls back on the paper's, with a warning."""
        model = self._medium.model
        try:
            return (survey := Survey(model, frequency, choices)), self._budget(survey.problem)
        except FCIError:
            if choices.method != "spectral" or choices.width is not None or "accuracy" in self._settings:
                raise
        ppw = choices.ppw or POINTS_PER_WAVELENGTH["spectral"]
        survey = Survey(model, frequency, replace(choices, ppw=ppw, width=sponge_width(model, "spectral", ppw)))
        budget = self._budget(survey.problem)
        warn(self._ranks.comm, f"at {frequency:g} Hz an accurate grid does not fit in memory, so the paper's is used")
        return survey, budget

    def operands(self) -> Iterator[Operands]:
        for frequency, (survey, budget) in zip(self._settings["frequency"], self._plans, strict=True):
            own, grid = survey.wavelength / max(survey.model.spacing), survey.grid
            if own < POINTS_PER_WAVELENGTH.get(survey.problem.method, 4) * (1 - 1e-9) <= survey.problem.ppw:
                aliased = "; a field on the model's own grid is aliased" if own < 2 else ""
                text = f"at {frequency:g} Hz the model's grid is too coarse, with {own:.3g} points per wavelength"
                warn(self._ranks.comm, f"{text}, so it is refined for the solve{aliased}")
            self._survey = survey
            remark = f"; expected error up to {100 * grid.error:.2g}% at {REACH} wavelengths".replace("1e+02", "100")
            remark += ", and more along the edges" * grid.thin
            yield replace(self._discretise(survey.problem, budget, frequency), expected_error=grid.error, remark=remark)

    def rhs(self, mat: Mat, index: int) -> Vec:
        return self._survey.source(mat, self._medium.local(self.sources[index]))

    def field(self, x: Vec) -> np.ndarray | None:
        share = self._survey.sample(x, self._survey.model.axes)
        return share if self._ranks.mpi is None else self._ranks.mpi.reduce(share)

    def record(self, x: Vec) -> list[complex]:
        shares = [self._survey.sample(x, list(point[:, None])).item() for point in self._medium.local(self.receivers)]
        return np.sum(self._ranks.gather(shares), axis=0).tolist()


class MatrixJob(Job):
    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        super().__init__(settings, ranks)
        with ranks.agreement():
            matrix = read_matrix(Path(settings["matrix"]), settings["variable"], self._limit, settings["scalars"])
            size = matrix.shape[0]
            if "rhs" in settings:
                self._rhs = read_rhs(
                    Path(settings["rhs"]), settings["rhs_variable"], size, self._limit, settings["scalars"]
                )
            else:
                self._rhs = np.random.default_rng(0).standard_normal((1, size))
        self._affordable = afford(ranks, size, matrix.nnz / size, settings["memory"])
        self.shape, self.counts = (size,), (1, len(self._rhs))
        real = not (np.iscomplexobj(matrix.data) and matrix.data.imag.any() or self._rhs.imag.any())
        self._matrix: Any = matrix.real.astype(float) if real else matrix.astype(complex, copy=False)

    def operands(self) -> Iterator[Operands]:
        title = f"{self._settings['matrix']}, {self._matrix.nnz} entries"
        mat, self._matrix = distribute(self._matrix, self._ranks.comm), None
        yield Operands(
            mat,
            title + ("" if "rhs" in self._settings else ", random right-hand side"),
            self._affordable,
            span=mat.getSize()[0] // self.shape[0],
        )

    def rhs(self, mat: Mat, index: int) -> Vec:
        b = mat.createVecLeft()
        values = self._rhs[index].real if IS_REAL and b.getSize() == self.shape[0] else as_scalars(self._rhs[index])
        b.setArray(values[slice(*b.getOwnershipRange())])
        return b


def create_job(settings: Settings, ranks: Collectives) -> Job:
    if "matrix" in settings:
        return MatrixJob(settings, ranks)
    return VelocityJob(settings, ranks) if "velocity" in settings else PaperJob(settings, ranks)
