import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC

from oracles.checker import assert_solves, expected_rows

GROUPS = [5, 4, 6]


def em(groups=GROUPS, **settings):
    return BlockCholesky(groups, **{"lambda1": 0.3, "lambda2": 0.1, "missing": "em"} | settings)


@pytest.fixture
def holed(X, rng):
    return np.where(rng.random(X.shape) < 0.25, np.nan, X)


@pytest.mark.parametrize("penalty", ["scaled", "plain", "convex", "two-step"])
@pytest.mark.parametrize(
    "settings", [{}, {"assume_centered": True, "bandwidth": 1}, {"groups": "ordered"}]
)
def test_the_checker_confirms_the_fixed_point(holed, penalty, settings):
    model = em(penalty=penalty, **settings).fit(holed)
    rows = expected_rows(model, holed)
    assert_solves(model, rows)
    assert_allclose(model.location_, rows.mean(axis=0), atol=1e-3)
    if penalty != "plain":
        pilot = em(**settings, tol=1e-8).fit(rows)
        assert_allclose(model.noise_scale_, pilot.noise_scale_, rtol=1e-3)


def test_with_no_hole_it_is_the_ordinary_fit(X):
    assert_array_equal(em().fit(X).precision_, em(missing="error").fit(X).precision_)


def test_monotone_dropout_has_a_closed_form(X):
    X[np.argsort(X[:, 0])[:15], 5:] = np.nan
    X[np.argsort(X[:, 0])[:25], 9:] = np.nan
    model = em(lambda1=0, lambda2=0, tol=1e-9).fit(X)
    for first, end in ((0, 5), (5, 9), (9, 15)):
        rows = X[~np.isnan(X[:, first])]
        earlier = np.column_stack([rows[:, :first], np.ones(len(rows))])
        slopes = np.linalg.lstsq(earlier, rows[:, first:end], rcond=None)[0]
        noise = np.cov((rows[:, first:end] - earlier @ slopes).T, bias=True)
        assert_allclose(model.coef_.toarray()[first:end, :first], slopes[:-1].T, atol=1e-5)
        assert_allclose(
            model.noise_precision_.toarray()[first:end, first:end], np.linalg.inv(noise), atol=1e-5
        )
        assert_allclose(
            model.location_[first:end], np.append(model.location_[:first], 1) @ slopes, atol=1e-5
        )


def test_rows_are_judged_by_their_observed_cells(holed):
    model = em().fit(holed)
    holed[0], holed[1, 5:] = np.nan, np.nan
    scores, distances = model.score_samples(holed), model.mahalanobis(holed, by_group=True)
    assert scores[0] == distances[0].sum() == distances[1, 1:].sum() == 0
    for row, score, own in zip(holed[1:9], scores[1:], distances[1:], strict=False):
        seen = ~np.isnan(row)
        covariance, centred = model.covariance_[np.ix_(seen, seen)], (row - model.location_)[seen]
        assert_allclose(score, multivariate_normal(cov=covariance).logpdf(centred))
        assert_allclose(own.sum(), centred @ np.linalg.solve(covariance, centred))


def test_rows_at_different_stages_are_forecast_from_what_they_have(X):
    model, rows = em().fit(X), X[:2, :9].copy()
    rows[0, 5:] = np.nan
    mean, std = model.forecast(rows, return_std=True)
    assert_allclose(mean[0], model.forecast(X[:1, :5])[0])
    assert_allclose(mean[1], np.append(X[1, 5:9], model.forecast(X[1:2, :9])))
    assert not std[1, :4].any()


@pytest.mark.filterwarnings("ignore:The best lambda")
def test_a_given_grid_is_scored_by_em_on_each_folds_own_rows(holed):
    grid = {"lambda1s": [0.6, 0.3], "lambda2s": [0.1], "missing": "em"}
    results = BlockCholeskyCV(GROUPS, cv=KFold(3), **grid).fit(holed).search_results_
    scores = [em().fit(holed[a]).score(holed[b]) for a, b in KFold(3).split(holed)]
    assert_allclose(results["score"][1], -np.mean(scores), rtol=1e-4)
    bic = BlockCholeskyIC(GROUPS, **grid).fit(holed).search_results_.iloc[1]
    misfit = -2 * em().fit(holed).score(holed) - np.log(2 * np.pi) * np.isfinite(holed).sum() / 60
    assert_allclose(bic["score"], misfit + bic["n_nonzero"] * np.log(60) / 60, rtol=1e-4)


@pytest.mark.parametrize(
    "model", [BlockCholeskyIC(), BlockCholeskyCV(), BlockCholeskyCV(scoring="forecast")]
)
def test_a_default_search_ends_at_a_fixed_point(holed, model):
    model.set_params(groups=GROUPS, missing="em").fit(holed)
    assert_solves(model, expected_rows(model, holed))


def test_what_cannot_be_fitted_says_why(holed, rng):
    with pytest.raises(ValueError, match='missing="em"'):
        BlockCholesky().fit(holed)
    with pytest.raises(ValueError, match="at most 2,000"):
        em("ordered").fit(np.tile(holed, 200))
    with pytest.raises(ValueError, match='missing="em"'):
        BlockCholesky().fit_covariance([[1, 2], [2, 1]], 10)
    with pytest.warns(ConvergenceWarning):
        assert not em(max_iter=1, tol=1e-8).fit(holed).converged_
    holed[:, 3] = np.nan
    with pytest.raises(ValueError, match="no value in column 3"):
        em().fit(holed)


@pytest.mark.parametrize("penalty", ["scaled", "convex"])
@pytest.mark.parametrize("with_holes", [False, True])
def test_weights_are_repeated_rows(X, holed, rng, penalty, with_holes):
    table, counts = holed if with_holes else X, rng.integers(4, size=60)
    weighted = em(penalty=penalty, tol=1e-8).fit(table, sample_weight=counts / 7)
    repeated = em(penalty=penalty, tol=1e-8).fit(np.repeat(table, counts, axis=0))
    assert_allclose(weighted.precision_, repeated.precision_, atol=1e-5)
    assert_allclose(weighted.location_, repeated.location_, atol=1e-6)


def test_rates_and_criteria_use_the_effective_number_of_rows(X, rng):
    weights = rng.uniform(0.2, 2, 60)
    S, n = np.cov(X.T, aweights=weights, bias=True), weights.sum() ** 2 / (weights @ weights)
    for kind in (BlockCholesky, BlockCholeskyIC):
        weighted, plain = (
            kind(GROUPS).fit(X, sample_weight=weights),
            kind(GROUPS).fit_covariance(S, n),
        )
        assert_allclose(weighted.precision_, plain.precision_, atol=1e-4)


@pytest.mark.parametrize("kind", [BlockCholeskyCV, BlockCholeskyAuto])
def test_a_row_of_no_weight_is_not_there(X, kind):
    spoilt = np.vstack([np.full((3, 15), 1e6), X])
    model = kind(GROUPS, cv=2).fit(spoilt, sample_weight=[0] * 3 + [2] * 60)
    assert_allclose(model.precision_, kind(GROUPS, cv=2).fit(X).precision_, atol=1e-6)
