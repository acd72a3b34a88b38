"""The outliers among a fit's own rows, against rows whose faults are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, ShuffleSplit

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyVAR, cross_val_outliers

from oracles.gaussian_rows import FAMILIES, even_groups, gaussian_rows
from oracles.series import simulate_series


def test_a_bad_row_of_a_wide_table_hides_from_its_own_fit_alone(tmp_path):
    X = gaussian_rows("factors", 50, 200, 0)[0]
    X[7, :40] += 6
    BlockCholeskyAuto(even_groups(200)).fit(X).save(tmp_path / "model.npz")
    model = bcd.load(tmp_path / "model.npz")
    with pytest.warns(UserWarning, match="fitted on.*use cross_val_outliers"):
        model.outliers(X[::-1])
    model.outliers(X + 1e-3)  # in silence
    found = cross_val_outliers(model, X)
    assert found["p_value"][7] < 1e-10
    assert found["column"][7] < 40
    assert np.sum(found["p_value"] < 0.01) <= 3


def test_many_bad_rows_do_not_hide_each_other(rng):
    X = rng.standard_normal((300, 10))
    X[:30, 4] += 10
    found = cross_val_outliers(BlockCholeskyAuto([5, 5]).fit(X), X)
    assert (found["p_value"][:30] < 0.01).all()
    assert (found["column"][:30] == 4).all()
    assert np.mean(found["p_value"][30:] < 0.01) <= 0.025


def test_a_row_is_judged_by_a_refit_without_its_fold(rng):
    table = pd.DataFrame(rng.uniform(size=(60, 6)).cumsum(axis=1), range(100, 160), list("abcdef"))
    model = BlockCholesky({"early": list("fa"), "late": list("bcde")}).fit(table)
    found = cross_val_outliers(model, table[list("cbadef")], cv=KFold(3))
    assert found.index.equals(table.index)
    for train, test in KFold(3).split(table):
        expected = model.refit(table.iloc[train]).mahalanobis(table.iloc[test])
        assert_allclose(found["mahalanobis"].iloc[test], expected)


def test_holes_blank_rows_and_repeats(rng):
    X = gaussian_rows("chain", 100, 10, 0)[0]
    X[rng.random(X.shape) < 0.1], X[0], X[1:4] = np.nan, np.nan, 4 * rng.standard_normal(10)
    found = cross_val_outliers(BlockCholeskyAuto([5, 5]).fit(X), X)
    assert found["p_value"][0] == 1
    assert pd.isna(found["column"][0])
    assert (found["p_value"][1:4] < 1e-4).all()
    assert np.sum(found["p_value"][4:] < 0.01) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("n", "p", "n_tables"), [(50, 200, 12), (1000, 20, 2)])
def test_clean_rows_are_flagged_at_the_stated_rate(family, n, p, n_tables):
    tables = (gaussian_rows(family, n, p, seed)[0] for seed in range(n_tables))
    found = pd.concat(
        cross_val_outliers(BlockCholeskyAuto(even_groups(p)).fit(X), X) for X in tables
    )
    assert np.mean(found["p_value"] < 0.01) <= 0.025
    assert 0.4 < np.mean(found["p_value"] < 0.5) < 0.6


def test_a_series_is_judged_in_stretches():
    days = pd.date_range("2024-01-01", periods=400)
    table = pd.DataFrame(simulate_series(4, 400, 0)[0], days, list("abcd"))
    table.loc["2024-06-01", "c"] += 9
    found = cross_val_outliers(BlockCholeskyVAR(1).fit(table), table)
    assert list(found) == ["mahalanobis", "p_value", "column", "observed", "expected"]
    assert found["p_value"].idxmin() == pd.Timestamp("2024-06-01")
    assert found.loc["2024-06-01", "column"] == "c"
    assert np.mean(found["p_value"] < 0.01) <= 0.025


def test_bad_arguments(X):
    model = BlockCholesky([5, 4, 6]).fit(X)
    for arguments, cause in [
        ({"cv": 1}, "cv must be"),
        ({"cv": ShuffleSplit(3, random_state=0)}, "hold each row out once"),
        ({"X": X[:3]}, "at least 4 rows; X has 3"),
        ({"X": X[:, :14]}, "14 features"),
        ({"model": "model"}, "one of the estimators"),
    ]:
        with pytest.raises(ValueError, match=cause):
            cross_val_outliers(**{"model": model, "X": X} | arguments)
