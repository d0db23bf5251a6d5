"""What routes cost in work and in memory. The choice of route and the driver's forecasts both go by this.

*Work* is counted in products of the sliced complex kernel, and never by the clock, so that all ranks agree and a run
can be repeated. A *time* is in units of one entry of such a product, which is about half a nanosecond.

The times stand in ``costs.json``, all of which ``benchmarks/regret.py --fit`` writes from measured runs.
"""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from ..linalg.matrix import Matrix

TABLE: dict[str, dict[str, float]] = json.loads(Path(__file__).with_name("costs.json").read_text())

ANALYSIS_WORK = 60  # Looking at a matrix takes a few passes over its entries.
USUAL_DIGITS = 6  # The accuracy for which predictions are compared, until a solve asks for its own.

_LEAST_REDUCTION = 0.5  # A solve that asks for less still takes an application.
_ROW_TIME = 3  # Of a sliced product, beside that of the row's entries.
_CALL_TIME = 30_000
_TUNING_TIME = 1e7  # What Python takes to set up a polynomial or a recurrence, however small the matrix.

VECTOR_BYTES = 16  # For each row of a complex vector.
SOLVE_VECTORS = 7  # Beside the basis of a solve: the right-hand side, the solution and the work space.
FEWEST_DIRECTIONS = 3  # Of a basis. In single precision each takes the room of one vector.


class _Model(NamedTuple):
    """The memory of a route, and the row of the table that it is timed as if the fit has no runs of its own for it."""

    bytes_per_row: float
    bytes_per_entry: float
    timed_as: str = ""


_MODELS = {
    "stencil wave": _Model(70, 0),
    "stencil wave, elements": _Model(70, 0),
    "filtered wave": _Model(150, 25),
    "wide star wave": _Model(150, 0, timed_as="filtered wave"),
    "viscous wave": _Model(250, 16),
    "two grids": _Model(110, 0),
    "FDTD": _Model(110, 0),
    "elastic wave": _Model(260, 14),
    "sparse wave": _Model(80, 10),
    "sparse wave, high order": _Model(80, 10),
    "sparse wave, edges": _Model(80, 10),
    "Born series": _Model(32, 0, timed_as="stencil wave"),
    "contour": _Model(500, 60, timed_as="ILU polynomial"),
    "cycle": _Model(400, 60),
    "cycle, nodal": _Model(1200, 60),
    "cycle, linear": _Model(1500, 60),
    "cycle, edges": _Model(1200, 60),
    "gradients": _Model(400, 90),
    "Krylov": _Model(250, 40),
    "Kaczmarz": _Model(150, 12, timed_as="Krylov"),
    "ILU polynomial": _Model(450, 50),
}


@dataclass(frozen=True)
class Prediction:
    """What a route should cost, by the row of the table that is named ``model``. ``memory`` is in bytes on all ranks.

    Attributes
    ----------
    step
        The true work of what the route counts as one unit.
    once
        The part of the set-up that is not done again for the same pattern.
    digits_at_once
        What one application gains, if it cannot be cut short.
    batch_share
        The share of its work that each right-hand side takes in a batch.
    """

    setup: float
    work_per_digit: float
    memory: float
    model: str = ""
    step: float = 1.0
    once: float = 0.0
    digits_at_once: float = 0.0
    batch_share: float = 1.0

    def in_sweep(self, setups: int) -> "Prediction":
        """Share the work for a pattern among its set-ups so far, since it may have as many again."""
        return replace(self, setup=self.setup - self.once * (1 - 1 / setups), once=self.once / setups)

    def work(self, digits: float, solves: float = 1, in_batches: bool = False) -> float:
        """Return the work of a solve to some ``digits``, with its share of a set-up that serves some ``solves``."""
        if self.digits_at_once:
            digits = self.digits_at_once * math.ceil(digits / self.digits_at_once)
        return self.setup / solves + digits * self.work_per_digit * (self.batch_share if in_batches else 1)


def product_time(matrix: Matrix) -> float:
    """Return the time of a sliced product over all ranks, in that of one of its entries."""
    return matrix.total_nonzeros + _ROW_TIME * matrix.size + _CALL_TIME * matrix.ranks.size


def digits_of(reduction: float) -> float:
    """Return the digits that a reduction of the residual takes, as far as double precision has any."""
    return -math.log10(min(max(reduction, math.ulp(1)), _LEAST_REDUCTION))


def row_bytes(model: str, entries_per_row: float) -> float:
    return _MODELS[model].bytes_per_row + _MODELS[model].bytes_per_entry * entries_per_row


def predict(model: str, matrix: Matrix, difficulty: float) -> Prediction:
    """Return the prediction of a row of the table, whose work for a digit is proportional to the ``difficulty``.

    For a route with no coarse level, that is the length of the domain.
    """
    row = _MODELS[model].timed_as or model
    constants = TABLE[row]
    entries = matrix.total_nonzeros if matrix.entries else 0
    setup = constants["setup"] + _TUNING_TIME / product_time(matrix)
    memory = matrix.size * row_bytes(model, entries / matrix.size)
    return Prediction(setup, constants["work_per_digit"] * difficulty, memory, row, constants["step"])
