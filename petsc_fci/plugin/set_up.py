"""All that is built from one of the host's matrices."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..hooks import show
from ..linalg.creation import to_aij
from ..linalg.host import has_entries, parts_of
from ..linalg.layouts import Layout, Native
from ..linalg.matrix import Matrix, ProductCounter
from ..linalg.threads import allowing
from ..options_table import Settings
from ..routes.problem import Supplies
from ..routes.route import FLEXIBLE, RouteMode
from ..runtime import Mat, Viewer, ask
from ..solve.accuracy import Sensitivity
from ..solve.policy import Demand, Lessons, RoutePolicy
from ..solve.preconditioner import Preconditioner
from ..solve.recycler import Recycler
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
    """One matrix in its ``layout``, what has been found out about it, and its solvers and maps, which share that.

    It takes over the layout and one reference to the Mat. It gives that up on all ranks at once, since on several
    ranks petsc4py would only queue a Mat whose last reference goes out of scope.

    Attributes
    ----------
    role
        Which of the KSP's matrices this is: `OPERATOR` or `PMAT`.
    """

    def __init__(
        self,
        mat: Mat,
        role: str,
        layout: Layout,
        supplies: Supplies,
        settings: Settings,
        statistics: Statistics,
        recycler: Recycler,
    ) -> None:
        self.role = role
        self.layout = layout
        self.supplies = supplies
        self.is_outdated = False
        self._latest: Preconditioner | None = None
        self._state = state_of(mat)
        self._mat = mat
        self._ranges = mat.getOwnershipRanges()
        self._statistics = statistics
        self._recycler = recycler
        self._solver: Solver | None = None
        self._transposed_solver: Solver | None = None
        self._maps: dict[RouteMode, Preconditioner] = {}
        with ExitStack() as stack, statistics.setting_up(), settings.in_force(), allowing(settings["threads"]):
            stack.callback(mat.destroy)
            stack.callback(layout.destroy)
            with layout.ranks.agreement():
                matrix = layout.matrix(mat, statistics.counter)
                stack.callback(matrix.destroy)
                laplacian = supplies.laplacian
                is_converted = matrix.entries and not isinstance(layout, Native)
                if laplacian and is_converted and laplacian.getSize() == mat.getSize():
                    supplies = replace(supplies, laplacian=matrix.own(self._complex_form(laplacian)))
                self._study = Study(matrix, settings, supplies, recycler.pattern(matrix, role))
                self._analysis = self._study.first_shortlist(FLEXIBLE).problem.analysis
            self._cleanup = stack.pop_all()

    def solver(self, transposed: bool = False) -> Solver:
        """Return the solver of a direction. An outdated set-up builds none, and has the forward one stand in."""
        if self._solver is None:
            self._solver = Solver.of(self._study, self._statistics, self._recycler)
        if transposed and self._transposed_solver is None and not self.is_outdated:
            preconditioner = self._solver.preconditioner.transposed()
            is_symmetric = preconditioner is self._solver.preconditioner
            self._transposed_solver = self._solver if is_symmetric else Solver(preconditioner, self._recycler)
        return (self._transposed_solver if transposed else None) or self._solver

    def serves(self, transposed: bool) -> bool:
        """Return whether the solver of a direction can iterate."""
        solver = self._transposed_solver if transposed else self._solver
        return not self.is_outdated or (solver is not None and solver.keeps_factors)

    def map(self, mode: RouteMode) -> Preconditioner:
        """Return the forward preconditioner of a mode. The flexible one is the solver's."""
        if mode.flexible:
            return self.solver().preconditioner
        if mode not in self._maps:
            with self._statistics.setting_up(), self._study.settings.in_force():
                self._maps[mode] = self._unused_map(mode)
        return self._maps[mode]

    def _unused_map(self, mode: RouteMode) -> Preconditioner:
        policy = RoutePolicy(self._study, mode, Lessons(), Demand())
        return Preconditioner(self._study, mode, self._statistics, self._recycler.factor_cache(mode), policy)

    def record_use(self, preconditioner: Preconditioner) -> None:
        """Take in which of its preconditioners a view should describe."""
        self._latest = preconditioner

    @property
    def contour(self) -> Contour | None:
        """That of the contour route, if it is in use."""
        return self._latest.built.contour if self._latest and self._latest.built else None

    def state(self) -> dict[str, Any]:
        """Return that of the preconditioner in use."""
        return self._latest.state() if self._latest else {}

    def is_built_from(self, mat: Mat) -> bool:
        """Return whether a Mat is, as it is now, the one that was set up."""
        return self.layout.ranks.all(state_of(mat) == self._state)

    def outlives(self, mat: Mat) -> bool:
        """Stay on as outdated, and let go of the old Mat, if the solver can be of use to a changed one."""
        solver = self._solver
        analysis = self._analysis
        solvers = [each for each in (solver, self._transposed_solver) if each is not None]
        is_of_use = self._recycler.kept_solutions or any(each.keeps_factors for each in solvers)
        if solver is None or not (solver.preconditioner.applied and is_of_use):
            return False
        if not np.array_equal(mat.getOwnershipRanges(), self._ranges) or has_entries(mat) != analysis.matrix.entries:
            return False
        self.is_outdated = True
        self._destroy_maps()
        for each in solvers:
            each.outdate()
        self._latest = solver.preconditioner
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
        (self._latest or self._unused_map(FLEXIBLE)).view(viewer)

    def _destroy_maps(self) -> None:
        while self._maps:
            self._maps.popitem()[1].destroy()

    def destroy(self) -> None:
        self._destroy_maps()
        if self._solver is not None:
            self._solver.preconditioner.destroy()
        self._cleanup.close()
