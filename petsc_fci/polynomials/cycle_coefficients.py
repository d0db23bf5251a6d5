"""Polynomials given by the steps ``tau`` of a Richardson cycle, ``y <- y + tau (f - B y)``.

``B`` is already shifted: the origin lies outside its rectangle. One sweep multiplies the residual by
``prod(1 - tau B)``, so the steps are the reciprocals of the residual polynomial's roots.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..spectrum.rectangle import Rectangle

MAX_TAYLOR_DEGREE = 16
_TUNED_DEGREES = range(1, 6)  # Those that are tried when none is given.
_TINY = 1e-300  # Keeps a logarithm or a quotient finite.
_STAGNATED = 1e-12  # A step below this share of the longest is one at which GMRES stagnated, and has no root.

# The search for delta starts on a geometric grid, in units of one over the largest modulus in the rectangle. Each
# further round divides the interval around the best value so far.
_LEAST_DELTA = 1e-6
_MOST_DELTA_A_DEGREE = 4
_FIRST_DELTAS = 160
_FURTHER_DELTAS = 17
_DELTA_ROUNDS = 3


@dataclass(frozen=True)
class Cycle:
    """One sweep's steps, and the factor ``nu`` by which it reduces the residual at least."""

    steps: np.ndarray
    rate: float
    delta: float | None = None
    centre: complex | None = None

    @property
    def degree(self) -> int:
        return len(self.steps)

    def sweeps(self, reduction: float) -> float:
        """Return the number of sweeps that guarantees a reduction: infinite if the cycle does not converge."""
        if not self.rate < 1:
            return math.inf
        return max(1, math.ceil(math.log(reduction) / math.log(max(self.rate, _TINY))))


def richardson(box: Rectangle) -> Cycle:
    """Return the best stationary step.

    For two vertices ``a``, ``b`` it is ``(|a|/a + |b|/b) / (|a| + |b|)``. The theorem takes the near edge, and holds
    while the origin is inside the circumcircle; farther away another pair binds, so all are tried.
    """
    corners = box.vertices
    candidates = np.array([(abs(a) / a + abs(b) / b) / (abs(a) + abs(b)) for a, b in combinations(corners, 2)])
    rates = np.abs(1 - candidates[:, None] * corners).max(axis=1)
    best = int(rates.argmin())
    return Cycle(candidates[best : best + 1], float(rates[best]))


def _exponential_series(degree: int) -> list[float]:
    """Return the Taylor coefficients of ``exp``, the highest first."""
    return [1 / math.factorial(k) for k in range(degree, -1, -1)]


def _taylor_rates(box: Rectangle, degree: int, deltas: np.ndarray) -> np.ndarray:
    """Return, for each delta, the largest modulus of the residual polynomial on the rectangle."""
    series = _exponential_series(degree)
    centre = (box.re_min + box.re_max) / 2
    on_boundary = np.polyval(series, -1j * deltas[:, None] * (box.boundary() - centre))
    at_origin = np.polyval(series, 1j * deltas * centre)
    return np.abs(on_boundary).max(axis=1) / np.abs(at_origin)


def _best_delta(box: Rectangle, degree: int) -> float:
    grid = np.geomspace(_LEAST_DELTA, _MOST_DELTA_A_DEGREE * degree, _FIRST_DELTAS)
    deltas = box.side * grid / np.abs(box.vertices).max()
    for _ in range(_DELTA_ROUNDS):
        best = int(_taylor_rates(box, degree, deltas).argmin())
        delta = float(deltas[best])
        before = deltas[max(best - 1, 0)]
        after = deltas[min(best + 1, len(deltas) - 1)]
        deltas = np.linspace(before, after, _FURTHER_DELTAS)
    return delta


def _taylor_of_degree(box: Rectangle, degree: int, delta: float | None) -> Cycle:
    if delta is None:
        delta = _best_delta(box, degree)
    centre = (box.re_min + box.re_max) / 2
    roots = centre + 1j * np.roots(_exponential_series(degree)) / delta
    rate = float(_taylor_rates(box, degree, np.array([delta]))[0])
    return Cycle(1 / leja_order(roots), rate, delta, centre)


def taylor(box: Rectangle, degree: int | None = None, delta: float | None = None) -> Cycle:
    """Return the cycle whose residual polynomial is the truncated series of ``exp(-i delta (B - z0))``, scaled.

    ``z0`` is the middle of the real range. A missing ``delta`` minimises the rate, and a missing degree the rate for
    each product. ``delta`` is positive for a rectangle below the origin and negative for one above.
    """
    if box.im_min <= 0 <= box.im_max:  # Beside the origin: a quarter turn puts it below.
        rotation = -1j if box.re_min > 0 else 1j
        cycle = taylor(box.scaled(rotation), degree, delta)
        return Cycle(cycle.steps * rotation, cycle.rate, cycle.delta, (cycle.centre or 0) / rotation)
    degrees = [degree] if degree else _TUNED_DEGREES
    cycles = [_taylor_of_degree(box, q, delta) for q in degrees]
    return min(cycles, key=lambda cycle: cycle.rate ** (1 / cycle.degree))


def harmonic_ritz(hessenberg: np.ndarray) -> Cycle:
    """Return the cycle of GMRES's residual polynomial, given the ``(m + 1) x m`` matrix of ``m`` Arnoldi steps."""
    square = hessenberg[:-1]
    steps = np.linalg.eigvals(np.linalg.solve(hessenberg.conj().T @ hessenberg, square.conj().T))
    steps = steps[np.abs(steps) > _STAGNATED * np.abs(steps).max()]
    return Cycle(1 / leja_order(1 / steps), arnoldi_reduction(hessenberg))


def arnoldi_reduction(hessenberg: np.ndarray) -> float:
    """Return the factor by which GMRES reduces the start vector of an Arnoldi run."""
    q, _ = np.linalg.qr(hessenberg, mode="complete")
    return float(abs(q[0, -1]))


def leja_order(roots: np.ndarray) -> np.ndarray:
    """Order roots so that each is far from those before it, which keeps the partial products small."""
    rest = list(roots)
    ordered = [rest.pop(int(np.argmax(np.abs(rest))))]
    while rest:
        distance = np.log(np.abs(np.subtract.outer(rest, ordered)) + _TINY).sum(axis=1)
        ordered.append(rest.pop(int(distance.argmax())))
    return np.array(ordered)


def shared_rate(cycle: Cycle, offset: complex) -> float:
    """Return the rate for ``B - offset`` when it reuses the residuals of a cycle on ``B``."""
    at_offset = float(np.abs(np.prod(1 - cycle.steps * offset)))
    return cycle.rate / max(at_offset, _TINY)


def source_weights(steps: np.ndarray, offsets: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return ``c`` such that ``sum(c[k] r[k])`` is the weighted sum of the solutions for every ``B - offset``.

    ``r[k]`` is the residual of the cycle on ``B`` before step ``k``. The residuals of the shifted systems are
    multiples of it, so all of them cost the products of one. Horner's rule evaluates the sum backwards:
    ``y <- (1 - steps[k] B) y + c[k] f``.
    """
    multiples = np.cumprod(1 / (1 - steps[:, None] * offsets), axis=0)
    return steps * (factors * multiples).sum(axis=1)
