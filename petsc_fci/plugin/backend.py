"""Which matrix FCI is built from, and when it is built again."""

from dataclasses import replace
from functools import partial

from ..analysis.pairing import PairingHints, find_layout, is_real
from ..analysis.spaces import HostSpaces
from ..errors import FCIError
from ..hooks import warn
from ..linalg.aij import has_entries
from ..linalg.collectives import Collectives
from ..linalg.fourier import fourier_context
from ..linalg.layouts import Layout
from ..linalg.matrix import require_square
from ..linalg.paired import Paired
from ..options_table import Settings
from ..routes.route import Supplies
from ..runtime import PC, Mat, ask
from ..solve.nested import NestedSolver
from ..solve.selector import Experience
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
    """

    def __init__(self, settings: Settings, supplied: Supplied) -> None:
        self.settings = settings
        self.statistics = Statistics()
        self.preconditioner: Preconditioner | None = None
        self.is_from_operator = False
        self._supplied = supplied
        self._experience = Experience()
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
        self.reset()
        require_square(pc.getOperators()[1])
        if not _has_own_operator(pc):
            self._build_from_pmat(pc, self._hints(pc))

    def for_map(self, pc: PC) -> Preconditioner:
        """Return the preconditioner for applications that the caller combines itself."""
        if self._is_outdated(pc, None):
            self.reset()
        return self.preconditioner or self._build_from_pmat(pc, self._hints(pc))

    def for_solver(self, pc: PC) -> Preconditioner:
        """Return the preconditioner for FCI's own solve. The KSP's operator can be written in its layout."""
        amat = pc.getOperators()[0]
        operator_state = state_of(amat) if _has_own_operator(pc) else None
        if self._is_outdated(pc, operator_state):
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

    def _is_outdated(self, pc: PC, operator_state: tuple | None) -> bool:
        """PETSc tells of changes to the preconditioning matrix, but not of those to the operator or the options."""
        if self._setting != (pc.getOperators()[1].getSize(), self.settings.version):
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
        setting = mat.getSize(), self.settings.version
        if setting != self._setting:
            self._experience = Experience()
            self._setting = setting
        try:
            supplies = self._supplies(pc, layout)
        except FCIError:
            layout.destroy()
            raise
        self.preconditioner = Preconditioner(mat, layout, supplies, self.settings, self.statistics, self._experience)
        self.statistics.setups += 1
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

    def reset(self) -> None:
        if self.preconditioner is not None:
            self.preconditioner.destroy()
        self.preconditioner = None
        self.is_from_operator = False
        self._operator_state = None


def is_built_from(preconditioner: Preconditioner, mat: Mat) -> bool:
    """Return whether a Mat is, as it is now, the one that a preconditioner was built from."""
    return preconditioner.layout.ranks.all(state_of(mat) == preconditioner.state)
