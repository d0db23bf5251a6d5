"""Which routes may be used on a matrix, and in what order experience ranks them."""

from dataclasses import replace
from functools import cached_property

from ..errors import FCIError
from ..linalg.jit import SMALL_ROWS, has_compiler
from ..linalg.matrix import Matrix
from ..linalg.memory import room_for
from ..linalg.pattern import Pattern
from ..linalg.tall import Spaces
from ..options_table import Settings
from ..routes import AUTOMATIC_KEYS, methods, recognise
from ..routes.costs import FEWEST_DIRECTIONS, SOLVE_VECTORS, USUAL_DIGITS, VECTOR_BYTES
from ..routes.options import CONTOUR, DIRECT, contour_options, tunes_an_iteration
from ..routes.problem import Problem, Structure, Supplies, Unexamined
from ..routes.route import FLEXIBLE, Candidate, RouteMode, Unsuitable
from ..spectrum.analysis import analyse
from ..spectrum.bounds import Known
from ..spectrum.conditioning import Conditioning
from ..spectrum.conventions import Findings, inspect, inspect_briefly

AUTO = ("auto",)

_LOOSE_MEMORY = 2  # A factorisation that is predicted to need less than this many times the room may yet fit.

Identity = tuple[str, str]


def allowed_routes(settings: Settings) -> tuple[str, ...]:
    """Return the keys that the options allow. A route with options of its own is selected by those, or by its name."""
    named = settings["route"]
    given = contour_options(settings)
    if named == AUTO:
        return (CONTOUR,) if given else AUTOMATIC_KEYS
    if given and CONTOUR not in named:
        route_option = f"{settings.flag('route')} {','.join(named)}"
        raise FCIError(f"{given[0]} is an option of the {CONTOUR} route, which {route_option} rules out")
    return named


class Study:
    """What is found out about one matrix. Each stage is done only once a route needs it."""

    def __init__(self, matrix: Matrix, settings: Settings, supplies: Supplies, pattern: Pattern) -> None:
        self.settings = settings
        self._supplies = supplies
        self._known = Known(
            settings["scaling"],
            settings["scale"],
            settings["rho1"],
            settings["rho2"],
            close=CONTOUR in allowed_routes(settings),
            slepc=settings["bounds"] == "slepc",
            needs_bounds=False,
        )
        self._matrix = matrix
        self._pattern = pattern
        is_steered = "route" in settings or self._known.close or tunes_an_iteration(settings)
        has_spaces = supplies.spaces != Spaces()
        is_free = matrix.entries and not (is_steered or has_spaces)
        # Without Numba, any matrix has to be treated as a small one.
        self._is_small = is_free and (matrix.size <= SMALL_ROWS or not matrix.ranks.all(has_compiler()))

    @cached_property
    def _found(self) -> Findings:
        return inspect(self._matrix, self._known.row_scaling, self._pattern)

    @cached_property
    def conditioning(self) -> Conditioning:
        if self._is_small or self._known.row_scaling == "none":
            return Conditioning.of(self._matrix)
        return Conditioning(self._found.operator)

    def first_shortlist(self, mode: RouteMode) -> "Shortlist":
        """Return only a factorisation for a small matrix that is to be solved, and otherwise the `full` shortlist."""
        return self._brief if mode.flexible and self._brief is not None else self.full

    @cached_property
    def _brief(self) -> "Shortlist | None":
        if not self._is_small:
            return None
        shortlist = Shortlist(self._problem(Unexamined(inspect_briefly(self._matrix, self._pattern)), self._known))
        return shortlist if shortlist.candidates else None

    @cached_property
    def full(self) -> "Shortlist":
        """All the routes that suit, from a problem whose bounds are only rough."""
        shortlist = Shortlist(self._problem(recognise(self._found, self._supplies.spaces), self._known))
        shortlist.usable(FLEXIBLE, {})  # Refuses at once if no caller could be served.
        return shortlist

    @cached_property
    def closely_bounded(self) -> Problem:
        problem = self.full.problem
        if problem.analysis.is_close:
            return problem
        return self._problem(problem.structure, replace(self._known, needs_bounds=True))

    def cautiously_bounded(self) -> Problem:
        """Return the problem with wide margins, and with no trust in any bound that the user has given."""
        known = replace(self._known, scale=None, rho1=None, rho2=None, needs_bounds=True)
        found = inspect(self._matrix, known.row_scaling, self._pattern)
        return self._problem(recognise(found, self._supplies.spaces), known, cautious=True)

    def _problem(self, structure: Structure, known: Known, cautious: bool = False) -> Problem:
        analysis = analyse(structure.found, known, self.settings.prefix, cautious)
        return Problem(analysis, self.conditioning, structure, self.settings, self._supplies)


class Shortlist:
    """The candidates that the user allows, that suit a problem and that fit in memory."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._settings = settings = problem.settings
        self._allowed = allowed_routes(settings)
        self.is_brief = isinstance(problem.structure, Unexamined)
        self._objections: dict[str, str] = {}  # By key.
        keys = self._allowed
        if self.is_brief:
            self._objections = dict.fromkeys(keys, "so small a matrix is quicker to factorise than to examine")
            keys = (DIRECT,)
        found: list[Candidate] = []
        for method in methods(keys):
            for key, list_candidates in method.offers.items():
                try:
                    found += list_candidates(problem) if key in keys else []
                except Unsuitable as objection:
                    self._objections[key] = str(objection)

        setups = max(problem.structure.pattern.setups, 1)
        found = [replace(each, prediction=each.prediction.in_sweep(setups)) for each in found]
        if "route" in settings and all(candidate.reserve for candidate in found):
            found = [replace(candidate, reserve=False) for candidate in found]
        if "route" not in settings and tunes_an_iteration(settings):
            found = [replace(each, reserve=each.reserve or each.is_factorisation) for each in found]
        self.candidates = self._that_fit(found)

    def _that_fit(self, candidates: list[Candidate]) -> list[Candidate]:
        """Drop those whose memory is not free. The leanest stays, since a prediction is no reason not to try."""
        matrix = self.problem.matrix
        ranks = matrix.ranks
        needs = [each.prediction.memory / (_LOOSE_MEMORY if each.is_factorisation else 1) for each in candidates]
        solve_bytes = (SOLVE_VECTORS + FEWEST_DIRECTIONS) * VECTOR_BYTES * matrix.size
        free = ranks.size * room_for(ranks, max(needs, default=0) / ranks.size) - solve_bytes
        room = max(free, min(needs, default=0))
        for each, need in zip(candidates, needs, strict=True):
            if need > room:
                self._objections[each.key] = f"it would need {each.prediction.memory / 2**30:.3g} GiB"
        return [each for each, need in zip(candidates, needs, strict=True) if need <= room]

    def usable(self, mode: RouteMode, struck: dict[Identity, str]) -> list[Candidate]:
        """Return the candidates for a mode, but for those that a closer look has ``struck``. None is an error."""
        found = self._usable(mode, struck)
        if not found:
            objections = "; ".join(f"{key}: {self.objection(key, mode, struck)}" for key in self._allowed)
            option = f"{self._settings.flag('route')} {','.join(self._settings['route'])}"
            raise FCIError(f"no route of {option} suits this solve ({objections})")
        return found

    def _usable(self, mode: RouteMode, struck: dict[Identity, str]) -> list[Candidate]:
        standing = [each for each in self.candidates if each.identity not in struck]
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
            return "it was not asked for" if key == CONTOUR else f"options of the {CONTOUR} route were given"

        usable = [each for each in self._usable(mode, struck) if each.key == key]
        if usable and all(each.reserve for each in usable):
            return "it is kept in reserve"
        if usable:
            work = min(each.prediction.work(USUAL_DIGITS) for each in usable)
            return f"it is predicted to take the work of {work:.3g} products for {USUAL_DIGITS} digits"

        standing = [each for each in self._usable(FLEXIBLE, struck) if each.key == key]
        if any(each.is_factorisation for each in standing):
            return f"a fixed map takes it only if {flag} names it"
        if standing:
            return "it is no fixed linear map, as this caller needs; -ksp_type fgmres would allow it"
        found_late = [objection for (struck_key, _), objection in struck.items() if struck_key == key]
        return found_late[-1] if found_late else self._objections.get(key, "no method knows this kind of matrix")
