"""The shifted solves and their weighted sum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import FCIError
from ..numerics.cycles import shared_rate
from ..operators.scaled import Operator
from ..operators.shifted import Doubled, Shifted, add_to_diagonal
from ..options_table import Settings, given, names_under
from ..polynomials.execution import Execution
from ..polynomials.sweeps import CycleSweep
from ..runtime import KSP, PETSc, Vec, event
from .hooks import child_ksp
from .plan import REDUCTION, Plan
from .polynomial import Polynomial
from .tuning import Brief

_MOST_PRODUCTS = 1_000_000  # In one shifted solve.


def is_linear(ksp: KSP) -> bool:
    """Return whether a KSP is the same linear map on every solve."""
    stationary = ksp.getType() in ("richardson", "chebyshev") or _is_polynomial(ksp)
    return ksp.getType() in ("preonly", "none") or (stationary and ksp.getNormType() == PETSc.KSP.NormType.NONE)


def _is_polynomial(ksp: KSP) -> bool:
    return ksp.getType() == "python" and isinstance(ksp.getPythonContext(), Polynomial)


@dataclass
class Node:
    """A KSP, and the factor of its solution in the sum. ``shifts`` are the nodes that it solves for, its own first."""

    ksp: KSP
    brief: Brief
    factor: complex
    shifts: list[complex]

    @property
    def is_fixed(self) -> bool:
        """Whether it is nothing but a polynomial, applied a fixed number of times."""
        return _is_polynomial(self.ksp) and is_linear(self.ksp)


class ShiftedSolves:
    """``w = sum(sigma / z (A - z)^-1 f)``, with a KSP for each node that needs one."""

    def __init__(
        self, operator: Operator, plan: Plan, settings: Settings, tab_level: int, definite: bool,
        twin: "ShiftedSolves | None" = None,
    ) -> None:  # fmt: skip
        self._operator, self._plan, self._prefix = operator, plan, settings.prefix + "fci_shifted_"
        self._settings = settings
        compiled_ilu = plan.fill == 0 and settings["kernel"] != "petsc" and not names_under(self._prefix + "pc_")
        self.nodes: list[Node] = []
        gaps = np.maximum(plan.nodes.imag - plan.box.im_max, plan.box.im_min - plan.nodes.imag)
        for j in np.argsort(gaps.round(12), kind="stable"):  # Hardest first: the others may ride on it.
            shift, factor = complex(plan.nodes[j]), complex(plan.factors[j])
            if not (settings["share"] and any(self._share(node, shift, factor) for node in self.nodes)):
                brief = Brief(
                    plan.kind, effort=plan.effort, definite=definite, lift=plan.lift if compiled_ilu else None
                )
                if twin is not None and isinstance(sweep := twin.nodes[len(self.nodes)].brief.sweep, CycleSweep):
                    brief.cycle = sweep.cycle
                self.nodes.append(Node(self._create_ksp(shift, brief, tab_level), brief, factor, [shift]))
        shell = self.nodes[0].ksp.getOperators()[0]
        needed = plan.doubled or len(self.nodes) > 1
        self._solution = operator.own(shell.createVecRight()) if needed else None
        self._source = operator.own(shell.createVecRight()) if plan.doubled else None

    def _create_ksp(self, shift: complex, brief: Brief, tab_level: int) -> KSP:
        operator, plan, prefix = self._operator, self._plan, self._prefix
        system = (Doubled if plan.doubled else Shifted)(operator, shift, plan.box.shifted(shift))
        system.brief = brief
        shell = operator.own(system.create_mat())
        ksp = operator.own(child_ksp(operator.team.comm, prefix, tab_level))
        pc_type = given(prefix, "pc_type")
        factorise = plan.fill is not None and brief.lift is None
        needs_entries = factorise or pc_type not in (None, "none", "python", "shell")
        if needs_entries and operator.entries is None:
            raise FCIError(f"-{prefix}pc_type {pc_type} needs an assembled matrix, and this one can only multiply")
        assemble = operator.entries is not None and (needs_entries or pc_type == "python")
        pmat = operator.own(system.assembled()) if assemble else shell
        if assemble and plan.lift:
            add_to_diagonal(pmat, plan.lift)
        ksp.setOperators(shell, pmat)
        ksp.setType("python")
        ksp.setPythonContext(Polynomial())
        ksp.setTolerances(rtol=REDUCTION, max_it=1000)
        if factorise:
            _use_ilu(ksp, plan.fill or 0)
        ksp.setFromOptions()
        brief.reduction = min(max(ksp.getTolerances()[0], 1e-16), 0.99)
        blind = _is_polynomial(ksp) and (given(prefix, "ksp_norm_type") or "none").lower() == "none"
        if blind:
            ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.setUp()
        if blind and given(prefix, "ksp_max_it") is None:
            ksp.setTolerances(max_it=self._sweeps(brief, shift))
        return ksp

    def _sweeps(self, brief: Brief, shift: complex) -> int:
        sweep = brief.sweep
        if not isinstance(sweep, CycleSweep) or sweep.kind == "arnoldi":
            return 1
        sweeps = sweep.cycle.sweeps(brief.reduction)
        if math.isinf(sweeps):
            raise FCIError(
                f"-{self._prefix}ksp_poly_delta {sweep.cycle.delta:g} diverges at the node {shift:.4g} "
                f"(nu = {sweep.cycle.rate:.3g}); leave it out to have it tuned for each node"
            )
        if sweeps * sweep.degree > _MOST_PRODUCTS:
            raise FCIError(
                f"the node {shift:.4g} is so close to the spectrum that a {sweep.kind} solve takes "
                f"{sweeps * sweep.degree:.3g} products: raise {self._settings.flag('separation')}"
            )
        return int(sweeps)

    @staticmethod
    def _share(node: Node, shift: complex, factor: complex) -> bool:
        """Add a shift to a node's polynomial, if that solves for it at least as accurately as for its own."""
        sweep, offset = node.brief.sweep, shift - node.shifts[0]
        if not (node.is_fixed and isinstance(sweep, CycleSweep) and sweep.kind != "arnoldi" and node.factor):
            return False
        rate = shared_rate(sweep.cycle, offset)
        if rate >= 1 or rate ** node.ksp.getTolerances()[3] > node.brief.reduction:
            return False
        sweep.offsets, sweep.factors = np.append(sweep.offsets, offset), np.append(sweep.factors, factor / node.factor)
        node.shifts.append(shift)
        return True

    def prepare(self, execution: Execution, portion: float) -> None:
        for node in self.nodes:
            node.brief.execution = execution
            if node.brief.sweep is not None:
                node.brief.sweep.engine(execution)
                node.brief.sweep.portion = portion

    def apply(self, fs: Sequence[Vec], ws: Sequence[Vec]) -> None:
        with event("FCIShifted"):
            first = self.nodes[0]
            if len(fs) > 1 and self._solution is None and first.is_fixed:
                assert first.brief.sweep is not None and first.brief.execution is not None
                first.brief.sweep.apply(fs, ws, first.brief.execution, first.ksp.getTolerances()[3])
            else:
                for f, w in zip(fs, ws, strict=True):
                    self._apply_one(f, w)
            if self._solution is None and first.factor != 1:
                for w in ws:
                    w.scale(first.factor)

    def _apply_one(self, f: Vec, w: Vec) -> None:
        if self._solution is None:
            self.nodes[0].ksp.solve(f, w)
            return
        count = self._operator.local_size
        if self._source is not None:  # The doubled form solves for (0, f), and the answer is its second block.
            self._source.array_w[:] = np.concatenate([np.zeros(count), f.array_r])
        w.set(0)
        for node in self.nodes:
            node.ksp.solve(f if self._source is None else self._source, self._solution)
            total = w.array
            total += node.factor * self._solution.array_r[self._solution.getLocalSize() - count :]


def _use_ilu(ksp: KSP, fill: int) -> None:
    """Precondition with ILU of each rank's block. Options under the KSP's prefix can still change it."""
    pc = ksp.getPC()
    if ksp.getComm().getSize() > 1:
        pc.setType("asm")
        pc.setASMOverlap(fill)
        pc.setUp()
        pc = pc.getASMSubKSP()[0].getPC()
    pc.setType("ilu")
    pc.setFactorLevels(fill)
    pc.setFactorShift(shift_type=PETSc.Mat.FactorShiftType.NONZERO)
    pc.setFromOptions()
