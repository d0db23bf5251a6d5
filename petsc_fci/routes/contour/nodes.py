"""The shifted solves of the contour route, on KSPs under ``-fci_shifted_``, and their weighted sum."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import FCIError
from ...hooks import child_ksp
from ...linalg.creation import to_aij
from ...linalg.execution import UNBOUNDED_GROWTH, Block
from ...linalg.matrix import create_shell
from ...options_database import given
from ...polynomials.cycle_coefficients import shared_rate
from ...polynomials.fitted import Factorisation, FittedInverse
from ...polynomials.inverses import CycleInverse, PolynomialInverse
from ...polynomials.shifted import Doubled, Shifted
from ...polynomials.tuning import REDUCTION, NodeSystem, reduction_of
from ...runtime import IS_REAL, KSP, Mat, PETSc, as_scalars, event
from ...spectrum.operator import Operator
from ...spectrum.rectangle import Contour
from ..polynomial import recipe_for
from ..route import RouteContext
from .plan import Plan

_POLYNOMIAL = "petsc_fci.Polynomial"
_MOST_PRODUCTS = 1_000_000  # In one shifted solve. Beyond this a user would take it for a hang.
_MOST_ITERATIONS = 1000  # Of a shifted solve that watches its residual.
_ILU_DIAGONAL_SHIFT = -0.5j  # In mass terms: the usual shifted Laplacian.
_TIE_DIGITS = 12  # Nodes that mirror each other are equally hard, whatever rounding says.


def _is_polynomial(ksp: KSP) -> bool:
    return ksp.getType() == "python" and ksp.getPythonType() == _POLYNOMIAL


def is_linear(ksp: KSP) -> bool:
    """Return whether a KSP is the same linear map on every solve."""
    if ksp.getType() in ("preonly", "none"):
        return True
    stationary = ksp.getType() in ("richardson", "chebyshev") or _is_polynomial(ksp)
    return stationary and ksp.getNormType() == PETSc.KSP.NormType.NONE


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


@dataclass
class Node:
    """A KSP, its polynomial if it has one, the nodes that it solves for, its own first, and their factors."""

    ksp: KSP
    inverse: PolynomialInverse | None
    shifts: list[complex]
    factors: list[complex]

    @property
    def fixed_cycle(self) -> CycleInverse | None:
        """The Taylor or Richardson polynomial of the KSP, if that applies it a fixed number of times."""
        return self.inverse if isinstance(self.inverse, CycleInverse) and is_linear(self.ksp) else None

    @property
    def growth_bound(self) -> float:
        return self.inverse.growth_bound * self.ksp.max_it if self.inverse else UNBOUNDED_GROWTH

    def parameters(self) -> dict[str, Any]:
        """Return those of its polynomial, or else the type of its KSP. ``sweeps`` is None unless it is fixed."""
        other = {"type": self.ksp.getType(), "q": None, "delta": None, "nu": None}
        is_fixed = self.inverse is not None and is_linear(self.ksp)
        return (self.inverse.parameters() if self.inverse else other) | {
            "sweeps": self.ksp.max_it if is_fixed else None
        }

    def take_on(self, shift: complex, factor: complex) -> bool:
        """Add a node, if the polynomial solves for it at least as accurately as for its own."""
        if self.fixed_cycle is None:
            return False
        rate = shared_rate(self.fixed_cycle.cycle, shift - self.shifts[0])
        if rate >= 1 or rate**self.ksp.max_it > reduction_of(self.ksp):
            return False
        self.shifts.append(shift)
        self.factors.append(factor)
        return True

    def solve(self, block: Block) -> None:
        """Replace each right-hand side by this KSP's terms of the sum."""
        sweeps = self.ksp.max_it
        if len(self.shifts) > 1 and self.fixed_cycle is not None:
            offsets = np.subtract(self.shifts, self.shifts[0])
            self.fixed_cycle.apply_shared(block, sweeps, offsets, np.array(self.factors))
            return
        if len(block) > 1 and self.inverse is not None and is_linear(self.ksp):
            self.inverse.apply(block, sweeps)
        else:
            for f in block:
                solve_with(self.ksp, f)
        if self.factors[0] != 1:
            for y in block:
                y *= self.factors[0]


def _hardest_first(contour: Contour) -> np.ndarray:
    """Order the nodes by their distance from the spectrum, since the easier ones may ride on a harder one."""
    gaps = np.maximum(contour.nodes.imag - contour.box.im_max, contour.box.im_min - contour.nodes.imag)
    return np.argsort(gaps.round(_TIE_DIGITS), kind="stable")


class ShiftedSolves:
    """``w = sum(sigma / z (A - z)^-1 f)``, with a KSP for each node that needs one. ``stack`` frees them."""

    def __init__(
        self, context: RouteContext, operator: Operator, plan: Plan, forward: "ShiftedSolves | None", stack: ExitStack
    ) -> None:
        self._context = context
        self._stack = stack
        self._prefix = context.settings.prefix + "fci_shifted_"
        self._contour = contour = plan.contour
        factorisation = Factorisation.of(operator, 0, _ILU_DIAGONAL_SHIFT, self._prefix) if plan.factorises else None
        recipe = replace(recipe_for(context, plan.kind), factorisation=factorisation)
        form = Doubled if contour.doubled else Shifted
        self.nodes: list[Node] = []
        for j in _hardest_first(contour):
            shift = complex(contour.nodes[j])
            factor = complex(contour.factors[j])
            if context.settings["share"] and any(node.take_on(shift, factor) for node in self.nodes):
                continue
            twin = forward.nodes[len(self.nodes)].inverse if forward else None
            cycle = twin.cycle if isinstance(twin, FittedInverse) else None
            system = NodeSystem(form(operator, shift, contour.box.shifted(shift)), replace(recipe, cycle=cycle))
            self.nodes.append(self._create_node(system, factor))

    @property
    def width(self) -> int:
        """How many right-hand sides share a pass over the matrix."""
        inverse = self.nodes[0].inverse
        if inverse is None or len(self.nodes) > 1 or self._contour.doubled:
            return 1
        return inverse.engine.width

    @property
    def growth_bound(self) -> float:
        """Well above what the sum can magnify a vector by."""
        widening = max(1, float(np.abs(self._contour.factors).sum()))
        if self._contour.doubled:
            widening = max(widening, self._contour.box.width)
        return min(widening * sum(node.growth_bound for node in self.nodes), UNBOUNDED_GROWTH)

    @property
    def nonlinear(self) -> str:
        """The option that makes the solves nonlinear, if any."""
        ksp = self.nodes[0].ksp
        if is_linear(ksp):
            return ""
        culprit = "ksp_norm_type" if ksp.getType() == "python" else "ksp_type"
        return f"-{self._prefix}{culprit} {given(self._prefix, culprit)}"

    def _owned(self, thing: Mat | KSP) -> Mat | KSP:
        self._stack.callback(thing.destroy)
        return thing

    def _operators(self, context: NodeSystem) -> tuple[Mat, Mat]:
        """Return a node's shell, and what its PC is built from."""
        system = context.system
        matrix = system.operator.matrix
        pc_type = given(self._prefix, "pc_type")
        if pc_type not in (None, "none", "python", "shell"):
            option = f"-{self._prefix}pc_type {pc_type}"
            if not matrix.entries:
                raise FCIError(f"{option} needs an assembled matrix, and this one can only multiply")
            if IS_REAL:
                raise FCIError(f"{option} needs a complex PETSc: the shifted matrix is complex. Leave it out")
        shell = self._owned(create_shell(matrix, context, system.blocks))
        if matrix.entries and pc_type not in (None, "none", "shell"):
            return shell, self._owned(to_aij(system.csr(), matrix.ranks.comm))
        return shell, shell

    def _create_node(self, context: NodeSystem, factor: complex) -> Node:
        operators = self._operators(context)
        ksp = self._owned(
            child_ksp(context.system.operator.ranks.comm, self._prefix, self._context.problem.supplies.tab_level)
        )
        ksp.setOperators(*operators)
        ksp.setType("python")
        ksp.setPythonType(_POLYNOMIAL)
        ksp.setTolerances(rtol=REDUCTION, max_it=_MOST_ITERATIONS)
        ksp.setFromOptions()
        norm_type = given(self._prefix, "ksp_norm_type") or "none"
        blind = _is_polynomial(ksp) and norm_type.lower() == "none"
        if blind:
            ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.setUp()
        node = Node(ksp, context.inverse, [context.system.shift], [factor])
        if blind and given(self._prefix, "ksp_max_it") is None:
            ksp.setTolerances(max_it=self._sweeps(node))
        return node

    def _sweeps(self, node: Node) -> int:
        """Return how many sweeps guarantee a node's reduction."""
        inverse = node.fixed_cycle
        if inverse is None:
            return 1
        shift = node.shifts[0]
        sweeps = inverse.cycle.sweeps(reduction_of(node.ksp))
        if math.isinf(sweeps):
            raise FCIError(
                f"-{self._prefix}ksp_poly_delta {inverse.cycle.delta:g} diverges at the node {shift:.4g} "
                f"(nu = {inverse.cycle.rate:.3g}); leave it out to have it tuned for each node"
            )
        if sweeps * inverse.degree > _MOST_PRODUCTS:
            raise FCIError(
                f"the node {shift:.4g} is so close to the spectrum that a {inverse.kind} solve takes "
                f"{sweeps * inverse.degree:.3g} products: raise {self._context.settings.flag('separation')}"
            )
        return int(sweeps)

    def integrate(self, block: Block) -> None:
        """Replace each ``f`` by ``w``. The doubled form solves for ``(0, f)``, and its answer is the second half."""
        doubled = self._contour.doubled
        with event("FCIShifted"):
            if len(self.nodes) == 1 and not doubled:
                self.nodes[0].solve(block)
                return
            for f in block:
                source = np.concatenate([np.zeros(len(f)), f]) if doubled else f.copy()
                f[:] = 0
                for node in self.nodes:
                    y = source.copy()
                    node.solve([y])
                    f += y[len(y) - len(f) :]
