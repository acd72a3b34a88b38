import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcd import BlockCholesky, BlockCholeskyCV, BlockCholeskyIC, DegenerateFitError
from bcd._estimators.preparing import prepare_table
from bcd._parallel.threads import Team
from bcd._solver.batch import solve_batch
from bcd._solver.solution import join

from oracles.checker import assert_solves, certify
from oracles.random_problems import KINDS, random_columns, random_problem

GROUPS = [5, 4, 6]


def convex(groups=GROUPS, **settings):
    return BlockCholesky(groups, **{"lambda1": 0.2, "lambda2": 0.1, "penalty": "convex"} | settings)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("groups", [[15] * 3, "ordered", [2, 40, 3]])
def test_the_checker_confirms_the_certificate(rng, kind, groups):
    X = random_columns(rng, kind, 30, 45) * rng.uniform(0.01, 100, 45)
    assert_solves(convex(groups).fit(X), X)


@pytest.mark.parametrize("seed", [46, 293, 399])
def test_linked_copies_of_predictors_on_which_sweeps_crawl(seed):
    X, sizes, *_ = random_problem(seed)
    model = convex(sizes, lambda1=0.03, lambda2=0.2).fit(X)
    assert certify(model, X)[1] <= 1.01e-4


def test_different_starts_give_the_same_answer(X):
    problem = prepare_table(X, None, convex(tol=1e-10).get_params()).problem
    cold = convex(tol=1e-10).fit(X).coef_.toarray() * X.std(axis=0) / X.std(axis=0)[:, None]

    def solve(lambda1, lambda2, warm=None):
        fits = []
        for batch in problem.layout.batches:
            start = warm and warm.start_for(batch.first, batch.end)
            fits += solve_batch(problem, batch, lambda1, [lambda2], problem.stopping, start, Team())
        return join(fits)

    for start in ((0.01, 0.001), (1.5, 0.5)):
        fit = solve(0.2, 0.1, warm=solve(*start))
        assert_allclose(fit.coef.toarray(), cold, atol=1e-8)


def test_bandwidth_weights_and_a_covariance(X, rng):
    weights = rng.choice([0, 0.5, 2, np.inf], (15, 15), p=[0.1, 0.4, 0.3, 0.2])
    settings = {"bandwidth": 1, "weights": np.minimum(weights, weights.T), "tol": 1e-9}
    model = convex(**settings).fit(X)
    assert_solves(model, X)
    from_covariance = convex(**settings).fit_covariance(np.cov(X.T, bias=True), 60)
    assert_allclose(from_covariance.precision_, model.precision_, atol=1e-7)


def test_no_penalty_is_the_inverse_and_one_group_is_the_scaled_fit(X):
    free = convex(lambda1=0, lambda2=0, tol=1e-9).fit(X)
    assert_allclose(free.covariance_, np.cov(X.T, bias=True), atol=1e-7)
    assert_allclose(
        convex(None).fit(X).precision_, convex(None, penalty="scaled").fit(X).precision_
    )
    with pytest.raises(DegenerateFitError):
        convex([3, 12], lambda2=0).fit(X[:8])


def test_a_loose_tolerance_is_met_where_the_group_is_collinear(rng):
    X = np.repeat(rng.standard_normal((80, 2)) @ [[1, 0.5], [0, 1]], 8, axis=1)
    X += 0.1 * rng.standard_normal(X.shape)
    assert_solves(convex([8, 8], lambda1=0.8, lambda2=0.002, tol=0.05).fit(X), X)


def test_predictors_beyond_the_first_panel(wide):
    assert_solves(convex(wide[1], lambda1=0.7, lambda2=0.3).fit(wide[0]), wide[0])


@pytest.mark.parametrize("kind", [BlockCholeskyIC, BlockCholeskyCV])
def test_a_search_ends_at_the_direct_fit(X, kind):
    model = kind(GROUPS, penalty="convex").fit(X)
    direct = convex(lambda1=model.lambda1_, lambda2=model.lambda2_).fit(X)
    assert_allclose(model.precision_, direct.precision_, atol=1e-12)
