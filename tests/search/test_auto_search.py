"""Auto's search on made-up scores, with no table and no solver."""

import math
from dataclasses import replace

import pytest

from bcd._common.candidate import Candidate, Pass, Trim
from bcd._search.contest import search_models
from bcd._search.evaluator import DEGENERATE, OK, Evaluator
from bcd._search.plan import GOALS, Plan

PLAN = Plan(
    GOALS["predict"],
    p=2,  # so that a score is a deviance
    is_sampled=False,
    depth=3,
    negligible=1e-4,
    separate_start=Candidate((Pass("two-step", None, 0.5, 0.2),), Trim(4)),
    shared_starts=(),
    ranges={"lambda2": (1e-7, 16), "lambda1": (1e-7, 16)},
    rival_penalty="convex",
    first_trims=(Trim(4), Trim()),
    most_factors=64,
    lags=(1, 2, 4, 8),
)
SHARED = Candidate((Pass("two-step", None, 0.05, 0.02),), Trim(4), n_lags=2)


def bowl(candidate, lambda1=0.05, lambda2=0.7, n_factors=16):
    last, k = candidate.last, candidate.trim.n_factors
    logs = [last.lambda1 / lambda1, last.lambda2 / lambda2, (k + 1) / (n_factors + 1)]
    return 0.01 * sum(math.log(x) ** 2 for x in logs) + 0.1 * len(candidate.passes)


def search(score, plan=PLAN, cost=lambda _: 1):
    """Return the evaluator after a search. A score of NaN is a fit that has no solution."""
    measured = []

    def extend(results, depth, budget, known):
        for result in results:
            candidate, new = result.candidate, range(result.depth, depth)
            measured.extend((candidate, replicate) for replicate in new)
            value, costs = score(candidate), (cost(candidate),) * depth
            yield replace(
                result,
                scores=tuple(value + replicate for replicate in range(depth)),  # folds differ
                counts=(value * 0 + 1,) * depth,
                operations=costs,
                costs=costs,
                status=DEGENERATE if math.isnan(value) else OK,
            )

    evaluator = Evaluator(extend, 5)
    search_models(evaluator, plan)
    assert len(set(measured)) == len(measured) < 250
    return evaluator


@pytest.mark.parametrize("is_sampled", [False, True])
@pytest.mark.parametrize("optimum", [(0.05, 0.7, 16), (3, 1e-4, 0), (0.5, 0.2, 2)])
def test_it_finds_the_bottom_of_a_bowl(optimum, is_sampled):
    evaluator = search(lambda x: bowl(x, *optimum), replace(PLAN, is_sampled=is_sampled))
    best = evaluator.best(5)
    assert best.depth == 5
    assert best.candidate.last.penalties == pytest.approx(optimum[:2], rel=0.15)
    assert (best.candidate.trim.n_factors, len(best.candidate.passes)) == (optimum[2], 1)


def test_it_takes_the_penalty_and_the_weights_that_gain():
    def score(candidate):
        gains = [candidate.last.penalty == "convex", candidate.last.reweighting == "pooled"]
        return bowl(candidate) - 0.2 * sum(gains)

    assert search(score).best(5).candidate.last[:2] == ("convex", "pooled")


def test_a_candidate_without_a_solution_just_loses():
    def score(candidate):
        fails = candidate.last.lambda1 < 0.1 or candidate.trim.n_factors == 4
        return math.nan if fails else bowl(candidate)

    evaluator = search(score)
    assert 0.1 <= evaluator.best(5).candidate.last.lambda1 < 0.15
    table = evaluator.table()
    assert table["score"].isna().equals(table["status"] == "degenerate")


def test_it_stays_within_its_budget_and_its_ranges():
    plan = replace(PLAN, ranges=PLAN.ranges | {"lambda2": (0.01, 0.5)})
    evaluator = search(bowl, plan, cost=lambda x: 1e12 / x.last.lambda1)
    last = evaluator.best(5).candidate.last
    assert (last.lambda1, last.lambda2) == pytest.approx((0.125, 0.4))
    assert "too slow" in set(evaluator.table()["status"])


def test_it_has_no_winner_where_nothing_has_a_solution():
    assert search(lambda _: math.nan).best(5) is None


def contest(lead, pooled_gain, is_sampled):
    """Return the winner, and how many candidates of the other kind were tried."""

    def score(candidate):
        if candidate.is_shared:
            return (
                bowl(candidate, 0.05, 0.02, 4) + 0.01 * math.log(candidate.n_lags / 8) ** 2 - lead
            )
        is_pooled = candidate.last.reweighting == "pooled"
        return bowl(candidate, 0.5, 0.2, 4) - (0.1 + pooled_gain) * is_pooled

    evaluator = search(score, replace(PLAN, is_sampled=is_sampled, shared_starts=(SHARED,)))
    best = evaluator.best(5).candidate
    return best, sum(other.is_shared != best.is_shared for other in evaluator.results)


@pytest.mark.parametrize("is_sampled", [False, True])
@pytest.mark.parametrize(("lead", "n_lags", "n_losers"), [(-0.1, None, 1), (0.5, 8, 2), (3, 8, 1)])
def test_a_clear_loser_is_not_tuned(lead, n_lags, n_losers, is_sampled):
    best, count = contest(lead, 0, is_sampled)
    assert (best.n_lags, count) == (n_lags, n_losers)


@pytest.mark.parametrize("is_sampled", [False, True])
def test_separate_groups_win_if_tuning_makes_up_a_shared_lead(is_sampled):
    assert not contest(0.3, 0.4, is_sampled)[0].is_shared
