"""What the host says in code: the options' setters, and the discrete gradient and coarse space that it supplies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..linalg.host import has_entries
from ..linalg.layouts import Layout
from ..linalg.sparse import fetched_rows
from ..linalg.tall import TallMatrix
from ..options_table import Settings
from ..runtime import Mat, PETSc
from .settings import fci_settings, polynomial_settings
from .succession import Context

_ROUNDING = 1e-10  # Of the largest entry. An assembler stores whole cell matrices, whose zeros are inexact.


@dataclass(frozen=True)
class HostSpace:
    """A copy of this rank's ``rows`` of one of the host's tall matrices, and where it has come from."""

    source: str
    rows: sp.csr_matrix
    row_ranges: np.ndarray
    column_ranges: np.ndarray

    @classmethod
    def copied(cls, mat: Mat, source: str) -> "HostSpace":
        """This is collective. A Mat that has been filled but not assembled, as DOLFINx returns them, is assembled."""
        if not isinstance(mat, PETSc.Mat) or not mat or not has_entries(mat) or mat.getType() == "nest":
            raise FCIError(f"{source} needs a Mat that stores its entries, such as an AIJ one")
        ranks = Collectives(mat.getComm())
        if not ranks.all(mat.isAssembled()):
            mat.assemble()
        starts, columns, values = mat.getValuesCSR()
        if not ranks.all(np.isfinite(values)):
            raise FCIError(f"the matrix of {source} contains NaN or Inf")
        sizes = np.abs(values)
        values[sizes <= _ROUNDING * ranks.max(sizes)] = 0
        rows = sp.csr_matrix((values, columns, starts), (len(starts) - 1, mat.getSize()[1]))
        rows.eliminate_zeros()
        return cls(source, rows, np.asarray(mat.getOwnershipRanges()), np.asarray(mat.getOwnershipRangesColumn()))

    @classmethod
    def composed(cls, carrier: Mat, name: str) -> "HostSpace | None":
        """Return the one that is composed on a matrix under a name, if any."""
        found = carrier.query(name)
        if not found:
            return None
        try:
            return cls.copied(found, name)
        finally:
            found.destroy()

    def in_layout(self, layout: Layout, size: int) -> TallMatrix:
        """Return the space for an operator of this size. A real form may have a row for each unknown or each pair."""
        ranks = layout.ranks
        count = self.row_ranges[-1]
        if len(self.row_ranges) != len(layout.ranges):
            raise FCIError(f"the matrix of {self.source} must be on the same ranks as the operator")
        if count == layout.ranges[-1]:
            wanted = np.arange(*layout.ranges[ranks.rank : ranks.rank + 2])
        elif count == size:
            wanted = layout.real_parts
        else:
            raise FCIError(f"the matrix of {self.source} has {count} rows, and the operator has {size}")
        return TallMatrix(ranks, fetched_rows(ranks, self.row_ranges, self.rows, wanted), self.column_ranges)


@dataclass
class Supplied:
    """What the host has given in code that no option can give."""

    fields: tuple[Any, ...] = ()
    laplacian: Mat | None = None
    gradient: HostSpace | None = None
    coarse_space: HostSpace | None = None

    def take(self, **things: Any) -> None:
        vars(self).update(things)


class ExecutionSetters(Context):
    """The setters that both types have."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings

    @property
    def is_blank(self) -> bool:
        return not self._settings.version

    def setLayout(self, layout: str) -> None:
        """Choose ``auto``, ``plain``, ``interleaved``, ``blocked``, ``local`` or ``fields``: the option ``layout``."""
        self._settings.set("layout", layout)

    def setPrecision(self, precision: str) -> None:
        """Choose ``auto``, ``single`` or ``double``: the option ``precision``."""
        self._settings.set("precision", precision)

    def setKernel(self, kernel: str) -> None:
        """Choose ``auto``, ``csr`` or ``petsc``: the option ``kernel``."""
        self._settings.set("kernel", kernel)

    def setThreads(self, threads: int) -> None:
        """Set the threads of each rank: the option ``threads``."""
        self._settings.set("threads", threads)


class FCISetters(ExecutionSetters):
    """A setter for each option. A change takes effect at the next solve, and None restores the default."""

    def __init__(self) -> None:
        super().__init__(fci_settings())
        self._supplied = Supplied()

    def _supply(self, **things: Any) -> None:
        self._supplied.take(**things)
        self._settings.record_change()

    def setRoute(self, route: str | Sequence[str] | None) -> None:
        """Choose ``auto``, a route's key, or several to choose among: ``-pc_fci_route``."""
        self._settings.set("route", route)

    def setBounds(self, bounds: str | None) -> None:
        """Choose ``auto``, or ``slepc`` to have both bounds estimated for any matrix: ``-pc_fci_bounds``."""
        self._settings.set("bounds", bounds)

    def setFields(self, real: Any, imag: Any) -> None:
        """Give the global indices of the real parts and of the imaginary ones, in the same order, as ISs or arrays.

        A C or Fortran host composes two ISs on the preconditioning matrix, as ``fci_real`` and ``fci_imag``.
        """
        self._supply(fields=(real, imag))

    def setLaplacian(self, laplacian: Mat | None) -> None:
        """Supply the matrix that the inner preconditioner is built from, in the units of the operator.

        A C or Fortran host composes it on the preconditioning matrix, under the name ``fci_laplacian``.
        """
        self._supply(laplacian=laplacian)

    def setDiscreteGradient(self, gradient: Mat | None) -> None:
        """Supply the matrix that maps nodal elements to their gradients in the edge elements, Dirichlet rows and all.

        It is copied, and this is collective. A C or Fortran host composes it on the preconditioning matrix, under the
        name ``fci_discrete_gradient``.
        """
        self._supply(gradient=None if gradient is None else HostSpace.copied(gradient, "setDiscreteGradient"))

    def setCoarseSpace(self, embedding: Mat | None) -> None:
        """Supply the matrix that embeds a coarse space, such as the elements of lowest order, Dirichlet rows and all.

        It is copied, and this is collective. A C or Fortran host composes it on the preconditioning matrix, under the
        name ``fci_coarse_space``.
        """
        self._supply(coarse_space=None if embedding is None else HostSpace.copied(embedding, "setCoarseSpace"))

    def setContour(self, contour: str) -> None:
        """Choose ``ellipse``, ``circle``, ``rectangle`` or ``custom``: ``-pc_fci_contour``."""
        self._settings.set("contour", contour)

    def setNodes(self, nodes: int | None) -> None:
        """Set the number of quadrature nodes: ``-pc_fci_nodes``."""
        self._settings.set("nodes", nodes)

    def setAspect(self, aspect: float | None) -> None:
        """Set the contour's width over its height: ``-pc_fci_aspect``."""
        self._settings.set("aspect", aspect)

    def setSeparation(self, separation: float | None) -> None:
        """Set the distance from the nodes to the normalised spectrum: ``-pc_fci_separation``."""
        self._settings.set("separation", separation)

    def setShifts(self, shifts: Sequence[complex] | None) -> None:
        """Set the nodes of a custom contour: ``-pc_fci_shifts``."""
        self._settings.set("shifts", shifts)

    def setWeights(self, weights: Sequence[complex] | None) -> None:
        """Set the quadrature weights of a custom contour: ``-pc_fci_weights``."""
        self._settings.set("weights", weights)

    def setForm(self, form: str) -> None:
        """Choose ``auto``, ``direct`` or ``doubled``: ``-pc_fci_form``."""
        self._settings.set("form", form)

    def setRho1(self, rho1: float | None) -> None:
        """Give the width of the normalised spectrum: ``-pc_fci_rho1``."""
        self._settings.set("rho1", rho1)

    def setRho2(self, rho2: float | None) -> None:
        """Give the height of the normalised spectrum: ``-pc_fci_rho2``."""
        self._settings.set("rho2", rho2)

    def setScale(self, scale: float | None) -> None:
        """Give the factor that normalises the matrix: ``-pc_fci_scale``."""
        self._settings.set("scale", scale)

    def setScaling(self, scaling: str) -> None:
        """Choose ``auto``, ``rows`` or ``none``: ``-pc_fci_scaling``."""
        self._settings.set("scaling", scaling)

    def setStep(self, step: str) -> None:
        """Choose ``auto``, ``optimal`` or ``fixed``: ``-pc_fci_step``."""
        self._settings.set("step", step)

    def setInner(self, inner: str) -> None:
        """Choose ``auto``, ``on`` or ``off``: ``-pc_fci_inner``."""
        self._settings.set("inner", inner)

    def setShare(self, share: bool) -> None:
        """Let nodes share their products: ``-pc_fci_share``."""
        self._settings.set("share", share)

    def setExact(self, exact: bool | str = True) -> None:
        """Make each application a solve (True), never (False), or where needed (``auto``): ``-pc_fci_exact``."""
        self._settings.set("exact", exact)

    def setRtol(self, rtol: float | None) -> None:
        """Set the tolerance of a solve whose KSP cannot be seen: ``-pc_fci_rtol``."""
        self._settings.set("rtol", rtol)

    def setRestart(self, restart: int | None) -> None:
        """Set the directions that FCI's own solve keeps: ``-pc_fci_restart``."""
        self._settings.set("restart", restart)

    def setHistory(self, history: int | None) -> None:
        """Set the most earlier solutions to start from, or 0 to solve each system afresh: ``-pc_fci_history``."""
        self._settings.set("history", history)

    def setSolves(self, solves: int | None) -> None:
        """Say how many solves each matrix will get, forward and transposed together: ``-pc_fci_solves``."""
        self._settings.set("solves", solves)

    def setGroups(self, groups: int | None) -> None:
        """Set the number of groups of ranks that share out many sources: ``-pc_fci_groups``."""
        self._settings.set("groups", groups)

    def setVerify(self, verify: bool) -> None:
        """Answer for the true residual: ``-pc_fci_verify``."""
        self._settings.set("verify", verify)

    def setMonitor(self, monitor: bool = True) -> None:
        """Print a line for each application: ``-pc_fci_monitor``."""
        self._settings.set("monitor", monitor)


class PolynomialSetters(ExecutionSetters):
    """A setter for each option of the fixed-point solver."""

    def __init__(self) -> None:
        super().__init__(polynomial_settings())

    def setType(self, name: str) -> None:
        """Choose ``taylor``, ``richardson``, ``leapfrog``, ``born`` or ``arnoldi``: ``-ksp_poly_type``."""
        self._settings.set("type", name)

    def setDegree(self, degree: int | None) -> None:
        """Set the products in one sweep: ``-ksp_poly_degree``."""
        self._settings.set("degree", degree)

    def setDelta(self, delta: float | None) -> None:
        """Set the Taylor polynomial's time step: ``-ksp_poly_delta``."""
        self._settings.set("delta", delta)

    def setRectangle(self, re_min: float | Sequence[float], *others: float) -> None:
        """Enclose the spectrum in ``re_min, re_max, im_min, im_max``: ``-ksp_poly_rectangle``."""
        self._settings.set("rectangle", (re_min, *others) if others else re_min)
