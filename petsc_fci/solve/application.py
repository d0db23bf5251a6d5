"""One application of the route in use: scaling, the route, penalty rows, and the check for growth."""

import numpy as np

from ..linalg.execution import Block
from ..routes.route import Route, WorkBudget
from ..runtime import PETSc, event
from .choice import Verdict
from .preconditioner import RouteSelector

_GROWTH = 30  # Beyond what the bounds allow. An unstable polynomial exceeds this by orders of magnitude.


def apply_route(selector: RouteSelector, fs: Block, ys: Block, transposed: bool, budget: WorkBudget) -> bool:
    """Approximate ``A^-1 f`` for each finite ``f``. Return False if the route grew, which it must not."""
    route = selector.route(transposed)
    analysis = selector.facing(transposed)
    ranks = selector.matrix.ranks
    statistics = selector.statistics
    products = statistics.route_products
    with event("FCIApply"):
        for f, y in zip(fs, ys, strict=True):
            np.multiply(f, analysis.left, out=y)
        sizes = [ranks.largest(y) for y in ys]
        remark = route.apply(ys, budget)
        stable = all(ranks.largest(y) / route.gain <= _GROWTH * size for y, size in zip(ys, sizes, strict=True))
        for f, y in zip(fs, ys, strict=True):
            if analysis.right.shape != (1,) or analysis.right[0] != 1:
                y *= analysis.right
            solve_penalty_rows(selector, f, y, transposed)
        if stable and _must_confirm_bounds(selector, route):
            misfit = analysis.left * (fs[0] - selector.matrix.times(ys[0], analysis.flipped))
            stable = ranks.largest(misfit) <= _GROWTH * sizes[0]
            selector.bounds_confirmed = True
    selector.applied = True
    statistics.applications += 1
    statistics.other_work += round(route.other_work) * len(ys)
    words = [f"{selector.ranking(transposed).current.key} route", f"{statistics.route_products - products} products"]
    print_monitor(selector, f"FCI {statistics.applications}: {', '.join(filter(None, [*words, remark]))}")
    return stable


def _must_confirm_bounds(selector: RouteSelector, route: Route) -> bool:
    """Mild growth shows only in a residual, which the sum over several nodes need not reduce."""
    return route.bounded and not selector.bounds_confirmed and len(route.contour.nodes) == 1


def apply_stably(selector: RouteSelector, fs: Block, ys: Block, transposed: bool) -> bool:
    """Apply the route in use once, and replace it for as long as it grows. Return False if none is left."""
    while not apply_route(selector, fs, ys, transposed, WorkBudget()):
        if not (selector.widen_bounds(transposed) or selector.leave(transposed, Verdict.GREW)):
            return False
    return True


def solve_penalty_rows(selector: RouteSelector, f: np.ndarray, y: np.ndarray, transposed: bool) -> None:
    """Solve them exactly: their unknowns are far below a route's rounding error, but they count."""
    if selector.analysis.penalties is None:
        return
    rows, pivots = selector.analysis.penalties
    y[rows] = 0
    y[rows] = (f[rows] - selector.matrix.times(y, transposed)[rows]) / pivots


def print_monitor(selector: RouteSelector, text: str) -> None:
    """Print a line of ``-pc_fci_monitor``."""
    if selector.settings["monitor"]:
        indent = "  " * (selector.tab_level + 1)
        PETSc.Sys.Print(indent + text, comm=selector.matrix.ranks.comm)
