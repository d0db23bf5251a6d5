"""Which matrix FCI is built from, and when it is built again."""

from dataclasses import replace
from functools import partial

from ..errors import FCIError
from ..hooks import warn
from ..linalg.aij import has_entries
from ..linalg.collectives import Collectives
from ..linalg.layouts import Layout
from ..linalg.matrix import require_square
from ..linalg.paired import Paired, PairingHints, find_layout, is_real
from ..options_table import Settings
from ..routes.fourier.matrix import fourier_context
from ..routes.meshes.spaces import HostSpaces
from ..routes.route import FLEXIBLE, Supplies
from ..runtime import PC, Mat, ask
from ..solve.earlier import EarlierSolutions
from ..solve.nested import NestedSolver
from ..solve.reuse import Experience
from ..solve.statistics import Statistics
from .preconditioner import Preconditioner, state_of
from .setters import Supplied
from .settings import coarse_settings
from .spaces import HostSpace

NEARLY_PAIRED = 1e-4  # The misfit of a pair of equations that still counts as none: a difference quotient has some.
_FEW_MISFITS = 0.1  # With this share of pairs that are no complex equation, the rest is still worth pairing.


def _has_own_operator(pc: PC) -> bool:
    """Return whether the KSP's operator is another matrix than the preconditioning one, and one to build from."""
    amat, pmat = pc.getOperators()
    return amat.handle != pmat.handle and (has_entries(amat) or fourier_context(amat) is not None)


class Backend:
    """Holds the `Preconditioner` of one PC.

    A map is built from the preconditioning matrix, as PETSc defines it. A solver is built from the KSP's operator if
    that has entries, since the preconditioning matrix was most likely made for another method.

    After a change of the values, a solver is built again only once a solve needs that. Until then the old one is
    *outdated*: it weighs the residuals of earlier solutions, and may precondition with its factors.
    """

    def __init__(self, settings: Settings, supplied: Supplied) -> None:
        self.settings = settings
        self.statistics = Statistics()
        self.preconditioner: Preconditioner | None = None
        self.is_from_operator = False
        self._supplied = supplied
        self._experience = Experience()
        self._earlier: dict[bool, EarlierSolutions] = {}  # By whether they are of transposed solves.
        self._is_counted = True  # Whether the latest matrix is among the set-ups.
        self._setting: tuple | None = None  # The size and the options that the experience holds for.
        self._operator_state: tuple | None = None  # That of an operator which the latest build has considered.
        self._said: set[str] = set()

    @property
    def current(self) -> Preconditioner:
        """The preconditioner, which must have been built."""
        assert self.preconditioner is not None
        return self.preconditioner

    def say_once(self, pc: PC, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warn(pc.getComm(), text)

    def set_up(self, pc: PC) -> None:
        """Follow a change of the preconditioning matrix. If there is a choice of matrix, wait for the caller."""
        if self._carries_over(pc):
            return
        self.reset()
        require_square(pc.getOperators()[1])
        if not _has_own_operator(pc):
            self._build_from_pmat(pc, self._hints(pc))

    def _carries_over(self, pc: PC) -> bool:
        """Keep the solver for a changed matrix, if it may be of use. Return whether it is kept."""
        preconditioner = self.preconditioner
        if preconditioner is None or self.settings["history"] == 0 or self._setting != self._setting_of(pc):
            return False
        selector = preconditioner.selector
        if not selector.has_solver or self.is_from_operator != _has_own_operator(pc):
            return False
        if not self.kept_solutions and not selector.lasts():
            return False
        self._is_counted = False
        with self.statistics.setting_up():
            return preconditioner.follow(pc.getOperators()[0 if self.is_from_operator else 1])

    def earlier_solutions(self, transposed: bool) -> EarlierSolutions:
        if transposed not in self._earlier:
            self._earlier[transposed] = EarlierSolutions(self.settings["history"])
        return self._earlier[transposed]

    @property
    def kept_solutions(self) -> int:
        return sum(map(len, self._earlier.values()))

    def prepare(self, pc: PC, transposed: bool) -> None:
        """See to it that the solver is one to iterate with."""
        selector = self.current.selector
        if selector.is_outdated and not selector.lasts(transposed):
            self.renew(pc)
        elif not self._is_counted:
            self._is_counted = True
            self.statistics.setups += 1
            self.statistics.kept_setups += 1

    def renew(self, pc: PC) -> None:
        """Replace an outdated solver."""
        announced = self.current.selector.demand.announced
        if self._is_counted:  # Too early, as it turns out.
            self.statistics.setups -= 1
            self.statistics.kept_setups -= 1
        self.reset()
        selector = self.for_solver(pc).selector
        selector.set_mode(FLEXIBLE)
        selector.demand.announce(announced, together=False)

    def for_map(self, pc: PC) -> Preconditioner:
        """Return the preconditioner for applications that the caller combines itself."""
        is_outdated = self.preconditioner is not None and self.preconditioner.selector.is_outdated
        if is_outdated or self._has_changed(pc, None):
            self.reset()
        return self.preconditioner or self._build_from_pmat(pc, self._hints(pc))

    def for_solver(self, pc: PC) -> Preconditioner:
        """Return the preconditioner for FCI's own solve. The KSP's operator can be written in its layout."""
        amat = pc.getOperators()[0]
        operator_state = state_of(amat) if _has_own_operator(pc) else None
        if self._has_changed(pc, operator_state) and not self._carries_over(pc):
            self.reset()
        if self.preconditioner is None and operator_state is not None:
            self._build_from_operator(pc)
        if self.preconditioner is None:
            self._build_from_pmat(pc, self._hints(pc))
        self._operator_state = operator_state
        return self.in_operators_scalars(pc)

    def fall_back(self, pc: PC) -> Preconditioner:
        """Replace a preconditioner from the operator by one from the preconditioning matrix, until either changes."""
        operator_state = self._operator_state
        self.reset()
        self._build_from_pmat(pc, self._hints(pc))
        self._operator_state = operator_state
        return self.in_operators_scalars(pc)

    def in_operators_scalars(self, pc: PC) -> Preconditioner:
        """Return the preconditioner, with no pairs of unknowns if the operator has complex entries."""
        preconditioner = self.current
        amat = pc.getOperators()[0]
        if not preconditioner.layout.paired or is_built_from(preconditioner, amat):
            return preconditioner
        if is_real(amat, self.statistics.residual_counter):
            return preconditioner
        operator_state = self._operator_state
        self.reset()
        self._operator_state = operator_state
        return self._build_from_pmat(pc, replace(self._hints(pc), wanted="plain"))

    def _setting_of(self, pc: PC) -> tuple:
        pmat = pc.getOperators()[1]
        return pmat.getSize(), tuple(pmat.getOwnershipRanges()), self.settings.version

    def _has_changed(self, pc: PC, operator_state: tuple | None) -> bool:
        """PETSc tells of changes to the preconditioning matrix, but not of those to the operator or the options."""
        if self._setting != self._setting_of(pc):
            return True
        if operator_state is None and self._operator_state is None:
            return False
        reused = ask("PCGetReusePreconditioner", pc)
        return not reused and Collectives(pc.getComm()).any(operator_state != self._operator_state)

    def _hints(self, pc: PC) -> PairingHints:
        self.settings.prefix = pc.getOptionsPrefix() or ""
        flag = self.settings.flag("layout")
        return PairingHints(self.settings["layout"], flag, self._supplied.fields, pc.getDM(), pc.getOperators()[1])

    def _find_layout(self, mat: Mat, hints: PairingHints) -> Layout:
        with self.statistics.setting_up():
            return find_layout(mat, hints, self.statistics.counter)

    def _build_from_pmat(self, pc: PC, hints: PairingHints) -> Preconditioner:
        pmat = pc.getOperators()[1]
        return self._build(pc, pmat, self._find_layout(pmat, hints))

    def _build_from_operator(self, pc: PC) -> None:
        """Build nothing if the preconditioning matrix has what the operator lacks."""
        amat = pc.getOperators()[0]
        hints = self._hints(pc)
        try:
            layout = self._find_layout(amat, hints)
            if not layout.paired and self._pairs_up_like_pmat(amat, hints):
                return
            self._build(pc, amat, layout)
        except FCIError:  # A row may be zero, for one. An error in the options will be met again.
            return
        self.is_from_operator = True

    def _pairs_up_like_pmat(self, amat: Mat, hints: PairingHints) -> bool:
        """Return whether an operator that does not quite pair up nearly does, in the layout of the other matrix."""
        counter = self.statistics.counter
        with self.statistics.setting_up():
            if not is_real(amat, counter):
                return False
            layout = find_layout(hints.pmat, hints, counter)
            try:
                if not isinstance(layout, Paired):
                    return False
                return layout.misfits(amat, counter, NEARLY_PAIRED) <= _FEW_MISFITS * layout.size
            finally:
                layout.destroy()

    def _build(self, pc: PC, mat: Mat, layout: Layout) -> Preconditioner:
        """The first set-up starts from nothing. An update, for new values, starts from what the last has learnt."""
        setting = self._setting_of(pc)
        if setting != self._setting:
            self.forget()
            self._experience = Experience()
            self._setting = setting
        for earlier in self._earlier.values():
            earlier.require_ranges(layout.ranges)
        try:
            supplies = self._supplies(pc, layout)
        except FCIError:
            layout.destroy()
            raise
        self.preconditioner = Preconditioner(mat, layout, supplies, self.settings, self.statistics, self._experience)
        self.statistics.setups += 1
        self._is_counted = True
        return self.preconditioner

    def _supplies(self, pc: PC, layout: Layout) -> Supplies:
        supplied = self._supplied
        pmat = pc.getOperators()[1]
        gradient = supplied.gradient or HostSpace.composed(pmat, "fci_discrete_gradient")
        coarse = supplied.coarse_space or HostSpace.composed(pmat, "fci_coarse_space")
        size = pmat.getSize()[0]
        spaces = HostSpaces(*(None if each is None else each.in_layout(layout, size) for each in (gradient, coarse)))
        return Supplies(
            laplacian=supplied.laplacian or pmat.query("fci_laplacian"),
            spaces=spaces,
            coarse_solver=partial(NestedSolver, coarse_settings(self.settings)),
            tab_level=pc.getTabLevel(),
        )

    def forget(self) -> None:
        """Free what is kept for later matrices, beyond what `reset` does."""
        self._experience.shelf.clear()
        self._earlier = {}

    def reset(self) -> None:
        if self.preconditioner is not None:
            self.preconditioner.destroy()
        self.preconditioner = None
        self.is_from_operator = False
        self._operator_state = None


def is_built_from(preconditioner: Preconditioner, mat: Mat) -> bool:
    """Return whether a Mat is, as it is now, the one that a preconditioner was built from."""
    return preconditioner.layout.ranks.all(state_of(mat) == preconditioner.state)
