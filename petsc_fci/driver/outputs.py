"""The files that a run leaves. All are opened before the first solve, and none is replaced by a partial one."""

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..numerics.contours import Contour
from ..options_table import Settings, given
from ..runtime import Vec
from .compare import Run
from .files import wavefields
from .files.access import PendingFile
from .files.columns import axis_names
from .jobs import Job, Operands
from .plot import Frame, Scene, draw, load_figure
from .solve import Outcome

REPORT_VERSION = 1
_SUFFIXES = {"output": wavefields.SUFFIXES, "plot": (".png",), "receiver_output": (), "report": ()}
_INPUTS = ("velocity", "density", "quality", "matrix", "rhs", "sources", "receivers", "options_file")
_ADDED = ("iterations", "operator_products", "setup_products", "setup_seconds", "solve_seconds")


class Outputs:
    """Collects the solves. Only the first rank writes."""

    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        self._settings, self._ranks = settings, ranks
        self._files: dict[str, PendingFile] = {}
        self._solves: list[dict[str, Any]] = []
        self._scene: Scene | None = None
        self.comparison: list[Run] = []
        self._job: Job | None = None
        self._written = 0, 0  # The fields that are whole in the file, and its length then.

    def open(self) -> None:
        settings = self._settings
        with self._ranks.agreement():
            taken = {Path(text).resolve(): name for name in _INPUTS if (text := given("", name)) and len(text) < 255}
            for name in (name for name in _SUFFIXES if name in settings and self._ranks.rank == 0):
                path = Path(settings[name])
                if _SUFFIXES[name] and path.suffix.lower() not in _SUFFIXES[name]:
                    raise FCIError(f"-{name} {path} must end in {' or '.join(_SUFFIXES[name])}")
                if taken.setdefault(path.resolve(), name) != name:
                    raise FCIError(f"-{name} {path} would overwrite the file of -{taken[path.resolve()]}")
                self._files[name] = PendingFile(f"-{name}", path)
            if "plot" in self._files:
                load_figure()
            if "matrix" in settings and "output" in self._files and self._is_vtk:
                raise FCIError("-output for a -matrix must end in .npy: there is no grid to show")

    @property
    def _is_vtk(self) -> bool:
        return self._settings["output"].lower().endswith(".vtk")

    def add(
        self, job: Job, operands: Operands, index: int, x: Vec, outcome: Outcome, contour: Contour | None
    ) -> list[complex]:
        """Take in a solve, and return its receiver values."""
        first, values, self._job = not self._solves, job.record(x), job
        source = job.sources[index] if len(job.sources) else None
        solve = {
            "frequency": operands.frequency,
            "rhs": index,
            **asdict(outcome),
            "expected_error": operands.expected_error,
        }
        if operands.frequency is not None and source is not None:
            solve |= {"source": source.tolist(), "receivers": [[value.real, value.imag] for value in values]}
        self._solves.append(solve)
        field = job.field(x) if "output" in self._settings or (first and "plot" in self._settings) else None
        with self._ranks.agreement():
            if field is not None and first and "plot" in self._files:
                frame = None if job.model is None else Frame(job.model.speed, job.origin, job.spacing, job.unit)
                self._scene = Scene(operands.title, field, frame, source, job.receivers, contour)
            if field is not None and "output" in self._files:
                with self._files["output"].writing():
                    self._write_field(self._files["output"].path, job, field, first)
                    self._written = len(self._solves), self._files["output"].path.stat().st_size
        return values

    def _write_field(self, path: Path, job: Job, field: np.ndarray, first: bool) -> None:
        if not self._is_vtk:
            field = np.moveaxis(field, 0, job.depth_axis)
            if first:
                wavefields.start_npy(path, [*(job.counts if max(job.counts) > 1 else ()), *field.shape])
            wavefields.append_npy(path, field)
            return
        if first and job.model is not None:
            wavefields.start_vtk(path, field.shape, job.spacing.tolist(), job.origin.tolist())
            wavefields.append_vtk(path, "speed", job.model.speed)
        label = "_f{}_s{}".format(*divmod(len(self._solves) - 1, job.counts[1])) if max(job.counts) > 1 else ""
        for part in ("real", "imag"):
            wavefields.append_vtk(path, part + label, getattr(field, part))

    def finish(self, job: Job, converged: bool) -> list[str]:
        """Put the files in place, and return their names. After a failed solve only the report and the plot are."""
        written = []
        with self._ranks.agreement():
            for name, file in self._files.items():
                with file.writing():
                    if name == "report":
                        file.path.write_text(json.dumps(_finite(self._report(job)), indent=1) + "\n")
                    elif name == "plot" and self._scene is not None:
                        draw(file.path, self._scene, {_label(solve): solve["history"] for solve in self._solves})
                    elif not converged:
                        continue
                    elif name == "receiver_output":
                        file.path.write_text(self._receiver_table(job))
                file.commit()
                written.append(self._settings[name])
        return written

    def rescue(self) -> list[str]:
        """Keep the solves that are finished, in files of other names, and return those. It does not communicate."""
        job, kept, (fields, length) = self._job, [], self._written
        for name, file in self._files.items() if job is not None and self._solves else ():
            assert job is not None
            sound = all(solve["converged"] for solve in self._solves)
            if (
                not file.path.exists()
                or name == "plot"
                or (name != "report" and not sound)
                or (name == "output" and not fields)
            ):
                continue
            if name == "output" and self._is_vtk:
                os.truncate(file.path, length)
            elif name == "output":
                wavefields.shorten_npy(
                    file.path, [fields, *np.moveaxis(np.broadcast_to(0, job.shape), 0, job.depth_axis).shape]
                )
            elif name == "report":
                file.path.write_text(json.dumps(_finite(self._report(job) | {"interrupted": True}), indent=1) + "\n")
            else:
                file.path.write_text(self._receiver_table(job))
            kept.append(str(file.commit_aside()))
        return kept

    def close(self) -> None:
        for file in self._files.values():
            file.discard()

    def _report(self, job: Job) -> dict[str, Any]:
        solves = self._solves
        return {
            "format_version": REPORT_VERSION,
            "converged": all(solve["converged"] for solve in solves),
            "ranks": self._ranks.size,
            "unknowns": max(solve["unknowns"] for solve in solves),
            "relative_residual": float(np.max([solve["relative_residual"] for solve in solves])),
            **{key: sum(solve[key] for solve in solves) for key in _ADDED},
            "receivers": job.receivers.tolist(),
            "solves": solves,
            "comparison": [asdict(run) for run in self.comparison],
        }

    def _receiver_table(self, job: Job) -> str:
        rows: list[list[Any]] = [["frequency", "source", *axis_names(job.receivers.shape[1]), "real", "imag"]]
        for solve in self._solves:
            for point, value in zip(job.receivers.tolist(), solve["receivers"], strict=True):
                rows.append([solve["frequency"], solve["rhs"], *point, *value])
        return "".join(",".join(map(str, row)) + "\n" for row in rows)


def _label(solve: dict[str, Any]) -> str:
    return f"source {solve['rhs']}" + (f", {solve['frequency']:g} Hz" if solve["frequency"] else "")


def _finite(item: Any) -> Any:
    """Replace NaN and Inf, which JSON lacks, by null."""
    if isinstance(item, dict):
        return {key: _finite(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_finite(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
