"""Ordinary tables on which a fitted model could easily be wrong in silence."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC
from bcd.datasets import make_staged


def with_factors(rng, n, p):
    return rng.standard_normal((n, 2)) @ rng.standard_normal((2, p)) + rng.standard_normal((n, p))


def hide(X, share, rng):
    return np.where(rng.random(X.shape) < share, np.nan, X)


@pytest.mark.filterwarnings("ignore:Set aside")
def test_a_constant_out_of_order_leaves_the_partial_correlation(rng):
    a = rng.standard_normal(300)
    table = 100 * pd.DataFrame({"a": a, "b": a + 0.5 * rng.standard_normal(300), "k": 1})
    model = BlockCholeskyAuto({"first": ["k", "a"], "then": ["b"]}).fit(table)
    found = model.partial_correlation().toarray()
    assert_allclose(found[:2, :2], table[["a", "b"]].corr(), atol=0.03)
    assert model.edges()["partial_correlation"].tolist() == [found[0, 1]]


def test_a_smooth_table_with_spikes_is_fitted(rng):
    X = rng.standard_normal((48, 200)).cumsum(1).cumsum(1)
    X = X / X.std(axis=0) + 20 * (rng.random(X.shape) < 0.01)
    model = BlockCholeskyAuto([20] * 10).fit(X)
    assert model.converged_
    assert np.isfinite(model.score(X))


@pytest.mark.parametrize("groups", [[12], [6, 6], [3, 9]])
@pytest.mark.parametrize("shown", [np.r_[6:12], np.r_[:6], np.r_[:3, 9:12], np.r_[:12], np.r_[4:9]])
def test_a_copy_counts_as_a_cell_when_its_original_is_missing(rng, groups, shown):
    X = rng.standard_normal((2300, 6))
    X = np.hstack([X, 3 * X + 1])
    model, new = BlockCholeskyAuto(groups, cv=3).fit(X[:300]), np.full((2000, 12), np.nan)
    new[:, shown] = X[300:, shown]
    p_values = model.outliers(new)["p_value"]
    assert np.mean(p_values < 0.01) < 0.025
    assert 0.43 < np.mean(p_values < 0.5) < 0.57


def test_a_total_counts_as_one_cell_for_its_missing_parts(rng):
    X = rng.standard_normal((2300, 4))
    X = np.column_stack([X, X[:, :3].sum(axis=1), 2 * X[:, :3].sum(axis=1)])
    model, new = BlockCholeskyAuto([4, 2], cv=3).fit(X[:300]), X[300:]
    new[:, :2] = np.nan
    assert 0.43 < np.mean(model.outliers(new)["p_value"] < 0.5) < 0.57


@pytest.mark.parametrize("groups", [[8, 1], [2, 7]])
def test_a_total_is_exact_with_factors_and_holes(rng, groups):
    X = with_factors(rng, 300, 8)
    X = np.column_stack([X, X[:, :3].sum(axis=1)])
    model = BlockCholeskyAuto(groups, factors=2).fit(hide(X, 0.05, rng))
    assert_allclose(model.forecast(X[:, :8]), X[:, 8:], atol=1e-8)
    assert_allclose(model.loadings_[8], model.loadings_[:3].sum(axis=0), atol=1e-10)


@pytest.mark.parametrize("way", ["weight", "never together"])
def test_a_forbidden_pair_is_zero_in_a(rng, way):
    X = rng.standard_normal((200, 8))
    X[:, 4:] += X[:, :1] + 2 * rng.standard_normal((200, 1))
    weights = np.ones((8, 8))
    weights[0, 4] = weights[4, 0] = np.inf
    if way == "never together":
        X[:100, 0], X[100:, 4], weights = np.nan, np.nan, None
    model = BlockCholeskyAuto([4, 4], weights=weights, factors=0).fit(X)
    assert model.coef_[4, 0] == 0
    assert set(model.search_results_["penalty"]) == {"two-step"}


def test_a_pair_forbidden_within_a_group_leaves_the_convex_penalty(X):
    weights = np.ones((15, 15))
    weights[5, 6] = weights[6, 5] = np.inf
    model = BlockCholeskyAuto([5, 4, 6], weights=weights, cv=2).fit(X)
    assert model.noise_precision_[5, 6] == 0
    assert "convex" in set(model.search_results_["penalty"])


@pytest.mark.parametrize("kind", [BlockCholeskyAuto, BlockCholeskyIC, BlockCholeskyCV])
@pytest.mark.parametrize("columns", ["two constants", "dummies and an intercept"])
def test_constants_are_fitted_about_zero(rng, kind, columns):
    dummies = np.eye(3)[rng.integers(3, size=100)]
    given = np.full((100, 3), [2, 5, -1]) if "two" in columns else dummies
    X = np.column_stack([rng.standard_normal((100, 3)), given, np.ones(100)])
    model = kind([3, 3, 1], assume_centered=True).fit(X)
    assert model.converged_
    assert_allclose(model.forecast(X[:, :6]), 1, atol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_sparse_part_is_tested_as_the_model_is(rng, tmp_path, missing):
    X = make_staged([10] * 4, 300, random_state=0)[0]
    X = hide(X + rng.standard_normal((300, 2)) @ rng.standard_normal((2, 40)), missing, rng)
    model = BlockCholeskyAuto([10] * 4, goal="graph", factors=2, cv=2).fit(X)
    expected = bcd.significance(model, X)
    pd.testing.assert_frame_equal(bcd.significance(model.sparse_part_, X), expected)
    model.sparse_part_.save(tmp_path / "part.npz")
    loaded = bcd.significance(bcd.load(tmp_path / "part.npz"), X)
    both = loaded.merge(expected, on=["source", "target"])
    assert_allclose(both["z_x"], both["z_y"], atol=0.6 if missing else 1e-9)


@pytest.mark.parametrize("n_rows", [3, 200])
def test_extreme_units_change_nothing(rng, n_rows):
    X, units = hide(with_factors(rng, 200, 10), 0.1, rng), np.tile([1e60, 1e-60], 5)
    plain, extreme = (BlockCholeskyAuto([5, 5], factors=2).fit(X * unit) for unit in (1, units))
    rows = X[np.isnan(X).sum(axis=1) > 1][:n_rows]
    found = extreme.impute(rows * units, return_std=True)
    assert_allclose(found / units, plain.impute(rows, return_std=True), atol=1e-6)
    scores = extreme.score_samples(rows * units) + ~np.isnan(rows) @ np.log(units)
    assert_allclose(scores, plain.score_samples(rows), rtol=1e-6)


def test_error_norm_matches_a_frame_by_name(scattered, frame):
    expected = np.sum((frame.cov() - scattered.covariance_) ** 2, axis=0).sum() / 15
    assert scattered.error_norm(frame.cov().iloc[::-1, np.r_[3:15, :3]]) == pytest.approx(expected)
    without_row_names = frame.iloc[:, ::-1].cov().reset_index(drop=True)
    assert scattered.error_norm(without_row_names) == pytest.approx(expected)
    assert scattered.error_norm(pd.DataFrame(frame.cov().to_numpy())) == pytest.approx(expected)
    with pytest.raises(ValueError, match="comp_cov must have the data's column names"):
        scattered.error_norm(frame.cov().rename(columns={"a": "z"}))


LABELS = {
    "periods": pd.period_range("2020-01", periods=6, freq="M"),
    "timedeltas": pd.to_timedelta(range(6), "h"),
    "intervals": pd.interval_range(0, 6),
    "levels": pd.MultiIndex.from_product(
        [pd.period_range("2020-01", periods=3, freq="M"), ["a", "b"]]
    ),
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("form", ["mapping", "series"])
def test_groups_that_list_any_labels_fit_again_after_loading(X, tmp_path, labels, form):
    table = pd.DataFrame(X[:, :6], columns=(columns := LABELS[labels]))
    groups = {"late": list(columns[3:]), "early": list(columns[:3])}
    if labels == "timedeltas":
        groups["early"] = [timedelta(hours=hour) for hour in range(3)]
    if form == "series":
        groups = pd.Series(list("bbaaab"), columns[::-1])
    weights = pd.DataFrame(1 + np.add.outer(*[np.arange(6)] * 2), columns[::-1], columns[::-1])
    model = BlockCholesky(groups, lambda1=0.05, lambda2=0.02, weights=weights).fit(table)
    model.save(tmp_path / "model.npz")
    again = bcd.load(tmp_path / "model.npz").fit(table)
    assert_array_equal(again.precision_, model.precision_)
