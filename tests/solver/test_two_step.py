"""The two-step fit: the pilot's A, then a graphical lasso on the correlations of its residuals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

import bcd
from bcd import BlockCholesky, BlockCholeskyCV, DegenerateFitError
from bcd._estimators.preparing import prepare_table
from bcd._parallel.threads import Team
from bcd._solver.batch import solve_batch
from bcd._solver.problem import Stopping
from bcd.datasets import make_staged

from oracles.checker import assert_solves, certify
from oracles.random_problems import KINDS, random_columns, random_problem

GROUPS = [5, 4, 6]


def two_step(groups=GROUPS, **settings):
    return BlockCholesky(groups, **{"lambda1": 0.3, "lambda2": 0.1} | settings, penalty="two-step")


def test_it_is_a_lasso_for_each_column_and_then_a_graphical_lasso(X):
    model, standardised = two_step(tol=1e-10).fit(X), (X - X.mean(axis=0)) / X.std(axis=0)
    sigma, s = model.noise_scale_ / X.std(axis=0), X.std(axis=0)
    Z, Y = standardised[:, :9], standardised[:, 9:]
    lassos = (Lasso(0.3 * x / 2, fit_intercept=False, tol=1e-14, max_iter=10**5) for x in sigma[9:])
    coef = np.array([lasso.fit(Z, y).coef_ for lasso, y in zip(lassos, Y.T, strict=True)])
    assert_allclose(model.coef_.toarray()[9:, :9], coef * s[9:, None] / s[:9], atol=1e-8)
    residuals = (Y - Z @ coef.T) * s[9:]
    theta = graphical_lasso(np.corrcoef(residuals.T), 0.1, tol=1e-12, enet_tol=1e-12)[1]
    units = np.outer(*[residuals.std(axis=0)] * 2)
    assert_allclose(model.noise_precision_.toarray()[9:, 9:] * units, theta, atol=1e-6)


def test_its_pilot_is_the_scaled_penalty_s_whatever_lambda2(X):
    sparse, dense = (two_step(lambda2=lambda2).fit(X) for lambda2 in (0.5, 0.01))
    scaled = BlockCholesky(GROUPS, lambda1=0.3, lambda2=0.01).fit(X)
    assert_array_equal(sparse.coef_.toarray(), dense.coef_.toarray())
    assert_allclose(dense.noise_scale_, scaled.noise_scale_, rtol=1e-14)
    assert scaled.objective_ < dense.objective_


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_the_checker_confirms_the_certificate(rng, kind, tol):
    X = random_columns(rng, kind, 30, 150) * 10 ** rng.uniform(-3, 3, 150)
    assert_solves(two_step([20, 1, 70, 59], lambda1=0.5, tol=tol).fit(X), X)


def test_the_start_of_the_reliability_sweep_converges():
    for seed in range(40):
        X, sizes, lambda1, lambda2 = random_problem(seed)
        assert certify(two_step(sizes, lambda1=lambda1, lambda2=lambda2).fit(X), X)[1] <= 1.01e-4


@pytest.mark.parametrize("n", [60, 400])
def test_far_predictors_are_found_after_the_near_ones(rng, n):
    """With 400 rows, the pilot works from a Gram matrix."""
    X = rng.standard_normal((n, 900))
    X[:, 800:] += X[:, :100] + X[:, 700:800]
    model = two_step([100] * 9, lambda1=2.5 * np.sqrt(np.log(900) / n), lambda2=0.5).fit(X)
    assert_solves(model, X)
    assert np.mean(model.coef_.diagonal(-800) != 0) > 0.7


def test_bandwidth_weights_and_a_covariance(X, rng):
    weights = np.triu(rng.choice([0, 0.5, 2, np.inf], (15, 15)), 1)
    model = two_step(bandwidth=1, weights=weights + weights.T, tol=1e-9)
    assert_solves(model.fit(X), X)
    coef, precision = model.coef_.toarray(), model.precision_
    assert not coef[np.isinf(weights.T)].any()
    assert not coef[9:, :5].any()
    assert_allclose(
        model.fit_covariance(np.cov(X.T, bias=True), 60).precision_, precision, atol=1e-7
    )


def test_weighted_rows_count_as_repeated_ones(X, rng):
    counts, model = rng.integers(0, 4, 60), two_step(tol=1e-9)
    expected = model.fit(np.repeat(X, counts, axis=0)).precision_
    assert_allclose(model.fit(X, sample_weight=counts).precision_, expected, atol=1e-7)


def test_without_penalties_it_is_the_inverse_of_the_covariance(X):
    model = two_step(lambda1=0, lambda2=0, tol=1e-10).fit(X)
    assert_allclose(model.precision_, np.linalg.inv(np.cov(X.T, bias=True)), atol=1e-7)


@pytest.mark.parametrize("free", ["lambda1", "lambda2"])
def test_an_exact_fit_is_named(rng, free):
    with pytest.raises(DegenerateFitError, match="group 1"):
        two_step([3, 12] if free == "lambda2" else [12, 3], **{free: 0}).fit(rng.random((8, 15)))


def test_a_tolerance_below_rounding_warns(X):
    with pytest.warns(ConvergenceWarning, match="raise tol"):
        model = two_step(tol=1e-17).fit(X)
    assert certify(model, X)[1] < 1e-12


def test_residuals_that_are_lost_in_rounding_are_not_certified(X):
    X[:, 6], X[:, 7] = 3 * X[:, 0], X[:, 1] - X[:, 2]
    with pytest.warns(ConvergenceWarning, match="raise tol or the penalties"):
        model = two_step(lambda1=1e-6).fit(X)
    assert certify(model, X)[1] <= model.kkt_violation_
    assert certify(model.set_params(lambda1=1e-3).fit(X), X)[1] <= model.tol


def smooth_curves(rng, n, p):
    """Ill-conditioned enough that the sweeps take momentum, and keep their factors."""
    return rng.standard_normal((n, p)).cumsum(axis=1).cumsum(axis=1) + rng.standard_normal((n, p))


def test_an_ill_conditioned_group_is_certified(rng):
    X = smooth_curves(rng, 40, 70)
    assert_solves(two_step([10, 60], lambda1=1, lambda2=0.002).fit(X), X)


@pytest.mark.parametrize("start", [(0.02, 0.01), (1.5, 0.8), (0.3, 0.06), (0.3, 0.05)])
def test_a_start_changes_nothing_but_the_work(rng, start):
    params = two_step([30, 50]).get_params()
    problem, other = (prepare_table(smooth_curves(rng, 40, 80), None, params).problem for _ in "ab")
    batch, stopping = problem.layout.batches[-1], Stopping(1e-9, 100)
    (cold,) = solve_batch(problem, batch, 0.3, [0.05], stopping, None, Team())
    for source in (problem, other):
        (near,) = solve_batch(source, batch, start[0], [start[1]], stopping, None, Team())
        warm = near.start_for(batch.first, batch.end)
        (fit,) = solve_batch(problem, batch, 0.3, [0.05], stopping, warm, Team())
        assert fit.violation <= 1e-9
        assert_allclose(fit.objective, cold.objective, rtol=1e-7)
        assert_allclose(fit.noise_scale, cold.noise_scale, rtol=1e-6)


def test_each_point_of_a_grid_scores_as_its_own_fit_does():
    X = make_staged([8] * 3, 80, random_state=0)[0]
    grid, split = {"lambda1s": [0.2], "lambda2s": [0.4, 0.1, 0.02]}, (np.r_[:60], np.r_[60:80])
    search = BlockCholeskyCV([8] * 3, penalty="two-step", cv=[split], tol=1e-9, **grid).fit(X)
    direct = (two_step([8] * 3, lambda1=0.2, lambda2=x, tol=1e-9) for x in grid["lambda2s"])
    scores = [-model.fit(X[:60]).score(X[60:]) for model in direct]
    assert_allclose(search.search_results_["score"], scores, rtol=1e-7)


def test_it_is_saved_and_questioned_like_any_other(X, tmp_path):
    model = two_step().fit(X)
    model.save(tmp_path / "model.npz")
    loaded = bcd.load(tmp_path / "model.npz")
    assert loaded.penalty == "two-step"
    assert_array_equal(loaded.precision_, model.precision_)
    edges = bcd.stability(loaded, X, n_resamples=1, random_state=np.random.default_rng(3))
    linked = two_step().fit(X[np.random.default_rng(3).permutation(60)[:30]]).precision_ != 0
    assert_allclose(edges["frequency"], linked[edges["source"], edges["target"]])
