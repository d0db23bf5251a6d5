"""One application of the preconditioner: the contour integral, the step, and the inner solve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import FCIError
from ..numerics.contours import fixed_step
from ..operators.normalise import Spectrum
from ..operators.scaled import Operator
from ..operators.shifted import Shifted, add_to_diagonal
from ..options_table import Settings, given
from ..polynomials.execution import Execution
from ..runtime import KSP, Mat, PETSc, Vec, event
from .hooks import child_ksp
from .laplacian import InverseLaplacian
from .nodes import ShiftedSolves, is_linear
from .plan import REDUCTION, Plan


@dataclass(frozen=True)
class Mode:
    """What the outer solver tolerates: a map that changes from call to call, and single-precision rounding.

    ``descent`` means that it takes each correction as it comes, so the correction has to reduce the residual.
    ``portion`` is how much of the polynomial's length it is expected to need.
    """

    flexible: bool = False
    single: bool = False
    descent: bool = False
    portion: float = 1.0


class Application:
    """Algorithm 1 of the paper, for the host's matrix or, given the ``forward`` application, for its transpose."""

    def __init__(
        self, operator: Operator, spectrum: Spectrum, plan: Plan, settings: Settings, laplacian: Mat | None,
        tab_level: int, forward: "Application | None" = None,
    ) -> None:  # fmt: skip
        self._operator, self._findings, self._plan, self._settings = operator, spectrum.findings, plan, settings
        self._transposed = forward is not None
        self._host = operator.own(Operator(operator.mat, operator.record, self._transposed))
        self.shifted: ShiftedSolves = ShiftedSolves(
            operator.transposed() if self._transposed else operator, plan, settings, tab_level,
            spectrum.definite, forward.shifted if forward else None,
        )  # fmt: skip
        self.inner = self._create_inner(laplacian, tab_level) if plan.inner else None
        self._inner_chosen = given(settings.prefix, "fci_inner_ksp_type") is not None
        self.fixed_step = 1 + 0j
        if len(plan.nodes) > 1:
            samples = np.linspace(plan.box.re_min, plan.box.re_max, 200) + 0.5j * (plan.box.im_min + plan.box.im_max)
            self.fixed_step = fixed_step(plan.nodes, plan.factors, samples)
        self.latest = ""

    def _create_inner(self, laplacian: Mat | None, tab_level: int) -> KSP:
        operator = self._operator
        ksp = operator.own(child_ksp(operator.team.comm, self._settings.prefix + "fci_inner_", tab_level))
        shell = operator.own(Shifted(self._host).create_mat())
        if laplacian is None:
            laplacian = operator.mat if operator.entries is None else operator.own(self._derived_laplacian())
        elif laplacian.getSizes() != operator.mat.getSizes():
            raise FCIError(f"the Laplacian has sizes {laplacian.getSizes()}, the matrix {operator.mat.getSizes()}")
        elif self._transposed and laplacian.getType() != "python":
            laplacian = operator.own(laplacian.transpose(PETSc.Mat()))
        ksp.setOperators(shell, laplacian)
        ksp.setType("gmres")
        ksp.setGMRESRestart(20)
        ksp.setTolerances(rtol=REDUCTION, max_it=20)
        pc, probe = ksp.getPC(), Operator(laplacian, operator.record)
        pc.setType("python" if probe.fourier else "bjacobi" if laplacian.getType().endswith("aij") else "none")
        if probe.fourier:
            pc.setPythonContext(InverseLaplacian())
        if given(ksp.getOptionsPrefix(), "ksp_type") in (None, "gmres"):
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def _derived_laplacian(self) -> Mat:
        """Return ``Re A + 2``, in the host's units: the stiffness, kept away from singular by one mass term."""
        mat = self._operator.assembled()
        mat.realPart()
        add_to_diagonal(mat, 2)
        scale = mat.createVecLeft()
        scale.array_w[:] = 1 / self._operator.left
        mat.diagonalScale(scale, None)
        scale.destroy()
        if self._transposed:
            original, mat = mat, mat.transpose(PETSc.Mat())
            original.destroy()
        return mat

    def nonlinear_request(self) -> str:
        """Return the option that asks for a nonlinear part, if there is one."""
        prefix, shifted = self._settings.prefix, self.shifted.nodes[0].ksp
        if self._settings["step"] == "optimal":
            return f"{self._settings.flag('step')} optimal"
        if not is_linear(shifted):
            name = "ksp_norm_type" if shifted.getType() == "python" else "ksp_type"
            return f"-{prefix}fci_shifted_{name} {self._settings.children.get(f'{prefix}fci_shifted_{name}', '')}"
        if self.inner is not None and self._inner_chosen and not is_linear(self.inner):
            return f"-{prefix}fci_inner_ksp_type {self.inner.getType()}"
        return ""

    def prepare(self, mode: Mode) -> None:
        """Put the kernels for a mode in place."""
        settings = self._settings
        single = settings["precision"] == "single" if "precision" in settings else mode.single
        self.shifted.prepare(Execution(single, settings["kernel"], settings["threads"]), mode.portion)

    def steps_optimally(self, mode: Mode) -> bool:
        if "step" in self._settings:
            return self._settings["step"] == "optimal"
        return mode.flexible and (mode.descent or len(self._plan.nodes) > 1 or self.inner is not None)

    def apply(self, fs: Sequence[Vec], ys: Sequence[Vec], mode: Mode) -> float:
        """Approximate ``A^-1 f`` for each ``f``. Return the most that the shifted solves magnified a scaled ``f``."""
        operator, start = self._operator, self._operator.record.products
        self.prepare(mode)
        sources = list(fs)
        if not self._transposed:
            sources = [operator.work(f"source {k}") for k in range(len(fs))]
            for f, source in zip(fs, sources, strict=True):
                np.multiply(f.array_r, operator.left, out=source.array_w)
        self.shifted.apply(sources, ys)
        shifted_products = operator.record.products - start
        growth = np.max([_magnification(source, y) for source, y in zip(sources, ys, strict=True)])
        for f, y in zip(fs, ys, strict=True):
            if self._transposed:
                np.multiply(y.array_r, operator.left, out=y.array_w)
            step, inner_its = self._correct(f, y, mode) if np.isfinite(growth) else (np.nan, 0)
        self.latest = (
            f"{len(self._plan.nodes)} shifted solves in {shifted_products} products, d = {step:.4g}, "
            f"inner solve {inner_its} iterations, {operator.record.products - start} products"
        )
        return float(growth)

    def _correct(self, f: Vec, y: Vec, mode: Mode) -> tuple[complex, int]:
        """Turn the integral ``w`` into ``d w + v``, and return ``d`` and the inner iterations."""
        step, its, optimal = self.fixed_step, 0, self.steps_optimally(mode)
        iterate = self.inner is not None and (mode.flexible or self._inner_chosen)
        precondition = self.inner is not None and not iterate and self.inner.getPC().getType() != "none"
        self._pin(f, y, step)
        if optimal or iterate or precondition:
            residual = self._operator.work("residual")
            self._host.mult(y, residual)
            if optimal:
                size = residual.normalize()
                step = f.dot(residual) / size if size else step
                residual.scale(size)
            residual.aypx(-step, f)
        if step != 1:
            y.scale(step)
        if self.inner is not None and (iterate or precondition):
            update = self._operator.work("update")
            with event("FCIInner"):
                (self.inner.solve if iterate else self.inner.getPC().apply)(residual, update)
            its = self.inner.getIterationNumber() if iterate else 1
            y.axpy(1, update)
        return step, its

    def _pin(self, f: Vec, y: Vec, step: complex) -> None:
        """Solve penalty rows exactly: their unknowns are far below the polynomial's rounding error, but they count."""
        rows = self._findings.penalties
        if rows is not None:
            product = self._operator.work("residual")
            y.array[rows] = 0
            self._host.mult(y, product)
            y.array[rows] = (f.array_r[rows] / step - product.array_r[rows]) / self._findings.pivots

    def misfit(self, f: Vec, y: Vec) -> float:
        """Return the relative residual of a correction, with all rows weighing the same."""
        residual, weight = self._operator.work("residual"), 1 if self._transposed else self._operator.left
        self._host.mult(y, residual)
        team = self._operator.team
        size = team.max(np.abs(weight * f.array_r))
        return team.max(np.abs(weight * (f.array_r - residual.array_r))) / size if size else 0.0


def _magnification(source: Vec, y: Vec) -> float:
    size = size_of(source)
    return size_of(y) / size if size else 0.0


def size_of(vec: Vec) -> float:
    """Return the 2-norm, or the largest entry where squaring leaves the range of doubles."""
    norm = vec.norm()
    return norm if 1e-140 < norm < 1e140 or np.isnan(norm) else vec.norm(PETSc.NormType.INFINITY)
