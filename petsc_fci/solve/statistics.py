"""What a preconditioner has cost."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import NamedTuple

from ..linalg.matrix import ProductCounter
from ..routes.route import Effort
from ..runtime import event


class Sample(NamedTuple):
    """The state of a solve after an application."""

    relative_residual: float
    clock: float
    products: int


@dataclass
class Statistics:
    """Totals over the life of a preconditioner.

    ``counter`` has the products with its own matrix, and ``residual_counter`` those with the KSP's operator.
    ``other_work`` is what the applications have done besides, in products. ``history`` and the estimate of the
    relative ``error`` are those of the latest solve.
    Earlier solutions have gained ``fitted_digits`` in all, and have been enough for the ``fitted_solves``. Beside
    the ``setups``, the ``kept_setups`` count the matrices that were served by the factors of an earlier one.
    """

    counter: ProductCounter = field(default_factory=ProductCounter)
    residual_counter: ProductCounter = field(default_factory=ProductCounter)
    effort: Effort = field(default_factory=Effort)
    other_work: int = 0
    setups: int = 0
    setup_products: int = 0
    setup_seconds: float = 0.0
    applications: int = 0
    fitted_solves: int = 0
    fitted_digits: float = 0.0
    kept_setups: int = 0
    history: list[Sample] = field(default_factory=list)
    error: float | None = None
    route: str | None = None  # The key of the one that was last applied.

    @property
    def route_products(self) -> int:
        """The products of the routes' applications."""
        return self.counter.products - self.setup_products

    @property
    def steps(self) -> int:
        """What measures the progress of a solve: the routes' products, or what stands for them."""
        return self.route_products + self.other_work

    def record_setups(self, new: int = 0, kept: int = 0) -> None:
        self.setups += new
        self.kept_setups += kept

    def record_application(self, route: str, other_work: int) -> None:
        self.route = route
        self.applications += 1
        self.other_work += other_work

    def record_fit(self, digits: float, sufficing: int) -> None:
        self.fitted_digits += digits
        self.fitted_solves += sufficing

    def start_solve(self) -> None:
        self.history = []
        self.error = None

    def record_error(self, error: float | None) -> None:
        self.error = error

    def sample(self, relative_residual: float) -> Sample:
        return Sample(relative_residual, perf_counter(), self.counter.products + self.residual_counter.products)

    def hand_over(self) -> "Statistics":
        """Return the counts and start them again, as a group of ranks does for the host."""
        counts = deepcopy(replace(self, history=[]))
        self._add(counts, -1)
        self.applications = 0
        self.setup_seconds = 0.0
        return counts

    def take_over(self, of_groups: Sequence["Statistics"]) -> None:
        """Add the work of groups that have run side by side. Their applications count as those of one batch."""
        for each in of_groups:
            self._add(each, 1)
        self.applications += max(each.applications for each in of_groups)
        self.setup_seconds += max(each.setup_seconds for each in of_groups)
        self.route = of_groups[0].route or self.route

    def _add(self, other: "Statistics", sign: int) -> None:
        self.counter.add(sign * other.counter.products)
        self.residual_counter.add(sign * other.residual_counter.products)
        effort = other.effort
        counts = effort.factorisations, effort.factor_solves, effort.coarse_solves, effort.smoothings
        self.effort.add(*(sign * count for count in counts))
        self.effort.coarse_counter.add(sign * effort.coarse_counter.products)
        self.other_work += sign * other.other_work
        self.setup_products += sign * other.setup_products
        self.record_fit(sign * other.fitted_digits, sign * other.fitted_solves)

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Count the time and the products of some work as set-up."""
        start = perf_counter()
        products = self.counter.products
        try:
            with event("FCISetUp"):
                yield
        finally:
            self.setup_seconds += perf_counter() - start
            self.setup_products += self.counter.products - products
