"""Run a KSP as the options describe it, and measure it."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

from ..options_table import given, names_under
from ..plugin.fci import FCI
from ..plugin.polynomial import Polynomial
from ..runtime import KSP, Mat, PETSc, Vec
from .jobs import Operands
from .problems.helmholtz import Problem

_PROGRESS_SECONDS = 1.0


class _Counted:
    """The matrix as the KSP sees it, so that the products of any solver are counted alike."""

    def __init__(self, mat: Mat) -> None:
        self._mat, self.products = mat, 0

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        self.products += 1
        self._mat.mult(x, y)

    def multTranspose(self, _: Mat, x: Vec, y: Vec) -> None:
        self.products += 1
        self._mat.multTranspose(x, y)

    def getDiagonal(self, _: Mat, diagonal: Vec) -> None:
        self._mat.getDiagonal(diagonal)


@dataclass
class Outcome:
    """One solve. A set-up counts towards the first solve that uses it."""

    unknowns: int
    converged: bool
    reason: str
    iterations: int
    relative_residual: float
    operator_products: int
    setup_products: int
    setup_seconds: float
    solve_seconds: float
    history: list[float]
    history_seconds: list[float]
    history_products: list[int]


def reason_name(reason: int) -> str:
    names = [name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason]
    return names[-1] if names else str(reason)


def relative_residual(mat: Mat, b: Vec, x: Vec) -> float:
    residual = b.duplicate()
    mat.mult(x, residual)
    residual.aypx(-1, b)
    norm = residual.norm()
    residual.destroy()
    return norm / (b.norm() or 1)


class Solver:
    """FGMRES and FCI, or FCI's own solve where memory is tight, unless the options say otherwise."""

    def __init__(self, operands: Operands) -> None:
        self._mat = mat = operands.mat
        self._span = operands.span
        self._counted, self._shown = _Counted(mat), perf_counter()
        self._history: list[float] = []
        self._times: list[float] = []
        self._products: list[int] = []
        self.ksp = ksp = PETSc.KSP().create(mat.getComm())
        pc, polynomial, (restart, tight, _) = ksp.getPC(), given("", "ksp_type") == "python", operands.budget
        default = given("", "pc_type") is None and not polynomial
        self._lean, self._owned = tight and default and given("", "ksp_type") is None, []
        if not (polynomial or self._lean):
            self._owned.append(PETSc.Mat().createPython(mat.getSizes(), self._counted, comm=mat.getComm()))
            self._owned[0].setUp()
        ksp.setOperators(self._owned[0] if self._owned else mat, mat)
        ksp.setType("preonly" if self._lean else "fgmres")
        ksp.setGMRESRestart(max(2, restart // 4) if tight else restart)
        if default:
            pc.setType("python")
            pc.setPythonContext(fci := FCI())
            if self._lean:
                fci.setExact()
                fci.setRestart(restart)
                fci.setMonitor()
                ksp.setTolerances(rtol=PETSc.Options().getReal("ksp_rtol", 1e-5))
        ksp.setFromOptions()
        context = pc.getPythonContext() if pc.getType() == "python" else None
        self._fci = context if isinstance(context, FCI) else None
        problem = operands.problem
        if self._fci and isinstance(problem, Problem) and problem.method == "fd" and names_under("fci_inner_"):
            self._owned.append(problem.laplacian(mat.getComm()))
            self._fci.setLaplacian(self._owned[-1])
        if (
            not self._fci
            and ksp.getType() in ("gmres", "bcgs")
            and not names_under("ksp_pc_side") + names_under("ksp_norm")
        ):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)  # Or they would stop on another residual.
        ksp.setMonitor(self._monitor)

    def _monitor(self, ksp: KSP, its: int, norm: float) -> None:
        self._history.append(norm)
        self._times.append(perf_counter())
        self._products.append(sum(self._statistics()[key] for key in ("products", "outer")))
        if its and perf_counter() - self._shown > _PROGRESS_SECONDS and ksp.getComm().getRank() == 0:
            self._shown = perf_counter()
            print(f"  iteration {its}: residual {norm / (self._history[0] or 1):.2e}", flush=True)

    def _statistics(self) -> dict[str, Any]:
        totals = {"products": 0, "setup_products": 0, "setup_seconds": 0.0, "residual_products": 0}
        context = self._fci or (self.ksp.getPythonContext() if self.ksp.getType() == "python" else None)
        totals |= context.getStatistics() if isinstance(context, FCI | Polynomial) else {}
        return totals | {"outer": self._counted.products - totals["residual_products"] * bool(self._owned)}

    def solve(self, b: Vec, x: Vec) -> Outcome:
        ksp, first = self.ksp, self._statistics()
        self._history, self._times, self._products = [], [], []
        start = perf_counter()
        ksp.setUp()
        ready, second = perf_counter(), self._statistics()
        ksp.solve(b, x)
        end, last = perf_counter(), self._statistics()
        own = (
            last.get("history", [])
            if last.get("history") is not first.get("history") and ksp.getIterationNumber() <= 1
            else []
        )
        if own:
            self._history, self._times, self._products = map(list, zip(*own, strict=True))
        late = last["setup_seconds"] - second["setup_seconds"]  # FCI's kernels wait until it has seen the KSP.
        residual, reason, (rtol, atol, _, _) = (
            relative_residual(self._mat, b, x),
            ksp.getConvergedReason(),
            ksp.getTolerances(),
        )
        return Outcome(
            unknowns=b.getSize() // self._span,
            converged=bool(reason > 0 and residual <= 1.001 * max(rtol, atol / (b.norm() or 1))),
            reason=reason_name(reason),
            iterations=len(own) - 1 if own else ksp.getIterationNumber(),
            relative_residual=residual,
            operator_products=last["products"] - first["products"] + last["outer"] - second["outer"],
            setup_products=last["setup_products"] - first["setup_products"] + second["outer"] - first["outer"],
            setup_seconds=ready - start + late,
            solve_seconds=end - ready - late,
            history=[norm / (self._history[0] or 1) for norm in self._history],
            history_seconds=[time - start for time in self._times],
            history_products=[count - self._products[0] for count in self._products],
        )

    def destroy(self) -> None:
        for thing in (self.ksp, *self._owned):
            thing.destroy()
