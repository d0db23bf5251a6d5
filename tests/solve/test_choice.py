"""The choice of route, on recorded histories."""

import math

import pytest

from petsc_fci.routes.costs import Prediction
from petsc_fci.routes.route import Candidate, Pace
from petsc_fci.solve.attempt import Pacing
from petsc_fci.solve.choice import Goal, RouteHistory, Situation, Verdict, choose, verdict
from petsc_fci.solve.ranking import Lessons, RouteRanking
from petsc_fci.solve.reuse import Demand

pytestmark = pytest.mark.real
SIX_DIGITS = 6 * math.log(10)
RIVAL = Prediction(setup=100, work_per_digit=170, memory=0)


def recorded(*applications, cost=1.0):
    """Return the history of some applications, each a gain and its products."""
    history = RouteHistory(cost)
    for gain, products in applications:
        history.record(gain, products)
    return history


def iterated(gains, cost=1.0):
    """Return the history of one long application that has reported every ten products."""
    history = RouteHistory(cost, iterates=True)
    for k, gain in enumerate(gains, 1):
        history.note(gain, 10 * k)
    return history


@pytest.mark.parametrize(
    "history, situation, wanted",
    [
        (recorded((0.01, 50), (0.01, 50)), Situation(30, rival=RIVAL), None),
        (recorded((0.01, 5000)), Situation(30, rival=RIVAL), None),
        (recorded((3, 100), (2.5, 100)), Situation(30, rival=RIVAL), None),
        (recorded((3, 100), (0.5, 100)), Situation(30, rival=RIVAL), Verdict.SLOW),
        (recorded((3, 100), (0.5, 100), cost=0.1), Situation(30, rival=RIVAL), None),
        (recorded((3, 100), (0.5, 100)), Situation(30, rival=Prediction(100, 900, 0)), None),
        (recorded((3, 100), (0.5, 100)), Situation(30, rival=Prediction(5000, 1, 0)), None),
        (recorded((3, 100), (0.5, 100)), Situation(30, visits=1, rival=RIVAL), None),
        (recorded(*[(0.01, 200)] * 80), Situation(30), Verdict.STALLED),
        (recorded(*[(0.05, 200)] * 80), Situation(30), None),
        (recorded(*[(0.01, 200)] * 80), Situation(500), None),
        (iterated([6] * 20), Situation(30, rival=RIVAL), None),
    ],
    ids=[
        "before its trial is over",
        "after one application",
        "fast",
        "slow after an easy start",
        "slow but cheap",
        "the rival is predicted slower",
        "the rival's set-up is too dear",
        "taken up again",
        "stalled",
        "still halving",
        "a long domain needs patience",
        "an iteration on a plateau",
    ],
)
def test_verdicts(history, situation, wanted):
    assert verdict(history, SIX_DIGITS, situation) is wanted


def test_a_route_that_is_nearly_done_is_kept():
    assert verdict(recorded((3, 100), (0.5, 100)), 0.5, Situation(30, rival=RIVAL)) is None


def test_the_solve_corrects_what_an_iteration_claims():
    history = iterated([1, 4, 9])
    history.record(2, 30)
    assert history.gains == [0, 1, 2, 2, 2]
    assert history.products == [0, 10, 20, 30, 30]


def candidate(key, setup, work_per_digit, reserve=False):
    return Candidate(key, "", "", Prediction(setup, work_per_digit, 0), None, reserve=reserve)


def factorisation(setup, solve, digits=11, variant=""):
    prediction = Prediction(setup, solve / digits, 0, digits_at_once=digits)
    return Candidate("direct", variant, "", prediction, None, is_factorisation=True)


def test_the_ranking_tries_the_cheapest_then_the_untried_then_the_best():
    listed = [candidate("dear", 900, 1), candidate("spare", 0, 0, True), candidate("cheap", 10, 50)]
    lessons = Lessons()
    ranking = RouteRanking(listed, lessons, Goal())
    order = [ranking.current.key]
    for rate in (0.01, 0.002, None, None):
        assert ranking.leave(Goal(), rate)
        order.append(ranking.current.key)
    assert order == ["cheap", "dear", "cheap", "dear", "spare"]
    ranking.mark_best()
    assert RouteRanking(listed, lessons, Goal()).current.key == "spare"
    assert not ranking.leave(Goal(), None)


@pytest.mark.parametrize(
    "iteration, goal, wanted",
    [
        (candidate("wave", 50, 100), Goal(), "wave"),
        (candidate("wave", 50, 2000), Goal(), "wave"),
        (candidate("wave", 50, 4000), Goal(), "direct"),
        (candidate("wave", 4000, 1000), Goal(), "direct"),
        (candidate("wave", 50, 100), Goal(solves=50), "direct"),
        (candidate("wave", 50, 100), Goal(spent=3000), "direct"),
        (candidate("coarse", 2000, 100), Goal(spent=1000), "coarse"),
    ],
    ids=["cheap", "worth a trial", "hopeless", "a dear trial", "many solves", "no budget", "the likely winner"],
)
def test_an_iteration_is_tried_within_the_budget_of_a_factorisation(iteration, goal, wanted):
    assert choose([iteration, factorisation(10_000, 50)], {}, goal).key == wanted


@pytest.mark.parametrize("goal, wanted", [(Goal(6), "single"), (Goal(6, 500), "double"), (Goal(3, 500), "single")])
def test_the_precision_is_chosen_from_the_tolerance_and_the_solves(goal, wanted):
    listed = [factorisation(6000, 40, 3.5, "single"), factorisation(10_000, 50, 11, "double")]
    assert choose(listed, {}, goal).variant == wanted


def test_applications_lengthen_towards_two_digits_and_the_last_is_short():
    pacing, lengths, needed = Pacing(Pace()), [], 17.0
    while needed > 0:
        lengths.append(pacing.next_length(needed))
        pacing.record(lengths[-1])
        needed -= lengths[-1]
    assert lengths == pytest.approx([1, 3, 4.5, 4.5, 4.75])
    assert pacing.shorten()
    assert pacing.next_length(100) <= 4.5


@pytest.mark.parametrize(
    "history, situation, wanted",
    [
        (recorded((0.1, 100), (0.1, 100)), Situation(30, factorisation=1000), None),
        (recorded((0.1, 100), (0.1, 100)), Situation(30, factorisation=1000, spent=300), Verdict.DEARER),
        (recorded((0.1, 250), (0.1, 250)), Situation(30, factorisation=1000, rival=RIVAL), Verdict.DEARER),
        (recorded((9, 900), (30, 900)), Situation(30, factorisation=1000), None),
        (recorded((3, 100), (0.5, 100)), Situation(30, rival=Prediction(900, 50, 0)), Verdict.SLOW),
        (recorded((3, 100), (0.1, 100)), Situation(30, rival=RIVAL, trial=500), None),
        (recorded((3, 100), (0.1, 100)), Situation(30, rival=RIVAL, is_factorised=True), None),
        (recorded(*[(0.01, 100)] * 10), Situation(30, is_factorised=True), Verdict.STALLED),
    ],
    ids=[
        "patience",
        "spent elsewhere",
        "dearer",
        "nearly done",
        "firm",
        "owed a trial",
        "poor factors",
        "useless factors",
    ],
)
def test_verdicts_with_a_factorisation(history, situation, wanted):
    assert verdict(history, SIX_DIGITS, situation) is wanted


@pytest.mark.parametrize("solves, work, wanted", [(3, 300, False), (4, 300, True), (10**6, 50, False)])
def test_a_factorisation_repays_itself_only_if_its_solves_are_cheaper(solves, work, wanted):
    demand = Demand()
    demand.record(solves, work)
    assert demand.is_repaid_by(factorisation(1000, 60), 6, allowance=1000) is wanted
