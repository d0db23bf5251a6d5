"""Which matrix FCI is built from, and when it is built again."""

import math
from dataclasses import replace
from functools import partial
from typing import Protocol

from ..errors import FCIError, RankFailure, discard
from ..hooks import warn
from ..linalg.collectives import Collectives
from ..linalg.host import has_entries, is_shell, require_assembled, require_usable
from ..linalg.layouts import Layout
from ..linalg.paired import Paired, PairingHints, find_layout, is_real
from ..linalg.tall import Spaces
from ..options_table import Settings
from ..routes.problem import Supplies
from ..routes.route import RouteMode
from ..runtime import PC, Mat, ask
from ..solve.accuracy import Sensitivity
from ..solve.preconditioner import Preconditioner
from ..solve.recycler import Recycler
from ..solve.solver import NestedSolver, Solver
from ..solve.statistics import Statistics
from .set_up import OPERATOR, PMAT, SetUp, state_of
from .setters import HostSpace, Supplied
from .settings import coarse_settings

NEARLY_PAIRED = 1e-4  # The misfit of a pair of equations that still counts as none: a difference quotient has some.
_FEW_MISFITS = 0.1  # With this share of pairs that are no complex equation, the rest is still worth pairing.


def _has_own_operator(pc: PC) -> bool:
    """Return whether the KSP's operator is another matrix than the preconditioning one, and one to build from."""
    amat, pmat = pc.getOperators()
    return amat.handle != pmat.handle and not is_shell(amat)


class RankGroups(Protocol):
    """What a backend needs to know of `Groups`, each of which has a backend of its own."""

    has_failed: bool
    description: list[str]

    def destroy(self) -> None: ...


class Backend:
    """Hands out the solver and the maps of one PC, each from a `SetUp`.

    A map is built from the preconditioning matrix, as PETSc defines it. The solver is built from the KSP's operator if
    that has entries, since the preconditioning matrix was most likely made for another method. Otherwise the two
    share one set-up. Asking for one never discards the other.

    After a change of the values, the solver is built again only once a solve needs that. Until then the old one is
    *outdated*: it lends its layout to earlier solutions, and may precondition with its factors.

    Attributes
    ----------
    latest
        The set-up that has last been built or used.
    keeps_factors
        Whether the latest matrix is being served by the factors of an earlier one.
    """

    def __init__(self, settings: Settings, supplied: Supplied, sharers: int = 1) -> None:
        """``sharers`` is the number of backends among which the host's solves are shared."""
        self.settings = settings
        self.statistics = Statistics()
        self.recycler = Recycler()
        self.latest: SetUp | None = None
        self.keeps_factors = False
        self._supplied = supplied
        self._of_solver: SetUp | None = None
        self._of_maps: SetUp | None = None
        self._setting: tuple | None = None  # The size and the options that all of the above hold for.
        self._operator_state: tuple | None = None  # The state in which the solver has last seen the operator.
        self._pmat_state: tuple | None = None  # Likewise for the preconditioning matrix.
        self._said: set[str] = set()
        self._sharers = sharers
        self._groups: RankGroups | None = None
        self._groups_state: tuple | None = None  # That of the matrices for which groups were last formed.

    @property
    def solving(self) -> SetUp:
        """The set-up of the solver, which `for_solver` must have built."""
        assert self._of_solver is not None
        return self._of_solver

    def say_once(self, pc: PC, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warn(pc.getComm(), text)

    def set_up(self, pc: PC) -> None:
        """Follow a change of the preconditioning matrix.

        If there is a choice of matrix, wait for the caller. So does a shell, which needs the caller's vectors.
        """
        self._follow_setting(pc)
        pmat = pc.getOperators()[1]
        self._pmat_state = state_of(pmat)
        try:
            require_usable(pmat)
        except FCIError:
            self._discard_setups()
            raise
        if self._next_matrix(pc):
            self._discard_map_setup()
            return
        self._discard_setups()
        if not (_has_own_operator(pc) or is_shell(pmat)):
            self._from_pmat(pc)

    def for_map(self, pc: PC, mode: RouteMode, transposed: bool = False) -> tuple[Layout, Preconditioner]:
        """Return a map for applications that the caller combines itself, and the layout that it acts in."""
        self._follow_setting(pc)
        self.latest = self._from_pmat(pc)
        preconditioner = self.latest.map(mode).transposed() if transposed else self.latest.map(mode)
        self.latest.record_use(preconditioner)
        return self.latest.layout, preconditioner

    def for_solver(self, pc: PC) -> SetUp:
        """Return the set-up of FCI's own solver, which may be outdated. The KSP's operator fits its layout."""
        self._follow_setting(pc)
        amat, pmat = pc.getOperators()
        require_assembled(amat)
        if self._has_changed(pc, self._pmat_state, state_of(pmat)):  # PETSc does not tell if only a part of it has.
            self.set_up(pc)
        operator_state = state_of(amat) if _has_own_operator(pc) else None
        has_changed = self._of_solver is not None and self._has_changed(pc, self._operator_state, operator_state)
        if has_changed and not self._next_matrix(pc):
            self._discard_solver_setup()
        self._operator_state = operator_state
        if self._of_solver is None and operator_state is not None:
            self._of_solver = self._from_operator(pc)
        self._solve_on(pc, self._of_solver or self._from_pmat(pc))
        return self.solving

    def for_iterating(self, pc: PC, transposed: bool) -> Solver:
        """Return a solver that can iterate in a direction. An outdated one without useful factors is renewed."""
        if not self.solving.serves(transposed):
            self.renew(pc)
        self.keeps_factors = self.solving.is_outdated
        solver = self.solving.solver(transposed)
        self.solving.record_use(solver.preconditioner)
        return solver

    def sensitivity(self, pc: PC, transposed: bool) -> Sensitivity:
        """Return what is known of the error behind a residual of the KSP's operator, as it is now.

        The preconditioning matrix stands in for the entries of a shell.
        """
        set_up = self.solving
        amat, pmat = pc.getOperators()
        mat = amat if has_entries(amat) else pmat

        def find(earlier: Sensitivity | None) -> Sensitivity:
            with self.statistics.setting_up():
                return set_up.sensitivity(mat, transposed, None if self.settings["history"] == 0 else earlier)

        state = state_of(amat), state_of(mat), set_up.layout.text
        direction = self.recycler.transpose if transposed else self.recycler.forward
        return direction.sensitivity(set_up.layout.ranks, state, find)

    def renew(self, pc: PC) -> None:
        """Replace an outdated solver."""
        self.keeps_factors = False
        self.recycler.demand.restart()
        self._discard_solver_setup()
        self.for_solver(pc)

    @property
    def may_form_groups(self) -> bool:
        """Whether the matrix has had none, as far as `groups_for` has seen."""
        return self._groups_state is None

    def keep_groups(self, pc: PC, groups: RankGroups) -> None:
        self._groups = groups
        self._groups_state = tuple(map(state_of, pc.getOperators()))

    def groups_for(self, pc: PC) -> RankGroups | None:
        """Return the groups that have a copy of the matrix as it is now, unless one has failed."""
        if self._groups_state is not None:
            state = tuple(map(state_of, pc.getOperators()))
            if Collectives(pc.getComm()).any(state != self._groups_state):
                self._discard_groups()
            elif self._groups is not None and self._groups.has_failed:
                self._groups.destroy()
                self._groups = None
        return self._groups

    def _discard_groups(self) -> None:
        groups, self._groups, self._groups_state = self._groups, None, None
        if groups is not None:
            groups.destroy()

    def is_stale_by_request(self, pc: PC) -> bool:
        """Return whether the matrix has changed under ``KSPSetReusePreconditioner``."""
        amat, pmat = pc.getOperators()
        mat = amat if self.solving.role == OPERATOR else pmat
        return bool(ask("PCGetReusePreconditioner", pc)) and not self.solving.is_built_from(mat)

    def fall_back(self, pc: PC) -> None:
        """Replace a solver from the operator by one from the preconditioning matrix, until either changes."""
        self._discard_solver_setup()
        self._solve_on(pc, self._from_pmat(pc))

    def _solve_on(self, pc: PC, set_up: SetUp) -> None:
        """Give the solver a set-up, or one with no pairs of unknowns if the operator has complex entries."""
        self._of_solver = set_up
        amat, pmat = pc.getOperators()
        is_paired_blindly = set_up.layout.paired and not set_up.is_built_from(amat)
        if is_paired_blindly and not is_real(amat, self.statistics.residual_counter):
            self._discard_setups()
            layout = self._find_layout(pmat, replace(self._hints(pc), wanted="plain"))
            self._of_solver = self._build(pc, pc.getOperators()[1], PMAT, layout)
        self.latest = self.solving

    def _discard_solver_setup(self) -> None:
        set_up, self._of_solver = self._of_solver, None
        self._release(set_up)

    def _discard_map_setup(self) -> None:
        set_up, self._of_maps = self._of_maps, None
        self._release(set_up)

    def _discard_setups(self) -> None:
        self._discard_solver_setup()
        self._discard_map_setup()

    def _release(self, set_up: SetUp | None) -> None:
        """Destroy a set-up, unless it still serves in the other role."""
        if set_up is not None and set_up not in (self._of_solver, self._of_maps):
            set_up.destroy()
            self.latest = self._of_solver or self._of_maps

    def _next_matrix(self, pc: PC) -> bool:
        """Take in that a matrix has changed. Return whether the solver stays on, as outdated."""
        self._count_kept_factors()
        self._discard_groups()
        set_up = self._of_solver
        role = OPERATOR if _has_own_operator(pc) else PMAT
        amat, pmat = pc.getOperators()
        stays = False
        if set_up is not None and set_up.role == role and self.settings["history"] != 0:
            with self.statistics.setting_up():
                stays = set_up.outlives(amat if role == OPERATOR else pmat)
        self.recycler.next_matrix()
        return stays

    def _count_kept_factors(self) -> None:
        self.statistics.record_setups(kept=self.keeps_factors)
        self.keeps_factors = False

    def _follow_setting(self, pc: PC) -> None:
        """Forget everything after a change of the size or of the options. PETSc does not tell of the latter."""
        pmat = pc.getOperators()[1]
        setting = pmat.getSize(), tuple(pmat.getOwnershipRanges()), self.settings.version
        if setting != self._setting:
            self.reset()
            self._setting = setting

    @staticmethod
    def _has_changed(pc: PC, seen: tuple | None, state: tuple | None) -> bool:
        """Return whether a matrix is no longer as it was ``seen``, unless the host wants the set-up reused."""
        if seen is None and state is None:
            return False
        return not ask("PCGetReusePreconditioner", pc) and Collectives(pc.getComm()).any(state != seen)

    def _hints(self, pc: PC) -> PairingHints:
        self.settings.take_prefix(pc.getOptionsPrefix())
        flag = self.settings.flag("layout")
        return PairingHints(self.settings["layout"], flag, self._supplied.fields, pc.getDM(), pc.getOperators()[1])

    def _find_layout(self, mat: Mat, hints: PairingHints) -> Layout:
        with self.statistics.setting_up(), Collectives(mat.getComm()).agreement():
            return find_layout(mat, hints, self.statistics.counter)

    def _from_pmat(self, pc: PC) -> SetUp:
        """Return the set-up of the preconditioning matrix as it is now, and build it if need be."""
        if self._of_maps is None:
            pmat = pc.getOperators()[1]
            require_usable(pmat)
            self._of_maps = self._build(pc, pmat, PMAT, self._find_layout(pmat, self._hints(pc)))
            self.latest = self.latest or self._of_maps
        return self._of_maps

    def _from_operator(self, pc: PC) -> SetUp | None:
        """Return a new set-up of the operator, or None if the preconditioning matrix has what the operator lacks."""
        amat = pc.getOperators()[0]
        hints = self._hints(pc)
        try:
            layout = self._find_layout(amat, hints)
            if not layout.paired and self._pairs_up_like_pmat(amat, hints):
                return None
            return self._build(pc, amat, OPERATOR, layout)
        except RankFailure:
            raise
        except FCIError as error:  # A row may be zero, for one. An error in the options will be met again.
            discard(error)
            return None

    def _pairs_up_like_pmat(self, amat: Mat, hints: PairingHints) -> bool:
        """Return whether an operator that does not quite pair up nearly does, in the layout of the other matrix."""
        counter = self.statistics.counter
        with self.statistics.setting_up(), Collectives(amat.getComm()).agreement():
            if not is_real(amat, counter):
                return False
            layout = find_layout(hints.pmat, hints, counter)
            try:
                if not isinstance(layout, Paired):
                    return False
                return layout.misfits(amat, counter, NEARLY_PAIRED) <= _FEW_MISFITS * layout.size
            finally:
                layout.destroy()

    def _build(self, pc: PC, mat: Mat, role: str, layout: Layout) -> SetUp:
        try:
            with layout.ranks.agreement():
                supplies = self._supplies(pc, layout)
        except FCIError:
            layout.destroy()
            raise
        set_up = SetUp(mat, role, layout, supplies, self.settings, self.statistics, self.recycler)
        self.statistics.record_setups(new=1)
        return set_up

    def _supplies(self, pc: PC, layout: Layout) -> Supplies:
        supplied = self._supplied
        pmat = pc.getOperators()[1]
        gradient = supplied.gradient or HostSpace.composed(pmat, "fci_discrete_gradient")
        coarse = supplied.coarse_space or HostSpace.composed(pmat, "fci_coarse_space")
        size = pmat.getSize()[0]
        spaces = Spaces(*(None if each is None else each.in_layout(layout, size) for each in (gradient, coarse)))
        return Supplies(
            laplacian=supplied.laplacian or pmat.query("fci_laplacian"),
            spaces=spaces,
            coarse_solver=partial(NestedSolver, coarse_settings(self.settings)),
            tab_level=pc.getTabLevel(),
        )

    def reset(self) -> None:
        """Free all that has been built, and all that is kept for later matrices."""
        self._count_kept_factors()
        self._discard_groups()
        self._discard_setups()
        self.recycler.destroy()
        self.recycler = Recycler(self.settings["history"], math.ceil(self.settings["solves"] / self._sharers))
