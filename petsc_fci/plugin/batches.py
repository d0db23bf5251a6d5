"""Right-hand sides that are solved together: by all ranks, or by groups of them."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

from ..errors import OutOfMemory, discard
from ..linalg.host import is_aij
from ..linalg.redundant import can_number
from ..runtime import PC, Mat, Vec
from ..solve.grouping import group_count
from ..solve.iteration import Progress
from ..solve.solver import BATCH_BYTES, Solver
from .backend import Backend
from .columns import ColumnSolver, Start, starts_for
from .groups import Groups
from .host_system import HostSystem
from .watchers import Tolerance


class Batches:
    """The solves of one direction, with the KSP's operator as it is now."""

    def __init__(self, backend: Backend, pc: PC, transposed: bool) -> None:
        self._backend = backend
        self._pc = pc
        self._transposed = transposed
        backend.for_solver(pc)

    @property
    def _groups(self) -> Groups | None:
        groups = self._backend.groups_for(self._pc)
        return groups if isinstance(groups, Groups) else None

    def width(self, solves: int, digits: float, memory: float = BATCH_BYTES) -> int:
        """Take in that some solves are to come, and return how many to solve together, within ``memory`` bytes."""
        solver = self._backend.solving.solver(self._transposed)
        if self._groups is None and self._backend.may_form_groups:
            self._form_groups(solver, solves, digits)
        if (groups := self._groups) is not None:
            return groups.batch_width(self._transposed, solves, digits, memory)
        return solver.batch_width(solves, digits, memory)

    def _form_groups(self, solver: Solver, solves: int, digits: float) -> None:
        backend = self._backend
        shortlist = solver.policy.shortlist
        built = solver.policy.current if solver.preconditioner.built and not solver.is_outdated else None
        expected = max(solves, backend.recycler.demand.announced)
        count = group_count(shortlist, built, expected, digits)
        if count == 1:
            return
        amat, pmat = self._pc.getOperators()
        mat = amat if is_aij(amat) else pmat
        if objection := self._objection(mat, count):
            if "groups" in backend.settings:
                backend.say_once(self._pc, "groups", f"{backend.settings.flag('groups')} is ignored: {objection}")
            return
        try:
            backend.keep_groups(self._pc, Groups(backend, self._pc, mat, count, shortlist.problem))
        except OutOfMemory as error:
            discard(error)

    def _objection(self, mat: Mat, count: int) -> str:
        """Return why a copy of a Mat cannot stand for the system."""
        set_up = self._backend.solving
        host = self._host()
        if not is_aij(mat) or not host.acts_like(mat):
            return "the operator is no AIJ matrix"
        if set_up.layout.paired:
            return "the system is the real form of a complex one"
        if host.has_null_space or not set_up.supplies.is_empty:
            return "a copy of the matrix would lack its null space, its spaces or its Laplacian"
        return "" if can_number(mat.getSize()[0], count) else "PETSc's integers are too short for so many"

    def _host(self) -> HostSystem:
        return HostSystem(self._pc, self._transposed, self._backend.statistics.residual_counter)

    def starts(
        self,
        bs: Sequence[Vec],
        guesses: Sequence[Vec] | None,
        tolerance: Tolerance,
        limit: float,
        show: Callable[[Progress], None] | None = None,
    ) -> AbstractContextManager[list[Start | None]]:
        """Lend a solution for each finite right-hand side, after at most ``limit`` iterations."""
        if (groups := self._groups) is not None:
            self._backend.recycler.demand.record(len(bs))
            return groups.starts_for(self._host(), bs, guesses, tolerance, limit, show)
        return starts_for(ColumnSolver(self._backend, self._pc, self._transposed), bs, guesses, tolerance, limit, show)
