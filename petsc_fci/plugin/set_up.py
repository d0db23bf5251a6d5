"""All that is built from one of the host's matrices."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..hooks import show
from ..linalg.creation import to_aij
from ..linalg.host import has_entries, parts_of
from ..linalg.layouts import Layout, Native
from ..linalg.matrix import Matrix, ProductCounter
from ..options_table import Settings
from ..routes.problem import Supplies
from ..routes.route import FLEXIBLE, RouteMode
from ..runtime import Mat, Viewer, ask
from ..solve.accuracy import Sensitivity
from ..solve.preconditioner import Preconditioner
from ..solve.ranking import Lessons
from ..solve.reuse import Reuse
from ..solve.shortlist import Study
from ..solve.solver import Solver
from ..solve.statistics import Statistics
from ..spectrum.conditioning import Conditioning
from ..spectrum.rectangle import Contour

# The roles of a matrix in a KSP.
OPERATOR = "operator"
PMAT = "preconditioning matrix"


def state_of(mat: Mat) -> tuple:
    """Return what differs once a Mat, or one that it is made of, has been changed or replaced."""
    return mat.handle, ask("PetscObjectGetId", mat), mat.stateGet(), *map(state_of, parts_of(mat))


class SetUp:
    """One matrix in its ``layout``, what has been found out about it, and its solver and maps, which share that.

    It takes over the layout and one reference to the Mat. It gives that up on all ranks at once, since on several
    ranks petsc4py would only queue a Mat whose last reference goes out of scope.

    Attributes
    ----------
    role
        Which of the KSP's matrices this is: `OPERATOR` or `PMAT`.
    latest
        The preconditioner that has last been handed out.
    """

    def __init__(
        self,
        mat: Mat,
        role: str,
        layout: Layout,
        supplies: Supplies,
        settings: Settings,
        statistics: Statistics,
        reuse: Reuse,
    ) -> None:
        self.role = role
        self.layout = layout
        self.is_outdated = False
        self.latest: Preconditioner | None = None
        self._state = state_of(mat)
        self._mat = mat
        self._ranges = mat.getOwnershipRanges()
        self._statistics = statistics
        self._reuse = reuse
        self._solver: Solver | None = None
        self._maps: dict[RouteMode, Preconditioner] = {}
        with ExitStack() as stack, statistics.setting_up(), settings.in_force():
            stack.callback(mat.destroy)
            stack.callback(layout.destroy)
            with layout.ranks.agreement():
                matrix = layout.matrix(mat, statistics.counter)
                stack.callback(matrix.destroy)
                laplacian = supplies.laplacian
                is_converted = matrix.entries and not isinstance(layout, Native)
                if laplacian and is_converted and laplacian.getSize() == mat.getSize():
                    supplies = replace(supplies, laplacian=matrix.own(self._complex_form(laplacian)))
                self._study = Study(matrix, settings, supplies, reuse.pattern(matrix, role))
                self._analysis = self._study.first_shortlist(FLEXIBLE).problem.analysis
            self._cleanup = stack.pop_all()

    def solver(self) -> Solver:
        if self._solver is None:
            self._solver = Solver(self._study, self._statistics, self._reuse)
        self.latest = self._solver.preconditioner
        return self._solver

    def map(self, mode: RouteMode) -> Preconditioner:
        """Return the preconditioner of a mode. The flexible one is the solver's."""
        if mode.flexible:
            return self.solver().preconditioner
        if mode not in self._maps:
            self._maps[mode] = Preconditioner(self._study, mode, self._statistics, self._reuse, Lessons())
        self.latest = self._maps[mode]
        return self.latest

    @property
    def contour(self) -> Contour | None:
        """That of the contour route, if it is in use."""
        return next((route.contour for route in self.latest.routes if route.contour), None) if self.latest else None

    def is_built_from(self, mat: Mat) -> bool:
        """Return whether a Mat is, as it is now, the one that was set up."""
        return self.layout.ranks.all(state_of(mat) == self._state)

    def outlives(self, mat: Mat) -> bool:
        """Stay on as outdated, and let go of the old Mat, if the solver can be of use to a changed one."""
        solver = self._solver
        analysis = self._analysis
        if solver is None or not (
            solver.preconditioner.applied and (solver.keeps_factors or self._reuse.kept_solutions)
        ):
            return False
        if not np.array_equal(mat.getOwnershipRanges(), self._ranges) or has_entries(mat) != analysis.matrix.entries:
            return False
        self.is_outdated = True
        self._destroy_maps()
        solver.outdate()
        self.latest = solver.preconditioner
        self._mat.destroy()
        return True

    def sensitivity(self, mat: Mat, transposed: bool, earlier: Sensitivity | None) -> Sensitivity:
        """Return what the entries of a Mat show, which need not be the one that was set up."""
        if self.is_built_from(mat):
            return Sensitivity.of(self._study.conditioning, transposed, earlier)
        matrix = self.layout.matrix(mat, self._statistics.counter)
        try:
            return Sensitivity.of(Conditioning.of(matrix), transposed, earlier)
        finally:
            matrix.destroy()

    def _complex_form(self, mat: Mat) -> Mat:
        matrix: Matrix = self.layout.matrix(mat, ProductCounter())
        try:
            return to_aij(matrix.csr(), mat.getComm())
        finally:
            matrix.destroy()

    def view(self, viewer: Viewer) -> None:
        if self.role == OPERATOR:
            show(viewer, ["built from the KSP's operator, which has entries, and not from the preconditioning matrix"])
        if self.layout.text:
            show(viewer, [f"layout: {self.layout.text}"])
        if self.is_outdated:
            show(viewer, ["what follows was set up for an earlier matrix"])
        (self.latest or Preconditioner(self._study, FLEXIBLE, Statistics(), self._reuse, Lessons())).view(viewer)

    def _destroy_maps(self) -> None:
        while self._maps:
            self._maps.popitem()[1].destroy()

    def destroy(self) -> None:
        self._destroy_maps()
        if self._solver is not None:
            self._solver.preconditioner.destroy()
        self._cleanup.close()
