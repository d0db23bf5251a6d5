"""The choice of route, on made-up candidates and histories."""

import math
from types import SimpleNamespace

import pytest

from petsc_fci.routes.costs import Prediction
from petsc_fci.routes.route import FLEXIBLE, Candidate, Pace
from petsc_fci.solve.attempt import Pacing
from petsc_fci.solve.history import RouteHistory
from petsc_fci.solve.policy import Demand, Lessons, RoutePolicy, SolveTerms, Verdict

pytestmark = pytest.mark.real
SIX_DIGITS = 6 * math.log(10)


def iteration(key, setup, work_per_digit, **more):
    return Candidate(key, "", "", Prediction(setup, work_per_digit, 0), None, **more)


def factorisation(setup, solve=0, digits=11, variant="double"):
    prediction = Prediction(setup, solve / digits, 0, digits_at_once=digits)
    return Candidate("direct", variant, "", prediction, None, is_factorisation=True, is_exact=variant == "double")


FIRST = iteration("first", 0, 1)
RIVAL = iteration("rival", 100, 170)


def policy_for(*candidates, solves=1, digits=6, extent=30, lessons=None):
    def usable(mode, unsuitable):
        return [each for each in candidates if each.identity not in unsuitable]

    problem = SimpleNamespace(structure=SimpleNamespace(extent=extent))
    shortlist = SimpleNamespace(usable=usable, is_brief=False, problem=problem)
    policy = RoutePolicy(
        SimpleNamespace(first_shortlist=lambda mode: shortlist), FLEXIBLE, lessons or Lessons(), Demand()
    )
    policy.first(solves, digits)
    return policy


def turn(policy, applications, cost=1.0, **terms):
    """Build the current route, and return the history of some applications, each a log reduction and its products."""
    policy.record_build()
    history = policy.begin(SolveTerms(**terms), cost, iterates=False)
    for log_reduction, products in applications:
        history.record(log_reduction, products)
    return history


SLOWING = [(3, 100), (0.5, 100)]
CRAWLING = [(0.01, 200)] * 80
VERDICTS = {
    "before its trial is over": ([RIVAL], [(0.01, 50)] * 2, None),
    "after one application": ([RIVAL], [(0.01, 5000)], None),
    "fast": ([RIVAL], [(3, 100), (2.5, 100)], None),
    "slow after an easy start": ([RIVAL], SLOWING, Verdict.SLOW),
    "the rival is predicted slower": ([iteration("rival", 100, 900)], SLOWING, None),
    "any rival beats a crawl": ([iteration("rival", 100, 900)], [(3, 100), (0.01, 100)], Verdict.SLOW),
    "the rival's set-up is too expensive": ([iteration("rival", 5000, 1)], SLOWING, None),
    "the rival is in reserve": ([iteration("rival", 0, 1, reserve=True)], SLOWING, None),
    "stalled": ([], CRAWLING, Verdict.STALLED),
    "still halving": ([], [(0.05, 200)] * 80, None),
    "breaking down": ([], [(0.0, 1)] * 1300, Verdict.STALLED),
    "within the budget": ([factorisation(1000)], [(0.1, 70)] * 2, None),
    "over the budget": ([factorisation(1000), RIVAL], [(0.1, 100)] * 2, Verdict.OVER_BUDGET),
    "nearly done": ([factorisation(1000)], [(9, 900), (30, 900)], None),
}


@pytest.mark.parametrize("case", VERDICTS)
def test_verdicts(case):
    others, applications, wanted = VERDICTS[case]
    policy = policy_for(FIRST, *others)
    assert policy.observe(turn(policy, applications), SIX_DIGITS) is wanted


@pytest.mark.parametrize("relief", [{"cost": 0.1}, {"keeps_route": True}])
def test_a_slow_route_stays_if_it_is_cheap_or_the_host_wants_it(relief):
    policy = policy_for(FIRST, RIVAL)
    assert policy.observe(turn(policy, SLOWING, **relief), SIX_DIGITS) is None


def test_a_long_domain_gets_more_patience():
    policy = policy_for(FIRST, extent=500)
    assert policy.observe(turn(policy, CRAWLING), SIX_DIGITS) is None


def test_a_route_whose_set_up_has_overrun_the_budget_gets_a_grace():
    for products, wanted in ((1200, None), (1300, Verdict.OVER_BUDGET)):
        policy = policy_for(iteration("coarse", 4000, 100, trial=2500), factorisation(10_000))
        assert policy.observe(turn(policy, [(0.01, products)] * 2), SIX_DIGITS) is wanted


def test_outdated_factors_have_a_new_set_up_for_their_only_rival():
    for renewal, wanted in ((10_000, None), (1000, Verdict.OVER_BUDGET)):
        policy = policy_for(FIRST, RIVAL)
        assert policy.observe(turn(policy, SLOWING, renewal=renewal), SIX_DIGITS) is wanted


def test_useless_factors_give_way_to_double_precision_and_then_to_nothing():
    policy = policy_for(factorisation(10**6, variant="single"), factorisation(10**7), iteration("wave", 0, 10**8))
    for variant, has_successor in (("single", True), ("double", False)):
        assert policy.current.variant == variant
        history = turn(policy, [(0.01, 100)] * 10)
        assert policy.observe(history, SIX_DIGITS) is Verdict.STALLED
        assert policy.leave(Verdict.STALLED, history, SIX_DIGITS) is has_successor


def test_growth_leads_to_the_iteration_that_always_converges():
    policy = policy_for(FIRST, RIVAL, iteration("sweeps", 100, 900, always_converges=True))
    assert policy.leave(Verdict.GREW, turn(policy, []), SIX_DIGITS)
    assert policy.current.key == "sweeps"
    assert policy.observe(turn(policy, SLOWING), SIX_DIGITS) is None


def test_a_route_that_needs_less_than_a_rivals_trial_is_kept():
    policy = policy_for(FIRST, iteration("rival", 0, 2))
    assert policy.observe(turn(policy, SLOWING), 1.0) is None


def test_a_stall_leads_to_a_factorisation_however_expensive():
    policy = policy_for(FIRST, factorisation(10**9))
    assert policy.leave(Verdict.STALLED, turn(policy, CRAWLING), SIX_DIGITS)
    assert policy.current.is_factorisation


def test_the_cheapest_comes_first_then_the_untried_then_the_best_measured_and_a_reserve_last():
    listed = iteration("expensive", 900, 1), iteration("spare", 0, 0, reserve=True), iteration("cheap", 10, 50)
    lessons = Lessons()
    policy = policy_for(*listed, lessons=lessons)
    order = [policy.current.key]
    for verdict, log_reduction in ((Verdict.SLOW, 0.5), (Verdict.SLOW, 0.001), (Verdict.STALLED, 0)):
        assert policy.leave(verdict, turn(policy, [(log_reduction, 100)] * 2), SIX_DIGITS)
        order.append(policy.current.key)
    assert order == ["cheap", "expensive", "cheap", "spare"]
    policy.finish(100, is_solved=True)
    assert policy_for(*listed, lessons=lessons).current.key == "spare"
    assert not policy.leave(Verdict.GREW)


def test_a_route_that_is_taken_up_again_gets_a_longer_trial():
    policy = policy_for(FIRST, RIVAL)
    for _ in range(2):
        policy.leave(Verdict.SLOW, turn(policy, SLOWING), SIX_DIGITS)
    history = turn(policy, [(0.001, 1000)] * 2)
    assert policy.current is FIRST
    assert policy.observe(history, SIX_DIGITS) is None
    history.record(0.001, 1000)
    assert policy.observe(history, SIX_DIGITS) is Verdict.SLOW


@pytest.mark.parametrize(
    "candidate, solves, wanted",
    [
        (iteration("wave", 50, 100), 1, "wave"),
        (iteration("wave", 50, 2000), 1, "wave"),
        (iteration("wave", 50, 4000), 1, "direct"),
        (iteration("wave", 4000, 1000), 1, "direct"),
        (iteration("wave", 50, 100), 50, "direct"),
        (iteration("coarse", 4000, 100), 1, "coarse"),
    ],
    ids=["cheap", "worth a trial", "hopeless", "an expensive trial", "many solves", "the likely winner"],
)
def test_an_iteration_is_tried_within_the_budget_of_a_factorisation(candidate, solves, wanted):
    assert policy_for(candidate, factorisation(10_000, 50), solves=solves).current.key == wanted


@pytest.mark.parametrize("digits, solves, wanted", [(6, 1, "single"), (6, 500, "double"), (3, 500, "single")])
def test_the_precision_is_chosen_from_the_tolerance_and_the_solves(digits, solves, wanted):
    listed = factorisation(6000, 40, 3.5, "single"), factorisation(10_000, 50)
    assert policy_for(*listed, digits=digits, solves=solves).current.variant == wanted


@pytest.mark.parametrize("work, lu, wanted", [(300, 10**6, 4), (300, 1200, 2), (50, 1200, None)])
def test_sources_in_turn_get_factors_once_those_repay_or_lu_would_be_ahead(work, lu, wanted, monkeypatch):
    monkeypatch.setattr("petsc_fci.solve.policy.stock_lu_work", lambda problem: lu)
    policy = policy_for(FIRST, factorisation(1000, 60))
    keys = []
    for _ in range(20):
        keys.append(policy.current.key)
        turn(policy, [])
        policy.finish(work, is_solved=True)
        policy.first(1, 6)
    assert (keys.index("direct") if "direct" in keys else None) == wanted


def test_factors_in_double_precision_are_never_replaced():
    policy = policy_for(factorisation(900, 60), factorisation(1000, 40, 3.5, "single"))
    turn(policy, [])
    policy.finish(500, is_solved=True)
    policy.first(1000, 6)
    assert policy.current.is_exact


def test_the_solve_corrects_what_an_iteration_claims():
    history = RouteHistory(iterates=True)
    for k, log_reduction in enumerate([1, 4, 9], 1):
        history.note(log_reduction, 10 * k)
    history.record(2, 30)
    assert history.log_reductions == [0, 1, 2, 2, 2]
    assert history.products == [0, 10, 20, 30, 30]


def test_an_iteration_on_a_plateau_is_judged_by_its_mean_rate():
    polynomial, krylov = RouteHistory(), RouteHistory(iterates=True)
    for history in (polynomial, krylov):
        history.record(6, 100)
        history.record(0.001, 100)
    assert polynomial.rate == pytest.approx(1e-5)
    assert krylov.rate == pytest.approx(0.03, rel=0.01)


def test_applications_lengthen_towards_two_digits_and_the_last_is_short():
    pacing, lengths, needed = Pacing(Pace()), [], 17.0
    while needed > 0:
        lengths.append(pacing.next_length(needed))
        pacing.record(lengths[-1])
        needed -= lengths[-1]
    assert lengths == pytest.approx([1, 3, 4.5, 4.5, 4.75])
    assert pacing.shorten()
    assert pacing.next_length(100) <= 4.5
