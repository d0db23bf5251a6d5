"""Which routes may be used on a matrix, and in what order experience ranks them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from ..errors import FCIError
from ..linalg.matrix import Matrix
from ..linalg.memory import room_for
from ..linalg.pattern import Pattern
from ..options_table import Settings
from ..routes import OFFERS, ROUTE_KEYS, engines_for, recognise
from ..routes.costs import FEWEST_DIRECTIONS, SOLVE_VECTORS, USUAL_DIGITS, VECTOR_BYTES
from ..routes.problem import Problem, Supplies
from ..routes.route import FLEXIBLE, Candidate, RouteMode, Unsuitable
from ..spectrum.analysis import analyse
from ..spectrum.bounds import Known
from ..spectrum.conventions import inspect
from ..spectrum.eps import first_option
from .choice import cheapest_first

AUTO = ("auto",)
_ITERATION_OPTIONS = ("kernel", "rho1", "rho2", "scale", "bounds")
_WINNERS_LEAD = 1.01  # Just enough to be picked first.
_LEAST_RATE = 1e-300  # Marks a winner that was never timed against another.

Identity = tuple[str, str]
Rates = dict[Identity, float]  # The gain for work of each route that has been tried.


def allowed_routes(settings: Settings) -> tuple[str, ...]:
    """Return the keys that the options allow. A route with options of its own is selected by those, or by its name."""
    named = settings["route"]
    for offer in OFFERS:
        chosen = offer.chosen_options(settings) if offer.chosen_options else []
        if chosen and named != AUTO and offer.key not in named:
            route_option = f"{settings.flag('route')} {','.join(named)}"
            raise FCIError(f"{chosen[0]} is an option of the {offer.key} route, which {route_option} rules out")
        if chosen and named == AUTO:
            return (offer.key,)
    return tuple(key for key in ROUTE_KEYS if not _is_on_request(key)) if named == AUTO else named


def _is_on_request(key: str) -> bool:
    return any(offer.chosen_options for offer in OFFERS if offer.key == key)


def _known(settings: Settings, supplies: Supplies, expects_factors: bool) -> Known:
    allowed = allowed_routes(settings)
    needs_bounds = any(offer.needs_bounds for offer in OFFERS if offer.key in allowed)
    if settings["route"] == AUTO and supplies.spaces.gradient is not None:
        needs_bounds = False  # On edge elements those routes are only a last resort.
    return Known(
        settings["scaling"],
        settings["scale"],
        settings["rho1"],
        settings["rho2"],
        close=any(map(_is_on_request, allowed)),
        slepc=settings["bounds"] == "slepc",
        needs_bounds=needs_bounds and not expects_factors,
    )


def study(
    matrix: Matrix,
    settings: Settings,
    supplies: Supplies,
    pattern: Pattern,
    expects_factors: bool = False,
    cautious: bool = False,
) -> Problem:
    """Scale a matrix, recognise its structure and bound its spectrum. If ``cautious``, trust no bound that is given."""
    known = _known(settings, supplies, expects_factors)
    if cautious:
        known = replace(known, scale=None, rho1=None, rho2=None)
    structure = recognise(inspect(matrix, known.row_scaling, pattern), supplies.spaces)
    analysis = analyse(structure.found, known, settings.prefix, cautious)
    return Problem(analysis, structure, engines_for(structure), settings, supplies)


def _tunes_an_iteration(settings: Settings) -> bool:
    """Return whether an option is given that a factorisation would have no use for. That is a choice of route too."""
    estimators = first_option(f"{settings.prefix}fci_rho1_", f"{settings.prefix}fci_rho2_")
    return estimators is not None or any(name in settings for name in _ITERATION_OPTIONS)


class Shortlist:
    """The candidates that the user allows, that suit a problem and that fit in memory, cheapest first."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._settings = settings = problem.settings
        self._allowed = allowed_routes(settings)
        self._objections: dict[str, str] = {}  # By key.
        found: list[Candidate] = []
        for offer in OFFERS:
            if offer.key in self._allowed:
                try:
                    found += offer.candidates(problem)
                except Unsuitable as objection:
                    self._objections[offer.key] = str(objection)

        setups = max(problem.structure.pattern.setups, 1)
        found = [replace(each, prediction=each.prediction.in_sweep(setups)) for each in found]
        if "route" in settings and all(candidate.reserve for candidate in found):
            found = [replace(candidate, reserve=False) for candidate in found]
        if "route" not in settings and _tunes_an_iteration(settings):
            found = [replace(each, reserve=each.reserve or each.is_factorisation) for each in found]
        self._candidates = self._that_fit(cheapest_first(found))
        self.usable(FLEXIBLE, {})  # Refuses at once if no caller could be served.

    def _that_fit(self, candidates: list[Candidate]) -> list[Candidate]:
        """Drop those whose memory is not free. The leanest stays, since a prediction is no reason not to try."""
        matrix = self.problem.matrix
        ranks = matrix.ranks
        needs = [each.prediction.memory for each in candidates]
        solve_bytes = (SOLVE_VECTORS + FEWEST_DIRECTIONS) * VECTOR_BYTES * matrix.size
        free = ranks.size * room_for(ranks, max(needs, default=0) / ranks.size) - solve_bytes
        room = max(free, min(needs, default=0))
        for each in candidates:
            if each.prediction.memory > room:
                self._objections[each.key] = f"it would need {each.prediction.memory / 2**30:.3g} GiB"
        return [each for each in candidates if each.prediction.memory <= room]

    def usable(self, mode: RouteMode, struck: dict[Identity, str]) -> list[Candidate]:
        """Return the candidates for a mode, but for those that a closer look has ``struck``. None is an error."""
        found = self._usable(mode, struck)
        if not found:
            objections = "; ".join(f"{key}: {self.objection(key, mode, struck)}" for key in self._allowed)
            option = f"{self._settings.flag('route')} {','.join(self._settings['route'])}"
            raise FCIError(f"no route of {option} suits this solve ({objections})")
        return found

    def _usable(self, mode: RouteMode, struck: dict[Identity, str]) -> list[Candidate]:
        standing = [each for each in self._candidates if each.identity not in struck]
        return [each for each in standing if mode.flexible or self._may_be_fixed_map(each)]

    def _may_be_fixed_map(self, candidate: Candidate) -> bool:
        """A fixed map is one part of a solver, and whoever wanted a factorisation there would have asked for one."""
        return not candidate.varies and (not candidate.is_factorisation or "route" in self._settings)

    def objection(self, key: str, mode: RouteMode, struck: dict[Identity, str]) -> str:
        """Return why a route is not the one in use, unless it has been tried."""
        flag = self._settings.flag("route")
        if key not in self._allowed:
            if "route" in self._settings:
                return f"{flag} does not name it"
            return (
                "it was not asked for" if _is_on_request(key) else f"options of the {self._allowed[0]} route were given"
            )

        usable = [each for each in self._usable(mode, struck) if each.key == key]
        if usable and usable[0].reserve:
            return "it is kept in reserve"
        if usable:
            work = usable[0].prediction.work(USUAL_DIGITS)
            return f"it is predicted to take the work of {work:.3g} products for {USUAL_DIGITS} digits"

        standing = [each for each in self._usable(FLEXIBLE, struck) if each.key == key]
        if any(each.is_factorisation for each in standing):
            return f"a fixed map takes it only if {flag} names it"
        if standing:
            return "it is no fixed linear map, as this caller needs; -ksp_type fgmres would allow it"
        found_late = [objection for (struck_key, _), objection in struck.items() if struck_key == key]
        return found_late[-1] if found_late else self._objections.get(key, "no method knows this kind of matrix")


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
        return next((each for each in untried if not each.reserve and not each.is_factorisation), None)

    def factorisation(self, digits: float) -> Candidate | None:
        """Return the cheapest other factorisation for so many digits in all, if any may be taken for speed."""
        factorisations = [each for each in self._others() if each.is_factorisation and not each.reserve]
        return min(factorisations, key=lambda each: each.prediction.work(digits), default=None)

    def leave_for(self, factorisation: Candidate) -> None:
        """Move on to a factorisation, unless it has failed. There is no way back from one to another."""
        if factorisation not in self._others():
            return
        if self.current.is_factorisation:
            self._failed.add(self.current.identity)
        self.current = factorisation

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
