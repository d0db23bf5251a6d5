"""The record of a run's solves, and its text: the JSON report and the table of receivers."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from .compare import Run
from .dimensions import axis_names
from .jobs import Job, Operands
from .solve import Outcome

REPORT_VERSION = 1
_TOTALS = ("iterations", "operator_products", "setup_products", "setup_seconds", "solve_seconds")


class Report:
    """``solves`` has an entry of the JSON report for each solve, and ``comparison`` has the rows of ``-compare``."""

    def __init__(self, ranks: int) -> None:
        self._ranks = ranks
        self.solves: list[dict[str, Any]] = []
        self.comparison: list[Run] = []

    def add(
        self, operands: Operands, index: int, outcome: Outcome, source: np.ndarray | None, values: list[complex]
    ) -> None:
        """Take in the solve of a right-hand side, with its values at the receivers."""
        solve = {
            "frequency": operands.frequency,
            "rhs": index,
            **asdict(outcome),
            "expected_error": operands.expected_error,
        }
        if operands.frequency is not None and source is not None:
            solve["source"] = source.tolist()
            solve["receivers"] = [[value.real, value.imag] for value in values]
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
