"""What the candidates of a search share: pilots, and fits to start from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcd import BlockCholesky, BlockCholeskyAuto
from bcd._common.candidate import Candidate, Pass
from bcd._estimators.preparing import prepare_table
from bcd._search.fitter import Fitter, Job
from bcd._search.fitting import fit_candidates, fit_whole
from bcd._search.starts import find_starts
from bcd._solver.workers import solve_alone
from bcd.datasets import make_staged

GROUPS = [12] * 5


def candidate(lambda1, lambda2):
    return Candidate((Pass("two-step", None, lambda1, lambda2),))


def problem_of(X):
    return prepare_table(X, None, BlockCholesky(GROUPS, tol=1e-8).get_params()).problem


def fit(fitter, chosen, batches=None):
    job = Job(fitter, chosen, batches or fitter.problem.layout.batches)
    ((_, fitted),) = fit_candidates([job], lambda requests: solve_alone(requests, 1), 1)
    return fitted


@pytest.fixture
def table():
    return make_staged(GROUPS, 70, random_state=0)[0]


def test_a_pilot_serves_every_lambda2_and_no_other_candidate(table):
    fitter = Fitter(problem_of(table), remembers=True)
    first = fit(fitter, candidate(0.3, 0.2))
    reweighted = candidate(0.3, 0.2).then(Pass("two-step", "entry", 0.3, 0.2))
    for other in (candidate(0.3, 0.1), candidate(0.2, 0.2), reweighted):
        found = fit(fitter, other)
        shared = [a.pilot is b.pilot for a, b in zip(found.solutions, first.solutions, strict=True)]
        assert shared == [other == candidate(0.3, 0.1)] * 5
        cold = fit(Fitter(fitter.problem), other) if len(other.passes) == 1 else found
        assert found.whole.violation <= 1e-8
        assert_allclose(found.whole.dense_precision(), cold.whole.dense_precision(), atol=1e-6)


def test_a_piece_of_a_group_does_not_start_from_the_theta_of_the_whole_group(table):
    fitter = Fitter(problem_of(table), remembers=True)
    fit(fitter, candidate(0.3, 0.05))
    piece = fitter.problem.layout.batches[-1].pieces(6)[0]
    (start,) = find_starts(fitter.solutions, candidate(0.3, 0.1), [piece]).values()
    assert (start.theta_rows, start.pilot) == (None, None)
    assert fit(fitter, candidate(0.3, 0.1), [piece]).solutions[0].violation <= 1e-8


@pytest.mark.parametrize("n_passes", [1, 2])
def test_a_fold_s_fit_is_only_a_start_for_the_final_one(table, n_passes):
    passes = Pass("two-step", None, 0.3, 0.2), Pass("two-step", "entry", 0.6, 0.3)
    chosen, whole = Candidate(passes[:n_passes]), problem_of(table)
    near = fit_whole(problem_of(table[:55]), chosen, 1).solutions
    warm, cold = fit_whole(whole, chosen, 1, near=near).whole, fit_whole(whole, chosen, 1).whole
    assert_allclose(warm.dense_precision(), cold.dense_precision(), atol=1e-6)


@pytest.mark.parametrize(("goal", "rival"), [("predict", "convex"), ("graph", "scaled")])
def test_auto_searches_with_the_two_step_fit_and_tries_one_rival(goal, rival):
    X = make_staged([8] * 3, 100, random_state=0)[0]
    tried = BlockCholeskyAuto([8] * 3, goal=goal).fit(X).search_results_["penalty"]
    assert (tried[0], set(tried)) == ("two-step", {"two-step", rival})


def test_a_graph_from_few_rows_alternates_in_every_pass():
    X, truth = make_staged([50] * 6, 100, random_state=0)
    model = BlockCholeskyAuto([50] * 6, goal="graph").fit(X)
    real, found = (np.triu(own != 0, 1) for own in (truth.toarray(), model.precision_))
    assert model.penalty_ == "scaled"
    assert 2 * np.sum(real & found) / (real.sum() + found.sum()) > 0.78
