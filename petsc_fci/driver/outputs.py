"""The files that a run leaves. All are opened before the first solve, and none is replaced by a partial one."""

import json
import math
import os
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..options_table import Settings
from ..runtime import Vec
from ..spectrum.rectangle import Contour
from . import DIM_3D, axis_names
from .compare import Run
from .files import wavefields
from .files.access import PendingFile, inputs
from .jobs import Job, Operands
from .plot import PlotFrame, Scene, draw, import_matplotlib
from .solve import Outcome

REPORT_VERSION = 1
_TOTALS = ("iterations", "operator_products", "setup_products", "setup_seconds", "solve_seconds")

# The options that name a file to write, in the order of writing, and the suffixes allowed. None listed means any.
_OUTPUTS = {"output": wavefields.SUFFIXES, "receiver_output": (), "report": (), "plot": (".png",)}


class Report:
    """``solves`` has an entry of the JSON report for each solve, and ``comparison`` has the rows of ``-compare``."""

    def __init__(self, ranks: int) -> None:
        self._ranks = ranks
        self.solves: list[dict[str, Any]] = []
        self.comparison: list[Run] = []

    def add(self, job: Job, operands: Operands, index: int, outcome: Outcome, values: list[complex]) -> None:
        """Take in the solve of a right-hand side, with its values at the receivers."""
        solve = {
            "frequency": operands.frequency,
            "rhs": index,
            **asdict(outcome),
            "expected_error": operands.expected_error,
        }
        if operands.frequency is not None:
            shot = job.shots[index]
            solve["source"] = job.sources[shot].mean(axis=0).tolist()
            solve["receivers"] = [[value.real, value.imag] for value in values]
            solve["sources"] = job.sources[shot].tolist()
            solve["strengths"] = [[value.real, value.imag] for value in job.strengths[shot].tolist()]
        self.solves.append(solve)

    @property
    def converged(self) -> bool:
        return all(solve["converged"] for solve in self.solves)

    def histories(self) -> dict[str, list[float]]:
        """Return the residuals of each solve, under a label for a legend."""
        histories = {}
        for solve in self.solves:
            label = f"source {solve['rhs']}"
            if solve["frequency"] is not None:
                label += f", {solve['frequency']:g} Hz"
            histories[label] = solve["history"]
        return histories

    def as_json(self, job: Job, interrupted: bool = False) -> str:
        residuals = [solve["relative_residual"] for solve in self.solves]
        report = {
            "format_version": REPORT_VERSION,
            "converged": self.converged,
            "ranks": self._ranks,
            "unknowns": max(solve["unknowns"] for solve in self.solves),
            "relative_residual": float(np.max(residuals)),  # Unlike Python's, this maximum keeps a NaN.
        }
        for key in _TOTALS:
            report[key] = sum(solve[key] for solve in self.solves)
        report["receivers"] = job.receivers.tolist()
        report["solves"] = self.solves
        report["comparison"] = [asdict(run) for run in self.comparison]
        report["axes"] = list(job.names)
        if interrupted:
            report["interrupted"] = True
        return json.dumps(_finite(report), indent=1) + "\n"

    def receiver_table(self, job: Job) -> str:
        receivers = job.receivers[:, job.depth_y_x]
        rows: list[list[Any]] = [["frequency", "source", *axis_names(receivers.shape[1]), "real", "imag"]]
        for solve in self.solves:
            for point, value in zip(receivers.tolist(), solve["receivers"], strict=True):
                rows.append([solve["frequency"], solve["rhs"], *point, *value])
        return "".join(",".join(map(str, row)) + "\n" for row in rows)


def _finite(item: Any) -> Any:
    """Replace NaN and Inf, which JSON lacks, by null."""
    if isinstance(item, dict):
        return {key: _finite(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_finite(value) for value in item]
    if isinstance(item, float) and not math.isfinite(item):
        return None
    return item


class _Written(NamedTuple):
    """The fields that are whole in the file, and its length then. They change together, whenever a signal comes."""

    fields: int
    length: int


def _shape_in_file(job: Job) -> list[int]:
    """Return the shape of a field with depth where the model's file has it."""
    depth, *shape = job.shape
    shape.insert(job.depth_axis, depth)
    return shape


def _frame(job: Job) -> PlotFrame | None:
    if job.model is None:
        return None
    return PlotFrame(job.model.speed, job.speed_unit, job.origin, job.spacing, job.unit, job.names)


class Outputs:
    """Collects the solves. Only the first rank writes."""

    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        self._settings = settings
        self._ranks = ranks
        self._files: dict[str, PendingFile] = {}
        self._job: Job | None = None
        self._scene: Scene | None = None
        self._written = _Written(fields=0, length=0)
        self.report = Report(ranks.size)

    def open(self) -> None:
        with self._ranks.agreement():
            taken: dict[Path, str] = {}
            for name in _OUTPUTS:
                if name in self._settings and self._ranks.rank == 0:
                    self._open_file(name, taken)
            if "plot" in self._files:
                import_matplotlib("figure")
            if "matrix" in self._settings and "output" in self._files and self._is_vtk:
                raise FCIError("-output for a -matrix must end in .npy: there is no grid to show")

    def _open_file(self, name: str, taken: dict[Path, str]) -> None:
        """Open an option's file and add it to those ``taken``, unless another option has it."""
        path = Path(self._settings[name])
        suffixes = _OUTPUTS[name]
        if suffixes and path.suffix.lower() not in suffixes:
            raise FCIError(f"-{name} {path} must end in {' or '.join(suffixes)}")
        resolved = path.resolve()
        if resolved in taken:
            raise FCIError(f"-{name} {path} would overwrite the file of -{taken[resolved]}")
        taken[resolved] = name
        self._files[name] = PendingFile(f"-{name}", path)

    def spare_inputs(self) -> None:
        """Refuse to replace any file that the run has read, under whatever name. Call this once it has read all."""
        with self._ranks.agreement():
            for name, read in product(self._files, inputs):
                path = self._settings[name]
                if os.path.exists(path) and os.path.exists(read) and os.path.samefile(path, read):
                    raise FCIError(f"-{name} {path} would overwrite {read}, which this run reads")

    @property
    def _is_vtk(self) -> bool:
        return self._settings["output"].lower().endswith(".vtk")

    def add(
        self, job: Job, operands: Operands, index: int, x: Vec, outcome: Outcome, contour: Contour | None
    ) -> list[complex]:
        """Take in a solve, and return its receiver values."""
        self._job = job
        number = len(self.report.solves)
        values = job.record(x, index)
        self.report.add(job, operands, index, outcome, values)

        plotted = number == 0 and "plot" in self._settings
        field = job.field(x, index) if plotted or "output" in self._settings else None
        with self._ranks.agreement():
            if field is not None and plotted:
                sources = job.sources[job.shots[0]]
                recorded = np.array(values)
                self._scene = Scene(operands.title, field, _frame(job), sources, job.receivers, recorded, contour)
            if field is not None and "output" in self._files:
                self._write_field(job, field, number)
        return values

    def _write_field(self, job: Job, field: np.ndarray, number: int) -> None:
        file = self._files["output"]
        with file.writing():
            if self._is_vtk:
                _write_vtk(file.path, job, field, number)
            else:
                _write_npy(file.path, job, field, number)
            self._written = _Written(number + 1, file.path.stat().st_size)

    def finish(self, job: Job) -> None:
        """Put the files in place. After a failed solve only the report and the plot are. One that fails is no loss to
        the others.
        """
        names = [name for name in self._files if self.report.converged or name in ("report", "plot")]
        written = []
        failures = []
        with self._ranks.agreement():
            for name in names:
                file = self._files[name]
                try:
                    with file.writing():
                        self._complete(name, file.path, job)
                    file.commit()
                    written.append(self._settings[name])
                except FCIError as error:
                    failures.append(str(error))
            if written:
                print("wrote " + ", ".join(written), flush=True)
            if failures:
                raise FCIError("; ".join(failures))

    def _complete(self, name: str, path: Path, job: Job) -> None:
        """Write what had to wait for the last solve. The wavefields are in their file already."""
        if name == "report":
            path.write_text(self.report.as_json(job))
        elif name == "receiver_output":
            path.write_text(self.report.receiver_table(job))
        elif name == "plot" and self._scene is not None:
            try:
                draw(path, self._scene, self.report.histories())
            except Exception as error:  # Matplotlib raises many kinds, as its user's settings make it.
                raise FCIError(f"-plot could not be drawn: {' '.join(str(error).split())}") from None

    def rescue(self) -> list[str]:
        """Keep the solves that are finished, in files of other names, and return those. It does not communicate."""
        job = self._job
        if job is None or not self.report.solves:
            return []
        kept = []
        for name, file in self._files.items():
            if file.path.exists() and self._is_worth_keeping(name):
                self._complete_partial(name, file.path, job)
                kept.append(str(file.commit_aside()))
        return kept

    def _is_worth_keeping(self, name: str) -> bool:
        if name == "output":
            return self.report.converged and self._written.fields > 0
        if name == "receiver_output":
            return self.report.converged
        return name == "report"

    def _complete_partial(self, name: str, path: Path, job: Job) -> None:
        if name == "report":
            path.write_text(self.report.as_json(job, interrupted=True))
        elif name == "receiver_output":
            path.write_text(self.report.receiver_table(job))
        elif self._is_vtk:
            os.truncate(path, self._written.length)
        else:
            wavefields.shorten_npy(path, [self._written.fields, *_shape_in_file(job)])

    def close(self) -> None:
        for file in self._files.values():
            file.discard()


def _write_npy(path: Path, job: Job, field: np.ndarray, number: int) -> None:
    """Add the field of the solve with this number, counted from 0."""
    if number == 0:
        counts = [job.matrix_count, job.rhs_count] if job.has_several_solves else []
        wavefields.start_npy(path, counts + _shape_in_file(job))
    wavefields.append_npy(path, np.moveaxis(field, 0, job.depth_axis))


def _write_vtk(path: Path, job: Job, field: np.ndarray, number: int) -> None:
    """Add the field of the solve with this number, counted from 0. The speed comes before the first.

    VTK's x is the last axis. A section lies in the plane y = 0.
    """
    order = job.depth_y_x
    field = field.transpose(order)
    if number == 0 and job.model is not None:
        axes = [wavefields.VtkAxis(job.shape[k], job.origin[k], job.spacing[k]) for k in order]
        if field.ndim < DIM_3D:
            axes.insert(1, wavefields.VtkAxis())
        wavefields.start_vtk(path, axes)
        wavefields.append_vtk(path, "speed", job.model.speed.transpose(order))
    frequency, source = divmod(number, job.rhs_count)
    label = f"_f{frequency}_s{source}" if job.has_several_solves else ""
    wavefields.append_vtk(path, f"real{label}", field.real)
    wavefields.append_vtk(path, f"imag{label}", field.imag)
