"""A wavespeed model, at some frequencies and with some sources."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..errors import FCIError
from ..hooks import warn
from ..linalg.collectives import Collectives
from ..options_database import given
from ..options_table import Settings
from ..runtime import Mat, PETSc, Vec
from . import DIM_2D, DIM_3D
from .geometry import Sources, read_positions, read_sources
from .jobs import DEFAULT_RTOL, Job, Operands, is_too_coarse
from .medium import Medium
from .memory import Budget
from .option_checks import listed
from .problems.grids import NYQUIST_PPW, REACH, Choices, GridPlan, bands, shared_choices
from .problems.helmholtz import POINTS_PER_WAVELENGTH
from .problems.survey import Survey

_NEEDED_MODEL_PPW = POINTS_PER_WAVELENGTH | {"pml": 4}  # A coarser model gets a warning that it is refined.
_DEFAULT_SOURCE_DEPTH_DIVISOR = 10  # Without -sources, the one source is at a tenth of the depth.
_RECEIVER_BYTES = {DIM_2D: 4e3, DIM_3D: 4e4}  # While their matrix is built.
_FEWEST_SOLUTIONS = 6  # For each source. Fewer predict too little to make up for a larger grid.
_MOST_SHARING_SOURCES = 4  # With more, the basis would not hold enough of each.


class _Plan(NamedTuple):
    frequency: float
    survey: Survey
    budget: Budget
    is_continued: bool = False


def _default_source(medium: Medium) -> np.ndarray:
    offset = medium.lengths / 2
    offset[0] = medium.lengths[0] / _DEFAULT_SOURCE_DEPTH_DIVISOR
    return medium.origin + offset


def _describe_points(name: str, points: np.ndarray) -> str:
    where = f"({listed(points[0])})"
    if len(points) > 1:
        where += f" to ({listed(points[-1])})"
    return f"  {name}: {len(points)}, at {where}, depth first"


def _describe_error(grid: GridPlan, error: float) -> str:
    percent = float(f"{100 * error:.2g}")  # Two digits, without an exponent for 100.
    remark = f"; expected error up to {percent:g}% at {REACH} wavelengths"
    if error >= 1:
        remark = remark.replace("%", "%, or more,")
    if grid.thin:
        remark += ", and more along the edges"
    return remark


class VelocityJob(Job):
    """One matrix for each frequency. All their grids are held against the memory before the first is built."""

    speed_unit = "m/s"

    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        super().__init__(settings, ranks)
        with ranks.agreement():
            medium = Medium(settings, self._limit)
            self._drive = Sources.of_unit_strength(np.array([_default_source(medium)]))
            self.receivers = np.zeros((0, medium.dimension))
            if "sources" in settings:
                self._drive = read_sources(settings["sources"], medium)
            if "receivers" in settings:
                self.receivers = read_positions("receivers", settings["receivers"], medium).positions
        self.sources = self._drive.positions
        numbers = range(len(self.sources))
        self.shots = [slice(None)] if settings["sources_together"] else [slice(k, k + 1) for k in numbers]
        self.rhs_count = len(self.shots)
        self._medium = medium
        self.model = medium.model
        self.shape = medium.model.speed.shape
        self.depth_axis = medium.depth_axis
        self.names = medium.names
        self.origin = medium.origin
        self.spacing = medium.spacing
        self.unit = medium.unit
        self._refuse_cancelled_sources()
        self.memory.require(ranks.size * len(self.receivers) * _RECEIVER_BYTES[medium.dimension], "-receivers")

        choices = self._choices()
        self._plans = [plan for band in self._bands(choices) for plan in self._plan_band(band, choices)]
        self.matrix_count = len(self._plans)

        self.summary = medium.describe()
        for name, points in (("sources", self.sources), ("receivers", self.receivers)):
            if len(points):
                self.summary.append(_describe_points(name, points))
        if settings["sources_together"]:
            self.summary.append("  the sources fire together")
        for note in medium.notes:
            warn(ranks.comm, note)

    def _refuse_cancelled_sources(self) -> None:
        depths = self._medium.local(self.sources)[:, 0]
        if self._settings["free_surface"] and (depths == 0).any():
            raise FCIError(
                f"-sources has one at depth {self.origin[0]:g}, where -free_surface cancels it: move it down"
            )

    def _choices(self) -> Choices:
        """A preset brings the paper's grid, unless the medium or ``-accuracy`` needs a better one."""
        settings = self._settings
        density_varies = self._medium.model.density is not None
        needs_accuracy = density_varies or "accuracy" in settings
        presets_method = "" if needs_accuracy else (settings["preset"] or "").removeprefix("paper_")
        method = settings["problem"] or presets_method or "pml"
        if density_varies and method != "pml":
            raise FCIError(f"-density that varies needs -problem pml, not {method}")
        if "accuracy" in settings and method == "fd":
            raise FCIError("-accuracy does not go with -problem fd, whose grid -ppw sets")
        return Choices(
            method=method,
            accuracy=settings["accuracy"],
            ppw=settings["ppw"],
            width=settings["sponge"],
            free_surface=settings["free_surface"],
            resample=settings["resample"],
            preset=method == presets_method,
            sources=list(self._medium.local(self.sources)),
        )

    def _bands(self, choices: Choices) -> list[list[float]]:
        frequencies = self._settings["frequency"]
        has_history = given("", "pc_type") is None and given("", "pc_fci_history") != "0"
        if has_history and self.rhs_count <= _MOST_SHARING_SOURCES:
            return bands(self._medium.model, frequencies, choices)
        return [[frequency] for frequency in frequencies]

    def _plan_band(self, band: list[float], choices: Choices) -> list[_Plan]:
        """Frequencies share a grid only if that fits in memory together with some of their solutions."""
        if len(band) > 1:
            with suppress(FCIError):
                plans = [self._plan(frequency, shared_choices(choices, band)) for frequency in band]
                solves = len(band) * self.rhs_count
                budget = self.memory.with_history(plans[0].budget, self._size_of(plans[0].survey.problem), solves)
                if budget.history >= _FEWEST_SOLUTIONS * self.rhs_count:
                    plans = [plan._replace(budget=budget, is_continued=True) for plan in plans]
                    return [*plans[:-1], plans[-1]._replace(is_continued=False)]
        return [self._plan(frequency, choices) for frequency in band]

    def _plan(self, frequency: float, choices: Choices) -> _Plan:
        survey = Survey(self._medium.model, frequency, choices)
        return _Plan(frequency, survey, self.memory.afford(self._size_of(survey.problem)))

    def _warn_if_refined(self, frequency: float, survey: Survey) -> None:
        model_ppw = survey.wavelength / max(survey.model.spacing)
        needed = _NEEDED_MODEL_PPW[survey.problem.method]
        if not is_too_coarse(model_ppw, needed) or is_too_coarse(survey.problem.ppw, needed):
            return
        text = (
            f"at {frequency:g} Hz the model's grid is too coarse, with {model_ppw:.3g} points per wavelength, "
            "so it is refined for the solve"
        )
        if model_ppw < NYQUIST_PPW:
            text += "; a field on the model's own grid is aliased"
        warn(self._ranks.comm, text)

    def operands(self) -> Iterator[Operands]:
        for frequency, survey, budget, is_continued in self._plans:
            self._warn_if_refined(frequency, survey)
            self._survey = survey
            self.strengths = self._drive.strengths(frequency)
            operands = self._discretise(survey.problem, budget, frequency)
            self._recorder = survey.recorder(self._ranks.comm, self._medium.local(self.receivers))
            grid = survey.grid
            tolerance = min(DEFAULT_RTOL, grid.tolerance(self._settings["accuracy"]))
            error = grid.error_after(PETSc.Options().getReal("ksp_rtol", tolerance))
            remark = _describe_error(grid, error)
            yield replace(operands, tolerance=tolerance, expected_error=error, remark=remark, is_continued=is_continued)

    def _shot(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions in metres, and the strengths, of the sources in a right-hand side."""
        shot = self.shots[index]
        return self._medium.local(self.sources[shot]), self.strengths[shot]

    def rhs(self, mat: Mat, index: int) -> Vec:
        return self._survey.source(mat, *self._shot(index))

    def field(self, x: Vec, index: int) -> np.ndarray | None:
        share = self._survey.sample(x, self._survey.model.axes)
        for position, strength in self._own_sources(index):
            self._survey.near_field.add_to_samples(share, position, strength)
        return share if self._ranks.mpi is None else self._ranks.mpi.reduce(share)

    def record(self, x: Vec, index: int) -> list[complex]:
        share = self._recorder(x)
        receivers = self._medium.local(self.receivers)
        for position, strength in self._own_sources(index):
            share += strength * self._survey.near_field.at_points(position, receivers)
        return np.sum(self._ranks.gather(share), axis=0).tolist()

    def _own_sources(self, index: int) -> Iterator[tuple[np.ndarray, complex]]:
        """Yield the sources of a right-hand side whose near field this rank adds."""
        return islice(zip(*self._shot(index), strict=True), self._ranks.rank, None, self._ranks.size)
