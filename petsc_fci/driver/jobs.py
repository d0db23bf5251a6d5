"""The three things that the driver solves: the paper's problem, a wavespeed model, and an exported matrix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FCIError
from ..files.matrices import read_matrix, read_rhs
from ..files.points import read_points
from ..files.velocity import Layout, read_velocity
from ..hooks import warn
from ..operators.team import Team
from ..options_table import Settings
from ..problems.exported import distribute
from ..problems.helmholtz import POINTS_PER_WAVELENGTH, Problem
from ..problems.survey import Model, Survey
from ..runtime import IS_REAL, SPAN, Mat, Vec, as_scalars
from .memory import Budget, afford


@dataclass
class Operands:
    """One matrix, with a description, the Krylov basis that fits beside it, and its discretisation if known."""

    mat: Mat
    title: str
    budget: Budget
    problem: Problem | None = None
    frequency: float | None = None
    span: int = SPAN  # Entries of a Vec for each unknown.


class Job(ABC):
    """Matrices, each with right-hand sides.

    Attributes
    ----------
    counts
        How many matrices, and how many right-hand sides for each.
    shape, depth_axis
        Of a field, depth first, and where that axis belongs in a file.
    model, sources, receivers
        The medium, if there is one, and positions in it.
    """

    counts = (1, 1)
    shape: tuple[int, ...]
    depth_axis = 0
    model: Model | None = None
    sources = receivers = np.zeros((0, 0))

    def __init__(self, settings: Settings, team: Team) -> None:
        self._settings, self._team = settings, team

    @abstractmethod
    def operands(self) -> Iterator[Operands]: ...

    @abstractmethod
    def rhs(self, mat: Mat, index: int) -> Vec: ...

    def field(self, x: Vec) -> np.ndarray | None:
        """Return the solution on the job's own grid, on the first rank."""
        values = x.array_r if x.getSize() == math.prod(self.shape) else x.array_r.view(complex)
        parts = [values] if self._team.mpi is None else self._team.mpi.gather(values)
        return None if parts is None else np.concatenate(parts).reshape(self.shape)

    def record(self, x: Vec) -> list[complex]:
        """Return the solution at the receivers."""
        return []

    def _budget(self, problem: Problem) -> Budget:
        entries = 2 * len(problem.shape) + 1 if problem.method == "fd" else 0
        return afford(self._team, math.prod(map(float, problem.shape)), entries, self._settings["memory"])

    def _discretise(self, problem: Problem, budget: Budget, frequency: float | None = None) -> Operands:
        needed = POINTS_PER_WAVELENGTH[problem.method]
        if problem.ppw < needed * (1 - 1e-9):
            text = f"{problem.ppw:.3g} points per wavelength, where {problem.method} needs {needed:g}"
            warn(self._team.comm, f"the grid is too coarse: {text}")
        title = f"{problem.method}, grid {' x '.join(map(str, problem.shape))}, {problem.ppw:.3g} points per wavelength"
        title = title if frequency is None else f"{frequency:g} Hz, {title}"
        return Operands(problem.matrix(self._team.comm), title, budget, problem, frequency)


class PaperJob(Job):
    def __init__(self, settings: Settings, team: Team) -> None:
        super().__init__(settings, team)
        sizes = settings["n"]
        self.shape = sizes * settings["dim"] if len(sizes) == 1 else sizes
        if "dim" in settings and len(self.shape) != settings["dim"]:
            raise FCIError(f"-n has {len(sizes)} sizes, but -dim is {settings['dim']}")
        if 2 * (settings["sponge"] or 0) > min(self.shape):
            raise FCIError(f"-sponge {settings['sponge']} at both ends is more than the {min(self.shape)} points of -n")
        self._problem = Problem.paper(settings["problem"], self.shape, settings["ppw"], settings["sponge"])
        self._affordable = self._budget(self._problem)
        self.sources = np.array([self.shape]) // 2
        if "plot" in settings or "output" in settings:
            self.model = Model(self._problem.slowness(slice(None)) ** -0.5, (1.0,) * len(self.shape))

    def operands(self) -> Iterator[Operands]:
        yield self._discretise(self._problem, self._affordable)

    def rhs(self, mat: Mat, index: int) -> Vec:
        return self._problem.centre_source(mat)


class VelocityJob(Job):
    def __init__(self, settings: Settings, team: Team) -> None:
        super().__init__(settings, team)
        with team.agreement():
            self.model = model = self._read_model()
            self.shape = model.speed.shape
            below_surface = np.concatenate([model.lengths[:1] / 10, model.lengths[1:] / 2])
            self.sources = self._points("sources", model) if "sources" in settings else below_surface[None]
            self.receivers = self._points("receivers", model) if "receivers" in settings else self.sources[:0]
        if settings["free_surface"] and not self.sources[:, 0].all():
            raise FCIError("-sources has one at depth 0, where -free_surface cancels it: move it down")
        choices = [settings[name] for name in ("problem", "ppw", "sponge", "free_surface", "resample")]
        self._surveys = [Survey(model, frequency, *choices) for frequency in settings["frequency"]]
        self._budgets = [self._budget(survey.problem) for survey in self._surveys]
        self.counts = (len(self._surveys), len(self.sources))

    def _read_model(self) -> Model:
        settings = self._settings
        layout = Layout(*(settings[name] for name in ("shape", "variable", "byte_order", "units")))
        speed, spacing = read_velocity(Path(settings["velocity"]), layout), list(settings["spacing"])
        self.depth_axis = int({"first": 0, "last": -1}.get(settings["depth_axis"], settings["depth_axis"]))
        if self.depth_axis >= speed.ndim:
            raise FCIError(f"-depth_axis {self.depth_axis} is not one of the model's {speed.ndim} axes, counted from 0")
        if len(spacing) not in (1, speed.ndim):
            raise FCIError(f"-spacing has {len(spacing)} values, but the model has {speed.ndim} axes")
        spacing *= speed.ndim // len(spacing)
        return Model(np.moveaxis(speed, self.depth_axis, 0), (spacing.pop(self.depth_axis), *spacing))

    def _points(self, name: str, model: Model) -> np.ndarray:
        text, dimension = self._settings[name], model.speed.ndim
        try:
            points = np.array([float(word) for word in text.replace(";", ",").split(",")])
        except ValueError:
            points = read_points(Path(text), dimension)
        if points.shape[-1] % dimension or (points.ndim == 2 and points.shape[1] != dimension):
            raise FCIError(f"-{name} needs {dimension} coordinates for each point, depth first")
        points = points.reshape(-1, dimension)
        for point in points[~((points >= 0) & (points <= model.lengths * (1 + 1e-12))).all(axis=1)][:1]:
            where, size = (", ".join(f"{value:g}" for value in values) for values in (point, model.lengths))
            raise FCIError(
                f"-{name}: ({where}) is outside the model, which runs from 0 to ({size}) metres, depth first"
            )
        return points

    def operands(self) -> Iterator[Operands]:
        for frequency, survey, budget in zip(self._settings["frequency"], self._surveys, self._budgets, strict=True):
            own = survey.wavelength / max(survey.model.spacing)
            if own < POINTS_PER_WAVELENGTH[survey.problem.method] * (1 - 1e-9) <= survey.problem.ppw:
                aliased = "; a field on the model's own grid is aliased" if own < 2 else ""
                text = f"at {frequency:g} Hz the model's grid is too coarse, with {own:.3g} points per wavelength"
                warn(self._team.comm, f"{text}, so it is refined for the solve{aliased}")
            self._survey = survey
            yield self._discretise(survey.problem, budget, frequency)

    def rhs(self, mat: Mat, index: int) -> Vec:
        return self._survey.source(mat, self.sources[index])

    def field(self, x: Vec) -> np.ndarray | None:
        share = self._survey.sample(x, self._survey.model.axes)
        return share if self._team.mpi is None else self._team.mpi.reduce(share)

    def record(self, x: Vec) -> list[complex]:
        shares = [self._survey.sample(x, list(point[:, None])).item() for point in self.receivers]
        return np.sum(self._team.gather(shares), axis=0).tolist()


class MatrixJob(Job):
    def __init__(self, settings: Settings, team: Team) -> None:
        super().__init__(settings, team)
        with team.agreement():
            matrix = read_matrix(Path(settings["matrix"]), settings["variable"])
            size = matrix.shape[0]
            if "rhs" in settings:
                self._rhs = read_rhs(Path(settings["rhs"]), settings["rhs_variable"], size)
            else:
                self._rhs = np.random.default_rng(0).standard_normal((1, size))
        self._affordable = afford(team, size, matrix.nnz / size, settings["memory"])
        self.shape, self.counts = (size,), (1, len(self._rhs))
        real = not (np.iscomplexobj(matrix.data) and matrix.data.imag.any() or self._rhs.imag.any())
        self._matrix: Any = matrix.real.astype(float) if real else matrix.astype(complex, copy=False)

    def operands(self) -> Iterator[Operands]:
        title = f"{self._settings['matrix']}, {self._matrix.nnz} entries"
        mat, self._matrix = distribute(self._matrix, self._team.comm), None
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


def create_job(settings: Settings, team: Team) -> Job:
    if "matrix" in settings:
        return MatrixJob(settings, team)
    return VelocityJob(settings, team) if "velocity" in settings else PaperJob(settings, team)
