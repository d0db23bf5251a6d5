"""The shifted solves of the contour route, on KSPs under ``-fci_shifted_``, and their weighted sum."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from ...analysis.operator import Operator
from ...engines.execution import Block
from ...engines.shifted import Doubled, Shifted, create_shell
from ...errors import FCIError
from ...hooks import child_ksp
from ...linalg.matrix import to_aij
from ...numerics.cycles import shared_rate
from ...options_table import given
from ...plugin.polynomial import NodeSystem, Polynomial, polynomial_of, reduction_of, sweep_of
from ...polynomials.fitted import Factorisation, FittedInverse
from ...polynomials.inverses import CycleInverse
from ...polynomials.tuning import REDUCTION, Recipe
from ...runtime import IS_REAL, KSP, PETSc, as_scalars, event
from ..route import Site
from .plan import Plan

_MOST_PRODUCTS = 1_000_000  # In one shifted solve.


def is_linear(ksp: KSP) -> bool:
    """Return whether a KSP is the same linear map on every solve."""
    stationary = ksp.getType() in ("richardson", "chebyshev") or polynomial_of(ksp) is not None
    return ksp.getType() in ("preonly", "none") or (stationary and ksp.getNormType() == PETSc.KSP.NormType.NONE)


def solve_with(ksp: KSP, values: np.ndarray) -> None:
    """Replace a right-hand side by a KSP's solution."""
    x, b = ksp.getOperators()[0].createVecs()
    try:
        b.setArray(as_scalars(values))
        ksp.solve(b, x)
        values[:] = x.array_r.view(complex)
    finally:
        x.destroy()
        b.destroy()


def _fixed_cycle(ksp: KSP) -> CycleInverse | None:
    """Return a KSP's Taylor or Richardson polynomial, if it applies it a fixed number of times."""
    sweep = sweep_of(ksp)
    return (
        sweep if isinstance(sweep, CycleInverse) and not isinstance(sweep, FittedInverse) and is_linear(ksp) else None
    )


@dataclass
class Node:
    """A KSP, the nodes that it solves for, its own first, and their factors in the sum."""

    ksp: KSP
    shifts: list[complex]
    factors: list[complex]

    def take_on(self, shift: complex, factor: complex) -> bool:
        """Add a node, if the polynomial solves for it at least as accurately as for its own."""
        sweep = _fixed_cycle(self.ksp)
        rate = shared_rate(sweep.cycle, shift - self.shifts[0]) if sweep else 1
        if rate >= 1 or rate ** self.ksp.getTolerances()[3] > reduction_of(self.ksp):
            return False
        self.shifts.append(shift)
        self.factors.append(factor)
        return True

    def solve(self, block: Block) -> None:
        """Replace each right-hand side by this KSP's terms of the sum."""
        sweep, sweeps = sweep_of(self.ksp), self.ksp.getTolerances()[3]
        if len(self.shifts) > 1 and isinstance(sweep, CycleInverse):
            sweep.apply_shared(block, sweeps, np.subtract(self.shifts, self.shifts[0]), np.array(self.factors))
            return
        if len(block) > 1 and sweep is not None and is_linear(self.ksp):
            sweep.apply(block, sweeps)
        else:
            for f in block:
                solve_with(self.ksp, f)
        for y in block if self.factors[0] != 1 else ():
            y *= self.factors[0]


class ShiftedSolves:
    """``w = sum(sigma / z (A - z)^-1 f)``, with a KSP for each node that needs one. ``stack`` frees them."""

    def __init__(
        self, site: Site, operator: Operator, plan: Plan, forward: "ShiftedSolves | None", stack: ExitStack
    ) -> None:
        self._site, self._stack, self._prefix = site, stack, site.settings.prefix + "fci_shifted_"
        self._doubled, contour = plan.contour.doubled, plan.contour
        factorisation = Factorisation.of(operator, 0, -0.5j, self._prefix) if plan.factorises else None
        recipe = Recipe(plan.kind, site.execution, definite=site.analysis.definite, factorisation=factorisation)
        self.nodes: list[Node] = []
        gaps = np.maximum(contour.nodes.imag - contour.box.im_max, contour.box.im_min - contour.nodes.imag)
        for j in np.argsort(gaps.round(12), kind="stable"):  # Hardest first: the others may ride on it.
            shift, factor = complex(contour.nodes[j]), complex(contour.factors[j])
            if not (site.settings["share"] and any(node.take_on(shift, factor) for node in self.nodes)):
                twin = sweep_of(forward.nodes[len(self.nodes)].ksp) if forward else None
                system = (Doubled if contour.doubled else Shifted)(operator, shift, contour.box.shifted(shift))
                task = NodeSystem(
                    system, replace(recipe, cycle=twin.cycle if isinstance(twin, FittedInverse) else None)
                )
                self.nodes.append(Node(self._create_ksp(task), [shift], [factor]))
        sweeps, first = [sweep_of(node.ksp) for node in self.nodes], self.nodes[0].ksp
        self.width = sweeps[0].engine.width if sweeps[0] and len(sweeps) == 1 and not contour.doubled else 1
        gains = (
            s.gain * node.ksp.getTolerances()[3] if s else 1e300 for s, node in zip(sweeps, self.nodes, strict=True)
        )
        widening = max(1, float(np.abs(contour.factors).sum()), contour.box.width * contour.doubled)
        self.gain = min(sum(gains) * widening, 1e300)
        culprit = "ksp_norm_type" if first.getType() == "python" else "ksp_type"
        self.nonlinear = "" if is_linear(first) else f"-{self._prefix}{culprit} {given(self._prefix, culprit)}"

    def _create_ksp(self, task: NodeSystem) -> KSP:
        system, prefix = task.system, self._prefix
        matrix, pc_type = system.operator.matrix, given(prefix, "pc_type")
        if pc_type not in (None, "none", "python", "shell") and not matrix.entries:
            raise FCIError(f"-{prefix}pc_type {pc_type} needs an assembled matrix, and this one can only multiply")
        if pc_type not in (None, "none", "python", "shell") and IS_REAL:
            raise FCIError(
                f"-{prefix}pc_type {pc_type} needs a complex PETSc: the shifted matrix is complex. Leave it out"
            )
        shell = create_shell(matrix, task, system.blocks)
        pmat = (
            to_aij(system.csr(), matrix.ranks.comm)
            if matrix.entries and pc_type not in (None, "none", "shell")
            else shell
        )
        ksp = child_ksp(matrix.ranks.comm, prefix, self._site.tab_level)
        for thing in (shell, pmat, ksp):
            self._stack.callback(thing.destroy)
        ksp.setOperators(shell, pmat)
        ksp.setType("python")
        ksp.setPythonContext(Polynomial())
        ksp.setTolerances(rtol=REDUCTION, max_it=1000)
        ksp.setFromOptions()
        blind = polynomial_of(ksp) is not None and (given(prefix, "ksp_norm_type") or "none").lower() == "none"
        if blind:
            ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.setUp()
        if blind and given(prefix, "ksp_max_it") is None:
            ksp.setTolerances(max_it=self._sweeps(ksp, system.shift))
        return ksp

    def _sweeps(self, ksp: KSP, shift: complex) -> int:
        if (sweep := _fixed_cycle(ksp)) is None:
            return 1
        sweeps = sweep.cycle.sweeps(reduction_of(ksp))
        if math.isinf(sweeps):
            raise FCIError(
                f"-{self._prefix}ksp_poly_delta {sweep.cycle.delta:g} diverges at the node {shift:.4g} "
                f"(nu = {sweep.cycle.rate:.3g}); leave it out to have it tuned for each node"
            )
        if sweeps * sweep.degree > _MOST_PRODUCTS:
            raise FCIError(
                f"the node {shift:.4g} is so close to the spectrum that a {sweep.kind} solve takes "
                f"{sweeps * sweep.degree:.3g} products: raise {self._site.settings.flag('separation')}"
            )
        return int(sweeps)

    def integrate(self, block: Block) -> None:
        """Replace each ``f`` by ``w``. The doubled form solves for ``(0, f)``, and its answer is the second half."""
        with event("FCIShifted"):
            if len(self.nodes) == 1 and not self._doubled:
                self.nodes[0].solve(block)
                return
            for f in block:
                source = np.concatenate([np.zeros(len(f) * self._doubled), f])
                f[:] = 0
                for node in self.nodes:
                    node.solve([y := source.copy()])
                    f += y[len(y) - len(f) :]
