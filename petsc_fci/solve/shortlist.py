"""Which routes may be used on a matrix, and in what order experience ranks them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from ..errors import FCIError
from ..linalg.memory import free_bytes
from ..options_table import Settings
from ..routes import contour, wave_choice
from ..routes.fourier import route
from ..routes.meshes.spaces import HostSpaces
from ..routes.registry import ROUTES
from ..routes.route import FLEXIBLE, Candidate, RouteMode, Unsuitable
from ..spectrum.analysis import Analysis
from ..spectrum.eps import first_option
from .choice import USUAL_DIGITS, cheapest_first

AUTO = ("auto",)

_ITERATION_OPTIONS = ("kernel", "rho1", "rho2", "scale", "bounds")
_SMALL_BYTES = 2**24  # On a rank. For less, it is not worth asking the system what is free.
_SOLVE_BYTES_PER_ROW = 160  # Ten vectors, for the shortest basis and its work space.

Identity = tuple[str, str]
Rates = dict[Identity, float]  # The gain for work of each route that has been tried.

_WINNERS_LEAD = 1.01  # Just enough to be picked first.
_LEAST_RATE = 1e-300  # Marks a winner that was never timed against another.


def allowed_routes(settings: Settings) -> tuple[str, ...]:
    """Return the keys that the options allow. An option of the contour route selects it, and nothing else does."""
    named = settings["route"]
    contour_options = contour.chosen_options(settings)
    if named == AUTO:
        return (contour.KEY,) if contour_options else tuple(key for key in ROUTES if key != contour.KEY)
    if contour_options and contour.KEY not in named:
        raise FCIError(
            f"{contour_options[0]} is an option of the contour route, "
            f"which {settings.flag('route')} {','.join(named)} rules out"
        )
    return named


def may_need_bounds(settings: Settings, spaces: HostSpaces) -> bool:
    """Return whether a route that rests on the bounds is likely. On edge elements it is only a last resort."""
    if settings["route"] == AUTO:
        return spaces.gradient is None
    return any(key in settings["route"] for key in (contour.KEY, wave_choice.KEY, route.KEY))


def _tunes_an_iteration(settings: Settings) -> bool:
    """Return whether an option is given that a factorisation would have no use for. That is a choice of route too."""
    estimators = first_option(f"{settings.prefix}fci_rho1_", f"{settings.prefix}fci_rho2_")
    return estimators is not None or any(name in settings for name in _ITERATION_OPTIONS)


class Shortlist:
    """The candidates for one matrix, cheapest first, and why others are not among them.

    ``setups`` counts the matrices of this pattern so far.
    """

    def __init__(self, analysis: Analysis, settings: Settings, setups: int) -> None:
        self._settings = settings
        self._allowed = allowed_routes(settings)
        self._objections: dict[str, str] = {}  # By key.
        self._struck: set[tuple[tuple[str, str], bool]] = set()
        found: list[Candidate] = []
        for key, candidates_of in ROUTES.items():
            if key in self._allowed:
                try:
                    found += candidates_of(analysis, settings)
                except Unsuitable as objection:
                    self._objections[key] = str(objection)
        found = [replace(each, prediction=each.prediction.in_sweep(setups)) for each in found]
        if "route" in settings and all(candidate.reserve for candidate in found):
            found = [replace(candidate, reserve=False) for candidate in found]
        if "route" not in settings and _tunes_an_iteration(settings):
            found = [replace(each, reserve=each.reserve or each.floor) for each in found]
        self._candidates = self._that_fit(analysis, cheapest_first(found))
        self.usable(FLEXIBLE, flipped=False)  # Refuses at once if no caller could be served.

    def _that_fit(self, analysis: Analysis, candidates: list[Candidate]) -> list[Candidate]:
        """Drop those whose memory is not free. The leanest stays, since a prediction is no reason not to try."""
        ranks = analysis.matrix.ranks
        needs = [each.prediction.memory for each in candidates]
        if max(needs, default=0) <= ranks.size * _SMALL_BYTES:
            return candidates
        free = ranks.size * ranks.min(free_bytes(ranks)) - _SOLVE_BYTES_PER_ROW * analysis.matrix.size
        room = max(free, min(needs))
        for each in candidates:
            if each.prediction.memory > room:
                self._objections[each.key] = f"it would need {each.prediction.memory / 2**30:.3g} GiB"
        return [each for each in candidates if each.prediction.memory <= room]

    def strike(self, candidate: Candidate, flipped: bool, objection: Unsuitable) -> None:
        """Remove a candidate, for one direction, which a closer look has shown not to suit."""
        self._struck.add((candidate.identity, flipped))
        self._objections[candidate.key] = str(objection)

    def usable(self, mode: RouteMode, flipped: bool) -> list[Candidate]:
        """Return the candidates for a mode and a direction. It is an error if there are none."""
        found = self._usable(mode, flipped)
        if not found:
            objections = "; ".join(f"{key}: {self.objection(key, mode, flipped)}" for key in self._allowed)
            option = f"{self._settings.flag('route')} {','.join(self._settings['route'])}"
            raise FCIError(f"no route of {option} suits this solve ({objections})")
        return found

    def _usable(self, mode: RouteMode, flipped: bool) -> list[Candidate]:
        standing = [each for each in self._candidates if (each.identity, flipped) not in self._struck]
        return [each for each in standing if mode.flexible or self._may_be_fixed_map(each)]

    def _may_be_fixed_map(self, candidate: Candidate) -> bool:
        """A fixed map is one part of a solver, and whoever wanted a factorisation there would have asked for one."""
        return not candidate.varies and (not candidate.floor or "route" in self._settings)

    def objection(self, key: str, mode: RouteMode, flipped: bool) -> str:
        """Return why a route is not the one in use, unless it has been tried."""
        if key not in self._allowed:
            if "route" in self._settings:
                return f"{self._settings.flag('route')} does not name it"
            return "it was not asked for" if key == contour.KEY else "options of the contour route were given"
        usable = [each for each in self._usable(mode, flipped) if each.key == key]
        if usable:
            if usable[0].reserve:
                return "it is kept in reserve"
            work = usable[0].prediction.work(USUAL_DIGITS)
            return f"it is predicted to take the work of {work:.3g} products for {USUAL_DIGITS} digits"
        if not mode.flexible and any(each.key == key and each.floor for each in self._candidates):
            return self._objections.get(key, f"a fixed map takes it only if {self._settings.flag('route')} names it")
        if not mode.flexible and any(each.key == key and each.varies for each in self._candidates):
            return "it is no fixed linear map, as this caller needs; -ksp_type fgmres would allow it"
        return self._objections[key]


class RouteRanking:
    """The ``candidates``, in the order to try them, and the ``current`` one. ``rates`` may outlive the matrix."""

    def __init__(self, candidates: Sequence[Candidate], rates: Rates) -> None:
        self._candidates = candidates
        self._rates = rates
        self._failed: set[Identity] = set()
        self._visits: Counter[Identity] = Counter()
        self.current = max(candidates, key=self._rate)

    @property
    def alone(self) -> bool:
        """Whether there never was a choice."""
        return len(self._candidates) == 1

    @property
    def visits(self) -> int:
        """How often the current route has been left for being slow."""
        return self._visits[self.current.identity]

    def _rate(self, candidate: Candidate) -> float:
        return self._rates.get(candidate.identity, 0.0)

    def _others(self) -> list[Candidate]:
        return [each for each in self._candidates if each is not self.current and each.identity not in self._failed]

    def next_untried(self) -> Candidate | None:
        """Return the first route that deserves a trial. Those in reserve wait until the others have failed."""
        untried = (each for each in self._others() if each.identity not in self._rates)
        return next((each for each in untried if not each.reserve and not each.floor), None)

    def floor(self, digits: float) -> Candidate | None:
        """Return the other factorisation that is cheapest for so many digits in all, if any may be taken for speed."""
        floors = [each for each in self._others() if each.floor and not each.reserve]
        return min(floors, key=lambda each: each.prediction.work(digits), default=None)

    def leave_for(self, floor: Candidate) -> None:
        """Move on to a factorisation, unless it has failed. There is no way back from one to another."""
        if floor not in self._others():
            return
        if self.current.floor:
            self._failed.add(self.current.identity)
        self.current = floor

    def best_other_rate(self) -> float:
        return max(map(self._rate, self._others()), default=0.0)

    def leave_slow(self, rate: float) -> bool:
        """Move on from a route that is expected to keep this rate. Return False if no other is left."""
        self._rates[self.current.identity] = rate
        self._visits[self.current.identity] += 1
        return self._move_on()

    def leave_failed(self) -> bool:
        """Move on for good. Return False if no other route is left."""
        self._failed.add(self.current.identity)
        self._rates.pop(self.current.identity, None)
        return self._move_on()

    def _move_on(self) -> bool:
        others = self._others()
        if not others:
            return False
        self.current = self.next_untried() or max(others, key=self._rate)
        return True

    def mark_best(self) -> None:
        """Make the current route the one to start from next time: it has finished a solve."""
        rate = max(self._rate(self.current), _WINNERS_LEAD * self.best_other_rate(), _LEAST_RATE)
        self._rates[self.current.identity] = rate
