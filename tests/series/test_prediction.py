"""Forecasts, imputations, likelihoods and outliers, against the same model's dense Gaussian."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import bcd
from bcd import BlockCholeskyVAR
from bcd._series import holes

from oracles.real_tables import packaged_table
from oracles.series import simulate_series


def given_first_rows(model, X):
    """Return the mean and covariance of all cells after the first two rows, given those."""
    (first, second), q, n = (coef.toarray() for coef in model.coef_), X.shape[1], len(X) - 2
    whitener = np.eye(n * q) - np.kron(np.eye(n, k=-1), first) - np.kron(np.eye(n, k=-2), second)
    intercept = model.forecast(np.zeros((2, q)))[0]
    shifts = np.tile(intercept, (n, 1))
    shifts[:2] += first @ X[1] + second @ X[0], second @ X[1]
    precision = whitener.T @ np.kron(np.eye(n), model.noise_precision_.toarray()) @ whitener
    return np.linalg.solve(whitener, shifts.ravel()), np.linalg.inv(precision)


def conditional(model, X):
    (mean, covariance), cells = given_first_rows(model, X), X[2:].ravel()
    seen = ~np.isnan(cells)
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    variances = np.diag(covariance - gain @ covariance[seen]) * ~seen
    return (mean + gain @ (cells - mean)[seen]).reshape(-1, 4), np.sqrt(variances).reshape(-1, 4)


@pytest.fixture
def holed(series, rng):
    X = np.where(rng.random((60, 4)) < 0.2, np.nan, series[:60])
    X[:2], X[20:26], X[-1, :2] = series[:2], np.nan, [np.nan, -190]
    return X


@pytest.fixture(params=[2048, 24], ids=["whole", "in blocks"])
def tolerance(request, monkeypatch):
    """A block's context is then so short that its ends can be seen."""
    monkeypatch.setattr(holes, "_MOST_TIMES", request.param)
    return 1e-7 if request.param > 60 else 0.05


def test_a_forecast_is_the_gaussians(fitted, series, holed):
    for X in (series[:60], holed):
        expected = conditional(fitted, np.vstack([X, np.full((5, 4), np.nan)]))
        assert_allclose(fitted.forecast(X, 5, return_std=True), np.array(expected)[:, -5:], 1e-7)


def test_an_imputation_is_the_gaussians(fitted, series, holed, tolerance):
    X = np.vstack([holed, np.full((3, 4), np.nan)])
    found, scale = np.array(fitted.impute(X, return_std=True)), series.std(axis=0)
    assert_allclose(found[:, 2:] / scale, conditional(fitted, X) / scale, atol=tolerance)
    assert_array_equal(found[0][~np.isnan(X)], X[~np.isnan(X)])


def test_the_score_and_the_distances_are_the_gaussians(fitted, holed, tolerance):
    (mean, covariance), cells = given_first_rows(fitted, holed), holed[2:].ravel()
    seen, n_rows = ~np.isnan(cells), np.sum(~np.isnan(holed).all(axis=1))
    scale = np.sqrt(np.diag(covariance)[seen])
    errors, correlation = (
        (cells - mean)[seen] / scale,
        covariance[seen][:, seen] / np.outer(scale, scale),
    )
    expected = multivariate_normal(cov=correlation).logpdf(errors) - np.log(scale).sum()
    total = n_rows * fitted.score(holed) - 2 * fitted.score(holed[:2])
    assert total == pytest.approx(expected, abs=10 * tolerance)
    white = np.linalg.solve(np.linalg.cholesky(correlation), errors)
    by_row = np.bincount(np.flatnonzero(seen) // 4, white**2)
    assert_allclose(fitted.outliers(holed)["mahalanobis"][2:], by_row, atol=10 * tolerance)


def test_blank_last_rows_are_the_first_steps(series):
    model = BlockCholeskyVAR().fit(series * np.linspace(1, 4, 300)[:, None] - series.mean(axis=0))
    expected = np.array(model.forecast(series, 4, return_std=True))
    for n_blank in (1, 4, 700):
        X = np.vstack([series, np.full((n_blank, 4), np.nan)])
        assert_allclose(model.forecast(X, 4, return_std=True), expected)
    assert_allclose(np.array(model.impute(X[:304], return_std=True))[:, 300:], expected, 1e-6)
    with pytest.warns(UserWarning, match="uses no cell"):
        assert np.isfinite(model.forecast(X[-3:], return_std=True)).all()


def test_a_unit_without_a_cell_is_named(panel):
    model = BlockCholeskyVAR(1, goal="graph", unit="id", time="week").fit(panel)
    with pytest.warns(UserWarning, match="forecast of 'new' uses no cell"):
        model.forecast(pd.concat([panel, pd.DataFrame({"id": ["new"], "week": [0]})]))


def test_only_the_end_of_a_long_series_is_read(fitted, series):
    X = np.tile(series, (3, 1))
    X[0, 0] = np.inf  # which would be refused
    dated = pd.DataFrame(X, pd.date_range("2020", periods=900))
    for table in (X, dated, dated.reset_index(drop=True)):
        assert_allclose(fitted.forecast(table, 2), fitted.forecast(series[-2:], 2))
    assert fitted.forecast(pd.DataFrame(X), 2).index.tolist() == [900, 901]


def test_the_bands_of_a_series_whose_differences_persist(rng):
    X = lfilter([1], [1, -1.5, 0.5], rng.standard_normal(4000))
    std = BlockCholeskyVAR().fit(X).forecast(X, 12, return_std=True)[1]
    assert_allclose(std[[0, 1, 2, 11], 0], [1, 1.80, 2.51, 6.43], rtol=0.06)


def test_the_gap_between_walks_that_keep_together_returns_to_its_mean(rng):
    walk, noise = rng.standard_normal(2000).cumsum(), rng.standard_normal(2000)
    X = np.column_stack([walk, walk + 3 + lfilter([0.5], [1, -0.8], noise)])
    model = BlockCholeskyVAR().fit(X)
    gaps = np.diff(model.forecast(X + np.array([0, 4]), 40), axis=1)
    assert gaps[0] > 5
    assert gaps[-1] == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("n_sums", [0, 1, 2])
def test_a_forecast_from_few_rows_stays_bounded_or_drifts(seed, n_sums, recwarn):
    X = np.random.default_rng(seed).standard_normal((30, 10))
    for _ in range(n_sums):
        X = X.cumsum(axis=0)
    mean, std = BlockCholeskyVAR().fit(X).forecast(X, 100, return_std=True)
    reach = 4 * 5**n_sums * np.ptp(X, axis=0) * (1 + n_sums)  # 100 steps are over three spans
    assert np.all(np.maximum(np.abs(mean - X[-1]), std) < reach)
    assert all("grow exponentially" in str(warning.message) for warning in recwarn)


@pytest.mark.filterwarnings("ignore:Some measures grow")
@pytest.mark.parametrize(
    ("item", "n_times", "hidden"),
    [("USMacroSW", 30, 0), ("USMacroSWM", 45, 0.15), ("USMoney", 70, 0.15)],
)
def test_a_fit_that_would_explode_only_once_it_is_finished_is_not_chosen(item, n_times, hidden):
    """The rough fits of these pass, before the last digits and the last draws of the holes."""
    X = packaged_table("AER", item).drop(columns="rownames").dropna(axis=1)[-n_times:]
    X = X.mask(np.random.default_rng(n_times).random(X.shape) < hidden)
    coefs = [coef.toarray() for coef in BlockCholeskyVAR().fit(X).coef_]
    companion = np.eye(len(coefs) * X.shape[1], k=-X.shape[1])
    companion[: X.shape[1]] = np.hstack(coefs)
    assert np.abs(np.linalg.eigvals(companion)).max() < 1.01


def test_exponential_growth_warns(rng):
    X = lfilter([1], [1, -1.06], 1 + rng.standard_normal((80, 2)), axis=0)
    with pytest.warns(UserWarning, match="explodes is never chosen.*logarithms"):
        model = BlockCholeskyVAR(1).fit(X)
    assert np.abs(model.forecast(X, 500)).max() < 100 * np.abs(X).max()
    with pytest.warns(UserWarning, match="model explodes"):
        model = BlockCholeskyVAR(1, goal="graph").fit(X)
    with pytest.warns(UserWarning, match="model explodes"):
        model.forecast(X, 2)


def test_the_bands_follow_a_noise_that_changes_its_size(rng):
    sizes = np.tile(np.repeat([1, 4], 100), 8)[:, None]
    X = sizes * rng.standard_normal((1600, 3))
    model = BlockCholeskyVAR().fit(X[:1200])
    for rows in (range(1440, 1500), range(1540, 1600)):
        mean, std = np.hstack([model.forecast(X[:row], return_std=True) for row in rows])
        assert np.mean(np.abs(mean - X[rows]) < 1.96 * std) > 0.88
        assert np.mean(std) < 1.6 * sizes[rows[0]]


def test_the_skill_is_that_of_the_last_rows(rng):
    X = lfilter([2], [1, -0.5], rng.standard_normal((4000, 3)), axis=0)
    model = BlockCholeskyVAR().fit(pd.DataFrame(X, columns=list("abc")))
    skill, usual = model.validation_, np.sqrt(2 / np.pi)
    assert list(skill.index) == list("abc")
    expected = {"r2": 0.25, "mae": 2 * usual, "coverage": 0.95}
    expected["mae_of_last_value"] = 2 * usual * np.sqrt(4 / 3)
    assert skill.mean().to_dict() == pytest.approx(expected, abs=0.05)
    gain = 1 - skill["mae"].sum() / skill["mae_of_last_value"].sum()
    assert f"last value: the mean absolute error is {gain:.0%} smaller" in model.summary()


def test_outliers_are_judged_given_the_past():
    X = simulate_series(5, 3000, 0)[0].cumsum(axis=0) + np.arange(3000)[:, None]
    model, new = BlockCholeskyVAR().fit(X[:2000]), X[2000:].copy()
    assert 0.002 < np.mean(model.outliers(new)["p_value"] < 0.01) < 0.025
    new[500, 3] += 8
    new[499, 1] = new[600] = np.nan
    found = model.outliers(new)
    assert found["p_value"][0] > 0.01  # however far the trend has gone
    assert found["p_value"][500] < 1e-4
    assert found.loc[500, ["column", "observed"]].tolist() == [3, new[500, 3]]
    assert found["expected"][500] == pytest.approx(X[2500, 3], abs=3)
    assert found["p_value"][600] == 1


def test_a_table_comes_back_with_its_own_rows_and_columns(panel):
    model = BlockCholeskyVAR(1, goal="graph", unit="id", time="week").fit(panel)
    table = panel.drop(index=5)[["d", "week", "a", "b", "id", "c"]].sample(frac=1, random_state=0)
    table.loc[[3, 40], "a"] = np.nan
    mean, std = model.impute(table, return_std=True)
    pd.testing.assert_frame_equal(mean.mask(table.isna()), table, check_dtype=False)
    assert set(std.index[std["a"] > 0]) == {3, 40}
    in_order = model.impute(table.sort_index()[panel.columns])
    pd.testing.assert_frame_equal(mean.sort_index()[panel.columns], in_order)
    assert model.outliers(table).index.equals(table.index)
    assert list(model.forecast(table)) == list("dabc")
    with pytest.raises(ValueError, match="It lacks column 'b'"):
        model.forecast(table.drop(columns="b"))
    with pytest.raises(ValueError, match="steps must be"):
        model.forecast(table, 0)


def test_a_saved_or_pickled_model_is_whole(panel, tmp_path):
    model = BlockCholeskyVAR([1, 2], unit="id", time="week").fit(panel)
    model.save(tmp_path / "model.npz")
    table = panel.mask(panel == panel["a"][23])
    for copy in (bcd.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert (copy.get_params(), copy.summary()) == (model.get_params(), model.summary())
        assert_array_equal(*(x.forecast(table, 14, return_std=True) for x in (copy, model)))
        pd.testing.assert_frame_equal(copy.outliers(table), model.outliers(table))


@pytest.mark.parametrize("name", ["intercept", "start", "step_factors", "lagged_indices", "scale"])
def test_a_damaged_file_is_refused(fitted, tmp_path, name):
    fitted.save(path := tmp_path / "model.npz")
    with np.load(path) as saved:
        arrays = dict(saved)
    np.savez(path, **arrays | {name: -np.ones(len(arrays[name]) + 1, arrays[name].dtype)})
    with pytest.raises(ValueError, match="damaged"):
        bcd.load(path)
