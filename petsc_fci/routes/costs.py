"""What routes cost in work and in memory. The choice of route and the driver's forecasts both go by this.

*Work* is counted in products of the sliced complex kernel, and never by the clock, so that all ranks agree and a run
can be repeated. A *time* is in units of one entry of such a product, which is about half a nanosecond.
"""

from dataclasses import dataclass, replace

from ..linalg.matrix import Matrix

USUAL_DIGITS = 6  # The accuracy for which predictions are compared.

_ROW_TIME = 3  # Of a sliced product, beside that of the row's entries.
_CALL_TIME = 30_000
_TUNING_TIME = 2e7  # What Python takes to set up a polynomial or a recurrence, however small the matrix.

VECTOR_BYTES = 16  # For each row of a complex vector.
SOLVE_VECTORS = 7  # Beside the basis of a solve: the right-hand side, the solution and the work space.
FEWEST_DIRECTIONS = 3  # Of a basis. In single precision each takes the room of one vector.


@dataclass(frozen=True)
class Prediction:
    """What a route should cost.

    ``memory`` is in bytes, over all ranks. A ``firm`` prediction hardly depends on how long the waves ring. The part
    ``once`` of the set-up is not done again for the same pattern.
    """

    setup: float
    work_per_digit: float
    memory: float
    firm: bool = False
    once: float = 0.0

    def in_sweep(self, setups: int) -> "Prediction":
        """Share the work for a pattern among its set-ups so far, since it may have as many again."""
        return replace(self, setup=self.setup - self.once * (1 - 1 / setups), once=self.once / setups)

    def work(self, digits: float) -> float:
        """Return the work of a solve to so many digits, set-up included."""
        return self.setup + digits * self.work_per_digit


def product_time(matrix: Matrix) -> float:
    """Return the time of a sliced product over all ranks, in that of one of its entries."""
    return matrix.total_nonzeros + _ROW_TIME * matrix.size + _CALL_TIME * matrix.ranks.size


@dataclass(frozen=True)
class CostModel:
    """A `Prediction` for any size. A method with no coarse level takes steps in proportion to the domain's extent."""

    setup: float
    work_per_digit_and_extent: float
    bytes_per_row: float
    bytes_per_entry: float = 0

    def row_bytes(self, entries_per_row: float) -> float:
        return self.bytes_per_row + self.bytes_per_entry * entries_per_row

    def predict(self, matrix: Matrix, extent: float, slowness: float = 1) -> Prediction:
        """``slowness`` is how many times the usual steps this matrix should take."""
        entries = matrix.total_nonzeros if matrix.entries else 0
        return Prediction(
            setup=self.setup + _TUNING_TIME / product_time(matrix),
            work_per_digit=slowness * self.work_per_digit_and_extent * extent,
            memory=matrix.size * self.row_bytes(entries / matrix.size),
        )


# A digit takes 1.5 to 4 time steps for each unknown along the domain. On a grid a step costs a fraction of a product.
STENCIL_WAVE = CostModel(setup=15, work_per_digit_and_extent=0.27, bytes_per_row=70)
SPARSE_WAVE = CostModel(setup=40, work_per_digit_and_extent=2, bytes_per_row=80, bytes_per_entry=10)
FILTERED_WAVE = CostModel(setup=40, work_per_digit_and_extent=0.4, bytes_per_row=150, bytes_per_entry=25)
WIDE_STAR_WAVE = replace(FILTERED_WAVE, bytes_per_entry=0)
# A viscosity takes three times less than this on a coarse grid, but on a fine one is no better than a Krylov method.
VISCOUS_WAVE = CostModel(setup=60, work_per_digit_and_extent=5.7, bytes_per_row=250, bytes_per_entry=16)
BORN_SERIES = CostModel(setup=2, work_per_digit_and_extent=0.5, bytes_per_row=32)  # Four fields in single precision.
