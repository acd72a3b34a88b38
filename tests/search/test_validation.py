"""`validation_` and the bands, against refits of the folds and against fresh rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

from bcd import BlockCholesky, BlockCholeskyAuto
from bcd._model.kalman import step_errors
from bcd._parallel.threads import Team
from bcd._search import held_out
from bcd.datasets import make_staged

from oracles.real_tables import RealTable


def walks(rng, n, n_groups, size):
    return rng.standard_normal((n, n_groups, size)).cumsum(axis=1).reshape(n, -1)


def unseen_r2(model, rows, groups):
    errors = RealTable(rows, rows, rows, groups, 0).step_errors(model)
    return 1 - np.sum(errors**2, axis=0) / np.sum((rows - model.location_) ** 2, axis=0)


def test_the_measures_are_those_of_each_fold_refitted(rng):
    X, folds = rng.standard_normal((90, 2)).cumsum(axis=1) * [1, 50], KFold(3)
    weights = rng.uniform(0.2, 1, 90)
    model = BlockCholeskyAuto("ordered", factors=0, cv=folds).fit(X, sample_weight=weights)
    errors, centred = np.empty((2, 90))
    for train, test in folds.split(X):
        fold = BlockCholesky("ordered", lambda1=0).fit(X[train], sample_weight=weights[train])
        errors[test] = X[test, 1] - fold.forecast(X[test, :1]).ravel()
        centred[test] = X[test, 1] - fold.location_[1]
    first, second = model.validation_.itertuples()
    assert first.r2 == 0
    assert_allclose(second.r2, 1 - (weights @ errors**2) / (weights @ centred**2), atol=0.015)
    assert_allclose(second.mae, np.average(np.abs(errors), weights=weights), rtol=0.02)
    assert 0.94 < second.coverage < 0.98


@pytest.mark.parametrize("groups", [[2, 1, 3, 4], [100, 3, 97]])
def test_step_errors_and_variances_are_the_conditional_ones(groups, rng):
    X = make_staged(groups, 60, random_state=0)[0]
    X += rng.standard_normal((60, 2)) @ rng.standard_normal((2, sum(groups)))
    model = BlockCholeskyAuto(groups, factors=2, cv=2).fit(X)
    centred = (X - model.location_).T
    errors, variances = step_errors(model._model.gaussian, centred, Team())
    assert_allclose(errors, centred - model.coef_ @ centred, atol=1e-8)
    assert_allclose(variances, np.linalg.inv(model.noise_precision_.toarray()).diagonal())


def test_the_rows_are_labelled_and_a_shuffled_group_has_no_skill(rng):
    X = walks(rng, 300, 3, 4)
    rng.shuffle(X[:, 8:])
    table = pd.DataFrame(X, columns=list("abcdefghijkl")).iloc[:, ::-1]
    groups = {"raw": list("abcd"), "press": list("efgh"), "final": list("ijkl")}
    model = BlockCholeskyAuto(groups).fit(table)
    found = model.validation_
    assert list(found) == ["group", "r2", "mae", "coverage"]
    assert list(found.index) == list(table)
    assert_allclose(found.groupby("group")["r2"].mean()[list(groups)], [0, 0.5, 0], atol=0.04)
    assert_allclose(found.loc[list("efgh"), "mae"], np.sqrt(2 / np.pi), rtol=0.12)
    assert f"press: R² {found.loc[list('efgh'), 'r2'].mean():.2f}," in model.summary()
    assert "The forecasts of group 'final' are no better than the mean." in model.summary()


def test_one_gross_row_is_not_taken_for_a_lack_of_skill(rng):
    X = walks(rng, 100, 2, 1) * [1, 0.1] + 10 * rng.standard_normal((100, 1))
    X[0, 0] = 120
    summary = BlockCholeskyAuto("ordered").fit(X).summary()
    assert "some are far off" in summary
    assert "no better" not in summary


def test_many_groups_take_a_few_lines_and_one_has_no_skill_to_report(rng):
    X = walks(rng, 80, 40, 1)
    summary = BlockCholeskyAuto("ordered", cv=2).fit(X).summary()
    assert summary.count("R²") == 5
    assert "no better" not in summary
    assert "not measured" in BlockCholeskyAuto(cv=2).fit(X[:, :5]).summary()


def test_constants_copies_and_totals(rng):
    X = walks(rng, 200, 2, 5)
    X[:, 0], X[:, 7], X[:, 8], X[:, 9] = 1, -3 * X[:, 6], X[:, 1] + X[:, 2], X[:, 5] + X[:, 6]
    with pytest.warns(UserWarning, match="Set aside"):
        found = BlockCholeskyAuto([5, 5]).fit(X).validation_.iloc[:, 1:].to_numpy()
    assert np.isnan(found[0]).all()
    assert_allclose(found[7], found[6] * [1, 3, 1], atol=0.006)
    assert_allclose(found[8], [1, 0, 1], atol=1e-9)
    assert_allclose(found[9], [0.25, np.sqrt(3 * 2 / np.pi), 0.95], atol=0.1, rtol=0.1)


def test_holes_neither_flatter_nor_count(rng):
    X = walks(rng, 2400, 4, 3)
    holed = np.where(rng.random((400, 12)) < 0.12, np.nan, X[:400])
    model = BlockCholeskyAuto([3] * 4).fit(holed)
    assert_allclose(
        model.validation_["r2"].mean(), unseen_r2(model, X[400:], [3] * 4).mean(), atol=0.025
    )
    assert 0.02 < np.mean(model.outliers(X[400:])["p_value"] < 0.05) < 0.08


@pytest.mark.parametrize("budget", [0, np.inf])
def test_a_wide_table_is_scored_as_far_as_the_budget_goes(budget, rng, monkeypatch):
    monkeypatch.setattr(held_out, "_BUDGET", budget or 1e-9)
    X, groups = walks(rng, 260, 4, 400) + rng.standard_normal((260, 1)), [400] * 4
    model = BlockCholeskyAuto(groups, bandwidth=1, factors=1, cv=2).fit(X[:120])
    r2, new = model.validation_["r2"], X[120:]
    assert r2.notna().all() if budget else 0.3 < r2.notna().mean() < 0.9
    assert ("of the 1,600 columns" in model.summary()) == (not budget)
    assert -0.06 < (r2 - unseen_r2(model, new, groups)).mean() < 0.01
    mean, std = model.forecast(new[:, :1200], return_std=True)
    assert 0.93 < np.mean(np.abs(new[:, 1200:] - mean) < 1.96 * std) < 0.97
    assert np.mean(model.outliers(new)["p_value"] < 0.01) < 0.03


def test_a_graph_keeps_the_bands_of_its_covariance(X):
    model = BlockCholeskyAuto([5, 4, 6], goal="graph", cv=2).fit(X)
    std = model.impute(np.full((1, 15), np.nan), return_std=True)[1]
    assert_allclose(std[0] ** 2, model.covariance_.diagonal())
    assert model.validation_.notna().all(axis=None)


def test_a_long_gap_has_the_band_of_a_forecast(X):
    smooth = X.cumsum(axis=1).cumsum(axis=1)
    model = BlockCholeskyAuto([5, 4, 6], cv=2).fit(smooth)
    rows = smooth[:3].copy()
    rows[0, 7], rows[1, 4:12], rows[2, 14] = np.nan, np.nan, np.nan
    stds = []
    for factors in ((1, 1), (1.5, 0.5)):
        object.__setattr__(model._model.validation, "band_factors", factors)
        stds.append(model.impute(rows, return_std=True)[1][range(3), [7, 7, 14]])
    assert_allclose(stds[1] / stds[0], [0.5, 1.5, 1.5])


def test_the_threads_do_not_change_it(X):
    one, two = (BlockCholeskyAuto([5, 4, 6], cv=2, n_jobs=own).fit(X) for own in (1, 2))
    assert_allclose(one.validation_.iloc[:, 1:], two.validation_.iloc[:, 1:], atol=1e-6)
    assert_array_equal(one.outliers(X[::2])["column"], two.outliers(X[::2])["column"])


@pytest.mark.parametrize("name", ["tablets", "yields"])
def test_real_tables(real_table, name):
    table = real_table(name).fold(2)
    model = BlockCholeskyAuto(table.groups).fit(table.train)
    assert abs(np.mean(model.validation_["r2"] - unseen_r2(model, table.test, table.groups))) < 0.05
    assert np.mean(model.outliers(table.test)["p_value"] < 0.01) <= 0.04
